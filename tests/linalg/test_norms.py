import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxcov._linalg import norms as _norms

from common import central_difference

pytestmark = [pytest.mark.slow, pytest.mark.optimized]

spectral_norm = jax.jit(_norms.spectral_norm, static_argnums=1)


def with_singular_values(rng, values):
    U, V = (np.linalg.qr(rng.standard_normal((len(values),) * 2))[0] for _ in range(2))
    return U * values @ V.T


def hard_blocks(size, rng):
    noise = rng.standard_normal((size, size))
    padded = np.zeros((size, size))
    padded[:2, :1] = noise[:2, :1]
    alternating = (-1.0) ** np.arange(size)
    # The top singular vector is orthogonal to the vector of ones and to the largest row and column.
    hidden = np.outer(alternating, alternating) * 1.001 / size
    hidden[0], hidden[:, 0] = 0, 0
    hidden *= 1.001 / max(np.linalg.norm(hidden, 2), 1e-9)
    hidden[0, 0] = 1
    yield from (noise, 0 * noise, np.outer(noise[0], noise[-1]), padded, np.eye(size), hidden)
    yield from (1e-30 * noise, 1e30 * noise, noise * np.logspace(-12, 12, size))
    for gap in np.logspace(-10, -1, 10):
        for cluster in (2, size // 2, size):
            values = np.where(np.arange(size) < cluster, 1 - gap, 0.3)
            yield with_singular_values(rng, np.append(1, values[1:]))
        yield with_singular_values(rng, 1 - gap * np.arange(size) / size)


@pytest.mark.parametrize("size", [1, 2, 7, 80])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-4), (np.float64, 1e-8)])
def test_agrees_with_svd_on_hard_blocks(size, dtype, tolerance, x64):
    blocks = np.array(list(hard_blocks(size, np.random.default_rng(size))), dtype)
    exact = np.linalg.norm(blocks.astype(float), 2, axis=(1, 2))
    # A block in a batch iterates until the slowest has converged, so also test each block alone.
    alone = np.concatenate([spectral_norm(block[None], "auto") for block in blocks])
    for norms in (alone, spectral_norm(blocks, "auto"), spectral_norm(blocks, "svd")):
        assert norms.dtype == dtype
        np.testing.assert_allclose(norms, exact, rtol=tolerance)


@given(st.lists(st.floats(0, 1), min_size=12, max_size=12), st.integers(-25, 25))
def test_any_spectrum(values, exponent):
    values = np.array([1, *values]) * 10.0**exponent
    block = with_singular_values(np.random.default_rng(0), values).astype(np.float32)
    np.testing.assert_allclose(spectral_norm(block[None], "auto")[0], values[0], rtol=1e-4)
    np.testing.assert_allclose(_norms.frobenius_norm(block[None])[0], np.linalg.norm(values), 1e-5)


@pytest.mark.parametrize("method", ["auto", "svd"])
def test_nan_stays_in_its_own_block(method):
    blocks = np.random.default_rng(0).standard_normal((3, 9, 9)).astype(np.float32)
    blocks[0, 1, 2], blocks[1, 0, 0] = np.nan, np.inf
    norms = spectral_norm(blocks, method)
    assert np.isnan(norms[:2]).all()
    np.testing.assert_allclose(norms[2], np.linalg.norm(blocks[2], 2), rtol=1e-4)


def test_gradient(x64):
    rng = np.random.default_rng(0)
    blocks, change = rng.standard_normal((2, 5, 6, 6))
    gradient = jax.jit(jax.grad(lambda b: spectral_norm(b, "auto").sum()))
    expected = central_difference(
        lambda t: np.linalg.norm(blocks + t * change, 2, axis=(1, 2)).sum(), 0
    )
    np.testing.assert_allclose(np.sum(gradient(blocks) * change), expected, rtol=1e-6)
    flat = gradient(jnp.stack([jnp.zeros((6, 6)), *[jnp.eye(6)] * 4]))
    np.testing.assert_allclose(flat[:2], [np.zeros((6, 6)), np.eye(6) / 6], atol=1e-12)
