"""The manual's examples run as they are shown, and its reference is complete."""

import doctest
import importlib
import pkgutil
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import jaxcov

from common import ROOT, run_python

REFERENCE = ROOT / "docs" / "api.md"
GENETICS = ROOT / "docs" / "genetics.md"
README = ROOT / "README.md"
MANUAL = sorted((ROOT / "docs").rglob("*.md"))
PAGES = [README, *MANUAL]


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def in_place_of_magenpy():
    """Simulate the data that the first snippet on genetics loads with magenpy.

    magenpy is not installed for the tests, because it would require an older SciPy.
    """
    rng = np.random.default_rng(0)
    p = 100
    names = pd.Index([f"rs{i}" for i in range(p)], name="SNP")
    centimorgans = np.sort(rng.random(p))
    lower = np.linalg.cholesky(np.exp(-2 * abs(centimorgans[:, None] - centimorgans)))
    alleles = rng.standard_normal((2, 200, p)) @ lower.T > 0
    genotypes = pd.DataFrame(alleles.sum(axis=0), columns=names, dtype="float32")
    variants = pd.DataFrame({"cM": centimorgans, "A1": "A", "A2": "G"}, names)

    swapped = rng.random(p) < 0.5
    effects = np.where(swapped, -1, 1) * (lower @ rng.standard_normal(p))
    columns = {"A1": np.where(swapped, "G", "A"), "A2": np.where(swapped, "A", "G")}
    study = pd.DataFrame({**columns, "BETA": effects, "SE": 0.5}, names).iloc[3:]
    return {"genotypes": genotypes, "variants": variants, "study": study}


def run(page):
    namespace = {"__name__": "__main__"}  # the initial namespace of a script
    snippets = list(enumerate(examples(page), 1))
    if page == GENETICS:
        namespace |= in_place_of_magenpy()
        del snippets[0]
    for number, example in snippets:
        exec(compile(example, f"snippet {number} of {page.name}", "exec"), namespace)
    pyplot.close("all")
    return namespace


@pytest.mark.slow
def test_docstring_examples():
    modules = [found.name for found in pkgutil.walk_packages(jaxcov.__path__, "jaxcov.")]
    names = run(REFERENCE)
    results = [doctest.testmod(importlib.import_module(name), globs=names) for name in modules]
    assert sum(result.attempted for result in results) > 30
    assert not any(result.failed for result in results)


def test_the_readmes_examples():
    assert run(README)["X"].ndim == 2


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in MANUAL if examples(page)], ids=lambda p: p.name)
def test_page_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(page)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_relative_links_point_to_existing_files(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


def test_every_public_name_is_in_the_reference():
    text = REFERENCE.read_text(encoding="utf-8")
    listed = set(re.findall(r"^\.\. auto\w+:: (\S+)", text, re.MULTILINE))
    modules = [jaxcov] + [
        importlib.import_module(f"jaxcov.{found.name}")
        for found in pkgutil.iter_modules(jaxcov.__path__)
        if not found.name.startswith("_")
    ]
    public = {f"{module.__name__}.{name}" for module in modules for name in module.__all__}
    assert not public - listed - {module.__name__ for module in modules}


DEMO = "import runpy; runpy.run_module('jaxcov', run_name='__main__')"


@pytest.mark.slow
def test_the_demos_help_needs_only_ascii():
    code = f"import sys; sys.argv.append('--help'); {DEMO}"
    assert run_python(code, PYTHONIOENCODING="ascii").startswith("usage: python -m jaxcov")


@pytest.mark.slow
def test_demo():
    output = run_python(DEMO, PYTHONIOENCODING="ascii", JAX_DISABLE_MOST_OPTIMIZATIONS="0")
    sample, paper, tuned, auto = map(float, re.findall(r"spectral error (\S+)", output))
    assert output.startswith("device: cpu") and auto < tuned < paper < sample
    assert "of 100 replicates" in output
