"""Fit data that is split over a mesh, without gathering it."""

import functools
from typing import Any

from jaxcov._blocks.grid_partition import AnyLayout
from jaxcov._blocks.options import Options
from jaxcov._blocks.partition import Layout
from jaxcov._blocks.sharded import threshold_share
from jaxcov._blocks.thresholding import Thresholded
from jaxcov._estimate.assembly import from_parts, from_sample, sample_of_sums
from jaxcov._estimate.estimate import Estimate
from jaxcov._runtime.devices import Axes, Placement
from jaxcov._runtime.meshes import run_sharded
from jaxcov._runtime.tracing import Scalar
from jaxcov._statistics import centres
from jaxcov._statistics.data import Data
from jaxcov._statistics.sharded import data_specs, summarize_share, sums_specs
from jaxcov._statistics.sums import Sums, footprint


def _from_share_of_sums(
    sums: Sums,
    count: Scalar,
    lambda0: Scalar,
    options: Options,
    *,
    layout: AnyLayout,
    columns: Axes,
) -> Estimate:
    sums = sums.first_diagonals(layout.width)
    sample = sample_of_sums(sums, count, options)
    if not columns:
        return from_sample(sample, lambda0, options, None, layout)
    assert isinstance(layout, Layout)
    share = threshold_share(sums, count, lambda0, options, layout, columns)
    return from_parts(share, centres.portable(sample.centre), layout)


def _from_share_of_rows(
    data: Data, *shared: Any, layout: AnyLayout, rows: Axes, columns: Axes
) -> Estimate:
    movable = shared[2].assume_centered
    sums = summarize_share(
        data, width=layout.width, movable=movable, row_axes=rows, column_axes=columns
    )
    return _from_share_of_sums(sums, *shared, layout=layout, columns=columns)


@functools.lru_cache  # an Estimate equals only itself, and this one is part of a program's key
def _specs(band: Any, centre: Any, whole: Any, layout: AnyLayout) -> Estimate:
    return from_parts(Thresholded(band, whole, whole, whole), centre, layout)


def fit_on_mesh(
    data: Data | Sums, shared: tuple[Any, ...], layout: AnyLayout, place: Placement
) -> Estimate:
    """Each data set's estimate, split as its columns are. ``shared`` is ``(n, λ₀, options)``."""
    specs = sums_specs(place)
    outputs = _specs(specs.scatter, specs.centre, place.spec(), layout)
    launch = functools.partial(
        run_sharded,
        outputs=outputs,
        entries=footprint(data, layout.width),
        layout=layout,
        columns=place.column_axes,
    )
    if isinstance(data, Data):
        inputs = (data_specs(data, place),)
        return launch(
            _from_share_of_rows, (data,), shared, place, inputs=inputs, rows=place.row_axes
        )
    return launch(_from_share_of_sums, (data,), shared, place, inputs=(specs,))
