"""Turn the keywords of `tune` into a `Spec`, with a default for all that the user leaves open.

The most important default is the bandwidth, since the cost of a band grows with its square.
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
from jaxcov._estimate.assembly import needs_for
from jaxcov._estimate.peak import Peak, window_entries
from jaxcov._estimate.regions import AFFORDABLE_P, Regions
from jaxcov._estimate.samples import sample_of
from jaxcov._input.source import Source
from jaxcov._keywords import Keywords
from jaxcov._linalg import banded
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

_DEFAULTS = {
    "likelihood": Options(rule="soft", standardize=True, shifts=8),
    "frobenius": Options(rule="adaptive_lasso", standardize=True, shifts=8),
}
# On a line that is too long for a dense target, no band is wider than this unless it is asked for.
_WIDEST = 1024
# On a geometry the band may have this many entries. Tapers of up to this many doublings, or this
# many diagonals, are allowed whatever that takes, if the memory limit lets them.
_ENTRIES = 2**25
_LEAST_DOUBLINGS = 4
_LEAST_WIDTH = 128
# Pooling also works on the masked cells around those that exist, in a tensor of up to this size.
_WINDOW_ENTRIES = 8 * _ENTRIES


class _Held(NamedTuple):
    """The parts and the weights that the user has settled; ``None`` for what is left to tuning."""

    parts: Parts | None = None
    weights: AnyArray | None = None


def _ranks(given: Keywords, by_default: bool, source: Source) -> tuple[int, ...]:
    """The counts of factors to try."""
    most = given.factors if isinstance(given.factors, int) else None
    if most and not source.has_rows:
        raise ValueError("Factors are found from rows, which Moments do not keep. Pass the rows.")
    if source.has_rows and (by_default or given.factors is not None):
        return ranks_up_to(most, source.n, source.p)
    return ()


def _held(given: Keywords, ranks: tuple[int, ...], source: Source) -> _Held:
    target = given.target
    if isinstance(given.shrinkage, float) and given.shrinkage == 0:
        return _Held(parts=(DIAGONAL,))
    if target is None:
        return _Held()
    if not isinstance(target, Target):
        return _Held(parts=tuple(Part(Base(factors=rank)) for rank in (0, *ranks)))
    if target._parts == (DIAGONAL,):
        return _Held(parts=(DIAGONAL,))
    target = on_geometry(target, source.columns.geometry)
    if not source.has_rows:
        is_narrow_line = source.width < source.p and source.space is None
        target = within(target, source.width if is_narrow_line else math.inf, 0)
    xp = jnp if is_traced(target) else np
    return _Held(
        parts=(DIAGONAL, *target._parts), weights=xp.append(0, xp.asarray(target._weights))
    )


def _whole_parts(spec: Spec) -> Parts:
    """The parts that the fit to the whole table may have."""
    return spec.parts_for(spec.p, spec.patches().space)


def _narrowed(spec: Spec, width: int, taper_length: float) -> Spec:
    """The spec with no tapers past a reach and, unless the user's, no blocks past a width."""
    spec = dataclasses.replace(spec, width=min(width, spec.p - 1), taper_length=taper_length)
    while not spec.bounded and spec.layout.levels and spec.layout.width > width:
        options = spec.options.replace(max_block_size=spec.layout.sizes[-1] - 1.0)
        spec = dataclasses.replace(spec, options=options)
    return spec


def _is_affordable(spec: Spec, least_taper_length: float, source: Source) -> bool:
    parts = _whole_parts(spec)
    may_shorten = spec.parts is None and spec.taper_length > least_taper_length
    if may_shorten and window_entries(parts, spec.layout) > _WINDOW_ENTRIES:
        return False
    return Peak.of(source, parts, spec.layout, tuned=True).fits(math.prod(source.batch))


def _within_reach(spec: Spec, space: Space, source: Source) -> Spec:
    """The spec with the longest tapers that a geometry can afford, and no blocks beyond them."""
    if isinstance(space, Lattice) and space.is_thin and not spec.bounded:
        # Its blocks are mostly masked cells, which cost as much as any and seldom pass the test.
        spec = dataclasses.replace(spec, options=spec.options.replace(max_block_size=1.0))
    least_taper_length = space.taper_lengths[:_LEAST_DOUBLINGS][-1]
    wanted = max(_ENTRIES // spec.p, space.diagonals(least_taper_length), _LEAST_WIDTH)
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
    if isinstance(space, Lattice):  # its tapers may end at any number of cells
        steps += [3 * taper_length // 2 for taper_length in space.taper_lengths[:-1]]
    shorter = sorted(taper_length for taper_length in steps if taper_length < spec.taper_length)
    while shorter and not _is_affordable(spec, least_taper_length, source):
        taper_length = shorter.pop()
        spec = _narrowed(spec, space.diagonals(taper_length), taper_length)
    return spec


def _require_sample(spec: Spec, source: Source) -> None:
    """Refuse parts that the source could not make for the whole table."""
    parts = _whole_parts(spec)
    needs = needs_for(parts, spec.layout)
    source.require_band(needs.width)
    if source.space is not None:
        Peak.of(source, parts, spec.layout, tuned=True).require()
    if needs.with_rows and not source.has_rows:
        raise ValueError(
            "A separable part is tuned on rows, which Moments do not keep. Pass the rows."
        )


def in_best_order(source: Source, given: Keywords) -> Source:
    """The source, free of the blocks' order if they cannot get any weight.

    Beside a target they get none at scattered sites that are tuned on patches.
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


def spec_for(source: Source, given: Keywords, brief: bool = False) -> Spec:
    """What to do with this source and these keywords."""
    n = source.n
    p = source.p
    bounded = given.max_block_size is not None
    dense = p <= AFFORDABLE_P and not bounded
    options = given.options(_DEFAULTS[given.loss]).replace(shrinkage=0.0)
    if not bounded:
        options = options.replace(max_block_size=min(options.cap(n), source.max_block_size))
    layout = options.layout(n, p, None, source.space)
    ranks = _ranks(given, dense and given.target is None, source)
    held = _held(given, ranks, source)
    spec = Spec(
        shrinkage=given.shrinkage,
        weights=held.weights,
        n=n,
        p=p,
        count=source.count,
        options=options.replace(k0=layout.k0),
        loss=given.loss,
        floor=FLOOR[source.dtype.itemsize] if given.loss == "likelihood" else 0.0,
        optimizer=None if given.optimizer is None else Optimizer.of(given.optimizer),
        parts=held.parts,
        ranks=ranks,
        width=source.width if dense else layout.width,
        bounded=bounded,
        unit_free=bool(given.standardize),
        has_rows=source.has_rows,
        source_width=source.width,
        space=source.space,
        brief=brief,
    )
    if source.space is not None:
        spec = _within_reach(spec, source.space, source)
    elif not (dense or bounded) and spec.width > _WIDEST:
        spec = spec.within_width(max(_WIDEST, layout.k0))
    _require_sample(spec, source)
    regions = Regions.for_tuning(
        given,
        source,
        spec.options,
        chooses_target=given.target is None and spec.parts is None,
        dense=spec.width >= p and not bounded,
    )
    return dataclasses.replace(spec, regions=regions)


# Lags count as correlated when their mean squared correlation is this many times pure noise's.
_ABOVE_NOISE = 1.5
# A taper is about this many times as wide as the correlations that it should keep.
_TAPER_PER_LAG = 4
_NARROWEST = 64
# A band saves time only on a table with at least so many columns.
_LEAST_P = 256
# Up to this many columns the whole matrix is looked at, on the host, which compiles nothing.
_SMALL_P = 512
# A single lag or pair counts if it stands out by this many standard errors, and is this large.
_CLEAR_ERRORS = 4.0
_SLIGHT = 0.05
_POWER_STEPS = 16


def _width_for(lag: int) -> int:
    return max(1 << (_TAPER_PER_LAG * lag - 1).bit_length(), _NARROWEST)


def _last_true(flags: NDArray[np.bool_]) -> int:
    return int(np.max(np.flatnonzero(flags), initial=1))


@compiled
def _above_noise(data: Data, count: float, *, width: int) -> Array:
    """Each lag's mean squared correlation, as a multiple of pure noise's."""
    sample = sample_of(data, count, Needs(width), assume_centered=False)
    R = banded.correlation(sample.S)
    freedom = (count if sample.counts is None else sample.counts) - 1
    pairs = jnp.sum(R != 0, axis=0, dtype=R.dtype)
    return jnp.sum(R * R * freedom, axis=0) / jnp.maximum(pairs, 1)


def _width_on_patches(spec: Spec, table: Data) -> int:
    data = compiled(select_columns)(table, choose_patches(spec.p, spec.width, pad=True).columns)
    above_noise = np.asarray(_above_noise(data, float(spec.count), width=spec.width))
    return _width_for(_last_true(above_noise > _ABOVE_NOISE))


def _last_lag(S: NDArray[np.float64], freedom: int) -> int:
    """Up to which lag a covariance matrix has correlations.

    Each lag has few pairs here, so they are judged an octave at a time. That would hide one strong
    pair, or a weak cycle, which pooling could find.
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

    # Near columns are alike, so a lag's pairs are worth fewer independent ones (Bartlett).
    alike = 1 + 2 * np.sum(mean[:_NARROWEST] ** 2)
    found = (np.abs(mean) > _SLIGHT) & (mean * sums * freedom > _CLEAR_ERRORS**2 * alike)
    is_strong_pair = r * r * freedom > _CLEAR_ERRORS**2 + 2 * np.log(len(r))
    found[lag[is_strong_pair]] = True
    _, octave = np.frexp(np.arange(p))
    excess = np.bincount(octave, np.bincount(lag, r * r) * freedom - _ABOVE_NOISE * pairs)
    return _last_true(found | (excess > 0)[octave])


def _without_first_factor(S: NDArray[np.float64]) -> NDArray[np.float64]:
    v = S[np.argmax(np.sum(S * S, axis=0))]
    for _ in range(_POWER_STEPS):
        v = S @ v / np.linalg.norm(v)
    return S - np.outer(S @ v, S @ v) / (v @ S @ v)


def _width_on_whole(spec: Spec, table: Data) -> int:
    rows = plain_rows(table, spec.count)
    Z = np.asarray(standardized(rows.values[rows.live], spec.p))
    S = (Z.T @ Z).astype(float) / len(Z)
    lag = _last_lag(S, freedom=len(Z) - 1)
    if spec.ranks and S.any():  # what a factor can hold, such as a trend, needs no width
        lag = min(lag, _last_lag(_without_first_factor(S), freedom=len(Z) - 2))
    width = _width_for(lag)
    return width if BAND_SAVING * width <= spec.p else spec.width


def no_wider_than_useful(spec: Spec, table: Data) -> Spec:
    """The spec with no more diagonals than these concrete rows call for."""
    if spec.bounded or spec.space or spec.p < _LEAST_P:
        return spec
    if spec.p > _SMALL_P:
        width = _width_on_patches(spec, table)
    elif spec.parts or table.weights is not None:
        return spec
    else:
        width = _width_on_whole(spec, table)
    width = max(width, spec.layout.k0)
    return spec.within_width(width) if width < spec.width else spec
