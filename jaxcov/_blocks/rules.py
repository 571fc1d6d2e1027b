"""The paper's test for one block, and the rules that turn it into a multiplier."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcov._linalg.numerics import nan_unless, nonzero, safe_sqrt
from jaxcov._runtime.fingerprints import fingerprint
from jaxcov._runtime.tracing import Scalar, Size

Rule = Callable[[Array, Array], Array]

ETA = 4

RULES: dict[str, Rule] = {
    "hard": lambda z, t: z > t,
    "soft": lambda z, t: jnp.where(z > t, 1 - jnp.minimum(t, z) / z, 0),
    "adaptive_lasso": lambda z, t: jnp.where(z > t, 1 - (jnp.minimum(t, z) / z) ** ETA, 0),
}


@dataclasses.dataclass(frozen=True)
class OwnRule:
    """The user's rule, with a digest of what it computes at present: the key to compiled code."""

    function: Rule
    behaviour: Hashable

    @classmethod
    def of(cls, function: Rule) -> "OwnRule":
        """Look at the function now."""
        one = jax.ShapeDtypeStruct((), jnp.result_type(float))
        behaviour = [fingerprint(function, one, one)]
        with contextlib.suppress(TypeError, ValueError, NotImplementedError):  # if it has none
            behaviour.append(fingerprint(jax.grad(function, (0, 1)), one, one))
        return cls(function, tuple(behaviour))

    def __call__(self, z: Array, t: Array) -> Array:
        return self.function(z, t)


class Evidence(NamedTuple):
    """What the test needs to know of blocks ``I x J``. None of it depends on λ₀."""

    norm: Array  # ‖S[I, J]‖
    scale: Array  # sqrt(‖S[I, I]‖ ‖S[J, J]‖)
    d: Array  # the block's side, or its effective side under the Frobenius norm


def threshold(lambda0: Scalar, blocks: Evidence, n: Scalar, p: Size) -> Array:
    """The threshold in step (c) of section 2.2 of Cai and Yuan (2012)."""
    log_p = math.log(p) if isinstance(p, int) else jnp.log(p.astype(blocks.d.dtype))
    return lambda0 * blocks.scale * jnp.sqrt((blocks.d + log_p) / n)


def evidence(norm: Array, row_norm: Array, column_norm: Array, d: Array) -> Evidence:
    """Gather a block's evidence, taking the roots apart because the product could overflow."""
    return Evidence(norm, safe_sqrt(row_norm) * safe_sqrt(column_norm), d)


def multiplier(rule: str | Rule, z: Array, t: Array) -> Array:
    """What a block of norm ``z`` and threshold ``t`` is multiplied by."""
    empty = z == 0  # a rule never sees a zero norm, so it may divide by it
    norm = nonzero(z)
    if isinstance(rule, str):
        # The named rules depend on t / z alone, and near 1 their derivatives cannot overflow.
        # Multiply, since XLA would turn a quotient of quotients into one of products.
        per_norm = lax.stop_gradient(1 / norm)
        multipliers = RULES[rule](norm * per_norm, t * per_norm)
    else:
        multipliers = jnp.vectorize(rule)(norm, jnp.where(empty, 1, t))
    return nan_unless(jnp.isfinite(z) & (t >= 0), jnp.where(empty, 0, multipliers.astype(z.dtype)))


def can_pass(lambda0: float, d: float, n: int, p: int) -> bool:
    """Whether any data at all could pass the test: ``norm <= scale`` in a covariance matrix."""
    return lambda0 * lambda0 * (d + math.log(p)) < n
