"""Validate the argument ``lambda0``, and warn when its default of 6 discards too much."""

from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._blocks.options import Options
from jaxcov._blocks.rules import PAPER_LAMBDA0
from jaxcov._columns.geometry import Space
from jaxcov._estimate.assembly import Recipe
from jaxcov._estimate.dropped import columns_to_check, dropped_from
from jaxcov._runtime.arguments import real_number, scalar, warn
from jaxcov._runtime.devices import to_host
from jaxcov._runtime.launch import run
from jaxcov._runtime.tracing import AnyArray, Scalar, is_traced
from jaxcov._statistics.data import Data
from jaxcov._statistics.sums import Sums, footprint

Lambda0 = Scalar | Literal["auto"] | None

# The fraction of the sum of squared correlations that the default λ₀ may discard with no warning.
_MAX_DROPPED_FRACTION = 0.05
_REMEDY = (
    'Pass lambda0="auto" with the raw data to choose lambda0 by cross-validation, or pass '
    "lambda0=6 explicitly to silence this warning."
)


class BlockDiagonalWarning(UserWarning):
    """Warns that the default λ₀ = 6 discards all off-diagonal blocks, or strong correlations."""


def is_auto(lambda0: Lambda0) -> bool:
    """Return whether ``lambda0`` is ``"auto"``, which requests cross-validation."""
    return isinstance(lambda0, str) and lambda0 == "auto"


def one_for_each(lambda0: Any, batch: tuple[int, ...], dtype: np.dtype) -> AnyArray:
    """Validate an array with one λ₀ for each data set of a batch, and cast it to ``dtype``."""
    if np.shape(lambda0) != batch:
        raise TypeError(
            f"lambda0 must be a real scalar, or an array with the batch's shape {batch}; got the "
            f"shape {np.shape(lambda0)}. Use jax.vmap to try several values."
        )
    if is_traced(lambda0):
        return jnp.asarray(lambda0, dtype)
    values = [real_number("lambda0", x) for x in np.ravel(to_host(lambda0)).tolist()]
    return np.array(values, dtype).reshape(batch)


def given_or_default(
    lambda0: Lambda0, n: int, p: int, options: Options, space: Space | None
) -> Scalar:
    """Return the validated ``lambda0``, or the paper's value of 6 if ``lambda0`` is ``None``.

    A warning is issued if that default cannot keep any off-diagonal block for data with ``n`` rows
    and ``p`` columns.
    """
    if isinstance(lambda0, str):
        raise ValueError(f'lambda0 must be a number or "auto", got {lambda0!r}.')
    if lambda0 is not None:
        return scalar("lambda0", lambda0)
    layout = options.replace(shrinkage=0.0).layout(n, p, PAPER_LAMBDA0, space)
    if not layout.levels and p > layout.k0:
        warn(
            f"With n={n} and p={p}, the default lambda0=6 keeps only the diagonal blocks of the "
            f"covariance matrix, for any data. {_REMEDY}",
            BlockDiagonalWarning,
        )
    return PAPER_LAMBDA0


def warn_if_much_was_dropped(
    table: Data | Sums, count: int, recipe: Recipe, multipliers: Array
) -> None:
    """Warn if a fit at the default λ₀ = 6 has discarded much of the sample correlation.

    The check is skipped under a JAX transformation. It is also skipped if the fit had no
    off-diagonal blocks to test, because `given_or_default` has then warned already.

    Args:
        table: The data that was fitted, or its sums.
        count: The number of rows.
        recipe: The settings of the fit.
        multipliers: The number by which the thresholding rule multiplied each block.
    """
    layout = recipe.layout
    if not layout.levels or is_traced(multipliers):
        return
    # Blocks that are too large ever to pass the test were discarded without being computed, so
    # examine a band that is much wider than the estimate's.
    available = layout.p if isinstance(table, Data) else table.scatter.shape[-1]
    width = min(3 * layout.width, available)
    dropped = run(
        dropped_from,
        (table, multipliers),
        (float(count), recipe, columns_to_check(layout.p, width)),
        entries=footprint(table, width),
        width=width,
    )
    shares = to_host(dropped.share)
    if np.any(shares > _MAX_DROPPED_FRACTION):
        worst = np.unravel_index(np.nanargmax(shares), shares.shape)
        warn(
            f"The default lambda0=6 has dropped correlations of up to "
            f"{to_host(dropped.strongest)[worst]:.2f} from the estimate, and {shares[worst]:.0%} "
            f"of the sum of squared correlations near the diagonal. {_REMEDY}",
            BlockDiagonalWarning,
        )
