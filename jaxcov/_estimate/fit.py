"""Plans a fit at a given threshold constant λ₀, and runs it on the devices that hold the data."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxcov._blocks import rules
from jaxcov._blocks.grid_partition import AnyLayout
from jaxcov._blocks.options import Options
from jaxcov._estimate import unordered
from jaxcov._estimate.assembly import Fitted, Recipe, fit_sample, needs_for
from jaxcov._estimate.em import sample_for, steps_for
from jaxcov._estimate.peak import Peak, require_whole_matrix
from jaxcov._estimate.regions import Regions
from jaxcov._estimate.sharded import fit_on_mesh
from jaxcov._input.source import Source
from jaxcov._linalg.numerics import nan_unless
from jaxcov._runtime import memory
from jaxcov._runtime.arguments import warn
from jaxcov._runtime.launch import run_on_cores
from jaxcov._runtime.tracing import AnyArray, Scalar
from jaxcov._statistics.data import Data, too_few_rows
from jaxcov._statistics.sample import Sample
from jaxcov._statistics.sums import Sums, footprint
from jaxcov._targets.target import Target, on_geometry, within

# The sum of traced frequency weights is unknown when the block sizes are chosen, so the blocks are
# planned for a sum of up to this multiple of the number of rows.
_HEADROOM = 8


def _layout_for(source: Source, options: Options, lambda0: Scalar) -> AnyLayout:
    """Return the partition into blocks for the data's shape, the options and λ₀."""
    n = _HEADROOM * source.n if source.unbounded else source.n
    if options.max_block_size is None:
        options = options.replace(max_block_size=min(options.cap(n), source.max_block_size))
    return options.layout(n, source.p, None if source.unbounded else lambda0, source.space)


def _nan_past_headroom(
    source: Source, options: Options, layout: AnyLayout, lambda0: Scalar
) -> Scalar:
    """Return ``lambda0``, or NaN if the data requires larger blocks than ``layout`` has.

    The maximum block size grows with the sample size, so this can happen when traced frequency
    weights sum to more than `_HEADROOM` times the number of rows.
    """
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
    """Restrict a shrinkage target to what can be computed from the band of accumulated moments.

    Longer tapers are shortened and factors are removed, with a warning.
    """
    needs_for(target._parts, layout)  # raises an error for parts that require a geometry
    narrower = within(target, source.width, 0)
    if narrower._parts != target._parts:
        warn(
            f"These moments hold {source.width} diagonals, so any longer tapers in the target are "
            "shortened to fit, and any factors are left out. To avoid this, tune the target on "
            "the moments or with the same max_block_size, or compute the moments with a larger "
            "max_block_size.",
        )
    return narrower


def narrowest_for(source: Source, options: Options, target: Target | None) -> Source:
    """Return the data with its columns ordered to minimise the bandwidth, where that is safe.

    The source is returned unchanged if the estimate would depend on the column order. That is the
    case if the thresholded blocks have any weight, if EM imputes missing values, or if the target
    has factors, because the blocks and the fixed pseudo-random draws depend on the order.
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
    """Choose the blocks, the shrinkage target and the regions for a fit, and return a `Recipe`.

    ``regions`` is the number of groups of columns for the regional correction, or zero for none. An
    error is raised if the fit needs more diagonals than the source has or than fit in memory.
    """
    parts = () if target is None else target._parts
    if source.columns.are_unordered:
        unordered.require_shrinkage(options)
        options = unordered.without_blocks(options, parts, regions)
    require_whole_matrix(source, parts)
    layout = _layout_for(source, options, lambda0)
    source.require_band(layout.width, memory.SMALLER_BLOCKS)
    if target is not None:
        target = on_geometry(target, source.columns.geometry)
        if source.width < source.p and source.space is None:
            target = _target_within_moments(target, source, layout)
        needs = needs_for(target._parts, layout)
        needs_whole_matrix = needs.beyond_band and not source.has_rows
        source.require_band(source.p if needs_whole_matrix else needs.width, memory.SHORTER_TAPERS)
        if source.space is not None:
            Peak.of(source, target._parts, layout, tuned=False).require()
    return Recipe(
        lambda0=_nan_past_headroom(source, options, layout, lambda0),
        options=options,
        target=target,
        layout=layout,
        regions=Regions.requested(
            regions, source, options, () if target is None else target._parts
        ),
        unordered=source.columns.are_unordered,
    )


def _is_valid_data(table: Data | Sums, sample: Sample) -> Array:
    """Return whether the data passes the checks that cannot raise an error under ``jit``.

    The result is false if a column has too few observed values, or if the variance of a
    non-constant column has underflowed to zero.
    """
    if isinstance(table, Sums) and table.pairs is not None:
        return ~jnp.any(too_few_rows(table.pairs.effective_rows[:, 0], sample.S.dtype))
    if isinstance(table, Data) and table.base is None and table.weights is None:
        # A column may vary so little that its squared deviations underflow. It differs from a
        # constant column in that its mean has a non-zero rounding error.
        _, mean_rounding_error = sample.centre
        return ~jnp.any((sample.variances == 0) & (mean_rounding_error != 0))
    return jnp.array(True)


def fit_table(table: Data | Sums, count: Scalar, recipe: Recipe) -> Fitted:
    """Compute the estimate for one data set, from its rows or their sums of products.

    All the steps are compiled as one program, so that XLA can reuse the memory of the scatter
    matrix. ``count`` is the number of rows, excluding padding.
    """
    if recipe.unordered:
        if isinstance(table, Sums) and not recipe.needs.beyond_band:
            table = table.first_diagonals(recipe.needs.width)
        order = unordered.canonical_order(table)
        ordered = dataclasses.replace(recipe, unordered=False)
        fitted = fit_table(unordered.in_order(table, order), count, ordered)
        matrix, centre = unordered.in_users_order(fitted.matrix, fitted.centre, order)
        return fitted._replace(matrix=matrix, centre=centre)
    sample = sample_for(table, count, recipe, em_steps=steps_for(recipe.target))
    lambda0 = nan_unless(_is_valid_data(table, sample), jnp.asarray(recipe.lambda0, sample.S.dtype))
    fitted = fit_sample(sample, dataclasses.replace(recipe, lambda0=lambda0))
    return fitted.with_regions(table, count, recipe.regions)


def load_for(source: Source, recipe: Recipe) -> Data | Sums:
    """Load the data for a fit with ``recipe``, either as rows or as their sums of products."""
    needs = recipe.needs if recipe.regions is None else recipe.needs._replace(with_rows=True)
    # These programs take seconds to compile, and a tuning is often reused as rows are added.
    if recipe.target is not None or recipe.regions is not None or recipe.layout.shifts > 1:
        source = source.with_round_row_count()
    return source.for_fit(
        needs, movable=recipe.options.assume_centered, with_target=recipe.target is not None
    )


def fit_each(table: Data | Sums, source: Source, recipe: Recipe) -> Fitted:
    """Compute the estimate for each data set in the batch ``table``, loaded from ``source``."""
    count = float(source.count)
    if source.place.mesh is not None and recipe.target is None and recipe.regions is None:
        return fit_on_mesh(table, count, recipe, source.place)
    entries = footprint(table, recipe.needs.width)
    return run_on_cores(fit_table, (table,), (count, recipe), entries=entries)


def _fit_table_at(table: Data | Sums, lambda0: Array, count: Scalar, recipe: Recipe) -> Fitted:
    return fit_table(table, count, dataclasses.replace(recipe, lambda0=lambda0 * recipe.lambda0))


def fit_each_at(table: Data | Sums, lambda0: AnyArray, source: Source, recipe: Recipe) -> Fitted:
    """Fit each data set in the batch at its own λ₀, given a ``recipe`` for λ₀ = 1."""
    entries = footprint(table, recipe.needs.width)
    shared = (float(source.count), recipe)
    return run_on_cores(_fit_table_at, (table, lambda0), shared, entries=entries)
