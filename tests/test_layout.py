"""The package's shape: imports go one way, and the plain case stays plain."""

import ast
import collections
import re
import sys
import threading
import tomllib
from pathlib import Path

import jax
import pytest
from packaging.requirements import Requirement

import jaxcov
from jaxcov._runtime import programs

from common import ROOT, run_python
from reference import ar_data

PACKAGE = ROOT / "jaxcov"
SOURCES = sorted(PACKAGE.rglob("*.py"))
LAYERS = [
    {"_runtime"},
    {"_linalg"},
    {"_columns"},
    {"_statistics"},
    {"_input"},
    {"_blocks"},
    {"_targets"},
    {"_keywords"},
    {"_estimate"},
    {"_tuning", "_studies"},
    {"_storage"},
    {"_api"},
    {"_robust"},
    {"sklearn", "numpyro", "plot", "simulate", "_baselines", "_shrinkage"},
    {"__init__", "__main__", "_pickles", "_released"},
]
HEIGHT = {name: height for height, layer in enumerate(LAYERS) for name in layer}
TUNING = [
    "control", "rows", "optimizers", "patches", "spec", "splits", "defaults", "folds", "losses",
    "outliers", "advice", "sources", "threshold_search", "result", "objective", "problem",
    "descent", "search", "em_search", "refit", "tune",
]  # fmt: skip
X = ar_data(40, 12)


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def calls(f):
    """How often each of the package's functions runs, tracing included, by file and name."""
    seen = collections.Counter()

    def record(frame, event, _):
        code = frame.f_code
        if event == "call" and code.co_filename.startswith(str(PACKAGE)):
            seen[Path(code.co_filename).stem, code.co_name] += 1

    threading.setprofile(record)
    sys.setprofile(record)
    try:
        f()
    finally:
        sys.setprofile(None)
        threading.setprofile(None)
    return seen


def test_imports_go_down_and_never_up():
    for path in SOURCES:
        own = HEIGHT[path.relative_to(PACKAGE).parts[0].removesuffix(".py")]
        for name in imported(path):
            package, _, rest = name.partition(".")
            if package == "jaxcov":
                assert HEIGHT.get(rest.split(".")[0], len(LAYERS) - 1) <= own, (path, name)


def test_the_tuners_jobs_import_only_earlier_ones():
    for path in (PACKAGE / "_tuning").rglob("[a-z]*.py"):
        own = TUNING.index(path.relative_to(PACKAGE).parts[1].removesuffix(".py"))
        for name in imported(path):
            if name.startswith("jaxcov._tuning."):
                assert TUNING.index(name.split(".")[2]) <= own, (path, name)


def test_the_partition_works_without_jax():
    code = f"""
        import runpy, sys
        sys.modules["jax"] = sys.modules["jaxcov"] = None  # so that importing either fails
        print(runpy.run_path({str(PACKAGE / "_blocks/partition.py")!r})["every_block"](24, 1))
    """
    assert "[58, 26, 8, 1]" in run_python(code)


def files_that_call(name):
    def calls_it(path):
        nodes = ast.walk(ast.parse(path.read_text()))
        return any(ast.unparse(node.func) == name for node in nodes if isinstance(node, ast.Call))

    return {path.relative_to(PACKAGE).as_posix() for path in SOURCES if calls_it(path)}


def test_samples_are_made_in_one_place():
    assert files_that_call("Sample") == {"_estimate/samples.py"}


def test_estimates_are_assembled_in_one_place():
    assert files_that_call("assemble") == {
        "_estimate/assembly.py",
        "_tuning/refit.py",
        "_tuning/threshold_search.py",
    }


@pytest.mark.slow
@pytest.mark.parametrize(("argument", "rows"), [("1.0", 43), ('"auto"', 44)])
def test_the_manual_follows_a_fit_truthfully(argument, rows):
    text = (ROOT / "docs/development.md").read_text("utf-8")
    section = text.split(f"## One `fit(X, {argument})`")[1].split("\n## ")[0]
    named = re.findall(r"`((?:\w+/)*\w+)\.([a-z_]+)`", section)
    steps = [(module, function) for module, function in named if module.startswith("_")]
    data = ar_data(rows, 7)  # a shape of its own, so that it is traced here
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAXCOV_CACHE_DIR", "")
        patch.setattr(programs, "_programs", type(programs._programs)())
        seen = calls(lambda: jaxcov.fit(data, ast.literal_eval(argument)))
    assert len(steps) > 12
    for module, function in steps:
        assert (PACKAGE / f"{module}.py").exists()
        assert seen[Path(module).name, function], (module, function)


def test_one_device_never_enters_the_mesh_code():
    data = ar_data(11, 5)  # a shape of its own, so that it is traced here
    files = {file for file, _ in calls(lambda: jaxcov.estimate(data, 9.0))}
    assert "thresholding" in files
    assert not [file for file in files if file == "meshes" or file.startswith("sharded")]


@pytest.mark.slow
@pytest.mark.parametrize("f", [jaxcov.fit, jaxcov.estimate, jaxcov.precision])
@pytest.mark.parametrize("lambda0", [1.0, "auto"])
def test_the_input_is_read_and_checked_once(f, lambda0):
    f(X, lambda0)
    seen = calls(lambda: f(X, lambda0))
    assert seen["table", "as_table"] == seen["checks", "check_rows"] == 1


@pytest.mark.slow
def test_folds_of_moments_are_read_once_and_not_pooled_to_be_described():
    parts = jaxcov.moments(jax.numpy.asarray(X), max_block_size=2, folds=2)
    seen = calls(lambda: jaxcov.estimate(parts, "auto", shifts=1))
    assert seen["source", "read_source"] == 1 and seen["moments", "__add__"] == 0


def test_the_dependencies_leave_out_an_optax_that_cannot_be_imported():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    (optax,) = (x for x in map(Requirement, project["dependencies"]) if x.name == "optax")
    assert "0.2.7" not in optax.specifier
