"""The estimator's options, declared once, and the layout that they call for."""

import dataclasses
import difflib
import math
from collections.abc import Collection, Mapping
from typing import Any

import jax

from jaxcov._blocks.grid_partition import AnyLayout, GridLayout
from jaxcov._blocks.partition import Layout, default_k0
from jaxcov._blocks.rules import RULES, OwnRule, Rule, can_pass
from jaxcov._columns.geometry import Space
from jaxcov._columns.grid import Lattice
from jaxcov._input.source import KEYWORDS
from jaxcov._linalg.norms import METHODS
from jaxcov._runtime.arguments import flag, one_of, real_number, scalar, whole_number
from jaxcov._runtime.tracing import Scalar, is_traced, static

PAPER_LAMBDA0 = 6.0


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Options:
    """The keywords that `fit` documents, and that the other entry points share."""

    rule: str | Rule = static("hard")
    norm: str = static("spectral")
    k0: int | None = static(None)
    max_block_size: float | None = static(None)
    standardize: bool = static(False)
    shrinkage: Scalar = 0.0
    shifts: int = static(1)
    assume_centered: bool = static(False)
    method: str = static("auto")

    def replace(self, **changes: Any) -> "Options":
        """A copy with some options changed."""
        return dataclasses.replace(self, **changes)

    def cap(self, n: int) -> float:
        """The largest block size allowed with ``n`` rows."""
        return n / math.log(n) if self.max_block_size is None else self.max_block_size

    def layout(
        self, n: int, p: int, lambda0: Scalar | None = None, space: Space | None = None
    ) -> AnyLayout:
        """The levels to compute, less those that a known ``lambda0`` zeroes whatever the data."""
        axes = space.axes if isinstance(space, Lattice) else ()
        if isinstance(space, Lattice) and (
            axes[1:] or space.cells is not None or not axes[0].ordered
        ):
            k0 = self.k0 or default_k0(p, sum(axis.ordered for axis in axes))
            layout: AnyLayout = GridLayout.up_to(self.cap(n), space, k0, self.shifts)
        else:
            line = Layout.up_to(self.cap(n), p, self.k0 or default_k0(p), self.shifts)
            layout = dataclasses.replace(line, space=space)
        if not isinstance(lambda0, float) or callable(self.rule):
            return layout
        least_d = layout.least_d if self.norm == "spectral" else lambda _: 1
        passing = (k + 1 for k in range(len(layout.sizes)) if can_pass(lambda0, least_d(k), n, p))
        return layout.first(max(passing, default=0))


NAMES = tuple(field.name for field in dataclasses.fields(Options))


def parse(given: Mapping[str, Any], allowed: Collection[str] = NAMES, **defaults: Any) -> Options:
    """Check the user's keywords. ``defaults`` stand in for the declared ones."""
    for name in given:
        if name not in allowed:
            known = [*allowed, *(("target", "factors", *KEYWORDS) if allowed is NAMES else ())]
            close = difflib.get_close_matches(name, known, n=1)
            hint = f"Did you mean {close[0]!r}?" if close else f"Use {', '.join(known)}."
            if name in ("loss", "folds", "optimizer", "progress"):
                hint = 'It belongs to tuning: pass it to tune, or with lambda0="auto".'
            raise TypeError(f"Unknown option {name!r}. {hint}")
    raw = Options(**{**defaults, **given})
    if is_traced(raw.max_block_size):
        raise TypeError("max_block_size sets array shapes, so under jit it must be static.")
    rule, cap = raw.rule, raw.max_block_size
    own_rule = ", or a function of (norm, threshold)"
    return Options(
        rule=OwnRule.of(rule) if callable(rule) else one_of("rule", rule, RULES, own_rule),
        norm=one_of("norm", raw.norm, ("spectral", "frobenius")),
        k0=None if raw.k0 is None else whole_number("k0", raw.k0),
        max_block_size=None if cap is None else real_number("max_block_size", cap, math.inf),
        standardize=flag("standardize", raw.standardize),
        shrinkage=scalar("shrinkage", raw.shrinkage, 1),
        shifts=whole_number("shifts", raw.shifts),
        assume_centered=flag("assume_centered", raw.assume_centered),
        method=one_of("method", raw.method, METHODS),
    )
