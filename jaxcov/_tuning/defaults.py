"""Turn the keywords of `tune` into a `Spec`, with defaults for the settings that are not given.

The most important default is the bandwidth, because the cost of working with a band matrix grows
with the square of its bandwidth.
"""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxcov._blocks.options import Options
from jaxcov._columns.geometry import Space
from jaxcov._columns.lattice import Lattice
from jaxcov._estimate import unordered
from jaxcov._estimate.assembly import needs_for
from jaxcov._estimate.peak import Peak, require_whole_matrix, window_entries
from jaxcov._estimate.regions import AFFORDABLE_P, Regions
from jaxcov._estimate.samples import sample_of
from jaxcov._input.source import Source
from jaxcov._keywords import Keywords
from jaxcov._linalg import banded
from jaxcov._runtime import memory
from jaxcov._runtime.programs import compiled
from jaxcov._runtime.sizes import BAND_SAVING
from jaxcov._runtime.tracing import AnyArray, is_traced
from jaxcov._statistics.data import Data, select_columns
from jaxcov._statistics.sample import Needs
from jaxcov._targets.family import Base
from jaxcov._targets.parts import DIAGONAL, Part, Parts, ranks_up_to
from jaxcov._targets.target import Target, on_geometry, within
from jaxcov._tuning.optimizers import Optimizer
from jaxcov._tuning.patches import choose_patches
from jaxcov._tuning.rows import plain_rows, standardized
from jaxcov._tuning.spec import FLOOR, Spec
from jaxcov._tuning.splits import DEFAULT_FOLDS

_DEFAULTS = {
    "likelihood": Options(rule="soft", standardize=True, shifts=8),
    "frobenius": Options(rule="adaptive_lasso", standardize=True, shifts=8),
}
# For columns in one dimension that are too many for a dense target, this is the largest bandwidth
# used unless the user asks for more.
_MAX_DEFAULT_WIDTH = 1024
# On a geometry, the band may have up to _ENTRIES entries. The first _LEAST_DOUBLINGS taper lengths
# (each twice the last) and _LEAST_WIDTH diagonals are allowed even if they need more entries,
# provided that they fit in the memory limit.
_ENTRIES = 2**25
_LEAST_DOUBLINGS = 4
_LEAST_WIDTH = 128
# Pooling on a grid also processes the masked cells around the unmasked ones. The array that it uses
# may have up to this many entries.
_WINDOW_ENTRIES = 8 * _ENTRIES


class _FixedTarget(NamedTuple):
    """The target's parts and weights as fixed by the user, each ``None`` if tuning chooses it.

    A part is one of the matrices whose weighted mean is the shrinkage target.
    """

    parts: Parts | None = None
    weights: AnyArray | None = None


def _ranks(given: Keywords, by_default: bool, source: Source) -> tuple[int, ...]:
    """Return the numbers of factors (principal components) that tuning should try in the target.

    ``by_default`` says whether to try factors even if the user did not pass ``factors``.
    """
    max_rank = given.factors if isinstance(given.factors, int) else None
    if max_rank and not source.has_rows:
        raise ValueError(
            "Factors are computed from the data rows, which Moments do not keep. Pass the data "
            "matrix in place of the Moments, or omit factors."
        )
    if source.has_rows and (by_default or given.factors is not None):
        return ranks_up_to(max_rank, source.n, source.p)
    return ()


def _fixed_target(given: Keywords, ranks: tuple[int, ...], source: Source) -> _FixedTarget:
    target = given.target
    if isinstance(given.shrinkage, float) and given.shrinkage == 0:
        return _FixedTarget(parts=(DIAGONAL,))
    if target is None:
        return _FixedTarget()
    if not isinstance(target, Target):
        return _FixedTarget(parts=tuple(Part(Base(factors=rank)) for rank in (0, *ranks)))
    if target._parts == (DIAGONAL,):
        return _FixedTarget(parts=(DIAGONAL,))
    target = on_geometry(target, source.columns.geometry)
    require_whole_matrix(source, target._parts)
    if not source.has_rows:
        is_narrow_line = source.width < source.p and source.space is None
        target = within(target, source.width if is_narrow_line else math.inf, 0)
    xp = jnp if is_traced(target) else np
    return _FixedTarget(
        parts=(DIAGONAL, *target._parts), weights=xp.append(0, xp.asarray(target._weights))
    )


def _parts_for_all_columns(spec: Spec) -> Parts:
    """Return the parts that the shrinkage target may have in the final fit to all columns.

    A part is one of the matrices whose weighted mean is the shrinkage target.
    """
    return spec.parts_for(spec.p, spec.patches().space)


def _narrowed(spec: Spec, width: int, taper_length: float) -> Spec:
    """Return ``spec`` with the target limited to ``width`` diagonals and to ``taper_length``.

    Block sizes that need more than ``width`` diagonals are also removed, unless the user set
    ``max_block_size``.
    """
    spec = dataclasses.replace(spec, width=min(width, spec.p - 1), taper_length=taper_length)
    while not spec.bounded and spec.layout.levels and spec.layout.width > width:
        options = spec.options.replace(max_block_size=spec.layout.sizes[-1] - 1.0)
        spec = dataclasses.replace(spec, options=options)
    return spec


def _fits_in_memory(spec: Spec, min_taper_length: float, source: Source) -> bool:
    parts = _parts_for_all_columns(spec)
    may_shorten = spec.parts is None and spec.taper_length > min_taper_length
    if may_shorten and window_entries(parts, spec.layout) > _WINDOW_ENTRIES:
        return False
    return Peak.of(source, parts, spec.layout, tuned=True).fits(math.prod(source.batch))


def _limit_taper_length(spec: Spec, space: Space, source: Source) -> Spec:
    """Return ``spec`` with the longest taper length that the size and memory limits allow.

    ``space`` holds the positions of the columns. The limits bound the number of entries in the band
    and the peak memory of the fit. Block sizes that need a wider band than they allow are removed,
    unless the user set ``max_block_size``.
    """
    if isinstance(space, Lattice) and space.is_thin and not spec.bounded:
        # The blocks of a mostly masked grid consist mainly of masked cells. They cost as much as
        # full blocks and seldom pass the thresholding test.
        spec = dataclasses.replace(spec, options=spec.options.replace(max_block_size=1.0))
    min_taper_length = space.taper_lengths[:_LEAST_DOUBLINGS][-1]
    wanted = max(_ENTRIES // spec.p, space.diagonals(min_taper_length), _LEAST_WIDTH)
    width = min(spec.layout.width if spec.bounded else wanted, source.width)
    if width >= spec.p and not spec.bounded:
        spec = dataclasses.replace(spec, width=spec.p)
    else:
        fitting = [
            taper_length
            for taper_length in space.taper_lengths
            if space.diagonals(taper_length) <= width
        ]
        spec = _narrowed(spec, width, max(fitting, default=space.taper_lengths[0]))

    steps = list(space.taper_lengths)
    # On a grid, the taper length can be any number of cells, so add intermediate lengths.
    if isinstance(space, Lattice):
        steps += [3 * taper_length // 2 for taper_length in space.taper_lengths[:-1]]
    shorter = sorted(taper_length for taper_length in steps if taper_length < spec.taper_length)
    while shorter and not _fits_in_memory(spec, min_taper_length, source):
        taper_length = shorter.pop()
        spec = _narrowed(spec, space.diagonals(taper_length), taper_length)
    return spec


def _require_sample(spec: Spec, source: Source) -> None:
    """Raise if the target needs more diagonals, memory or raw data rows than are available."""
    parts = _parts_for_all_columns(spec)
    require_whole_matrix(source, parts)
    needs = needs_for(parts, spec.layout)
    source.require_band(needs.width)
    if source.space is not None:
        Peak.of(source, parts, spec.layout, tuned=True).require()
    if needs.with_rows and not source.has_rows:
        raise ValueError(
            "Tuning a target with a separable part needs the data rows, which Moments do not keep. "
            "Pass the data matrix in place of the Moments."
        )


def in_best_order(source: Source, given: Keywords) -> Source:
    """Return the data source, reordered to narrow the band if block thresholding gets no weight.

    Scattered sites are normally sorted in an order that suits the blocks. That order is not needed
    if the user fixed the shrinkage at 1. Nor is it needed if the target is more than the diagonal
    and tuning uses only a subset of the sites, because the blocks then get no weight.
    """
    if source.p <= AFFORDABLE_P:
        return source
    if given.shrinkage is not None:
        return source.without_blocks() if given.options().all_on_target else source
    if isinstance(given.target, Target):
        has_target = given.target._parts != (DIAGONAL,)
    else:
        has_target = given.target is None
    return source.without_blocks() if has_target else source


def _options_without_order(given: Keywords) -> Options:
    """Return the options for unordered columns, or raise if a given one needs an order."""
    defaults = dataclasses.replace(_DEFAULTS[given.loss], shifts=1, shrinkage=1.0)
    options = given.options(defaults)
    unordered.require_shrinkage(options)
    parts = given.target._parts if isinstance(given.target, Target) else ()
    return unordered.without_blocks(options, parts, given.regions).replace(shrinkage=0.0)


def _has_room_for(spec: Spec, source: Source) -> bool:
    """Return whether the matrices of the default folds, and of the final fit, fit in memory."""
    shape = spec.fold_shape
    entries = (DEFAULT_FOLDS + 1) * shape.bands * shape.p * shape.width
    entries += 2 * math.prod(source.batch) * spec.p**2
    return entries * source.dtype.itemsize <= memory.memory_limit(source.array)


def spec_for(source: Source, given: Keywords, brief: bool = False) -> Spec:
    """Return the complete tuning settings for a data source and the user's keywords ``given``.

    ``brief`` means that the caller needs only the estimated matrix, and not λ₀ or the loss curve.
    """
    n = source.n
    p = source.p
    is_unordered = source.columns.are_unordered
    bounded = given.max_block_size is not None and not is_unordered
    dense = (p <= AFFORDABLE_P or is_unordered) and not bounded
    options = given.options(_DEFAULTS[given.loss]).replace(shrinkage=0.0)
    shrinkage = given.shrinkage
    if is_unordered:
        options = _options_without_order(given)
        shrinkage = 1.0 if shrinkage is None else shrinkage
    elif not bounded:
        options = options.replace(max_block_size=min(options.cap(n), source.max_block_size))
    layout = options.layout(n, p, None, source.space)
    ranks = _ranks(given, dense and given.target is None, source)
    fixed = _fixed_target(given, ranks, source)
    spec = Spec(
        shrinkage=shrinkage,
        weights=fixed.weights,
        n=n,
        p=p,
        count=source.count,
        options=options.replace(k0=layout.k0),
        loss=given.loss,
        floor=FLOOR[source.dtype.itemsize] if given.loss == "likelihood" else 0.0,
        optimizer=None if given.optimizer is None else Optimizer.of(given.optimizer),
        parts=fixed.parts,
        ranks=ranks,
        width=source.width if dense else layout.width,
        bounded=bounded,
        unit_free=bool(given.standardize),
        has_rows=source.has_rows,
        source_width=source.width,
        space=source.space,
        brief=brief,
        unordered=is_unordered,
        ignores_order=is_unordered,
    )
    may_learn = dense and fixed.parts is None and source.space is None and source.width >= p
    if may_learn:
        learning = dataclasses.replace(spec, learns=True)
        if is_unordered or (given.may_learn and _has_room_for(learning, source)):
            spec = learning
    if source.space is not None:
        spec = _limit_taper_length(spec, source.space, source)
    elif not (dense or bounded) and spec.width > _MAX_DEFAULT_WIDTH:
        spec = spec.within_width(max(_MAX_DEFAULT_WIDTH, layout.k0))
    _require_sample(spec, source)
    if is_unordered:
        return spec
    regions = Regions.for_tuning(
        given,
        source,
        spec.options,
        chooses_target=given.target is None and spec.parts is None,
        dense=spec.width >= p and not bounded,
    )
    return dataclasses.replace(spec, regions=regions)


# A lag counts as correlated if its mean squared correlation is this many times the value expected
# for independent columns.
_ABOVE_NOISE = 1.5
# The taper length should be about this many times the correlation range.
_TAPER_PER_LAG = 4
_MIN_REDUCED_WIDTH = 64
# Reducing the bandwidth saves time only if the data has at least this many columns.
_MIN_P_FOR_BAND = 256
# With up to this many columns, the correlation range is estimated from the full correlation matrix
# in NumPy, which needs no compilation.
_SMALL_P = 512
# A single lag or pair of columns counts as correlated if it is _MIN_Z_SCORE standard errors from
# zero. The mean correlation at a lag must also exceed _MIN_CORRELATION in absolute value.
_MIN_Z_SCORE = 4.0
_MIN_CORRELATION = 0.05
_POWER_STEPS = 16
# Modelling a pair of columns lowers the loss of each by a quarter of the strength of their
# correlation. So this mean strength is worth about 0.001 in the loss.
_NEGLIGIBLE_STRENGTH = 0.004
# With fewer columns than this, even a useful order could go undetected.
_MIN_P_TO_TEST_ORDER = 64


def _width_for(lag: int) -> int:
    return max(1 << (_TAPER_PER_LAG * lag - 1).bit_length(), _MIN_REDUCED_WIDTH)


def _last_true(flags: NDArray[np.bool_]) -> int:
    return int(np.max(np.flatnonzero(flags), initial=1))


@compiled
def _above_noise(data: Data, count: float, *, width: int) -> Array:
    """Return the mean squared correlation at each lag, relative to independent columns.

    Each mean is divided by its expectation under independence. ``count`` is the number of rows, and
    ``width`` is the number of lags.
    """
    sample = sample_of(data, count, Needs(width), assume_centered=False)
    R = banded.correlation(sample.S)
    dof = (count if sample.counts is None else sample.counts) - 1
    pairs = jnp.sum(R != 0, axis=0, dtype=R.dtype)
    return jnp.sum(R * R * dof, axis=0) / jnp.maximum(pairs, 1)


def _width_on_patches(spec: Spec, table: Data) -> int:
    data = compiled(select_columns)(table, choose_patches(spec.p, spec.width, pad=True).columns)
    above_noise = np.asarray(_above_noise(data, float(spec.count), width=spec.width))
    return _width_for(_last_true(above_noise > _ABOVE_NOISE))


def _last_lag(S: NDArray[np.float64], dof: int) -> int:
    """Return the largest lag at which the sample covariance ``S`` shows significant correlation.

    ``dof`` is the degrees of freedom of ``S``. Each lag has few pairs of columns, so the squared
    correlations are tested in groups of lags from ``2**k`` to ``2**(k + 1) - 1``. That test would
    miss one strongly correlated pair, or a weak periodic correlation that averaging along a
    diagonal could estimate, so single pairs and the mean at each lag are also tested.
    """
    p = len(S)
    varies = S.diagonal() > 1e-9
    scale = varies / np.sqrt(np.where(varies, S.diagonal(), 1))
    i, j = np.triu_indices(p, 1)
    r = S[i, j] * scale[i] * scale[j]
    lag = j - i
    pairs = np.bincount(lag, r != 0)
    sums = np.bincount(lag, r)
    mean = sums / np.maximum(pairs, 1)

    # Nearby columns are correlated, which inflates the variance of the mean correlation at a lag
    # (Bartlett's formula).
    variance_inflation = 1 + 2 * np.sum(mean[:_MIN_REDUCED_WIDTH] ** 2)
    found = (np.abs(mean) > _MIN_CORRELATION) & (
        mean * sums * dof > _MIN_Z_SCORE**2 * variance_inflation
    )
    is_strong_pair = r * r * dof > _MIN_Z_SCORE**2 + 2 * np.log(len(r))
    found[lag[is_strong_pair]] = True
    _, octave = np.frexp(np.arange(p))
    excess = np.bincount(octave, np.bincount(lag, r * r) * dof - _ABOVE_NOISE * pairs)
    return _last_true(found | (excess > 0)[octave])


def _without_first_factor(S: NDArray[np.float64]) -> NDArray[np.float64]:
    v = S[np.argmax(np.sum(S * S, axis=0))]
    for _ in range(_POWER_STEPS):
        v = S @ v / np.linalg.norm(v)
    return S - np.outer(S @ v, S @ v) / (v @ S @ v)


def _width_on_all_columns(spec: Spec, table: Data) -> int:
    rows = plain_rows(table, spec.count)
    Z = np.asarray(standardized(rows.values[rows.live], spec.p))
    S = (Z.T @ Z).astype(float) / len(Z)
    lag = _last_lag(S, dof=len(Z) - 1)
    # Correlation that one factor can explain, such as a trend, does not need a wide band.
    if spec.ranks and S.any():
        lag = min(lag, _last_lag(_without_first_factor(S), dof=len(Z) - 2))
    width = _width_for(lag)
    return width if BAND_SAVING * width <= spec.p else spec.width


def _shows_an_order(R: np.ndarray, variances: np.ndarray) -> bool:
    """Return whether the correlations ``R``, or the variances, vary with the columns' positions.

    The correlations and their squares are averaged at each lag, and over all lags up to each. In a
    random order, such a mean is within a few standard errors of the mean over all pairs.
    """
    p = len(R)
    if p < _MIN_P_TO_TEST_ORDER:
        return True
    i, j = np.triu_indices(p, 1)
    lag = j - i
    pairs = np.bincount(lag)[1 : p // 2]
    bound = math.sqrt(2 * math.log(p)) + 1  # seldom exceeded by p standard normal values
    for values in (R[i, j], R[i, j] ** 2):
        sums = np.bincount(lag, values - values.mean())[1 : p // 2]
        for total, count in [(sums, pairs), (np.cumsum(sums), np.cumsum(pairs))]:
            if np.any(np.abs(total) > bound * values.std() * np.sqrt(count)):
                return True
    ranks = np.argsort(np.argsort(variances)) - (p - 1) / 2
    return bool(ranks[1:] @ ranks[:-1] > bound * (ranks @ ranks) / math.sqrt(p))


def _order_suffices(R: np.ndarray, n: int) -> bool:
    """Return whether the strongest correlations are those between adjacent columns.

    Tapers that are learnt from the correlations would then only find the order again. The strength
    of a correlation ``r`` is ``-log(1 - r²)``. Among ``p`` independent columns and ``n`` rows, a
    column's strongest correlation has a strength of about ``2 log(p) / n``.
    """
    squares = R**2
    np.fill_diagonal(squares, 0)
    to_next = np.pad(np.diagonal(squares, 1), 1)

    def strength(r_squared: np.ndarray) -> np.ndarray:
        return -np.log(np.maximum(1 - r_squared, FLOOR[4]))

    adjacent = strength(np.maximum(to_next[:-1], to_next[1:]))
    by_chance = 2 * math.log(len(R)) / n
    excess = np.maximum(strength(squares.max(axis=1)) - adjacent - by_chance, 0)
    return bool(adjacent.mean() > by_chance and excess.mean() < _NEGLIGIBLE_STRENGTH)


def no_wider_than_useful(spec: Spec, table: Data) -> Spec:
    """Return ``spec`` with the bandwidth reduced to suit the correlation range of the data.

    Learnt tapers, which are dense, are left out if the order of the columns makes them needless.
    The parts that depend on the order are left out if the data shows no trace of one.
    The data ``table`` must be concrete, not traced.
    """
    if spec.unordered:
        return spec
    if spec.learns:
        rows = plain_rows(table, spec.count)
        values = np.asarray(rows.values[rows.live])
        Z = np.asarray(standardized(values, spec.p))
        R = Z.T @ Z / len(Z)
        if not _order_suffices(R, len(Z)):
            has_order = _shows_an_order(R, values.var(axis=0, dtype=float))
            return dataclasses.replace(spec, ignores_order=not has_order)
    spec = dataclasses.replace(spec, learns=False)
    if spec.bounded or spec.space or spec.p < _MIN_P_FOR_BAND:
        return spec
    if spec.p > _SMALL_P:
        width = _width_on_patches(spec, table)
    elif spec.parts or table.weights is not None:
        return spec
    else:
        width = _width_on_all_columns(spec, table)
    width = max(width, spec.layout.k0)
    return spec.within_width(width) if width < spec.width else spec
