"""`Spec`: the tuner's checked arguments, and the shapes that they call for."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcov._blocks.grid_partition import AnyLayout
from jaxcov._blocks.options import Options, parse
from jaxcov._blocks.partition import Layout
from jaxcov._columns.geometry import Space
from jaxcov._columns.grid import Lattice
from jaxcov._estimate.assembly import needs
from jaxcov._input.source import Source
from jaxcov._runtime import memory
from jaxcov._runtime.arguments import one_of
from jaxcov._runtime.tracing import Scalar, is_traced, static
from jaxcov._statistics.products import ROWS_PER_SUM
from jaxcov._statistics.sample import Needs
from jaxcov._targets.family import Base
from jaxcov._targets.parts import DIAGONAL, Part, Parts, catalogue, ranks_up_to
from jaxcov._targets.tapers import tapers_for
from jaxcov._targets.target import Target, read_factors, read_target, within
from jaxcov._tuning.losses import LOSSES
from jaxcov._tuning.objective import FLOOR, Objective
from jaxcov._tuning.optimizers import Optimizer
from jaxcov._tuning.patches import AFFORDABLE_P, Patches, choose_patches, patches_of

_DEFAULTS: dict[str, dict[str, Any]] = {
    "likelihood": {"rule": "soft", "standardize": True, "shifts": 8},
    "frobenius": {"rule": "adaptive_lasso", "standardize": True, "shifts": 8},
}
# Beyond that, no band is wider than this unless it is asked for.
_WIDEST = 1024
# On a geometry the band may have this many entries. Tapers of up to this many doublings, or this
# many diagonals, are allowed whatever that takes, if the memory limit lets them.
_ENTRIES, _LEAST_DOUBLINGS, _LEAST_WIDTH = 2**25, 4, 128
# The bands that the last fit holds at once.
_BANDS_IN_REFIT = 9
# A candidate on a fold counts as this many bands, in deciding how many to try at once.
BANDS_AT_WORK = 3
# Bands held at once for each fold, besides the bases: its sample, its products and a candidate.
_BANDS_PER_FOLD = 4


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Spec:
    """One call of `tune`, without its data.

    Attributes:
        shrinkage: The value to hold it at, or ``None`` to choose it. It may be traced.
        weights: Likewise for the weights of ``parts``.
        n: The effective number of rows, of which there are ``count``.
        options: With ``k0`` and the cap filled in, and no shrinkage.
        floor: The least weight of the diagonal.
        parts: Those of a given target, the diagonal first; ``None`` to weigh the catalogue's.
        ranks: The counts of factors in that catalogue.
        width: How many diagonals the target may have.
        bounded: Whether the user set that width.
        unit_free: Whether the result must not depend on the columns' units.
        held: How many diagonals the source has.
        reach: On a geometry, the longest taper allowed.
        brief: Whether only the matrix is wanted, with no λ₀ and no curve.
    """

    shrinkage: Scalar | None
    weights: Any
    n: int = static()
    p: int = static()
    count: int = static()
    options: Options = static()
    loss: str = static()
    floor: float = static()
    optimizer: Optimizer | None = static()
    parts: Parts | None = static()
    ranks: tuple[int, ...] = static()
    width: int = static()
    bounded: bool = static()
    unit_free: bool = static()
    has_rows: bool = static()
    held: int = static()
    space: Space | None = static()
    reach: float = static(math.inf)
    brief: bool = static(False)

    @property
    def layout(self) -> AnyLayout:
        """The partition of the whole table."""
        return self.options.layout(self.n, self.p, None, self.space)

    @property
    def shapeless(self) -> Options:
        """The options less those that depend on ``n`` and ``p``, for programs that others share."""
        return self.options.replace(k0=None, max_block_size=math.inf)

    def narrowed(self, width: int) -> "Spec":
        """The same with blocks and tapers that fit in this many diagonals."""
        cap = min(self.options.cap(self.n), (width + 3 * self.layout.k0) / 6)
        options = self.options.replace(max_block_size=cap)
        return dataclasses.replace(self, options=options, width=width)

    def patches(self, pad: bool = False, gaps: bool = False) -> Patches:
        """The columns that the search sees."""
        if self.space is not None:
            return patches_of(self.space, self.held)
        return choose_patches(self.p, max(self.width, self.layout.width), pad, gaps)

    def sees_all(self, patches: Patches) -> bool:
        """Whether these are the whole table."""
        return bool(patches.real == self.p) and patches.space == self.space

    def parts_for(self, columns: int, seen: Space | None) -> Parts:
        """The parts for a table of which so many columns, in this space, are looked at."""
        if self.parts:
            return self.parts
        dense = self.width >= self.p
        width = seen.diagonals(math.inf) if seen else columns if dense else min(self.width, columns)
        tapers = tapers_for(seen).candidates(self.space, seen, self.reach, width, dense)
        flat = self.loss == "frobenius"
        return catalogue(tuple(tapers), self.space, self.ranks, self.unit_free, flat, self.has_rows)

    def objective(self, patches: Patches) -> Objective:
        """The loss on these patches."""
        layout, columns = self.layout, len(patches.columns)
        if isinstance(layout, Layout) and not isinstance(patches.space, Lattice):
            layout = dataclasses.replace(layout, p=columns, space=patches.space)
        else:
            layout = self.options.layout(self.n, columns, None, patches.space)
        held, parts = (self.shrinkage, self.weights), self.parts_for(columns, patches.space)
        return Objective(np.int32(self.p), *held, parts, layout, self.options.rule, self.loss)

    def needs(self, patches: Patches) -> Needs:
        """What it needs of their sample."""
        objective = self.objective(patches)
        return needs(Target(None, objective.parts), objective.layout)  # type: ignore[arg-type]

    def fold_shape(self) -> tuple[int, int, int]:
        """How many bands each fold holds, and their shape."""
        patches = self.patches()
        bases = {part.base for part in self.objective(patches).parts}
        return _BANDS_PER_FOLD + len(bases), len(patches.columns), self.needs(patches)[0]

    @property
    def entries(self) -> int:
        """The size of one fold's work."""
        _, columns, width = self.fold_shape()
        return columns * (BANDS_AT_WORK * width + min(self.count, ROWS_PER_SUM))


def _ranks(factors: Any, by_default: bool, source: Source) -> tuple[int, ...]:
    automatic = factors is None or (isinstance(factors, str) and factors == "auto")
    count = None if automatic else read_factors(factors)
    if count and not source.has_rows:
        raise ValueError("Factors are found from rows, which Moments do not keep. Pass the rows.")
    wanted = source.has_rows and (by_default or factors is not None)
    return ranks_up_to(count, source.n, source.p) if wanted else ()


def _given_parts(
    target: Any, factors: Any, ranks: tuple[int, ...], source: Source
) -> tuple[Parts | None, Any]:
    """`Spec.parts` and `Spec.weights`."""
    if target is None:
        return None, None
    if not isinstance(target, Mapping):
        read_target(target)  # refuses all but "diagonal"
        return tuple(Part(Base(factors=rank)) for rank in (0, *ranks)), None
    if not (found := read_target(target, None if isinstance(factors, str) else factors)):
        return (DIAGONAL,), None
    if not source.has_rows:
        found = within(
            found, source.width if source.width < source.p and not source.space else math.inf, 0
        )
    xp = jnp if is_traced(found) else np
    return (DIAGONAL, *found._parts), xp.append(0, xp.asarray(found._weights))


def _within_reach(spec: Spec, space: Space, source: Source) -> Spec:
    """With the longest tapers that a geometry can afford, and blocks that reach no further."""
    fits = memory.memory_limit(source.array) / (
        _BANDS_IN_REFIT * source.dtype.itemsize * math.prod(source.batch)
    )
    least = max(space.diagonals(space.reaches[:_LEAST_DOUBLINGS][-1]), _LEAST_WIDTH)
    wanted = spec.layout.width if spec.bounded else max(_ENTRIES // spec.p, least)
    width = int(min(wanted, fits // spec.p, source.width))
    if width >= spec.p and not spec.bounded:
        return dataclasses.replace(spec, width=spec.p)
    reach = max((x for x in space.reaches if space.diagonals(x) <= width), default=space.reaches[0])
    spec = dataclasses.replace(spec, width=min(width, spec.p - 1), reach=reach)
    while not spec.bounded and spec.layout.levels and spec.layout.width > width:
        options = spec.options.replace(max_block_size=spec.layout.sizes[-1] - 1.0)
        spec = dataclasses.replace(spec, options=options)
    return spec


def read_spec(source: Source, loss: str, optimizer: Any, given: Mapping[str, Any]) -> Spec:
    """Check the arguments of `tune`, and fill in the defaults."""
    loss, n, p, space = one_of("loss", loss, LOSSES), source.n, source.p, source.space
    given = {name: value for name, value in given.items() if value is not None}
    target, factors = given.pop("target", None), given.pop("factors", None)
    options, bounded = parse(given, **_DEFAULTS[loss]), "max_block_size" in given
    shrinkage = options.shrinkage if "shrinkage" in given else None
    cap = options.cap(n) if bounded else min(options.cap(n), source.max_block_size)
    options = options.replace(
        k0=options.layout(n, p, None, space).k0, max_block_size=cap, shrinkage=0.0
    )
    dense = p <= AFFORDABLE_P and not bounded
    ranks = _ranks(factors, dense and target is None, source)
    parts, weights = _given_parts(target, factors, ranks, source)
    if isinstance(shrinkage, float) and shrinkage == 0:
        parts, weights = (DIAGONAL,), None
    spec = Spec(
        shrinkage=shrinkage,
        weights=weights,
        n=n,
        p=p,
        count=source.count,
        options=options,
        loss=loss,
        floor=FLOOR[source.dtype.itemsize] if loss == "likelihood" else 0.0,
        optimizer=None if optimizer is None else Optimizer.of(optimizer),
        parts=parts,
        ranks=ranks,
        width=source.width if dense else options.layout(n, p, None, space).width,
        bounded=bounded,
        unit_free=given.get("standardize", False) and options.standardize,
        has_rows=source.has_rows,
        held=source.width,
        space=space,
    )
    if space is not None:
        spec = _within_reach(spec, space, source)
    elif not (dense or bounded) and spec.width > _WIDEST:
        spec = spec.narrowed(max(_WIDEST, spec.layout.k0))
    wanted = needs(Target(None, spec.parts_for(p, spec.patches().space)), spec.layout)  # type: ignore[arg-type]
    source.require_band(wanted.width)
    if wanted.with_rows and not source.has_rows:
        raise ValueError(
            "A separable part is tuned on rows, which Moments do not keep. Pass the rows."
        )
    return spec
