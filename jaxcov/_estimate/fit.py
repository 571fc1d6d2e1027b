"""Fit at a given λ₀: choose the route from a source to `assembly`."""

from typing import Any

import jax.numpy as jnp

from jaxcov._blocks.grid_partition import AnyLayout
from jaxcov._blocks.options import Options
from jaxcov._estimate.assembly import (
    from_sample_quickly,
    needs,
    sample_of_sums,
    with_columns,
    with_matrix,
)
from jaxcov._estimate.em import sample_for
from jaxcov._estimate.estimate import Estimate
from jaxcov._estimate.sharded import fit_on_mesh
from jaxcov._input.source import Source
from jaxcov._linalg.numerics import nan_unless
from jaxcov._runtime.arguments import warn
from jaxcov._runtime.launch import run_on_cores
from jaxcov._runtime.tracing import Scalar, is_traced
from jaxcov._statistics.data import Data, too_few
from jaxcov._statistics.sums import Sums, footprint
from jaxcov._targets.target import Target, within

# Traced frequencies may add up to this many times the number of rows.
_HEADROOM = 8


def plan(source: Source, options: Options, lambda0: Scalar | None = None) -> AnyLayout:
    """The layout for this source, refused if its band is too wide to be had."""
    unbounded = is_traced(source.frequencies)
    n, lambda0 = (_HEADROOM * source.n, None) if unbounded else (source.n, lambda0)
    if options.max_block_size is None:
        options = options.replace(max_block_size=min(options.cap(n), source.max_block_size))
    if source.space is not None and isinstance(options.shrinkage, float) and options.shrinkage == 1:
        options = options.replace(
            max_block_size=0
        )  # they would widen the band, and count for nothing
    layout = options.layout(n, source.p, lambda0, source.space)
    source.require_band(layout.width)
    return layout


def within_plan(source: Source, options: Options, layout: AnyLayout, lambda0: Scalar) -> Scalar:
    """λ₀, or NaN if traced frequencies call for larger blocks than were planned for."""
    if not is_traced(source.frequencies) or options.max_block_size is not None:
        return lambda0
    largest = options.replace(max_block_size=source.max_block_size).layout(
        source.n, source.p, None, source.space
    )
    if not (beyond := largest.sizes[len(layout.sizes) :]):
        return lambda0
    n = jnp.maximum(jnp.max(source.effective_rows), 2)
    enough = (n / jnp.log(n) < beyond[0]) | (source.space is not None and options.shrinkage == 1)
    return nan_unless(enough, jnp.asarray(lambda0, n.dtype))


def from_rows(
    data: Data,
    count: Scalar,
    lambda0: Scalar,
    options: Options,
    target: Target | None,
    *,
    layout: AnyLayout,
) -> Estimate:
    """The estimate of one data set, in one program, so that the scatter band's memory is reused."""
    sample = sample_for(data, count, lambda0, options, target, layout)
    # Traced values could not be refused for varying by so little that their squares vanish.
    if data.base is None and data.weights is None:  # a constant's centre then has no second part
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
    layout: AnyLayout,
) -> Estimate:
    wanted = needs(target, layout)
    sums = sums if any(wanted[1:]) else sums.first_diagonals(wanted.width)
    sample = with_matrix(sample_of_sums(sums, count, options), wanted)
    if sums.pairs is not None:  # traced moments could not be refused for it
        enough = ~jnp.any(too_few(sums.pairs.effective_rows[:, 0], sample.S.dtype))
        sample = sample._replace(S=nan_unless(enough, sample.S))
    return from_sample_quickly(sample, lambda0, options, target, layout)


def _narrowed(target: Target, width: int) -> Target:
    if (fitted := within(target, width, 0))._parts != target._parts:
        warn(
            f"These moments hold {width} diagonals, so the target's wider tapers are narrowed to "
            "that and its factors are left out. Tune on moments, or with their max_block_size, or "
            "gather them with a larger one.",
        )
    return fitted


def fit_at(source: Source, lambda0: Scalar, options: Options, target: Target | None) -> Estimate:
    """The estimate at one λ₀."""
    layout, place = plan(source, options, lambda0), source.place
    if target is not None and source.width < source.p and source.space is None:
        needs(target, layout)  # refuses the parts that are for a geometry
        target = _narrowed(target, source.width)
    width, *from_rows_too = wanted = needs(target, layout)
    source.require_band(source.p if any(from_rows_too) and not source.has_rows else width)
    shared = (float(source.count), within_plan(source, options, layout, lambda0), options)
    data = source.for_fit(wanted, options.assume_centered, with_target=target is not None)
    if place.mesh is not None and target is None:
        estimate = fit_on_mesh(data, shared, layout, place)
    else:
        kernel: Any = from_rows if isinstance(data, Data) else _from_sums
        entries = footprint(data, width)
        estimate = run_on_cores(kernel, (data,), (*shared, target), entries=entries, layout=layout)
    return with_columns(estimate, source.columns)
