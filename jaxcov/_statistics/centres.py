"""Computes and subtracts column means in twice the working precision.

A mean is stored as a *centre*: an array of shape ``(2, p)`` whose two rows add up to the mean. The
first row is a leading value and the second is a correction. In float32 this gives 48 bits, enough
to subtract a mean of 1e9 from data whose standard deviation is 1.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxcov._linalg.numerics import nonzero, opaque, two_sum
from jaxcov._runtime import loops, sizes
from jaxcov._runtime.programs import compiled
from jaxcov._statistics.data import Data

Centre = Float[Array, "2 p"]
Rows = Float[Array, "n p"]


def add(centre: Centre, other: Centre) -> Centre:
    """Add two means that are each stored as a pair of floats, keeping the extra precision."""
    value, correction = centre
    other_value, other_correction = other
    total, lost = two_sum(value, other_value)
    return jnp.stack(two_sum(total, lost + (correction + other_correction)))


def _halves(x: Array) -> tuple[Array, Array]:
    """Split ``x`` into high and low parts that add up to ``x``.

    Each part has half of the significant bits, so that the product of two parts is exact.
    """
    info = jnp.finfo(x.dtype)
    high = opaque(lax.stop_gradient(lax.reduce_precision(x, info.nexp, (info.nmant - 1) // 2)))
    return high, x - high


def multiply(centre: Centre, other: Centre) -> Centre:
    """Multiply two means that are each stored as a pair of floats, by Dekker's algorithm.

    The product is also a pair of floats, and keeps the extra precision.
    """
    value, correction = centre
    other_value, other_correction = other
    high, low = _halves(value)
    other_high, other_low = _halves(other_value)
    small = (
        low * other_low + value * other_correction + correction * (other_value + other_correction)
    )
    leading = jnp.stack(two_sum(high * other_high, high * other_low))
    return add(leading, jnp.stack([low * other_high, small]))


def difference(centre: Centre, other: Centre) -> Float[Array, " p"]:
    """Return ``centre - other`` as one float per column, avoiding catastrophic cancellation."""
    value, correction = opaque(centre)
    other_value, other_correction = opaque(other)
    return (value - other_value) + (correction - other_correction)


def about(centre: Centre, X: Rows, lost: Rows | None = None) -> Rows:
    """Subtract the mean ``centre`` from each row of ``X``.

    If given, ``lost`` is the rounding error of each entry of ``X``, and the result is
    ``X + lost - centre``.
    """
    centre = opaque(centre)
    return (X - centre[:1]) - (centre[1:] if lost is None else centre[1:] - lost)


def around(centre: Centre, deviations: Rows) -> Rows:
    """Add the mean ``centre`` to each row of ``deviations``, rounding only once."""
    centre = opaque(centre)
    return (deviations + centre[1:]) + centre[:1]


@compiled
def rounded(centre: Float[Array, "*batch 2 p"]) -> Float[Array, "*batch p"]:
    """Round a mean that is stored as a pair of floats to a single float per column."""
    return jnp.sum(centre, axis=-2)


def deviations(values: Rows, base: Centre | None, centre: Centre) -> Rows:
    """Return ``values + base - centre``, the deviations of the original data from a mean.

    ``base`` is the offset, if any, that was subtracted from the data before it was rounded to the
    dtype of ``values``.
    """
    if base is None:
        return about(centre, values)
    return values + difference(base, centre)[None, :]


def portable(centre: Centre) -> Centre:
    """Redistribute a float64 mean between its two rows so that it survives a cast to float32.

    A mean is stored as two rows that add up to it, for extra precision. The rows have the same sum
    as before, and would still hold 48 bits if both were cast. A float32 mean is returned unchanged.
    """
    if centre.dtype.itemsize < 8:
        return centre
    value, correction = opaque(centre)
    high = lax.stop_gradient(
        lax.reduce_precision(value + correction, exponent_bits=11, mantissa_bits=23)
    )
    low, lost = two_sum(value, -high)
    return jnp.stack([high, low + (lost + correction)])


def counted(data: Data) -> Array | None:
    """Return a mask of the entries that are observed, in unmasked rows with nonzero weight.

    The mask broadcasts to the shape of ``data.values``. It is ``None`` if the data has no row mask,
    weights or missing values.
    """
    tests = []
    if data.mask is not None:
        tests.append(data.mask[:, None])
    if data.weights is not None:
        tests.append(data.weights.each[:, None] != 0)
    if data.observed is not None:
        tests.append(data.observed)
    return functools.reduce(jnp.logical_and, tests) if tests else None


class _Means(NamedTuple):
    """Column means, each stored as a reference value plus an offset.

    Attributes:
        origin: One observed value of each column.
        distance: The weighted mean of each column's differences from ``origin``.
        weight: The total weight of each column's observed values.
    """

    origin: Array
    distance: Array
    weight: Array


def _means_of(data: Data) -> _Means:
    """Compute the weighted mean and the total weight of each column's observed values."""
    X = data.values
    chosen = counted(data)
    if chosen is None:
        return _Means(X[0], jnp.sum(X - X[:1], axis=0) / len(X), jnp.full_like(X[0], len(X)))
    if data.observed is None:
        origin = X[jnp.argmax(chosen)]
    else:
        origin = jnp.max(lax.stop_gradient(X), axis=0, where=chosen, initial=-jnp.inf)
        origin = jnp.where(jnp.any(chosen, axis=0), origin, 0)
    weights = jnp.ones((len(X), 1), X.dtype)
    if data.weights is not None:
        weights = jnp.asarray(data.weights.each)[:, None]
    differences = X - origin[None, :]
    present = counted(data._replace(weights=None))  # a zero weight still has a derivative
    if present is not None:
        weights = jnp.where(present, weights, 0)
        differences = jnp.where(present, differences, 0)
    total = jnp.broadcast_to(jnp.sum(weights, axis=0), origin.shape)
    return _Means(origin, jnp.sum(weights * differences, axis=0) / nonzero(total), total)


def find_centre(data: Data) -> tuple[Centre, Float[Array, " p"]]:
    """Compute the weighted mean and the total weight of each column's observed values.

    The mean does not include ``data.base``, the offset that was subtracted from the data
    beforehand. The mean is stored as one of the column's values and the mean difference from that
    value, so a constant column is exactly zero after centring.
    """
    p = data.values.shape[1]
    tile = min(p, sizes.now().mean_columns)

    def fill(step: Array, means: _Means) -> _Means:
        left = jnp.minimum(step * tile, p - tile)
        part = data.pick_columns(lambda x: lax.dynamic_slice_in_dim(x, left, tile, 1))
        write = functools.partial(lax.dynamic_update_slice_in_dim, start_index=left, axis=0)
        return jax.tree.map(write, means, _means_of(part))

    if tile == p:
        means = _means_of(data)
    else:
        zeros = jnp.zeros_like(data.values[0])
        means = loops.fori_loop(math.ceil(p / tile), fill, _Means(zeros, zeros, zeros))
    return jnp.stack([means.origin, means.distance]), means.weight
