"""Combine the cross-validation folds and their loss into the problem that tuning solves."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jaxcov._columns.sites import Sites
from jaxcov._runtime.programs import compiled, lightly_compiled
from jaxcov._runtime.tracing import AnyArray
from jaxcov._tuning.control import Control, Flag, InProgram, member, stack
from jaxcov._tuning.folds import Fold, Folds, Stacked, fetched
from jaxcov._tuning.objective import (
    Mode,
    Objective,
    Parametrization,
    Prepared,
    Terms,
    Trial,
    fold_terms,
    make_parts,
    measure_blocks,
    untrained,
)
from jaxcov._tuning.patches import Patches
from jaxcov._tuning.spec import BANDS_AT_WORK, Spec

T = TypeVar("T")

_fold_terms = compiled(fold_terms)


def _trial(
    folds: Folds[Prepared],
    objective: Objective,
    x: AnyArray,
    parametrization: Parametrization,
    *,
    gradient: bool,
) -> Trial:
    mode = Mode(alone=parametrization.alone, gradient=gradient)
    # The flag is passed in the mode instead.
    parametrization = parametrization.replace(alone=False)

    def terms_of(prepared: Prepared) -> Terms:
        # Under vmap both branches would run, so compile separately for each mode.
        if folds.batched:
            return _fold_terms(objective, prepared, x, parametrization, mode=mode)
        # Pass the mode as traced flags, so that one compiled function serves the whole search.
        traced_mode = jax.tree.map(np.bool_, mode)
        return _fold_terms(objective, prepared, x, parametrization, traced_mode)

    terms = folds.gather(terms_of)
    weight = terms.weight.sum()
    return Trial(
        vector=x,
        choice=member(terms.choice, 0),
        loss=terms.loss.sum(axis=0) / weight,
        gradient=terms.gradient.sum(axis=0) / weight,
        slopes=terms.slopes.sum(axis=0) / weight,
        by_fold=terms.loss[1:] / weight,
    )


class Scorer(NamedTuple):
    """An evaluator of the cross-validated loss, for use in loops over candidate parameters.

    Attributes:
        folds: The precomputed statistics of each fold.
        objective: The settings that define the loss.
        control: The implementation of loops, in Python or with ``jax.lax``.
    """

    folds: Folds[Prepared]
    objective: Objective
    control: Control

    def trial(self, x: AnyArray, parametrization: Parametrization, gradient: bool) -> Trial:
        """Evaluate the mean loss over the held-out rows of all folds at the parameters ``x``.

        The likelihood loss is infinite if the estimate is not positive definite in some fold, or
        when it is fitted to all rows. ``gradient`` says whether to compute the gradients too.
        """
        self.control.tick(1)
        return _trial(self.folds, self.objective, x, parametrization, gradient=gradient)

    def trials(self, vectors: AnyArray, parametrizations: Parametrization) -> Trial:
        """Evaluate the cross-validated loss, without gradients, for each of a stack of candidates.

        Candidate ``i`` is ``vectors[i]`` with entry ``i`` of the stacked ``parametrizations``, the
        constants that map a vector to the shrinkage and the target's weights. The candidates are
        evaluated sequentially. Batching them would create new array shapes, and the TPU compiler
        reuses its work only for identical shapes.
        """

        def of_candidate(
            _: None, candidate: tuple[AnyArray, Parametrization]
        ) -> tuple[None, Trial]:
            vector, parametrization = candidate
            return None, self.trial(vector, parametrization, gradient=False)

        _, trials = self.control.scan(of_candidate, None, (vectors, parametrizations))
        return trials


@compiled
def _in_one_program(
    folds: Stacked[Prepared],
    objective: Objective,
    args: tuple[PyTree, ...],
    *,
    kernel: Callable[..., T],
    **static: Hashable,
) -> T:
    folds = dataclasses.replace(folds, in_program=True)
    return kernel(Scorer(folds, objective, InProgram()), *args, **static)


def as_function(
    objective: Objective, members: Prepared | list[Prepared], parametrization: Parametrization
) -> Callable[[Array], Array]:
    """Return the cross-validated loss as a differentiable function of the parameter vector.

    The function is for optimisers that evaluate the loss themselves, as a line search does.
    ``members`` holds the folds' precomputed statistics, either stacked or in a list.
    """

    def with_gradient(x: Array) -> tuple[Array, AnyArray]:
        stacked = stack(jnp, members) if isinstance(members, list) else members
        folds = Stacked(stacked, entries=BANDS_AT_WORK * stacked.fold.sample.S[0].size)
        trial = _trial(folds, objective, x, parametrization, gradient=True)
        return jnp.asarray(trial.loss), trial.gradient

    @jax.custom_vjp
    def loss(x: Array) -> Array:
        value, _ = with_gradient(x)
        return value

    loss.defvjp(with_gradient, lambda gradient, scale: (scale * gradient,))
    return loss


def _prepared(spec: Spec, patches: Patches, folds: Folds[Fold]) -> Folds[Prepared]:
    whole = folds.first.sample
    unchecked = None
    if whole.pair_rows is not None:
        in_each = folds.gather(lambda fold: lightly_compiled(untrained)(fold.sample))
        unchecked = in_each.any(axis=0)
    parts = spec.parts_on(patches)
    layout = spec.layout_on(patches)
    standardize = spec.options.standardize
    return folds.map_both(
        lambda fold: make_parts(
            fold, whole.S, patches, unchecked, parts=parts, loss=spec.loss, standardize=standardize
        ),
        lambda fold: measure_blocks(fold.sample, spec.shapeless, layout=layout),
        Prepared,
    )


class Problem:
    """The optimisation problem of tuning: the folds' statistics and the loss to minimise.

    Gradients do not flow from the loss back to the data.

    Attributes:
        xp: The array module in which tuning's loops compute, either NumPy or ``jax.numpy``.
        whole: The statistics of the fit to all rows, which is the first of ``folds``. Unlike
            ``folds``, it is differentiable with respect to the data.
        has_blocks: Whether block thresholding may be combined with the shrinkage target. It may not
            if tuning uses a subset of scattered sites. The subset is ordered differently from the
            full set, so its blocks say nothing about the blocks of the final fit.
        drifting: Whether the rows were found to be serially dependent.
    """

    def __init__(
        self,
        spec: Spec,
        patches: Patches,
        control: Control,
        folds: Folds[Fold],
        drifting: Flag = np.False_,
    ) -> None:
        self.spec = spec
        self.control = control
        self.xp = control.xp
        self.drifting = drifting
        scattered = isinstance(spec.space, Sites) and spec.space.coordinates.shape[1] > 1
        self.has_blocks = not scattered or patches.space == spec.space
        self.objective = Objective.of(spec, patches)
        self.folds = _prepared(spec, patches, folds)
        self.whole = self.folds.first
        self.dtype = self.whole.fold.sample.S.dtype
        if isinstance(control, InProgram):
            self.objective = lax.stop_gradient(self.objective)
            self.folds = lax.stop_gradient(self.folds)

    def vector(self, lambda0: AnyArray) -> AnyArray:
        """Return the initial parameter vector, which is ``log(lambda0)`` followed by ones.

        The ones are the parameters that determine the shrinkage and the target's weights.
        """
        count = len(self.objective.parts)
        chooses_weights = count > 1 and self.objective.weights is None
        ones = np.ones(1 + count if chooses_weights else 1, self.dtype)
        return self.xp.append(self.xp.log(lambda0), ones)

    def parametrization(
        self, blocks: AnyArray | float, parts: AnyArray, alone: bool = False
    ) -> Parametrization:
        """Return a parametrization in which a vector of ones gives the specified initial weights.

        A parametrization holds the constants that map the optimiser's vector to the shrinkage and
        the target's weights.

        Args:
            blocks: The ratio of the weight of block thresholding to that of the shrinkage target.
            parts: The relative weights of the matrices that make up the target, normalised here to
                sum to 1.
            alone: Whether the target is only the diagonal.
        """
        cast = functools.partial(self.xp.asarray, dtype=self.dtype)
        return Parametrization(
            blocks=cast(blocks),
            parts=cast(parts / self.xp.sum(parts)),
            floor=cast(self.spec.floor),
            held_out=cast(1),
            alone=alone,
        )

    def paper_parametrization(self, shrinkage: AnyArray) -> Parametrization:
        """Return the parametrization for block thresholding that is shrunk toward its diagonal.

        A parametrization holds the constants that map the optimiser's vector to the shrinkage and
        the target's weights. With this one, a vector of ones corresponds to the given
        ``shrinkage``.
        """
        odds = (1 - shrinkage) / self.xp.maximum(shrinkage - self.spec.floor, 1e-12)
        only_diagonal = np.arange(len(self.objective.parts)) == 0
        return self.parametrization(odds, only_diagonal, alone=True)

    def run(self, f: Callable[..., T], *args: PyTree, **static: Hashable) -> T:
        """Call ``f(scorer, *args, **static)`` with this problem's `Scorer`, and return the result.

        The `Scorer` evaluates the cross-validated loss. ``f`` is one step of tuning, such as a grid
        search, and should return only small arrays. On an accelerator it is compiled as a whole, so
        that the host waits for the device only once.
        """
        if isinstance(self.folds, Stacked) and not self.folds.in_program:
            self.control.tick(1)
            return fetched(_in_one_program(self.folds, self.objective, args, kernel=f, **static))
        return f(Scorer(self.folds, self.objective, self.control), *args, **static)

    def evaluate(
        self, x: AnyArray, parametrization: Parametrization, gradient: bool = True
    ) -> Trial:
        """Evaluate the cross-validated loss, and optionally its gradient, at parameters ``x``."""
        return self.run(Scorer.trial, x, parametrization, gradient=gradient)

    def evaluate_all(self, vectors: AnyArray, parametrizations: Parametrization) -> Trial:
        """Evaluate the cross-validated loss for each stacked vector and its parametrization.

        A parametrization holds the constants that map the optimiser's vector to the shrinkage and
        the target's weights.
        """
        return self.run(Scorer.trials, vectors, parametrizations)

    def in_each(self, parametrizations: Sequence[Parametrization], x: AnyArray) -> AnyArray:
        """Return the cross-validated loss of the parameters ``x`` under each parametrization.

        A parametrization holds the constants that map the optimiser's vector to the shrinkage and
        the target's weights.
        """
        return self.evaluate_all(
            self.xp.stack([x] * len(parametrizations)), stack(self.xp, parametrizations)
        ).loss
