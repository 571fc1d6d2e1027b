"""Fit at a given λ₀: choose the route from a source to `assembly`."""

from typing import Any

import jax.numpy as jnp

from jaxcov._blocks.options import Options
from jaxcov._blocks.partition import Layout
from jaxcov._estimate.assembly import described, from_sample_quickly, needs, sample_of_sums
from jaxcov._estimate.em import sample_for
from jaxcov._estimate.estimate import Estimate
from jaxcov._estimate.sharded import fit_on_mesh
from jaxcov._input.source import (
    Source,
    allows_gaps,
    check_width,
    count_of,
    describe,
    footprint,
    labels_of,
    locate,
    rows_of,
    summarize_data,
)
from jaxcov._input.table import Table
from jaxcov._input.to_device import load
from jaxcov._linalg.numerics import nan_unless
from jaxcov._runtime.arguments import warn
from jaxcov._runtime.launch import run_on_cores
from jaxcov._runtime.tracing import Scalar
from jaxcov._statistics.data import MORE_THAN_ONE, Data
from jaxcov._statistics.moments import Moments
from jaxcov._statistics.sums import Sums
from jaxcov._targets.target import Target, within

# Traced frequencies may add up to this many times the number of rows.
_HEADROOM = 8


def plan(source: Source, options: Options, lambda0: Scalar | None = None) -> Layout:
    """The layout for this source, refused if its band is too wide to be had."""
    extent = describe(source)
    n, lambda0 = (_HEADROOM * extent.n, None) if extent.unbounded else (extent.n, lambda0)
    if options.max_block_size is None:
        options = options.replace(max_block_size=min(options.cap(n), extent.max_block_size))
    layout = options.layout(n, extent.p, lambda0)
    check_width(source, layout.width)
    return layout


def within_plan(source: Source, options: Options, layout: Layout, lambda0: Scalar) -> Scalar:
    """λ₀, or NaN if traced frequencies call for larger blocks than were planned for."""
    extent = describe(source)
    if not extent.unbounded or options.max_block_size is not None:
        return lambda0
    if layout == options.replace(max_block_size=extent.max_block_size).layout(extent.n, extent.p):
        return lambda0
    n = jnp.maximum(jnp.max(rows_of(source)), 2)
    return nan_unless(n / jnp.log(n) < layout.k0 << layout.levels, jnp.asarray(lambda0, n.dtype))


def from_rows(
    data: Data,
    count: Scalar,
    lambda0: Scalar,
    options: Options,
    target: Target | None,
    *,
    layout: Layout,
) -> Estimate:
    """The estimate of one data set, in one program, so that the scatter band's memory is reused."""
    sample = sample_for(data, count, lambda0, options, target, layout)
    # Traced values could not be refused for varying by so little that their squares vanish.
    if (
        data.base is None and data.weights is None
    ):  # a constant is then all in its centre's first row
        vanished = jnp.any((sample.S[:, 0] == 0) & (sample.centre[1] != 0))
        lambda0 = nan_unless(~vanished, jnp.asarray(lambda0, sample.S.dtype))
    return from_sample_quickly(sample, lambda0, options, target, layout)


def _from_sums(
    sums: Sums,
    count: Scalar,
    lambda0: Scalar,
    options: Options,
    target: Target | None,
    *,
    layout: Layout,
) -> Estimate:
    width, rank = needs(target, layout)
    sample = sample_of_sums(sums if rank else sums.narrowed(width), count, options, rank)
    if sums.pairs is not None:  # traced moments could not be refused for it
        enough = jnp.all(sums.pairs.rows[:, 0] >= MORE_THAN_ONE)
        sample = sample._replace(S=nan_unless(enough, sample.S))
    return from_sample_quickly(sample, lambda0, options, target, layout)


def _as_far_as_possible(target: Target, source: Moments) -> Target:
    extent = describe(source)
    fitted = target if extent.width == extent.p else within(target, extent.width, 0)
    if fitted._parts != target._parts:
        warn(
            f"These moments hold {extent.width} diagonals, so the target's wider tapers are "
            "narrowed to that and its factors are left out. Tune on moments, or with their "
            "max_block_size, or gather them with a larger one.",
        )
    return fitted


def fit_at(
    source: Table | Moments, lambda0: Scalar, options: Options, target: Target | None = None
) -> Estimate:
    """The estimate at one λ₀."""
    layout, place = plan(source, options, lambda0), locate(source)
    if target is not None and isinstance(source, Moments):
        target = _as_far_as_possible(target, source)
    width, rank = needs(target, layout)
    check_width(source, width)
    shared = (count_of(source), within_plan(source, options, layout, lambda0), options)
    data: Data | Sums = source._sums if isinstance(source, Moments) else load(source)
    # Rows are summarised apart if a new bucket then compiles only that step, or if they would
    # otherwise be gathered from a mesh.
    if isinstance(source, Table) and isinstance(data, Data):
        needs_rows = rank or (target and data.seen is not None)
        if not needs_rows and (source.bucketed or (target and place.mesh)):
            data = summarize_data(data, width, place, movable=options.assume_centered)
    if place.mesh is not None and target is None:
        estimate = fit_on_mesh(data, shared, layout, place)
    else:
        entries = footprint(data, width)
        kernel: Any = from_rows if isinstance(data, Data) else _from_sums
        estimate = run_on_cores(kernel, (data,), (*shared, target), entries=entries, layout=layout)
    return described(estimate, labels_of(source), allows_gaps(source))
