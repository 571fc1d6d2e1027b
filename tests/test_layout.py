"""The package's shape: imports go one way, and the plain case stays plain."""

import ast
import collections
import sys
from pathlib import Path

import jax
import pytest

import jaxcov

from common import ROOT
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
    {"_estimate"},
    {"_tuning"},
    {"_storage"},
    {"_api"},
    {"sklearn", "numpyro", "plot", "simulate", "_baselines"},
    {"__init__", "__main__", "_released"},
]
HEIGHT = {name: height for height, layer in enumerate(LAYERS) for name in layer}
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

    sys.setprofile(record)
    try:
        f()
    finally:
        sys.setprofile(None)
    return seen


def test_imports_go_down_and_never_up():
    for path in SOURCES:
        own = HEIGHT[path.relative_to(PACKAGE).parts[0].removesuffix(".py")]
        for name in imported(path):
            package, _, rest = name.partition(".")
            if package == "jaxcov":
                assert HEIGHT.get(rest.split(".")[0], len(LAYERS) - 1) <= own, (path, name)


def test_the_partition_is_free_of_jax():
    assert not [x for x in imported(PACKAGE / "_blocks/partition.py") if x.split(".")[0] == "jax"]


def test_one_place_assembles_estimates():
    def builds(path):
        made = (
            node.func for node in ast.walk(ast.parse(path.read_text())) if hasattr(node, "func")
        )
        return any(getattr(f, "id", None) == "Estimate" for f in made)

    assert [path.name for path in SOURCES if builds(path)] == ["assembly.py"]


def test_one_device_never_enters_the_mesh_code():
    data = ar_data(11, 5)  # a shape of its own, so that it is traced here
    files = {file for file, _ in calls(lambda: jaxcov.estimate(data, 9.0))}
    assert "thresholding" in files
    assert not [file for file in files if file == "meshes" or file.startswith("sharded")]


@pytest.mark.parametrize("f", [jaxcov.fit, jaxcov.estimate, jaxcov.precision])
@pytest.mark.parametrize("lambda0", [1.0, "auto"])
def test_the_input_is_read_and_checked_once(f, lambda0):
    f(X, lambda0)
    seen = calls(lambda: f(X, lambda0))
    assert seen["table", "as_table"] == seen["checks", "check_rows"] == 1


def test_folds_of_moments_are_read_once_and_not_pooled_to_be_described():
    parts = jaxcov.moments(jax.numpy.asarray(X), max_block_size=2, folds=2)
    seen = calls(lambda: jaxcov.estimate(parts, "auto", shifts=1))
    assert seen["source", "read_source"] == 1 and seen["moments", "__add__"] == 0
