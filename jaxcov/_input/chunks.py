"""Reads a stream of row chunks, validating each chunk and pairing it with its row weights."""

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
from jaxcov._input.checks import Ranges, check_squares, check_underflow
from jaxcov._input.covariance_as_rows import examined_columns, warn_of_submatrix
from jaxcov._input.fields import columns_on, read_observations
from jaxcov._input.per_row import read_weight_vector
from jaxcov._input.table import Table, omits
from jaxcov._runtime.devices import Device, device_of
from jaxcov._statistics.data import weights_span_too_wide
from jaxcov._statistics.products import ROWS_PER_SUM

# Rows are regrouped into batches of about this many entries, so that chunks of all sizes share one
# compiled program.
_BATCH_ENTRIES = 2**22
# The minimum batch size. Merging a batch into the running sums reads the whole band, which costs
# about as much as the cross-products of this many rows.
_MIN_BATCH_ROWS = 64

Vector = NDArray[np.float64]


def rows_at_a_time(p: int) -> int:
    """Return the number of rows to read and sum in one batch, for data with ``p`` columns."""
    return min(max(_BATCH_ENTRIES // max(p, 1), _MIN_BATCH_ROWS), ROWS_PER_SUM)


def _releasable_pages(X: Any) -> mmap.mmap | None:
    """Return the memory map behind the array ``X`` if its pages can be released, else ``None``.

    Pages that have been read count towards the process's memory until they are released.
    Copy-on-write pages may hold the user's changes, and must not be released.
    """
    base = X
    while isinstance(base, np.ndarray):
        base = base.base
    if not isinstance(base, mmap.mmap) or not hasattr(mmap, "MADV_DONTNEED"):
        return None
    may_copy_on_write = getattr(X, "mode", "c") == "c"
    return None if may_copy_on_write else base


def slices(X: Any) -> Iterator[Any]:
    """Yield the rows of an array in batches, releasing memory-mapped pages after each."""
    pages = _releasable_pages(X)
    by_position = getattr(X, "iloc", X)
    step = rows_at_a_time(math.prod(X.shape[1:]))
    for start in range(0, max(X.shape[0], 1), step):
        yield by_position[start : start + step]
        if pages is not None:
            pages.madvise(mmap.MADV_DONTNEED)


def _is_chunked(weights: Any) -> bool:
    """Return whether ``weights`` is an iterable of chunks, and not one vector for all rows."""
    if hasattr(weights, "shape") or isinstance(weights, str) or not isinstance(weights, Iterable):
        return False
    is_list_of_numbers = isinstance(weights, Sequence) and all(map(np.isscalar, weights[:1]))
    return not is_list_of_numbers


class _ChunkWeights(NamedTuple):
    """The ``fweights`` or the ``aweights`` of one chunk, matched to its rows in two ways.

    Attributes:
        by_position: The next weights in the stream; ``None`` if the user gave no such weights.
        by_label: The weights whose labels match the rows' index, with NaN for a row without a
            match. It is ``None`` as long as all weights have come in the same order as the rows.
    """

    by_position: Vector | None = None
    by_label: Vector | None = None

    @property
    def preferring_labels(self) -> Vector | None:
        """The weights matched by label if there are any, or else those matched by position."""
        return self.by_position if self.by_label is None else self.by_label


class _WeightStream:
    """Supplies the row weights for successive chunks, from one array or an iterable of arrays."""

    def __init__(self, given: Any, name: str) -> None:
        self.name = name
        self._buffer = np.empty(0)
        self._keys: collections.deque[Hashable] = collections.deque()  # the buffer's labels
        self._unused: dict[Hashable, float] = {}  # weights by label; NaN for a duplicate label
        self._order_differs = False
        self._pieces: Iterator[Any] = iter(())
        if _is_chunked(given):
            self._pieces = iter(given)
        else:
            self._read(given)

    def _read(self, piece: Any) -> None:
        values, labels = read_weight_vector(piece, self.name)
        if values.ndim != 1:
            raise ValueError(f"{self.name} must have one entry per row, got shape {values.shape}.")
        self._buffer = np.append(self._buffer, values)
        if isinstance(labels, Labels):
            for key, value in zip(labels.keys, values, strict=True):
                self._keys.append(key)
                self._unused[key] = np.nan if key in self._unused else value

    def _fill(self, count: int) -> None:
        """Read from the stream until ``count`` weights are buffered, or the stream ends."""
        while len(self._buffer) < count:
            piece = next(self._pieces, None)
            if piece is None:
                return
            self._read([piece] if np.isscalar(piece) else piece)

    def take(self, count: int, index: Labels | None) -> _ChunkWeights:
        """Consume and return the weights of the next ``count`` rows, whose labels are ``index``."""
        self._fill(count)
        if len(self._buffer) < count:
            raise ValueError(f"{self.name} has fewer entries than there are rows.")
        by_position = self._buffer[:count]
        self._buffer = self._buffer[count:]
        keys = [self._keys.popleft() for _ in range(min(count, len(self._keys)))]
        wanted = index.keys if index and keys else keys
        by_label = np.array([self._unused.pop(key, np.nan) for key in wanted])
        self._order_differs |= wanted != keys
        if self._order_differs and len(by_label) == count:
            return _ChunkWeights(by_position, by_label)
        return _ChunkWeights(by_position)

    def check_used_up(self) -> None:
        """Raise if any weights are left over after the last row."""
        self._fill(1)
        if len(self._buffer):
            raise ValueError(f"{self.name} has more entries than there are rows.")


class Chunk(NamedTuple):
    """Validated rows as a NumPy array, with their frequency and reliability weights, if any."""

    rows: np.ndarray
    fweights: Vector | None
    aweights: Vector | None

    def pick(self, which: slice) -> "Chunk":
        """Return the rows selected by the slice ``which``, with their weights."""
        return Chunk(
            rows=self.rows[which],
            fweights=None if self.fweights is None else self.fweights[which],
            aweights=None if self.aweights is None else self.aweights[which],
        )


class Reading(NamedTuple):
    """A chunk of rows with its weights matched by position, and also matched by label.

    ``by_label`` is ``None`` unless matching by label could give different weights.
    """

    by_position: Chunk
    by_label: Chunk | None


class ChunkReader:
    """Validates each chunk of a stream, and checks that it is consistent with earlier chunks.

    Attributes:
        columns: The column metadata that is known from the chunks read so far.
        row_count: The number of rows read so far.
        header: A table without rows, which records the number of columns, their labels and the
            dtype.
        device: The device of the first chunk that was committed to a single device.
        by_label: Whether labelled weights could be matched to the index of every row so far.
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
        self._extreme_aweights = np.empty(0)  # the smallest and largest nonzero aweights
        self._submatrix: list[np.ndarray] = []  # the rows that would reveal a covariance matrix

    @property
    def needs_float64(self) -> bool:
        """Whether the rows so far have missing values and too wide a weight range for float32."""
        return bool(self._ranges and self._ranges.has_missing) and weights_span_too_wide(
            self._extreme_aweights
        )

    def _matched_to_header(self, table: Table) -> Table:
        """Return ``table``, and raise if its columns differ from those of the first chunk.

        A one-dimensional chunk, which is a single row, is reordered to the first chunk's labels.
        """
        if self.header is None:
            return table
        labels = self.header.labels
        table.require_columns(self.header.shape[1], "the first chunk")
        if len(table.shape) == 1:
            return table.aligned_to(labels)
        difference = labels.difference(table.labels) if labels else None
        if difference:
            raise ValueError(
                f"The chunk's column labels differ from the first chunk's: it has {difference}. "
                "Give all chunks the same columns, in the same order."
            )
        return table

    def _as_rows(self, chunk: Any) -> Table | None:
        """Convert a chunk to a table with a 2-D NumPy array, or ``None`` if it has no columns."""
        table = read_observations(chunk, "the chunk", self.columns)
        if table.shape[-1] == 0:
            return None
        if len(table.shape) > 2:
            raise ValueError(
                f"Expected rows of shape (n, p) or (p,), but the chunk has shape {table.shape}."
            )
        table = self._matched_to_header(table)
        if getattr(chunk, "committed", False) and len(chunk.devices()) == 1:
            self.device = self.device or device_of(chunk)
        if len(table.shape) == 1 and hasattr(chunk, "iloc") and chunk.name is not None:
            table = table.replace(index=Labels((chunk.name,)))  # one row of a dataframe
        return table.replace(array=np.atleast_2d(np.asarray(table.array)))

    def _check_labels_found(self, name: str, taken: _ChunkWeights) -> None:
        """Warn if a row's label has no weight, and from then on match weights by position."""
        if not self.by_label or taken.by_label is None:
            return
        unmatched = np.isnan(taken.by_label)
        if unmatched.any():
            self.by_label = False
            row = self.row_count + int(unmatched.argmax())
            warn_unmatched(name, f"no unique entry for the index label of row {row}")

    def _with_weights(self, table: Table) -> Reading:
        rows = np.asarray(table.array)
        index = table.index if self.by_label and isinstance(table.index, Labels) else None
        f = self._fweights.take(len(rows), index) if self._fweights else _ChunkWeights()
        a = self._aweights.take(len(rows), index) if self._aweights else _ChunkWeights()
        self._check_labels_found("fweights", f)
        self._check_labels_found("aweights", a)
        by_position = Chunk(rows, f.by_position, a.by_position)
        if not self.by_label or (f.by_label is None and a.by_label is None):
            return Reading(by_position, by_label=None)
        return Reading(by_position, Chunk(rows, f.preferring_labels, a.preferring_labels))

    def _record_columns(self, table: Table) -> None:
        """Update ``header`` and ``columns`` with the first labels seen and the widest dtype."""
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

    def _record_ranges(self, ranges: Ranges) -> None:
        earlier = self._ranges or ranges
        self._ranges = Ranges(
            low=np.fmin(ranges.low, earlier.low),
            high=np.fmax(ranges.high, earlier.high),
            has_missing=ranges.has_missing or earlier.has_missing,
        )

    def _record_submatrix(self, rows: np.ndarray) -> None:
        """Keep the entries by which `finish` tells whether the stream was a covariance matrix."""
        if self.row_count < rows.shape[1]:
            chosen = examined_columns(rows.shape[1])
            here = chosen[(chosen >= self.row_count) & (chosen < self.row_count + len(rows))]
            self._submatrix.extend(rows[np.ix_(here - self.row_count, chosen)])

    def _record_weights(self, chunk: Chunk) -> None:
        f = 1 if chunk.fweights is None else chunk.fweights
        a = 1 if chunk.aweights is None else chunk.aweights
        self._some_row_has_weight |= bool(np.any(f * a))
        if chunk.aweights is not None:
            positive = np.append(self._extreme_aweights, chunk.aweights[chunk.aweights > 0])
            if positive.size:
                self._extreme_aweights = np.array([positive.min(), positive.max()])

    def read(self, chunk: Any, position: int) -> Reading | None:
        """Validate the chunk with number ``position``, and return its rows with their weights.

        The result is ``None`` if the chunk has no columns, such as an empty list.
        """
        try:
            table = self._as_rows(chunk)
            if table is None:
                return None
            ranges = check_squares(table, rows=table.shape[0])
            reading = self._with_weights(table)
        except (TypeError, ValueError) as error:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(f"Bad chunk {position}, from row {self.row_count}. {error}") from None
        self._record_columns(table)
        if table.shape[0]:
            self._record_ranges(ranges)
        self._record_submatrix(reading.by_position.rows)
        self._record_weights(reading.by_position)
        if reading.by_label is not None:
            self._record_weights(reading.by_label)
        self.row_count += table.shape[0]
        return reading

    def finish(self) -> None:
        """Run the checks that need the whole stream, after its last chunk.

        Raises if the stream was empty, weights are left over, all weights are zero, or a column
        varies too little for its dtype.
        """
        if self.header is None:
            raise ValueError("chunks is empty. A generator can be read only once: is it used up?")
        for stream in filter(None, (self._fweights, self._aweights)):
            stream.check_used_up()
        if self._ranges is not None:
            check_underflow(self.header, self._ranges, self.row_count)
            if not self._some_row_has_weight:
                raise ValueError("The weights must not be all zero: no row would be left.")
        if self.row_count == self.header.shape[1]:
            warn_of_submatrix(np.array(self._submatrix), "the data")
