"""Simulate Matérn random fields as sums of random cosine waves, without forming the covariance."""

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
from jaxcov._runtime.batches import key_per_member, map_chunks, map_independent
from jaxcov._runtime.launch import run
from jaxcov.simulate._models import read_matern

_WAVES = 256


def _cos(turns: Array) -> Array:
    """Compute ``cos(2π * turns)`` by its Taylor series.

    On a CPU this is several times faster than ``jnp.cos``.
    """
    square = (2 * math.pi * (turns - jnp.round(turns))) ** 2
    total = jnp.ones_like(turns)
    for k in range(28, 0, -2):
        total = 1 - total * square * (1 / (k * (k - 1)))
    return total


def _frequencies(key: Array, points: Array, smoothness: float) -> Float[Array, "d waves"]:
    """Draw wave frequencies from the Matérn spectral density.

    That density is a multivariate Student's t with ``2 * smoothness`` degrees of freedom.
    """
    dimensions = points.shape[1]
    if smoothness == math.inf:
        return jax.random.normal(key, (dimensions, _WAVES), points.dtype)
    df = int(2 * smoothness)
    z = jax.random.normal(key, (dimensions + df, _WAVES), points.dtype)
    return z[:dimensions] / jnp.sqrt(jnp.mean(z[dimensions:] ** 2, axis=0))


def _waves(points: Array, group: Array, keys: Array, *, groups: int, smoothness: float) -> Array:
    """Simulate one realisation of the field at ``points`` for each random key.

    ``group`` gives the group of each point, and ``groups`` is the number of groups. Phases are
    drawn independently for each group, so that points in different groups are uncorrelated.
    """
    p = len(points)

    def row(key: Array) -> Array:
        frequency_key, phase_key = jax.random.split(key)
        frequency = _frequencies(frequency_key, points, smoothness)
        phase = jax.random.uniform(phase_key, (groups, _WAVES), points.dtype)

        def at(columns: Array) -> Array:
            turns = matmul(points[columns], frequency / (2 * math.pi)) + phase[group[columns]]
            return _cos(turns).sum(axis=1)

        limits = sizes.now()
        return map_chunks(at, (jnp.arange(p),), limits.at_once(limits.products, _WAVES))

    return map_independent(row, keys, p * _WAVES) * math.sqrt(2 / _WAVES)


def field(
    key: Array, geometry: Geometry, n: int, *, length: float, smoothness: float
) -> Float[Array, "n p"]:
    """Draw ``n`` independent rows with the covariance of `matern`, in time and memory linear in p.

    Each row is a sum of 256 cosine waves with independent random frequencies and phases. Its mean
    is zero and its covariance is exactly the Matérn covariance, but its distribution is only
    approximately Gaussian. The arguments ``geometry``, ``length`` and ``smoothness`` are as in
    `matern`.

    Examples:
        >>> grid = jaxcov.Grid((20, 30))
        >>> simulate.field(jax.random.key(0), grid, 5, length=3, smoothness=1.5).shape
        (5, 600)
    """
    points, group = read_matern(geometry, length, smoothness)
    keys = key_per_member(key, (whole_number("n", n),))
    # Centre each group at the origin, to minimise the rounding error in the phases.
    sums = np.stack([np.bincount(group, coordinate) for coordinate in points.T], axis=1)
    centres = sums / np.bincount(group)[:, None]
    points = (points - centres[group]).astype(jnp.result_type(float))
    furthest = np.abs(points).max()
    if furthest * np.finfo(points.dtype).eps > 0.1:
        warn(
            f"Some columns lie {furthest:.2g} times length from the centre of their group, so "
            f"rounding in {points.dtype} makes their correlations inaccurate. Use a larger length, "
            "or turn on jax_enable_x64."
        )
    return run(_waves, (points, group, keys), groups=len(centres), smoothness=float(smoothness))
