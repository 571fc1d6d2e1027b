"""Reads an argument that names columns, and decides whether it holds labels or positions.

Masks, slices and the result of ``np.nonzero`` always go by position, and a ``pandas.Index`` always
holds labels. Any other items are labels if all of them are labels, and otherwise positions. A
warning is given if they could have been meant in the other way.
"""

import itertools
import numbers
from collections.abc import Callable, Hashable, Sequence, Set
from typing import Any

import numpy as np

from jaxcov._columns.columns import Columns
from jaxcov._columns.grid import Grid
from jaxcov._columns.labels import Labels
from jaxcov._input.fields import grid_shape_hint, read_on
from jaxcov._input.operands import aligned
from jaxcov._runtime.arguments import warn
from jaxcov._runtime.devices import to_host
from jaxcov._runtime.tracing import is_traced

_REMEDY = "To avoid the ambiguity, pass a pandas.Index of labels, or a boolean mask."
_LOST_LABELS = "An estimate loses its labels when it is passed to a function under jit or vmap."


def _is_hashable(item: Any) -> bool:
    try:
        hash(item)
    except TypeError:
        return False
    return True


def _is_integer(item: Any) -> bool:
    return isinstance(item, (int, np.integer)) and not isinstance(item, (bool, np.timedelta64))


def _is_index(given: Any) -> bool:
    return hasattr(given, "get_loc")


def _as_scalar(item: Any) -> Any:
    """Return the value of an array that has no axes, and any other item unchanged."""
    if isinstance(item, np.generic) or getattr(item, "shape", None) != ():
        return item
    value = np.asarray(item)[()]
    return value.item() if isinstance(value, np.generic) and value.dtype.kind not in "mM" else value


def _as_list(given: Any) -> list[Any]:
    """Convert a container of positions or labels, or a single one of them, to a list."""
    if isinstance(given, (str, bytes)) or not np.iterable(given):
        return [_as_scalar(given)]
    if hasattr(given, "to_pylist"):
        return given.to_pylist()
    if hasattr(given, "to_list"):
        return given.to_list()
    if hasattr(given, "dtype"):
        given = np.asarray(given)
        return list(given) if given.dtype.kind in "mM" else given.tolist()
    return list(map(_as_scalar, given))


def _is_mask(given: Any) -> bool:
    """Return whether ``given`` is an array or a nested list that holds only booleans."""
    if isinstance(given, (list, tuple)):
        return bool(given) and all(isinstance(x, (bool, np.bool_)) or _is_mask(x) for x in given)
    if not getattr(given, "shape", None) and not hasattr(given, "to_pylist"):
        return False
    dtype = str(getattr(given, "dtype", getattr(given, "type", "")))
    if dtype == "object":
        return _is_mask(np.asarray(given).tolist())
    return dtype.lower().startswith("bool")


def _from_mask(mask: Any, p: int, columns: Columns) -> np.ndarray:
    table = read_on(mask, "the mask", columns.replace(omit=False))
    if table.shape != (p,):
        raise ValueError(
            f"A mask must have one entry for each of the {p} columns, got shape {table.shape}."
            f"{grid_shape_hint(columns.geometry)}"
        )
    return np.flatnonzero(to_host(aligned(table, columns).array))


def _position(item: Any, p: int) -> int | None:
    """Return ``item`` as an index into ``p`` columns, or ``None`` if it is not a valid one."""
    return int(item) % p if _is_integer(item) and -p <= item < p else None


def _position_of_cell(item: Any, grid: Grid) -> int | None:
    """Return the column at the grid indices ``item``, or ``None`` if there is no such column."""
    cell = list(map(_as_scalar, item))
    if len(cell) != len(grid.shape) or not all(map(_is_integer, cell)):
        return None
    if not all(0 <= index < size for index, size in zip(cell, grid.shape, strict=True)):
        return None
    found = np.flatnonzero(grid._cells == np.ravel_multi_index(cell, grid.shape))
    return int(found[0]) if found.size else None


def _labelled(items: list[Any], labels: Labels | None, names: Any = None) -> list[Sequence[int]]:
    """Return, for each item, the positions of the columns that have it as their label.

    ``names`` are the level names of the index that the items came from, by which the levels are
    paired with those of ``labels``.
    """
    if labels is None:
        return [()] * len(items)
    wanted = Labels(tuple(x if _is_hashable(x) else object() for x in items), names)
    own, keys = labels.keys_of_both(wanted) if names else (labels.keys, wanted.keys)
    places: dict[Hashable, list[int]] = {}
    for place, key in enumerate(own):
        places.setdefault(key, []).append(place)
    return [places.get(key, ()) for key in keys]


def _joined(groups: list[Sequence[int]], p: int) -> list[int]:
    """Concatenate the positions of several labels, each of which may belong to several columns."""
    label_at = {
        place: first for first, group in {x[0]: x for x in groups}.items() for place in group
    }
    in_order = sorted(label_at)
    if [label_at[place] for place in in_order] == [group[0] for group in groups]:
        return in_order  # a repeated label is listed once for each of its columns
    # More than `p` positions contain a repeat, which the caller refuses.
    return list(itertools.islice(itertools.chain.from_iterable(groups), p + 1))


def _lie_among(items: list[Any], labels: Labels | None) -> bool:
    """Return whether any item lies between the smallest and the largest numeric label.

    The items are integers, or tuples of integers, which are compared level by level.
    """
    if labels is None or not items:
        return False
    wanted = np.array(items, float).reshape(len(items), -1)
    keys = [key if isinstance(key, tuple) else (key,) for key in labels.keys]
    numeric = [
        key
        for key in keys
        if len(key) == wanted.shape[1] and all(isinstance(x, numbers.Real) for x in key)
    ]
    if not numeric:
        return False
    known = np.array(numeric, float)
    return bool(((known.min(axis=0) <= wanted) & (wanted <= known.max(axis=0))).all(axis=1).any())


def _unknown(
    items: list[Any], are_labels: list[bool], are_positions: list[bool], p: int, columns: Columns
) -> ValueError:
    """Return the error for items that are neither all labels nor all positions."""
    for item, is_label, is_position in zip(items, are_labels, are_positions, strict=True):
        if is_label or is_position:
            continue
        if not _is_hashable(item):
            return ValueError(
                f"Cannot select by a nested {type(item).__name__}. Name the columns by a flat list "
                "of positions or labels, or pass the boolean mask itself."
            )
        if columns.labels is not None:
            return ValueError(
                f"Cannot select {item!r}: it is not a position below {p}, nor a column's label."
            )
        return ValueError(
            f"Cannot select {item!r}: it is not a position below {p}, and the columns have no "
            f"labels. {_LOST_LABELS}"
        )
    return ValueError(
        f"columns must be all labels or all positions, but {items[are_labels.index(False)]!r} is "
        f"not a label, and {items[are_positions.index(False)]!r} is not a position."
    )


def _from_index(index: Any, p: int, labels: Labels) -> list[int]:
    """Return the positions of the columns whose labels are in a ``pandas.Index``."""
    items = index.to_list()
    is_named = any(name is not None for name in index.names)
    groups = _labelled(items, labels, tuple(index.names) if is_named else None)
    for item, group in zip(items, groups, strict=True):
        if not group:
            raise ValueError(
                f"Cannot select {item!r}: no column has that label, and a pandas.Index is always "
                "read as labels."
            )
    return _joined(groups, p)


def _from_items(
    items: list[Any], p: int, columns: Columns, position: Callable[[Any, int], int | None]
) -> list[int]:
    """Read items as labels if all are labels, and otherwise as positions, by ``position``."""
    groups = _labelled(items, columns.labels)
    positions = [position(item, p) for item in items]
    by_position = [x for x in positions if x is not None]
    if all(groups):
        by_label = _joined(groups, p)
        if len(by_position) == len(items) and by_position != by_label:
            warn(
                "These numbers are both labels and positions of columns, and were taken as labels. "
                f"{_REMEDY}"
            )
        return by_label
    if len(by_position) < len(items):
        are_positions = [x is not None for x in positions]
        raise _unknown(items, list(map(bool, groups)), are_positions, p, columns)
    doubtful = [x for x, at, group in zip(items, positions, groups, strict=True) if group != [at]]
    if _lie_among(doubtful, columns.labels):
        absent = next(item for item, group in zip(items, groups, strict=True) if not group)
        warn(
            f"The labels of the columns are numbers, but {absent!r} is not one of them, so every "
            f"number was taken as a position. {_REMEDY}"
        )
    return by_position


def _is_from_nonzero(given: Any) -> bool:
    """Return whether ``given`` is a tuple of one vector, as ``np.nonzero(mask)`` returns."""
    return isinstance(given, tuple) and len(given) == 1 and getattr(given[0], "ndim", 0) == 1


def _from_slice(given: slice, p: int) -> np.ndarray:
    try:
        return np.arange(p)[given]
    except TypeError:
        raise TypeError(
            f"A slice selects columns by position, so it must have integer bounds; got {given}. "
            "For a range of labels, pass a boolean mask."
        ) from None


def _from_tuple(given: tuple[Any, ...], p: int, columns: Columns) -> list[int]:
    """Read a tuple as one label if it is one, and otherwise as several labels or positions."""
    (group,) = _labelled([given], columns.labels)
    if group:
        return list(group)
    kept = _from_items(_as_list(given), p, columns, _position)
    keys = [] if columns.labels is None else columns.labels.keys
    is_like_a_label = any(isinstance(key, tuple) and len(key) == len(given) for key in keys)
    if is_like_a_label and all(map(_is_integer, given)):
        warn(
            f"No column has the label {given!r}, so its numbers were taken as separate columns. "
            "If you intend that, pass them as a list."
        )
    return kept


def _warn_of_lost_labels() -> None:
    warn(
        f"These numbers were taken as positions, although they may be labels. {_LOST_LABELS} "
        "Select by label before that, or pass a boolean mask."
    )


def _listed(given: Any, p: int, columns: Columns, traced: bool) -> Sequence[int] | np.ndarray:
    """Return the positions of the columns that ``given`` names, in the order given."""
    if isinstance(given, slice):
        return _from_slice(given, p)
    if _is_mask(given):
        return _from_mask(given, p, columns)
    if _is_from_nonzero(given):
        return _from_items(_as_list(given[0]), p, Columns(), _position)
    if _is_index(given) and columns.labels is not None and len(given):
        return _from_index(given, p, columns.labels)
    if isinstance(given, tuple):
        kept = _from_tuple(given, p, columns)
    else:
        kept = _from_items(_as_list(given), p, columns, _position)
    # One trace serves labelled and unlabelled estimates alike, so an index is always in doubt.
    if columns.labels is None and (columns.lost_numbers or (traced and _is_index(given))):
        _warn_of_lost_labels()
    return sorted(kept) if isinstance(given, Set) else kept


def read_selection(given: Any, p: int, columns: Columns, traced: bool) -> np.ndarray:
    """Convert a selection of columns to an increasing array of column indices.

    The selection may be a boolean mask, a slice, integer positions or labels. ``traced`` says
    whether the estimate's arrays are traced.
    """
    if is_traced(given):
        raise TypeError(
            "columns determines array shapes, so under jit it must be static or a NumPy array."
        )
    kept = np.array(_listed(given, p, columns, traced), np.int32)
    if not len(kept):
        raise ValueError("The selection is empty. Choose at least one column.")
    if np.any(np.diff(kept) <= 0):
        first = int(np.argmax(np.diff(kept) <= 0))
        raise ValueError(
            "columns must be in the estimate's order, each once, since a band cannot be reordered; "
            f"but position {kept[first + 1]} comes after {kept[first]}. Sort them, or pass a mask."
        )
    return kept


def _read_cell(given: tuple[Any, ...], p: int, columns: Columns, grid: Grid) -> list[int]:
    """Read a tuple as one label if it is one, and otherwise as the indices of a grid's cell."""
    position = _position_of_cell(given, grid)
    if position is None and not any(_labelled([given], columns.labels)):
        raise ValueError(f"column {given} is not a label, nor a cell of {grid}.")
    return _from_items([given], p, columns, lambda *_: position)


def read_column(given: Any, p: int, columns: Columns) -> int:
    """Return the index of the one column that ``given`` names, by the rule of `read_selection`.

    On a grid, a position may also be given as the tuple of a cell's indices.
    """
    kept: Sequence[int] | np.ndarray
    is_tuple = isinstance(given, tuple) and not (_is_from_nonzero(given) or _is_mask(given))
    if is_tuple and isinstance(columns.geometry, Grid):
        kept = _read_cell(given, p, columns, columns.geometry)
    else:
        kept = _listed([given] if is_tuple else given, p, columns, traced=False)
    if len(kept) == 1:
        return int(kept[0])
    if len(kept) > 1 and any(_labelled([given], columns.labels)):
        raise ValueError(f"The columns at {kept} share the label {given!r}. Pass a position.")
    raise ValueError(f"column must name exactly one column, but it names {len(kept)}.")
