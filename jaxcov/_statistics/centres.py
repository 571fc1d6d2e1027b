"""Means that keep their digits.

A mean is held as a *centre*: two rows, a rounded value and what the rounding lost. In float32 that
is 48 bits, enough to subtract a mean of 1e9 from data whose spread is 1.
"""

import functools
from typing import Any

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
    high, lost = two_sum(centre[0], other[0])
    return jnp.stack(two_sum(high, lost + (centre[1] + other[1])))


def difference(centre: Centre, other: Centre) -> Float[Array, " p"]:
    """``centre - other``, free of cancellation."""
    centre, other = opaque(centre), opaque(other)
    return (centre[0] - other[0]) + (centre[1] - other[1])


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
    centre = opaque(centre)
    high = lax.stop_gradient(lax.reduce_precision(centre[0] + centre[1], 11, 23))
    gap, lost = two_sum(centre[0], -high)
    return jnp.stack([high, gap + (lost + centre[1])])


def counted(data: Data) -> Array | None:
    """Which entries count, in a shape that broadcasts to the values'; ``None`` if all do."""
    rows = [data.mask, None if data.weights is None else data.weights.each != 0]
    tests = [x[:, None] for x in rows if x is not None] + [data.seen] * (data.seen is not None)
    return functools.reduce(jnp.logical_and, tests) if tests else None


def find_centre(data: Data) -> tuple[Centre, Float[Array, " p"]]:
    """The mean of the values that count, without the base, and their total weight.

    It is one of them and the mean distance from it, so a constant column is exactly zero once
    centred.
    """
    n, p = data.values.shape
    tile = min(p, sizes.now().mean_columns)

    def of_columns(part: Data) -> tuple[Array, Array, Array]:
        X, chosen = part.values, counted(part)
        if chosen is None:
            return X[0], jnp.sum(X - X[:1], axis=0) / n, jnp.full_like(X[0], n)
        if part.seen is None:
            origin = X[jnp.argmax(chosen)]
        else:
            origin = jnp.max(lax.stop_gradient(X), axis=0, where=chosen, initial=-jnp.inf)
            origin = jnp.where(jnp.any(chosen, axis=0), origin, 0)
        present = counted(part._replace(weights=None))  # a zero weight still has a derivative
        each = jnp.ones((n, 1), X.dtype) if part.weights is None else part.weights.each[:, None]
        each, away = (
            x if present is None else jnp.where(present, x, 0) for x in (each, X - origin[None, :])
        )
        total = jnp.broadcast_to(jnp.sum(each, axis=0), origin.shape)
        return origin, jnp.sum(each * away, axis=0) / nonzero(total), total

    def fill(step: Array, found: Any) -> Any:
        left = jnp.minimum(step * tile, p - tile)
        part = data.pick_columns(lambda x: lax.dynamic_slice_in_dim(x, left, tile, 1))
        write = functools.partial(lax.dynamic_update_slice_in_dim, start_index=left, axis=0)
        return jax.tree.map(write, found, of_columns(part))

    blank = (jnp.zeros_like(data.values[0]),) * 3
    *centre, weight = of_columns(data) if tile == p else loops.fori_loop(-(-p // tile), fill, blank)
    return jnp.stack(centre), weight
