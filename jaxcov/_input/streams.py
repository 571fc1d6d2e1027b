"""Moments in one pass over rows that need not fit in memory."""

import copy
import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcov._input.chunks import Chunk, ChunkReader, Reading, rows_at_a_time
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
from jaxcov._runtime.tracing import AnyArray, is_traced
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


def _counted(row_count: int, fweights: AnyArray | None) -> int:
    """How many rows these stand for, with their repeats; in a batch, the most of any data set."""
    if fweights is None or is_traced(fweights):
        return row_count
    return int(fweights.sum(axis=-1).max())


class _Running(NamedTuple):
    """The sums so far, and what their scatter has lost to rounding.

    That loss goes into the next batch's, so that a long stream does not drift.
    """

    total: Sums
    lost: Band


@compiled
def _first(data: Data, *, width: int) -> _Running:
    sums = Sums.of(data, width)
    return _Running(total=sums, lost=jnp.zeros_like(sums.scatter))


@functools.partial(compiled, donate=(0,))
def _absorb(running: _Running, data: Data, earlier_count: float, new_count: float) -> _Running:
    total, lost = running
    part = Sums.of(data, lost.shape[1])
    if total.totals and part.totals:
        lost = jnp.where(total.totals.unit == part.totals.unit, lost, 0)
    part = part._replace(scatter=part.scatter + lost)
    total, lost = merge(total, part, earlier_count, new_count)
    return _Running(total, lost)


class _Accumulator:
    """One fold's running moments, and the rows that wait to fill a batch."""

    def __init__(self, like: Chunk, width: int, reader: ChunkReader) -> None:
        p = like.rows.shape[1]
        self._batch_size = rows_at_a_time(p)
        self._buffer = Chunk(
            rows=np.zeros((self._batch_size, p), np.float32),
            fweights=None if like.fweights is None else np.zeros(self._batch_size),
            aweights=None if like.aweights is None else np.zeros(self._batch_size),
        )
        self._width = width
        self._reader = reader
        self._waiting = 0  # rows in the buffer
        self._count = 0  # rows in the sums, with their repeats
        self._running: _Running | None = None

    def add(self, chunk: Chunk) -> None:
        """Take in a chunk, and sum each batch that it fills."""
        if len(chunk.rows):
            self._widen_buffer_for(chunk.rows.dtype)
        top = 0
        while top < len(chunk.rows):
            count = min(self._batch_size - self._waiting, len(chunk.rows) - top)
            for buffer, given in zip(self._buffer, chunk, strict=True):
                if buffer is not None and given is not None:
                    buffer[self._waiting : self._waiting + count] = given[top : top + count]
            self._waiting += count
            top += count
            if self._waiting == self._batch_size:
                self._flush()

    def _widen_buffer_for(self, given: np.dtype) -> None:
        """Let the rows wait in a type that holds these, and all earlier ones, exactly."""
        dtype = given if given.itemsize > 2 else np.dtype(np.float32)
        has_had_rows = self._running is not None or self._waiting > 0
        earlier = self._buffer.rows.dtype if has_had_rows else dtype
        rows = self._buffer.rows.astype(np.promote_types(earlier, dtype), copy=False)
        self._buffer = self._buffer._replace(rows=rows)

    def _on_device(self, batch: Chunk) -> Data:
        """The rows in their internal order, padded to a full batch."""
        reader = self._reader
        rows = reader.columns.inward(batch.rows, -1)
        table = Table(as_float64(rows) if reader.needs_float64 else rows)
        has_missing = bool(reader.columns.omit and np.isnan(rows).any())
        weights = weights_of(batch.fweights, batch.aweights, table.dtype)
        data = convert(table, weights, self._batch_size, has_missing)
        return jax.device_put(data, reader.device) if reader.device else data

    def _flush(self) -> None:
        """Add the waiting rows to the sums."""
        batch = self._buffer.pick(slice(self._waiting))
        device = self._reader.device or jax.default_device.value
        with float64_if(self._reader.needs_float64), jax.default_device(device):
            data = self._on_device(batch)
            if self._running is None:
                self._running = _first(data, width=self._width)
            else:
                # Reading may run one batch ahead of the device, and no more: each is in memory.
                running = jax.block_until_ready(self._running)
                running = jax.tree.map(lambda x: x.astype(data.values.dtype), running)
                self._running = _absorb(running, data, float(self._count), float(self._waiting))
        self._count += _counted(self._waiting, batch.fweights)
        self._waiting = 0

    def copy(self) -> "_Accumulator":
        """An accumulator that has had the same rows, and shares no memory with this one."""
        twin = copy.copy(self)
        twin._buffer = copy.deepcopy(self._buffer)
        with float64_if(self._reader.needs_float64):
            twin._running = copy.deepcopy(self._running)
        return twin

    def moments(self, max_block_size: float) -> Moments:
        """The moments of all rows so far."""
        if self._waiting:
            self._flush()
        if self._running is None:
            p = self._buffer.rows.shape[1]
            sums = Sums(jnp.zeros((p, self._width), np.float32), jnp.zeros((2, p), np.float32))
        else:
            sums = self._running.total
        return moments_of(sums, self._count, max_block_size, self._reader.columns)


def _every(data: Data, *, step: int, start: int) -> Data:
    return data.pick_rows(lambda x: x[start::step])


def gather_array(source: FromRows, plan: Gathering) -> Moments | list[Moments]:
    """The moments of data sets that are in memory, summed where they lie."""
    n = source.count
    folds = plan.folds or 1
    width = plan.width(source.p)
    if n < folds:
        raise ValueError(f"Cannot deal {n} rows to {folds} folds. Use fewer folds.")
    source.require_band(width)

    def of_fold(data: Data, fold: int) -> Moments:
        chosen = np.arange(n) % folds == fold
        if folds > 1 and source.place.mesh:  # picking rows would move them between devices
            data = data.only(jnp.asarray(np.broadcast_to(chosen, (*source.batch, n))))
        elif folds > 1:
            data = run(_every, (data,), step=folds, start=fold)
        fweights = None if source.frequencies is None else source.frequencies[..., fold::folds]
        count = _counted(int(chosen.sum()), fweights)
        return moments_of(source.sums(width, data), count, plan.max_block_size, source.columns)

    with float64_if(source.needs_float64):
        data = source.load(whole=False)
        return plan.result([of_fold(data, fold) for fold in range(folds)])


class _Tallies:
    """An accumulator for each fold, or two.

    Whether labelled weights match the rows' index is known only at the end. So from the first that
    is out of place there are two tallies: by position, and by label.
    """

    def __init__(self, first: Chunk, reader: ChunkReader, plan: Gathering) -> None:
        folds = plan.folds or 1
        p = first.rows.shape[1]
        width = plan.width(p)
        copies = (2 * folds + memory.BAND_COPIES) * (3 if reader.columns.omit else 1)
        note = reader.columns.why_wide()
        memory.require_band((), p, width, Table(first.rows).dtype, copies, on=(), note=note)
        self._reader = reader
        self._plan = plan
        self._by_position = [_Accumulator(first, width, reader) for _ in range(folds)]
        self._by_label: list[_Accumulator] | None = None

    def add(self, reading: Reading) -> None:
        """Take in the chunk that the reader has just read."""
        if not self._reader.by_label:
            self._by_label = None
        elif self._by_label is None and reading.by_label is not None:
            self._by_label = [accumulator.copy() for accumulator in self._by_position]
        self._deal(reading.by_position, self._by_position)
        if self._by_label is not None:
            self._deal(reading.by_label or reading.by_position, self._by_label)

    def _deal(self, chunk: Chunk, tally: list[_Accumulator]) -> None:
        """Deal rows to the folds in turn, going on from where the last chunk stopped."""
        earlier = self._reader.row_count - len(chunk.rows)
        for fold, accumulator in enumerate(tally):
            first = (fold - earlier) % len(tally)
            accumulator.add(chunk.pick(slice(first, None, len(tally))))

    def result(self) -> Moments | list[Moments]:
        """The moments of the chunks so far."""
        tally = self._by_label or self._by_position
        with uninterrupted(), float64_if(self._reader.needs_float64):
            return self._plan.result([fold.moments(self._plan.max_block_size) for fold in tally])


def gather_chunks(
    chunks: Iterable[Any], reader: ChunkReader, plan: Gathering, tick: Tick
) -> Moments | list[Moments]:
    """The moments of a stream. An exception on the way carries those of the chunks before it."""
    tallies = None
    try:
        for position, given in enumerate(chunks):
            reading = reader.read(given, position)
            if reading is None:
                continue
            with uninterrupted():
                if tallies is None:
                    tallies = _Tallies(reading.by_position, reader, plan)
                tallies.add(reading)
                tick(len(reading.by_position.rows))
        reader.finish()
        assert tallies is not None  # or the reader would have refused an empty stream
        return tallies.result()
    except BaseException as error:
        vars(error)["moments"] = None if tallies is None else tallies.result()
        error.add_note("The moments of the chunks before it are in this exception's .moments.")
        raise
