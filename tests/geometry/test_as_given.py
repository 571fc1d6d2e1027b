"""Test imperfect geometries: rounded coordinates, repeated or remote sites, and mixed labels."""

import copy
import pickle

import jax
import numpy as np
import pytest
import xarray as xr

import jaxcov
from jaxcov import Grid, Points

from reference import ar_data, assert_close

SITES = np.random.default_rng(1).random((100, 2)) * 10
X = ar_data(20, 12)


def radii(coordinates, groups=None):
    return Points(coordinates, groups=groups)._space.taper_lengths


@pytest.mark.parametrize("past", [4e-13, 2e-5])
def test_a_latitude_rounded_just_past_a_pole_is_clipped_to_the_pole(past):
    poles = Points.on_sphere([20, 30, 40], [-90, 0, 90])
    assert Points.on_sphere([20, 30, 40], [-90 - past, 0, 90 + past]) == poles


def test_a_latitude_further_past_a_pole_is_refused():
    with pytest.raises(ValueError, match=r"from -90 to 90, got 90\.001"):
        Points.on_sphere([20, 130], [0, 90.001])


@pytest.mark.parametrize(
    ("groups", "as_text"),
    [
        ([1, 2, "2", "X"], ["1", "2", "2", "X"]),
        ([10.0, "10", np.int64(2), "2"], ["10", "10", "2", "2"]),
        ([2, "2.0", 2.5, "2.5"], ["2.0", "2.0", "2.5", "2.5"]),
        ([2, "02", 2.5, np.inf], ["2", "02", "2.5", "inf"]),
    ],
)
def test_a_number_and_its_text_are_one_group(groups, as_text):
    assert Points(range(4), groups=groups) == Points(range(4), groups=as_text)


def test_a_declared_fill_value_is_missing_in_coordinates_groups_and_masks():
    values = xr.DataArray([1, -99, 1], attrs={"_FillValue": -99})
    with pytest.raises(ValueError, match="fill values"):
        Points(values)
    with pytest.raises(ValueError, match="missing label"):
        Points(range(3), groups=values)
    assert Grid(3, mask=values) == Grid(3, mask=[True, False, True])


@pytest.mark.parametrize("geometry", [Points(np.arange(12) ** 1.5), Grid((3, 4), periodic=1)])
def test_using_a_geometry_does_not_change_its_pickle(geometry):
    geometry = copy.deepcopy(geometry)
    before = pickle.dumps(geometry)
    jaxcov.moments(X, max_block_size=2, geometry=geometry)
    jaxcov.fit(X, 1.0, shrinkage=0.5, geometry=geometry).to_dense()
    assert pickle.dumps(geometry) == before
    assert pickle.loads(before) == geometry


def test_cached_radii_in_a_pickle_are_not_trusted():
    space = Points(SITES)._space
    restored = object.__new__(type(space))
    restored.__setstate__(vars(space) | {"taper_lengths": [1e-14]})
    assert restored.taper_lengths == space.taper_lengths


@pytest.mark.parametrize(
    "repeats",
    [
        [(SITES + 273.15) - 273.15],
        [SITES.astype("f4")],
        [SITES[:50] + 1e-12],
        list(SITES + 1e-9 * np.random.default_rng(2).normal(size=(12, 100, 2))),
    ],
    ids=["shifted", "float32", "half", "many"],
)
def test_sites_repeated_up_to_rounding_do_not_change_the_taper_radii(repeats):
    np.testing.assert_allclose(radii(np.vstack([SITES, *repeats])), radii(SITES), rtol=0.02)


def test_sites_repeated_on_both_sides_of_an_integer_do_not_change_the_taper_radii():
    positions = np.arange(50.0)
    repeated = np.r_[positions + 1e-13, positions - 1e-13]
    assert radii(np.tile(repeated, 2), np.repeat([0, 1], 100)) == radii(positions)


@pytest.mark.parametrize("remote_site", [(-9999, -9999), (5, 1e20)])
def test_a_remote_site_does_not_change_the_taper_radii(remote_site):
    np.testing.assert_allclose(radii(np.vstack([SITES, remote_site])), radii(SITES), rtol=0.02)


def test_sites_that_are_truly_close_or_far_still_set_the_radii():
    seconds = 1.7e9 + np.arange(100)
    assert radii(seconds) == radii(np.arange(100)) == [2, 4, 8, 16, 32, 64, 128, 256]
    two_towns = np.vstack([SITES, SITES + 1e4])
    assert radii(two_towns)[0] == radii(SITES)[0]
    assert radii(two_towns)[-1] > 2e4
    assert radii([3.0]) == radii([3.0, 3.0]) == [1.0]
    assert radii([3.0, 3.0, 3.0, 8.0]) == radii([3.0, 8.0]) == [10.0]


def test_a_given_radius_is_unaffected_by_repeated_and_remote_sites():
    positions = np.r_[np.arange(5.0), np.arange(5.0) + 1e-13, 5, 1e7]
    options = {"shrinkage": 1, "target": {"sample, rough radius 3": 1}}
    taper = np.maximum(1 - np.abs(np.subtract.outer(positions, positions)) / 3, 0) ** 2
    found = jaxcov.estimate(X, 1.0, geometry=Points(positions), **options)
    assert_close(found, np.cov(X.T) * taper, 1e-4)


def test_a_curvilinear_field_with_a_tree_index_is_read_by_position():
    y, x = np.indices((3, 4), float)
    coords = {"lat": (("y", "x"), y + x / 9), "lon": (("y", "x"), x - y / 9)}
    maps = xr.DataArray(X.reshape(20, 3, 4), dims=("time", "y", "x"), coords=coords)
    maps = maps.set_xindex(("lat", "lon"), xr.indexes.NDPointIndex)
    est, plain = (jaxcov.fit(rows, 1.0, shrinkage=0.5, geometry=Grid((3, 4))) for rows in (maps, X))
    assert_close(est, plain)
    assert_close(est.log_prob(maps), plain.log_prob(X))


@pytest.mark.parametrize("on_sphere", [True, False])
def test_radii_on_the_sphere_are_printed_in_degrees(on_sphere, tmp_path):
    sites = Points.on_sphere(*SITES[:12].T) if on_sphere else Points(SITES[:12])
    target = {"sample, radius 2.5": 0.5, "kernel, rough radius 4": 0.25, "diagonal": 0.25}
    tuning = jaxcov.tune(X, geometry=sites, target=target, shrinkage=1)
    jaxcov.save(tmp_path / "tuning.npz", tuning)
    unit = " degrees" if on_sphere else ""

    for result in (
        tuning,
        jaxcov.load(tmp_path / "tuning.npz"),
        pickle.loads(pickle.dumps(tuning)),
    ):
        assert dict(result.target) == pytest.approx(target, abs=1e-4)
        for text in (repr(result), repr(result.target)):
            names = {line.split(maxsplit=1)[-1] for line in text.splitlines()}
            assert {
                f"sample, radius 2.5{unit}",
                f"kernel, rough radius 4{unit}",
                "diagonal",
            } < names
    assert jax.tree.structure(tuning.target) == jax.tree.structure(tuning._target)


def test_a_radius_may_be_named_as_it_is_printed():
    sites = Points.on_sphere(*SITES[:12].T)
    plain, printed = (
        jaxcov.estimate(X, 1.0, shrinkage=1, target={name: 1}, geometry=sites)
        for name in ("sample, radius 2.5", "sample, radius 2.5 degrees")
    )
    np.testing.assert_array_equal(plain, printed)
