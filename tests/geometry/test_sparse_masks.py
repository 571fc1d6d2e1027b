"""A mask that keeps few cells gives the same estimate, at a cost that depends on those cells."""

import jax
import jax.extend
import numpy as np
import pytest

import jaxcov
from jaxcov import Grid

import reference
import reference_on_geometry as dense
from reference import assert_close, hide
from reference_on_geometry import field_data

pytestmark = pytest.mark.slow

SHAPE = (12, 22)


def masked(rows, columns, shape=SHAPE, **options):
    mask = np.zeros(shape, bool)
    mask[np.ix_(rows, columns)] = True
    mask[rows[0], columns[1]] = False
    return Grid(shape, mask=mask, **options)


GRIDS = {
    "near an edge": masked(range(1, 6), range(9, 17)),
    "over the seam": masked(range(7, 12), [19, 20, 21, 0, 1, 2, 3], periodic=1),
    "two regions": masked(range(4, 8), [0, 1, 2, 3, 9, 10, 11, 15], periodic=1),
}


def rows_on(grid, n):
    return field_data(n, grid.shape, 0.8).reshape(n, -1)[:, dense.exists(grid)]


@pytest.mark.parametrize(
    ("name", "missing"), [("near an edge", False), ("over the seam", False), ("two regions", True)]
)
def test_the_blocks_are_those_of_the_whole_grid(name, missing):
    grid = GRIDS[name]
    X = rows_on(grid, 60)
    S = reference.covariance(X)
    counts = None
    if missing:
        X = hide(X, 0.1)
        S, counts = reference.pairwise(X)
    options = {"rule": "soft", "shifts": 2}
    est = jaxcov.fit(X, 0.6, geometry=grid, nan_policy="omit", **options)
    assert_close(est, dense.threshold(S, 60, 0.6, grid, counts=counts, **options), 1e-4)
    if not missing:
        blocks = est.blocks
        norms = [np.linalg.norm(S[block], 2) if S[block].size else 0 for block in blocks]
        assert_close(blocks.norm, norms, 1e-4)
        assert np.any(blocks.factor > 0)


@pytest.mark.parametrize("name", GRIDS)
def test_the_parts_are_those_of_the_whole_grid(name):
    grid = GRIDS[name]
    X = rows_on(grid, 40)
    S = reference.covariance(X)
    names = [
        "sample, taper 3 x 4",
        "covariance over 9 x 21, taper 4 x 32",
        "correlation over 1 x all, taper 3",
        "covariance over all x 2, taper all x 2",
    ]
    if name == "near an edge":
        names.append("separable covariance, taper 8")
    target = dict.fromkeys(names, 1 / len(names))
    wanted = np.mean([dense.part_on_grid(S, part, grid) for part in names], axis=0)
    assert_close(jaxcov.estimate(X, 1.0, geometry=grid, target=target, shrinkage=1), wanted, 1e-4)


def largest_array(function, *arguments):
    """Return the size of the largest array in the traced program of ``function``."""

    def sizes(jaxpr):
        for equation in jaxpr.eqns:
            yield from (x.aval.size for x in equation.outvars if hasattr(x.aval, "shape"))
            for inner in jax.extend.core.jaxprs_in_params(equation.params):
                yield from sizes(inner)

    return max(sizes(jax.make_jaxpr(function)(*arguments).jaxpr))


def test_a_small_region_of_the_globe_is_tuned_in_small_arrays():
    grid = masked(range(3, 13), range(200, 215), (180, 360), periodic=1)
    X = np.zeros((200, len(grid)), "f4")
    assert largest_array(lambda X: jaxcov.estimate(X, "auto", geometry=grid), X) < 2**23


def test_cells_scattered_over_the_globe_are_tuned_in_small_arrays():
    grid = Grid((180, 360), mask=np.random.default_rng(0).random((180, 360)) < 0.002)
    X = np.zeros((200, len(grid)), "f4")
    assert largest_array(lambda X: jaxcov.estimate(X, "auto", geometry=grid), X) < 2**23
