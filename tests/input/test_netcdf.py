"""Test the netCDF metadata of an xarray: fill values, packing and valid ranges."""

import numpy as np
import pytest
import xarray as xr

import jaxcov
from jaxcov._input.containers import wrap_like
from jaxcov._input.table import as_table

from reference import ar_data, assert_close

pytestmark = pytest.mark.slow

VALUES = (100 * ar_data(30, 12)).round()
MISSING = np.random.default_rng(0).random(VALUES.shape) < 0.1
MISSING[:, 0] = False
WITH_NAN = np.where(MISSING, np.float32("nan"), VALUES)
GRID = jaxcov.Grid((3, 4))


def raw(fill, dtype, attrs):
    return xr.DataArray(np.where(MISSING, fill, VALUES.astype(float)).astype(dtype), attrs=attrs)


def fit(X, **options):
    return jaxcov.fit(X, 1.0, shrinkage=0.9, **options)


def through_a_file(array):
    """Encode and decode ``array`` as if it were written to a netCDF file and read again."""
    written = xr.conventions.encode_cf_variable(array.variable)
    return xr.decode_cf(xr.Dataset({"t": written}))["t"]


@pytest.mark.parametrize(
    "X",
    [
        raw(-32767, "i2", {"_FillValue": np.int16(-32767)}),
        raw(1e20, "f4", {"missing_value": 1e20}),
        raw(-9999, "f8", {"_FillValue": np.nan, "missing_value": [-8888, -9999]}),
    ],
    ids=["integers", "an attribute with more digits", "several"],
)
def test_a_declared_fill_value_is_a_missing_value(X):
    assert_close(fit(X, nan_policy="omit"), fit(WITH_NAN, nan_policy="omit"))
    with pytest.raises(ValueError, match="declared fill value in column 1 of X"):
        fit(X)


def test_a_declared_fill_value_is_a_missing_value_in_every_entry_point():
    X = raw(-9999, "i2", {"_FillValue": -9999})
    mean = np.nanmean(WITH_NAN, axis=0)
    maps = xr.DataArray(X.values.reshape(30, 3, 4), attrs=X.attrs)
    assert_close(fit(maps, geometry=GRID, nan_policy="omit").mean, mean)
    with pytest.raises(ValueError, match=r"the cell \(0, 1\).*declared fill values"):
        fit(maps, geometry=GRID)
    for chunks in (X, [X[:15], X[15:]]):
        assert_close(jaxcov.moments(chunks, max_block_size=2, nan_policy="omit").mean, mean)
    est = fit(VALUES)
    assert_close(est.impute(X), est.impute(WITH_NAN))
    with pytest.raises(ValueError, match="declared fill value"):
        est.solve(X.T)
    with pytest.raises(ValueError, match="aweights must be finite"):
        fit(VALUES, aweights=xr.DataArray(np.r_[99.0, np.ones(29)], attrs={"_FillValue": 99}))


@pytest.mark.parametrize("attrs", [{"_FillValue": "none"}, {"_FillValue": 1e300}, {"other": 0}])
def test_fill_values_that_cannot_occur_and_other_attributes_are_ignored(attrs):
    assert_close(fit(xr.DataArray(VALUES, attrs=attrs)), fit(VALUES))


def test_a_boolean_array_ignores_an_inherited_fill_value():
    signs = xr.DataArray(VALUES > 0, attrs={"_FillValue": 0})
    assert_close(fit(signs), fit(VALUES > 0))


def test_results_do_not_inherit_the_packing_or_valid_range_of_their_input():
    X = xr.DataArray(WITH_NAN / 100 + 290, attrs={"units": "K", "valid_range": [280, 300]})
    X.encoding = {"dtype": "i2", "scale_factor": 1e-3, "add_offset": 290.0, "_FillValue": -32767}
    X.encoding["zlib"] = True
    est = fit(VALUES / 100 + 290)
    given = est.condition(X)
    for result in (given.mean, given.std, est.impute(X)):
        np.testing.assert_array_equal(through_a_file(result), result)
        assert result.attrs == {"units": "K"}
        assert result.encoding == {"zlib": True}
    assert "valid_range" in X.attrs and "add_offset" in X.encoding


def test_values_that_were_never_unpacked_keep_their_units():
    X = raw(-9999, "i2", {"_FillValue": -9999, "scale_factor": 0.01, "add_offset": 290.0})
    filled = fit(VALUES).impute(X)
    assert_close(through_a_file(filled), filled.values / 100 + 290)
    deviations = wrap_like(X, np.full(X.shape, 50.0), are_deviations=True)
    assert_close(through_a_file(deviations), np.full(X.shape, 0.5))


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_fill_value_that_could_be_data_gives_a_warning():
    def read(values, fill):
        return as_table(xr.DataArray(values, attrs={"_FillValue": fill}), omit=True)

    anomalies = VALUES - VALUES[0]
    for values in (anomalies, np.where(MISSING, np.nan, abs(anomalies))):
        with pytest.warns(UserWarning, match="declares the fill value 0"):
            read(values, 0)
    read(abs(anomalies), 0)
    read(np.where(anomalies == 0, -9999, WITH_NAN), -9999)
