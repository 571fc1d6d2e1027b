"""Fit at a given λ₀: choose the route from a source to `assembly`."""

from typing import Any

from jaxcov._blocks.options import Options
from jaxcov._blocks.partition import Layout
from jaxcov._data.loading import Data, load
from jaxcov._data.moments import Moments
from jaxcov._data.sources import Source, check_width, describe, locate, summarize_source
from jaxcov._data.summaries import Centre, Mask, Rows, Summary
from jaxcov._data.tables import Table
from jaxcov._linalg.banded import Band
from jaxcov._results.assembly import from_sample, sample_of_rows, sample_of_summary
from jaxcov._results.estimate import Estimate
from jaxcov._results.sharded_fitting import fit_on_mesh
from jaxcov._runtime.arguments import warn
from jaxcov._runtime.launch import run
from jaxcov._runtime.tracing import Scalar
from jaxcov._targets.parts import diagonals_of, factors_of
from jaxcov._targets.target import Target, within


def needs(target: Target | None, layout: Layout) -> tuple[int, int]:
    """How many diagonals of the sample covariance, and how many components, a fit needs."""
    if target is None:
        return layout.width, 0
    return max(layout.width, diagonals_of(target._parts, layout.p)), factors_of(target._parts)


def plan(source: Source, options: Options, lambda0: Scalar | None = None) -> Layout:
    """The layout for this source, refused if its band is too wide to be had."""
    extent = describe(source)
    if options.max_block_size is None:
        options = options.replace(max_block_size=min(options.cap(extent.n), extent.max_block_size))
    layout = options.layout(extent.n, extent.p, lambda0)
    check_width(source, layout.width)
    return layout


def from_rows(
    X: Rows,
    base: Centre | None,
    mask: Mask | None,
    n: Scalar,
    lambda0: Scalar,
    options: Options,
    target: Target | None,
    *,
    layout: Layout,
) -> Estimate:
    """The estimate of one data set, in one program, so that the scatter band's memory is reused."""
    sample = sample_of_rows(Data(X, base, mask), n, options, *needs(target, layout))
    return from_sample(sample, lambda0, options, target, layout)


def _from_summary(
    scatter: Band,
    centre: Centre,
    n: Scalar,
    lambda0: Scalar,
    options: Options,
    target: Target | None,
    *,
    layout: Layout,
) -> Estimate:
    width, rank = needs(target, layout)
    sample = sample_of_summary((scatter if rank else scatter[:, :width], centre), n, options, rank)
    return from_sample(sample, lambda0, options, target, layout)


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
    shared = (float(describe(source).n), lambda0, options)
    # Rows are summarised apart if a new bucket then compiles only that step, or if they would
    # otherwise be gathered from a mesh.
    if isinstance(source, Table) and (rank or not (source.bucketed or (target and place.mesh))):
        data: Data | Summary = load(source)
    else:
        data = summarize_source(source, width)
    if place.mesh is not None and target is None:
        return fit_on_mesh(data, shared, layout, place)
    kernel: Any = from_rows if isinstance(data, Data) else _from_summary
    return run(kernel, data, (*shared, target), layout=layout)
