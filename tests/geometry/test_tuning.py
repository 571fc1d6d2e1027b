"""Test tuning with a geometry, and the advice to pass one."""

import jax
import numpy as np
import pytest
from sklearn.covariance import ledoit_wolf

import jaxcov
from jaxcov import Grid, Points
from jaxcov._columns import lattice, sites
from jaxcov._targets.parts import Part, catalogue, tapers_of
from jaxcov._targets.tapers import tapers_for
from jaxcov._tuning import patches
from jaxcov._tuning.advice import period

from reference import ar_data, assert_close, score
from reference_on_geometry import field_data

pytestmark = pytest.mark.slow

GRID, RNG = Grid((5, 8)), np.random.default_rng(0)
X, NEW = (field_data(n, GRID.shape, 0.8, seed).reshape(n, 40) for seed, n in enumerate((30, 2000)))


@pytest.fixture(scope="module")
def flattened():
    return jaxcov.tune(X)


@pytest.fixture
def small_patches(monkeypatch):
    monkeypatch.setattr(patches, "AFFORDABLE_P", 30)
    for module in (lattice, sites):
        monkeypatch.setattr(module, "PATCH", 16)
    patches.patches_of.cache_clear()
    yield
    patches.patches_of.cache_clear()


def test_a_grid_beats_the_flattened_data_and_its_options_reproduce_the_estimate(flattened):
    tuning = jaxcov.tune(X.reshape(30, 5, 8), geometry=GRID)
    assert score(tuning.estimate, X, NEW) < score(flattened.estimate, X, NEW) - 0.05
    assert tuning.advice is None and tuning.options["geometry"] == GRID
    options = tuning.options | {"target": dict(tuning.target)}
    assert_close(jaxcov.estimate(X, tuning.lambda0, **options), tuning.estimate, 1e-4)


def test_tuning_on_patches_is_as_good_as_on_all_sites_from_rows_and_from_moments(request):
    points = Points(np.argwhere(np.ones(GRID.shape)))
    on_all = score(jaxcov.tune(X, geometry=points, factors=0).estimate, X, NEW)
    assert on_all < score(ledoit_wolf(X)[0], X, NEW) - 0.1
    request.getfixturevalue("small_patches")
    folds = jaxcov.moments(X, max_block_size=4, folds=5, geometry=points)
    for source in (X, folds):
        est = jaxcov.tune(source, geometry=points, factors=0).estimate
        assert score(est, X, NEW) < on_all + 0.02


def test_patches_of_a_grid_by_the_frobenius_loss_under_jit_and_grad(small_patches):
    def variance(X):
        options = {"loss": "frobenius", "shifts": 1, "standardize": True, "factors": 1}
        Sigma = jaxcov.estimate(X, "auto", geometry=GRID, max_block_size=4, **options)
        return Sigma[0, 0], Sigma

    gradient = jax.jit(jax.grad(variance, has_aux=True))
    slope, Sigma = gradient(X)
    error, of_sample = (np.linalg.norm(x - np.cov(NEW.T)) for x in (Sigma, np.cov(X.T)))
    assert error < of_sample
    assert_close(slope[:, 0], 2 * (X[:, 0] - X[:, 0].mean()) / (len(X) - 1))
    assert np.isnan(gradient(X * np.nan)[1][0, 0])


def test_drifting_rows_at_uneven_positions_give_pooling_at_most_half_the_weight():
    rows = np.cumsum(ar_data(60, 12), axis=0)
    tuning = jaxcov.tune(rows, geometry=Points(np.arange(12) ** 1.1))
    pooled = sum(weight for name, weight in tuning.target.items() if " over " in name)
    assert tuning.folds == "runs" and 0 < pooled * tuning.shrinkage <= 0.5


@pytest.mark.parametrize(
    "geometry",
    [
        Grid((5, 6), periodic=(0, 1)),
        Grid((2, 3, 2, 3), unordered=(2,), mask=RNG.random((2, 3, 2, 3)) < 0.8),
        Grid(7, periodic=0),
        Points(RNG.random((25, 3)), groups=RNG.integers(2, size=25)),
        Points(RNG.integers(9, size=20)),
    ],
    ids=repr,
)
def test_every_candidate_taper_is_semi_definite_and_its_name_round_trips(geometry, x64):
    space, p = geometry._space, len(geometry)
    tapers = tuple(tapers_for(space).candidates(space, space, np.inf, p, True))
    parts = catalogue(tapers, space, (1,), unit_free=False, flat=True)
    assert tuple(Part.named(part.name) for part in parts) == parts and len(set(parts)) == len(parts)
    found = tapers_of(tuple(Part(Part().base, *taper) for taper in tapers), space, p)
    ones = (np.add.outer(np.arange(p), np.arange(found.width)) < p).astype(float)
    each = jax.jit(lambda eye: jax.vmap(found.apply, (None, 0))(ones, found.profiles(eye)))
    for band in np.asarray(each(np.eye(len(tapers)))):
        upper = sum(np.diag(band[: p - d, d], d) for d in range(found.width))
        assert np.linalg.eigvalsh(upper, "U")[0] > -1e-12


def test_the_advice_for_a_flattened_grid_names_its_period(flattened):
    assert "Columns 8 apart" in flattened.advice and "Grid((5, 8))" in flattened.advice
    channels = np.einsum("ab,nbt->nat", RNG.random((6, 6)), ar_data(240, 50).reshape(40, 6, 50))
    assert period(channels.reshape(40, 300), 300) == 50
    assert (
        period(ar_data(40, 300, 0.95), 300) == period(np.cumsum(ar_data(8, 300), axis=1), 300) == 0
    )
