"""Move each column of a matrix up or down by its own number, as an accelerator likes it done.

A CPU does this with one reshape to rows of another length. A TPU keeps arrays in tiles of 8 x 128,
and its compiler takes a minute over such a reshape. Moving whole rows is cheap on every device, so
here each digit of a column's number is one step, which chooses among a few copies that are moved.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

# The base of those digits. A smaller one takes more passes, and a larger one more work in each.
_RADIX = 4


def _steps(columns: int) -> list[int]:
    """The values of the digits that so many columns' numbers have."""
    steps = []
    step = 1
    while step < columns:
        steps.append(step)
        step *= _RADIX
    return steps


def _rows_from(x: Array, first: int, count: int) -> Array:
    """So many rows from the ``first`` on, which may lie outside ``x`` and are then zeros."""
    inside = x[max(first, 0) : max(first + count, 0)]
    above = min(max(-first, 0), count)
    return jnp.pad(inside, [(above, count - above - len(inside)), (0, 0)])


def _by_digit(x: Array, step: int, direction: int, count: int) -> Array:
    """``count`` rows, each column read from as many steps further on as its digit says."""
    columns = x.shape[1]
    digit = (np.arange(columns) // step % _RADIX)[None, :]
    moves = [direction * step * k for k in range(min(_RADIX, math.ceil(columns / step)))]
    first = min(moves)
    padded = _rows_from(x, first, count + max(moves) - first)
    result, *others = (padded[move - first : move - first + count] for move in moves)
    for value, moved in enumerate(others, start=1):
        result = jnp.where(digit == value, moved, result)
    return result


def raised(x: Float[Array, "rows columns"], count: int) -> Float[Array, "count columns"]:
    """``result[i, a] = x[i + a, a]``, or zero past the last row."""
    for step in reversed(_steps(x.shape[1])):
        x = _by_digit(x, step, direction=1, count=count + step - 1)
    return _rows_from(x, 0, count)


def lowered(x: Float[Array, "rows columns"], count: int) -> Float[Array, "count columns"]:
    """``result[i + a, a] = x[i, a]``, and zero elsewhere."""
    for step in _steps(x.shape[1]):
        x = _by_digit(x, step, direction=-1, count=min(len(x) + (_RADIX - 1) * step, count))
    return _rows_from(x, 0, count)
