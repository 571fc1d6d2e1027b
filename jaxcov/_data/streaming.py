"""Moments in one pass over rows that need not fit in memory."""

import dataclasses
import functools
import mmap
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxcov._data import summaries
from jaxcov._data.loading import Data, check_rows, convert, load
from jaxcov._data.moments import Moments
from jaxcov._data.sources import check_width, locate, summarize_data
from jaxcov._data.summaries import Summary
from jaxcov._data.tables import Table, as_table
from jaxcov._linalg.banded import Band
from jaxcov._runtime import memory
from jaxcov._runtime.programs import compiled
from jaxcov._runtime.progress import Tick

# Rows are regrouped into batches of about this many entries, so one program serves every chunk.
_BATCH_ENTRIES = 2**22
# A merge reads the whole band, which costs about as much as the products of this many rows.
_LEAST_ROWS = 64


class Gathering(NamedTuple):
    """What to gather: a band of ``width(p)`` diagonals, for each fold if there are any."""

    max_block_size: float
    width: Callable[[int], int]
    folds: int | None

    def result(self, parts: list[Moments]) -> Moments | list[Moments]:
        """What the user gets."""
        return parts[0] if self.folds is None else parts


def _batch_rows(p: int) -> int:
    return min(max(_BATCH_ENTRIES // max(p, 1), _LEAST_ROWS), summaries.ROWS_PER_SUM)


@compiled
def _first(data: Data, *, width: int) -> tuple[Summary, Band]:
    summary = summaries.summarize(*data, width)
    return summary, jnp.zeros_like(summary[0])


@functools.partial(compiled, donate=(0,))
def _absorb(state: tuple[Summary, Band], data: Data, m: float, n: float) -> tuple[Summary, Band]:
    # What each sum loses to rounding goes into the next, so that a long stream does not drift.
    total, lost = state
    scatter, centre = summaries.summarize(*data, lost.shape[1])
    return summaries.merge(total, (scatter + lost, centre), m, n)


class _Accumulator:
    """One fold's running moments, and the rows that wait to fill a batch."""

    def __init__(self, p: int, width: int, max_block_size: float) -> None:
        self._max_block_size = max_block_size
        self._width = width
        self._buffer: NDArray[Any] = np.zeros((_batch_rows(p), p), np.float32)
        self._waiting = 0
        self._count = 0
        self._state: tuple[Summary, Band] | None = None

    def add(self, rows: NDArray[Any]) -> None:
        if len(rows):  # they wait in a type that holds them exactly
            dtype = rows.dtype if rows.dtype.itemsize > 2 else np.float32
            earlier = self._buffer.dtype if self._count or self._waiting else dtype
            self._buffer = self._buffer.astype(np.promote_types(earlier, dtype), copy=False)
        while len(rows):
            part, rows = np.split(rows, [len(self._buffer) - self._waiting])
            self._buffer[self._waiting : self._waiting + len(part)] = part
            self._waiting += len(part)
            if self._waiting == len(self._buffer):
                self._flush()

    def _flush(self) -> None:
        data = convert(Table(self._buffer[: self._waiting]), rows=len(self._buffer))
        if self._state is None:
            self._state = _first(data, width=self._width)
        else:
            # Reading may run one batch ahead of the device, and no more: each is held in memory.
            state = jax.block_until_ready(self._state)
            state = jax.tree.map(lambda x: x.astype(data.values.dtype), state)
            self._state = _absorb(state, data, float(self._count), float(self._waiting))
        self._count, self._waiting = self._count + self._waiting, 0

    def result(self) -> Moments:
        if self._waiting:
            self._flush()
        if self._state is None:
            p = self._buffer.shape[1]
            scatter, centre = jnp.zeros((p, self._width), np.float32), jnp.zeros((2, p), np.float32)
            return Moments(scatter, centre, 0, self._max_block_size)
        return Moments(*self._state[0], self._count, self._max_block_size)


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
    step = _batch_rows(X.shape[1])
    for top in range(0, max(X.shape[0], 1), step):
        yield getattr(X, "iloc", X)[top : top + step]
        if release:
            mapping.madvise(mmap.MADV_DONTNEED)


def _read_chunk(chunk: Any, first: Table | None) -> Table | None:
    """A chunk as rows on the host; ``None`` if it has no entries and no shape to learn."""
    table = as_table(chunk, "the chunk")
    if table.shape[-1] == 0:
        return None
    if len(table.shape) > 2:
        raise ValueError(f"Expected rows, but the chunk has shape {table.shape}.")
    table = dataclasses.replace(table, array=np.atleast_2d(np.asarray(table.array)))
    if first is not None and table.shape[1] != first.shape[1]:
        raise ValueError(f"Expected {first.shape[1]} columns, but the chunk has {table.shape[1]}.")
    if first is not None and first.labels and table.labels and first.labels != table.labels:
        raise ValueError("The chunk's column labels differ from the first chunk's, or their order.")
    return table


class _Stream:
    """Deals checked rows out to the folds."""

    def __init__(self, plan: Gathering) -> None:
        self._plan, self._folds = plan, plan.folds or 1
        self._first: Table | None = None
        self._rows = 0
        self._ends = np.empty(0)  # the least and greatest values so far
        self.accumulators: list[_Accumulator] = []

    def feed(self, chunk: Any, position: int) -> int:
        """Take in a whole chunk or none of it, and return its number of rows."""
        try:
            table = _read_chunk(chunk, self._first)
            if table is not None and table.shape[0]:
                ends = np.append(self._ends, check_rows(table, whole=False))
                self._ends = np.array(
                    [ends.min(), ends.max()], np.result_type(table.array.dtype, table.dtype)
                )
        except (TypeError, ValueError) as error:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(f"Bad chunk {position}, from row {self._rows}. {error}") from None
        if table is None:
            return 0
        n, p = table.shape
        if self._first is None:
            copies = 2 * self._folds + memory.BAND_COPIES
            width, cap = self._plan.width(p), self._plan.max_block_size
            memory.require_band((), p, width, table.dtype, copies)
            self._first = dataclasses.replace(table, array=np.empty((0, p)))
            self.accumulators = [_Accumulator(p, width, cap) for _ in range(self._folds)]
        for fold, accumulator in enumerate(self.accumulators):
            accumulator.add(
                np.asarray(table.array)[(fold - self._rows) % self._folds :: self._folds]
            )
        self._rows += n
        return n

    def check_spread(self) -> None:
        """Refuse a stream whose squares vanish, which no single chunk can show."""
        check_rows(Table(self._ends[:, None], "The stream"))


def gather_array(table: Table, plan: Gathering) -> Moments | list[Moments]:
    """The moments of data sets that are in memory, summarised where they lie."""
    *batch, n, p = table.shape
    folds, width = plan.folds or 1, plan.width(p)
    if n < folds:
        raise ValueError(f"Cannot deal {n} rows to {folds} folds. Use fewer folds.")
    check_width(table, width)
    data, place, parts = load(table), locate(table), []
    for fold in range(folds):
        chosen = np.arange(n) % folds == fold
        if folds == 1:
            part = data
        elif place.rows:  # picking rows would move them between devices
            part = data._replace(mask=jnp.asarray(np.broadcast_to(chosen, (*batch, n))))
        else:
            part = data._replace(values=_every(data.values, step=folds, start=fold))
        summary = summarize_data(part, width, place)
        parts.append(Moments(*summary, int(chosen.sum()), plan.max_block_size))
    return plan.result(parts)


@compiled
def _every(values: Array, *, step: int, start: int) -> Array:
    return values[..., start::step, :]


def gather_chunks(chunks: Iterable[Any], plan: Gathering, tick: Tick) -> Moments | list[Moments]:
    """The moments of a stream. An exception on the way carries those of the chunks before it."""
    stream = _Stream(plan)

    def so_far() -> Moments | list[Moments] | None:
        parts = [accumulator.result() for accumulator in stream.accumulators]
        return plan.result(parts) if parts else None

    try:
        for position, chunk in enumerate(chunks):
            tick(stream.feed(chunk, position))
    except Exception as error:
        vars(error)["moments"] = so_far()
        error.add_note("The moments of the chunks before it are in this exception's .moments.")
        raise
    stream.check_spread()
    if (result := so_far()) is None:
        raise ValueError("chunks is empty. A generator can be read only once: is it used up?")
    return result
