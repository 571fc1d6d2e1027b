"""What an estimate is made from: rows, their moments, or the moments of each fold."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._columns.labels import Labels
from jaxcov._input.checks import check_counts
from jaxcov._input.table import Table, omits
from jaxcov._input.to_device import load
from jaxcov._input.weights import read_rows
from jaxcov._runtime import memory
from jaxcov._runtime.batches import first_array
from jaxcov._runtime.devices import Placement, band_placement, placement, to_host
from jaxcov._runtime.launch import run
from jaxcov._runtime.tracing import is_eager, is_traced
from jaxcov._statistics.data import MORE_THAN_ONE, Data, Totals, effective_rows
from jaxcov._statistics.moments import Moments, check_mergeable
from jaxcov._statistics.sharded import summarize_on_mesh
from jaxcov._statistics.sums import Sums, alike


@dataclasses.dataclass(frozen=True)
class PerFold:
    """Moments that have been checked to merge, one a fold."""

    parts: tuple[Moments, ...]


Source = Table | Moments | PerFold


class Extent(NamedTuple):
    """What is known of a source without reading its values.

    Attributes:
        n: The effective number of rows, rounded up; the most in a batch. If the weights are traced,
            the number of rows.
        width: How many diagonals of the sample covariance it can give.
        max_block_size: The largest blocks that it was gathered for.
        unbounded: Whether traced frequencies could make the rows worth more than ``n``.
    """

    batch: tuple[int, ...]
    n: int
    p: int
    dtype: Any
    width: int
    max_block_size: float
    unbounded: bool


def _is_per_fold(X: Any) -> bool:
    return isinstance(X, (list, tuple)) and any(isinstance(part, Moments) for part in X)


def _check_moments(parts: Sequence[Moments], keywords: dict[str, Any]) -> list[Moments]:
    if keywords.keys() - {"nan_policy"}:
        raise TypeError("Moments keep no rows to weigh. Give the weights to jaxcov.moments.")
    omit = omits(keywords.get("nan_policy", "raise"))
    parts = [dataclasses.replace(part, _omit=True) if omit else part for part in parts]
    if any(part._pairs for part in parts) and is_eager(parts):
        diagonals = [part._sums.bands(lambda band: band[..., :1]) for part in parts]
        counts = run(_values_in_each_column, (diagonals,), ([float(x.count) for x in parts],))
        check_counts(counts, labels_of(PerFold(tuple(parts))), "these moments")
    return parts


def _values_in_each_column(parts: list[Sums], counts: list[float]) -> Array:
    pairs = jax.tree.map(lambda *xs: sum(xs), *(x.pairs for x in alike(parts, counts)))
    return pairs.rows[:, 0]


def read_source(X: Any, **keywords: Any) -> Table | Moments:
    """Check the shape and type of rows or moments. ``keywords`` are those of `read_rows`."""
    if _is_per_fold(X):
        raise TypeError('A list of Moments is for lambda0="auto". To pool them, pass sum(X).')
    if not isinstance(X, Moments):
        return read_rows(X, **keywords)
    if (n := describe(X).n) < 2:
        raise ValueError(f"A covariance needs at least 2 rows, and these moments hold {n}.")
    return _check_moments([X], keywords)[0]


def read_tunable(X: Any, **keywords: Any) -> Table | PerFold:
    """Check the shape and type of rows, or of one `Moments` a fold."""
    if isinstance(X, Moments):
        raise ValueError(
            "Tuning holds rows out, so it needs one Moments a fold: pass moments(..., folds=5)."
        )
    if not _is_per_fold(X):
        return read_rows(X, **keywords)
    if not all(isinstance(part, Moments) and part.scatter.ndim == 2 for part in X):
        raise TypeError("To tune from moments, pass a list with one unbatched Moments a fold.")
    labelled = next((part for part in X if part._labels), X[0])
    for part in X:
        check_mergeable(labelled, part)
    return PerFold(tuple(_check_moments(X, keywords)))


def _parts(source: Moments | PerFold) -> tuple[Moments, ...]:
    return source.parts if isinstance(source, PerFold) else (source,)


def labels_of(source: Source) -> Labels | None:
    """The columns' labels."""
    if isinstance(source, Table):
        return source.labels
    return next(filter(None, (part._labels for part in _parts(source))), None)


def allows_gaps(source: Source) -> bool:
    """Whether it was read with ``nan_policy="omit"``."""
    return source.omit if isinstance(source, Table) else any(x._omit for x in _parts(source))


def count_of(source: Table | Moments) -> float:
    """The number of rows, which is all that their sums needs if they have no weights."""
    return float(source.count if isinstance(source, Moments) else source.shape[-2])


def rows_of(source: Source) -> Any:
    """The effective number of rows: a number, or with weights an array with the batch's shape."""
    if isinstance(source, Table):
        return source.shape[-2] if source.weights is None else source.weights.totals().rows
    parts = _parts(source)
    if not any(part._totals for part in parts):
        return sum(part.count for part in parts)
    totals = [part._totals or Totals(part.count, part.count, 0) for part in parts]
    xp = jnp if is_traced(totals) else np
    totals = totals if xp is jnp else jax.tree.map(lambda x: to_host(x).astype(float), totals)
    unit = functools.reduce(xp.maximum, [x.unit for x in totals])
    weight = sum(x.weight * xp.exp2(x.unit - unit) for x in totals)
    return effective_rows(weight, sum(x.squares * xp.exp2(2 * (x.unit - unit)) for x in totals))


def describe(source: Source) -> Extent:
    """The source's sizes."""
    if isinstance(source, Table):
        *batch, n, p = source.shape
        dtype, width, cap = source.dtype, p, math.inf
        frequencies = source.weights and source.weights.frequencies
    else:
        parts = _parts(source)
        *batch, p, width = parts[0].scatter.shape
        dtype = np.result_type(*(part.scatter.dtype for part in parts))
        n, cap = sum(part.count for part in parts), min(part.max_block_size for part in parts)
        frequencies = [part._totals for part in parts]
    if not is_traced(rows := rows_of(source)):
        n = math.ceil(np.max(rows) / MORE_THAN_ONE) if np.any(rows % 1) else int(np.max(rows))
    elif isinstance(frequencies, np.ndarray):
        n = int(frequencies.sum(axis=-1).max())
    return Extent(tuple(batch), n, p, dtype, width, cap, is_traced(frequencies))


def array_of(source: Source) -> Any:
    """An array that lies where the source does."""
    return source.array if isinstance(source, Table) else _parts(source)[0].scatter


def locate(source: Source) -> Placement:
    """How the data is split over devices."""
    return (placement if isinstance(source, Table) else band_placement)(array_of(source))


def check_width(source: Source, width: int) -> None:
    """Refuse a band that the moments do not hold, or that would not fit in memory."""
    extent, place = describe(source), locate(source)
    if width > extent.width:
        raise ValueError(
            f"This needs {width} diagonals, but the moments were gathered with max_block_size="
            f"{extent.max_block_size:g} and hold {extent.width}. Gather them with a "
            "larger one, or ask for smaller blocks."
        )
    copies = memory.BAND_COPIES * (1 + allows_gaps(source)) / place.parts(place.columns)
    memory.require_band(extent.batch, extent.p, width, extent.dtype, copies, on=array_of(source))


def footprint(data: Data | Sums, width: int) -> int:
    """About how many entries one data set's work holds, which sets how many go at once."""
    *_, rows, columns = first_array(data).shape
    return rows * columns + (columns if isinstance(data, Data) else rows) * width


def summarize_data(data: Data, width: int, place: Placement, movable: bool = True) -> Sums:
    """The sums of each data set."""
    movable &= data.seen is not None  # or it would make no difference but to compile again
    if place.mesh is not None:
        return summarize_on_mesh(data, width, movable, place)
    return run(Sums.of, (data,), entries=footprint(data, width), width=width, movable=movable)


def summarize_source(source: Table | Moments, width: int) -> Sums:
    """A sums at least this wide."""
    if isinstance(source, Moments):
        return source._sums
    return summarize_data(load(source), width, locate(source))
