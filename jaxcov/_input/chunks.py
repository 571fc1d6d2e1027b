"""A stream of row chunks as checked tables, each with its share of the weights."""

import collections
import math
import mmap
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcov._columns.columns import Columns
from jaxcov._columns.geometry import Geometry
from jaxcov._columns.labels import Labels, warn_unmatched
from jaxcov._input.checks import Ranges, check_spread, check_squares
from jaxcov._input.fields import columns_on, read_observations
from jaxcov._input.per_row import read_weight_vector
from jaxcov._input.table import Table, omits
from jaxcov._runtime.devices import Device, device_of
from jaxcov._statistics.data import far_apart
from jaxcov._statistics.products import ROWS_PER_SUM

# Rows are regrouped into batches of about this many entries, so one program serves every chunk.
_BATCH_ENTRIES = 2**22
# A merge reads the whole band, which costs about as much as the products of this many rows.
_LEAST_ROWS = 64

Vector = NDArray[np.float64]


def rows_at_a_time(p: int) -> int:
    """How many rows to read and summarise together."""
    return min(max(_BATCH_ENTRIES // max(p, 1), _LEAST_ROWS), ROWS_PER_SUM)


def _releasable_pages(X: Any) -> mmap.mmap | None:
    """The mapped file under an array, if its pages may be given back to the system.

    They count as our memory until then. Copy-on-write ones hold the user's changes, and must stay.
    """
    base = X
    while isinstance(base, np.ndarray):
        base = base.base
    if not isinstance(base, mmap.mmap) or not hasattr(mmap, "MADV_DONTNEED"):
        return None
    may_copy_on_write = getattr(X, "mode", "c") == "c"
    return None if may_copy_on_write else base


def slices(X: Any) -> Iterator[Any]:
    """An array's rows, a batch at a time."""
    pages = _releasable_pages(X)
    by_position = getattr(X, "iloc", X)
    step = rows_at_a_time(math.prod(X.shape[1:]))
    for top in range(0, max(X.shape[0], 1), step):
        yield by_position[top : top + step]
        if pages is not None:
            pages.madvise(mmap.MADV_DONTNEED)


def _comes_in_pieces(weights: Any) -> bool:
    """Whether the user's weights are an iterable of pieces, and not one vector for all rows."""
    if hasattr(weights, "shape") or isinstance(weights, str) or not isinstance(weights, Iterable):
        return False
    is_list_of_numbers = isinstance(weights, Sequence) and all(map(np.isscalar, weights[:1]))
    return not is_list_of_numbers


class _Taken(NamedTuple):
    """A chunk's weights of one kind.

    Attributes:
        by_position: The next in line; ``None`` if there are no such weights.
        by_label: Those with the rows' labels, and NaN where there is none. ``None`` until some
            weight has been out of place.
    """

    by_position: Vector | None = None
    by_label: Vector | None = None

    @property
    def preferring_labels(self) -> Vector | None:
        """The weights by label, where that differs from their position."""
        return self.by_position if self.by_label is None else self.by_label


class _WeightStream:
    """Weights for chunk after chunk, from one array or from any iterable of pieces."""

    def __init__(self, given: Any, name: str) -> None:
        self.name = name
        self._waiting = np.empty(0)
        self._keys: collections.deque[Hashable] = collections.deque()  # the labels of those
        self._unused: dict[Hashable, float] = {}  # by label; NaN where two have the same
        self._out_of_place = False
        self._pieces: Iterator[Any] = iter(())
        if _comes_in_pieces(given):
            self._pieces = iter(given)
        else:
            self._read(given)

    def _read(self, piece: Any) -> None:
        values, labels = read_weight_vector(piece, self.name)
        if values.ndim != 1:
            raise ValueError(f"{self.name} must have one entry a row, got shape {values.shape}.")
        self._waiting = np.append(self._waiting, values)
        if isinstance(labels, Labels):
            for key, value in zip(labels.keys, values, strict=True):
                self._keys.append(key)
                self._unused[key] = np.nan if key in self._unused else value

    def _fill(self, count: int) -> None:
        """Read pieces until so many weights wait, or there are no more."""
        while len(self._waiting) < count:
            piece = next(self._pieces, None)
            if piece is None:
                return
            self._read([piece] if np.isscalar(piece) else piece)

    def take(self, count: int, index: Labels | None) -> _Taken:
        """The weights of the next ``count`` rows, which have this index."""
        self._fill(count)
        if len(self._waiting) < count:
            raise ValueError(f"{self.name} has fewer entries than there are rows.")
        by_position = self._waiting[:count]
        self._waiting = self._waiting[count:]
        keys = [self._keys.popleft() for _ in range(min(count, len(self._keys)))]
        wanted = index.keys if index and keys else keys
        by_label = np.array([self._unused.pop(key, np.nan) for key in wanted])
        self._out_of_place |= wanted != keys
        if self._out_of_place and len(by_label) == count:
            return _Taken(by_position, by_label)
        return _Taken(by_position)

    def check_used_up(self) -> None:
        """Refuse weights that are left over when the rows have ended."""
        self._fill(1)
        if len(self._waiting):
            raise ValueError(f"{self.name} has more entries than there are rows.")


class Chunk(NamedTuple):
    """Checked rows on the host, with their weights if there are any."""

    rows: np.ndarray
    fweights: Vector | None
    aweights: Vector | None

    def pick(self, which: slice) -> "Chunk":
        """Some of the rows, with their weights."""
        return Chunk(
            rows=self.rows[which],
            fweights=None if self.fweights is None else self.fweights[which],
            aweights=None if self.aweights is None else self.aweights[which],
        )


class Reading(NamedTuple):
    """A chunk with its weights taken by position; and by label, where that could differ."""

    by_position: Chunk
    by_label: Chunk | None


class ChunkReader:
    """Checks each chunk, by itself and against those before it.

    Attributes:
        columns: What is known of them so far.
        row_count: How many rows have been read.
        header: The columns, their labels and their type, with no rows.
        device: Where the first chunk that was bound to one device lay.
        by_label: Whether all labelled weights have so far found their rows.
    """

    def __init__(
        self, nan_policy: str, fweights: Any, aweights: Any, geometry: Geometry | None
    ) -> None:
        self.columns = Columns(None, omits(nan_policy), geometry)
        self.row_count = 0
        self.header: Table | None = None
        self.device: Device | None = None
        self.by_label = True
        self._fweights = None if fweights is None else _WeightStream(fweights, "fweights")
        self._aweights = None if aweights is None else _WeightStream(aweights, "aweights")
        self._ranges: Ranges | None = None
        self._some_row_has_weight = False
        self._extreme_aweights = np.empty(0)  # the least and the greatest that are not zero

    @property
    def needs_float64(self) -> bool:
        """Whether the rows so far have gaps, and weights too far apart for float32."""
        return bool(self._ranges and self._ranges.has_missing) and far_apart(self._extreme_aweights)

    def _matched_to_header(self, table: Table) -> Table:
        """Refuse other columns than the first chunk's. A single row is put in their order."""
        if self.header is None:
            return table
        labels = self.header.labels
        table.require_columns(self.header.shape[1], "the first")
        if len(table.shape) == 1:
            return table.aligned_to(labels)
        difference = labels.difference(table.labels) if labels else None
        if difference:
            raise ValueError(
                f"The chunk's column labels differ from the first's: it has {difference}."
            )
        return table

    def _as_rows(self, chunk: Any) -> Table | None:
        """A chunk as a matrix on the host, or ``None`` if it has no columns."""
        table = read_observations(chunk, "the chunk", self.columns)
        if table.shape[-1] == 0:
            return None
        if len(table.shape) > 2:
            raise ValueError(f"Expected rows, but the chunk has shape {table.shape}.")
        table = self._matched_to_header(table)
        if getattr(chunk, "committed", False) and len(chunk.devices()) == 1:
            self.device = self.device or device_of(chunk)
        if len(table.shape) == 1 and hasattr(chunk, "iloc") and chunk.name is not None:
            table = table.replace(index=Labels((chunk.name,)))  # one row of a dataframe
        return table.replace(array=np.atleast_2d(np.asarray(table.array)))

    def _check_labels_found(self, name: str, taken: _Taken) -> None:
        """Warn, and go by position from here on, if some row's label has no weight."""
        if not self.by_label or taken.by_label is None:
            return
        unmatched = np.isnan(taken.by_label)
        if unmatched.any():
            self.by_label = False
            row = self.row_count + int(unmatched.argmax())
            warn_unmatched(name, f"no entry of its own for the index of row {row}")

    def _with_weights(self, table: Table) -> Reading:
        rows = np.asarray(table.array)
        index = table.index if self.by_label and isinstance(table.index, Labels) else None
        f = self._fweights.take(len(rows), index) if self._fweights else _Taken()
        a = self._aweights.take(len(rows), index) if self._aweights else _Taken()
        self._check_labels_found("fweights", f)
        self._check_labels_found("aweights", a)
        by_position = Chunk(rows, f.by_position, a.by_position)
        if not self.by_label or (f.by_label is None and a.by_label is None):
            return Reading(by_position, by_label=None)
        return Reading(by_position, Chunk(rows, f.preferring_labels, a.preferring_labels))

    def _note_columns(self, table: Table) -> None:
        """Keep the first labels that any chunk has, and the widest type."""
        earlier = self.header
        labelled = table
        dtype = table.dtype
        if earlier is not None:
            labelled = earlier if earlier.labels else table
            dtype = np.result_type(dtype, earlier.dtype)
        no_rows = np.empty((0, table.shape[1]), dtype)
        labels = labelled.labels
        self.header = Table(no_rows, "the stream", labels, self.columns.omit, form=labelled.form)
        if earlier is None:
            self.columns = columns_on(self.header, self.columns.geometry)
        elif labels and not self.columns.labels:
            self.columns = self.columns.replace(labels=labels.unpacked(), form=labelled.form)

    def _note_ranges(self, ranges: Ranges) -> None:
        earlier = self._ranges or ranges
        self._ranges = Ranges(
            low=np.fmin(ranges.low, earlier.low),
            high=np.fmax(ranges.high, earlier.high),
            has_missing=ranges.has_missing or earlier.has_missing,
        )

    def _note_weights(self, chunk: Chunk) -> None:
        f = 1 if chunk.fweights is None else chunk.fweights
        a = 1 if chunk.aweights is None else chunk.aweights
        self._some_row_has_weight |= bool(np.any(f * a))
        if chunk.aweights is not None:
            positive = np.append(self._extreme_aweights, chunk.aweights[chunk.aweights > 0])
            if positive.size:
                self._extreme_aweights = np.array([positive.min(), positive.max()])

    def read(self, chunk: Any, position: int) -> Reading | None:
        """A checked chunk with its weights; ``None`` if it has no entries and no shape to learn."""
        try:
            table = self._as_rows(chunk)
            if table is None:
                return None
            ranges = check_squares(table, rows=table.shape[0])
            reading = self._with_weights(table)
        except (TypeError, ValueError) as error:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(f"Bad chunk {position}, from row {self.row_count}. {error}") from None
        self._note_columns(table)
        if table.shape[0]:
            self._note_ranges(ranges)
        self._note_weights(reading.by_position)
        if reading.by_label is not None:
            self._note_weights(reading.by_label)
        self.row_count += table.shape[0]
        return reading

    def finish(self) -> None:
        """Refuse what no single chunk can show."""
        if self.header is None:
            raise ValueError("chunks is empty. A generator can be read only once: is it used up?")
        for stream in filter(None, (self._fweights, self._aweights)):
            stream.check_used_up()
        if self._ranges is not None:
            check_spread(self.header, self._ranges, self.row_count)
            if not self._some_row_has_weight:
                raise ValueError("The weights must not be all zero: no row would be left.")
