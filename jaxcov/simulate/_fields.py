"""Rows with a Matérn covariance, as sums of random waves, without forming the matrix."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcov._columns.geometry import Geometry
from jaxcov._linalg.numerics import matmul
from jaxcov._runtime import sizes
from jaxcov._runtime.arguments import warn, whole_number
from jaxcov._runtime.batches import map_chunks, map_independent, one_key_each
from jaxcov._runtime.launch import run
from jaxcov.simulate._models import read_matern

_WAVES = 256


def _cos(turns: Array) -> Array:
    """``cos(2π turns)`` by its series, which a CPU sums several times faster than ``jnp.cos``."""
    square = (2 * math.pi * (turns - jnp.round(turns))) ** 2
    total = jnp.ones_like(turns)
    for k in range(28, 0, -2):
        total = 1 - total * square * (1 / (k * (k - 1)))
    return total


def _frequencies(key: Array, points: Array, smoothness: float) -> Float[Array, "d waves"]:
    """Draws from Matérn's spectrum, which is Student's t with ``2 * smoothness`` degrees."""
    dimensions = points.shape[1]
    if smoothness == math.inf:
        return jax.random.normal(key, (dimensions, _WAVES), points.dtype)
    df = int(2 * smoothness)
    z = jax.random.normal(key, (dimensions + df, _WAVES), points.dtype)
    return z[:dimensions] / jnp.sqrt(jnp.mean(z[dimensions:] ** 2, axis=0))


def _waves(points: Array, group: Array, keys: Array, *, groups: int, smoothness: float) -> Array:
    """A row for each key. Each group has phases of its own, which makes groups uncorrelated."""
    p = len(points)

    def row(key: Array) -> Array:
        frequency_key, phase_key = jax.random.split(key)
        frequency = _frequencies(frequency_key, points, smoothness)
        phase = jax.random.uniform(phase_key, (groups, _WAVES), points.dtype)

        def at(columns: Array) -> Array:
            turns = matmul(points[columns], frequency / (2 * math.pi)) + phase[group[columns]]
            return _cos(turns).sum(axis=1)

        present = sizes.now()
        return map_chunks(at, (jnp.arange(p),), present.at_once(present.products, _WAVES))

    return map_independent(row, keys, p * _WAVES) * math.sqrt(2 / _WAVES)


def field(
    key: Array, geometry: Geometry, n: int, *, length: float, smoothness: float
) -> Float[Array, "n p"]:
    """Draw ``n`` independent rows with the covariance of `matern`, in time and memory linear in p.

    Each row is a sum of 256 random waves of its own. So its mean is zero and its covariance is
    exact, and it is nearly, not exactly, Gaussian.

    Examples:
        >>> grid = jaxcov.Grid((20, 30))
        >>> simulate.field(jax.random.key(0), grid, 5, length=3, smoothness=1.5).shape
        (5, 600)
    """
    points, group = read_matern(geometry, length, smoothness)
    keys = one_key_each(key, (whole_number("n", n),))
    # Each group is moved to the origin, where its phases lose the fewest digits.
    sums = np.stack([np.bincount(group, coordinate) for coordinate in points.T], axis=1)
    centres = sums / np.bincount(group)[:, None]
    points = (points - centres[group]).astype(jnp.result_type(float))
    furthest = np.abs(points).max()
    if furthest * np.finfo(points.dtype).eps > 0.1:
        warn(
            f"Some columns are {furthest:.2g} lengths from their centre, so {points.dtype} blurs "
            "their correlations. Use a larger length, or turn on jax_enable_x64."
        )
    return run(_waves, (points, group, keys), groups=len(centres), smoothness=float(smoothness))
