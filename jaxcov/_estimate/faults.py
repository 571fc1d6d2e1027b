"""The errors for a concrete estimate that cannot do what it is asked, with the likeliest remedy."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._columns.columns import Columns
from jaxcov._estimate.blocks import BlockTests
from jaxcov._linalg.band_matrix import BandMatrix
from jaxcov._runtime.devices import to_host
from jaxcov._runtime.launch import run
from jaxcov._runtime.programs import compiled
from jaxcov._runtime.tracing import AnyArray, is_traced

_HARD_RULE = (
    "The hard rule, which is the default of fit, keeps or drops whole blocks and often leaves it "
    'so. If lambda0 and the shrinkage were chosen with held_out_loss, pass its rule="soft" too. '
    'Otherwise fit with a larger shrinkage, or with lambda0="auto", which makes it definite.'
)
_ANY_CAUSE = (
    'Fit with a larger shrinkage, or with lambda0="auto", which makes it definite; or call '
    "add_diagonal."
)


def require_definite(
    definite: Array, matrix: BandMatrix, tests: BlockTests | None, columns: Columns
) -> None:
    """Refuse a matrix that is known not to be positive definite."""
    if is_traced(definite):
        return
    failed = ~to_host(definite)
    if not failed.any():
        return
    member = np.argwhere(failed)[0].tolist()
    variances = to_host(columns.outward(run(BandMatrix.diagonal, (matrix,)), -1))[*member]
    if (variances <= 0).any():
        first = int(np.argmax(variances <= 0))
        remedy = (
            f"The variance of {columns.name(first)} is {variances[first]:g}. Leave constant "
            'columns out, call add_diagonal, or fit with lambda0="auto", which copes.'
        )
    elif tests is not None and tests.were_all_or_nothing():
        remedy = _HARD_RULE
    else:
        remedy = _ANY_CAUSE
    which = f"The estimate at {member} in the batch" if member else "The estimate"
    raise np.linalg.LinAlgError(f"{which} is not positive definite. {remedy}")


@compiled
def _any_nan(values: Array) -> Array:
    return jnp.any(jnp.isnan(values))


def require_enough_noise(
    means: Array, matrix: BandMatrix, noise: Array, rows: AnyArray, columns: Columns
) -> None:
    """Refuse the NaN that conditioning gives if the noise leaves the entries seen singular."""
    if is_traced(means) or not to_host(_any_nan(means)):
        return
    variances = to_host(run(BandMatrix.diagonal, (matrix,))) + to_host(noise)
    p = variances.shape[-1]
    is_certain = columns.outward((variances == 0).reshape(-1, p).any(axis=0), -1)
    is_certain &= ~np.isnan(to_host(rows)).reshape(-1, p).all(axis=0)
    cause = "some repeat others, and have next to no noise"
    if is_certain.any():
        cause = f"{columns.name(int(is_certain.argmax()))} is constant, and has no noise"
    raise np.linalg.LinAlgError(
        f"The entries that X has are not positive definite together: {cause}. Pass more noise "
        "there, or put NaN in their place."
    )


def check_range(
    before: Array, after: Array, columns: Columns, name: str, must_stay: Array | None = None
) -> None:
    """Refuse an argument that makes a variance overflow, or one that ``must_stay`` vanish."""
    if is_traced(before, after):
        return
    old = to_host(before)
    new = to_host(after)
    bad = np.isfinite(old) & ~np.isfinite(new)
    if must_stay is not None:
        bad |= to_host(must_stay) & (old > 0) & (new < np.finfo(new.dtype).tiny)
    if bad.any():
        column = columns.name(int(np.argwhere(bad)[0][-1]))
        raise ValueError(f"{name} takes the variance of {column} out of the range of {new.dtype}.")
