"""Defines `Source`, the validated input of a fit: either data rows or accumulated `Moments`."""

import abc
import copy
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
from jaxcov._columns.geometry import Geometry, Space, Unordered
from jaxcov._input.checks import check_counts, check_effective_rows, check_finite, check_rows
from jaxcov._input.covariance_as_rows import warn_if_covariance
from jaxcov._input.fields import columns_on, read_observations
from jaxcov._input.per_row import read_row_weights, weights_of
from jaxcov._input.table import Table, require_rows
from jaxcov._input.to_device import bucket, convert
from jaxcov._runtime import memory
from jaxcov._runtime.devices import Placement, band_placement, placement, to_host
from jaxcov._runtime.float64 import as_float32, as_float64, float64_if
from jaxcov._runtime.launch import run
from jaxcov._runtime.meshes import run_sharded
from jaxcov._runtime.tracing import AnyArray, is_eager, is_traced
from jaxcov._statistics.data import (
    MORE_THAN_ONE,
    Data,
    Totals,
    effective_rows,
    select_columns,
    too_few_rows,
    values_in_each_column,
    weights_span_too_wide,
)
from jaxcov._statistics.moments import Moments, common_columns, need_float64
from jaxcov._statistics.sample import Needs
from jaxcov._statistics.sharded import data_specs, sums_on_mesh
from jaxcov._statistics.sums import Sums, alike, footprint

T = TypeVar("T")


@dataclasses.dataclass(frozen=True, kw_only=True)
class TableOptions:
    """The user's options that describe a data set: missing values, row weights and geometry.

    The weights are not yet validated, because validating them requires the data.

    Attributes:
        omit: Whether NaN marks a missing value, as with ``nan_policy="omit"``.
    """

    omit: bool = False
    fweights: Any = None
    aweights: Any = None
    geometry: Geometry | None = None


class Source(abc.ABC):
    """The validated input of a fit: either data rows or accumulated moments.

    All attributes are available without loading the values.

    Attributes:
        array: An array on the same devices as the values, whose leading axes are the batch axes.
        place: The sharding of the values over a device mesh.
        count: The number of rows. Without weights, the sums need no other normalization.
        effective_rows: The effective sample size. With weights, it is an array of the batch's
            shape.
        unbounded: Whether traced weights could make the effective sample size exceed ``count``.
        width: The number of diagonals of the sample covariance that are available.
        max_block_size: The largest block size that the moments were accumulated for.
        has_rows: Whether the rows themselves (`Data`) are available, and not only their `Sums`.
        needs_float64: Whether there are both missing values and weights whose range is too wide for
            float32.
    """

    columns: Columns
    array: AnyArray
    place: Placement
    p: int
    dtype: np.dtype
    count: int
    effective_rows: int | AnyArray
    unbounded: bool
    width: int
    max_block_size: float
    has_rows: bool
    needs_float64: bool

    @abc.abstractmethod
    def sums(self, width: int) -> Sums:
        """Return the `Sums` of all rows, with at least ``width`` diagonals of cross-products."""

    def for_fit(self, needs: Needs, *, movable: bool, with_target: bool) -> Data | Sums:
        """Return the rows or their `Sums`, whichever is the better starting point for a fit.

        Args:
            needs: The statistics that the fit requires.
            movable: Whether the sums must allow recentring about a different mean.
            with_target: Whether the fit shrinks towards a target.
        """
        return self.sums(needs.width)

    @property
    def imputes(self) -> bool:
        """Whether there are rows with possibly missing values, which a fit can impute by EM.

        Only a fit that shrinks towards a target imputes them.
        """
        return False

    def without_blocks(self) -> "Source":
        """Return the source to use for a fit in which block thresholding has zero weight.

        Such a fit does not depend on the column order that defines the blocks, so the result may
        use an internal order that gives a narrower band.
        """
        return self

    def with_round_row_count(self) -> "Source":
        """Return a source whose rows a fit pads, so that similar numbers of rows share a program.

        Only a single table on one device is padded, and only outside ``jit``.
        """
        return self

    @property
    def space(self) -> Space | None:
        """The columns' positions in the internal order; ``None`` for an evenly spaced line."""
        return self.columns.space

    @property
    def batch(self) -> tuple[int, ...]:
        """The shape of the batch of data sets."""
        return self.array.shape[:-2]

    @property
    def n(self) -> int:
        """The largest effective sample size in the batch, rounded up to an integer.

        If the effective sample size is traced, this is the largest number of rows.
        """
        if is_traced(self.effective_rows):
            return self._max_rows
        rows = np.asarray(self.effective_rows)
        rounding = MORE_THAN_ONE if np.any(rows % 1) else 1
        return math.ceil(rows.max() / rounding)

    @property
    def _max_rows(self) -> int:
        """The largest number of rows in the batch, counting frequency weights where known."""
        return self.count

    def require_band(self, width: int, remedy: str = memory.NARROWER_BAND, kept: int = 0) -> None:
        """Raise if a band of ``width`` diagonals is unavailable, or would not fit in memory.

        ``remedy`` names the argument that sets the width. ``kept`` other bands are held meanwhile.
        """
        if width > self.width:
            raise ValueError(
                f"This needs {width} diagonals, but the moments were gathered with max_block_size="
                f"{self.max_block_size:g} and hold {self.width}. Recompute them with a larger "
                f"max_block_size, or ask for smaller blocks.{self.columns.remote_site_hint()}"
            )
        copies = (memory.BAND_COPIES + kept) * (2 if self.columns.omit else 1)
        devices = self.place.parts(self.place.column_axes)
        memory.require_band(
            self.batch,
            self.p,
            width,
            self.dtype,
            copies / devices,
            on=self.array,
            remedy=remedy + self.columns.bandwidth_hint(),
        )

    def require_dense(self, copies: float, remedy: str = memory.USE_FIT) -> None:
        """Raise if ``copies`` dense ``p x p`` matrices per data set would not fit in memory."""
        memory.require_dense(self.batch, self.p, self.dtype, copies, on=self.array, remedy=remedy)

    def computing(self, work: Callable[[], T]) -> T:
        """Call ``work()``, in float64 if the weights need it, and round the result to `dtype`."""
        with float64_if(self.needs_float64):
            result = work()
        if self.needs_float64 and self.dtype == np.float32:
            return jax.tree.map(as_float32, result)
        return result


class FromRows(Source):
    """A source that holds one or more data sets, with validated weights aligned to their rows.

    Attributes:
        frequencies: The frequency weights, ``fweights``.
        bucketed: Whether a fit pads the number of rows to a round number, as `load` can, so that
            similar numbers of rows share a compiled program.
    """

    has_rows = True
    max_block_size = math.inf

    def __init__(
        self,
        table: Table,
        geometry: Geometry | None,
        fweights: AnyArray | None,
        aweights: AnyArray | None,
        bucketed: bool = False,
    ) -> None:
        self.table = table
        self.weights = weights_of(fweights, aweights, table.dtype)
        self.frequencies = fweights
        self.bucketed = bucketed
        self.columns = columns_on(table, geometry)
        self.array = table.array
        self.dtype = table.dtype
        self.count, self.p = table.shape[-2:]
        self.width = self.p
        self.place = placement(table.array)
        if self.space is not None:  # columns get permuted, so each device needs all of them
            self.place = dataclasses.replace(self.place, column_axes=())
        self.effective_rows = self.count
        if self.weights is not None:
            self.effective_rows = self.weights.totals().effective_rows
        self.unbounded = is_traced(fweights)
        self.needs_float64 = False
        if table.omit and aweights is not None and is_eager(table.array, fweights, aweights):
            self.needs_float64 = (
                weights_span_too_wide(np.asarray(aweights)) and check_finite(table).has_missing
            )

    @property
    def _max_rows(self) -> int:
        if isinstance(self.frequencies, np.ndarray):
            return int(self.frequencies.sum(axis=-1).max())
        return self.count

    @functools.cached_property
    def imputes(self) -> bool:
        return self.table.omit and check_finite(self.table).has_missing

    def without_blocks(self) -> "FromRows":
        geometry = self.columns.geometry
        if geometry is None:
            return self
        narrowest = geometry._sorted_for(blocks=False)
        if narrowest is geometry:
            return self
        source = copy.copy(self)
        source.columns = dataclasses.replace(self.columns, geometry=narrowest)
        return source

    def with_round_row_count(self) -> "FromRows":
        if self.batch or self.place.mesh is not None or not is_eager(self.array, self.weights):
            return self
        source = copy.copy(self)
        source.bucketed = True
        return source

    def load(self, bucketed: bool = False, whole: bool = True) -> Data:
        """Validate the values, and move them to the device with the columns in internal order.

        Args:
            bucketed: Whether to pad the number of rows to a round number, so that similar numbers
                of rows share a compiled program.
            whole: Whether these rows are the complete data set. If so, every column must have at
                least two observed values.
        """
        has_missing = check_rows(self.table, self.weights).has_missing
        table = self.table
        if self.needs_float64:
            table = table.replace(array=as_float64(self.array))
        data = convert(table, self.weights, bucket(self.count) if bucketed else None, has_missing)
        if data.observed is not None and whole:
            counts = run(values_in_each_column, (data,))
            check_counts(counts, self.columns, table.name, self.weights is not None)
            if is_traced(counts):  # cannot raise, so make columns with too few values NaN
                data = data._replace(
                    observed=data.observed | too_few_rows(counts, counts.dtype)[..., None, :]
                )
        return self._inward(data)

    def _inward(self, data: Data) -> Data:
        geometry = self.columns.geometry
        if self.space is None or geometry is None:
            return data
        order = (geometry._order,)
        if self.place.mesh is None:
            return run(select_columns, (data,), order)
        specs = data_specs(data, self.place)
        return run_sharded(
            select_columns, (data,), order, self.place, inputs=(specs,), outputs=specs
        )

    def sums(self, width: int, data: Data | None = None, movable: bool = True) -> Sums:
        """Compute the `Sums` of the rows, with ``width`` diagonals of cross-products.

        Args:
            width: The number of diagonals.
            data: Rows to sum in place of the source's own. They must have the same sharding.
            movable: Whether the sums must allow recentring and merging when values are missing.
        """
        if data is None:
            data = self.load()
        if data.observed is None:
            movable = False  # irrelevant without missing values, so avoid a recompilation
        if self.place.mesh is not None:
            return sums_on_mesh(data, width, movable, self.place)
        return run(Sums.of, (data,), entries=footprint(data, width), width=width, movable=movable)

    def for_fit(self, needs: Needs, *, movable: bool, with_target: bool) -> Data | Sums:
        """Return the loaded rows for a fit, or their `Sums` if summing separately is better.

        Returning the rows lets one compiled program sum and fit them, and reuse the memory of the
        sums. They are summed separately if they are bucketed, so that a new number of rows
        recompiles only the summation, or if they would otherwise be gathered from a device mesh.
        Even then the rows are returned if EM or a part of the shrinkage target needs them.
        """
        data = self.load(self.bucketed)
        sum_separately = self.bucketed or (with_target and self.place.mesh is not None)
        needs_rows = needs.beyond_band or (with_target and data.observed is not None)
        if sum_separately and not needs_rows:
            return self.sums(needs.width, data, movable)
        return data


def _observed_counts(parts: list[Sums], counts: list[float]) -> Array:
    """Return each column's effective number of observed values, totalled over ``parts``.

    ``parts`` holds the sums of data with missing values, and ``counts`` their numbers of rows.
    """
    each = [part.pairs for part in alike(parts, counts)]
    pairs = jax.tree.map(lambda *bands: sum(bands), *each)
    return pairs.effective_rows[:, 0]


def _effective_rows(parts: Sequence[Moments]) -> AnyArray:
    """Return the combined effective sample size of several `Moments`, some of them weighted."""
    totals = []
    for part in parts:
        count = np.asarray(float(part.count))
        totals.append(part._totals or Totals(weight=count, squares=count, unit=np.zeros(())))
    xp = jnp if is_traced(totals) else np
    if xp is np:
        totals = jax.tree.map(lambda x: to_host(x).astype(float), totals)
    unit = functools.reduce(xp.maximum, [x.unit for x in totals])
    weight = sum(x.weight * xp.exp2(x.unit - unit) for x in totals)
    squares = sum(x.squares * xp.exp2(2 * (x.unit - unit)) for x in totals)
    return effective_rows(weight, squares)


class FromMoments(Source):
    """A source that holds one `Moments` object, or one per cross-validation fold for tuning."""

    has_rows = False

    def __init__(self, parts: Sequence[Moments], omit: bool, geometry: Geometry | None) -> None:
        columns = common_columns(parts)
        self.parts = parts
        self.columns = columns.replace(omit=omit or columns.omit)
        self.array = parts[0].scatter
        self.place = band_placement(parts[0].scatter)
        self.p, self.width = self.array.shape[-2:]
        self.count = sum(part.count for part in parts)
        self.max_block_size = min(part.max_block_size for part in parts)
        self._weighted = any(part._totals for part in parts)
        self.effective_rows = _effective_rows(parts) if self._weighted else self.count
        self.unbounded = is_traced([part._totals for part in parts])
        self.needs_float64 = need_float64([part._sums for part in parts])
        stored_dtype = np.result_type(*(part.scatter.dtype for part in parts))
        self.dtype = np.dtype(jax.dtypes.canonicalize_dtype(stored_dtype))
        if isinstance(geometry, Unordered) and columns.geometry is None:
            self.columns = dataclasses.replace(self.columns, geometry=geometry)
        elif geometry is not None:
            self._require_geometry(geometry)
        if self.count < 2:
            raise ValueError(
                f"A covariance needs at least 2 rows, and these moments hold {self.count}."
            )
        check_effective_rows(self.effective_rows, stored_dtype)

    def _require_geometry(self, geometry: Geometry) -> None:
        own = self.columns.geometry
        if not geometry._suits(self.p) or geometry._for_labels(self.columns.labels) != own:
            raise ValueError(
                f"These moments were gathered with geometry={own}, and a band cannot be "
                f"reordered. Recompute them, passing geometry={geometry} to jaxcov.moments."
            )

    def load(self) -> list[Sums]:
        """Return the `Sums` of each `Moments`, after checking that every column has enough data."""
        parts = [part._sums for part in self.parts]
        if self.needs_float64:
            parts = as_float64(parts)
        if any(part.pairs for part in parts) and is_eager(parts):
            diagonals = [part.bands(lambda band: band[..., :1]) for part in parts]
            counts = [float(part.count) for part in self.parts]
            values = self.columns.outward(run(_observed_counts, (diagonals,), (counts,)), -1)
            check_counts(values, self.columns, "these moments", self._weighted)
        return parts

    def sums(self, width: int) -> Sums:
        (sums,) = self.load()
        return sums


def read_rows(X: Any, options: TableOptions, name: str = "X", min_rows: int = 2) -> FromRows:
    """Validate one or more data sets and their row weights, and return them as a source."""
    table = read_observations(X, name, Columns(None, options.omit, options.geometry))
    table = require_rows(table, min_rows if options.fweights is None else 1)
    warn_if_covariance(table)
    fweights = read_row_weights(options.fweights, "fweights", table.shape, table.index)
    aweights = read_row_weights(options.aweights, "aweights", table.shape, table.index)
    source = FromRows(table, options.geometry, fweights, aweights)
    if min_rows > 1:
        check_effective_rows(source.effective_rows, source.dtype)
    return source


def read_source(X: Any, options: TableOptions, *, for_tuning: bool = False) -> Source:
    """Validate ``X``, which is data or `Moments`, and return it as a `Source`.

    With ``for_tuning``, moments must be given as a list with one `Moments` per fold.
    """
    if isinstance(X, Source):
        return X
    per_fold = isinstance(X, (list, tuple)) and any(isinstance(part, Moments) for part in X)
    if not (per_fold or isinstance(X, Moments)):
        return read_rows(X, options)
    if per_fold and not for_tuning:
        raise TypeError(
            'A list of Moments is accepted only with lambda0="auto". To combine them, pass sum(X).'
        )
    if for_tuning and not per_fold:
        raise ValueError(
            "Tuning uses cross-validation, so it needs one Moments per fold. "
            "Pass moments(..., folds=5)."
        )
    if per_fold and not all(isinstance(x, Moments) and x.scatter.ndim == 2 for x in X):
        raise TypeError("To tune from moments, pass a list with one unbatched Moments per fold.")
    if options.fweights is not None or options.aweights is not None:
        raise TypeError(
            "Moments keep no rows, so row weights cannot be applied to them. "
            "Pass the weights to jaxcov.moments."
        )
    return FromMoments(X if per_fold else [X], options.omit, options.geometry)
