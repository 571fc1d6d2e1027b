"""The fields of pickles from releases up to 0.3.0, as today's classes have them.

`jaxcov._released` points the names in those pickles at the classes here.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._blocks.thresholding import Deferred, Outcome, Subject, Verdicts
from jaxcov._estimate.band_matrix import BandFactor, BandMatrix
from jaxcov._estimate.blocks import BlockTests
from jaxcov._estimate.gaussian import Prior
from jaxcov._linalg.cyclic import Cyclic
from jaxcov._linalg.structured import Factored

# The attributes of an unpickled object.
State = dict[str, Any]


class Thresholded(NamedTuple):
    """What an old `Estimate` held as ``_result``."""

    band: Array
    verdicts: Verdicts
    lambda0: Array
    shrinkage: Array


@dataclasses.dataclass(frozen=True)
class Unmeasured:
    """What an old `Estimate` held in place of a `Subject`."""

    tested: Array
    n: Array
    rows: Array | None
    capped: bool


class Stage(NamedTuple):
    """One stage of a `Reduction`: the parts of `Cyclic` for the tiles that it eliminated."""

    lower: Array
    before: Array  # for each but the first
    after: Array  # for each that has a neighbour after it


class Reduction(NamedTuple):
    """What an old `Cholesky` held in place of a `Cyclic`."""

    stages: tuple[Stage, ...]
    definite: Array

    def by_tile(self) -> Cyclic:
        """The same root, with each tile's parts in that tile's place."""
        *batch, _, size, _ = self.stages[0].lower.shape
        tiles = sum(stage.lower.shape[-3] for stage in self.stages)
        shape = (3, *batch, tiles, size, size)
        lower, before, after = np.zeros(shape, self.stages[0].lower.dtype)
        for number, stage in enumerate(self.stages):
            own = np.arange(2**number - 1, tiles, 2 ** (number + 1))
            lower[..., own, :, :] = stage.lower
            before[..., own[1:], :, :] = stage.before
            after[..., own[: stage.after.shape[-3]], :, :] = stage.after
        return Cyclic(jnp.asarray(lower), jnp.asarray(before), jnp.asarray(after), self.definite)


def _of_columns(state: State) -> State:
    """The fields that describe the columns, which `HasColumns` brings up to date."""
    return {name: state[name] for name in ("_columns", "_labels", "_omit") if name in state}


def of_estimate(state: State) -> State:
    """The fields of an `Estimate`."""
    if "_result" not in state:
        return state
    result: Thresholded = state["_result"]
    outcome: Outcome = result.verdicts
    unmeasured: Unmeasured | None = state.get("_unmeasured")
    if unmeasured is not None:
        n = unmeasured.n if unmeasured.rows is None else unmeasured.rows
        subject = Subject(unmeasured.tested, n, unmeasured.capped)
        outcome = Deferred(result.verdicts.multiplier, subject)
    return _of_columns(state) | {
        "_matrix": BandMatrix(result.band, state.get("_loadings")),
        "_centre": state["_centre"],
        "_lambda0": result.lambda0,
        "_shrinkage": result.shrinkage,
        "_tests": BlockTests(outcome, state["_layout"]),
    }


def of_cholesky(state: State) -> State:
    """The fields of a `Cholesky`."""
    if isinstance(state.get("_factor"), BandFactor):
        return state
    root = state["_root"] if "_root" in state else state["_factor"]
    if isinstance(root, Reduction):
        root = root.by_tile()
    matrix = state.get("_matrix")
    factor = BandFactor(
        Factored(root, state.get("_update")), None if matrix is None else BandMatrix(*matrix)
    )
    return _of_columns(state) | {"_centre": state["_centre"], "_factor": factor}


def of_conditional(state: State) -> State:
    """The fields of a `Conditional`."""
    if "_own" not in state:
        return state
    others = dict(state)
    centre, valid, matrix, noise = others.pop("_own")
    return others | {"_prior": Prior(centre, valid, BandMatrix(*matrix), noise)}
