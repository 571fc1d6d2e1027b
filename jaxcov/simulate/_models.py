"""Covariance models for simulations.

Each model is a function of ``(key, p)`` that returns a ``p x p`` covariance matrix. The
deterministic models ignore the random key.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._columns.geometry import Geometry, read_geometry
from jaxcov._linalg import lapack
from jaxcov._linalg.numerics import nan_unless, symmetrize
from jaxcov._linalg.spectrum import Matrix
from jaxcov._runtime import loops, memory
from jaxcov._runtime.arguments import random_key, real_number, whole_number
from jaxcov._runtime.forks import refuse_if_forked
from jaxcov._runtime.programs import compiled
from jaxcov.simulate._lanczos import least_eigenvalue

_MAX_DRAWS = 100
# For each smoothness, the coefficients of the polynomial P in the Matérn correlation P(r) exp(-r).
_MATERN: dict[float, list[float]] = {0.5: [1], 1.5: [1, 1], 2.5: [1 / 3, 1, 1]}


def _distance(p: int) -> Matrix:
    refuse_if_forked()
    index = jnp.arange(whole_number("p", p), dtype=float)
    memory.require_dense((), p, index.dtype, memory.EIGH_COPIES, on=(), remedy=memory.FEWER_COLUMNS)
    return jnp.abs(index[:, None] - index[None, :])


class _Attempt(NamedTuple):
    """The state of the loop that redraws a random matrix until it is positive definite.

    It holds the number of draws so far, the latest matrix, and whether that is positive definite.
    """

    drawn: Array
    Sigma: Matrix
    is_definite: Array


def setting1(key: Array, p: int) -> Matrix:
    """Draw a covariance matrix from the first simulation setting of Cai and Yuan (2012).

    The diagonal is 1, and entry ``(i, j)`` is ``0.6 * u / |i - j|²``, where each ``u`` is uniform
    on (0, 1). In the rare case that the matrix is not positive definite, it is drawn again.

    Examples:
        >>> simulate.setting1(jax.random.key(0), 50).shape
        (50, 50)
    """
    return compiled(_setting1, ours=False)(random_key(key), p=whole_number("p", p))


def _setting1(key: Array, *, p: int) -> Matrix:
    distance = _distance(p)

    def must_draw(last: _Attempt) -> Array:
        return ~last.is_definite & (last.drawn < _MAX_DRAWS)

    def draw(last: _Attempt) -> _Attempt:
        u = symmetrize(jax.random.uniform(jax.random.fold_in(key, last.drawn), (p, p)))
        Sigma = jnp.where(distance == 0, 1, 0.6 * u / distance**2)
        return _Attempt(last.drawn + 1, Sigma, lapack.succeeded(lapack.cholesky(Sigma)))

    start = _Attempt(drawn=jnp.array(0), Sigma=distance, is_definite=jnp.array(False))
    last = loops.while_loop(must_draw, draw, start)
    return nan_unless(last.is_definite, last.Sigma)


def setting2(key: Array, p: int) -> Matrix:
    """Draw a covariance matrix from the second simulation setting of Cai and Yuan (2012).

    The matrix is ``A + max(0, -1.1 * λ_min(A)) * I``, where ``A`` is symmetric with a zero diagonal
    and normal entries of variance ``|i - j|⁻⁴``.
    """
    return compiled(_setting2, ours=False)(random_key(key), p=whole_number("p", p))


def _setting2(key: Array, *, p: int) -> Matrix:
    distance = _distance(p)
    entries_key, start_key = jax.random.split(key)
    # The uniform draws are mirrored before they are made normal, because the compiler might round
    # the two triangles differently.
    above_minus_one = np.nextafter(-1, 0, dtype=distance.dtype)
    uniform = symmetrize(jax.random.uniform(entries_key, (p, p), minval=above_minus_one))
    entries = 2**0.5 * jax.lax.erf_inv(uniform)
    A = jnp.where(distance == 0, 0, entries / distance**2)
    least = least_eigenvalue(A, start_key)
    return jnp.where(distance == 0, jnp.maximum(0, -1.1 * least), A)


def autoregressive(key: Array | None, p: int, rho: float = 0.5) -> Matrix:
    """Return the AR(1) correlation matrix ``rho ** |i - j|``, for ``rho`` between -1 and 1.

    Examples:
        >>> simulate.autoregressive(None, 3, rho=0.5)[0].tolist()
        [1.0, 0.5, 0.25]
    """
    real_number("abs(rho)", abs(rho), 1)
    return rho ** _distance(p)


def polynomial(key: Array | None, p: int, alpha: float = 1.0, rho: float = 0.5) -> Matrix:
    """Return a correlation matrix whose entries decay polynomially, with decay rate ``alpha``.

    The off-diagonal entry ``(i, j)`` is ``rho * |i - j| ** -(alpha + 1)``. The matrix is positive
    definite for any ``rho`` up to 0.5, and for somewhat larger values if ``alpha`` is small.
    """
    from scipy.special import zeta

    if real_number("alpha", alpha) == 0:
        raise ValueError("alpha must be positive, or the covariance is not bandable.")
    # The spectral density is smallest at frequency π, where its terms alternate in sign.
    max_rho = 1 / (2 * (1 - 2.0**-alpha) * zeta(alpha + 1))
    if real_number("rho", rho) > max_rho:
        raise ValueError(
            f"With alpha={alpha}, the matrix is not positive definite for rho above {max_rho:.3f}. "
            "Use a smaller rho."
        )
    distance = _distance(p)
    return jnp.where(distance == 0, 1, rho * distance ** -(alpha + 1))


def groups(
    key: Array,
    p: int,
    sizes: Sequence[int] = (2, 4, 8, 16, 40),
    correlation: tuple[float, float] = (0.3, 0.7),
) -> Matrix:
    """Draw a block-diagonal correlation matrix, with a constant correlation within each block.

    The size of each block is drawn from ``sizes``, and its correlation is drawn uniformly from the
    interval ``correlation``. The last block is truncated so that there are ``p`` columns.
    """
    distance = _distance(p)
    low, high = (real_number("correlation", bound, 1) for bound in correlation)
    choices = jnp.array([whole_number("sizes", size) for size in sizes])
    size_key, correlation_key = jax.random.split(key)
    stops = jnp.cumsum(jax.random.choice(size_key, choices, (p,)))
    group = jnp.searchsorted(stops, jnp.arange(p), side="right")
    rho_of_group = low + (high - low) * jax.random.uniform(correlation_key, (p,))
    same_group = group[:, None] == group[None, :]
    off_diagonal = jnp.where(same_group, rho_of_group[group][:, None], 0)
    return jnp.where(distance == 0, 1, off_diagonal)


def read_matern(
    geometry: Geometry, length: float, smoothness: float
) -> tuple[np.ndarray, np.ndarray]:
    """Validate the arguments of a Matérn model.

    Returns the coordinates of the columns divided by ``length``, and the group of each column.
    """
    if read_geometry(geometry) is None:
        raise TypeError(
            "geometry must be a Grid or Points, got None. For p evenly spaced columns on a line, "
            "pass Grid((p,))."
        )
    if real_number("length", length) == 0:
        raise ValueError("length must be positive, got 0.")
    if np.ndim(smoothness) or smoothness not in (*_MATERN, np.inf):
        raise ValueError(f"smoothness must be 0.5, 1.5, 2.5 or inf, got {smoothness!r}.")
    points, group = geometry._embedding()
    return points / float(length), group


def matern(
    key: Array | None, p: int, geometry: Geometry, length: float = 1.0, smoothness: float = 1.5
) -> Matrix:
    """Return the Matérn correlation matrix of the ``p`` columns of a `Grid` or `Points`.

    For two columns at distance ``r * length``, the correlation is ``exp(-r)`` if ``smoothness`` is
    0.5, and ``exp(-r² / 2)`` if it is ``inf``. The values 1.5 and 2.5 give intermediate smoothness.
    Columns in different groups of the geometry are uncorrelated. Along a periodic axis the chordal
    distance is used, and along an unordered axis any two cells are at distance 1.

    Examples:
        >>> simulate.matern(None, 12, jaxcov.Grid((3, 4)), length=2).shape
        (12, 12)
    """
    from scipy.spatial.distance import cdist

    refuse_if_forked()
    points, group = read_matern(geometry, length, smoothness)
    if whole_number("p", p) != len(points):
        raise ValueError(f"p is {p}, but {geometry} has {len(points)} columns.")
    memory.require_dense((), p, float, memory.EIGH_COPIES, on=(), remedy=memory.FEWER_COLUMNS)
    r = cdist(points, points)  # in float64, since nearby sites may have large coordinates
    if smoothness == np.inf:
        Sigma = np.exp(-(r**2) / 2)
    else:
        r *= np.sqrt(2 * smoothness)
        Sigma = np.polyval(_MATERN[float(smoothness)], r) * np.exp(-r)
    return jnp.asarray(Sigma * (group[:, None] == group), float)
