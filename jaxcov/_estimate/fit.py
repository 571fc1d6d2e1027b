"""A fit at a given λ₀: plan it for its source, and launch it where the data lies."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxcov._blocks import rules
from jaxcov._blocks.grid_partition import AnyLayout
from jaxcov._blocks.options import Options
from jaxcov._estimate.assembly import Fitted, Recipe, fit_sample, needs_for
from jaxcov._estimate.em import sample_for, steps_for
from jaxcov._estimate.peak import Peak
from jaxcov._estimate.regions import Regions
from jaxcov._estimate.sharded import fit_on_mesh
from jaxcov._input.source import Source
from jaxcov._linalg.numerics import nan_unless
from jaxcov._runtime.arguments import warn
from jaxcov._runtime.launch import run_on_cores
from jaxcov._runtime.tracing import Scalar
from jaxcov._statistics.data import Data, too_few
from jaxcov._statistics.sample import Sample
from jaxcov._statistics.sums import Sums, footprint
from jaxcov._targets.target import Target, on_geometry, within

# Traced frequencies may add up to this many times the number of rows.
_HEADROOM = 8


def _layout_for(source: Source, options: Options, lambda0: Scalar) -> AnyLayout:
    n = _HEADROOM * source.n if source.unbounded else source.n
    if options.max_block_size is None:
        options = options.replace(max_block_size=min(options.cap(n), source.max_block_size))
    return options.layout(n, source.p, None if source.unbounded else lambda0, source.space)


def _nan_past_headroom(
    source: Source, options: Options, layout: AnyLayout, lambda0: Scalar
) -> Scalar:
    """λ₀, or NaN if traced frequencies call for larger blocks than were planned for."""
    if not source.unbounded or options.max_block_size is not None:
        return lambda0
    uncapped = options.replace(max_block_size=source.max_block_size)
    unplanned = uncapped.layout(source.n, source.p, None, source.space).sizes[len(layout.sizes) :]
    if not unplanned:
        return lambda0
    n = jnp.maximum(jnp.max(source.effective_rows), 2)
    enough = jnp.asarray(rules.largest_side(n) < min(unplanned))
    return nan_unless(enough, jnp.asarray(lambda0, n.dtype))


def _target_within_moments(target: Target, source: Source, layout: AnyLayout) -> Target:
    needs_for(target._parts, layout)  # refuses the parts that are for a geometry
    narrower = within(target, source.width, 0)
    if narrower._parts != target._parts:
        warn(
            f"These moments hold {source.width} diagonals, so the target's wider tapers are "
            "narrowed to that and its factors are left out. Tune on moments, or with their "
            "max_block_size, or gather them with a larger one.",
        )
    return narrower


def narrowest_for(source: Source, options: Options, target: Target | None) -> Source:
    """The source in the order with the narrowest band, if the estimate is the same in any order.

    The blocks follow the order, and so do the fixed draws of EM and of the search for factors.
    """
    if target is None or not options.all_on_target:
        return source
    if any(part.base.factors for part in target._parts):
        return source
    narrowest = source.without_blocks()
    return source if narrowest is source or source.imputes else narrowest


def plan(
    source: Source, lambda0: Scalar, options: Options, target: Target | None, regions: int = 0
) -> Recipe:
    """The recipe for this source, refused if it needs a band that is too wide to be had."""
    layout = _layout_for(source, options, lambda0)
    source.require_band(layout.width)
    if target is not None:
        target = on_geometry(target, source.columns.geometry)
        if source.width < source.p and source.space is None:
            target = _target_within_moments(target, source, layout)
    recipe = Recipe(
        lambda0=_nan_past_headroom(source, options, layout, lambda0),
        options=options,
        target=target,
        layout=layout,
        regions=Regions.requested(
            regions, source, options, () if target is None else target._parts
        ),
    )
    needs_whole_matrix = recipe.needs.beyond_band and not source.has_rows
    source.require_band(source.p if needs_whole_matrix else recipe.needs.width)
    if target is not None and source.space is not None:
        Peak.of(source, target._parts, layout, tuned=False).require()
    return recipe


def _is_sound(table: Data | Sums, sample: Sample) -> Array:
    """Whether a table is free of the faults for which only a concrete one could be refused."""
    if isinstance(table, Sums) and table.pairs is not None:
        return ~jnp.any(too_few(table.pairs.effective_rows[:, 0], sample.S.dtype))
    if isinstance(table, Data) and table.base is None and table.weights is None:
        # A column may vary by so little that its squares vanish. Only a true constant has a centre
        # with no second part.
        _, lost_from_mean = sample.centre
        return ~jnp.any((sample.variances == 0) & (lost_from_mean != 0))
    return jnp.array(True)


def fit_table(table: Data | Sums, count: Scalar, recipe: Recipe) -> Fitted:
    """The estimate of one data set, in one program, so that the scatter band's memory is reused."""
    sample = sample_for(table, count, recipe, em_steps=steps_for(recipe.target))
    lambda0 = nan_unless(_is_sound(table, sample), jnp.asarray(recipe.lambda0, sample.S.dtype))
    fitted = fit_sample(sample, dataclasses.replace(recipe, lambda0=lambda0))
    return fitted.with_regions(table, count, recipe.regions)


def load_for(source: Source, recipe: Recipe) -> Data | Sums:
    """The rows or the sums that a fit to this recipe starts from."""
    needs = recipe.needs if recipe.regions is None else recipe.needs._replace(with_rows=True)
    return source.for_fit(
        needs, movable=recipe.options.assume_centered, with_target=recipe.target is not None
    )


def fit_each(table: Data | Sums, source: Source, recipe: Recipe) -> Fitted:
    """`fit_table` for each data set that was loaded from a source."""
    count = float(source.count)
    if source.place.mesh is not None and recipe.target is None and recipe.regions is None:
        return fit_on_mesh(table, count, recipe, source.place)
    entries = footprint(table, recipe.needs.width)
    return run_on_cores(fit_table, (table,), (count, recipe), entries=entries)
