"""Figures. Each function draws on the given matplotlib axes, or new ones, and returns them."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxcov._api.partition import partition as partition_of
from jaxcov._blocks.partition import Partition
from jaxcov._columns.grid import Grid
from jaxcov._columns.points import Points
from jaxcov._estimate.band_matrix import BandMatrix
from jaxcov._estimate.blocks import Blocks
from jaxcov._estimate.estimate import Estimate
from jaxcov._runtime.arguments import whole_number
from jaxcov._runtime.devices import to_host
from jaxcov._tuning.report.result import Tuning, shares
from jaxcov.simulate import Results

try:
    import matplotlib
    from matplotlib.axes import Axes
    from matplotlib.collections import PolyCollection
    from matplotlib.patches import Patch
    from matplotlib.ticker import MaxNLocator
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("jaxcov.plot needs matplotlib: pip install matplotlib") from error

__all__ = ["correlation", "estimate", "monte_carlo", "partition", "tuning"]

# More columns than this would be thinner than a pixel.
_PIXELS = 1000
_BARS = 6
_CORRELATION: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -1, "vmax": 1}


def _axes(ax: Axes | None, size: tuple[float, float] | None = None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=size, layout="constrained")[1]


def _outlines(blocks: Partition, chosen: NDArray[np.bool_]) -> Any:
    """The corners of the chosen blocks, then of their mirror images."""
    x = [blocks.column_start, blocks.column_stop, blocks.column_stop, blocks.column_start]
    y = [blocks.row_start, blocks.row_start, blocks.row_stop, blocks.row_stop]
    corners = np.transpose([x, y])[chosen]
    return np.concatenate([corners, corners[..., ::-1]])


def _as_matrix(ax: Axes, start: int, stop: int) -> None:
    ax.set(xlim=(start, stop), ylim=(stop, start), aspect="equal", xlabel="column", ylabel="row")


def partition(p: int | Partition, k0: int | None = None, *, ax: Axes | None = None) -> Axes:
    """The blocks of `jaxcov.partition`, or of its result, coloured by size."""
    blocks = p if isinstance(p, Partition) else partition_of(p, k0)
    ax, levels = _axes(ax), np.unique(blocks.level)
    colours = matplotlib.colormaps["Blues"](np.linspace(0.85, 0.15, len(levels)))
    for level, colour in zip(levels, colours, strict=True):
        corners = _outlines(blocks, blocks.level == level)
        edge = min(0.8, 60 * (blocks.k0 << level) / blocks.p)
        ax.add_collection(PolyCollection(corners, facecolor=colour, edgecolor="w", linewidth=edge))
    keys = [Patch(color=c, label=str(blocks.k0 << k)) for k, c in zip(levels, colours, strict=True)]
    ax.legend(handles=keys, title="block size", loc="upper right")
    _as_matrix(ax, 0, blocks.p)
    return ax


def _label(est: Estimate, *axes: Any) -> None:
    """Put the columns' labels on a few ticks, at the middle of their cells."""
    labels = est.columns
    for axis in axes if labels else ():
        axis.set_major_locator(_CellMiddles(nbins=6, integer=True, min_n_ticks=1))
        axis.set_major_formatter(
            lambda x, _: _short(labels[int(x)]) if labels and 0 <= x < len(labels) else ""
        )
    if labels:
        axes[0].set_tick_params(labelrotation=45)


class _CellMiddles(MaxNLocator):
    def tick_values(self, vmin: float, vmax: float) -> Any:
        return np.asarray(super().tick_values(vmin - 0.5, vmax - 0.5)) + 0.5


def _short(label: Any) -> str:
    text = f"{label:.6g}" if isinstance(label, float) else str(label).removesuffix(" 00:00:00")
    return text.replace("$", r"\$")  # or matplotlib would read it as mathematics


def _heat(ax: Axes, values: NDArray[Any], **placing: Any) -> None:
    limit = float(np.abs(values).max()) or 1.0
    colours = matplotlib.colormaps["RdBu_r"].with_extremes(bad="white")
    image = ax.imshow(
        np.ma.masked_equal(values, 0),
        colours,
        vmin=-limit,
        vmax=limit,
        interpolation="nearest",
        **placing,
    )
    ax.figure.colorbar(image, ax=ax, label="covariance", shrink=0.8)


def _square_view(ax: Axes, est: Estimate, start: int, stop: int) -> None:
    _heat(ax, np.asarray(est.select(slice(start, stop))), extent=(start, stop, stop, start))
    blocks = getattr(est, "blocks", None) if est.geometry is None else None
    if isinstance(blocks, Blocks):
        inside = (blocks.row_stop > start) & (blocks.column_start < stop)
        kept = (np.asarray(blocks.factor) != 0) & (float(est.shrinkage) < 1)
        corners = _outlines(blocks, kept & (blocks.shift == 0) & inside)
        ax.add_collection(PolyCollection(corners, facecolor="none", edgecolor="k", linewidth=0.4))
    _as_matrix(ax, start, stop)
    _label(est, ax.xaxis, ax.yaxis)


def _require_single(est: Estimate) -> None:
    if not isinstance(est, Estimate) or len(est.shape) > 2:
        raise TypeError("est must be a single Estimate, from jaxcov.fit or Tuning.estimate.")


def _band_view(ax: Axes, est: Estimate, start: int, stop: int) -> None:
    assert isinstance(est._matrix, BandMatrix)
    band = to_host(est._matrix.band)[start:stop]
    edges = np.linspace(0, len(band), _PIXELS + 1).astype(int)
    low, high = (f.reduceat(band, edges[:-1]) for f in (np.minimum, np.maximum))
    extent = (start, stop, -0.5, band.shape[1] - 0.5)
    _heat(ax, np.where(high >= -low, high, low).T, extent=extent, origin="lower", aspect="auto")
    reach = np.max(((low != 0) | (high != 0)) * np.arange(band.shape[1]), axis=1)
    # Within a block the reach falls row by row, so a finer outline would zigzag over the picture.
    reach = reach.reshape(-1, 20).max(axis=1)
    ax.stairs(reach + 0.5, start + edges[::20], baseline=None, color="k", linewidth=0.4)
    top = min(1.1 * reach.max() + 1, band.shape[1]) - 0.5
    ax.set(xlabel="row", ylabel="distance from the diagonal", ylim=(-0.5, top))
    ax.locator_params("x", nbins=5)  # row numbers are long
    _label(est, ax.xaxis)
    if rank := est.loadings.shape[1]:
        ax.set_title(f"the band, without its {rank} factor{'s' * (rank > 1)}")


def estimate(
    est: Estimate, *, window: tuple[int, int] | None = None, ax: Axes | None = None
) -> Axes:
    """An estimate as a heat map, with the kept off-diagonal blocks of the first shift outlined.

    More than 1,000 columns are shown as the band instead, laid along the x-axis. Each pixel then
    has the largest entry that it covers, and one outline follows the kept blocks' outer edge.
    With a geometry there are no outlines, and at most 1,000 columns: see `correlation` for more.

    Args:
        est: One `Estimate`, not a batch.
        window: ``(start, stop)`` of the columns to show; all by default.
        ax: Where to draw.
    """
    _require_single(est)
    start, stop = (whole_number("window", x, minimum=0) for x in window or (0, est.shape[0]))
    if not start < stop <= est.shape[0]:
        raise ValueError(f"window must be (start, stop) within 0 to {est.shape[0]}, got {window}.")
    view = _square_view if stop - start <= _PIXELS else _band_view
    if est.geometry is not None and view is _band_view:
        raise ValueError(
            f"With a geometry at most {_PIXELS:,} columns can be drawn, got {stop - start:,}. "
            "Pass a window, or draw a map with plot.correlation(est, column)."
        )
    ax = _axes(ax)
    view(ax, est, start, stop)
    return ax


def _position(est: Estimate, column: Any) -> int:
    grid, p = est.geometry, est.shape[0]
    if isinstance(column, Hashable):
        found = [i for i, label in enumerate(est.columns or ()) if label in {column}]
        if len(found) > 1:
            raise ValueError(f"The columns at {found} share the label {column!r}. Pass a position.")
        if found:
            return found[0]
    if isinstance(column, tuple) and isinstance(grid, Grid):
        cell = tuple(whole_number("Each index in column", x, 0) for x in column)
        if len(cell) == len(grid.shape) and np.less(cell, grid.shape).all():
            found = np.flatnonzero(grid._cells == np.ravel_multi_index(cell, grid.shape)).tolist()
            if found:
                return found[0]
        raise ValueError(f"column {cell} is not a cell of {grid}.")
    if np.ndim(column) or np.asarray(column).dtype.kind not in "iu" or not -p <= column < p:
        raise ValueError(
            f"column must be a position below {p}, a label, or a cell of a grid; got {column!r}."
        )
    return int(column) % p


def _on_grid(ax: Axes, grid: Grid, values: NDArray[Any], index: int) -> tuple[Any, Any]:
    """Draw the values. Gives the place of the column ``index``, and what has colours."""
    cells, cell = np.full(grid.shape, np.nan), np.unravel_index(grid._cells[index], grid.shape)
    cells.flat[grid._cells] = values
    if cells.ndim == 1:
        ax.plot(cells)
        ax.set(xlabel="cell")
        return (cell[0], 1), None
    cells = cells[cell[:-2]]
    square = max(cells.shape) <= 3 * min(cells.shape) and not grid.unordered
    ax.set(xlabel=f"axis {len(cell) - 1}", ylabel=f"axis {len(cell) - 2}")
    ax.locator_params(integer=True, min_n_ticks=1)
    image = ax.imshow(
        cells, aspect=1 if square else "auto", interpolation="nearest", **_CORRELATION
    )
    return (cell[-1], cell[-2]), image


def _at_sites(ax: Axes, sites: Points, values: NDArray[Any], index: int) -> tuple[Any, Any]:
    """As `_on_grid`."""
    x, *others = sites.coordinates.T
    if not others:
        order = np.lexsort((x, sites.groups))
        breaks = np.flatnonzero(np.diff(sites.groups[order])) + 1
        ax.plot(*(np.insert(v[order], breaks, np.nan) for v in (x, values)))
        ax.set(xlabel="coordinate")
        return (x[index], 1), None
    y = others[0]
    ax.set(xlabel="coordinate 0", ylabel="coordinate 1", aspect="equal", adjustable="datalim")
    if len(others) == 2 and np.allclose(np.linalg.norm(sites.coordinates, axis=1), 180 / np.pi):
        x, y = np.degrees([np.arctan2(y, x), np.arctan2(others[1], np.hypot(x, y))])
        x = x % 360 if np.ptp(x % 360) < np.ptp(x) - 90 else x  # a region across the date line
        ax.set(xlabel="longitude", ylabel="latitude")
    order, size = np.argsort(np.abs(values)), np.clip(2e4 / len(x), 1, 36)  # the strongest on top
    dots = ax.scatter(x[order], y[order], size, values[order], linewidths=0, **_CORRELATION)
    return (x[index], y[index]), dots


def correlation(est: Estimate, column: Any, *, ax: Axes | None = None) -> Axes:
    """One column's correlation with every other, drawn where they lie, in time linear in ``p``.

    It is a line on one axis, an image on a grid, and a scatter at sites: by longitude and latitude
    on the sphere, or else by the first two coordinates. Of a grid with more than two axes it shows
    the slice through the column along the last two. Masked cells and constant columns are blank.

    Args:
        est: One `Estimate`, not a batch.
        column: A label, or else a position, or a tuple of indices on a grid. It is marked.
        ax: Where to draw.
    """
    _require_single(est)
    index, geometry, labels = _position(est, column), est.geometry, est.columns
    variance = to_host(est.diagonal()).astype(float)
    if not variance[index] > 0:
        raise ValueError(f"column {column!r} has no variance, and so no correlations.")
    std = np.sqrt(np.where(variance > 0, variance, np.nan))
    values = to_host(est @ np.eye(1, len(std), index, est.dtype)[0]) / std / std[index]
    ax, name = _axes(ax), labels[index] if labels else f"column {index}"
    if geometry is None:
        x = np.arange(len(std)) + 0.5 * bool(labels)  # where `_label` puts its ticks
        ax.plot(x, values)
        ax.set(xlabel="column")
        _label(est, ax.xaxis)
        mark, colours = (x[index], 1), None
    elif isinstance(geometry, Grid):
        mark, colours = _on_grid(ax, geometry, values, index)
        cell = np.unravel_index(geometry._cells[index], geometry.shape)
        name = name if labels else f"cell {', '.join(map(str, cell))}"
    else:
        assert isinstance(geometry, Points)
        mark, colours = _at_sites(ax, geometry, values, index)
    if colours is None:
        ax.set(ylabel="correlation")
        ax.update_datalim([(mark[0], -1)])
    else:
        ax.set_facecolor("0.8")  # or a blank would look like zero
        ax.figure.colorbar(colours, ax=ax, label="correlation", shrink=0.8)
    ax.plot(*mark, "o", color="k", markerfacecolor="w", markersize=5)
    ax.set_title(f"correlation with {_short(name)}")
    return ax


def _weight_bars(ax: Axes, weights: dict[str, float]) -> None:
    rows = -np.arange(len(weights))
    ax.barh(rows, list(weights.values()), 0.3, color=["0.6", *["C0"] * (len(weights) - 1)])
    for row, (name, weight) in zip(rows, weights.items(), strict=True):
        ax.text(0.01, row + 0.2, f"{name}: {weight:.2g}", fontsize="small", va="bottom")
    ax.set(xlim=(0, 1), ylim=(-_BARS - 1.4, 0.8), yticks=[], xlabel="weight")
    ax.spines[["top", "right"]].set_visible(False)


def tuning(result: Tuning, *, ax: Axes | None = None) -> Axes:
    """The loss against λ₀, and beside it where the weight went.

    The scan is of the paper's estimator alone, and the descent of the estimate with its target.
    """
    if not isinstance(result, Tuning) or np.ndim(result.loss):
        raise TypeError("result must be a single Tuning, from jaxcov.tune.")
    ax, curve, history = _axes(ax, (9, 4.2)), result.curve, result.history
    ax.plot(
        curve.lambda0, curve.loss, "o-", color="0.6", markersize=4, label="scan, diagonal target"
    )
    ax.plot(history.lambda0, history.loss, ".-", color="C0", linewidth=1, label="descent")
    chosen = f"chosen: λ₀ = {float(result.lambda0):.2g}, shrinkage = {float(result.shrinkage):.2g}"
    ax.plot(
        result.lambda0, result.loss, "o", color="C3", markersize=12, fillstyle="none", label=chosen
    )
    ax.set(xscale="log", xlabel="λ₀", ylabel=f"held-out {result._loss_name} loss")
    ax.xaxis.set_major_formatter("{x:g}")
    ax.legend(fontsize="small")
    _weight_bars(ax.inset_axes((1.06, 0, 0.8, 1)), shares(result, _BARS))
    return ax


def monte_carlo(results: Results, *, ax: Axes | None = None) -> Axes:
    """A box plot of each estimator's errors. Failed replicates are counted under its name."""
    ax = _axes(ax)
    labels = [f"{name}\n({k} failed)" if k else str(name) for name, k in results.failures.items()]
    ax.boxplot(
        [values[~np.isnan(values)] for values in results.errors.values()],
        tick_labels=labels,
        patch_artist=True,
        boxprops={"facecolor": "#c6dbef"},
        medianprops={"color": "k"},
        flierprops={"markersize": 3},
    )
    ax.set(ylabel=f"{results.loss} loss", title=f"n = {results.n}, p = {results.p}")
    return ax
