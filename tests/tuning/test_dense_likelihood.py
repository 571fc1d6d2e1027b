"""Compare the likelihood's custom gradient with automatic differentiation of the dense formula."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcov._tuning.losses import dense_fit

from reference import ar_data, assert_close, covariance, parzen

P, WIDTH = 9, 4
ROW, LAG = np.indices((P, WIDTH))
INSIDE = ROW + LAG < P
MATRIX = covariance(ar_data(30, P, dtype=float)) * parzen(P, WIDTH)
BAND = np.where(INSIDE, MATRIX[ROW, (ROW + LAG) % P], 0)
RNG = np.random.default_rng(0)


def by_formula(band, loadings, vectors):
    upper = jnp.zeros((P, P)).at[ROW[INSIDE], (ROW + LAG)[INSIDE]].set(band[INSIDE])
    Sigma = upper + jnp.triu(upper, 1).T + (0 if loadings is None else loadings @ loadings.T)
    return jnp.linalg.slogdet(Sigma)[1] + jnp.trace(vectors.T @ jnp.linalg.solve(Sigma, vectors))


@pytest.mark.parametrize("loadings", [None, RNG.normal(size=(P, 2))], ids=["band", "factors"])
def test_value_and_gradients(loadings, x64):
    arguments = (BAND, loadings, RNG.normal(size=(P, 3)))
    found, wanted = (
        jax.jit(jax.value_and_grad(lambda *x, f=f: 3 * f(*x), (0, 1, 2)))(*arguments)
        for f in (dense_fit, by_formula)
    )
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(wanted), strict=True):
        assert_close(ours, theirs, 1e-10)


def test_an_indefinite_band_has_an_infinite_loss():
    assert jax.jit(dense_fit)(BAND * [1, 9, 1, 1], None, np.ones((P, 1))) == np.inf
