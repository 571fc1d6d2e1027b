"""Defines the taper functions in terms of ``u``, the distance divided by the taper length.

The Parzen window is a positive definite function on a line, and so are its products on a grid and
its wrapped form on a circle. For scattered sites, the Gaspari-Cohn function and ``(1 - u)²`` are
positive definite. By the Schur product theorem, each of these keeps a matrix positive
semi-definite. The flat-topped taper of Cai, Zhang and Zhou does not, but it has less bias.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray


def by_lag(u: NDArray[np.floating], flat: bool) -> NDArray[np.float64]:
    """Evaluate the Parzen window, or with ``flat`` the flat-topped one, at ``u = lag / length``."""
    u = np.minimum(u, 1)
    if flat:
        return np.minimum(2 - 2 * u, 1)
    return np.where(u < 0.5, 1 - 6 * u * u * (1 - u), 2 * (1 - u) ** 3)


def by_distance(u: Array, *, flat: bool, rough: bool) -> Array:
    """Evaluate a radial taper at ``u = distance / radius``; it is zero for ``u ≥ 1``.

    The default is the Gaspari-Cohn function. ``flat`` selects ``min(2 - 2 u, 1)``, and ``rough``
    selects ``(1 - u)²``.
    """
    u = jnp.minimum(u, 1)
    if flat:
        return jnp.minimum(2 - 2 * u, 1)
    if rough:
        return (1 - u) ** 2
    near = 2 * u
    far = jnp.maximum(2 * u, 1)
    inner = 1 - near * near * (20 - near * (7.5 + near * (6 - 3 * near))) / 12
    outer = (2 - far) ** 4 * (far * (far + 2) - 0.5) / (12 * far)
    return jnp.where(u < 0.5, inner, outer)


def parzen(width: float, diagonals: int) -> NDArray[np.float64]:
    """Return the Parzen window of length ``width`` at the lags 0 to ``diagonals - 1``."""
    return by_lag(np.arange(diagonals) / width, flat=False)
