"""`Tuning`: what `tune` chose, and how it got there."""

import dataclasses
import textwrap
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcov._blocks.options import NAMES, Options
from jaxcov._blocks.rules import OwnRule, Rule
from jaxcov._results.estimate import Estimate, show_range
from jaxcov._runtime.tracing import is_traced
from jaxcov._tuning import advice
from jaxcov._tuning.scan import Path


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Tuning:
    """The result of `tune`: an immutable pytree that prints as a summary.

    Attributes:
        estimate: The `Estimate` refitted on all rows.
        loss: The held-out loss at the chosen values.
        curve: The scan, as arrays ``lambda0``, ``shrinkage`` and ``loss``: each λ₀ with the
            shrinkage that suited it best.
        history: The descent in the same form, from the scan's best point. Under ``jit`` or in a
            batch its length is fixed, and its last point repeats.
        converged: Whether the descent came to rest at a minimum or at the edge of definiteness.
    """

    estimate: Estimate
    loss: Array
    curve: Path
    history: Path
    converged: Array
    _findings: advice.Diagnosis
    _options: Options = dataclasses.field(metadata={"static": True})
    _loss_name: str = dataclasses.field(metadata={"static": True})

    @property
    def lambda0(self) -> Array:
        """The chosen λ₀."""
        return self.estimate.lambda0

    @property
    def shrinkage(self) -> Array:
        """The chosen shrinkage."""
        return self.estimate.shrinkage

    @property
    def options(self) -> dict[str, Any]:
        """Every option as used, so that ``fit(X, t.lambda0, **t.options)`` repeats the fit.

        That holds for one data set, except that `fit` leaves a constant column's variance at zero.
        """
        options = {name: getattr(self._options, name) for name in NAMES}
        return options | {"rule": self.rule, "shrinkage": self.shrinkage}

    @property
    def rule(self) -> str | Rule:
        """The rule used."""
        rule = self._options.rule
        return rule.function if isinstance(rule, OwnRule) else rule

    @property
    def shifts(self) -> int:
        """The chosen number of shifts."""
        return self._options.shifts

    @property
    def k0(self) -> int:
        """The chosen side of the smallest blocks."""
        return int(self.options["k0"])

    @property
    def max_block_size(self) -> float:
        """The chosen cap on block size; 0 if diagonal blocks alone did best."""
        return float(self.options["max_block_size"])

    @property
    def advice(self) -> str | None:
        """What to use instead, if the columns look unordered or the data not bandable."""
        if np.any(self._findings.unordered):
            return advice.UNORDERED
        return advice.NOT_BANDABLE if np.any(self._findings.not_bandable) else None

    def __repr__(self) -> str:
        if not isinstance(self.loss, (Array, np.ndarray, np.generic)) or is_traced(self):
            return "Tuning(abstract)"
        rule = getattr(self.rule, "__name__", self.rule)
        ending = "converged" if np.all(self.converged) else "did not converge"
        lines = [
            f"Tuning(lambda0={show_range(self.lambda0)}, shrinkage={show_range(self.shrinkage)}, "
            f"rule={rule!r}, k0={self.k0}, max_block_size={self.max_block_size:.4g}, "
            f"shifts={self.shifts})",
            f"  held-out {self._loss_name} loss {show_range(self.loss, digits=5)}; {ending}",
            *repr(self.estimate).splitlines()[1:],
            *textwrap.wrap(self.advice or "", 88, initial_indent="  ", subsequent_indent="  "),
        ]
        return "\n".join(lines)
