"""Fit data that is split over a mesh, without gathering it."""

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


def _fit_stretch(sums: Sums, count: Scalar, recipe: Recipe, column_axes: Axes) -> Fitted:
    """One device's rows of the estimate, and every block's verdict."""
    layout = recipe.layout
    assert isinstance(layout, Layout)
    # With gaps, the divisor of a pair needs both of its columns.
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


def _fit_share(
    share: Data | Sums, count: Scalar, recipe: Recipe, *, row_axes: Axes, column_axes: Axes
) -> Fitted:
    """What one device does with its share of one data set."""
    assume_centered = recipe.options.assume_centered
    if isinstance(share, Data):
        share = summarize_share(
            share,
            width=recipe.layout.width,
            movable=assume_centered,
            row_axes=row_axes,
            column_axes=column_axes,
        )
    if column_axes:
        return _fit_stretch(share, count, recipe, column_axes)
    sample = sample_of(share, count, recipe.needs, assume_centered=assume_centered)
    return fit_sample(sample, recipe, exact=True)


def fit_on_mesh(table: Data | Sums, count: Scalar, recipe: Recipe, place: Placement) -> Fitted:
    """Each data set's estimate, split as its columns are. The recipe has no target."""
    of_sums = sums_specs(place)
    split: dict[str, PartitionSpec] = dict.fromkeys(Fitted._fields, place.spec())
    split |= {"matrix": of_sums.scatter, "centre": of_sums.centre}
    return run_sharded(
        _fit_share,
        (table,),
        (count, recipe),
        place,
        inputs=(data_specs(table, place) if isinstance(table, Data) else of_sums,),
        outputs=Fitted(**split),  # type: ignore[arg-type]
        entries=footprint(table, recipe.layout.width),
        row_axes=place.row_axes,
        column_axes=place.column_axes,
    )
