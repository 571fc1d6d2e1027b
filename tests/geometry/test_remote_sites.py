"""Test a transect with one remote site, which makes the sites sort across the transect."""

import jax
import numpy as np
import pytest

import jaxcov
from jaxcov import Points
from jaxcov._tuning import tune

import reference
import reference_on_geometry as dense
from common import saved
from reference import ar_data, assert_close, hide


def transect(p):
    along = np.random.default_rng(0).random((p - 1, 2)) * [p / 4, 2]
    return np.insert(along, 7, [p / 8, 1e5], axis=0)


SITES = transect(120)
POINTS = Points(SITES)
X = ar_data(40, 120)
PART = "sample, radius 2"


def test_at_full_shrinkage_the_band_is_narrow_and_the_estimate_is_unchanged():
    est = jaxcov.fit(X, 1.0, shrinkage=1, target={PART: 1}, geometry=POINTS)
    wanted = dense.part_at_sites(reference.covariance(X), PART, SITES)
    assert np.load(saved(est))["band"].shape[1] < 20
    for same in (est, jaxcov.load(saved(est))):
        assert_close(same, wanted, 1e-4)
        assert same.geometry == POINTS


@pytest.mark.parametrize(("rows", "part"), [(hide(X, 0.1), PART), (X, f"1 factor + {PART}")])
def test_missing_values_and_factors_keep_the_site_order_that_their_draws_depend_on(rows, part):
    options = {"shrinkage": 1, "target": {part: 1}, "nan_policy": "omit", "geometry": POINTS}
    est = jax.eval_shape(lambda: jaxcov.fit(rows, 1.0, **options))
    np.testing.assert_array_equal(est._columns.geometry._order, np.argsort(SITES[:, 1]))


def test_thresholding_uses_the_order_of_all_the_sites():
    order = np.argsort(SITES[:, 1])
    wanted = reference.threshold(reference.covariance(X[:, order]), 40, 0.5)
    assert_close(jaxcov.estimate(X, 0.5, geometry=POINTS)[np.ix_(order, order)], wanted)


def test_tuning_on_patches_sorts_along_the_transect(monkeypatch):
    class Planned(Exception):
        pass

    def stop(given, spec, *others):
        raise Planned(spec.space.along)

    monkeypatch.setattr(tune, "_tune", stop)
    with pytest.raises(Planned, match=r"^0$"):
        jaxcov.tune(np.zeros((20, 1000), "f4"), geometry=Points(transect(1000)))


def test_the_memory_error_names_the_remote_site(monkeypatch):
    points = Points(transect(4000))
    rows = np.zeros((20, 4000), "f4")
    options = {"target": {PART: 1}, "geometry": points}
    monkeypatch.setenv("JAXCOV_MAX_BYTES", "1e8")
    for call in (
        lambda: jaxcov.fit(rows, 1.0, shrinkage=0.5, **options),
        lambda: jaxcov.fit(rows, "auto", shrinkage=0.5, **options),
        lambda: jaxcov.moments(rows, max_block_size=4, geometry=points),
        lambda: jaxcov.moments(iter([rows]), max_block_size=4, geometry=points),
    ):
        with pytest.raises(MemoryError, match="column 7 is far from all other sites"):
            call()
