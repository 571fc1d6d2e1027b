import jax
import numpy as np
import pytest

from jaxcov._linalg import banded


@pytest.mark.parametrize(("p", "width"), [(256, 1), (300, 7), (300, 75), (300, 76), (40, 7)])
def test_to_dense_and_its_gradient(p, width):
    rng, (i, j) = np.random.default_rng(0), np.indices((p, p))
    A = rng.standard_normal((2, p, p), np.float32)
    A = (A + A.mT) * (abs(i - j) < width)
    bands = np.stack([np.pad(np.diagonal(A, d, 1, 2), [(0, 0), (0, d)]) for d in range(width)], -1)
    dense, pull_back = jax.vjp(jax.jit(jax.vmap(banded.to_dense)), bands)
    np.testing.assert_array_equal(dense, A)
    np.testing.assert_array_equal(pull_back(dense)[0], bands * np.where(np.arange(width), 2, 1))
