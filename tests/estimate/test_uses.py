"""Compare conditioning, eigenvectors and the other uses of an estimate with dense formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
import pytest
import scipy.stats
from numpyro.infer.util import log_density

import jaxcov
from jaxcov._linalg import conditioning, leading
from jaxcov.numpyro import MultivariateNormal

from reference import ar_data, assert_close, factor_data, hide

MASK = np.arange(120).reshape(4, 30) % 11 != 3
P = int(MASK.sum())
X, RNG = factor_data(60, P) + 3, np.random.default_rng(0)
GRID = jaxcov.Grid((4, 30), mask=MASK)
TARGET = {"2 factors + sample, taper 3": 0.9, "diagonal": 0.1}
NOISE = RNG.random(P).astype("f4") * (np.arange(P) % 3 > 0)
INCOMPLETE = np.where(np.isnan(hide(X[:2], 0.7))[[0, 1, 0, 0, 1]], np.float32("nan"), X[:5])


def fit(X, **options):
    return jaxcov.fit(X, 1.0, shrinkage=1, target=TARGET, geometry=GRID, **options)


@pytest.fixture(scope="module")
def est():
    return fit(X)


def posterior(Sigma, prior, rows, noise):
    found = []
    for x, mean in zip(*np.broadcast_arrays(rows, prior), strict=True):
        observed = ~np.isnan(x)
        gain = Sigma[:, observed] @ np.linalg.inv(
            (Sigma + noise * np.eye(P))[np.ix_(observed, observed)]
        )
        variances = np.maximum(np.diag(Sigma - gain @ Sigma[observed]), 0)
        found.append([mean + gain @ (x - mean)[observed], variances])
    return np.moveaxis(found, 1, 0)


def assert_posterior(given, *arguments):
    means, variances = posterior(*arguments)
    assert_close(given.mean, means, 1e-4)
    assert_close(given.std**2, variances, 1e-4)


def test_condition(est):
    Sigma, mean = np.asarray(est, float), np.asarray(est.mean)
    for noise in (0.0, 0.3, NOISE):
        assert_posterior(est.condition(INCOMPLETE, noise=noise), Sigma, mean, INCOMPLETE, noise)
    assert_posterior(
        est.condition(INCOMPLETE[0], noise=NOISE, mean=X[5:10]),
        Sigma,
        X[5:10],
        INCOMPLETE[0],
        NOISE,
    )
    nothing = est.condition(np.full((5, P), np.nan, "f4"))
    assert_close(nothing.std, np.tile(np.sqrt(np.diag(Sigma)), (5, 1)))


def test_a_plain_band_on_an_accelerator_in_a_batch_under_jit(accelerator):
    both = jaxcov.fit(np.stack([X, 2 * X]), 1.0, shrinkage=0.9, max_block_size=4)
    given = jax.jit(jax.vmap(lambda e, noise: e.condition(INCOMPLETE, noise=noise)))(
        both, jnp.array([0.2, -1])
    )
    Sigma = np.asarray(both, float)[0]
    assert_posterior(jax.tree.map(lambda x: x[0], given), Sigma, X.mean(axis=0), INCOMPLETE, 0.2)
    assert np.isnan(given.mean[1]).all() and given.std.shape == given.mean.shape


def test_rows_with_the_same_missing_pattern_share_a_factorisation():
    calls, observed = [], jnp.asarray(~np.isnan(INCOMPLETE))

    def prepare(pattern):
        jax.debug.callback(lambda: calls.append(1))
        return jnp.sum(pattern)

    counts = conditioning._by_pattern(prepare, jnp.add, jnp.zeros(5, int), observed)
    jax.effects_barrier()
    assert len(calls) == 2 and counts.tolist() == observed.sum(axis=1).tolist()


def test_the_result_has_the_shape_and_labels_of_its_input(est):
    plain, fields = est.condition(INCOMPLETE, noise=NOISE), np.full((6, 4, 30), np.nan, "f4")
    fields[:, MASK] = [*INCOMPLETE, NOISE]
    given = est.condition(fields[:5], noise=fields[5])
    assert_close(given.std[:, MASK], plain.std)
    assert np.isnan(given.mean[:, ~MASK]).all()
    for wide in (INCOMPLETE.astype(float), pd.DataFrame(INCOMPLETE, dtype=float)):
        assert_close(est.condition(wide, noise=NOISE.astype(float)).std, plain.std)
    frame = pd.DataFrame(X).add_prefix("cell ")
    incomplete, noise = (
        pd.DataFrame(INCOMPLETE, columns=frame.columns),
        pd.Series(NOISE, frame.columns),
    )
    for labelled, rows in [(fit(frame), incomplete.iloc[:, ::-1]), (est, incomplete)]:
        given = labelled.condition(rows, noise=noise.sort_values(), mean=frame.mean()[::-1])
        assert_close(given.mean[frame.columns], plain.mean, 1e-4)
        assert_close(given.std[frame.columns], plain.std)


def test_std_after_a_scan_and_inside_jit(est):
    plain = est.condition(INCOMPLETE, noise=0.3)
    _, stacked = jax.lax.scan(lambda _, x: (None, est.condition(x, noise=0.3)), None, INCOMPLETE)
    assert_close(stacked.std, plain.std)
    assert_close(jax.jit(lambda: plain.std)(), plain.std)


def test_noise_may_be_tiny_and_may_be_nan_for_unobserved_entries(est):
    observed = ~np.isnan(INCOMPLETE[0])
    given = est.condition(INCOMPLETE[0], noise=np.where(observed, 1e-8, np.nan).astype("f4"))
    np.testing.assert_allclose(given.std[observed], 1e-4, rtol=1e-3)
    assert_close(given.mean, est.impute(INCOMPLETE[0]), 1e-4)
    slope = jax.jacfwd(lambda noise: est.condition(INCOMPLETE[0], noise=noise).mean[observed])(0.0)
    block = np.asarray(est, float)[np.ix_(observed, observed)]
    assert_close(slope, -np.linalg.solve(block, (INCOMPLETE[0] - est.mean)[observed]), 1e-3)


def test_small_integers_do_not_wrap_around(est):
    low, high = np.ones(P, "u1"), np.full(P, 3, "u1")
    floats = est.condition(np.float32(low), noise=0.3, mean=np.float32(high))
    assert_close(est.condition(low, noise=0.3, mean=high).mean, floats.mean)
    expected = scipy.stats.multivariate_normal(high, np.asarray(est, float)).logpdf(low)
    assert_close(MultivariateNormal(est, high).log_prob(low), expected, 1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda est: est.condition(INCOMPLETE, noise=-1), "noise must be.*at least 0"),
        (lambda est: est.condition(INCOMPLETE, noise=NOISE - 0.1), "at least 0"),
        (lambda est: est.condition(INCOMPLETE, noise=NOISE[1:]), "noise must have 109 columns"),
        (lambda est: est.condition(INCOMPLETE, noise=X[:5]), "one for each column"),
        (lambda est: est.condition(INCOMPLETE, mean=X[:3]), "one for each row"),
        (lambda est: est.condition(INCOMPLETE, mean=INCOMPLETE), "NaN.*of mean"),
        (lambda est: est.condition(INCOMPLETE, noise=np.nan * NOISE), "NaN in column .* of noise"),
        (
            lambda est: fit(np.stack([X, 2 * X])).condition(INCOMPLETE[:2], mean=X[:2]),
            "each estimate",
        ),
        (lambda est: est.condition(INCOMPLETE.T), "transposed"),
        (lambda est: est.eigh(0), "at least 1"),
        (lambda est: est.eigh(P + 1), "from 1 to"),
        (lambda est: MultivariateNormal(est.to_dense()), "jaxcov.Estimate"),
    ],
)
def test_bad_arguments(est, call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(est)


def test_diagonal_correlation_and_unwhiten(est):
    Sigma, sd = np.asarray(est), np.sqrt(np.diag(est))
    assert_close(est.diagonal(), sd**2)
    assert_close(jax.jit(jaxcov.Estimate.correlation)(est), Sigma / np.outer(sd, sd))
    assert_close(est.correlation().mean, est.mean / sd)
    assert_close(est.unwhiten(est.whiten(X)), X, 1e-4)
    constant = jaxcov.fit(
        X * (np.arange(P) > 0), 1.0, shrinkage=0.9, max_block_size=4
    ).correlation()
    np.testing.assert_array_equal(constant.to_dense()[0], np.eye(P)[0])


def assert_leading(values, vectors, Sigma):
    k, Sigma = len(values), np.asarray(Sigma, float)
    np.testing.assert_allclose(values, np.linalg.eigvalsh(Sigma)[: -k - 1 : -1], rtol=1e-4)
    assert_close(Sigma @ vectors / values, vectors, 2e-3)
    assert_close(vectors.T @ vectors, np.eye(k), 1e-4)
    assert (vectors.max(axis=0) >= -vectors.min(axis=0)).all()


def test_eigh_of_a_small_matrix_and_its_derivative(est):
    assert_leading(*est.eigh(5), est)
    slope = jax.grad(lambda scale: (scale * est).eigh(5)[0][1])(2.0)
    assert_close(slope, est.eigh(5)[0][1], 1e-4)
    assert not np.isfinite(jax.grad(jax.grad(lambda scale: (scale * est).eigh(5)[0][1]))(2.0))


def test_eigh_by_iteration_at_any_scale_and_with_ties():
    rows = np.stack(
        [1e9 * factor_data(40, 600), 1e-9 * ar_data(40, 600), np.tile(ar_data(40, 6), 100)]
    )
    target = {"2 factors + sample, taper 8": 0.5, "sample, taper 4": 0.5}
    batch = jaxcov.fit(rows, 9.0, shrinkage=1, target=target)
    for found in zip(*jax.jit(lambda x: x.eigh(4))(batch), np.asarray(batch), strict=True):
        assert_leading(*map(np.asarray, found))


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("unit", [30, 100, 130, 1e4])
def test_eigh_is_accurate_when_one_column_has_a_much_larger_scale(unit):
    rows = ar_data(40, 600) * np.where(np.arange(600) == 77, unit, 1).astype("f4")
    est = jaxcov.fit(rows, 9.0, shrinkage=1, target={"sample, taper 8": 1})
    (values, vectors), Sigma = (np.asarray(x, float) for x in est.eigh(10)), np.asarray(est, float)
    np.testing.assert_allclose(values, np.linalg.eigvalsh(Sigma)[:-11:-1], rtol=1e-4)
    projected = vectors[:, 1:].T @ Sigma @ vectors[:, 1:]
    assert_close(projected, np.diag(values[1:]), 5e-6)


def test_eigh_warns_when_it_has_not_converged(monkeypatch):
    monkeypatch.setattr(leading, "_ROUNDS", 1)
    est = jaxcov.fit(ar_data(40, 513), 9.0, shrinkage=1, target={"kernel, taper 4": 1})
    with pytest.warns(RuntimeWarning, match="not converged"):
        est.eigh(1)


def test_numpyro(est):
    Sigma, key = np.asarray(est, float), jax.random.key(0)

    def model(rows):
        scale = numpyro.sample("scale", numpyro.distributions.Exponential(1))
        numpyro.sample("rows", MultivariateNormal(scale * est, X[5]), obs=rows)

    found = jax.jit(lambda scale: log_density(model, (X[:5],), {}, {"scale": scale})[0])(2.0)
    assert_close(
        found, scipy.stats.multivariate_normal(X[5], 2 * Sigma).logpdf(X[:5]).sum() - 2, 1e-4
    )
    both = MultivariateNormal(fit(np.stack([X, 2 * X])))
    draws = jax.jit(lambda d: d.sample(key, (2, 4000)))(both)
    assert draws.shape == (2, 4000, 2, P)
    assert_close(np.cov(np.reshape(draws[:, :, 1], (-1, P)).T), 4 * Sigma, 0.06)
    assert_close(-both.log_prob(draws).mean(axis=(0, 1)), both.entropy(), 0.005)
    assert_close(both.variance[0], np.diag(Sigma))


def test_numpyro_keeps_precision_with_a_large_mean_and_expands_over_fields():
    fields = np.full((60, 4, 30), np.nan)
    fields[:, MASK] = 1e6 + 0.01 * X.astype(float)
    est = fit(fields)
    found = MultivariateNormal(est).expand((4,)).log_prob(fields[:4])
    assert_close(found, est.log_prob(fields[:4]), 1e-4)
