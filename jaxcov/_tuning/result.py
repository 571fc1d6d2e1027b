"""`Tuning`: what `tune` chose, and how it got there."""

import dataclasses
import textwrap
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcov._blocks.options import Options
from jaxcov._blocks.rules import OwnRule, Rule
from jaxcov._estimate.estimate import Estimate, show_range
from jaxcov._keywords import FitKeywords
from jaxcov._runtime.devices import to_host
from jaxcov._runtime.tracing import AnyArray, is_traced, static
from jaxcov._targets.parts import DIAGONAL
from jaxcov._targets.target import Target, mean_weights, only_diagonal, shown_on, table
from jaxcov._tuning.advice import Diagnosis
from jaxcov._tuning.splits import Scheme

# How many of a target's parts a summary lists.
_SHOWN = 4


class Path(NamedTuple):
    """Points tried in tuning, as parallel arrays."""

    lambda0: AnyArray
    shrinkage: AnyArray
    loss: AnyArray


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Tuning:
    """The result of `tune`: an immutable pytree that prints as a summary.

    Attributes:
        estimate: The `Estimate` refitted on all rows.
        loss: The held-out loss at the chosen values.
        curve: The scan of the paper's estimator, as arrays ``lambda0``, ``shrinkage`` and ``loss``:
            each λ₀ with the shrinkage toward the diagonal that suited it best.
        history: The descent in the same form. Under ``jit`` or in a batch its length is fixed, and
            its last point repeats.
        converged: Whether the descent came to rest at a minimum or at the edge of definiteness.
    """

    estimate: Estimate
    loss: AnyArray
    curve: Path
    history: Path
    converged: AnyArray
    _findings: Diagnosis
    _options: Options = static()
    _loss_name: str = static()
    _target: Target | None = None
    _scheme: Scheme | None = None
    _regions: int = static(0)

    @property
    def lambda0(self) -> Array:
        """The chosen λ₀; if the blocks got no weight, the best for the paper's estimator."""
        return self.estimate.lambda0

    @property
    def shrinkage(self) -> Array:
        """The chosen shrinkage: the weight of the target. The blocks have the rest."""
        return self.estimate.shrinkage

    @property
    def target(self) -> Target:
        """The chosen `Target`."""
        if self._target is None:
            return only_diagonal(np.shape(self.loss))
        return shown_on(self._target, self.estimate.geometry)

    @property
    def folds(self) -> str:
        """Which folds were used: ``"interleaved"``, ``"runs"``, either with ``", copies
        together"``, or ``"as given"``.
        """
        return "as given" if self._scheme is None else str(self._scheme)

    @property
    def options(self) -> FitKeywords:
        """Every option as used, so that ``fit(X, t.lambda0, **t.options)`` repeats the fit.

        That holds for one data set, except that `fit` gives a constant column only what the target
        does, and takes gaps pair by pair if that is the diagonal. Weights must be passed again.
        """
        used = self._options
        options = FitKeywords(
            rule=self.rule,
            norm=used.norm,
            k0=used.k0,
            max_block_size=used.max_block_size,
            standardize=used.standardize,
            shrinkage=self.shrinkage,
            shifts=used.shifts,
            assume_centered=used.assume_centered,
            method=used.method,
        )
        if self._regions:
            options["regions"] = self._regions
        if self.estimate._columns.omit:
            options["nan_policy"] = "omit"
        if self.estimate.geometry is not None:
            options["geometry"] = self.estimate.geometry
        options["target"] = "diagonal" if self.target._parts == (DIAGONAL,) else self.target
        return options

    @property
    def rule(self) -> str | Rule:
        """The rule used."""
        rule = self._options.rule
        return rule.function if isinstance(rule, OwnRule) else rule

    @property
    def shifts(self) -> int:
        """The number of shifts."""
        return self._options.shifts

    @property
    def k0(self) -> int:
        """The side of the smallest blocks."""
        assert self._options.k0 is not None
        return self._options.k0

    @property
    def max_block_size(self) -> float:
        """The cap on block size."""
        assert self._options.max_block_size is not None
        return float(self._options.max_block_size)

    @property
    def advice(self) -> str | None:
        """What to act on, if anything: a wild row, the columns' layout, short tapers or float32."""
        return self._findings.advice(self.estimate.shape[-1])

    def __repr__(self) -> str:
        if not isinstance(self.loss, (Array, np.ndarray, np.generic)) or is_traced(self):
            return "Tuning(abstract)"
        rule = getattr(self.rule, "__name__", self.rule)
        ending = "converged" if np.all(self.converged) else "did not converge"
        heading = "where the weight went"
        if np.ndim(self.loss):
            heading += ", on average"
        lines = [
            f"Tuning(lambda0={show_range(self.lambda0)}, shrinkage={show_range(self.shrinkage)}, "
            f"rule={rule!r}, k0={self.k0}, max_block_size={self.max_block_size:.4g}, "
            f"shifts={self.shifts})",
            f"  held-out {self._loss_name} loss {show_range(self.loss, digits=5)}; "
            f"folds: {self.folds}; {ending}",
            f"  {heading}:",
            *(f"  {line}" for line in table(shares(self, _SHOWN))),
            *(
                [f"  then corrected for the means of {self._regions} regions"]
                if self._regions
                else []
            ),
            *textwrap.wrap(self.advice or "", 88, initial_indent="  ", subsequent_indent="  "),
        ]
        return "\n".join(lines)


def shares(tuning: Tuning, most: int) -> dict[str, float]:
    """The weight of the blocks, of the ``most`` heaviest parts, and of the rest together."""
    shrinkage = to_host(tuning.shrinkage)
    target = tuning.target
    weights = to_host(target._weights) * shrinkage[..., None]
    scaled = shown_on(Target(weights, target._parts), tuning.estimate.geometry)
    parts = list(mean_weights(scaled).items())
    rest = parts[most:]
    if len(rest) > 1:
        parts[most:] = [(f"{len(rest)} other parts", sum(weight for _, weight in rest))]
    return {"block thresholding": 1 - float(shrinkage.mean()), **dict(parts)}
