"""Variances pooled over all columns, for columns whose own say little: rare events, few rows."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcov._runtime.tracing import Size

Variances = Float[Array, " p"]


def mean_variance(variances: Variances, p: Size) -> Variances:
    """Their mean, for every column."""
    mean = jnp.sum(variances / jnp.asarray(p, variances.dtype))
    return jnp.where(jnp.arange(len(variances)) < p, mean, 0)


def constant_columns(variances: Variances, p: Size) -> Variances:
    """Their mean, for constant columns alone: it costs the others nothing, whatever their units."""
    return jnp.where(variances == 0, mean_variance(variances, p), 0)
