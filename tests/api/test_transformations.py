import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcov
from jaxcov._blocks import line_norms

import reference
from common import central_difference, compilations, run_python
from reference import ar_data, assert_close

pytestmark = pytest.mark.slow

X = ar_data(40, 25)


def test_jit_vmap_and_batches_agree():
    batch = np.stack([ar_data(40, 25, seed=seed) for seed in range(6)])
    expected = np.array([reference.estimate(x, 0.7) for x in batch])
    assert_close(jaxcov.estimate(batch.reshape(2, 3, 40, 25), 0.7), expected.reshape(2, 3, 25, 25))
    est = jax.jit(jax.vmap(jaxcov.fit, (0, None)))(batch, 0.7)
    assert_close(est.to_dense(), expected)
    assert_close(jax.vmap(lambda e: e @ X[0])(est), expected @ X[0])
    assert_close(est @ X[0], expected @ X[0])
    assert est.blocks.norm.shape == (6, len(est.blocks))
    lambdas = jnp.array([0.3, 9.0])
    over_lambdas = jax.vmap(lambda value: jaxcov.estimate(X, value, method="svd"))(lambdas)
    assert_close(over_lambdas, [reference.estimate(X, float(value)) for value in lambdas])


def test_large_data_sets_in_a_batch():
    batch = np.stack([ar_data(150, 120, seed=seed) for seed in range(3)])
    assert_close(jaxcov.estimate(batch, 1.0), [reference.estimate(x, 1.0) for x in batch])


def test_strict_promotion(x64):
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        est = jaxcov.fit(
            X, jnp.float64(0.7), rule="soft", shifts=2, standardize=True, shrinkage=0.3
        )
        results = est.to_dense(), est.log_prob(X), est.solve(X[0]), jaxcov.precision(X, 9.0)
    assert all(result.dtype == np.float32 for result in results)


def test_new_values_do_not_compile_again(monkeypatch):
    chex.clear_trace_counter()
    monkeypatch.setattr(line_norms, "measure", chex.assert_max_traces(line_norms.measure, n=1))
    data = ar_data(41, 26)
    with compilations() as first:
        jaxcov.estimate(data, 0.5)
    with compilations() as later:
        for value in (0.6, 1, np.float32(0.8), np.float64(0.9)):
            jaxcov.estimate(data, value, shrinkage=value / 2)
    assert first and not later


@pytest.mark.parametrize("options", [{}, {"norm": "frobenius", "standardize": True, "shifts": 2}])
def test_gradients_match_the_references_finite_differences(options, x64):
    rng = np.random.default_rng(0)
    data, change, weights = X.astype(float), rng.standard_normal(X.shape), rng.random((25, 25))

    def total(estimator, data, lambda0):
        return (estimator(data, lambda0, rule="soft", **options) * weights).sum()

    by_data, by_lambda = jax.jit(jax.grad(total, (1, 2)), static_argnums=0)(
        jaxcov.estimate, data, 0.6
    )
    along = central_difference(lambda t: total(reference.estimate, data + t * change, 0.6), 0)
    np.testing.assert_allclose(np.sum(by_data * change), along, rtol=1e-5)
    along = central_difference(lambda t: total(reference.estimate, data, t), 0.6)
    np.testing.assert_allclose(by_lambda, along, rtol=1e-5)


@pytest.mark.parametrize("options", [{"method": "svd"}, {"norm": "frobenius", "standardize": True}])
def test_gradients_are_finite_on_zero_blocks_and_at_any_scale(options):
    def total(data, lambda0):
        return jaxcov.estimate(data, lambda0, rule="adaptive_lasso", **options).sum()

    gradient, holes = jax.jit(jax.grad(total, (0, 1))), X * (np.arange(25) // 9 != 1)
    for data in (holes, 0 * X, holes * 1e-12, holes * 1e12):
        chex.assert_tree_all_finite(gradient(data, 0.5))
    assert_close(gradient(holes * 1e-12, 0.5)[0] * 1e12, gradient(holes, 0.5)[0], 1e-3)


def test_gradients_are_correct_at_repeated_eigenvalues(x64):
    rng = np.random.default_rng(0)
    change, weights = (A + A.T for A in rng.standard_normal((2, 4, 4)))
    for f in (
        lambda t: jaxcov.project_psd(np.diag([1.0, 1, -1, -1]) + t * change, 0.1 + t),
        lambda t: jaxcov.precision(np.vstack([np.eye(4), -np.eye(4)]) + t * X[:8, :4], 9.0),
    ):
        expected = central_difference(lambda t, f=f: np.sum(f(t) * weights), 0.0)
        np.testing.assert_allclose(
            jax.grad(lambda t, f=f: jnp.sum(f(t) * weights))(0.0), expected, 1e-5
        )


def test_program_does_not_grow_with_p():
    fit = jax.jit(lambda X: jaxcov.fit(X, 1.0, k0=8, shifts=2))
    small, large = (
        fit.lower(jax.ShapeDtypeStruct((200, p), "f4")).as_text() for p in (20_000, 10**6)
    )
    assert len(large) < 1.05 * len(small)


def test_independent_factorisations_do_not_deadlock():
    code = """
        import jax, jaxcov
        X = jax.random.normal(jax.random.key(0), (4, 3000, 20, 16))

        def work(X):
            est = jaxcov.fit(X, 9.0, shrinkage=0.5)
            return est.logdet() + est.solve(X[0]).sum()

        @jax.jit
        def independent(X):
            wide = X.reshape(4, 20, -1)[:, :, :6000]
            return (
                [jax.vmap(work)(part) for part in X],
                [jaxcov.fit(part, 0.5, method="svd") for part in wide[:2]],
            )

        for _ in range(30):
            jax.block_until_ready(independent(X))
        print("finished")
    """
    assert "finished" in run_python(code)


def test_export_accepts_results_as_arguments_and_any_number_of_rows():
    est = jaxcov.fit(X, 0.7, shrinkage=0.5, factors=1)
    rows = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n, 25"), np.float32)
    for result in (est, jaxcov.fit(X, 0.7, shrinkage=0.5).cholesky()):
        exported = jax.export.export(jax.jit(lambda result, x: result.log_prob(x)))(result, rows)
        again = jax.export.deserialize(exported.serialize())
        assert_close(again.call(result, X), result.log_prob(X))


def test_integer_weights_under_strict_promotion():
    with jax.numpy_dtype_promotion("strict"):
        est = jax.eval_shape(lambda f: jaxcov.fit(X, 0.7, fweights=f), np.ones(40, np.int32))
    assert est.dtype == np.float32


def test_valid_data_does_not_trigger_debug_nans():
    est = jaxcov.fit(X, 0.7)
    with jax.disable_jit(), jax.debug_nans(True):
        doubled = 2 * est
    assert_close(doubled, 2 * np.asarray(est))
