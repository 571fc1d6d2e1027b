"""Every operation on an estimate works with a geometry, and hides the internal column order."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

import jaxcov
from jaxcov import Grid, Points
from jaxcov.sklearn import BlockThresholdCovariance

import reference
import reference_on_geometry as dense
from reference import assert_close, hide

MASK = np.arange(32).reshape(4, 8) % 7 != 3
GRID = Grid((4, 8), periodic=(1,), mask=MASK)
FIELDS = np.where(MASK, dense.field_data(40, (4, 8)), np.float32("nan"))
X, COUNT = FIELDS[:, MASK], MASK.sum()
TARGET = {"sample, taper 3 x 4": 0.5, "1 factor + diagonal": 0.5}
OPTIONS = {"geometry": GRID, "rule": "soft", "shrinkage": 0.7, "target": TARGET}
S = reference.covariance(X)
SIGMA = 0.3 * dense.threshold(S, 40, 0.7, GRID, rule="soft") + 0.35 * (
    dense.part_on_grid(S, "sample, taper 3 x 4", GRID) + reference.part(S, "1 factor + diagonal")
)


def fit(X, **changes):
    return jaxcov.fit(X, 0.7, **OPTIONS | changes)


@pytest.fixture(scope="module")
def est():
    return fit(X)


@pytest.mark.slow
def test_matrices_and_loadings_are_in_the_users_order(est):
    for matrix in (est, est.to_scipy().toarray(), pickle.loads(pickle.dumps(est))):
        assert_close(matrix, SIGMA, 1e-4)
    assert_close(est.mean, X.mean(axis=0))
    common = reference.part(S, "1 factor + diagonal")[0, 1:]
    assert_close((est.loadings @ est.loadings.T)[0, 1:], 0.35 * common, 1e-3)
    assert est.geometry == GRID and "Grid((4, 8), periodic=(1,)" in repr(est)
    assert_close(jaxcov.threshold(S, 40, 0.7, **OPTIONS), SIGMA, 1e-4)
    banded = fit(X, target="diagonal")
    assert_close(banded.to_scipy().toarray(), banded.to_dense())


def test_rows_in_the_shape_of_the_grid(est):
    for rows in (
        FIELDS,
        np.where(MASK, FIELDS, np.inf),
        np.ma.masked_invalid(FIELDS),
        jnp.asarray(FIELDS),
    ):
        np.testing.assert_array_equal(fit(rows), est)
    np.testing.assert_array_equal(est.log_prob(FIELDS), est.log_prob(X))


def test_results_have_the_shape_of_their_input(est):
    wanted = np.linalg.solve(SIGMA, X[:3].T)
    assert_close(est.solve(X[:3].T), wanted, 1e-3)
    assert_close(X[:3] @ est, X[:3] @ SIGMA, 1e-4)
    one, several = est.solve(FIELDS[0]), est.solve(FIELDS[:3])
    assert np.isnan(one[~MASK]).all() and several.shape == (3, 4, 8)
    assert_close(one[MASK], wanted[:, 0], 1e-3)
    assert_close(several[:, MASK], wanted.T, 1e-3)
    assert_close((est @ np.moveaxis(FIELDS[:3], 0, -1))[MASK], SIGMA @ X[:3].T, 1e-4)
    white = est.whiten(FIELDS)[:, MASK]
    assert_close(np.sum(white**2, axis=1), est.mahalanobis(X), 1e-4)
    draws = np.asarray(est.sample(jax.random.key(0), 20_000))
    assert_close(np.cov(draws.T), SIGMA, 0.05)
    assert_close(draws.mean(axis=0), est.mean, 0.05)


def test_missing_values_and_xarray(est):
    incomplete = np.where(MASK, hide(FIELDS, 0.2), FIELDS)
    log_prob, _, filled = reference.condition_on_observed(
        X.mean(axis=0), SIGMA, incomplete[:, MASK]
    )
    assert_close(est.log_prob(incomplete, nan_policy="omit"), log_prob, 1e-4)
    coordinates = {"year": range(1980, 2020), "lat": [10, 20, 30, 40], "lon": range(0, 360, 45)}
    labelled = fit(xr.DataArray(FIELDS, coordinates, tuple(coordinates)))
    assert labelled.columns[:2] == [(10, 0), (10, 45)]
    given = xr.DataArray(incomplete, coordinates, tuple(coordinates), "sst")
    transposed = given.sortby("lat", ascending=False).transpose("lon", "year", "lat")
    for table in (given, transposed):
        found = labelled.impute(table)
        assert found.dims == table.dims and found.name == "sst" and found.lat.equals(table.lat)
        values = found.transpose(*given.dims).sortby("lat").values
        assert_close(values[:, MASK], filled, 1e-4)
        assert np.isnan(values[:, ~MASK]).all()
    assert_close(est.impute(jnp.asarray(incomplete))[:, MASK], filled, 1e-4)


@pytest.mark.parametrize("coordinates", [{"lat": [10, 20, 30, 40]}, {}])
def test_a_transposed_xarray_is_aligned_and_comes_back_transposed(est, coordinates):
    fields = xr.DataArray(FIELDS, coordinates, ("year", "lat", "lon"))
    labelled, transposed = fit(fields), fields[:3].transpose("lon", "year", "lat")
    np.testing.assert_array_equal(labelled.log_prob(transposed), est.log_prob(FIELDS[:3]))
    np.testing.assert_array_equal(labelled.solve(fields[0].T), est.solve(FIELDS[0]).T)
    np.testing.assert_array_equal(
        labelled.whiten(transposed), est.whiten(FIELDS[:3]).transpose(2, 0, 1)
    )


def test_a_mask_may_have_coordinates_or_be_a_masked_array(est):
    fields = xr.DataArray(FIELDS, {"lat": [10, 20, 30, 40]}, ("year", "lat", "lon"))
    grid = pickle.loads(pickle.dumps(Grid((4, 8), periodic={1}, mask=fields[0].notnull())))
    np.testing.assert_array_equal(fit(fields[:, ::-1].transpose(..., "lat"), geometry=grid), est)
    with pytest.warns(UserWarning, match="other coordinates than the grid's mask"):
        fit(fields.assign_coords(lat=range(4)), geometry=grid)
    filled = np.ma.masked_array(np.nan_to_num(FIELDS[0], nan=1e20), ~MASK)
    assert Grid((4, 8), periodic=1, unordered=None, mask=np.isfinite(filled)) == GRID


def test_a_chunk_of_rows_with_the_shape_of_the_grid_is_read_as_rows():
    grid = Grid((3, COUNT), mask=np.arange(3 * COUNT) < COUNT)
    assert jaxcov.moments([X[:3], X[3:6]], max_block_size=3, geometry=grid).count == 6


@pytest.mark.slow
def test_em_and_weights_use_the_geometry(est):
    target = {"separable covariance": 0.5, "covariance over 2, taper 4": 0.5}
    options = {"target": target, "shrinkage": 1, "nan_policy": "omit"}
    twice = fit(hide(FIELDS, 0.05), fweights=np.full(40, 2), **options)
    assert_close(twice, np.asarray(fit(X, **options)) * 78 / 79, 0.08)


@pytest.mark.slow
def test_batches_jit_and_gradients(est):
    assert_close(fit(np.stack([FIELDS, 2 * FIELDS])), [SIGMA, 4 * SIGMA], 1e-4)

    def solved(rows, gamma):
        return fit(rows, shrinkage=gamma)

    through = jax.jit(jax.vmap(solved, (0, None)))(FIELDS[None], 0.7)
    assert through.geometry == GRID
    assert_close(through.to_dense()[0], SIGMA, 1e-4)
    slope = jax.grad(lambda gamma: jnp.sum(solved(X, gamma).to_dense()[0]))(0.7)
    assert_close(
        slope, np.sum(SIGMA[0] - dense.threshold(S, 40, 0.7, GRID, rule="soft")[0]) / 0.7, 1e-3
    )
    loss = jaxcov.held_out_loss(0.7, FIELDS, FIELDS[:5], **OPTIONS)
    assert_close(loss, -np.mean(est.log_prob(X)[:5]) / COUNT, 1e-4)
    exported = jax.export.export(jax.jit(lambda x: x.mean))(est)
    assert_close(jax.export.deserialize(exported.serialize()).call(est), est.mean)


def test_moments():
    def gather(rows, geometry=GRID):
        return jaxcov.moments(rows, max_block_size=11, geometry=geometry)

    total = gather(iter([FIELDS[:7], FIELDS[7], X[8:20]])) + gather(jnp.asarray(FIELDS[20:]))
    assert_close(total.mean, X.mean(axis=0))
    assert_close(jaxcov.sample_covariance(total), S)
    assert_close(fit(total), SIGMA, 1e-4)
    assert_close(fit(gather(FIELDS), geometry=None), SIGMA, 1e-4)
    with pytest.raises(ValueError, match="different geometries"):
        total + gather(X, None)
    with pytest.raises(ValueError, match="gathered with geometry=None"):
        fit(gather(X, None))
    with pytest.raises(ValueError, match="spaced along one line"):
        jaxcov.tapering(total, 3)


def on_mesh(x, *spec):
    return jax.device_put(x, NamedSharding(jax.make_mesh((2, 2), ("a", "b")), P(*spec)))


@pytest.mark.slow
def test_a_target_and_missing_values_on_sharded_fields(est):
    sharded = on_mesh(FIELDS, "a", None, "b")
    assert_close(fit(sharded), SIGMA, 1e-4)
    threshold = jax.jit(lambda S: jaxcov.threshold(S, 40, 0.7, **OPTIONS))
    assert_close(threshold(on_mesh(np.float32(S))), SIGMA, 1e-4)
    np.testing.assert_array_equal(est.impute(sharded), FIELDS)


def test_meshes():
    grid, rows = Grid((4, 8)), dense.field_data(40, (4, 8))
    sharded = on_mesh(rows.reshape(40, 32), "a", "b")
    est = jaxcov.fit(sharded, 0.7, geometry=grid, shrinkage=0.5)
    Sigma = dense.threshold(reference.covariance(rows.reshape(40, 32)), 40, 0.7, grid)
    Sigma = (Sigma + np.diag(np.diag(Sigma))) / 2
    assert_close(est, Sigma, 1e-4)
    assert_close(est @ rows[0].ravel(), Sigma @ rows[0].ravel(), 1e-4)


@pytest.mark.slow
def test_the_accelerators_path(accelerator):
    target = TARGET | {
        "1 factor + diagonal": 0.2,
        "covariance over 2 x all": 0.2,
        "separable correlation": 0.1,
    }
    found = fit(X, target=target, shifts=2)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAXCOV_SIZES", "cpu")
        assert_close(found, fit(X, target=target, shifts=2), 1e-4)


def test_scikit_learn(est):
    model = BlockThresholdCovariance(0.7, **OPTIONS).fit(FIELDS)
    model = pickle.loads(pickle.dumps(model))
    assert_close(model.covariance_, SIGMA, 1e-4)
    assert_close(model.score(FIELDS), np.mean(est.log_prob(X)), 1e-4)


def test_labelled_sites_are_aligned_to_the_columns(tmp_path):
    names, depths = [f"s{j}" for j in range(COUNT)], np.random.default_rng(0).random(COUNT)
    frame, groups = pd.DataFrame(X, columns=names), np.arange(COUNT) < 9
    options = {"target": {"sample, radius 0.3": 1}, "shrinkage": 1}
    expected = dense.part_at_sites(S, "sample, radius 0.3", depths) * (groups == groups[:, None])
    series = pd.Series(depths, names)[::-1]
    jaxcov.save(
        tmp_path / "a",
        fit(frame.iloc[:, ::-1], geometry=Points(series, groups=groups[::-1]), **options),
    )
    for table, sites in [
        (frame, Points(series, groups=groups[::-1])),
        (frame, Points(series.to_xarray(), groups=groups[::-1])),
        (frame, Points(depths, groups=pd.Series(groups, names)[::-1])),
        (frame, Points(pd.Series(depths), groups=groups)),
        (
            pd.DataFrame(X, columns=range(COUNT)[::-1]),
            Points(pd.Series(depths[::-1]), groups=groups[::-1]),
        ),
        (frame, jaxcov.load(tmp_path / "a").geometry),
    ]:
        assert_close(fit(table, geometry=sites, **options), expected, 1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Grid((2,) * 5), "1 to 4 axes"),
        (lambda: Grid((4, 0)), "at least 1"),
        (lambda: Grid((4, 8), periodic=(2,)), "from 0 to 1"),
        (lambda: Grid((4, 8), periodic=(0,), unordered=(0,)), "both"),
        (lambda: Grid((4, 8), mask=MASK.T), "transposed"),
        (lambda: Grid((4, 8), mask=FIELDS[0]), "true or false"),
        (lambda: Grid((4, 8), mask=MASK & False), "no cells"),
        (lambda: Points([0, np.nan]), "finite, but site 1"),
        (lambda: Points(np.zeros((2, 9))), "transposed"),
        (lambda: Points(["a"]), "numbers"),
        (lambda: Points([0, 1], groups=[1]), "2 labels"),
        (lambda: Points([0, 1], groups=[1, None]), "missing label"),
        (lambda: Points.on_sphere([40, 50], [-100, 120]), "swapped"),
        (lambda: fit(X, geometry=(4, 8)), "Grid or Points"),
        (lambda: fit(X[:, 1:]), r"\(..., n, 27\) or \(..., n, 4, 8\)"),
        (lambda: fit(FIELDS.mT), r"got \(40, 8, 4\)"),
        (lambda: fit(FIELDS[0]), "single field"),
        (lambda: fit(FIELDS, geometry=Grid((4, 8))), r"NaN.*the cell \(0, 3\).*mask="),
        (lambda: fit(X).solve(FIELDS[0, ::-1]), r"the cell \(0, 0\)"),
        (lambda: fit(X).log_prob(FIELDS.mT), r"grid's shape, \(4, 8\)"),
        (lambda: Points([0, 1], groups=np.ma.masked_equal([1, 2], 2)), "missing label"),
        (lambda: fit(X, target={"sample, taper 2 x 2 x 2": 1}), "has 2 axes"),
        (lambda: fit(X, target={"sample, radius 2": 1}), "needs Points"),
        (lambda: fit(X, geometry=None), "needs a Grid"),
        (lambda: fit(X, geometry=Grid((3, 9), unordered=0)), "axis 0 is unordered"),
        (lambda: fit(X, geometry=Points(X[:2].T), target={"covariance over 5": 1}), "direction"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_a_band_that_exceeds_the_memory_limit_is_refused(monkeypatch):
    monkeypatch.setenv("JAXCOV_MAX_BYTES", "2e7")
    for lambda0 in (1.0, "auto"):
        with pytest.raises(MemoryError, match="fewer cells in a cross-section"):
            jaxcov.fit(np.zeros((50, 200, 200), "f4"), lambda0, geometry=Grid((200, 200)))
