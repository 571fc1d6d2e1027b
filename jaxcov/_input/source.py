"""`Source`: what an estimate is made from, read and checked once. It is rows, or their moments."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._columns.columns import Columns
from jaxcov._columns.geometry import Geometry, Space, read_geometry
from jaxcov._input.checks import check_counts, check_effective_rows, check_finite, check_rows
from jaxcov._input.fields import columns_on, read_on
from jaxcov._input.per_row import read_row_weights, weights_of
from jaxcov._input.table import Table, as_rows, omits
from jaxcov._input.to_device import bucket, convert
from jaxcov._runtime import memory
from jaxcov._runtime.devices import Placement, band_placement, placement, to_host
from jaxcov._runtime.float64 import as_float32, as_float64, float64_if
from jaxcov._runtime.launch import run
from jaxcov._runtime.meshes import run_sharded
from jaxcov._runtime.tracing import is_eager, is_traced
from jaxcov._statistics.data import (
    MORE_THAN_ONE,
    Data,
    Totals,
    effective_rows,
    far_apart,
    select_columns,
    too_few,
    values_in_each_column,
)
from jaxcov._statistics.moments import Moments, common_columns, need_float64
from jaxcov._statistics.sample import Needs
from jaxcov._statistics.sharded import data_specs, sums_on_mesh
from jaxcov._statistics.sums import Sums, alike, footprint

T = TypeVar("T")

KEYWORDS = ("nan_policy", "fweights", "aweights", "geometry")


class Source(abc.ABC):
    """All but `load` and `sums` is known without reading the values.

    Attributes:
        array: An array that lies where the values do, and leads with the batch's axes.
        count: The number of rows, which is all that their sums need if they have no weights.
        effective_rows: What the rows are worth: with weights, an array with the batch's shape.
        frequencies: What could make the rows worth more than their count, if it is traced.
        width: How many diagonals of the sample covariance it can give.
        max_block_size: The largest blocks that it was gathered for.
        has_rows: Whether `load` gives `Data`, and not `Sums`.
        needs_float64: Whether gaps meet weights that are too far apart for float32.
    """

    columns: Columns
    array: Any
    place: Placement
    p: int
    dtype: np.dtype[Any]
    count: int
    effective_rows: Any
    frequencies: Any
    width: int
    max_block_size: float
    has_rows: bool
    needs_float64: bool

    @abc.abstractmethod
    def load(self, bucketed: bool = False) -> Any:
        """The checked values, on the device.

        Rows may be ``bucketed``: padded to a round number, so that nearby counts share programs.
        """

    @abc.abstractmethod
    def sums(self, width: int) -> Sums:
        """The sums of all the rows, at least this wide."""

    def for_fit(self, wanted: Needs, movable: bool, with_target: bool) -> Data | Sums:
        """What a fit had best start from."""
        return self.sums(wanted.width)

    @property
    def space(self) -> Space | None:
        """Where the columns that it loads lie."""
        return self.columns.space

    @property
    def batch(self) -> tuple[int, ...]:
        """The shape of the batch of data sets."""
        return self.array.shape[:-2]

    @property
    def n(self) -> int:
        """The most effective rows in the batch, rounded up. If they are traced, the most rows."""
        if not is_traced(rows := self.effective_rows):
            return math.ceil(np.max(rows) / (MORE_THAN_ONE if np.any(rows % 1) else 1))
        if isinstance(self.frequencies, np.ndarray):
            return int(self.frequencies.sum(axis=-1).max())
        return self.count

    def require_band(self, width: int) -> None:
        """Refuse a band that the source does not hold, or that would not fit in memory."""
        if width > self.width:
            raise ValueError(
                f"This needs {width} diagonals, but the moments were gathered with max_block_size="
                f"{self.max_block_size:g} and hold {self.width}. Gather them with a larger one, or "
                "ask for smaller blocks."
            )
        copies = (
            memory.BAND_COPIES * (1 + self.columns.omit) / self.place.parts(self.place.column_axes)
        )
        memory.require_band(self.batch, self.p, width, self.dtype, copies, on=self.array)

    def require_dense(self, copies: float) -> None:
        """Refuse a dense result of which so many copies would not fit in memory."""
        memory.require_dense(self.batch, self.p, self.dtype, copies, on=self.array)

    def computing(self, work: Callable[[], T]) -> T:
        """``work()``, in float64 if the weights need that, and rounded to `dtype` after."""
        with float64_if(self.needs_float64):
            result = work()
        rounded = self.needs_float64 and self.dtype == np.float32
        return jax.tree.map(as_float32, result) if rounded else result


class FromRows(Source):
    """Data sets, with checked weights in the order of their rows.

    Attributes:
        bucketed: Whether a fit loads them so.
    """

    has_rows, max_block_size = True, math.inf

    def __init__(
        self, table: Table, geometry: Geometry | None, f: Any, a: Any, bucketed: bool = False
    ) -> None:
        self.table, self.weights, self.bucketed = table, weights_of(f, a, table.dtype), bucketed
        self.columns = columns_on(table, geometry)
        self.array, self.place, self.dtype = table.array, placement(table.array), table.dtype
        if self.space is not None:  # its order mixes the columns, so each device needs them all
            self.place = dataclasses.replace(self.place, column_axes=())
        self.count, self.p = table.shape[-2:]
        self.effective_rows = (
            self.count if self.weights is None else self.weights.totals().effective_rows
        )
        self.frequencies, self.width = f, self.p
        self.needs_float64 = (
            table.omit and a is not None and is_eager(table.array, f, a) and far_apart(a)
        ) and check_finite(table).gaps

    def load(self, bucketed: bool = False, whole: bool = True) -> Data:
        """As `Source.load`. Rows that are not the ``whole`` table may leave columns empty."""
        table = (
            self.table.replace(array=as_float64(self.array)) if self.needs_float64 else self.table
        )
        padded = bucket(self.count) if bucketed else None
        data = convert(table, self.weights, padded, check_rows(self.table, self.weights).gaps)
        if data.seen is not None and whole:
            counts = run(values_in_each_column, (data,))
            check_counts(counts, table.labels, table.name, self.weights is not None)
            if is_traced(counts):  # a column with too few must then come out as NaN
                data = data._replace(seen=data.seen | too_few(counts, counts.dtype)[..., None, :])
        return self.inward(data)

    def inward(self, data: Data) -> Data:
        """Rows that lie where these do, with their columns in the internal order."""
        if self.space is None or self.columns.geometry is None:
            return data
        order = (self.columns.geometry._order,)
        if self.place.mesh is None:
            return run(select_columns, (data,), order)
        specs = data_specs(data, self.place)
        return run_sharded(
            select_columns, (data,), order, self.place, inputs=(specs,), outputs=specs
        )

    def sums(self, width: int, data: Data | None = None, movable: bool = True) -> Sums:
        """As `Source.sums`, or those of some ``data`` that lies where the rows do."""
        data = self.load() if data is None else data
        movable &= data.seen is not None  # or it would make no difference but to compile again
        if self.place.mesh is not None:
            return sums_on_mesh(data, width, movable, self.place)
        return run(Sums.of, (data,), entries=footprint(data, width), width=width, movable=movable)

    def for_fit(self, wanted: Needs, movable: bool, with_target: bool) -> Data | Sums:
        """The rows, so that one program can reuse the memory of their sums.

        They are summed apart if a new bucket then compiles only that step, or if they would
        otherwise be gathered from a mesh. Some parts and EM need the rows all the same.
        """
        data, apart = self.load(self.bucketed), self.bucketed or (with_target and self.place.mesh)
        needed = any(wanted[1:]) or (with_target and data.seen is not None)
        return self.sums(wanted.width, data, movable) if apart and not needed else data


def _values_in_each_part(parts: list[Sums], counts: list[float]) -> Array:
    pairs = jax.tree.map(lambda *xs: sum(xs), *(x.pairs for x in alike(parts, counts)))
    return pairs.effective_rows[:, 0]


def _effective_rows(parts: Sequence[Moments]) -> Any:
    totals = [part._totals or Totals(part.count, part.count, 0) for part in parts]
    xp = jnp if is_traced(totals) else np
    totals = totals if xp is jnp else jax.tree.map(lambda x: to_host(x).astype(float), totals)
    unit = functools.reduce(xp.maximum, [x.unit for x in totals])
    weight = sum(x.weight * xp.exp2(x.unit - unit) for x in totals)
    return effective_rows(weight, sum(x.squares * xp.exp2(2 * (x.unit - unit)) for x in totals))


class FromMoments(Source):
    """One `Moments`, or for tuning one a fold."""

    has_rows = False

    def __init__(self, parts: Sequence[Moments], omit: bool, geometry: Geometry | None) -> None:
        columns = common_columns(parts)
        if geometry is not None and (
            len(geometry) != parts[0].scatter.shape[-2]
            or geometry._for_labels(columns.labels) != columns.geometry
        ):
            raise ValueError(
                f"These moments were gathered with geometry={columns.geometry}, and a band cannot "
                f"be reordered. Pass {geometry} to jaxcov.moments."
            )
        self.parts, self.columns = parts, columns.replace(omit=omit or columns.omit)
        self.array, self.place = parts[0].scatter, band_placement(parts[0].scatter)
        self.p, self.width = self.array.shape[-2:]
        self.dtype = np.result_type(*(part.scatter.dtype for part in parts))
        self.count = sum(part.count for part in parts)
        self.max_block_size = min(part.max_block_size for part in parts)
        self.frequencies = [part._totals for part in parts if part._totals]
        self.effective_rows = _effective_rows(parts) if self.frequencies else self.count
        self.needs_float64 = need_float64([part._sums for part in parts])
        if self.count < 2:
            raise ValueError(
                f"A covariance needs at least 2 rows, and these moments hold {self.count}."
            )
        check_effective_rows(self.effective_rows, self.dtype)
        self.dtype = np.dtype(jax.dtypes.canonicalize_dtype(self.dtype))

    def load(self, bucketed: bool = False) -> list[Sums]:
        """As `Source.load`: the sums of each part."""
        parts, counts = [x._sums for x in self.parts], [float(x.count) for x in self.parts]
        parts = as_float64(parts) if self.needs_float64 else parts
        if any(part.pairs for part in parts) and is_eager(parts):
            diagonals = [part.bands(lambda band: band[..., :1]) for part in parts]
            values = run(_values_in_each_part, (diagonals,), (counts,))
            check_counts(
                self.columns.outward(values, -1),
                self.columns.labels,
                "these moments",
                bool(self.frequencies),
            )
        return parts

    def sums(self, width: int) -> Sums:
        (sums,) = self.load()
        return sums


def read_rows(
    X: Any,
    name: str = "X",
    min_rows: int = 2,
    *,
    nan_policy: Any = "raise",
    fweights: Any = None,
    aweights: Any = None,
    geometry: Any = None,
) -> FromRows:
    """Check data sets, and the weights of their rows."""
    table = read_on(X, name, Columns(None, omits(nan_policy), read_geometry(geometry)))
    table = as_rows(table, 1 if fweights is not None else min_rows)
    f = read_row_weights(fweights, "fweights", table.shape, table.index)
    source = FromRows(
        table, geometry, f, read_row_weights(aweights, "aweights", table.shape, table.index)
    )
    if min_rows > 1:
        check_effective_rows(source.effective_rows, source.dtype)
    return source


def take_keywords(options: dict[str, Any]) -> dict[str, Any]:
    """Remove from ``options`` those that describe the table, and return the given ones."""
    return {name: value for name in KEYWORDS if (value := options.pop(name, None)) is not None}


def read_source(X: Any, for_tuning: bool = False, **keywords: Any) -> Source:
    """Check rows or moments. ``keywords`` are those of `read_rows`."""
    per_fold = isinstance(X, (list, tuple)) and any(isinstance(part, Moments) for part in X)
    if not (per_fold or isinstance(X, Moments)):
        return X if isinstance(X, Source) else read_rows(X, **keywords)
    if per_fold and not for_tuning:
        raise TypeError('A list of Moments is for lambda0="auto". To pool them, pass sum(X).')
    if for_tuning and not per_fold:
        raise ValueError(
            "Tuning holds rows out, so it needs one Moments a fold: pass moments(..., folds=5)."
        )
    if per_fold and not all(isinstance(x, Moments) and x.scatter.ndim == 2 for x in X):
        raise TypeError("To tune from moments, pass a list with one unbatched Moments a fold.")
    if keywords.keys() - {"nan_policy", "geometry"}:
        raise TypeError("Moments keep no rows to weigh. Give the weights to jaxcov.moments.")
    omit = omits(keywords.get("nan_policy", "raise"))
    geometry = read_geometry(keywords.get("geometry"))
    return FromMoments(X if per_fold else [X], omit, geometry)
