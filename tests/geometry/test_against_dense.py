"""Compare thresholding and the target's parts on each kind of geometry with dense NumPy."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcov
from jaxcov import Grid, Points
from jaxcov._blocks.grid_partition import GridLayout

import reference
import reference_on_geometry as dense
from common import central_difference
from reference import ar_data, assert_close, hide
from reference_on_geometry import field_data

RNG = np.random.default_rng(0)
MASK = RNG.random((7, 12)) < 0.75
SITES, GROUPS = RNG.random((60, 2)) * [3, 10], RNG.integers(2, size=60)


def rows_of(X, grid):
    return X.reshape(len(X), -1)[:, dense.exists(grid)]


@pytest.mark.parametrize(
    ("grid", "options"),
    [
        (Grid((11, 14)), {}),
        (Grid((7, 12), periodic=1, mask=MASK), {"rule": "soft", "shifts": 3, "standardize": True}),
        (Grid((3, 5, 9), unordered=0), {"rule": "adaptive_lasso", "norm": "frobenius"}),
    ],
    ids=repr,
)
def test_blocks(grid, options):
    X = field_data(120, grid.shape)
    S = reference.covariance(rows_of(X, grid))
    est = jaxcov.fit(X, 0.6, geometry=grid, **options)
    assert_close(est, wanted := dense.threshold(S, 120, 0.6, grid, **options), 1e-4)
    assert 0.2 < np.mean(wanted != 0) < 1
    if not options:
        blocks = est.blocks
        norms = [np.linalg.norm(S[block], 2) for block in blocks]
        assert_close(blocks.norm, norms, 1e-4)
        assert [wanted[block].any() for block in blocks] == list(blocks.factor == 1)


@given(st.lists(st.integers(2, 13), min_size=2, max_size=3), st.integers(1, 3), st.integers(0, 2))
def test_the_blocks_cover_every_entry_once(shape, k0, shift):
    grid = Grid(shape[:2], unordered=(1,) * len(shape[2:]))
    layout, p = GridLayout.up_to(np.inf, grid._space, k0, shifts=3), len(grid)
    covered = np.zeros((p, p), int)
    for slot in range(layout.slots):
        covered[np.ix_(*layout.columns_of(shift, slot))] += 1
    assert (covered[np.triu_indices(p)] == 1).all()


def test_blocks_with_missing_values_and_their_gradient(x64):
    grid = Grid((5, 8))
    X = hide(rows_of(field_data(70, grid.shape), grid), 0.2).astype(float)
    S, counts = reference.pairwise(X)

    def expected(value):
        return dense.threshold(S, 70, value, grid, rule="soft", counts=counts)

    def estimate(value):
        return jaxcov.estimate(X, value, geometry=grid, rule="soft", nan_policy="omit")

    Sigma, pull_back = jax.vjp(estimate, 0.5)
    assert_close(Sigma, expected(0.5), 1e-8)
    assert_close(pull_back(S)[0], np.sum(S * central_difference(expected, 0.5)), 1e-6)


def test_a_one_dimensional_grid_gives_the_papers_estimator():
    X = ar_data(40, 25)
    for grid in (Grid(25), Grid((1, 25))):
        np.testing.assert_array_equal(
            jaxcov.estimate(X, 0.7, geometry=grid), jaxcov.estimate(X, 0.7)
        )


def test_sites_are_thresholded_in_sorted_order_with_zeros_between_groups():
    X, order, group = ar_data(80, 30), RNG.permutation(30), np.arange(30) // 17
    points = Points(np.arange(30)[order] ** 2, groups=group[order])
    wanted = reference.threshold(reference.covariance(X) * (group[:, None] == group), 80, 0.5)
    assert_close(jaxcov.estimate(X[:, order], 0.5, geometry=points), wanted[np.ix_(order, order)])


@pytest.mark.parametrize(
    ("grid", "names"),
    [
        (
            Grid((7, 12), periodic=1, mask=MASK),
            "diagonal; sample, taper 3 x 4; correlation over 2, taper 4; kernel, taper 2 x 5; "
            "covariance over 9 x 3, taper 4 x 2; covariance over 1 x all, taper 3",
        ),
        (
            Grid((3, 5, 9), unordered=0, periodic=1),
            "sample, taper all x 16 x 4; covariance over 1 x 1 x all, taper 1 x 3 x all; "
            "correlation over 3; covariance over 2, diagonal",
        ),
        (
            Grid((4, 9), mask=MASK[:4, :9]),
            "separable covariance, taper 8; separable correlation",
        ),
    ],
    ids=["masked cylinder", "channels", "separable"],
)
def test_parts_on_a_grid(grid, names):
    X, names = field_data(40, grid.shape), names.split("; ")
    target = dict(zip(names, RNG.dirichlet(np.full(len(names), 9)), strict=True))
    S = reference.covariance(rows_of(X, grid))
    wanted = sum(weight * dense.part_on_grid(S, name, grid) for name, weight in target.items())
    assert_close(jaxcov.estimate(X, 1.0, geometry=grid, target=target, shrinkage=1), wanted, 1e-4)


def test_parts_at_sites():
    X, lon, lat = ar_data(40, 60), 30 * SITES[:, 1] + 170, 50 * SITES[:, 0] - 70
    on_sphere = np.degrees(
        np.c_[
            np.cos(np.radians(lat))[:, None]
            * np.c_[np.cos(np.radians(lon)), np.sin(np.radians(lon))],
            np.sin(np.radians(lat)),
        ]
    )
    genome = 3e9 + np.round(SITES[:, 1] * 4)
    for points, coordinates, groups, radius in [
        (Points(SITES, groups=GROUPS), SITES, GROUPS, 2.5),
        (Points.on_sphere(lon, lat), on_sphere, 0, 50),
        (Points(genome), genome, 0, 7),
    ]:
        target = {f"sample, radius {radius}": 0.5, f"kernel, rough radius {radius / 2}": 0.5}
        parts = (
            dense.part_at_sites(reference.covariance(X), x, coordinates, groups) for x in target
        )
        Sigma = jaxcov.estimate(X, 1.0, geometry=points, target=target, shrinkage=1)
        assert_close(Sigma, sum(parts) / 2, 1e-4)
