"""A stream of row chunks as checked tables, each with its share of the weights."""

import collections
import math
import mmap
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcov._columns.columns import Columns
from jaxcov._columns.geometry import Geometry
from jaxcov._columns.labels import Labels, warn_unmatched
from jaxcov._input.checks import Ranges, check_spread, check_squares
from jaxcov._input.fields import columns_on, read_on
from jaxcov._input.per_row import read_weight_vector
from jaxcov._input.table import Table, omits
from jaxcov._runtime.devices import device_of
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


def slices(X: Any) -> Iterator[Any]:
    """An array's rows, a batch at a time."""
    mapping = X
    while isinstance(mapping, np.ndarray):
        mapping = mapping.base
    # Pages of a mapped file count as our memory until released. Copy-on-write ones hold the user's
    # changes, so they must stay.
    release = (
        isinstance(mapping, mmap.mmap)
        and getattr(X, "mode", "c") != "c"
        and hasattr(mmap, "MADV_DONTNEED")
    )
    step = rows_at_a_time(math.prod(X.shape[1:]))
    for top in range(0, max(X.shape[0], 1), step):
        yield getattr(X, "iloc", X)[top : top + step]
        if release:
            mapping.madvise(mmap.MADV_DONTNEED)


class _WeightStream:
    """Weights for chunk after chunk, from one array or from any iterable of pieces."""

    def __init__(self, given: Any, name: str) -> None:
        whole = hasattr(given, "shape") or not isinstance(given, Iterable) or isinstance(given, str)
        whole = whole or (isinstance(given, Sequence) and all(map(np.isscalar, given[:1])))
        self.name, self._pieces = name, iter(() if whole else given)
        self._waiting, self._keys = np.empty(0), collections.deque[Any]()
        self._unused: dict[Any, float] = {}  # by label; NaN where two have the same
        self._moved = False
        if whole:
            self._read(given)

    def _read(self, piece: Any) -> None:
        values, labels = read_weight_vector(piece, self.name)
        if values.ndim != 1:
            raise ValueError(f"{self.name} must have one entry a row, got shape {values.shape}.")
        self._waiting = np.append(self._waiting, values)
        for key, value in zip(labels.keys, values, strict=True) if labels else ():
            self._keys.append(key)
            self._unused[key] = np.nan if key in self._unused else value

    def _fill(self, count: int) -> None:
        while len(self._waiting) < count and (piece := next(self._pieces, None)) is not None:
            self._read([piece] if np.isscalar(piece) else piece)

    def take(self, count: int, index: Labels | None) -> tuple[Vector, Vector]:
        """The next weights by position, and by these labels, with NaN where there is no match."""
        self._fill(count)
        if len(self._waiting) < count:
            raise ValueError(f"{self.name} has fewer entries than there are rows.")
        taken, self._waiting = self._waiting[:count], self._waiting[count:]
        keys = [self._keys.popleft() for _ in range(min(count, len(self._keys)))]
        wanted = index.keys if index and keys else keys
        found = np.array([self._unused.pop(key, np.nan) for key in wanted])
        self._moved |= wanted != keys
        return taken, found if self._moved and len(found) == count else taken

    def check_used_up(self) -> None:
        self._fill(1)
        if len(self._waiting):
            raise ValueError(f"{self.name} has more entries than there are rows.")


class Chunk(NamedTuple):
    """Checked rows on the host, with their ``fweights`` and ``aweights`` if there are any."""

    rows: NDArray[Any]
    f: Vector | None
    a: Vector | None


class ChunkReader:
    """Checks each chunk, by itself and against those before it.

    Attributes:
        columns: What is known of them so far.
        header: The columns, their labels and their type, with no rows.
        device: Where the first chunk that was bound to one device lay.
        by_label: Whether all labelled weights have so far found their rows.
    """

    def __init__(
        self, nan_policy: Any, fweights: Any, aweights: Any, geometry: Geometry | None
    ) -> None:
        self.columns, self.rows = Columns(None, omits(nan_policy), geometry), 0
        self.header: Table | None = None
        self.device: Any = None
        self.by_label = True
        self._ranges: Ranges | None = None
        self._weighs, self._extremes = False, np.empty(0)
        given = {"fweights": fweights, "aweights": aweights}
        self._weights = [None if x is None else _WeightStream(x, name) for name, x in given.items()]

    def _as_rows(self, chunk: Any) -> Table | None:
        table = read_on(chunk, "the chunk", self.columns)
        if table.shape[-1] == 0:
            return None
        if len(table.shape) > 2:
            raise ValueError(f"Expected rows, but the chunk has shape {table.shape}.")
        if (header := self.header) is not None:
            table.require_columns(header.shape[1], "the first")
            table = table.aligned_to(header.labels) if len(table.shape) == 1 else table
            if len(table.shape) > 1 and (
                found := header.labels and header.labels.difference(table.labels)
            ):
                raise ValueError(
                    f"The chunk's column labels differ from the first's: it has {found}."
                )
        if getattr(chunk, "committed", False) and len(chunk.devices()) == 1:
            self.device = self.device or device_of(chunk)
        if len(table.shape) == 1 and hasattr(chunk, "iloc") and chunk.name is not None:
            table = table.replace(index=Labels((chunk.name,)))  # one row of a dataframe
        return table.replace(array=np.atleast_2d(np.asarray(table.array)))

    @property
    def needs_float64(self) -> bool:
        """As `Source.needs_float64`, for the rows so far."""
        return bool(self._ranges and self._ranges.gaps) and far_apart(self._extremes)

    def _weighed(self, table: Table) -> list[Chunk]:
        count, rows = table.shape[0], np.asarray(table.array)
        index = table.index if self.by_label else None
        pairs = [x.take(count, index) if x else (None, None) for x in self._weights]
        for stream, (_, found) in zip(self._weights, pairs, strict=True):
            if self.by_label and stream and found is not None and np.isnan(found).any():
                self.by_label = False
                row = self.rows + int(np.isnan(found).argmax())
                warn_unmatched(stream.name, f"no entry of its own for the index of row {row}")
        readings = [Chunk(rows, f, a) for f, a in zip(*pairs, strict=True)]
        return readings[: 1 + (self.by_label and any(x is not y for x, y in pairs))]

    def read(self, chunk: Any, position: int) -> list[Chunk]:
        """The chunk with its weights by position, and then by label if that is another reading.

        There is neither if it has no entries and no shape to learn.
        """
        try:
            if (table := self._as_rows(chunk)) is None:
                return []
            low, high, gaps = check_squares(table, rows=table.shape[0])
            readings = self._weighed(table)
        except (TypeError, ValueError) as error:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(f"Bad chunk {position}, from row {self.rows}. {error}") from None
        labels, dtype = table.labels, np.result_type(table.dtype)
        if self.header is not None:
            labels, dtype = self.header.labels or labels, np.result_type(dtype, self.header.dtype)
        first, omit = self.header is None, self.columns.omit
        self.header = Table(np.empty((0, table.shape[1]), dtype), "the stream", labels, omit)
        if first or (labels and not self.columns.labels):
            known = columns_on(self.header, self.columns.geometry if first else None)
            self.columns = known if first else self.columns.replace(labels=known.labels)
        if table.shape[0]:
            earlier = self._ranges or Ranges(low, high, gaps)
            low, high = np.fmin(low, earlier.low), np.fmax(high, earlier.high)
            self._ranges = Ranges(low, high, gaps or earlier.gaps)
        for _, f, a in readings:
            self._weighs |= bool(np.any((1 if f is None else f) * (1 if a is None else a)))
            if a is not None and (both := np.append(self._extremes, a[a > 0])).size:
                self._extremes = np.array([both.min(), both.max()])
        self.rows += table.shape[0]
        return readings

    def finish(self) -> None:
        """Refuse what no single chunk can show."""
        if self.header is None:
            raise ValueError("chunks is empty. A generator can be read only once: is it used up?")
        for stream in filter(None, self._weights):
            stream.check_used_up()
        if self._ranges is not None:
            check_spread(self.header, self._ranges, self.rows)
            if not self._weighs:
                raise ValueError("The weights must not be all zero: no row would be left.")
