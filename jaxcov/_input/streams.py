"""Moments in one pass over rows that need not fit in memory."""

import copy
import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcov._input.chunks import Chunk, ChunkReader, rows_at_a_time
from jaxcov._input.per_row import weights_of
from jaxcov._input.source import FromRows
from jaxcov._input.table import Table
from jaxcov._input.to_device import convert
from jaxcov._linalg.banded import Band
from jaxcov._runtime import memory
from jaxcov._runtime.float64 import as_float64, float64_if
from jaxcov._runtime.launch import run
from jaxcov._runtime.programs import compiled
from jaxcov._runtime.progress import Tick
from jaxcov._runtime.tracing import is_traced
from jaxcov._runtime.workarounds.interrupts import uninterrupted
from jaxcov._statistics.data import Data
from jaxcov._statistics.moments import Moments, moments_of
from jaxcov._statistics.sums import Sums, merge


class Gathering(NamedTuple):
    """What to gather: a band of ``width(p)`` diagonals, for each fold if there are any."""

    max_block_size: float
    width: Callable[[int], int]
    folds: int | None

    def result(self, parts: list[Moments]) -> Moments | list[Moments]:
        """What the user gets."""
        return parts[0] if self.folds is None else parts


def _count(rows: int, f: Any) -> int:
    return rows if f is None or is_traced(f) else int(f.sum(axis=-1).max())


@compiled
def _first(data: Data, *, width: int) -> tuple[Sums, Band]:
    sums = Sums.of(data, width)
    return sums, jnp.zeros_like(sums.scatter)


@functools.partial(compiled, donate=(0,))
def _absorb(state: tuple[Sums, Band], data: Data, m: float, n: float) -> tuple[Sums, Band]:
    # What each sum loses to rounding goes into the next, so that a long stream does not drift.
    total, lost = state
    part = Sums.of(data, lost.shape[1])
    if total.totals and part.totals:
        lost = jnp.where(total.totals.unit == part.totals.unit, lost, 0)
    return merge(total, part._replace(scatter=part.scatter + lost), m, n)


class _Accumulator:
    """One fold's running moments, and the rows that wait to fill a batch."""

    def __init__(self, like: Chunk, width: int, reader: ChunkReader) -> None:
        size, p = rows_at_a_time(like.rows.shape[1]), like.rows.shape[1]
        weights = (None if x is None else np.zeros(size) for x in like[1:])
        self._buffer = Chunk(np.zeros((size, p), np.float32), *weights)
        self._width, self._reader, self._waiting, self._count = width, reader, 0, 0
        self._state: tuple[Sums, Band] | None = None

    def add(self, chunk: Chunk) -> None:
        rows, size, top = self._buffer.rows, len(self._buffer.rows), 0
        if len(chunk.rows):  # they wait in a type that holds them exactly
            dtype = chunk.rows.dtype if chunk.rows.dtype.itemsize > 2 else np.float32
            earlier = rows.dtype if self._state or self._waiting else dtype
            rows = rows.astype(np.promote_types(earlier, dtype), copy=False)
            self._buffer = self._buffer._replace(rows=rows)
        while count := min(size - self._waiting, len(chunk.rows) - top):
            for buffer, given in zip(*map(jax.tree.leaves, (self._buffer, chunk)), strict=True):
                buffer[self._waiting : self._waiting + count] = given[top : top + count]
            self._waiting, top = self._waiting + count, top + count
            if self._waiting == size:
                self._flush()

    def _flush(self) -> None:
        rows, f, a = jax.tree.map(lambda x: x[: self._waiting], self._buffer)
        rows = self._reader.columns.inward(rows, -1)
        reader, wide = self._reader, self._reader.needs_float64
        with float64_if(wide), jax.default_device(reader.device or jax.default_device.value):
            table = Table(as_float64(rows) if wide else rows)
            gaps = reader.columns.omit and np.isnan(rows).any()
            data = convert(table, weights_of(f, a, table.dtype), len(self._buffer.rows), bool(gaps))
            data = jax.device_put(data, reader.device) if reader.device else data
            if self._state is None:
                self._state = _first(data, width=self._width)
            else:
                # Reading may run one batch ahead of the device, and no more: each is in memory.
                state = jax.block_until_ready(self._state)
                state = jax.tree.map(lambda x: x.astype(data.values.dtype), state)
                self._state = _absorb(state, data, float(self._count), float(self._waiting))
        self._count, self._waiting = self._count + _count(self._waiting, f), 0

    def copy(self) -> "_Accumulator":
        twin = copy.copy(self)
        with float64_if(self._reader.needs_float64):
            twin._buffer, twin._state = copy.deepcopy((self._buffer, self._state))
        return twin

    def result(self) -> tuple[Sums, int]:
        if self._waiting:
            self._flush()
        if self._state is not None:
            return self._state[0], self._count
        p = self._buffer.rows.shape[1]
        return Sums(jnp.zeros((p, self._width), np.float32), jnp.zeros((2, p), np.float32)), 0


def _every(data: Data, *, step: int, start: int) -> Data:
    return data.pick_rows(lambda x: x[start::step])


def gather_array(source: FromRows, plan: Gathering) -> Moments | list[Moments]:
    """The moments of data sets that are in memory, summed where they lie."""
    n, f, folds, width = source.count, source.frequencies, plan.folds or 1, plan.width(source.p)
    if n < folds:
        raise ValueError(f"Cannot deal {n} rows to {folds} folds. Use fewer folds.")
    source.require_band(width)

    def of_fold(data: Data, fold: int) -> Moments:
        chosen = np.arange(n) % folds == fold
        if folds > 1 and source.place.mesh:  # picking rows would move them between devices
            data = data.only(jnp.asarray(np.broadcast_to(chosen, (*source.batch, n))))
        elif folds > 1:
            data = run(_every, (data,), step=folds, start=fold)
        count = _count(int(chosen.sum()), None if f is None else f[..., fold::folds])
        return moments_of(source.sums(width, data), count, plan.max_block_size, source.columns)

    with float64_if(source.needs_float64):
        data = source.load(whole=False)
        return plan.result([of_fold(data, fold) for fold in range(folds)])


def gather_chunks(
    chunks: Iterable[Any], reader: ChunkReader, plan: Gathering, tick: Tick
) -> Moments | list[Moments]:
    """The moments of a stream. An exception on the way carries those of the chunks before it.

    Whether labelled weights match the rows' index is known only at the end. So from the first that
    is out of place there are two tallies: by position, and by label.
    """
    folds, tallies = plan.folds or 1, list[list[_Accumulator]]()

    def deal(readings: list[Chunk]) -> None:
        n, p = readings[0].rows.shape
        if not tallies:
            copies = (2 * folds + memory.BAND_COPIES) * (3 if reader.columns.omit else 1)
            memory.require_band((), p, plan.width(p), Table(readings[0].rows).dtype, copies, on=())
            tallies.append([_Accumulator(readings[0], plan.width(p), reader) for _ in range(folds)])
        if len(readings) > len(tallies):
            tallies.append([x.copy() for x in tallies[0]])
        del tallies[1 + reader.by_label :]
        for chunk, tally in zip((readings[0], readings[-1]), tallies, strict=False):
            for fold, accumulator in enumerate(tally):
                own = slice((fold - (reader.rows - n)) % folds, None, folds)
                accumulator.add(jax.tree.map(operator.itemgetter(own), chunk))
        tick(n)

    def so_far() -> Moments | list[Moments]:
        with uninterrupted(), float64_if(reader.needs_float64):
            about = plan.max_block_size, reader.columns
            return plan.result([moments_of(*x.result(), *about) for x in tallies[-1]])

    try:
        for position, given in enumerate(chunks):
            if readings := reader.read(given, position):
                with uninterrupted():
                    deal(readings)
        reader.finish()
        return so_far()
    except BaseException as error:
        vars(error)["moments"] = so_far() if tallies else None
        error.add_note("The moments of the chunks before it are in this exception's .moments.")
        raise
