"""Compare `add_diagonal`, `rescale` and `select` with dense formulas."""

import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcov

from common import central_difference, saved
from reference import assert_close, factor_data

P = 24
X = factor_data(50, P) + 3
RNG = np.random.default_rng(0)
NAMES = [f"v{i}" for i in range(P)]
FRAME = pd.DataFrame(X, columns=NAMES)
RIDGE = RNG.random(P).astype("f4")
SCALES = (RNG.uniform(0.5, 2, P) * np.resize([1, 1, -1], P)).astype("f4")
KEPT = np.arange(P) % 5 % 3 != 1
MASK = np.arange(28).reshape(4, 7) % 8 != 2
GEOMETRIES = {
    "line": (None, "taper 4"),
    "masked grid": (jaxcov.Grid((4, 7), mask=MASK), "taper 2 x 3"),
    "circle": (jaxcov.Grid((P,), periodic=(0,)), "taper 4"),
    "channels": (jaxcov.Grid((2, 12), unordered=(0,)), "taper all x 3"),
    "sites": (jaxcov.Points(RNG.random((P, 2)) * [5, 4], groups=np.arange(P) % 2), "radius 2"),
}


def fit(X, where="line"):
    geometry, taper = GEOMETRIES[where]
    target = {f"2 factors + sample, {taper}": 0.8, "diagonal": 0.2}
    return jaxcov.fit(X, 1.0, shrinkage=0.9, target=target, geometry=geometry)


def dense_chain(est):
    Sigma = np.asarray(est, float) * np.outer(SCALES, SCALES) + np.diag(RIDGE)
    return (est.mean * SCALES)[..., KEPT], Sigma[..., KEPT, :][..., KEPT]


def chain(est):
    return est.rescale(SCALES).add_diagonal(RIDGE).select(KEPT)


@pytest.fixture(scope="module")
def est():
    return fit(FRAME)


@pytest.mark.slow
@pytest.mark.parametrize("where", GEOMETRIES)
def test_matches_dense_formulas_also_after_saving_and_pickling(where):
    whole = fit(FRAME, where)
    mean, Sigma = dense_chain(whole)
    found = chain(whole)
    for same in (found, jaxcov.load(saved(found)), pickle.loads(pickle.dumps(found))):
        assert same.columns == list(FRAME.columns[KEPT]) and not hasattr(same, "blocks")
        assert same.geometry == found.geometry and "selection" in repr(same)
        assert_close(same, Sigma)
        assert_close(same.mean, mean)
    rows = (X * SCALES)[:3, KEPT]
    assert_close(found.solve(rows.T), np.linalg.solve(Sigma, rows.T), 1e-3)
    assert_close(
        found.log_prob(rows), scipy.stats.multivariate_normal(mean, Sigma).logpdf(rows), 1e-4
    )


@pytest.mark.slow
@settings(max_examples=8)
@given(st.lists(st.booleans(), min_size=P, max_size=P).filter(any))
def test_any_selection_of_a_band_is_its_submatrix(mask):
    whole = jaxcov.fit(X, 0.5, max_block_size=3)
    np.testing.assert_array_equal(whole.select(mask), np.asarray(whole)[np.ix_(mask, mask)])


def test_a_selection_stays_a_band():
    wide = jaxcov.fit(np.tile(X, 4000), 9.0, k0=4)
    assert np.load(saved(wide.select(slice(None, None, 2))))["band"].shape == (48_000, 2)


def test_only_a_selection_needs_file_format_version_3(est):
    def version(est):
        return json.loads(np.load(saved(est))["jaxcov"].item())["version"]

    changed = est.add_diagonal(0.5).rescale(2)
    assert [version(changed), version(changed.select([0]))] == [1, 3]
    assert_close(jaxcov.load(saved(changed)), 4 * (np.asarray(est) + 0.5 * np.eye(P)))
    assert_close(changed.blocks.norm, est.blocks.norm)


def test_labels_are_aligned(est):
    def backwards(values):
        return pd.Series(values, NAMES)[::-1]

    found = est.rescale(backwards(SCALES)).add_diagonal(backwards(RIDGE)).select(backwards(KEPT))
    assert_close(found, chain(est))
    positions = np.flatnonzero(KEPT)
    labels = FRAME.columns[KEPT]
    for form in (
        positions,
        jnp.asarray(positions),
        positions - P,
        labels,
        list(labels),
        set(labels),
    ):
        np.testing.assert_array_equal(est.select(form), est.select(KEPT))
    assert est.select("v3").columns == est.select(3).columns == ["v3"]


def test_integers_that_are_labels_are_treated_as_labels():
    numbered = fit(pd.DataFrame(X, columns=2 * np.arange(P)))
    assert numbered.select([30, 40]).columns == [30, 40]
    with pytest.warns(UserWarning, match="1 is not one of them"):
        assert numbered.select([1, 3]).columns == [2, 6]
    assert numbered.select(pd.Index([2, 4])).columns == [2, 4]
    with pytest.warns(UserWarning, match="both labels and positions"):
        assert numbered.select([2, 4]).columns == [2, 4]


def test_arguments_may_have_the_shape_of_the_grid():
    def as_map(values, outside):
        cells = np.full(MASK.shape, outside, values.dtype)
        cells[MASK] = values
        return xr.DataArray(cells, coords={"y": range(4), "x": range(7)})

    whole = fit(xr.concat([as_map(row, np.nan) for row in X], "time"), "masked grid")
    found = whole.rescale(as_map(SCALES, np.nan)[::-1]).add_diagonal(as_map(RIDGE, np.nan).T)
    found = found.select(as_map(KEPT, True)[:, ::-1])
    assert_close(found, dense_chain(whole)[1])
    assert_close(found.log_prob(as_map(X[0], np.nan)), found.log_prob(X[0, KEPT]))


@pytest.mark.slow
def test_batches_and_jit():
    batch = fit(np.stack([X, 2 * X]), "sites")
    for found in (chain(batch), jax.jit(chain)(batch), jax.vmap(chain)(batch)):
        assert_close(found, dense_chain(batch)[1])
    each = np.stack([RIDGE, 2 * RIDGE])
    assert_close(batch.add_diagonal(each).diagonal(), batch.diagonal() + each)
    assert_close(batch.rescale(each).mean, batch.mean * each)


@pytest.mark.slow
def test_gradients(x64):
    whole = fit(X.astype(float), "masked grid")
    z = np.ones(KEPT.sum())

    def ours(c):
        return z @ whole.rescale(SCALES + c).add_diagonal(c).select(KEPT).solve(z)

    def dense(c):
        scales = SCALES.astype(float) + c
        Sigma = np.asarray(whole) * np.outer(scales, scales) + c * np.eye(P)
        return z @ np.linalg.solve(Sigma[np.ix_(KEPT, KEPT)], z)

    assert_close(jax.grad(ours)(0.125), central_difference(dense, 0.125), 1e-5)
    assert_close(jax.grad(lambda c: whole.rescale(c).mean.sum())(1.3), whole.mean.sum(), 1e-9)


def test_rescaling_a_large_mean_loses_no_precision():
    rows, scales = X.astype(float) + 1e8, RNG.uniform(0.5, 2, P)
    whole = fit(rows)
    assert_close(whole.rescale(scales).mahalanobis(rows * scales), whole.mahalanobis(rows), 1e-3)


def test_the_geometry_of_a_selection_can_be_used_in_a_new_fit():
    sites = jaxcov.Points(np.c_[np.arange(P) // 8 * 20.0, np.arange(P) * 5 % 8])
    target = {"sample, radius 3": 1.0}
    whole = jaxcov.fit(X, 1.0, shrinkage=1, target=target, geometry=sites)
    some = jaxcov.load(saved(whole.select(slice(8))))  # these sites extend along the other axis
    assert_close(
        jaxcov.fit(X[:, :8], 1.0, shrinkage=1, target=target, geometry=some.geometry), some
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda est: est + 0.1, "add_diagonal"),
        (lambda est: np.eye(P) + est, "add_diagonal"),
        (lambda est: est * np.ones(P), "rescale"),
        (lambda est: est.add_diagonal(np.ones(P - 1)), r"d must be one number.*\(24,\)"),
        (lambda est: est.add_diagonal(np.eye(P)), "d must be one number"),
        (lambda est: est.add_diagonal(np.nan), "d must be finite"),
        (lambda est: est.add_diagonal(1e39), "d must be finite in float32"),
        (lambda est: est.add_diagonal("1"), "real numbers"),
        (
            lambda est: est.rescale(np.where(KEPT, 1, np.inf)),
            "scales must be finite.*position 1|column 1",
        ),
        (lambda est: est.rescale(1e30), "out of the range"),
        (lambda est: est.rescale(1e-30), "out of the range"),
        (lambda est: est.select([]), "empty"),
        (lambda est: est.select(np.zeros(P, bool)), "empty"),
        (lambda est: est.select(KEPT[1:]), "one entry for each of the 24"),
        (lambda est: est.select([3, 1]), "estimate's order"),
        (lambda est: est.select(["v3", "v1"]), "estimate's order"),
        (lambda est: est.select([1, 1]), "each once"),
        (lambda est: est.select([0, P]), "Cannot select 24"),
        (lambda est: est.select(["v0", "w"]), "Cannot select 'w'"),
        (lambda est: est.select([0.5]), "Cannot select 0.5"),
        (lambda est: jax.jit(est.select)(KEPT), "static"),
    ],
)
def test_bad_arguments(est, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(est)


def test_traced_arguments_that_are_not_finite_give_nan(est):
    assert np.isnan(jax.jit(lambda d: est.add_diagonal(d).diagonal())(np.inf)).all()


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"k0": P}, {"shrinkage": 0.3, "factors": 2}])
def test_no_correlation_rounds_past_one(options):
    for seed in range(5):
        copied = factor_data(50, P, seed=seed)[:, np.arange(P) // 2] * SCALES
        R = np.asarray(jaxcov.fit(copied, 1.0, **options).correlation())
        assert np.abs(R).max() <= 1
        assert_close(np.diag(R), np.ones(P), 2e-6)


def test_an_impossible_correlation_from_missing_values_is_warned_of():
    rows = FRAME.assign(v3=FRAME["v2"].where(FRAME.index >= 40))
    rows[40:] *= 5
    with pytest.warns(UserWarning, match=r"correlation of column 'v\d'.* above 1"):
        jaxcov.fit(rows, 1.0, nan_policy="omit").correlation()


@pytest.mark.slow
def test_factors_too_strong_for_float32_are_named_as_the_cause():
    rows = factor_data(50, P, strengths=(1e4,))
    est = jaxcov.fit(rows, 1.0, shrinkage=1.0, target={"1 factor + sample, taper 16": 1})
    with pytest.raises(np.linalg.LinAlgError, match="precision of float32") as caught:
        est.logdet()
    assert "hard" not in str(caught.value)
