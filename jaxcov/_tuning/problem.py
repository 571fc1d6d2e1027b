"""`Problem`: the folds and their loss, as the stages of the search see them."""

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
    parametrization = parametrization.replace(alone=False)  # the mode says it

    def terms_of(prepared: Prepared) -> Terms:
        if folds.batched:  # a batch would take both branches, so it is compiled for its mode
            return _fold_terms(objective, prepared, x, parametrization, mode=mode)
        traced_mode = jax.tree.map(np.bool_, mode)  # so that one program serves the whole search
        return _fold_terms(objective, prepared, x, parametrization, traced_mode)

    terms = folds.gather(terms_of)
    weight = terms.weight.sum()
    return Trial(
        vector=x,
        choice=member(terms.choice, 0),
        loss=terms.loss.sum(axis=0) / weight,
        gradient=terms.gradient.sum(axis=0) / weight,
        slopes=terms.slopes.sum(axis=0) / weight,
    )


class Scorer(NamedTuple):
    """What a loop over candidates needs: the folds, their loss, and who runs the loop."""

    folds: Folds[Prepared]
    objective: Objective
    control: Control

    def trial(self, x: AnyArray, parametrization: Parametrization, gradient: bool) -> Trial:
        """The loss over all held-out rows; infinite if any fold, or the whole, is indefinite."""
        self.control.tick(1)
        return _trial(self.folds, self.objective, x, parametrization, gradient=gradient)

    def trials(self, vectors: AnyArray, parametrizations: Parametrization) -> Trial:
        """The trials of some stacked candidates, without gradients.

        They go one after another. A batch of candidates would be a new shape, and a TPU's compiler
        reuses its work only where the shapes are the same.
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
    """The loss on the members of some `Folds`, for optimisers that call it themselves."""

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
    """What to minimise, and with what. No gradient flows through it to the data.

    Attributes:
        xp: That of the ``control``.
        whole: The first of the ``folds``, through which gradients do flow.
        has_blocks: Whether the blocks may join a target. Scattered sites follow each other in
            another order in a patch than in the whole, so their blocks there tell nothing.
        drifting: Whether neighbouring rows were found to be dependent.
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
        """The vector with this λ₀, and ones."""
        count = len(self.objective.parts)
        chooses_weights = count > 1 and self.objective.weights is None
        ones = np.ones(1 + count if chooses_weights else 1, self.dtype)
        return self.xp.append(self.xp.log(lambda0), ones)

    def parametrization(
        self, blocks: AnyArray | float, parts: AnyArray, alone: bool = False
    ) -> Parametrization:
        """A frame whose vector of ones gives the parts, together, a weight of 1 to the blocks'."""
        cast = functools.partial(self.xp.asarray, dtype=self.dtype)
        return Parametrization(
            blocks=cast(blocks),
            parts=cast(parts / self.xp.sum(parts)),
            floor=cast(self.spec.floor),
            held_out=cast(1),
            alone=alone,
        )

    def paper_parametrization(self, shrinkage: AnyArray) -> Parametrization:
        """The frame in which a vector of ones is the paper's estimator with this shrinkage."""
        odds = (1 - shrinkage) / self.xp.maximum(shrinkage - self.spec.floor, 1e-12)
        only_diagonal = np.arange(len(self.objective.parts)) == 0
        return self.parametrization(odds, only_diagonal, alone=True)

    def run(self, f: Callable[..., T], *args: PyTree, **static: Hashable) -> T:
        """``f(scorer, *args, **static)``, a piece of the search whose results are small.

        An accelerator gets each piece as one program, and so is waited for only once.
        """
        if isinstance(self.folds, Stacked) and not self.folds.in_program:
            self.control.tick(1)
            return fetched(_in_one_program(self.folds, self.objective, args, kernel=f, **static))
        return f(Scorer(self.folds, self.objective, self.control), *args, **static)

    def evaluate(
        self, x: AnyArray, parametrization: Parametrization, gradient: bool = True
    ) -> Trial:
        """`Scorer.trial`."""
        return self.run(Scorer.trial, x, parametrization, gradient=gradient)

    def evaluate_all(self, vectors: AnyArray, parametrizations: Parametrization) -> Trial:
        """`Scorer.trials`."""
        return self.run(Scorer.trials, vectors, parametrizations)

    def in_each(self, parametrizations: Sequence[Parametrization], x: AnyArray) -> AnyArray:
        """One vector's loss in each of these frames."""
        return self.evaluate_all(
            self.xp.stack([x] * len(parametrizations)), stack(self.xp, parametrizations)
        ).loss
