"""Fit at a given λ₀, from rows or from their moments."""

from typing import Any

from jaxcov import _limits, _sharded
from jaxcov._estimate import Estimate
from jaxcov._inputs import Data, load
from jaxcov._launch import Placement, placement
from jaxcov._moments import Moments, is_per_fold
from jaxcov._numerics import Scalar
from jaxcov._options import Options
from jaxcov._partition import Layout
from jaxcov._scatter import Summary
from jaxcov._tables import Table, read_data

Source = Table | Moments


def read_source(X: Any) -> Source:
    """Check the shape and type of rows or moments."""
    if is_per_fold(X):
        raise TypeError('A list of Moments is for lambda0="auto". To pool them, pass sum(X).')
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


def check_width(source: Source, width: int) -> None:
    """Refuse a band that the moments do not hold, or that would not fit in memory."""
    if isinstance(source, Moments) and width > source.scatter.shape[-1]:
        raise ValueError(
            f"This needs {width} diagonals, but the moments were gathered with max_block_size="
            f"{source.max_block_size:g} and hold {source.scatter.shape[-1]}. Gather them with a "
            "larger one, or ask for smaller blocks."
        )
    batch, _, p, dtype = describe(source)
    place = locate(source)
    _limits.require_band(batch, p, width, dtype, _limits.BAND_COPIES / place.parts(place.columns))


def plan(source: Source, options: Options, lambda0: Scalar | None = None) -> Layout:
    """The layout for this source, refused if its band is too wide to be had."""
    _, n, p, _ = describe(source)
    if isinstance(source, Moments) and options.max_block_size is None:
        options = options.replace(max_block_size=min(options.cap(n), source.max_block_size))
    layout = options.layout(n, p, lambda0)
    check_width(source, layout.width)
    return layout


def summarize(source: Source, width: int) -> Summary:
    """A scatter band at least this wide, and the centre."""
    if isinstance(source, Moments):
        return source.scatter, source._centre
    return _sharded.summarize(load(source), width, locate(source))


def fit_at(source: Source, lambda0: Scalar, options: Options) -> Estimate:
    """The estimate at one λ₀."""
    layout = plan(source, options, lambda0)
    _, n, _, _ = describe(source)
    if isinstance(source, Table) and not source.bucketed:
        data: Data | Summary = load(source)
    else:  # bucketed rows are summarised apart, so that a new bucket compiles only that step
        data = summarize(source, layout.width)
    return Estimate(*_sharded.threshold(data, n, lambda0, options, layout, locate(source)), layout)
