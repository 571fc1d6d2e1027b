"""Define `Tuning`, the result of `tune`, which holds the chosen settings and the search history."""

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

# The number of the target's parts that the printed summary lists by name.
_SHOWN = 4
_ON_LAMBDA0 = "  lambda0 belongs with .options; see also select_lambda0"


class Path(NamedTuple):
    """The values of λ₀, the shrinkage and the loss at points tried in tuning, as parallel arrays.

    Entry ``i`` of each array belongs to point ``i``.
    """

    lambda0: AnyArray
    shrinkage: AnyArray
    loss: AnyArray


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Tuning:
    """The result of `tune`: the tuned estimate, the chosen settings and the search history.

    It is an immutable pytree, and prints as a summary. Its `lambda0` belongs with its `options`, as
    in ``fit(X, t.lambda0, **t.options)``. For a λ₀ to pass on its own, use `select_lambda0`.

    Attributes:
        estimate: The `Estimate` refitted on all rows.
        loss: The cross-validated loss at the chosen settings.
        curve: The results of the grid search for the block thresholding estimator, as arrays
            ``lambda0``, ``shrinkage`` and ``loss``. Each λ₀ is paired with its best shrinkage
            toward the diagonal.
        history: The points visited by the optimiser, as the same three arrays. Under ``jit`` or in
            a batch the arrays have a fixed length, and the last point is repeated to fill them.
        converged: Whether the optimiser converged, either to a minimum or to the boundary beyond
            which the estimate is not positive definite.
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
        """The chosen threshold constant λ₀, which is meant to be used together with `options`.

        It does not suit ``estimate(X, λ₀)`` with the default options; `select_lambda0` chooses that
        one. If block thresholding got no weight, this is the best λ₀ for the block thresholding
        estimator when it is shrunk only toward its diagonal.
        """
        return self.estimate.lambda0

    @property
    def shrinkage(self) -> Array:
        """The chosen weight of the target. Block thresholding has the weight ``1 - shrinkage``."""
        return self.estimate.shrinkage

    @property
    def target(self) -> Target:
        """The chosen `Target`, which describes the matrix toward which the estimate is shrunk."""
        if self._target is None:
            return only_diagonal(np.shape(self.loss))
        return shown_on(self._target, self.estimate.geometry)

    @property
    def folds(self) -> str:
        """A description of how the rows were assigned to cross-validation folds.

        It is ``"interleaved"`` if successive rows went to different folds, ``"runs"`` if each fold
        is a block of consecutive rows, and ``"as given"`` if you supplied the folds. The first two
        are followed by ``", copies together"`` if duplicate rows were kept together.
        """
        return "as given" if self._scheme is None else str(self._scheme)

    @property
    def options(self) -> FitKeywords:
        """The options that were used, so that ``fit(X, t.lambda0, **t.options)`` repeats the fit.

        This holds for a single data set, with two exceptions. First, `fit` gives a constant column
        only the variance and covariances that the target gives it. Second, if the target is the
        diagonal, `fit` handles missing values by pairwise deletion. Row weights are not included,
        and must be passed again.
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
        """The thresholding rule that was used, as a name or as the function that you passed."""
        rule = self._options.rule
        return rule.function if isinstance(rule, OwnRule) else rule

    @property
    def shifts(self) -> int:
        """The number of shifted block partitions over which the thresholded estimate is averaged.

        Averaging smooths the jumps at the boundaries of the blocks.
        """
        return self._options.shifts

    @property
    def k0(self) -> int:
        """The side length of the smallest blocks in the partition of the covariance matrix."""
        assert self._options.k0 is not None
        return self._options.k0

    @property
    def max_block_size(self) -> float:
        """The upper limit on the side length of a block. Larger blocks are set to zero."""
        assert self._options.max_block_size is not None
        return float(self._options.max_block_size)

    @property
    def advice(self) -> str | None:
        """A message about problems that tuning found and their remedies, or ``None``.

        It reports outlying rows, columns whose order or layout does not suit a band matrix, tapers
        that were too short, wrong variances of sums, and accuracy that is limited by float32.
        """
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
            *([] if self.estimate._columns.are_unordered else [_ON_LAMBDA0]),
            *textwrap.wrap(self.advice or "", 88, initial_indent="  ", subsequent_indent="  "),
        ]
        return "\n".join(lines)


def shares(tuning: Tuning, most: int) -> dict[str, float]:
    """Return the weight of each term of a tuned estimate, by name.

    The terms are block thresholding and the ``most`` parts of the target with the largest weights.
    Any remaining parts are combined in one entry.
    """
    shrinkage = to_host(tuning.shrinkage)
    target = tuning.target
    weights = to_host(target._weights) * shrinkage[..., None]
    scaled = shown_on(Target(weights, target._parts), tuning.estimate.geometry)
    parts = list(mean_weights(scaled).items())
    rest = parts[most:]
    if len(rest) > 1:
        parts[most:] = [(f"{len(rest)} other parts", sum(weight for _, weight in rest))]
    return {"block thresholding": 1 - float(shrinkage.mean()), **dict(parts)}
