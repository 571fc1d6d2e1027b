"""Sphinx's settings. ``make docs`` builds the site, which needs no network to build or to read.

The source folder is the repository's root, so the README is the home page, and links among it, the
pages and the notebooks are the same on the site as in a clone.
"""

import shutil
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx

CONTENTS = {
    "Start": ["docs/installing", "docs/when-to-use"],
    "Tutorials": [
        "notebooks/1_getting_started",
        "docs/sea-temperatures",
        "docs/ensemble-filter",
        "docs/genetics",
        "notebooks/2_choosing_lambda0",
        "notebooks/3_the_papers_study",
    ],
    "Guides": [
        "docs/using",
        "docs/tuning",
        "docs/regions",
        "docs/geometry",
        "docs/unordered",
        "docs/tables",
        "docs/robust",
        "docs/sklearn",
        "docs/simulation",
        "docs/scaling",
        "docs/accelerators",
        "docs/saving",
    ],
    "Reference": [
        "docs/api",
        "docs/method",
        "docs/inputs",
        "docs/reference/search",
        "docs/reference/regional-correction",
        "docs/reference/grids-and-sites",
        "docs/reference/missing-data",
        "docs/reference/outlier-scores",
        "docs/reference/accelerator-path",
    ],
    "Measurements": [
        "docs/accuracy",
        "docs/accuracy/ordered",
        "docs/accuracy/unordered",
        "docs/accuracy/fields",
        "docs/accuracy/chromosome",
        "docs/accuracy/regions",
        "docs/accuracy/outliers",
        "docs/accuracy/missing-values",
        "docs/accuracy/simulated",
        "docs/accuracy/filter",
        "docs/accuracy/classifying",
        "docs/speed",
        "benchmarks/README",
    ],
    "Help": ["docs/troubleshooting", "CONTRIBUTING", "docs/development"],
}

project = html_title = "jaxcov"
root_doc = "README"
include_patterns = [
    "README.md",
    "CONTRIBUTING.md",
    "benchmarks/README.md",
    "docs/*.md",
    "docs/accuracy/*.md",
    "docs/reference/*.md",
    "notebooks/*.ipynb",
]
exclude_patterns = [".*", "build"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"
smartquotes_action = "D"  # dashes only

default_role = "py:obj"
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_custom_sections = [("Options", "params_style")]
napoleon_attr_annotations = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_math_renderer = "mathml"
html_copy_source = html_show_copyright = False
copybutton_exclude = ".linenos, .gp, .go"


def add_contents(app: Sphinx, name: str, source: list[str]) -> None:
    """Append the sidebar's table of contents to the README while the site is built."""
    if name == root_doc:
        for caption, pages in CONTENTS.items():
            lines = ["", "```{toctree}", ":hidden:", f":caption: {caption}", "", *pages, "```", ""]
            source[0] += "\n".join(lines)


def add_index(app: Sphinx, error: Exception | None) -> None:
    if error is None and app.builder.name == "html":
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def hide_private_fields(app: Sphinx, what: str, *details: Any) -> tuple[str, None] | None:
    """Hide the constructor signatures of result classes, which users never call."""
    *_, signature, _ = details
    private = what == "class" and signature and ("(_" in signature or ", _" in signature)
    return ("", None) if private else None


def write_mathml(writer: Any, node: nodes.Element) -> None:
    """Write a formula as MathML, which browsers render without loading a script or font."""
    latex = node.astext().replace(r"\log ", r"\log\,")  # the converter leaves no space there
    if isinstance(node, nodes.math_block):
        writer.body.append(f'<div class="math">{convert(latex, display="block")}</div>')
    else:
        writer.body.append(convert(latex))
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.connect("source-read", add_contents)
    app.connect("autodoc-process-signature", hide_private_fields)
    app.connect("build-finished", add_index)
