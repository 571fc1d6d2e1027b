import jax
import numpy as np
import pytest

from jaxcov.simulate._lanczos import extreme, least_eigenvalue

P = 200
SPECTRA = {
    "an isolated end": np.r_[np.linspace(-1, 1, P - 1), 3],
    "a crowded end": 2 - np.linspace(0, 1.5, P) ** 2,
    "ends that nearly tie": np.r_[-1.001 + np.linspace(0, 1, P - 1) ** 2, 1],
    "zero": np.zeros(P),
}
largest = jax.jit(extreme, static_argnames="exact")
least = jax.jit(least_eigenvalue)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("name", SPECTRA)
def test_the_extreme_eigenvalues_of_difficult_spectra_are_accurate(name, sign):
    values, key = sign * SPECTRA[name], jax.random.key(0)
    Q = np.linalg.qr(np.random.default_rng(0).standard_normal((P, P)))[0]
    A = ((Q * values) @ Q.T).astype(np.float32)
    found = largest(A, key)
    found = found if found.converged else largest(A, key, exact=True)
    np.testing.assert_allclose(abs(found.value), abs(values).max(), rtol=1e-4)
    np.testing.assert_allclose(least(A, key), values.min(), rtol=1e-4)
