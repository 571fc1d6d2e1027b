"""Compare fits with a shrinkage target at a given λ₀ with dense formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxcov
from jaxcov._targets.parts import Part, catalogue
from jaxcov._targets.tapers import Taper

import reference
from common import central_difference
from reference import ar_data, assert_close, factor_data

BANDED = {
    "diagonal": 0.05,
    "mean variance": 0.1,
    "sample, taper 8": 0.2,
    "sample, flat taper 5": 0.05,
    "correlation over 21, taper 16": 0.3,
    "covariance over 5, diagonal": 0.1,
    "covariance over 81, taper 24": 0.2,
}
DENSE = {
    "diagonal": 0.1,
    "sample": 0.1,
    "1 factor + diagonal": 0.2,
    "3 factors + sample, taper 4": 0.3,
    "3 factors + correlation over 41": 0.3,
}
WIDTHS = tuple(map(Taper, (1, 2, 4, 8, 16, 32, 64, np.inf)))
FIT = {"rule": "soft", "shrinkage": 0.7, "max_block_size": 4}
X = factor_data(60, 40) * np.linspace(1, 3, 40, dtype="f4") + 2


def estimate(X, target, **changes):
    return jaxcov.estimate(X, 0.7, target=target, **FIT | changes)


def expected(X, target, **changes):
    return reference.estimate(X, 0.7, target=target, **FIT | changes)


@pytest.mark.parametrize(
    ("data", "target", "options"),
    [
        (X, BANDED, {}),
        (X, DENSE, {}),
        (X - 2, DENSE, {"assume_centered": True, "standardize": True}),
        (factor_data(30, 300), BANDED, {}),
        (X[:, :1], BANDED, {}),
    ],
)
def test_matches_the_reference(data, target, options):
    Sigma = estimate(data, target, **options)
    assert_close(Sigma, expected(data, target, **options), 1e-4)
    np.testing.assert_array_equal(Sigma, Sigma.T)


@given(st.integers(0, 1000), st.floats(0, 0.999), st.integers(0, 39))
def test_every_candidate_part_for_the_likelihood_is_semi_definite(seed, rho, constant):
    parts = catalogue(WIDTHS, None, (1, 3, 8), unit_free=False, flat=False)
    data = ar_data(6, 40, rho, seed, float) * np.random.default_rng(seed).lognormal(size=40)
    data[:, constant] = 3
    weights = np.eye(len(parts))[seed % len(parts)]
    with jax.enable_x64(True):
        Sigma = estimate(data, jaxcov.Target(weights, parts), shrinkage=1)
    assert np.linalg.eigvalsh(Sigma)[0] > -1e-12 * np.abs(Sigma).max()


def test_part_names_are_distinct_and_round_trip():
    parts = catalogue(WIDTHS, None, (1, 3), unit_free=False, flat=True)
    assert tuple(Part.named(part.name) for part in parts) == parts
    assert len({part.name for part in parts}) == len(parts)


def test_constant_columns_get_the_mean_variance():
    data, target = X * (np.arange(40) != 5), {"constant columns": 0.5, "diagonal": 0.5}
    assert_close(estimate(data, target), expected(data, target))
    assert estimate(data, target)[5, 5] > 1


def test_a_count_of_factors_makes_a_factor_model_or_caps_a_target():
    assert_close(estimate(X, "diagonal", factors=2), expected(X, {"2 factors + diagonal": 1}), 1e-4)
    assert jaxcov.fit(X, 0.7, target=DENSE, factors=0, **FIT).loadings.shape == (40, 0)


@pytest.mark.slow
@pytest.mark.parametrize("target", [BANDED, DENSE])
def test_every_entry_point_accepts_a_target(target):
    options, wanted = FIT | {"target": target}, expected(X, target)
    assert_close(jaxcov.threshold(np.cov(X.T), 60, 0.7, **options), wanted, 1e-4)
    assert_close(estimate(jaxcov.moments(X, max_block_size=7), target), wanted, 1e-4)
    assert_close(estimate(np.stack([X, 2 * X]), target), [wanted, 4 * wanted], 1e-4)
    for spec in (P("a"), P(None, "a")):
        sharded = jax.device_put(X, NamedSharding(Mesh(jax.devices(), "a"), spec))
        assert_close(estimate(sharded, target), wanted, 1e-4)
    fresh = factor_data(9, 40, seed=1) + 2
    loss = jaxcov.held_out_loss(0.7, X, fresh, **options) - np.log(2 * np.pi) / 2
    np.testing.assert_allclose(loss, reference.score(wanted, X, fresh), rtol=1e-4)
    T, unit = reference.covariance(fresh - X.mean(axis=0), True), X.var(axis=0, ddof=1).mean()
    np.testing.assert_allclose(
        jaxcov.held_out_loss(0.7, X, fresh, loss="frobenius", **options),
        np.sum((wanted - T) ** 2 - T**2) / unit**2 / 40,
        rtol=1e-3,
    )


def test_moments_that_are_too_narrow_truncate_the_target_with_a_warning():
    target = {"sample": 0.5, "2 factors + sample, taper 4": 0.5}
    with pytest.warns(UserWarning, match="hold 24 diagonals") as caught:
        Sigma = estimate(jaxcov.moments(X, max_block_size=4), target)
    assert caught[0].filename == __file__
    assert_close(Sigma, expected(X, {"sample, taper 24": 0.5, "sample, taper 4": 0.5}))


def test_gradients_in_the_weights_and_the_data(x64):
    data, change = X.astype(float), ar_data(60, 40, seed=1, dtype=float)

    def total(estimator, t):
        target = {"3 factors + correlation over 5, taper 8": 0.6 + t, "mean variance": 0.4 - t}
        return (estimator(data + t * change, target) * change[:40]).sum()

    found = jax.jit(jax.grad(lambda t: total(estimate, t)))(0.0)
    np.testing.assert_allclose(found, central_difference(lambda t: total(expected, t), 0), 1e-4)
    assert np.isnan(jax.jit(lambda w: estimate(X, {"sample": w}))(jnp.array(2.0))).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": "identity"}, '"diagonal", a Tuning.target'),
        ({"target": np.eye(40)}, '"diagonal", a Tuning.target'),
        ({"target": {"taper": 1}}, "no part named 'taper'"),
        ({"target": {"kernal": 1}}, "The bases are 'sample', .*'kernel'"),
        ({"target": "sample, taper 4"}, "pass {'sample, taper 4': 1}"),
        ({"target": {"sample": 0.5}}, "add up to 1"),
        ({"target": {}}, "add up to 1"),
        ({"target": {"sample": 2, "diagonal": -1}}, "weight of 'diagonal'"),
        ({"factors": "auto"}, 'together with lambda0="auto"'),
        ({"factors": -1}, "at least 0"),
        ({"factor": 1}, "Did you mean 'factors'"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxcov.fit(X, 1.0, shrinkage=0.5, **options)


@pytest.mark.parametrize(
    ("shape", "by_axis", "on_a_line"),
    [
        ((1, 40), "sample, taper 1 x 4", "sample, taper 4"),
        ((1, 40), "sample, taper 4 x 1", "diagonal"),
        ((40, 1), "sample, taper all x 2", "sample"),
        ((1, 40, 1), "covariance over 9 x 5 x 1, taper 2 x 8 x all", "covariance over 5, taper 8"),
    ],
)
def test_a_grid_of_one_row_takes_the_sizes_of_its_long_axis(shape, by_axis, on_a_line):
    grid = jaxcov.Grid(shape)
    assert_close(estimate(X, {by_axis: 1}, geometry=grid), expected(X, {on_a_line: 1}), 1e-4)
    with pytest.raises(ValueError, match=f"the grid has {len(shape)} axes"):
        estimate(X, {"sample, taper 1 x 2 x 3 x 4": 1}, geometry=grid)


@pytest.mark.slow
def test_every_entry_point_accepts_sizes_by_axis_on_a_grid_of_one_row():
    grid = jaxcov.Grid((1, 40))
    by_axis = {"sample, taper 1 x 4": 1}
    options = FIT | {"target": by_axis, "geometry": grid}
    wanted = expected(X, {"sample, taper 4": 1})
    assert_close(jaxcov.threshold(np.cov(X.T), 60, 0.7, **options), wanted, 1e-4)
    assert_close(
        estimate(jaxcov.moments(X, max_block_size=4, geometry=grid), by_axis), wanted, 1e-4
    )

    fresh = factor_data(9, 40, seed=1) + 2
    loss = jaxcov.held_out_loss(0.7, X, fresh, **options) - np.log(2 * np.pi) / 2
    np.testing.assert_allclose(loss, reference.score(wanted, X, fresh), rtol=1e-4)

    tuned = jaxcov.estimate(X, "auto", **options | {"shrinkage": 1, "shifts": 1})
    assert_close(tuned, reference.part(reference.covariance(X), "sample, taper 4"), 1e-4)


def test_sizes_by_axis_are_refused_on_a_line_from_narrow_moments():
    with pytest.raises(ValueError, match="needs a Grid"):
        estimate(jaxcov.moments(X, max_block_size=4), {"sample, taper 2 x 4": 1})


def test_a_target_without_shrinkage_warns():
    with pytest.warns(UserWarning, match="no effect without a shrinkage") as caught:
        Sigma = jaxcov.estimate(X, 0.7, factors=2)
    assert caught[0].filename == __file__
    assert_close(Sigma, reference.estimate(X, 0.7))
