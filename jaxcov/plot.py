"""Plots partitions, estimates, tuning results and simulation results with matplotlib.

Each function draws on the given axes, or on new axes if ``ax`` is ``None``, and returns the axes.
"""

import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcov._api.partition import partition as partition_of
from jaxcov._blocks.partition import Partition
from jaxcov._columns.grid import Grid
from jaxcov._columns.points import Points
from jaxcov._estimate.blocks import Blocks
from jaxcov._estimate.estimate import Estimate
from jaxcov._input.selection import read_column
from jaxcov._runtime.arguments import whole_number
from jaxcov._runtime.devices import to_host
from jaxcov._studies import Cell, Results, Statistics, Study
from jaxcov._tuning.result import Tuning, shares

try:
    import matplotlib
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.cm import ScalarMappable
    from matplotlib.collections import PolyCollection
    from matplotlib.patches import Patch
    from matplotlib.ticker import MaxNLocator
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("jaxcov.plot needs matplotlib: pip install matplotlib") from error

__all__ = ["correlation", "estimate", "monte_carlo", "partition", "study", "tuning"]

# The maximum number of columns to draw individually. With more, each would be under a pixel wide.
_PIXELS = 1000
# The width in pixels of each step in the band's outline. Within a block, the distance from the
# diagonal to the block's edge decreases row by row, so a finer outline would zigzag.
_PIXELS_PER_STEP = 20
# The number of components of the shrinkage target that get a separate bar.
_BARS = 6
_COLOURS = "RdBu_r"

_Values = NDArray[np.floating]


def _axes(ax: Axes | None, size: tuple[float, float] | None = None) -> Axes:
    """Return ``ax``, or the axes of a new figure of the given size if ``ax`` is ``None``."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    _, new = pyplot.subplots(figsize=size, layout="constrained")
    return new


def _outlines(blocks: Partition, chosen: NDArray[np.bool_]) -> list[np.ndarray]:
    """Return the corners of the chosen blocks, and of their mirror images below the diagonal."""
    x = [blocks.column_start, blocks.column_stop, blocks.column_stop, blocks.column_start]
    y = [blocks.row_start, blocks.row_start, blocks.row_stop, blocks.row_stop]
    corners = np.transpose([x, y])[chosen]
    return [*corners, *corners[..., ::-1]]


def _set_matrix_limits(ax: Axes, start: int, stop: int) -> None:
    """Set the axes to show matrix rows and columns ``start:stop``, with the first row on top."""
    ax.set(xlim=(start, stop), ylim=(stop, start), aspect="equal", xlabel="column", ylabel="row")


def partition(p: int | Partition, k0: int | None = None, *, ax: Axes | None = None) -> Axes:
    """Plot the partition of a covariance matrix into blocks, coloured by block size.

    Args:
        p: The number of columns, or a partition that was returned by `jaxcov.partition`.
        k0: The side of the smallest blocks, as in `jaxcov.partition`. It is used only if ``p`` is a
            number.
        ax: The axes to draw on. By default a new figure is created.
    """
    blocks = p if isinstance(p, Partition) else partition_of(p, k0)
    ax = _axes(ax)
    levels = np.unique(blocks.level)
    colours = matplotlib.colormaps["Blues"](np.linspace(0.85, 0.15, len(levels)))
    keys = []
    for level, colour in zip(levels, colours, strict=True):
        size = blocks.k0 * 2**level
        corners = _outlines(blocks, blocks.level == level)
        edge = min(0.8, 60 * size / blocks.p)
        ax.add_collection(PolyCollection(corners, facecolor=colour, edgecolor="w", linewidth=edge))
        keys.append(Patch(color=colour, label=str(size)))
    ax.legend(handles=keys, title="block size", loc="upper right")
    _set_matrix_limits(ax, 0, blocks.p)
    return ax


class _CellCentreLocator(MaxNLocator):
    """A tick locator for the centres of cells, where cell ``i`` spans ``i`` to ``i + 1``."""

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        return [tick + 0.5 for tick in super().tick_values(vmin - 0.5, vmax - 0.5)]


def _as_text(name: object) -> str:
    """Return a user's name for something in a form that matplotlib does not read as mathematics."""
    return str(name).replace("$", r"\$")


def _label_text(label: Hashable) -> str:
    """Format a column label compactly, by rounding floats and dropping a time of ``00:00:00``."""
    text = f"{label:.6g}" if isinstance(label, float) else str(label).removesuffix(" 00:00:00")
    return _as_text(text)


def _label_ticks(axis: Axis, est: Estimate, *, slanted: bool) -> None:
    """Label a few ticks of an axis with the estimate's column labels, if it has any."""
    labels = est.columns
    if not labels:
        return

    def text_at(x: float, _: float) -> str:
        return _label_text(labels[int(x)]) if 0 <= x < len(labels) else ""

    axis.set_major_locator(_CellCentreLocator(nbins=6, integer=True, min_n_ticks=1))
    axis.set_major_formatter(text_at)
    if slanted:
        axis.set_tick_params(labelrotation=45)


def _heat_map(
    ax: Axes,
    values: _Values,
    extent: tuple[float, float, float, float],
    *,
    origin: Literal["upper", "lower"] | None = None,
    aspect: Literal["auto"] | None = None,
) -> None:
    """Draw covariances on a scale that is symmetric about zero. Exact zeros are white."""
    limit = float(np.abs(values).max()) or 1.0
    image = ax.imshow(
        np.ma.masked_equal(values, 0),
        cmap=matplotlib.colormaps[_COLOURS].with_extremes(bad="white"),
        vmin=-limit,
        vmax=limit,
        interpolation="nearest",
        extent=extent,
        origin=origin,
        aspect=aspect,
    )
    ax.figure.colorbar(image, ax=ax, label="covariance", shrink=0.8)


def _square_view(ax: Axes, est: Estimate, start: int, stop: int) -> None:
    """Draw the submatrix ``start:stop`` of an estimate as a heat map, and outline kept blocks."""
    # The submatrix is a few megabytes at most, so it does not need the memory check of `to_dense`.
    window = est.select(slice(start, stop)) @ np.eye(stop - start, dtype=est.dtype)
    _heat_map(ax, to_host(window), extent=(start, stop, stop, start))
    # A selection of columns has no blocks.
    blocks = getattr(est, "blocks", None) if est.geometry is None else None
    if isinstance(blocks, Blocks):
        inside = (blocks.row_stop > start) & (blocks.column_start < stop)
        kept = (np.asarray(blocks.factor) != 0) & (float(est.shrinkage) < 1)
        corners = _outlines(blocks, kept & (blocks.shift == 0) & inside)
        ax.add_collection(PolyCollection(corners, facecolor="none", edgecolor="k", linewidth=0.4))
    _set_matrix_limits(ax, start, stop)
    _label_ticks(ax.xaxis, est, slanted=True)
    _label_ticks(ax.yaxis, est, slanted=False)


def _band_view(ax: Axes, est: Estimate, start: int, stop: int) -> None:
    """Draw rows ``start:stop`` of an estimate's band, as row against distance from the diagonal.

    Each pixel covers several rows, and shows their entry of largest magnitude.
    """
    band = to_host(est._matrix.band)[start:stop]
    rows, width = band.shape
    edges = np.linspace(0, rows, _PIXELS + 1).astype(int)
    low = np.minimum.reduceat(band, edges[:-1])
    high = np.maximum.reduceat(band, edges[:-1])
    largest = np.where(high >= -low, high, low)
    _heat_map(ax, largest.T, extent=(start, stop, -0.5, width - 0.5), origin="lower", aspect="auto")

    bandwidth_by_pixel = np.max((largest != 0) * np.arange(width), axis=1)
    bandwidth = bandwidth_by_pixel.reshape(-1, _PIXELS_PER_STEP).max(axis=1)
    ax.stairs(
        bandwidth + 0.5, start + edges[::_PIXELS_PER_STEP], baseline=None, color="k", linewidth=0.4
    )

    top = min(1.1 * bandwidth.max() + 1, width) - 0.5
    ax.set(xlabel="row", ylabel="distance from the diagonal", ylim=(-0.5, top))
    ax.locator_params("x", nbins=5)  # row numbers are long
    _label_ticks(ax.xaxis, est, slanted=True)
    rank = est.loadings.shape[1]
    if rank:
        noun = "factor" if rank == 1 else "factors"
        ax.set_title(f"the band, without its {rank} {noun}")


def _require_single(est: Estimate) -> None:
    if not isinstance(est, Estimate) or len(est.shape) > 2:
        raise TypeError("est must be a single Estimate, from jaxcov.fit or Tuning.estimate.")


def estimate(
    est: Estimate, *, window: tuple[int, int] | None = None, ax: Axes | None = None
) -> Axes:
    """Plot an estimate as a heat map, and outline the off-diagonal blocks that were kept.

    If the estimate averages several shifted partitions, only the blocks of the first are outlined.

    With more than 1,000 columns, only the band is shown, with the rows along the x-axis. Each pixel
    then shows the entry of largest magnitude that it covers, and a single outline follows the outer
    edge of the kept blocks. With a geometry, no blocks are outlined and at most 1,000 columns can
    be drawn. Use `correlation` for larger geometries.

    Args:
        est: One `Estimate`, not a batch.
        window: The range ``(start, stop)`` of columns to show. The default is all columns.
        ax: The axes to draw on. By default a new figure is created.
    """
    _require_single(est)
    p = est.shape[0]
    start, stop = (whole_number("window", end, minimum=0) for end in window or (0, p))
    if not start < stop <= p:
        raise ValueError(f"window must be (start, stop) within 0 to {p}, got {window}.")
    is_narrow = stop - start <= _PIXELS
    if est.geometry is not None and not is_narrow:
        raise ValueError(
            f"With a geometry at most {_PIXELS:,} columns can be drawn, got {stop - start:,}. "
            "Pass a window, or draw a map with plot.correlation(est, column)."
        )
    ax = _axes(ax)
    if is_narrow:
        _square_view(ax, est, start, stop)
    else:
        _band_view(ax, est, start, stop)
    return ax


def _cell_of(grid: Grid, index: int) -> tuple[int, ...]:
    """Return the grid indices of the cell that corresponds to the column ``index``."""
    return tuple(map(int, np.unravel_index(grid._cells[index], grid.shape)))


def _column_name(est: Estimate, index: int) -> Hashable:
    """Return the name of a column for a plot title: its label, its grid cell or its position."""
    if est.columns:
        return est.columns[index]
    if isinstance(est.geometry, Grid):
        return "cell " + ", ".join(map(str, _cell_of(est.geometry, index)))
    return f"column {index}"


class _Drawn(NamedTuple):
    """The result of drawing the correlations of one reference column with all the others.

    Attributes:
        x: The horizontal position of the reference column.
        y: The vertical position of the reference column. In a line plot this is 1, the column's
            correlation with itself.
        colours: The image or scatter plot for the colour bar, or ``None`` for a line plot.
    """

    x: float
    y: float = 1.0
    colours: ScalarMappable | None = None


def _draw_on_line(ax: Axes, est: Estimate, values: _Values, index: int) -> _Drawn:
    """Draw correlations as a curve over the columns."""
    offset = 0.5 if est.columns else 0.0  # where `_label_ticks` puts its ticks
    ax.plot(np.arange(len(values)) + offset, values)
    ax.set(xlabel="column")
    _label_ticks(ax.xaxis, est, slanted=True)
    return _Drawn(index + offset)


def _draw_on_grid(ax: Axes, grid: Grid, values: _Values, index: int) -> _Drawn:
    """Draw correlations as a curve on a 1-D grid, or else as an image of the last two grid axes."""
    field = np.full(grid.shape, np.nan)
    field.flat[grid._cells] = values
    cell = _cell_of(grid, index)
    if field.ndim == 1:
        ax.plot(field)
        ax.set(xlabel="cell")
        return _Drawn(cell[0])

    *earlier, row, column = cell
    plane = field[tuple(earlier)]
    has_square_cells = max(plane.shape) <= 3 * min(plane.shape) and not grid.unordered
    ax.set(xlabel=f"axis {field.ndim - 1}", ylabel=f"axis {field.ndim - 2}")
    ax.locator_params(integer=True, min_n_ticks=1)
    image = ax.imshow(
        plane,
        cmap=_COLOURS,
        vmin=-1,
        vmax=1,
        aspect=1 if has_square_cells else "auto",
        interpolation="nearest",
    )
    return _Drawn(x=column, y=row, colours=image)


def _draw_along_track(ax: Axes, sites: Points, values: _Values, index: int) -> _Drawn:
    """Draw correlations at sites that have one coordinate, as a curve for each group."""
    x = sites.coordinates[:, 0]
    order = np.lexsort((x, sites.groups))
    breaks = np.flatnonzero(np.diff(sites.groups[order])) + 1
    ax.plot(np.insert(x[order], breaks, np.nan), np.insert(values[order], breaks, np.nan))
    ax.set(xlabel="coordinate")
    return _Drawn(x[index])


def _longitude_and_latitude(sites: Points) -> tuple[_Values, _Values]:
    """Return the longitude and latitude, in degrees, of sites on the sphere.

    Longitudes run from 0 to 360 if that keeps a region that crosses the date line in one piece.
    """
    x, y, z = sites.coordinates.T
    longitude = np.degrees(np.arctan2(y, x))
    latitude = np.degrees(np.arctan2(z, np.hypot(x, y)))
    if np.ptp(longitude % 360) < np.ptp(longitude) - 90:
        longitude = longitude % 360
    return longitude, latitude


def _draw_at_sites(ax: Axes, sites: Points, values: _Values, index: int) -> _Drawn:
    """Draw correlations as coloured dots, at sites that have several coordinates."""
    if sites._are_on_sphere:
        x, y = _longitude_and_latitude(sites)
        ax.set(xlabel="longitude", ylabel="latitude")
    else:
        x, y = sites.coordinates.T[:2]
        ax.set(xlabel="coordinate 0", ylabel="coordinate 1")
    ax.set(aspect="equal", adjustable="datalim")
    strongest_last = np.argsort(np.abs(values))
    dots = ax.scatter(
        x[strongest_last],
        y[strongest_last],
        s=np.clip(2e4 / len(x), 1, 36),
        c=values[strongest_last],
        cmap=_COLOURS,
        vmin=-1,
        vmax=1,
        linewidths=0,
    )
    return _Drawn(x=x[index], y=y[index], colours=dots)


def _draw_correlations(ax: Axes, est: Estimate, values: _Values, index: int) -> _Drawn:
    """Draw a column's correlations in the way that suits the geometry."""
    geometry = est.geometry
    if geometry is None or est._columns.are_unordered:
        return _draw_on_line(ax, est, values, index)
    if isinstance(geometry, Grid):
        return _draw_on_grid(ax, geometry, values, index)
    assert isinstance(geometry, Points)
    if geometry.coordinates.shape[1] == 1:
        return _draw_along_track(ax, geometry, values, index)
    return _draw_at_sites(ax, geometry, values, index)


def correlation(est: Estimate, column: Any, *, ax: Axes | None = None) -> Axes:
    """Plot the correlation of one column with every other column, in time linear in ``p``.

    The result is a line plot for columns along one axis, an image for a grid, and a scatter plot
    for sites. Sites are placed by longitude and latitude on the sphere, and otherwise by their
    first two coordinates. For a grid with more than two axes, the image is the slice along the last
    two axes that contains the column. Masked cells and constant columns are left blank.

    Args:
        est: One `Estimate`, not a batch.
        column: The reference column, which is marked in the plot. It is a label or a position, by
            the rule of `Estimate.select`. On a grid, a position may be a tuple of grid indices.
        ax: The axes to draw on. By default a new figure is created.
    """
    _require_single(est)
    index = read_column(column, est.shape[0], est._columns)
    variance = to_host(est.diagonal()).astype(float)
    if not variance[index] > 0:
        raise ValueError(f"column {column!r} has no variance, so its correlations are undefined.")
    std = np.sqrt(np.where(variance > 0, variance, np.nan))
    unit_vector = np.zeros(len(std), est.dtype)
    unit_vector[index] = 1
    values = to_host(est @ unit_vector) / std / std[index]

    ax = _axes(ax)
    drawn = _draw_correlations(ax, est, values, index)
    if drawn.colours is None:
        ax.set(ylabel="correlation")
        ax.update_datalim([(drawn.x, -1)])
    else:
        ax.set_facecolor("0.8")  # grey, to distinguish blank cells from zero correlation
        ax.figure.colorbar(drawn.colours, ax=ax, label="correlation", shrink=0.8)
    ax.plot(drawn.x, drawn.y, "o", color="k", markerfacecolor="w", markersize=5)
    ax.set_title(f"correlation with {_label_text(_column_name(est, index))}")
    return ax


def _weight_bars(ax: Axes, weights: dict[str, float]) -> None:
    """Draw a labelled bar for each weight. The first bar, for block thresholding, is grey."""
    rows = -np.arange(len(weights))
    colours = ["0.6"] + ["C0"] * (len(weights) - 1)
    ax.barh(rows, list(weights.values()), height=0.3, color=colours)
    for row, (name, weight) in zip(rows, weights.items(), strict=True):
        ax.text(0.01, row + 0.2, f"{name}: {weight:.2g}", fontsize="small", va="bottom")
    ax.set(xlim=(0, 1), ylim=(-_BARS - 1.4, 0.8), yticks=[], xlabel="weight")
    ax.spines[["top", "right"]].set_visible(False)


def tuning(result: Tuning, *, ax: Axes | None = None) -> Axes:
    """Plot the held-out loss against λ₀, next to a bar chart of the tuned weights.

    The curve labelled "scan" is the grid search over λ₀, for Cai and Yuan's estimator with only the
    diagonal as its shrinkage target. The curve labelled "descent" shows the optimiser's steps, for
    the estimate with its full target. The bars are the weights of block thresholding and of the
    target's components.
    """
    if not isinstance(result, Tuning) or np.ndim(result.loss):
        raise TypeError("result must be a single Tuning, from jaxcov.tune.")
    ax = _axes(ax, size=(9, 4.2))
    scan = result.curve
    descent = result.history
    ax.plot(scan.lambda0, scan.loss, "o-", color="0.6", markersize=4, label="scan, diagonal target")
    ax.plot(descent.lambda0, descent.loss, ".-", color="C0", linewidth=1, label="descent")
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
    """Draw a box plot of each estimator's errors in a Monte Carlo study.

    The number of failed replicates, if any, is shown under the estimator's name.
    """
    ax = _axes(ax)
    labels = [
        f"{_as_text(name)}\n({failed} failed)" if failed else _as_text(name)
        for name, failed in results.failures.items()
    ]
    ax.boxplot(
        [errors[~np.isnan(errors)] for errors in results.errors.values()],
        tick_labels=labels,
        patch_artist=True,
        boxprops={"facecolor": "#c6dbef"},
        medianprops={"color": "k"},
        flierprops={"markersize": 3},
    )
    ax.set(ylabel=f"{_as_text(results.loss)} loss", title=f"n = {results.n}, p = {results.p}")
    return ax


def _series(cells: list[Cell]) -> dict[str, list[Cell]]:
    """Group one model's sizes into curves along ``n``, by a suffix for the curves' labels.

    The sizes form one curve, unless some share their ``n``. There is then a curve for each ``p``.
    """
    cells = sorted(cells, key=lambda cell: (cell.n, cell.p))
    if len({cell.n for cell in cells}) == len(cells):
        return {"": cells}
    return {
        f", p = {p}": [cell for cell in cells if cell.p == p]
        for p in sorted({cell.p for cell in cells})
    }


def _draw_model(
    ax: Axes,
    statistics: dict[Cell, dict[Hashable, Statistics]],
    rate: Callable[[int, int], float] | None,
) -> None:
    """Draw the mean errors of one model against ``n``, with bars of one standard error."""
    handles = []
    labels = []
    for style, (suffix, cells) in zip(itertools.cycle("os^vD"), _series(list(statistics)).items()):
        n = [cell.n for cell in cells]
        for colour, name in enumerate(statistics[cells[0]]):
            means = [statistics[cell][name].mean for cell in cells]
            errors = [statistics[cell][name].standard_error for cell in cells]
            label = _as_text(name) + suffix
            (line,) = ax.plot(n, means, color=f"C{colour}", marker=style, markersize=4, label=label)
            ax.errorbar(n, means, errors, fmt="none", color=f"C{colour}")
            handles.append(line)
            labels.append(label)
        if rate is not None:
            rates = np.array([float(rate(cell.n, cell.p)) for cell in cells])
            lowest = [np.fmin.reduce([x.mean for x in statistics[c].values()]) for c in cells]
            ratios = [ratio for ratio in lowest / rates if ratio > 0]
            constant = np.exp(np.mean(np.log(ratios))) if ratios else 1.0
            handles += ax.plot(n, constant * rates, "k--", linewidth=1, label="rate" + suffix)
            labels.append("rate" + suffix)
    ticks = sorted({cell.n for cell in statistics})
    ax.set(xscale="log", yscale="log", xlabel="n")
    ax.set_xticks(ticks, map(str, ticks))
    ax.set_xticks([], minor=True)
    # The labels are passed explicitly, since matplotlib would skip one that starts with "_".
    legend = ax.legend(handles, ["."] * len(labels), fontsize="small")
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(label)


def study(
    results: Study,
    loss: str,
    rate: Callable[[int, int], float] | None = None,
    *,
    axes: Sequence[Axes] | None = None,
) -> list[Axes]:
    """Plot each estimator's mean error against ``n`` on log axes, with one panel for each model.

    Args:
        results: The result of `jaxcov.simulate.study`.
        loss: The name of one of its losses.
        rate: A function of ``(n, p)`` that gives a theoretical rate of convergence. A rate holds up
            to a constant, so it is scaled to pass through the lowest mean errors.
        axes: One set of axes for each model. By default a new figure is created.

    Returns:
        The axes of the panels.
    """
    if not isinstance(results, Study):
        raise TypeError("results must be a Study, from jaxcov.simulate.study.")
    statistics = results._statistics(loss)
    models = list(dict.fromkeys(cell.model for cell in statistics))
    if axes is None:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=(4.2 * len(models), 3.8), layout="constrained")
        axes = list(figure.subplots(1, len(models), squeeze=False)[0])
    if len(axes) != len(models):
        raise ValueError(f"axes must have one entry for each of the {len(models)} models.")
    for ax, model in zip(axes, models, strict=True):
        _draw_model(ax, {cell: x for cell, x in statistics.items() if cell.model == model}, rate)
        ax.set(title=_as_text(model), ylabel=f"mean {_as_text(loss)} loss")
    return list(axes)
