import io
import pickle

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import jaxcov
from jaxcov import plot

from common import compilations, reloaded
from reference import ar_data, assert_close, hide

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

NAMES = [f"day {j + 1}" for j in range(12)]
X = ar_data(40, 12) + np.arange(12, dtype=np.float32)
FRAME = pd.DataFrame(X, columns=NAMES)
SORTED = FRAME[sorted(NAMES)]


def fit(X):
    return jaxcov.fit(X, 0.7, rule="soft", shrinkage=0.3)


def gather(X):
    return jaxcov.moments(X, max_block_size=11)


def test_labels_are_kept():
    days = pd.date_range("2020", periods=12, unit="ns")
    assert fit(xr.DataArray(X, {"day": days}, ("year", "day"))).columns == list(days)
    for table in (FRAME, pl.DataFrame(X, NAMES), pa.table(FRAME), [FRAME, SORTED]):
        assert fit(table).columns == NAMES
    assert gather([X[:5], FRAME[5:]]).columns == (gather(X) + gather(FRAME)).columns == NAMES
    assert fit(X).columns is None and gather(X).columns is None
    est = fit(gather(FRAME))
    for same in (est, 2 * est, pickle.loads(pickle.dumps(est)), jax.device_get(est)):
        assert same.columns == NAMES
    assert jaxcov.tune(FRAME).estimate.columns == NAMES


def test_to_pandas():
    wanted = pd.DataFrame(np.asarray(fit(X)), NAMES, NAMES)
    pd.testing.assert_frame_equal(fit(FRAME).to_pandas(), wanted)
    assert list(fit(X).to_pandas().index) == list(range(12))
    assert isinstance(jaxcov.estimate(FRAME, 0.7), jax.Array)


def test_new_labels_compile_nothing_and_are_never_stale():
    identity, other = jax.jit(lambda est: est), FRAME.add_prefix("other ")

    def work(table):
        est = fit(gather(table) + gather(table))
        return est.log_prob(table), identity(est).columns, fit(table).columns

    work(FRAME)
    with compilations() as seen:
        _, through_jit, columns = work(other)
    assert not seen and through_jit is None and columns == list(other)


def test_the_names_of_index_levels_are_kept():
    columns = pd.MultiIndex.from_product([[np.nan, 0.5, 2, 3], list("xyz")], names=["site", "axis"])
    for frame in (FRAME.set_axis(columns, axis=1), FRAME.rename_axis(columns="day")):
        jaxcov.save(file := io.BytesIO(), gather(frame))
        loaded = jaxcov.load(io.BytesIO(file.getvalue()))
        for est in (fit(frame), fit(loaded + loaded), pickle.loads(pickle.dumps(fit(frame)))):
            pd.testing.assert_index_equal(est.to_pandas().index, frame.columns)
            assert est.to_pandas().columns.names == frame.columns.names
        assert_close(fit(frame).mahalanobis(frame.iloc[:, ::-1]), fit(X).mahalanobis(X))


def test_labels_work_under_a_gradient():
    def slope(test):
        return jax.grad(lambda g: jaxcov.fit(FRAME, 0.7, shrinkage=g).log_prob(test).sum())(0.5)

    assert_close(slope(SORTED), slope(X))


def test_a_stored_pandas_index_is_not_read_as_a_variable():
    kept = pd.DataFrame(hide(X, 0.1), np.arange(40) ** 2, NAMES)
    for index in (kept.index, kept.index.rename("id")):
        table = pa.Table.from_pandas(FRAME.set_axis(index))
        assert_close(fit(table), fit(X))
        assert gather(table).columns == NAMES
    assert fit(pl.from_arrow(pa.Table.from_pandas(FRAME.set_axis(kept.index)))).columns == NAMES
    filled = fit(FRAME).impute(pa.Table.from_pandas(kept)).to_pandas()
    pd.testing.assert_frame_equal(filled, fit(FRAME).impute(kept), check_column_type=False)


def test_different_labels_are_matched_by_position_with_a_warning():
    with pytest.warns(UserWarning, match=r"'xday 1' in place of 'day 1'.*by position"):
        assert_close(fit(FRAME).mahalanobis(FRAME.add_prefix("x")), fit(X).mahalanobis(X))
    with pytest.warns(UserWarning, match="by position"):
        assert (gather(FRAME) + gather(FRAME.add_prefix("x"))).count == 80


def test_repeated_and_null_labels():
    repeated, nulls = (
        FRAME.set_axis(labels, axis=1) for labels in (list("aabbccddeeff"), [np.nan, *range(11)])
    )
    for table in (repeated, nulls):
        assert_close(fit(table).mahalanobis(table.copy()), fit(X).mahalanobis(X))
    assert_close(fit(nulls).mahalanobis(nulls.iloc[:, ::-1]), fit(X).mahalanobis(X))
    with pytest.warns(UserWarning, match="one to one"):
        fit(repeated).mahalanobis(repeated.iloc[:, ::-1])


def test_moments_in_different_orders_do_not_add():
    for call in (sum, jaxcov.tune):
        with pytest.raises(ValueError, match=r"different orders.*'day 10' in place of 'day 2'"):
            call([gather(X), gather(FRAME), gather(SORTED)])


def test_plots_show_the_labels():
    ax = plot.estimate(fit(FRAME), window=(2, 10))
    ax.figure.canvas.draw()
    for axis in (ax.xaxis, ax.yaxis):
        shown = {
            x: text.get_text()
            for x, text in zip(axis.get_ticklocs(), axis.get_ticklabels(), strict=True)
            if 2 < x < 10
        }
        assert len(shown) > 2 and all(
            text == NAMES[int(x)] and x % 1 == 0.5 for x, text in shown.items()
        )


DATES = pd.date_range("2020", periods=12)


@pytest.mark.parametrize(
    "names",
    [
        np.array(NAMES, "S"),
        np.array(NAMES, "S").astype(object),
        np.array([None, *NAMES[1:]]),
        DATES.to_numpy(),
        DATES.date,
        (DATES - DATES[0]).to_numpy(),
    ],
)
def test_any_coordinate_labels_a_dimension_without_an_index(names):
    coords = {"name": ("site", names), "network": ("site", ["a"] * 12)}
    stations = xr.DataArray(X, coords, ("time", "site"))
    for table in (stations, stations.drop_vars("network")):
        est = reloaded(fit(table))
        assert_close(est.log_prob(table[:, ::-1]), est.log_prob(X))
        assert est.as_rows(X[0]).equals(table[0])


def test_dates_do_not_label_stations_that_have_names():
    stations = xr.DataArray(X, {"name": ("site", NAMES), "seen": ("site", DATES)}, ("time", "site"))
    est = fit(stations)
    assert est.columns == NAMES
    in_bytes = stations.assign_coords(name=stations["name"].astype("S")).drop_vars("seen")
    assert_close(est.log_prob(in_bytes[:, ::-1]), est.log_prob(X))


@pytest.mark.skipif(not hasattr(xr.indexes, "CoordinateTransform"), reason="needs a newer xarray")
def test_a_coordinate_without_a_pandas_index_gives_labels():
    class Spaced(xr.indexes.CoordinateTransform):
        def forward(self, positions):
            return {"x": 0.5 * positions["x"]}

    index = xr.indexes.CoordinateTransformIndex(Spaced(["x"], {"x": 12}))
    computed = xr.DataArray(X, xr.Coordinates.from_xindex(index), ("time", "x"))
    listed = xr.DataArray(X, {"x": np.arange(12) / 2}, ("time", "x"))
    for table in (computed, listed.drop_indexes("x")):
        est = fit(table)
        assert est.columns == gather(table).columns == list(np.arange(12) / 2)
        assert_close(est.log_prob(listed[:, ::-1]), est.log_prob(table))
        assert_close(est.impute(table), X)
