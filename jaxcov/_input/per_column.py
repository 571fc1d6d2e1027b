"""Validates arguments that refer to an estimate's columns: per-column values, and selections."""

from collections.abc import Hashable, Set
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcov._columns.columns import Columns
from jaxcov._columns.geometry import Indices
from jaxcov._columns.labels import Labels
from jaxcov._input.fields import grid_shape_hint, read_on
from jaxcov._input.operands import aligned
from jaxcov._input.table import Table
from jaxcov._input.to_device import split
from jaxcov._runtime.arguments import warn
from jaxcov._runtime.devices import to_host
from jaxcov._runtime.tracing import is_traced


def _is_one_number(given: Any) -> bool:
    return np.isscalar(given) or getattr(given, "shape", None) == ()


def _check_finite_in(table: Table, dtype: np.dtype) -> None:
    values = to_host(table.array).reshape(-1, table.shape[-1])
    bad = ~(np.abs(values) <= np.finfo(dtype).max)
    if bad.any():
        row, column = np.argwhere(bad)[0]
        where = f" in {table.column(column)}" if table.shape[-1] > 1 else ""
        raise ValueError(
            f"{table.name} must be finite in {dtype}, got {values[row, column]}{where}."
        )


def read_numbers(
    given: Any, name: str, shape: tuple[int, ...], dtype: np.dtype, columns: Columns
) -> Float[Array, "*batch 2 p"]:
    """Validate one finite number per column, and return the numbers in the internal order.

    Args:
        given: A scalar, one number per column, or one such row for each member of the batch.
        name: The name of the argument in error messages.
        shape: The batch's shape, followed by the number of columns.
        dtype: The float dtype of the result.
        columns: The columns to whose labels the numbers are aligned.

    Returns:
        Two rows whose sum is the numbers: their rounded values, and the rounding errors.
    """
    p = shape[-1]
    if _is_one_number(given):
        one = given.reshape(1) if isinstance(given, Array) else np.reshape(given, 1)
        table = read_on(one, name, Columns(omit=True))
    else:
        table = read_on(given, name, columns.replace(omit=True))
        if table.shape not in ((p,), shape):
            shapes = f"({p},)" if len(shape) == 1 else f"({p},) or {shape}"
            raise ValueError(
                f"{name} must be one number, or one number per column with shape {shapes}; "
                f"got {table.shape}.{grid_shape_hint(columns.geometry)}"
            )
        table = aligned(table, columns)
    if not is_traced(table.array):
        _check_finite_in(table, dtype)
    # Numbers on the host are rounded there, so a float32 estimate needs no float64 on a device.
    is_rounded_on_host = dtype == np.float32 and not isinstance(table.array, Array)
    with jax.enable_x64(jax.enable_x64.value and not is_rounded_on_host):
        rounded, rounding_error = split(table.replace(array=table.array[..., None, :]))
    high = rounded.astype(dtype)
    low = rounded - high if rounding_error is None else rounded - high + rounding_error
    both = jnp.concatenate([high, low.astype(dtype)], axis=-2)
    return columns.inward(jnp.broadcast_to(both, (*shape[:-1], 2, p)), -1)


def _from_mask(mask: Any, p: int, columns: Columns) -> np.ndarray:
    table = read_on(mask, "the mask", columns.replace(omit=False))
    if table.shape != (p,):
        raise ValueError(
            f"A mask must have one entry for each of the {p} columns, got shape {table.shape}."
            f"{grid_shape_hint(columns.geometry)}"
        )
    return np.flatnonzero(to_host(aligned(table, columns).array))


def _from_positions(items: list[Any], p: int) -> Indices | None:
    """Return the items as indices into ``p`` columns, or ``None`` unless all are valid indices."""
    for item in items:
        is_whole = isinstance(item, (int, np.integer)) and not isinstance(item, bool)
        if not (is_whole and -p <= item < p):
            return None
    return np.array(items, np.int32) % p


def _from_labels(items: list[Any], labels: Labels | None) -> Indices | None:
    """Return the positions of the columns labelled ``items``, or ``None`` if any is not a label."""
    if labels is None or not all(isinstance(item, Hashable) for item in items):
        return None
    places: dict[Hashable, list[int]] = {}
    for place, key in enumerate(labels.keys):
        places.setdefault(key, []).append(place)
    keys = Labels(tuple(items)).keys
    if not all(key in places for key in keys):
        return None
    wanted = set(keys)
    if keys == [key for key in labels.keys if key in wanted]:  # even if some labels repeat
        return np.sort(np.concatenate([places[key] for key in wanted]))
    return np.concatenate([places[key] for key in keys])


def _from_items(items: list[Any], p: int, labels: Labels | None, are_labels: bool) -> Indices:
    by_label = _from_labels(items, labels)
    by_position = _from_positions(items, p)
    if by_label is not None:
        ambiguous = by_position is not None and not np.array_equal(by_label, by_position)
        if ambiguous and not are_labels:
            warn(
                "These numbers are both labels and positions of columns, and were taken as labels. "
                "To avoid the ambiguity, pass a pandas.Index of labels, or a boolean mask."
            )
        return by_label
    if by_position is not None and not (are_labels and labels):
        return by_position
    for item in items:
        if _from_labels([item], labels) is None and _from_positions([item], p) is None:
            kinds = f"a position below {p}" + (", nor a label" if labels else "")
            raise ValueError(f"Cannot select {item!r}: it is not {kinds}.")
    raise ValueError("columns must be all labels or all positions, but it mixes the two.")


def _as_list(given: Any, labels: Labels | None) -> list[Any]:
    """Convert a container of column positions or labels, or a single one, to a list."""
    is_one_label = isinstance(given, tuple) and _from_labels([given], labels) is not None
    if is_one_label or isinstance(given, (str, bytes)) or not np.iterable(given):
        return [given.item() if isinstance(given, (Array, np.ndarray)) else given]
    if isinstance(given, Array) or hasattr(given, "dims"):
        given = np.asarray(given)
    return list(given.to_list() if hasattr(given, "to_list") else given)


def _is_mask(given: Any) -> bool:
    if isinstance(given, (list, tuple)):
        flat = np.ravel(np.array(given, object))
        return bool(flat.size) and all(isinstance(x, (bool, np.bool_)) for x in flat)
    dtype = str(getattr(given, "dtype", ""))
    return dtype.lower().startswith("bool") and bool(np.ndim(given))


def read_selection(given: Any, p: int, columns: Columns) -> Indices:
    """Convert a selection of columns to an increasing array of column indices.

    The selection may be a boolean mask, a slice, integer positions or labels.
    """
    if is_traced(given):
        raise TypeError(
            "columns determines array shapes, so under jit it must be static or a NumPy array."
        )
    kept: np.ndarray
    if isinstance(given, slice):
        kept = np.arange(p)[given]
    elif _is_mask(given):
        kept = _from_mask(given, p, columns)
    else:
        items = _as_list(given, columns.labels)
        is_index = hasattr(given, "get_loc")
        kept = _from_items(items, p, columns.labels, is_index) if items else np.arange(0)
    if isinstance(given, Set):
        kept = np.sort(kept)
    if not len(kept):
        raise ValueError("The selection is empty. Choose at least one column.")
    if np.any(np.diff(kept) <= 0):
        first = int(np.argmax(np.diff(kept) <= 0))
        raise ValueError(
            "columns must be in the estimate's order, each once, since a band cannot be reordered; "
            f"but position {kept[first + 1]} comes after {kept[first]}. Sort them, or pass a mask."
        )
    return kept.astype(np.int32)
