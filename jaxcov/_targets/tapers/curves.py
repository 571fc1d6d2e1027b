"""The curves of tapers, as functions of ``u``: the distance as a share of the taper's width.

Parzen's window is a positive definite function on a line, and so are its products on a grid and its
wrapped form on a circle. At sites, Gaspari and Cohn's function and ``(1 - u)²`` are. By Schur's
theorem each keeps a matrix semi-definite. The flat-topped one of Cai, Zhang and Zhou does not, and
has less bias.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray


def by_lag(u: NDArray[np.floating], flat: bool) -> NDArray[np.float64]:
    """The weights of a taper that counts columns: Parzen's window, or the flat-topped one."""
    u = np.minimum(u, 1)
    if flat:
        return np.minimum(2 - 2 * u, 1)
    return np.where(u < 0.5, 1 - 6 * u * u * (1 - u), 2 * (1 - u) ** 3)


def by_distance(u: Array, *, flat: bool, rough: bool) -> Array:
    """The weights of a taper with a radius: Gaspari and Cohn's, unless it is flat or rough."""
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
    """The weight of each diagonal under Parzen's window of this width."""
    return by_lag(np.arange(diagonals) / width, flat=False)
