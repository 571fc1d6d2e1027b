"""From the keywords of `tune` to its `Spec`: all that it decides where the user is silent."""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcov._blocks.options import Options
from jaxcov._columns.geometry import Space
from jaxcov._columns.lattice import Lattice
from jaxcov._estimate.assembly import needs_for
from jaxcov._estimate.fit import regions_for
from jaxcov._estimate.peak import Peak, window_entries
from jaxcov._estimate.regions import AFFORDABLE_P, may_fill
from jaxcov._input.source import Source
from jaxcov._keywords import Keywords
from jaxcov._runtime.tracing import AnyArray, is_traced
from jaxcov._targets.family import Base
from jaxcov._targets.parts import DIAGONAL, Part, Parts, ranks_up_to
from jaxcov._targets.target import Target, on_geometry, within
from jaxcov._tuning.plan.optimizers import Optimizer
from jaxcov._tuning.plan.spec import FLOOR, Spec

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
# Enough regions for the large scales, and few enough for a few dozen rows to tell their covariance.
_REGIONS = 16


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


def _narrowed(spec: Spec, width: int, reach: float) -> Spec:
    """The spec with no tapers past a reach and, unless the user's, no blocks past a width."""
    spec = dataclasses.replace(spec, width=min(width, spec.p - 1), reach=reach)
    while not spec.bounded and spec.layout.levels and spec.layout.width > width:
        options = spec.options.replace(max_block_size=spec.layout.sizes[-1] - 1.0)
        spec = dataclasses.replace(spec, options=options)
    return spec


def _is_affordable(spec: Spec, least_reach: float, source: Source) -> bool:
    parts = _whole_parts(spec)
    may_shorten = spec.parts is None and spec.reach > least_reach
    if may_shorten and window_entries(parts, spec.layout) > _WINDOW_ENTRIES:
        return False
    return Peak.of(source, parts, spec.layout, tuned=True).fits(math.prod(source.batch))


def _within_reach(spec: Spec, space: Space, source: Source) -> Spec:
    """The spec with the longest tapers that a geometry can afford, and no blocks beyond them."""
    if isinstance(space, Lattice) and space.is_thin and not spec.bounded:
        # Its blocks are mostly masked cells, which cost as much as any and seldom pass the test.
        spec = dataclasses.replace(spec, options=spec.options.replace(max_block_size=1.0))
    least_reach = space.reaches[:_LEAST_DOUBLINGS][-1]
    wanted = max(_ENTRIES // spec.p, space.diagonals(least_reach), _LEAST_WIDTH)
    width = min(spec.layout.width if spec.bounded else wanted, source.width)
    if width >= spec.p and not spec.bounded:
        spec = dataclasses.replace(spec, width=spec.p)
    else:
        fitting = [reach for reach in space.reaches if space.diagonals(reach) <= width]
        spec = _narrowed(spec, width, max(fitting, default=space.reaches[0]))

    steps = list(space.reaches)
    if isinstance(space, Lattice):  # its tapers may end at any number of cells
        steps += [3 * reach // 2 for reach in space.reaches[:-1]]
    shorter = sorted(reach for reach in steps if reach < spec.reach)
    while shorter and not _is_affordable(spec, least_reach, source):
        reach = shorter.pop()
        spec = _narrowed(spec, space.diagonals(reach), reach)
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


def _with_regions(spec: Spec, given: Keywords, source: Source) -> Spec:
    """The spec with regions, unless its estimate is promised to be a band or the paper's own."""
    if given.regions is not None:
        regions = regions_for(source, given.regions, spec.options, parts=None)
        return dataclasses.replace(spec, regions=regions, corrects=True)
    chooses_target = given.target is None and spec.parts is None
    if not chooses_target or spec.loss != "likelihood" or source.width < source.p:
        return spec
    is_dense = spec.width >= spec.p and not spec.bounded and given.factors != 0
    # Where the correction would add factors, a given count of those must hold.
    is_free = given.factors is None or may_fill(spec.options, spec.n, spec.p)
    count = min(_REGIONS, 1 << (spec.p.bit_length() - 1))  # so that every level is whole
    return dataclasses.replace(
        spec,
        regions=regions_for(source, count, spec.options, parts=None),
        corrects=given.factors == "auto" or (is_dense and is_free),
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
    return _with_regions(spec, given, source)
