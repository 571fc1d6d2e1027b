"""Means that keep their digits.

A mean is held as a *centre*: two rows, a rounded value and what the rounding lost. In float32 that
is 48 bits, enough to subtract a mean of 1e9 from data whose spread is 1.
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
    """The sum of two centres, itself accurate to two floats."""
    value, rest = centre
    other_value, other_rest = other
    total, lost = two_sum(value, other_value)
    return jnp.stack(two_sum(total, lost + (rest + other_rest)))


def _halves(x: Array) -> tuple[Array, Array]:
    """Two floats that add up to ``x``, each with half its digits, so that products are exact."""
    info = jnp.finfo(x.dtype)
    high = opaque(lax.stop_gradient(lax.reduce_precision(x, info.nexp, (info.nmant - 1) // 2)))
    return high, x - high


def multiply(centre: Centre, other: Centre) -> Centre:
    """The product of two centres, itself accurate to two floats (Dekker)."""
    value, rest = centre
    other_value, other_rest = other
    high, low = _halves(value)
    other_high, other_low = _halves(other_value)
    small = low * other_low + value * other_rest + rest * (other_value + other_rest)
    leading = jnp.stack(two_sum(high * other_high, high * other_low))
    return add(leading, jnp.stack([low * other_high, small]))


def difference(centre: Centre, other: Centre) -> Float[Array, " p"]:
    """``centre - other``, free of cancellation."""
    value, rest = opaque(centre)
    other_value, other_rest = opaque(other)
    return (value - other_value) + (rest - other_rest)


def about(centre: Centre, X: Rows, lost: Rows | None = None) -> Rows:
    """``X + lost - centre``, where ``lost`` is what rounding took from each entry of ``X``."""
    centre = opaque(centre)
    return (X - centre[:1]) - (centre[1:] if lost is None else centre[1:] - lost)


def around(centre: Centre, deviations: Rows) -> Rows:
    """``centre + deviations``, rounded once."""
    centre = opaque(centre)
    return (deviations + centre[1:]) + centre[:1]


@compiled
def rounded(centre: Float[Array, "*batch 2 p"]) -> Float[Array, "*batch p"]:
    """The mean as one float."""
    return jnp.sum(centre, axis=-2)


def deviations(values: Rows, base: Centre | None, centre: Centre) -> Rows:
    """``values + base - centre``, where ``base`` was taken off the values before rounding."""
    if base is None:
        return about(centre, values)
    return values + difference(base, centre)[None, :]


def portable(centre: Centre) -> Centre:
    """The same centre, split so that it would still have 48 bits if both rows became float32."""
    if centre.dtype.itemsize < 8:
        return centre
    value, rest = opaque(centre)
    high = lax.stop_gradient(lax.reduce_precision(value + rest, exponent_bits=11, mantissa_bits=23))
    gap, lost = two_sum(value, -high)
    return jnp.stack([high, gap + (lost + rest)])


def counted(data: Data) -> Array | None:
    """Which entries count, in a shape that broadcasts to the values'; ``None`` if all do."""
    tests = []
    if data.mask is not None:
        tests.append(data.mask[:, None])
    if data.weights is not None:
        tests.append(data.weights.each[:, None] != 0)
    if data.observed is not None:
        tests.append(data.observed)
    return functools.reduce(jnp.logical_and, tests) if tests else None


class _Means(NamedTuple):
    """For some columns: one of each one's values, the mean distance from it, and its weight."""

    origin: Array
    distance: Array
    weight: Array


def _means_of(data: Data) -> _Means:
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
    away = X - origin[None, :]
    present = counted(data._replace(weights=None))  # a zero weight still has a derivative
    if present is not None:
        weights = jnp.where(present, weights, 0)
        away = jnp.where(present, away, 0)
    total = jnp.broadcast_to(jnp.sum(weights, axis=0), origin.shape)
    return _Means(origin, jnp.sum(weights * away, axis=0) / nonzero(total), total)


def find_centre(data: Data) -> tuple[Centre, Float[Array, " p"]]:
    """The mean of the values that count, without the base, and their total weight.

    It is one of them and the mean distance from it, so a constant column is exactly zero once
    centred.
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
