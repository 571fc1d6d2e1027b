"""Dense factorisations that are safe to batch.

On the CPU, a batched LAPACK call spreads its matrices over XLA's thread pool and blocks until they
are done (``jaxlib/cpu/lapack_kernels.cc``). When independent calls take every thread, they all wait
for ever. Levels, folds and a user's own estimators are such calls, so under ``vmap`` these
functions take one matrix at a time on the CPU. Other backends get the batched kernel.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jaxtyping import Float

from jaxcov._numerics import matmul


def _looped_on_cpu(f: Callable[..., Any]) -> Callable[..., Any]:
    wrapped = custom_vmap(f)

    @wrapped.def_vmap
    def _(size: int, batched: list[bool], *args: Array) -> tuple[Any, Any]:
        stacks = [
            x if has_axis else jnp.broadcast_to(x, (size, *x.shape))
            for x, has_axis in zip(args, batched, strict=True)
        ]
        out = lax.platform_dependent(
            *stacks,
            cpu=lambda *xs: lax.map(lambda one: wrapped(*one), xs),
            default=jax.vmap(f),
        )
        return out, jax.tree.map(lambda _: True, out)

    return wrapped


singular_values = _looped_on_cpu(lambda a: lax.linalg.svd(a, compute_uv=False))
eigenvalues = _looped_on_cpu(lambda a: jnp.linalg.eigvalsh(a, symmetrize_input=False))
eigh = _looped_on_cpu(lambda a: tuple(jnp.linalg.eigh(a, symmetrize_input=False)))
_cholesky = _looped_on_cpu(lambda a: lax.linalg.cholesky(a, symmetrize_input=False))


def _substitution(transpose: bool) -> Callable[..., Any]:
    # LAPACK stores by columns, so solving the transposed system needs no copies.
    solve = functools.partial(lax.linalg.triangular_solve, transpose_a=transpose)
    return _looped_on_cpu(lambda lower, b: solve(lower.T, b.T).T)


_SUBSTITUTE = {transpose: _substitution(transpose) for transpose in (False, True)}


def solve_lower(
    lower: Float[Array, "m m"], b: Float[Array, "m k"], transpose: bool = False
) -> Float[Array, "m k"]:
    """Solve with a lower-triangular matrix or with its transpose."""
    if b.size == 0:
        return b
    return lax.custom_linear_solve(
        lambda x: matmul(lower.T if transpose else lower, x),
        b,
        solve=lambda _, rhs: _SUBSTITUTE[transpose](lower, rhs),
        transpose_solve=lambda _, rhs: _SUBSTITUTE[not transpose](lower, rhs),
    )


@jax.custom_jvp
def cholesky(a: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """The lower Cholesky factor, or minus the identity if there is none.

    The sign marks the failure. NaN in its place would leak into the gradients of whatever else
    is in the same batch or sum.
    """
    lower = _cholesky(a)
    return jnp.where(jnp.all(jnp.diagonal(lower) > 0), lower, -jnp.eye(len(a), dtype=a.dtype))


@cholesky.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    lower = cholesky(*primals)
    inner = solve_lower(lower, solve_lower(lower, *tangents).T)
    half = jnp.tril(inner) / (1 + jnp.eye(len(lower), dtype=lower.dtype))
    return lower, matmul(lower, half)


def is_definite(pivots: Array, variances: Array) -> Array:
    """Whether a factor's diagonal shows its matrix to be positive definite to working precision.

    A duplicated column can leave a pivot a few roundings above zero, which counts as zero.
    """
    return jnp.all(pivots > jnp.sqrt(8 * jnp.finfo(pivots.dtype).eps) * jnp.sqrt(variances))
