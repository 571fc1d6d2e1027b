"""Fit data that is split over a mesh, without gathering it."""

import functools
from typing import Any

from jaxcov._blocks.options import Options
from jaxcov._blocks.partition import Layout
from jaxcov._blocks.sharded_blocks import threshold_share
from jaxcov._blocks.thresholding import Thresholded
from jaxcov._data import centres
from jaxcov._data.loading import Data
from jaxcov._data.sharded_summaries import data_specs, summarize_share, summary_specs
from jaxcov._data.sources import footprint
from jaxcov._data.summaries import Summary
from jaxcov._results.assembly import from_parts, from_sample, sample_of_summary
from jaxcov._results.estimate import Estimate
from jaxcov._runtime.devices import Axes, Placement
from jaxcov._runtime.meshes import run_sharded
from jaxcov._runtime.tracing import Scalar


def _from_share_of_summary(
    summary: Summary,
    count: Scalar,
    lambda0: Scalar,
    options: Options,
    *,
    layout: Layout,
    columns: Axes,
) -> Estimate:
    summary = summary.narrowed(layout.width)
    sample = sample_of_summary(summary, count, options)
    if not columns:
        return from_sample(sample, lambda0, options, None, layout)
    share = threshold_share(summary, count, lambda0, options, layout, columns)
    return from_parts(share, centres.portable(sample.centre), layout)


def _from_share_of_rows(
    data: Data, *shared: Any, layout: Layout, rows: Axes, columns: Axes
) -> Estimate:
    movable = shared[2].assume_centered
    summary = summarize_share(data, width=layout.width, movable=movable, rows=rows, columns=columns)
    return _from_share_of_summary(summary, *shared, layout=layout, columns=columns)


@functools.lru_cache  # an Estimate equals only itself, and this one is part of a program's key
def _specs(band: Any, centre: Any, whole: Any, layout: Layout) -> Estimate:
    return from_parts(Thresholded(band, whole, whole, whole), centre, layout)


def fit_on_mesh(
    data: Data | Summary, shared: tuple[Any, ...], layout: Layout, place: Placement
) -> Estimate:
    """Each data set's estimate, split as its columns are. ``shared`` is ``(n, λ₀, options)``."""
    specs = summary_specs(place)
    outputs = _specs(specs.scatter, specs.centre, place.spec(), layout)
    launch = functools.partial(
        run_sharded,
        outputs=outputs,
        entries=footprint(data, layout.width),
        layout=layout,
        columns=place.columns,
    )
    if isinstance(data, Data):
        inputs = (data_specs(data, place),)
        return launch(_from_share_of_rows, (data,), shared, place, inputs=inputs, rows=place.rows)
    return launch(_from_share_of_summary, (data,), shared, place, inputs=(specs,))
