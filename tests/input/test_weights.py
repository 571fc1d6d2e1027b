import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxcov

import reference
from common import central_difference
from reference import ar_data, assert_close, hide

X = ar_data(60, 24)
INCOMPLETE = hide(X, 0.2)
RNG = np.random.default_rng(0)
F, A = RNG.integers(0, 4, 60), RNG.exponential(size=60)
BOTH = {"fweights": F, "aweights": A}


def estimate(X, **options):
    return jaxcov.estimate(X, 0.5, rule="soft", **options)


def expected(X, fweights=None, aweights=None, **options):
    f, a = (np.ones(len(X), int) if w is None else w for w in (fweights, aweights))
    S = np.cov(np.asarray(X, float), rowvar=False, fweights=f, aweights=a)
    return reference.threshold(S, np.sum(f * a) ** 2 / np.sum(f * a * a), 0.5, "soft", **options)


@given(st.integers(0, 99), st.integers(2, 9))
def test_frequencies_repeat_rows(seed, most):
    f = np.random.default_rng(seed).integers(0, most, 60)
    assert_close(estimate(X, fweights=f), reference.estimate(X.repeat(f, 0), 0.5, rule="soft"))


@pytest.mark.parametrize("scale", [1, 1e-200, 1e200])
def test_as_in_numpy_cov(scale):
    assert_close(estimate(X, aweights=A * scale), expected(X, aweights=A))
    est = jaxcov.fit(X, 0.5, rule="soft", fweights=F, aweights=A * scale)
    assert_close(est, expected(X, **BOTH))
    assert_close(est.mean, np.average(X, axis=0, weights=F * A))


def test_with_a_target_and_a_known_mean():
    options = {"assume_centered": True, "shrinkage": 0.5, "factors": 1}
    assert_close(estimate(X + 1, fweights=F, **options), estimate((X + 1).repeat(F, 0), **options))


def test_with_missing_values():
    wanted = reference.estimate_with_missing(INCOMPLETE, 0.5, rule="soft", **BOTH)
    assert_close(estimate(INCOMPLETE, nan_policy="omit", **BOTH), wanted)


def test_rows_with_zero_weight_are_ignored():
    data = X.astype(float) + 1e6
    data[0], data[1:, 3] = 1e15, 0.1
    Sigma = estimate(data, aweights=np.arange(60) > 0)
    assert_close(Sigma, estimate(data[1:]))
    assert not Sigma[3].any()


def test_traced_and_batched_weights():
    several = np.stack([F, 3 * F[::-1]])
    wanted = np.array([expected(X, f, A) for f in several])
    assert_close(estimate(np.stack([X, X]), fweights=several, aweights=A), wanted)
    traced = jax.jit(jax.vmap(lambda f, a: estimate(X, fweights=f, aweights=a), (0, None)))
    assert_close(traced(several, A), wanted)
    assert np.isnan(traced(several, A - 0.1)).any() and np.isnan(traced(several + 0.5, A)).any()
    inverse = jax.jit(lambda a: jaxcov.precision(X, 0.5, aweights=a))(A)
    assert_close(inverse, jaxcov.precision(X, 0.5, aweights=A), 1e-3)


def test_traced_frequencies_that_need_a_wider_band_than_planned_give_nan():
    data = ar_data(6, 200)
    f = jax.jit(lambda f: estimate(data, fweights=f))
    assert_close(f(np.full(6, 8)), expected(data, np.full(6, 8)))
    assert np.isnan(f(np.full(6, 100))[0, 0])


def test_gradient_in_the_weights(x64):
    change = RNG.standard_normal(60)
    gradient = jax.jit(jax.grad(lambda a: estimate(X.astype(float), aweights=a).sum()))(A)
    along = central_difference(lambda t: expected(X, aweights=A + t * change).sum(), 0)
    np.testing.assert_allclose(gradient @ change, along, rtol=1e-5)


@pytest.mark.parametrize("data", [X, INCOMPLETE], ids=["complete", "missing values"])
def test_moments(data):
    def gather(rows, **others):
        return jaxcov.moments(rows, max_block_size=30, nan_policy="omit", **others)

    a, cuts = A * np.geomspace(1, 30, 60), [7, 7, 30]
    pieces = [np.split(x, cuts) for x in (data, F, a)]
    wanted = estimate(data, nan_policy="omit", fweights=F, aweights=a)
    for total in (
        gather(iter(pieces[0]), fweights=iter(pieces[1]), aweights=a),
        sum(gather(jnp.asarray(data), folds=2, fweights=F, aweights=a)),
        sum(gather(data, folds=3, fweights=F, aweights=a)),
        gather(data[:30], fweights=F[:30], aweights=a[:30])
        + gather(data[30:], fweights=F[30:], aweights=a[30:]),
    ):
        assert total.count == F.sum()
        assert_close(estimate(total), wanted)
    mixed = gather(data[:30]) + gather(data[30:], aweights=a[30:])
    assert_close(
        estimate(mixed), estimate(data, nan_policy="omit", aweights=np.r_[np.ones(30), a[30:]])
    )


def test_a_stream_whose_weights_grow_without_bound():
    data, a = ar_data(13_000, 3), np.exp(np.arange(-13_000, 0) / 40)
    total = jaxcov.moments(data, max_block_size=3, aweights=a)
    assert_close(jaxcov.sample_covariance(total), np.cov(data.T, aweights=a))


@pytest.mark.parametrize(
    ("kind", "spec", "data"),
    [
        (AxisType.Explicit, P("a", "b"), INCOMPLETE),
        (AxisType.Auto, P("a", "b"), X),
        (AxisType.Auto, P(None, ("a", "b")), INCOMPLETE),
    ],
)
def test_meshes(kind, spec, data):
    mesh = jax.make_mesh((2, 2), ("a", "b"), (kind,) * 2)
    sharded, options = (
        jax.device_put(data, NamedSharding(mesh, spec)),
        {"nan_policy": "omit", **BOTH},
    )
    assert_close(estimate(sharded, **options), estimate(data, **options))
    total = jaxcov.moments(sharded, max_block_size=30, **options)
    assert_close(estimate(total), estimate(data, **options))


def test_a_column_whose_observations_all_have_tiny_weights():
    data, a = X.copy(), 0.25 ** np.arange(60)[::-1]
    data[15:, 5] = np.nan
    options = {"nan_policy": "omit", "aweights": a}
    wanted = reference.estimate_with_missing(data, 0.5, rule="soft", aweights=a)
    assert_close(wanted[5, 5], np.cov(X[:15, 5], aweights=a[:15]))

    def gather(rows, **others):
        return jaxcov.moments(rows, max_block_size=30, **options | others)

    halves = gather(data[:15], aweights=a[:15]) + gather(data[15:], aweights=a[15:])
    found = [
        estimate(data, **options),
        *map(estimate, [gather(data), gather(jnp.asarray(data)), halves]),
    ]
    for Sigma in found:
        assert Sigma.dtype == np.float32
        assert_close(Sigma, wanted)
    with pytest.raises(ValueError, match=r"column 5.*effective"):
        estimate(data, nan_policy="omit", aweights=np.where(np.arange(60) < 15, 1e-200, 1))


def test_one_row_with_nearly_all_the_weight():
    a = np.r_[1, np.full(59, 2e-7)]
    for call in (
        lambda: estimate(X, aweights=a),
        lambda: estimate(jaxcov.moments(X, max_block_size=30, aweights=a)),
    ):
        with pytest.raises(ValueError, match=r"effective number of rows is 1.00002.*x64"):
            call()
    assert np.isnan(jax.jit(lambda a: estimate(X, aweights=a))(a)[0, 0])
    with jax.enable_x64(True):
        assert_close(
            np.diag(estimate(X.astype(float), aweights=a)), np.diag(np.cov(X.T, aweights=a))
        )


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ({"aweights": A - 0.1}, "aweights.*negative. Row"),
        ({"aweights": np.r_[A[1:], np.inf]}, "finite. Row 59"),
        ({"fweights": np.ma.masked_equal(F, 2)}, "finite"),
        ({"fweights": A}, "whole numbers"),
        ({"fweights": 0 * F}, "all zero"),
        ({"aweights": A[:, None]}, r"shape \(60,\)"),
        ({"aweights": A[:24]}, "transposed"),
        ({"aweights": 2.0}, "one entry per row"),
        ({"aweights": ["a"] * 60}, "text"),
    ],
)
def test_bad_weights(weights, message):
    for call in (jaxcov.tune, estimate, lambda X, **w: jaxcov.moments(X, max_block_size=2, **w)):
        with pytest.raises((TypeError, ValueError), match=message):
            call(X, **weights)


def test_weights_of_the_wrong_length_or_with_too_few_nonzero_are_refused():
    with pytest.raises(ValueError, match="at least 2 rows"):
        estimate(X, aweights=np.arange(60) == 3)
    for weights, message in [(A[1:], "fewer"), (np.r_[A, 1], "more"), (0 * A, "all zero")]:
        with pytest.raises(ValueError, match=message):
            jaxcov.moments([X[:9], X[9:]], max_block_size=2, aweights=weights)
    with pytest.raises(TypeError, match=r"jaxcov.moments"):
        estimate(jaxcov.moments(X, max_block_size=2), aweights=A)
