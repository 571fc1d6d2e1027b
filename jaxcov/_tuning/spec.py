"""`Request`: the tuner's checked arguments, and the shapes that they call for."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcov._blocks.options import Options, parse
from jaxcov._blocks.partition import Layout
from jaxcov._estimate.fit import plan
from jaxcov._input.source import PerFold, describe
from jaxcov._input.table import Table
from jaxcov._runtime.arguments import one_of
from jaxcov._runtime.tracing import Scalar, is_traced
from jaxcov._targets.catalogue import catalogue, ranks_up_to
from jaxcov._targets.parts import DIAGONAL, Base, Part, Parts, diagonals_of
from jaxcov._targets.target import read_factors, read_target, within
from jaxcov._tuning.losses import LOSSES
from jaxcov._tuning.optimizers import Optimizer

_DEFAULTS: dict[str, dict[str, Any]] = {
    "likelihood": {"rule": "soft", "standardize": True, "shifts": 8},
    "frobenius": {"rule": "adaptive_lasso", "standardize": True, "shifts": 8},
}
# Up to this many columns a dense matrix is cheap, so the target may be one.
AFFORDABLE_P = 800
# Beyond that, no band is wider than this unless it is asked for.
_WIDEST = 1024


class Held(NamedTuple):
    """Given values that may be traced."""

    shrinkage: Scalar | None
    weights: Any


@dataclasses.dataclass(frozen=True)
class Request:
    """All that is static in a call of `tune`.

    Attributes:
        n: The effective number of rows, of which there are ``rows``.
        options: With ``k0`` and the cap filled in, and no shrinkage.
        parts: Those of a given target, the diagonal first; ``None`` to weigh the catalogue's.
        ranks: The counts of factors in that catalogue.
        width: How many diagonals the target may have.
        bounded: Whether the user set that width.
        unit_free: Whether the result must not depend on the columns' units.
    """

    n: int
    p: int
    rows: int
    options: Options
    loss: str
    optimizer: Optimizer | None
    parts: Parts | None
    ranks: tuple[int, ...]
    width: int
    bounded: bool
    unit_free: bool

    @property
    def layout(self) -> Layout:
        """The partition of the whole table."""
        return self.options.layout(self.n, self.p)

    @property
    def shapeless(self) -> Options:
        """The options less those that depend on ``n`` and ``p``, for programs that others share."""
        return self.options.replace(k0=None, max_block_size=math.inf)

    def parts_for(self, columns: int) -> tuple[Parts, int]:
        """The parts for a table padded or cut to so many columns, and the band they need."""
        whole = self.width >= self.p
        width = columns if whole else min(self.width, columns)
        flat = self.loss == "frobenius"
        parts = self.parts or catalogue(width, whole, self.ranks, self.unit_free, flat)
        layout = dataclasses.replace(self.layout, p=columns)
        return parts, max(diagonals_of(parts, columns), layout.width)

    def narrowed(self, width: int) -> "Request":
        """The same with blocks and tapers that fit in this many diagonals."""
        k0 = self.layout.k0
        cap = min(self.options.cap(self.n), (width + 3 * k0) / 6)
        options = self.options.replace(max_block_size=cap)
        return dataclasses.replace(self, options=options, width=width)


def _ranks(factors: Any, by_default: bool, source: Table | PerFold) -> tuple[int, ...]:
    extent = describe(source)
    automatic = factors is None or (isinstance(factors, str) and factors == "auto")
    count = None if automatic else read_factors(factors)
    if isinstance(source, PerFold):
        if count:
            raise ValueError(
                "Factors are found from rows, which Moments do not keep. Pass the rows."
            )
        return ()
    return ranks_up_to(count, extent.n, extent.p) if by_default or factors is not None else ()


def read_request(
    source: Table | PerFold, loss: str, optimizer: Any, given: Mapping[str, Any]
) -> tuple[Request, Held]:
    """Check the arguments of `tune`, and fill in the defaults."""
    loss = one_of("loss", loss, LOSSES)
    given = {name: value for name, value in given.items() if value is not None}
    target, factors = given.pop("target", None), given.pop("factors", None)
    options, extent = parse(given, **_DEFAULTS[loss]), describe(source)
    shrinkage = options.shrinkage if "shrinkage" in given else None
    bounded = "max_block_size" in given
    dense = extent.p <= AFFORDABLE_P and not bounded
    layout = plan(source, options) if bounded else None
    cap = options.cap(extent.n) if bounded else min(options.cap(extent.n), extent.max_block_size)
    options = options.replace(k0=options.layout(*extent[1:3]).k0, max_block_size=cap, shrinkage=0.0)
    width = extent.width if dense else (layout or options.layout(extent.n, extent.p)).width

    parts, weights, ranks = None, None, _ranks(factors, dense and target is None, source)
    if isinstance(target, Mapping):
        if found := read_target(target, None if isinstance(factors, str) else factors):
            if isinstance(source, PerFold) and extent.width < extent.p:
                found = within(found, extent.width, 0)
            elif isinstance(source, PerFold):
                found = within(found, math.inf, 0)
            xp = jnp if is_traced(found) else np
            parts, weights = (DIAGONAL, *found._parts), xp.append(0, xp.asarray(found._weights))
        else:
            parts = (DIAGONAL,)
    elif target is not None:
        read_target(target)
        parts = tuple(Part(Base(factors=rank)) for rank in (0, *ranks))
    if isinstance(shrinkage, float) and shrinkage == 0:
        parts, weights = (DIAGONAL,), None
    request = Request(
        n=extent.n,
        p=extent.p,
        rows=source.shape[-2] if isinstance(source, Table) else sum(x.count for x in source.parts),
        options=options,
        loss=loss,
        optimizer=None if optimizer is None else Optimizer.of(optimizer),
        parts=parts,
        ranks=ranks,
        width=width,
        bounded=bounded,
        unit_free=given.get("standardize", False) and options.standardize,
    )
    if not (dense or bounded) and width > _WIDEST:
        request = request.narrowed(max(_WIDEST, request.layout.k0))
    return request, Held(shrinkage, weights)
