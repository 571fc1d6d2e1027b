"""Where every `Estimate` is put together, whether fitted, streamed, sharded or tuned."""

import functools
from typing import Any

import jax.numpy as jnp

from jaxcov._blocks import levels, sharded_blocks, thresholding
from jaxcov._blocks.options import Options
from jaxcov._blocks.partition import Layout
from jaxcov._blocks.rules import Evidence
from jaxcov._blocks.thresholding import Thresholded
from jaxcov._data import summaries
from jaxcov._data.loading import Data, load
from jaxcov._data.moments import Moments
from jaxcov._data.sharded_summaries import data_specs, summarize_share, summary_specs
from jaxcov._data.sources import Source, check_width, describe, locate, summarize_source
from jaxcov._data.summaries import Centre, Mask, Rows, Summary
from jaxcov._data.tables import Table
from jaxcov._linalg.banded import Band
from jaxcov._results.estimate import Estimate
from jaxcov._runtime.devices import Axes, Placement
from jaxcov._runtime.launch import run
from jaxcov._runtime.meshes import run_sharded
from jaxcov._runtime.tracing import Scalar


def plan(source: Source, options: Options, lambda0: Scalar | None = None) -> Layout:
    """The layout for this source, refused if its band is too wide to be had."""
    extent = describe(source)
    if options.max_block_size is None:
        options = options.replace(max_block_size=min(options.cap(extent.n), extent.max_block_size))
    layout = options.layout(extent.n, extent.p, lambda0)
    check_width(source, layout.width)
    return layout


def _estimate(result: Thresholded, centre: Centre, options: Options, layout: Layout) -> Estimate:
    return Estimate(result, jnp.zeros_like(centre) if options.assume_centered else centre, layout)


def assemble(
    S: Band,
    blocks: Evidence,
    centre: Centre,
    n: Scalar,
    lambda0: Scalar,
    options: Options,
    layout: Layout,
) -> Estimate:
    """The estimate of one data set whose blocks have been measured."""
    result = thresholding.apply_evidence(S, blocks, n, lambda0, options, layout)
    return _estimate(result, centre, options, layout)


def _from_summary(
    scatter: Band,
    centre: Centre,
    n: Scalar,
    lambda0: Scalar,
    options: Options,
    *,
    layout: Layout,
    columns: Axes = (),
) -> Estimate:
    scatter = scatter[:, : layout.width]
    if columns:
        share = sharded_blocks.threshold_share(
            scatter, centre, n, lambda0, options, layout, columns
        )
        return _estimate(share, centre, options, layout)
    S = summaries.covariance(scatter, centre, n, options.assume_centered)
    blocks = levels.measure(S, layout, jnp.asarray(layout.offsets), options)
    return assemble(S, blocks, centre, n, lambda0, options, layout)


def _from_rows(
    X: Rows, base: Centre | None, mask: Mask | None, *shared: Any, layout: Layout
) -> Estimate:
    # One program, so that the scatter band's memory is reused.
    return _from_summary(*summaries.summarize(X, base, mask, layout.width), *shared, layout=layout)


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
    return _from_summary(*summary, *shared, layout=layout, columns=columns)


@functools.lru_cache  # an Estimate equals only itself, and this one is part of a program's key
def _specs(band: Any, centre: Any, whole: Any, layout: Layout) -> Estimate:
    return Estimate(Thresholded(band, whole, whole, whole), centre, layout)


def _fit_on_mesh(
    data: Data | Summary, shared: tuple[Any, ...], layout: Layout, place: Placement
) -> Estimate:
    (band, centre), whole = summary_specs(place), place.spec()
    outputs = _specs(band, centre, whole, layout)
    launch = functools.partial(run_sharded, outputs=outputs, layout=layout, columns=place.columns)
    if isinstance(data, Data):
        inputs = data_specs(place)
        return launch(_from_share_of_rows, data, shared, place, inputs=inputs, rows=place.rows)
    return launch(_from_summary, data, shared, place, inputs=(band, centre))


def fit_at(source: Table | Moments, lambda0: Scalar, options: Options) -> Estimate:
    """The estimate at one λ₀."""
    layout, place = plan(source, options, lambda0), locate(source)
    if isinstance(source, Table) and not source.bucketed:
        data: Data | Summary = load(source)
    else:  # bucketed rows are summarised apart, so that a new bucket compiles only that step
        data = summarize_source(source, layout.width)
    shared = (float(describe(source).n), lambda0, options)
    if place.mesh is not None:
        return _fit_on_mesh(data, shared, layout, place)
    return run(_from_rows if isinstance(data, Data) else _from_summary, data, shared, layout=layout)
