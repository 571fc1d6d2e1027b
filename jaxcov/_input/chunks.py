"""A stream of row chunks as checked tables, each with its share of the weights."""

import mmap
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcov._columns.labels import first_difference
from jaxcov._input.checks import Ranges, check_spread, check_squares
from jaxcov._input.table import Table, as_table, omits
from jaxcov._input.weights import read_weight_vector
from jaxcov._statistics.products import ROWS_PER_SUM

# Rows are regrouped into batches of about this many entries, so one program serves every chunk.
_BATCH_ENTRIES = 2**22
# A merge reads the whole band, which costs about as much as the products of this many rows.
_LEAST_ROWS = 64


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
    step = rows_at_a_time(X.shape[1])
    for top in range(0, max(X.shape[0], 1), step):
        yield getattr(X, "iloc", X)[top : top + step]
        if release:
            mapping.madvise(mmap.MADV_DONTNEED)


class _WeightStream:
    """Weights in the order of the rows, from one array or from any iterable of pieces."""

    def __init__(self, given: Any, name: str) -> None:
        whole = hasattr(given, "shape") or not isinstance(given, Iterable) or isinstance(given, str)
        whole = whole or (isinstance(given, Sequence) and all(map(np.isscalar, given[:1])))
        self._name, self._waiting = name, np.empty(0)
        self._pieces = iter(() if whole else given)
        if whole:
            self._waiting = self._read(given)

    def _read(self, piece: Any) -> NDArray[np.float64]:
        values = read_weight_vector(piece, self._name)
        if values.ndim != 1:
            raise ValueError(f"{self._name} must have one entry a row, got shape {values.shape}.")
        return values

    def _fill(self, count: int) -> None:
        while len(self._waiting) < count and (piece := next(self._pieces, None)) is not None:
            self._waiting = np.append(
                self._waiting, self._read([piece] if np.isscalar(piece) else piece)
            )

    def take(self, count: int) -> NDArray[np.float64]:
        self._fill(count)
        if len(self._waiting) < count:
            raise ValueError(f"{self._name} has fewer entries than there are rows.")
        taken, self._waiting = self._waiting[:count], self._waiting[count:]
        return taken

    def check_used_up(self) -> None:
        self._fill(1)
        if len(self._waiting):
            raise ValueError(f"{self._name} has more entries than there are rows.")


class Chunk(NamedTuple):
    """Checked rows on the host, with their ``fweights`` and ``aweights`` if there are any."""

    rows: NDArray[Any]
    f: NDArray[np.float64] | None
    a: NDArray[np.float64] | None


class ChunkReader:
    """Checks each chunk, by itself and against those before it."""

    def __init__(
        self, nan_policy: Any = "raise", fweights: Any = None, aweights: Any = None
    ) -> None:
        self.omit, self.rows = omits(nan_policy), 0
        self.header: Table | None = None  # the columns, their labels and their type, with no rows
        self._ranges: Ranges | None = None
        self._weighs = False
        given = {"fweights": fweights, "aweights": aweights}
        self._weights = [None if x is None else _WeightStream(x, name) for name, x in given.items()]

    def _as_rows(self, chunk: Any) -> Table | None:
        table = as_table(chunk, "the chunk", self.omit)
        if table.shape[-1] == 0:
            return None
        if len(table.shape) > 2:
            raise ValueError(f"Expected rows, but the chunk has shape {table.shape}.")
        if (header := self.header) is not None:
            table.require_columns(header.shape[1], "the first")
            table = table.aligned_to(header.labels) if len(table.shape) == 1 else table
            if len(table.shape) > 1 and (found := first_difference(header.labels, table.labels)):
                raise ValueError(
                    f"The chunk's column labels differ from the first's: it has {found}."
                )
        return table.replace(array=np.atleast_2d(np.asarray(table.array)))

    def read(self, chunk: Any, position: int) -> Chunk | None:
        """The chunk; ``None`` if it has no entries and no shape to learn."""
        try:
            if (table := self._as_rows(chunk)) is None:
                return None
            low, high, gaps = check_squares(table, rows=table.shape[0])
            f, a = (None if x is None else x.take(table.shape[0]) for x in self._weights)
        except (TypeError, ValueError) as error:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(f"Bad chunk {position}, from row {self.rows}. {error}") from None
        labels, dtype = table.labels, np.result_type(table.dtype)
        if self.header is not None:
            labels, dtype = self.header.labels or labels, np.result_type(dtype, self.header.dtype)
        self.header = Table(np.empty((0, table.shape[1]), dtype), "the stream", labels)
        if table.shape[0]:
            earlier = self._ranges or Ranges(low, high, gaps)
            self._ranges = Ranges(np.fmin(low, earlier.low), np.fmax(high, earlier.high), gaps)
            self._weighs |= bool(np.any((1 if f is None else f) * (1 if a is None else a)))
        self.rows += table.shape[0]
        return Chunk(np.asarray(table.array), f, a)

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
