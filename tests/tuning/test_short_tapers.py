"""Test the advice that the size limits on a geometry have made the tapers too short."""

import io

import jax
import numpy as np
import pytest

import jaxcov
from jaxcov import Grid, Points, simulate
from jaxcov._tuning import advice, defaults

pytestmark = pytest.mark.slow

GRID = Grid((4, 20))
SITES = Points(np.random.default_rng(0).random((80, 2)) * [16, 5])


@pytest.fixture
def tight_limits(monkeypatch):
    monkeypatch.setattr(defaults, "_ENTRIES", 0)
    monkeypatch.setattr(defaults, "_LEAST_WIDTH", 0)
    monkeypatch.setattr(defaults, "_LEAST_DOUBLINGS", 2)


def advice_for(geometry, length):
    X = simulate.field(jax.random.key(0), geometry, 20, length=length, smoothness=0.5)
    tuning = jaxcov.tune(X, geometry=geometry, factors=0, shifts=1)
    jaxcov.save(file := io.BytesIO(), tuning)
    file.seek(0)
    assert jaxcov.load(file).advice == tuning.advice
    return tuning.advice


@pytest.mark.parametrize("geometry", [GRID, SITES], ids=repr)
def test_advice_is_given_only_if_the_correlation_range_exceeds_the_tapers(geometry, tight_limits):
    assert "wanted wider tapers" in advice_for(geometry, length=8.0)
    assert advice_for(geometry, length=0.5) is None


def test_distant_pairs_lie_along_each_axis_that_the_taper_truncates():
    grid = Grid((3, 30, 12), periodic=1, mask=np.arange(1080) % 7 > 0)
    cells = np.argwhere(grid.mask)[grid._order]
    space = grid._space
    steps = [
        np.unique(cells[second] - cells[first], axis=0).tolist()
        for first, second in advice._far_pairs(space, space, taper_length=8)
    ]
    assert steps == [[[0, 4, 0]], [[0, 0, 4]]]
