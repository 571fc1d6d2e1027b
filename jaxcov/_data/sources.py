"""What an estimate is made from: rows, their moments, or the moments of each fold."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from jaxcov._data import sharded_summaries, summaries
from jaxcov._data.loading import Data, load
from jaxcov._data.moments import Moments, check_mergeable
from jaxcov._data.summaries import Summary
from jaxcov._data.tables import Table, read_data
from jaxcov._runtime import memory
from jaxcov._runtime.devices import Placement, band_placement, placement
from jaxcov._runtime.launch import run


@dataclasses.dataclass(frozen=True)
class PerFold:
    """Moments that have been checked to merge, one a fold."""

    parts: tuple[Moments, ...]


Source = Table | Moments | PerFold


class Extent(NamedTuple):
    """What is known of a source without reading its values.

    Attributes:
        width: How many diagonals of the sample covariance it can give.
        max_block_size: The largest blocks that it was gathered for.
    """

    batch: tuple[int, ...]
    n: int
    p: int
    dtype: Any
    width: int
    max_block_size: float


def _is_per_fold(X: Any) -> bool:
    return isinstance(X, (list, tuple)) and any(isinstance(part, Moments) for part in X)


def read_source(X: Any) -> Table | Moments:
    """Check the shape and type of rows or moments."""
    if _is_per_fold(X):
        raise TypeError('A list of Moments is for lambda0="auto". To pool them, pass sum(X).')
    if not isinstance(X, Moments):
        return read_data(X)
    if X.count < 2:
        raise ValueError(f"A covariance needs at least 2 rows, and these moments hold {X.count}.")
    return X


def read_tunable(X: Any) -> Table | PerFold:
    """Check the shape and type of rows, or of one `Moments` a fold."""
    if isinstance(X, Moments):
        raise ValueError(
            "Tuning holds rows out, so it needs one Moments a fold: pass moments(..., folds=5)."
        )
    if not _is_per_fold(X):
        return read_data(X)
    if not all(isinstance(part, Moments) and part.scatter.ndim == 2 for part in X):
        raise TypeError("To tune from moments, pass a list with one unbatched Moments a fold.")
    for part in X[1:]:
        check_mergeable(X[0], part)
    return PerFold(tuple(X))


def describe(source: Source) -> Extent:
    """The source's sizes."""
    if isinstance(source, Table):
        *batch, n, p = source.shape
        return Extent(tuple(batch), n, p, source.dtype, p, math.inf)
    parts = source.parts if isinstance(source, PerFold) else (source,)
    *batch, p, width = parts[0].scatter.shape
    dtype = np.result_type(*(part.scatter.dtype for part in parts))
    cap = min(part.max_block_size for part in parts)
    return Extent(tuple(batch), sum(part.count for part in parts), p, dtype, width, cap)


def locate(source: Source) -> Placement:
    """How the data is split over devices."""
    if isinstance(source, Table):
        return placement(source.array)
    return band_placement((source.parts[0] if isinstance(source, PerFold) else source).scatter)


def check_width(source: Source, width: int) -> None:
    """Refuse a band that the moments do not hold, or that would not fit in memory."""
    extent, place = describe(source), locate(source)
    if width > extent.width:
        raise ValueError(
            f"This needs {width} diagonals, but the moments were gathered with max_block_size="
            f"{extent.max_block_size:g} and hold {extent.width}. Gather them with a "
            "larger one, or ask for smaller blocks."
        )
    copies = memory.BAND_COPIES / place.parts(place.columns)
    memory.require_band(extent.batch, extent.p, width, extent.dtype, copies)


def summarize_data(data: Data, width: int, place: Placement) -> Summary:
    """The scatter band and the centre of each data set."""
    if place.mesh is not None:
        return sharded_summaries.summarize(data, width, place)
    return run(summaries.summarize, data, width=width)


def summarize_source(source: Table | Moments, width: int) -> Summary:
    """A scatter band at least this wide, and the centre."""
    if isinstance(source, Moments):
        return source.scatter, source._centre
    return summarize_data(load(source), width, locate(source))
