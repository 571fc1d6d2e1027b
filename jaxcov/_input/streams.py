"""Accumulates `Moments` in a single pass over data that need not fit in memory."""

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
    """The settings for accumulating `Moments` from data.

    Attributes:
        max_block_size: The largest block size that the moments must support.
        width: A function from the number of columns to the number of diagonals to accumulate.
        folds: The number of cross-validation folds to accumulate separately, or ``None``.
    """

    max_block_size: float
    width: Callable[[int], int]
    folds: int | None

    def result(self, parts: list[Moments]) -> Moments | list[Moments]:
        """Return the list of per-fold moments, or its only item if no folds were requested."""
        return parts[0] if self.folds is None else parts


def _observation_count(row_count: int, fweights: AnyArray | None) -> int:
    """Return the number of observations: the sum of ``fweights`` if known, else ``row_count``.

    For a batch of data sets, this is the largest sum. Traced weights count as unknown.
    """
    if fweights is None or is_traced(fweights):
        return row_count
    return int(fweights.sum(axis=-1).max())


class _Running(NamedTuple):
    """The running sums of a stream, and the rounding error of their scatter matrix.

    The error is added to the next batch's scatter, as in Kahan summation, so that it does not
    accumulate over a long stream.
    """

    total: Sums
    rounding_error: Band


@compiled
def _start_sums(data: Data, *, width: int) -> _Running:
    """Start the running sums from the first batch of rows, with ``width`` diagonals."""
    sums = Sums.of(data, width)
    return _Running(total=sums, rounding_error=jnp.zeros_like(sums.scatter))


@functools.partial(compiled, donate=(0,))
def _add_to_sums(running: _Running, data: Data, earlier_count: float, new_count: float) -> _Running:
    """Add a batch of ``new_count`` rows to the running sums of ``earlier_count`` rows."""
    total, rounding_error = running
    part = Sums.of(data, rounding_error.shape[1])
    if total.totals and part.totals:
        rounding_error = jnp.where(total.totals.unit == part.totals.unit, rounding_error, 0)
    part = part._replace(scatter=part.scatter + rounding_error)
    total, rounding_error = merge(total, part, earlier_count, new_count)
    return _Running(total, rounding_error)


class _Accumulator:
    """Accumulates the moments of one fold, buffering rows until they fill a batch."""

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
        self._buffered = 0  # rows in the buffer
        self._count = 0  # rows in the sums, counted with their frequency weights
        self._running: _Running | None = None

    def add(self, chunk: Chunk) -> None:
        """Append a chunk's rows to the buffer, and add the buffer to the sums whenever it fills."""
        if len(chunk.rows):
            self._widen_buffer_for(chunk.rows.dtype)
        start = 0
        while start < len(chunk.rows):
            count = min(self._batch_size - self._buffered, len(chunk.rows) - start)
            for buffer, given in zip(self._buffer, chunk, strict=True):
                if buffer is not None and given is not None:
                    buffer[self._buffered : self._buffered + count] = given[start : start + count]
            self._buffered += count
            start += count
            if self._buffered == self._batch_size:
                self._flush()

    def _widen_buffer_for(self, given: np.dtype) -> None:
        """Promote the buffer's dtype so that it holds both earlier rows and ``given`` exactly."""
        dtype = given if given.itemsize > 2 else np.dtype(np.float32)
        has_had_rows = self._running is not None or self._buffered > 0
        earlier = self._buffer.rows.dtype if has_had_rows else dtype
        rows = self._buffer.rows.astype(np.promote_types(earlier, dtype), copy=False)
        self._buffer = self._buffer._replace(rows=rows)

    def _on_device(self, batch: Chunk) -> Data:
        """Move rows to the device, padded to a full batch and with columns in internal order."""
        reader = self._reader
        rows = reader.columns.inward(batch.rows, -1)
        table = Table(as_float64(rows) if reader.needs_float64 else rows)
        has_missing = bool(reader.columns.omit and np.isnan(rows).any())
        weights = weights_of(batch.fweights, batch.aweights, table.dtype)
        data = convert(table, weights, self._batch_size, has_missing)
        return jax.device_put(data, reader.device) if reader.device else data

    def _flush(self) -> None:
        """Add the buffered rows to the running sums, and empty the buffer."""
        batch = self._buffer.pick(slice(self._buffered))
        device = self._reader.device or jax.default_device.value
        with float64_if(self._reader.needs_float64), jax.default_device(device):
            data = self._on_device(batch)
            if self._running is None:
                self._running = _start_sums(data, width=self._width)
            else:
                # Wait for the previous batch. Reading may run only one batch ahead of the device,
                # because every pending batch occupies memory.
                running = jax.block_until_ready(self._running)
                running = jax.tree.map(lambda x: x.astype(data.values.dtype), running)
                self._running = _add_to_sums(
                    running, data, float(self._count), float(self._buffered)
                )
        self._count += _observation_count(self._buffered, batch.fweights)
        self._buffered = 0

    def copy(self) -> "_Accumulator":
        """Return a copy of the accumulator that shares no buffer or sums with the original."""
        duplicate = copy.copy(self)
        duplicate._buffer = copy.deepcopy(self._buffer)
        with float64_if(self._reader.needs_float64):
            duplicate._running = copy.deepcopy(self._running)
        return duplicate

    def moments(self, max_block_size: float) -> Moments:
        """Return the `Moments` of all rows added so far, including those still in the buffer."""
        if self._buffered:
            self._flush()
        if self._running is None:
            p = self._buffer.rows.shape[1]
            sums = Sums(jnp.zeros((p, self._width), np.float32), jnp.zeros((2, p), np.float32))
        else:
            sums = self._running.total
        return moments_of(sums, self._count, max_block_size, self._reader.columns)


def _strided_rows(data: Data, *, step: int, start: int) -> Data:
    return data.pick_rows(lambda x: x[start::step])


def gather_array(source: FromRows, plan: Gathering) -> Moments | list[Moments]:
    """Compute the `Moments` of in-memory data, on the devices that already hold it.

    If ``plan`` asks for folds, row ``i`` goes to fold ``i % folds``, and the result is a list.
    """
    n = source.count
    folds = plan.folds or 1
    width = plan.width(source.p)
    if n < folds:
        raise ValueError(f"Cannot assign {n} rows to {folds} folds. Use fewer folds.")
    source.require_band(width, memory.with_folds(memory.SMALLER_BLOCKS, folds), kept=folds - 1)

    def of_fold(data: Data, fold: int) -> Moments:
        chosen = np.arange(n) % folds == fold
        if folds > 1 and source.place.mesh:  # mask rows: slicing moves them between devices
            data = data.only(jnp.asarray(np.broadcast_to(chosen, (*source.batch, n))))
        elif folds > 1:
            data = run(_strided_rows, (data,), step=folds, start=fold)
        fweights = None if source.frequencies is None else source.frequencies[..., fold::folds]
        count = _observation_count(int(chosen.sum()), fweights)
        return moments_of(source.sums(width, data), count, plan.max_block_size, source.columns)

    with float64_if(source.needs_float64):
        data = source.load(whole=False)
        return plan.result([of_fold(data, fold) for fold in range(folds)])


class _FoldAccumulators:
    """The accumulators of a stream: one per fold, or two while the weights' order is undecided.

    Whether labelled weights match the rows' index is known only at the end of the stream. So, from
    the first weight whose label differs from its row's, two sets of accumulators are kept. One
    matches weights to rows by position, and the other by label.
    """

    def __init__(self, first: Chunk, reader: ChunkReader, plan: Gathering) -> None:
        folds = plan.folds or 1
        p = first.rows.shape[1]
        width = plan.width(p)
        copies = (2 * folds + memory.BAND_COPIES) * (3 if reader.columns.omit else 1)
        remedy = memory.with_folds(memory.SMALLER_BLOCKS, folds) + reader.columns.bandwidth_hint()
        memory.require_band((), p, width, Table(first.rows).dtype, copies, on=(), remedy=remedy)
        self._reader = reader
        self._plan = plan
        self._by_position = [_Accumulator(first, width, reader) for _ in range(folds)]
        self._by_label: list[_Accumulator] | None = None

    def add(self, reading: Reading) -> None:
        """Add the chunk that the reader has just read to the accumulators of the folds."""
        if not self._reader.by_label:
            self._by_label = None
        elif self._by_label is None and reading.by_label is not None:
            self._by_label = [accumulator.copy() for accumulator in self._by_position]
        self._assign_to_folds(reading.by_position, self._by_position)
        if self._by_label is not None:
            self._assign_to_folds(reading.by_label or reading.by_position, self._by_label)

    def _assign_to_folds(self, chunk: Chunk, per_fold: list[_Accumulator]) -> None:
        """Assign a chunk's rows to the folds cyclically, continuing from the previous chunk."""
        earlier = self._reader.row_count - len(chunk.rows)
        for fold, accumulator in enumerate(per_fold):
            first = (fold - earlier) % len(per_fold)
            accumulator.add(chunk.pick(slice(first, None, len(per_fold))))

    def result(self) -> Moments | list[Moments]:
        """Return the moments of the chunks added so far, as a list if there are folds."""
        per_fold = self._by_label or self._by_position
        with uninterrupted(), float64_if(self._reader.needs_float64):
            return self._plan.result([fold.moments(self._plan.max_block_size) for fold in per_fold])


def gather_chunks(
    chunks: Iterable[Any], reader: ChunkReader, plan: Gathering, tick: Tick
) -> Moments | list[Moments]:
    """Compute the `Moments` of a stream of row chunks, calling ``tick`` to report progress.

    If an exception interrupts the stream, the moments of the chunks that were already added are
    stored in the exception's ``moments`` attribute.
    """
    accumulators = None
    try:
        for position, given in enumerate(chunks):
            reading = reader.read(given, position)
            if reading is None:
                continue
            with uninterrupted():
                if accumulators is None:
                    accumulators = _FoldAccumulators(reading.by_position, reader, plan)
                accumulators.add(reading)
                tick(len(reading.by_position.rows))
        reader.finish()
        assert accumulators is not None  # reader.finish() raises for an empty stream
        return accumulators.result()
    except BaseException as error:
        vars(error)["moments"] = None if accumulators is None else accumulators.result()
        error.add_note("The moments of the chunks read so far are in this exception's .moments.")
        raise
