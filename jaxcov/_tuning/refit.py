"""The estimate on all rows at the chosen values, positive definite if the loss asks for that."""

import jax.numpy as jnp
from jax import Array, lax

from jaxcov._blocks.options import Options
from jaxcov._blocks.partition import Layout
from jaxcov._estimate import assembly
from jaxcov._estimate.assembly import (
    Sample,
    assemble,
    mix_target,
    needs,
    sample_of_rows,
    sample_of_sums,
    toward,
)
from jaxcov._estimate.em import expected_sample
from jaxcov._estimate.estimate import Estimate
from jaxcov._linalg import banded
from jaxcov._linalg.numerics import nan_unless
from jaxcov._linalg.structured import Structured, factorize
from jaxcov._runtime import loops
from jaxcov._runtime.programs import compiled, lightly_compiled
from jaxcov._runtime.tracing import Scalar
from jaxcov._statistics.data import Data
from jaxcov._statistics.sums import Sums
from jaxcov._targets import mixture
from jaxcov._targets.parts import DIAGONAL, Parts
from jaxcov._targets.target import Target
from jaxcov._tuning.objective import Choice
from jaxcov._tuning.problem import MARGIN, Prepared


def _finished(estimate: Estimate, sample: Sample, valid: Array) -> Estimate:
    band, variance = estimate._result.band, sample.S[:, 0]
    least = jnp.where(variance == 0, banded.fill_constant(variance), 0)
    band = banded.with_diagonal(band, jnp.maximum(band[:, 0], least))
    return assembly.with_band(estimate, nan_unless(valid, band))


@lightly_compiled
def refit_from_fold(
    fold: Prepared, choice: Choice, loss: Array, options: Options, *, parts: Parts, layout: Layout
) -> Estimate:
    """From the very blocks and parts that the search checked for definiteness."""
    target = mixture.blend(fold.ingredients, parts, choice.weights) if len(parts) > 1 else None
    options = options.replace(shrinkage=choice.shrinkage)
    estimate = assemble(fold.sample, fold.blocks, target, choice.lambda0, options, layout)
    return _finished(estimate, fold.sample, jnp.isfinite(loss))


def _raised(shrinkage: Array) -> Array:
    """The next shrinkage to try: ten steps reach 1 from anywhere."""
    low = jnp.clip(4 * shrinkage, 1e-3, 0.5)
    return jnp.where(shrinkage < 0.4, low, jnp.where(shrinkage < 0.95, (2 + shrinkage) / 3, 1))


@compiled
def refit_whole(
    source: Data | Sums,
    n: Scalar,
    choice: Choice,
    loss: Array,
    options: Options,
    *,
    parts: Parts,
    layout: Layout,
    definite: bool,
    held: bool,
) -> Estimate:
    """For a table of which the search saw only stretches, or other completions of its gaps.

    Here the blocks may be indefinite, so the shrinkage rises until they are made up for.
    """
    named = None if parts == (DIAGONAL,) else Target(choice.weights, parts)
    width, rank = needs(named, layout)
    if isinstance(source, Data):
        if definite and source.seen is not None:
            chosen = options.replace(shrinkage=choice.shrinkage)
            sample = expected_sample(source, n, choice.lambda0, chosen, named, layout)
        else:
            sample = sample_of_rows(source, n, options, width, rank)
    else:
        sample = sample_of_sums(source.narrowed(width), n, options)
    blocks, target = assembly.measure(sample, options, layout), mix_target(sample, named)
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
