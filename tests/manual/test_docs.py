"""The manual's examples run, and its generated page is current."""

import doctest
import importlib
import pkgutil
import re
import runpy

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcov

from common import ROOT, run_python
from reference import ar_data

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def names():
    X = ar_data(200, 100)
    return {"jax": jax, "jnp": jnp, "np": np, "jaxcov": jaxcov, "simulate": jaxcov.simulate, "X": X}


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


def test_docstring_examples():
    modules = [found.name for found in pkgutil.walk_packages(jaxcov.__path__, "jaxcov.")]
    results = [doctest.testmod(importlib.import_module(name), globs=names()) for name in modules]
    assert sum(result.attempted for result in results) > 30
    assert not any(result.failed for result in results)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda p: p.name)
def test_page_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {} if page.name == "README.md" else names()
    for example in examples(page):
        exec(example, namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_api_reference_is_current(capsys):
    runpy.run_path(str(ROOT / "docs" / "make_api.py"), run_name="__main__")
    assert capsys.readouterr().out == (ROOT / "docs" / "api.md").read_text(), "run: make api"


DEMO = "import runpy; runpy.run_module('jaxcov', run_name='__main__')"


def test_the_demos_help_needs_only_ascii():
    code = f"import sys; sys.argv.append('--help'); {DEMO}"
    assert run_python(code, PYTHONIOENCODING="ascii").startswith("usage: python -m jaxcov")


def test_demo():
    output = run_python(DEMO, PYTHONIOENCODING="ascii")
    auto, tuned, paper, sample = (float(line.split()[-2]) for line in output.splitlines()[-4:])
    assert output.startswith("device: cpu") and auto < tuned < paper < sample
