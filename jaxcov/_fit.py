"""Fit at a given λ₀, from rows or from their moments."""

from typing import Any

from jaxcov import _limits, _sharded
from jaxcov._estimate import Estimate
from jaxcov._inputs import load
from jaxcov._launch import Placement, placement
from jaxcov._moments import Moments
from jaxcov._numerics import Scalar
from jaxcov._options import Options
from jaxcov._partition import Layout
from jaxcov._tables import Table, read_data

Source = Table | Moments


def read_source(X: Any) -> Source:
    """Check the shape and type of rows or moments."""
    if not isinstance(X, Moments):
        return read_data(X)
    if X.count < 2:
        raise ValueError(f"A covariance needs at least 2 rows, and these moments hold {X.count}.")
    return X


def describe(source: Source) -> tuple[tuple[int, ...], int, int, Any]:
    """The batch's shape, ``n``, ``p`` and the float type."""
    if isinstance(source, Moments):
        return (
            source.scatter.shape[:-2],
            source.count,
            source.scatter.shape[-2],
            source.scatter.dtype,
        )
    return source.shape[:-2], source.shape[-2], source.shape[-1], source.dtype


def locate(source: Source) -> Placement:
    """How the data is split over devices."""
    if isinstance(source, Moments):
        return _sharded.band_placement(source.scatter)
    return placement(source.array)


def plan(source: Source, options: Options, lambda0: Scalar | None = None) -> Layout:
    """The layout for this source, refused if its band is too wide to be had."""
    batch, n, p, dtype = describe(source)
    if isinstance(source, Moments) and options.max_block_size is None:
        options = options.replace(max_block_size=min(options.cap(n), source.max_block_size))
    layout = options.layout(n, p, lambda0)
    if isinstance(source, Moments) and layout.width > source.scatter.shape[-1]:
        raise ValueError(
            f"These options need blocks of size {max(layout.sizes, default=layout.k0)}, but the "
            f"moments were gathered with max_block_size={source.max_block_size:g}. Gather them "
            "with a larger one, or lower max_block_size or k0 here."
        )
    place = locate(source)
    copies = _limits.BAND_COPIES / place.parts(place.columns)
    _limits.require_band(batch, p, layout.width, dtype, copies)
    return layout


def fit_at(source: Source, lambda0: Scalar, options: Options) -> Estimate:
    """The estimate at one λ₀."""
    layout, place = plan(source, options, lambda0), locate(source)
    if isinstance(source, Moments):
        summary = source.scatter, source._centre
    else:
        summary = _sharded.summarize(load(source), layout.width, place)
    _, n, _, _ = describe(source)
    return Estimate(*_sharded.threshold(summary, n, lambda0, options, layout, place), layout)
