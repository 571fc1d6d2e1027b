"""Test grid cells that are constant or never observed, and stations that are listed twice."""

import jax
import numpy as np
import pytest

import jaxcov
from jaxcov import Grid, Points

from reference import assert_close, hide
from reference_on_geometry import field_data

pytestmark = pytest.mark.slow

MASK = np.arange(20).reshape(4, 5) > 1
GRID = Grid((4, 5), mask=MASK)
P = len(GRID)
X = field_data(30, (4, 5), 0.8).reshape(30, 20)[:, MASK.ravel()]
OBSERVATION = np.where(np.arange(P) % 3 < 2, X[0] + 1, np.float32("nan"))

FIXED = X.copy()
FIXED[:, [5, 6]] = 0.25  # the cells (1, 2) and (1, 3), of which the second is observed
SITES = np.argwhere(MASK)[[0, 0, *range(2, P)]]
REPEATED = X[:, [0, 0, *range(2, P)]]


def with_fixed_cells():
    return jaxcov.fit(FIXED, 1.0, shrinkage=1, target={"sample, taper 4": 1}, geometry=GRID)


def with_a_repeated_station():
    target = {"sample, radius 3": 1}
    return jaxcov.fit(REPEATED, 1.0, shrinkage=1, target=target, geometry=Points(SITES))


def assert_kriged(given, est, noise):
    Sigma = np.asarray(est, float)
    observed = ~np.isnan(OBSERVATION)
    gain = np.linalg.solve(
        (Sigma + noise * np.eye(P))[np.ix_(observed, observed)], Sigma[observed]
    ).T
    assert_close(given.mean, est.mean + gain @ (OBSERVATION - est.mean)[observed], 1e-4)
    assert_close(given.std**2, np.diag(Sigma - gain @ Sigma[observed]), 1e-4)


@pytest.mark.parametrize("fit", [with_fixed_cells, with_a_repeated_station])
def test_a_singular_estimate_can_be_conditioned_on_noisy_observations(fit):
    est = fit()
    assert not est.is_positive_definite()
    assert_kriged(est.condition(OBSERVATION, noise=0.1), est, 0.1)
    noise = np.float32(np.arange(P) < 9) / 2
    assert_kriged(
        jax.jit(lambda est, noise: est.condition(OBSERVATION, noise=noise))(est, noise), est, noise
    )


@pytest.mark.parametrize(
    ("fit", "cause"),
    [
        (with_fixed_cells, r"cell \(1, 3\)\) is constant"),
        (with_a_repeated_station, "repeat others"),
    ],
)
def test_zero_noise_where_the_estimate_is_singular_is_refused(fit, cause):
    with pytest.raises(np.linalg.LinAlgError, match=cause):
        fit().condition(OBSERVATION, noise=np.float32(np.arange(P) > 9))


@pytest.mark.parametrize("missing", [False, True])
def test_after_tuning_conditioning_leaves_a_constant_cell_at_its_value(missing):
    rows = hide(FIXED, 0.2) if missing else FIXED
    target = {"covariance over 5, taper 8": 1}
    options = {"shrinkage": 1, "target": target, "nan_policy": "omit"}
    est = jaxcov.fit(rows, "auto", geometry=GRID, **options)
    given = est.condition(OBSERVATION, noise=0.1)
    assert_kriged(given, est, 0.1)
    assert given.mean[5] == 0.25
    assert est.is_positive_definite()


@pytest.mark.parametrize("values", [0, 1])
@pytest.mark.parametrize("form", ["maps", "rows", "moments"])
def test_the_error_names_a_cell_with_too_few_observations(form, values):
    maps = np.ones((30, 4, 5), "f4")
    maps[:, MASK] = X
    maps[values:, 2, 3] = np.nan
    source = maps if form == "maps" else maps[:, MASK]
    options = {"geometry": GRID, "nan_policy": "omit"}
    if form == "moments":
        source = jaxcov.moments(source, max_block_size=4, **options)
    with pytest.raises(ValueError, match=r"fewer than two values in column 11 \(the cell \(2, 3\)"):
        jaxcov.fit(source, 1.0, **options)
