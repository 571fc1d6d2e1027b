"""Shifts column ``a`` of a matrix up or down by ``a`` rows, in a way that suits accelerators.

On a CPU, this shear is a single reshape to a different row length. A TPU stores arrays in tiles of
8 x 128, and its compiler takes a minute for such a reshape. Shifting whole rows is cheap on every
device, so these functions work like a barrel shifter. The column index is written in base 4, and
there is one pass per digit, in which each column selects one of a few shifted copies of the matrix.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

# The base in which column indices are written. A smaller base needs more passes, and a larger base
# needs more work in each pass.
_RADIX = 4


def _steps(columns: int) -> list[int]:
    """Return the powers of `_RADIX` below ``columns``, one for each digit of a column index."""
    steps = []
    step = 1
    while step < columns:
        steps.append(step)
        step *= _RADIX
    return steps


def _rows_from(x: Array, first: int, count: int) -> Array:
    """Return ``count`` rows of ``x`` from row ``first`` on, with zeros for rows out of range."""
    inside = x[max(first, 0) : max(first + count, 0)]
    above = min(max(-first, 0), count)
    return jnp.pad(inside, [(above, count - above - len(inside)), (0, 0)])


def _by_digit(x: Array, step: int, direction: int, count: int) -> Array:
    """Shift each column of ``x`` according to one digit of its index, and return ``count`` rows.

    The result is ``result[i, a] = x[i + direction * step * digit, a]``, where
    ``digit = a // step % _RADIX``. Rows out of range are read as zeros.
    """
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
    """Shift column ``a`` of ``x`` up by ``a`` rows, so that ``result[i, a] = x[i + a, a]``.

    The result has ``count`` rows, and is zero where ``i + a`` is beyond the last row of ``x``.
    """
    for step in reversed(_steps(x.shape[1])):
        x = _by_digit(x, step, direction=1, count=count + step - 1)
    return _rows_from(x, 0, count)


def lowered(x: Float[Array, "rows columns"], count: int) -> Float[Array, "count columns"]:
    """Shift column ``a`` of ``x`` down by ``a`` rows, so that ``result[i + a, a] = x[i, a]``.

    The result has ``count`` rows, and its other entries are zero.
    """
    for step in _steps(x.shape[1]):
        x = _by_digit(x, step, direction=-1, count=min(len(x) + (_RADIX - 1) * step, count))
    return _rows_from(x, 0, count)
