"""The estimate on all rows at the chosen values, positive definite if the loss asks for that."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcov._blocks.grid_partition import AnyLayout
from jaxcov._blocks.options import Options
from jaxcov._estimate import assembly
from jaxcov._estimate.assembly import (
    assemble,
    mix_target,
    needs,
    sample_of_rows,
    sample_of_sums,
    toward,
)
from jaxcov._estimate.em import MOST_STEPS, expected_sample
from jaxcov._estimate.estimate import Estimate
from jaxcov._linalg import banded
from jaxcov._linalg.numerics import nan_unless
from jaxcov._linalg.structured import Structured, factorize
from jaxcov._runtime import loops
from jaxcov._runtime.programs import compiled, lightly_compiled
from jaxcov._runtime.tracing import Scalar, Size, is_traced
from jaxcov._statistics.data import Data
from jaxcov._statistics.sample import Sample
from jaxcov._statistics.sums import Sums
from jaxcov._targets import mixture
from jaxcov._targets.parts import DIAGONAL, Parts, needs_of
from jaxcov._targets.target import Target
from jaxcov._tuning.objective import MARGIN, Choice
from jaxcov._tuning.patches import Patches
from jaxcov._tuning.prepared import Prepared
from jaxcov._tuning.result import Tuning
from jaxcov._tuning.search import Search
from jaxcov._tuning.spec import Spec


def _finished(estimate: Estimate, sample: Sample, valid: Array) -> Estimate:
    band, variance = estimate._result.band, sample.S[:, 0]
    least = jnp.where(variance == 0, banded.fill_constant(variance), 0)
    band = banded.with_diagonal(band, jnp.maximum(band[:, 0], least))
    return assembly.with_band(estimate, nan_unless(valid, band))


@lightly_compiled
def _from_fold(
    fold: Prepared,
    choice: Choice,
    loss: Array,
    options: Options,
    *,
    parts: Parts,
    layout: AnyLayout,
) -> Estimate:
    """From the very blocks and parts that the search checked for definiteness."""
    target = (
        mixture.blend(fold.built, fold.sample.space, parts, choice.weights)
        if len(parts) > 1
        else None
    )
    options = options.replace(shrinkage=choice.shrinkage)
    estimate = assemble(fold.sample, fold.blocks, target, choice.lambda0, options, layout)
    return _finished(estimate, fold.sample, jnp.isfinite(loss))


def _raised(shrinkage: Array) -> Array:
    """The next shrinkage to try: ten steps reach 1 from anywhere."""
    low = jnp.clip(4 * shrinkage, 1e-3, 0.5)
    return jnp.where(shrinkage < 0.4, low, jnp.where(shrinkage < 0.95, (2 + shrinkage) / 3, 1))


@compiled
def _from_table(
    table: Data | Sums,
    count: Scalar,
    steps: Size,
    choice: Choice,
    loss: Array,
    options: Options,
    *,
    parts: Parts,
    layout: AnyLayout,
    definite: bool,
    held: bool,
) -> Estimate:
    """For a table of which the search saw only patches, or other completions of its gaps.

    Here the blocks may be indefinite, so the shrinkage rises until they are made up for.
    """
    named = None if parts == (DIAGONAL,) else Target(choice.weights, parts)
    wanted = needs(named, layout)
    if isinstance(table, Data):
        if definite and table.seen is not None:
            chosen = options.replace(shrinkage=choice.shrinkage)
            sample = expected_sample(table, count, choice.lambda0, chosen, named, layout, steps)
        else:
            sample = sample_of_rows(table, count, options, wanted)
    else:
        sample = sample_of_sums(table.first_diagonals(wanted.width), count, options)
    blocks, target = assembly.measure(sample, options, layout), mix_target(sample, named, layout)
    shrinkage, valid = jnp.asarray(choice.shrinkage, sample.S.dtype), jnp.isfinite(loss)
    if definite:
        unshrunk = options.replace(shrinkage=0.0)
        band = assemble(sample, blocks, None, choice.lambda0, unshrunk, layout)._result.band
        band, weaker = lax.stop_gradient((band, MARGIN * (target.band if target else band[:, :1])))

        def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            mixed = toward(band, Structured(weaker), state[0]).band
            mixed = banded.with_diagonal(mixed, jnp.where(mixed[:, 0] == 0, 1, mixed[:, 0]))
            return _raised(state[0]), state[0], factorize(mixed).definite

        def running(state: tuple[Array, Array, Array]) -> Array:
            return ~state[2] & (state[1] < (0 if held else 1))

        start = (shrinkage, -jnp.ones_like(shrinkage), jnp.array(False))
        _, shrinkage, passed = loops.while_loop(running, attempt, start)
        valid &= passed
    options = options.replace(shrinkage=shrinkage)
    return _finished(
        assemble(sample, blocks, target, choice.lambda0, options, layout), sample, valid
    )


@lightly_compiled
def _cropped(estimate: Estimate, **shape: int) -> tuple[Estimate, Array]:
    return assembly.cropped(estimate, **shape), jnp.isnan(estimate._result.band[0, 0])


def refit(spec: Spec, patches: Patches, found: Search, table: Prepared | Data | Sums) -> Tuning:
    """Fit the whole ``table``, which may be the first fold, at the values that were found.

    If those are concrete, parts of no weight and diagonals of zeros are left out.
    """
    objective, options, (_, choice, loss, *_) = spec.objective(patches), spec.shapeless, found.best
    parts, used, layout = objective.parts, choice, spec.layout
    if not is_traced(choice):
        kept = np.flatnonzero(choice.weights)
        parts, used = tuple(parts[i] for i in kept), choice._replace(weights=choice.weights[kept])
        if spec.space is not None and choice.shrinkage == 1:  # as in `fit.plan`
            layout = spec.options.replace(max_block_size=0).layout(spec.n, spec.p, None, spec.space)
    if isinstance(table, Prepared):
        estimate = _from_fold(
            table, choice, loss, options, parts=objective.parts, layout=objective.layout
        )
    else:
        given: Any = {"definite": spec.loss == "likelihood", "held": spec.shrinkage is not None}
        # A table that was seen whole gets what `fit` would give it.
        steps = MOST_STEPS if spec.sees_all(patches) or found.steps is None else found.steps
        shared = (
            float(spec.count),
            (jnp if is_traced(steps) else np).asarray(steps, np.int32),
            used,
            loss,
            options,
        )
        estimate = _from_table(table, *shared, parts=parts, layout=layout, **given)
    if not is_traced(choice):
        width, rank, _ = needs_of(parts, spec.space, spec.p)
        width = max(width, layout.width if choice.shrinkage < 1 else 1)
        estimate, failed = _cropped(estimate, p=spec.p, width=width, rank=rank)
        if failed:
            raise np.linalg.LinAlgError(
                "No candidate had a finite held-out loss: none was positive definite in every "
                "fold. Leave shrinkage, target and standardize for the tuner to choose, or pass a "
                "larger shrinkage."
            )
    outcome = (loss, found.curve, found.history, found.converged, found.diagnosis)
    return Tuning(estimate, *outcome, spec.options, spec.loss, Target(used.weights, parts))
