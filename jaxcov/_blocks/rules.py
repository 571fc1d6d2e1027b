"""The paper's formulas: a block's threshold, the largest block, and the thresholding rules.

Each is stated here and nowhere else. Whatever skips work, such as a level or an exact norm, asks
these functions whether it may.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcov._linalg.numerics import nan_unless, nonzero
from jaxcov._runtime.fingerprints import fingerprint
from jaxcov._runtime.tracing import Scalar

PAPER_LAMBDA0 = 6.0
# The exponent of the adaptive lasso.
ETA = 4


def _log(x: Scalar) -> Scalar:
    """The logarithm. A Python number stays one, so that array shapes may depend on it."""
    return jnp.log(x) if isinstance(x, Array) else math.log(x)


def threshold(lambda0: Scalar, *, scale: Scalar, d: Scalar, n: Scalar, p: Scalar) -> Scalar:
    """The norm that a block must exceed: step (c) of section 2.2 of Cai and Yuan (2012).

    Args:
        lambda0: The constant λ₀.
        scale: ``sqrt(‖S[I, I]‖ ‖S[J, J]‖)`` for the block ``I x J``. The threshold is in proportion
            to it, since it has the units of the block.
        d: The block's side.
        n: The number of rows.
        p: The number of columns.
    """
    return lambda0 * scale * ((d + _log(p)) / n) ** 0.5


def largest_side(n: Scalar) -> Scalar:
    """The side past which a block of ``n`` rows is zero, whatever its norm."""
    return n / _log(n)


def can_pass(lambda0: float, *, d: float, n: int, p: int) -> bool:
    """Whether any data could pass the test. In a covariance no block's norm exceeds its scale."""
    with jax.ensure_compile_time_eval():
        return bool(threshold(lambda0, scale=1.0, d=d, n=n, p=p) < 1)


def hard(ratio: Array) -> Array:
    """Keep the block whole."""
    return jnp.ones_like(ratio)


def soft(ratio: Array) -> Array:
    """Take the threshold off the block's norm."""
    return 1 - ratio


def adaptive_lasso(ratio: Array) -> Array:
    """Shrink the block less, the further it is above its threshold."""
    return 1 - ratio**ETA


# Each gives the multiplier of a block that passes, from its threshold over its norm, which is
# between 0 and 1. A block that fails is dropped.
RULES: dict[str, Callable[[Array], Array]] = {
    "hard": hard,
    "soft": soft,
    "adaptive_lasso": adaptive_lasso,
}

# A user's rule gives the multiplier of any block, from its norm and its threshold.
Rule = Callable[[Array, Array], Array]


@dataclasses.dataclass(frozen=True)
class OwnRule:
    """The user's rule, with a digest of what it computes at present: the key to compiled code."""

    function: Rule
    behaviour: Hashable

    @classmethod
    def of(cls, function: Rule) -> "OwnRule":
        """Take the digests of a function and, if it has one, of its derivative."""
        number = jax.ShapeDtypeStruct((), jnp.result_type(float))
        behaviour = [fingerprint(function, number, number)]
        with contextlib.suppress(TypeError, ValueError, NotImplementedError):
            behaviour.append(fingerprint(jax.grad(function, (0, 1)), number, number))
        return cls(function, tuple(behaviour))

    def __call__(self, norm: Array, threshold: Array) -> Array:
        return self.function(norm, threshold)


def drops_failures(rule: str | Rule) -> bool:
    """Whether a rule is known to drop every block that fails its test. A user's own need not."""
    return isinstance(rule, str)


def is_graded(rule: str | Rule) -> bool:
    """Whether it matters to a rule by how much a block passes."""
    return rule != "hard"


def _named_multiplier(name: str, norm: Array, threshold: Array) -> Array:
    # In units of the norm, the derivatives cannot overflow. Multiply by its reciprocal, since XLA
    # would turn a quotient of quotients into one of products.
    per_norm = lax.stop_gradient(1 / norm)
    norm = norm * per_norm
    threshold = threshold * per_norm
    passes = norm > threshold
    # A block that fails gets a harmless ratio: an infinite slope at 1 would make gradients NaN.
    ratio = jnp.where(passes, threshold, 0.5) / norm
    return jnp.where(passes, RULES[name](ratio), 0)


def multiplier(rule: str | Rule, norm: Array, threshold: Array) -> Array:
    """What each block is multiplied by; NaN where its norm or its threshold is not valid."""
    empty = norm == 0  # a rule never sees a zero norm, so it may divide by it
    if isinstance(rule, str):
        found = _named_multiplier(rule, nonzero(norm), threshold)
    else:
        found = jnp.vectorize(rule)(nonzero(norm), jnp.where(empty, 1, threshold))
    valid = jnp.isfinite(norm) & (threshold >= 0)
    return nan_unless(valid, jnp.where(empty, 0, found.astype(norm.dtype)))
