"""Every entry point matches the cells of a labelled field by their labels, in any layout."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import jaxcov
from jaxcov.sklearn import BlockThresholdCovariance

from common import reloaded

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RECIPE = {"shrinkage": 1.0, "target": {"sample, taper 4": 0.9, "diagonal": 0.1}}
AT_SITES = {"shrinkage": 1.0, "target": {"sample, radius 60": 0.9, "diagonal": 0.1}}
RNG = np.random.default_rng(0)
# The grid is square and its mask symmetric, so that neither a shape nor a NaN can reveal a wrong
# layout. Only the labels can.
MAPS = xr.DataArray(
    RNG.standard_normal((20, 5, 5)).cumsum(1).cumsum(2),
    coords={
        "time": pd.date_range("2001", periods=20),
        "lat": 10.1 + 2.1 * np.arange(5),
        "lon": 72.0 * np.arange(5) + 0.3,
    },
)
SEA = xr.ones_like(MAPS[0], bool).drop_vars("time")
SEA[2, 2] = False
GRID = jaxcov.Grid((5, 5), mask=SEA)
ROWS = MAPS.values[:, SEA.values]
STATIONS = xr.DataArray(
    ROWS[:, :20],
    dims=("time", "station"),
    coords={"lon": ("station", RNG.uniform(0, 90, 20)), "lat": ("station", RNG.uniform(0, 50, 20))},
)


def fit(X, geometry=GRID):
    return jaxcov.fit(X, 1.0, geometry=geometry, **RECIPE)


def fit_stations(X):
    sites = jaxcov.Points.on_sphere(STATIONS.lon, STATIONS.lat)
    return jaxcov.fit(X, 1.0, geometry=sites, **AT_SITES)


def stacked(X, order):
    return X.where(is_sea(X)).stack(cell=order).dropna("cell", how="all")


def is_sea(X):
    return (abs(X.lat - SEA.lat[2].item()) > 0.1) | (abs(X.lon % 360 - SEA.lon[2].item()) > 0.1)


CHANGES = {
    "flip": lambda X: X.isel(lat=slice(None, None, -1)),
    "roll": lambda X: X.roll(lon=2, roll_coords=True),
    "transpose": lambda X: X.transpose(*X.dims[::-1]),
    "swap": lambda X: X.transpose(..., "lon", "lat"),
    "float32": lambda X: X.assign_coords(lat=X.lat.astype("f4"), lon=X.lon.astype("f4")),
    "west": lambda X: X.assign_coords(lon=(X.lon + 180) % 360 - 180).sortby("lon"),
}
changes = st.lists(st.sampled_from(sorted(CHANGES)), max_size=4, unique=True)
stackings = st.sampled_from([None, ("lat", "lon"), ("lon", "lat")])
restorings = st.sampled_from([lambda x: x, reloaded, lambda x: pickle.loads(pickle.dumps(x))])


def changed(X, names, stacking=None):
    for name in names:
        X = CHANGES[name](X)
    return X if stacking is None else stacked(X, stacking)


def close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=2e-3, atol=2e-3)


@given(changes, stackings)
def test_every_way_of_fitting(names, stacking):
    expected = fit(ROWS)
    X = changed(MAPS, names, stacking)
    close(fit(X), expected)
    some_changed = [changed(x, names) if i % 2 else x for i, x in enumerate(MAPS)]
    close(fit(some_changed), expected)
    gathered = [jaxcov.moments(x, max_block_size=5, geometry=GRID) for x in (X, some_changed)]
    for moments in gathered:
        close(moments.mean, expected.mean)
    close(
        BlockThresholdCovariance(lambda0=1.0, geometry=GRID, **RECIPE).fit(X).covariance_, expected
    )


@given(changes, stackings, restorings, st.booleans())
def test_every_operand(names, stacking, restored, labels_from_mask):
    est = fit(ROWS) if labels_from_mask else fit(MAPS, jaxcov.Grid((5, 5), mask=SEA.values))
    est = restored(est)
    plain = fit(ROWS, jaxcov.Grid((5, 5), mask=SEA.values))
    X = changed(MAPS, names, stacking)
    one = X.isel(time=0)
    close(est.log_prob(X), plain.log_prob(ROWS))
    close(est.rescale(one), plain.rescale(ROWS[0]))
    close(est.add_diagonal(one**2), plain.add_diagonal(ROWS[0] ** 2))
    close(est.select(one > 0), plain.select(ROWS[0] > 0))

    def laid_out(rows):
        maps = np.full((len(rows), 5, 5), np.nan)
        maps[:, SEA.values] = rows
        return changed(MAPS[: len(rows)].copy(data=maps), names, stacking)

    incomplete = np.where(ROWS > 0, ROWS, np.nan)
    if stacking is None:  # stacked results are in the estimate's order, with a warning
        close(est.solve(X), laid_out(plain.solve(ROWS.T).T))
        close(est.whiten(X), laid_out(plain.whiten(ROWS)))
    observed = laid_out(ROWS).where(lambda x: x > 0)
    expected = plain.condition(incomplete, noise=ROWS[0] ** 2)
    found = est.condition(observed, noise=one**2)
    xr.testing.assert_allclose(found.mean, laid_out(expected.mean), atol=2e-3)
    xr.testing.assert_allclose(found.std, laid_out(expected.std), atol=2e-3)
    close(est.impute(observed), laid_out(plain.impute(incomplete)))


def test_the_warning_names_a_coordinate_that_differs():
    with pytest.warns(UserWarning, match="of 'lat'"):
        fit(MAPS).log_prob(MAPS.assign_coords(lat=MAPS.lat + 0.01))


def test_integer_labels_are_compared_exactly():
    frame = pd.DataFrame(ROWS, columns=10**9 + 1000 * np.arange(24))
    with pytest.warns(UserWarning, match="cannot be matched"):
        jaxcov.fit(frame, 1.0, shrinkage=0.5).log_prob(frame.rename(columns=lambda x: x + 1))


def test_a_mask_without_holes_sets_the_order():
    whole = jaxcov.Grid((5, 5), mask=xr.ones_like(SEA))
    close(fit(changed(MAPS, ["flip"]), whole), fit(MAPS.values, jaxcov.Grid((5, 5))))


def test_cells_stacked_in_another_order_than_an_unlabelled_grid_warn():
    with pytest.warns(UserWarning, match="do not follow the order of the axes"):
        fit(MAPS[:, :4].stack(cell=("lon", "lat")), jaxcov.Grid((4, 5)))


def test_two_dimensional_coordinates_without_an_index():
    lat, lon = xr.broadcast(MAPS.lat + MAPS.lon / 100, MAPS.lon)
    coordinates = {"lat": (("y", "x"), lat.values), "lon": (("y", "x"), lon.values)}
    curved = xr.DataArray(MAPS.values, dims=("time", "y", "x"), coords=coordinates)
    est = reloaded(fit(curved, jaxcov.Grid((5, 5))))
    close(est.log_prob(curved[:, ::-1].transpose("x", "time", "y")), est.log_prob(MAPS.values))
    xr.testing.assert_allclose(est.as_rows(est.mean), curved.mean("time"), atol=1e-5)


def test_a_bare_variable_is_matched_by_its_dimensions():
    est = fit(MAPS)
    close(est.log_prob(MAPS.variable.T), est.log_prob(MAPS))


def test_stations_are_found_by_their_dimension_and_their_coordinates():
    expected = fit_stations(STATIONS.values)
    close(fit_stations(STATIONS.T), expected)
    by_latitude = STATIONS.sortby("lat").T
    close(reloaded(expected).log_prob(by_latitude), expected.log_prob(STATIONS.values))
    close(fit_stations(by_latitude).log_prob(STATIONS), expected.log_prob(STATIONS.values))


def test_the_dimension_of_the_observations_is_found_by_name():
    unlabelled = jaxcov.Grid((5, 5))
    expected = fit(MAPS, unlabelled)
    close(fit(MAPS.transpose("lat", "lon", "time"), unlabelled), expected)
    close(fit(MAPS.expand_dims(level=1, axis=1), unlabelled).to_dense()[0], expected)
    twice = xr.concat([MAPS, -MAPS], "level").transpose("time", ...)
    with pytest.warns(UserWarning, match="along 'level', with one estimate for each 'time'"):
        fit(twice, unlabelled)
    assert fit(twice.rename(level="member"), unlabelled).shape == (20, 25, 25)


def test_a_list_of_fields_in_different_layouts_warns_and_uses_the_first_layout():
    with pytest.warns(UserWarning, match="laid out as the first"):
        white = fit(MAPS).whiten([MAPS[0], changed(MAPS[1], ["flip"])])
    close(white, fit(MAPS).whiten(MAPS[:2]))


def test_a_conditioned_ensemble_has_the_layout_of_the_observations():
    est = fit(MAPS)
    observation = MAPS[9].where(MAPS[9] > 0)
    expected = est.condition(observation.values, noise=0.1, mean=MAPS[:3].values)
    found = est.condition(observation.T, noise=0.1, mean=MAPS[:3].transpose("lon", "time", "lat"))
    close(found.mean, expected.mean.mT)
    close(found.std, expected.std.mT)


def test_jit_does_not_return_the_labels_of_an_earlier_call():
    doubled = jax.jit(lambda est: 2 * est)
    doubled(fit(MAPS))
    flipped = changed(MAPS, ["flip"])
    second = fit(flipped, jaxcov.Grid((5, 5), mask=changed(SEA, ["flip"])))
    close(doubled(second).mahalanobis(flipped), second.mahalanobis(flipped) / 2)


@pytest.mark.parametrize(
    "part", [lambda x: x[3:0:-1, 1:4].T, lambda x: stacked(x, ("lon", "lat"))[::3]]
)
def test_conditioning_on_a_part_of_a_map(part):
    est = fit(MAPS)
    observation = part(MAPS[0])
    whole = (
        (observation.unstack() if observation.ndim == 1 else observation)
        .reindex_like(MAPS[0])
        .transpose("lat", "lon")
    )
    found = est.condition(observation, noise=0.1 + 0 * observation)
    xr.testing.assert_allclose(found.mean, est.condition(whole, noise=0.1).mean, atol=1e-4)


def test_conditioning_on_some_labelled_columns():
    frame = pd.DataFrame(ROWS, columns=[f"s{i}" for i in range(24)])
    est = jaxcov.fit(frame, 1.0, shrinkage=0.5)
    few = frame[["s7", "s2"]]
    expected = est.condition(few.reindex(columns=frame.columns))
    pd.testing.assert_frame_equal(est.condition(few).mean, expected.mean)
    close(est.condition(xr.DataArray(few, dims=("time", "site"))).std, expected.std)
    with pytest.raises(ValueError, match="NaN in the rest"):
        est.condition(few.rename(columns={"s7": "unknown"}))


@given(restorings)
def test_as_rows_restores_the_layout_and_labels_of_the_data(restored):
    est = restored(fit(MAPS))
    expected = MAPS.where(SEA).drop_vars("time").rename(time="dim_0")
    xr.testing.assert_allclose(est.as_rows(ROWS), expected)
    north = restored(est.select(SEA & (SEA.lat > 13)))
    xr.testing.assert_allclose(
        north.as_rows(north.mean), expected.mean("dim_0").where(SEA.lat > 13), atol=1e-5
    )
    close(restored(fit(ROWS, jaxcov.Grid((5, 5), mask=SEA.values))).as_rows(ROWS), expected)
    for X in (STATIONS, stacked(MAPS, ("lat", "lon")).drop_vars("time")):
        plain = restored(jaxcov.fit(X, 1.0).select(slice(2, None)))
        xr.testing.assert_identical(plain.as_rows(X.values[0, 2:]), X[0, 2:])
    frame = pd.DataFrame(ROWS, columns=pd.Index(range(10, 34), name="day"))
    pd.testing.assert_frame_equal(restored(jaxcov.fit(frame, 1.0)).as_rows(ROWS), frame)
    with pytest.raises(ValueError, match="transposed"):
        est.as_rows(ROWS.T)


def test_as_rows_labels_a_result_in_the_shape_of_the_grid():
    est = fit(MAPS)
    solved = est.solve(MAPS[0])
    xr.testing.assert_allclose(est.as_rows(solved), MAPS[0].drop_vars("time").copy(data=solved))
    xr.testing.assert_allclose(est.as_rows(changed(MAPS, ["flip", "swap"])), est.as_rows(ROWS))


def test_a_map_is_one_row_even_if_it_is_as_wide_as_the_selection():
    transect = fit(MAPS).select(SEA & (SEA.lat < 11))
    expected = transect.mahalanobis(MAPS.values[0, 0])
    for one in (MAPS[0], MAPS[0].T, MAPS.values[0][None]):
        close(transect.mahalanobis(one).reshape(()), expected)
    with pytest.warns(UserWarning, match="fits both one field"):
        assert transect.mahalanobis(MAPS.values[0]).shape == (5,)
