"""The argument ``lambda0``, and the warnings for a user who left it to the paper."""

from typing import Literal

import numpy as np
from jax import Array

from jaxcov._blocks.options import Options
from jaxcov._blocks.rules import PAPER_LAMBDA0
from jaxcov._columns.geometry import Space
from jaxcov._estimate.assembly import Recipe
from jaxcov._estimate.dropped import columns_to_look_at, dropped_from
from jaxcov._runtime.arguments import scalar, warn
from jaxcov._runtime.devices import to_host
from jaxcov._runtime.launch import run
from jaxcov._runtime.tracing import Scalar, is_traced
from jaxcov._statistics.data import Data
from jaxcov._statistics.sums import Sums, footprint

Lambda0 = Scalar | Literal["auto"] | None

# The share of the squared correlations that the paper's λ₀ may drop without a word.
_LITTLE = 0.05
_REMEDY = 'Pass lambda0="auto" with the rows to tune it, or lambda0=6 to silence this.'


class BlockDiagonalWarning(UserWarning):
    """The default λ₀ = 6 can keep no off-diagonal block, or has dropped strong ones."""


def is_auto(lambda0: Lambda0) -> bool:
    """Whether λ₀ is to be tuned."""
    return isinstance(lambda0, str) and lambda0 == "auto"


def given_or_default(
    lambda0: Lambda0, n: int, p: int, options: Options, space: Space | None
) -> Scalar:
    """The checked λ₀, or else the paper's, with a warning if that could keep no block."""
    if isinstance(lambda0, str):
        raise ValueError(f'lambda0 must be a number or "auto", got {lambda0!r}.')
    if lambda0 is not None:
        return scalar("lambda0", lambda0)
    layout = options.replace(shrinkage=0.0).layout(n, p, PAPER_LAMBDA0, space)
    if not layout.levels and p > layout.k0:
        warn(
            f"With n={n} and p={p}, the paper's lambda0=6 keeps only the diagonal blocks, whatever "
            f"the data. {_REMEDY}",
            BlockDiagonalWarning,
        )
    return PAPER_LAMBDA0


def warn_if_much_was_dropped(
    table: Data | Sums, count: int, recipe: Recipe, multipliers: Array
) -> None:
    """Warn from what a concrete fit at the paper's λ₀ has lost.

    If it had no blocks to test, `given_or_default` has warned already.
    """
    layout = recipe.layout
    if not layout.levels or is_traced(multipliers):
        return
    # The levels that could never pass are dropped too, so look well beyond those that were tested.
    available = layout.p if isinstance(table, Data) else table.scatter.shape[-1]
    width = min(3 * layout.width, available)
    dropped = run(
        dropped_from,
        (table, multipliers),
        (float(count), recipe, columns_to_look_at(layout.p, width)),
        entries=footprint(table, width),
        width=width,
    )
    shares = to_host(dropped.share)
    if np.any(shares > _LITTLE):
        worst = np.unravel_index(np.nanargmax(shares), shares.shape)
        warn(
            f"The paper's lambda0=6 has dropped correlations of up to "
            f"{to_host(dropped.strongest)[worst]:.2f}, and {shares[worst]:.0%} of the squared "
            f"correlations near the diagonal. {_REMEDY}",
            BlockDiagonalWarning,
        )
