"""Fit data that is split over a mesh, without gathering it."""

import functools
from typing import Any

from jaxcov._blocks.options import Options
from jaxcov._blocks.partition import Layout
from jaxcov._blocks.sharded_blocks import threshold_share
from jaxcov._blocks.thresholding import Thresholded
from jaxcov._data.loading import Data
from jaxcov._data.sharded_summaries import data_specs, summarize_share, summary_specs
from jaxcov._data.summaries import Centre, Mask, Rows, Summary
from jaxcov._linalg.banded import Band
from jaxcov._results.assembly import from_sample, from_share, sample_of_summary
from jaxcov._results.estimate import Estimate
from jaxcov._runtime.devices import Axes, Placement
from jaxcov._runtime.meshes import run_sharded
from jaxcov._runtime.tracing import Scalar


def _from_share_of_summary(
    scatter: Band,
    centre: Centre,
    n: Scalar,
    lambda0: Scalar,
    options: Options,
    *,
    layout: Layout,
    columns: Axes,
) -> Estimate:
    scatter = scatter[:, : layout.width]
    sample = sample_of_summary((scatter, centre), n, options)
    if not columns:
        return from_sample(sample, lambda0, options, None, layout)
    share = threshold_share(scatter, centre, n, lambda0, options, layout, columns)
    return from_share(share, sample.centre, layout)


def _from_share_of_rows(
    X: Rows,
    base: Centre | None,
    mask: Mask | None,
    *shared: Any,
    layout: Layout,
    rows: Axes,
    columns: Axes,
) -> Estimate:
    summary = summarize_share(X, base, mask, width=layout.width, rows=rows, columns=columns)
    return _from_share_of_summary(*summary, *shared, layout=layout, columns=columns)


@functools.lru_cache  # an Estimate equals only itself, and this one is part of a program's key
def _specs(band: Any, centre: Any, whole: Any, layout: Layout) -> Estimate:
    return from_share(Thresholded(band, whole, whole, whole), centre, layout)


def fit_on_mesh(
    data: Data | Summary, shared: tuple[Any, ...], layout: Layout, place: Placement
) -> Estimate:
    """Each data set's estimate, split as its columns are. ``shared`` is ``(n, λ₀, options)``."""
    (band, centre), whole = summary_specs(place), place.spec()
    outputs = _specs(band, centre, whole, layout)
    launch = functools.partial(run_sharded, outputs=outputs, layout=layout, columns=place.columns)
    if isinstance(data, Data):
        inputs = data_specs(place)
        return launch(_from_share_of_rows, data, shared, place, inputs=inputs, rows=place.rows)
    return launch(_from_share_of_summary, data, shared, place, inputs=(band, centre))
