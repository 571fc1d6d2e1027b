"""Fits data that is sharded across a device mesh, without gathering it on one device."""

import jax
from jax.sharding import PartitionSpec

from jaxcov._blocks.partition import Layout
from jaxcov._blocks.sharded import Stretch
from jaxcov._estimate.assembly import Fitted, Recipe, fit_sample
from jaxcov._estimate.samples import sample_of
from jaxcov._linalg.band_matrix import BandMatrix
from jaxcov._runtime.devices import Axes, Placement
from jaxcov._runtime.meshes import run_sharded
from jaxcov._runtime.tracing import Scalar
from jaxcov._statistics.data import Data
from jaxcov._statistics.sharded import data_specs, summarize_share, sums_specs
from jaxcov._statistics.sums import Sums, footprint


def _fit_column_shard(sums: Sums, count: Scalar, recipe: Recipe, column_axes: Axes) -> Fitted:
    """Compute one device's rows of the covariance estimate, when the data is sharded by column.

    The device borrows a halo of columns from its neighbours. The result also holds the test results
    of all blocks, from every device.
    """
    layout = recipe.layout
    assert isinstance(layout, Layout)
    # With missing values, the divisor of a covariance depends on both of its columns.
    margin_after = layout.width if sums.pairs is None else 2 * layout.width
    stretch = Stretch(layout, column_axes, own=len(sums.scatter), margin_after=margin_after)
    sums = sums.first_diagonals(layout.width).bands(stretch.extended)
    sums = sums._replace(centre=stretch.extended(sums.centre.T).T)
    sample = sample_of(sums, count, recipe.needs, assume_centered=recipe.options.assume_centered)
    fitted = fit_sample(sample._replace(p=layout.p), recipe, exact=True, cutter=stretch.cutter)
    return fitted._replace(
        matrix=BandMatrix(stretch.without_margins(fitted.matrix.band)),
        centre=stretch.without_margins(fitted.centre.T).T,
        outcome=jax.tree.map(stretch.of_all_blocks, fitted.outcome),
    )


def _fit_shard(
    shard: Data | Sums, count: Scalar, recipe: Recipe, *, row_axes: Axes, column_axes: Axes
) -> Fitted:
    """Run one device's part of the fit, on its shard of one data set.

    ``row_axes`` and ``column_axes`` are the mesh axes over which the rows and columns are sharded.
    """
    assume_centered = recipe.options.assume_centered
    if isinstance(shard, Data):
        shard = summarize_share(
            shard,
            width=recipe.layout.width,
            movable=assume_centered,
            row_axes=row_axes,
            column_axes=column_axes,
        )
    if column_axes:
        return _fit_column_shard(shard, count, recipe, column_axes)
    sample = sample_of(shard, count, recipe.needs, assume_centered=assume_centered)
    return fit_sample(sample, recipe, exact=True)


def fit_on_mesh(table: Data | Sums, count: Scalar, recipe: Recipe, place: Placement) -> Fitted:
    """Compute the estimate for each data set in a batch that is sharded across a device mesh.

    The estimate is sharded in the same way as the columns of the data. ``recipe.target`` must be
    ``None``.
    """
    sum_specs = sums_specs(place)
    output_specs: dict[str, PartitionSpec] = dict.fromkeys(Fitted._fields, place.spec())
    output_specs |= {"matrix": sum_specs.scatter, "centre": sum_specs.centre}
    return run_sharded(
        _fit_shard,
        (table,),
        (count, recipe),
        place,
        inputs=(data_specs(table, place) if isinstance(table, Data) else sum_specs,),
        outputs=Fitted(**output_specs),  # type: ignore[arg-type]
        entries=footprint(table, recipe.layout.width),
        row_axes=place.row_axes,
        column_axes=place.column_axes,
    )
