"""Programs written against a release keep working, and what they stored still opens."""

import functools
import json
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxcov

import released
from common import run_python
from reference import assert_close

pytestmark = [
    pytest.mark.slow,
    pytest.mark.parametrize(
        "release",
        sorted(path.parent for path in Path(__file__).parent.glob("*/objects.pickle")),
        ids=lambda path: path.name,
    ),
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning"),
]


# In early releases these arguments default to five interleaved folds. The current default lets
# tuning choose the folds, and an explicit 5 still means five interleaved folds.
LEFT_TO_TUNING = {("jaxcov.tune", "folds"), ("jaxcov.sklearn.BlockThresholdCovarianceCV", "cv")}


# Compute the current objects and results once, and share them between the releases.
new_objects, new_results = functools.cache(released.objects), functools.cache(released.results)


def stored(release):
    return pickle.loads((release / "objects.pickle").read_bytes())


def assert_same(found, file):
    with np.load(file) as recorded:
        for name in recorded:
            try:
                assert_close(np.asarray(found[name], float), recorded[name].astype(float))
            except AssertionError as error:
                error.add_note(f"in {name!r}")
                raise


def test_names_and_arguments(release):
    now = released.names(new_objects())
    for name, before in json.loads((release / "names.json").read_text()).items():
        before = [[*x[:2], "None"] if (name, x[0]) in LEFT_TO_TUNING else x for x in before]
        positional = [x for x in before if x[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[name][: len(positional)] == positional, name
        assert all(parameter in now[name] for parameter in before), name
        added = [x for x in now[name] if x not in before]
        assert all(default is not None or "VAR" in kind for _, kind, default in added), name


def test_results_without_tuning(release):
    assert_same(new_results(), release / "results.npz")


def test_pickles_load_and_work(release):
    objects = stored(release)
    assert_same(released.uses(objects), release / "uses.npz")
    assert_same(released.uses(pickle.loads(pickle.dumps(objects))), release / "uses.npz")


def test_files_load_and_work(release):
    files = sorted(release.glob("files/*.npz"))
    if not files:
        pytest.skip("the files of this release's format are in a folder of their own")
    loaded = {file.stem.replace("_", " "): jaxcov.load(file) for file in files}
    with np.load(release / "uses.npz") as recorded:
        for name, found in released.uses_of_files(loaded).items():
            assert_close(np.asarray(found, float), recorded[name])


def test_old_pickles_have_every_attribute_of_a_new_object(release):
    old, new = stored(release), new_objects()
    for name, thing in old.items():
        assert type(thing) is type(new[name]) and repr(thing)
        for attribute in released.names({name: new[name]}):
            if attribute.startswith(f"{name}."):
                getattr(thing, attribute.split(".")[-1])
    for name in ("estimate", "cholesky", "tuning", "moments"):
        assert repr(jax.tree.map(lambda x: x, old[name])) == repr(old[name])
    for name in ("fixed", "cv"):
        assert old[name].get_params() | {"cv": 5} == new[name].get_params() | {"cv": 5}
        assert_close(old[name].fit(released.X).covariance_, new[name].covariance_)


def test_pickles_load_before_jaxcov_is_imported(release):
    code = f"""
        import pickle
        print(pickle.load(open({str(release / "objects.pickle")!r}, "rb"))["estimate"].shape)
    """
    assert run_python(code).strip() == "(12, 12)"
