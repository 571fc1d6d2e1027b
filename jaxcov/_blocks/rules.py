"""States Cai and Yuan's formulas for the threshold, the largest block size and the rules.

Each formula appears only here. Code that skips the blocks of some size, or the exact computation of
a norm, calls these functions to decide whether that is safe.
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
    """Return ``log(x)``, as a Python float for a Python number so that it can set array shapes."""
    return jnp.log(x) if isinstance(x, Array) else math.log(x)


def threshold(lambda0: Scalar, *, scale: Scalar, d: Scalar, n: Scalar, p: Scalar) -> Scalar:
    """Return the threshold that a block's norm must exceed, ``λ₀ scale sqrt((d + log p) / n)``.

    This is step (c) of section 2.2 of Cai and Yuan (2012).

    Args:
        lambda0: The constant λ₀.
        scale: ``sqrt(‖S[I, I]‖ ‖S[J, J]‖)`` for the block ``S[I, J]``. It has the units of the
            block, so the threshold is proportional to it.
        d: The side length of the block.
        n: The number of rows of the data.
        p: The number of columns of the data.
    """
    return lambda0 * scale * ((d + _log(p)) / n) ** 0.5


def largest_side(n: Scalar) -> Scalar:
    """Return ``n / log n``, the side length above which blocks are always set to zero.

    ``n`` is the number of rows of the data.
    """
    return n / _log(n)


def can_pass(lambda0: float, *, d: float, n: int, p: int) -> bool:
    """Return whether a block of side ``d`` could exceed its threshold for any ``n x p`` data.

    This uses the inequality ``‖S[I, J]‖ ≤ sqrt(‖S[I, I]‖ ‖S[J, J]‖)`` for a covariance matrix.
    """
    with jax.ensure_compile_time_eval():
        return bool(threshold(lambda0, scale=1.0, d=d, n=n, p=p) < 1)


def hard(ratio: Array) -> Array:
    """Return 1, the hard thresholding multiplier for a block that exceeds its threshold."""
    return jnp.ones_like(ratio)


def soft(ratio: Array) -> Array:
    """Return the soft thresholding multiplier ``1 - ratio``, for ``ratio = threshold / norm``."""
    return 1 - ratio


def adaptive_lasso(ratio: Array) -> Array:
    """Return the adaptive lasso multiplier ``1 - ratio**ETA``, for ``ratio = threshold / norm``."""
    return 1 - ratio**ETA


# Each rule maps threshold / norm, which is between 0 and 1, to the multiplier of a block that
# exceeds its threshold. All other blocks are set to zero.
RULES: dict[str, Callable[[Array], Array]] = {
    "hard": hard,
    "soft": soft,
    "adaptive_lasso": adaptive_lasso,
}

# A user-defined rule maps the norm and the threshold of any block to its multiplier.
Rule = Callable[[Array, Array], Array]


@dataclasses.dataclass(frozen=True)
class OwnRule:
    """A user-defined thresholding rule, with a fingerprint of what it currently computes.

    The fingerprint, `behaviour`, is part of the cache key for compiled code.
    """

    function: Rule
    behaviour: Hashable

    @classmethod
    def of(cls, function: Rule) -> "OwnRule":
        """Wrap ``function`` with its fingerprint and, if it is differentiable, its gradient's."""
        number = jax.ShapeDtypeStruct((), jnp.result_type(float))
        behaviour = [fingerprint(function, number, number)]
        with contextlib.suppress(TypeError, ValueError, NotImplementedError):
            behaviour.append(fingerprint(jax.grad(function, (0, 1)), number, number))
        return cls(function, tuple(behaviour))

    def __call__(self, norm: Array, threshold: Array) -> Array:
        return self.function(norm, threshold)


def drops_failures(rule: str | Rule) -> bool:
    """Return whether the rule is known to set every block below its threshold to zero.

    This holds for the built-in rules, but need not hold for a user-defined function.
    """
    return isinstance(rule, str)


def is_graded(rule: str | Rule) -> bool:
    """Return whether the rule's multiplier may depend on how far a norm exceeds its threshold."""
    return rule != "hard"


def _named_multiplier(name: str, norm: Array, threshold: Array) -> Array:
    # Rescale by the norm, so that the derivatives cannot overflow. Multiply by its reciprocal,
    # because XLA would rewrite (a / b) / (c / d) as (a * d) / (b * c).
    per_norm = lax.stop_gradient(1 / norm)
    norm = norm * per_norm
    threshold = threshold * per_norm
    passes = norm > threshold
    # Blocks below the threshold get a dummy ratio: an infinite slope at 1 would give NaN gradients.
    ratio = jnp.where(passes, threshold, 0.5) / norm
    return jnp.where(passes, RULES[name](ratio), 0)


def multiplier(rule: str | Rule, norm: Array, threshold: Array) -> Array:
    """Return the factor by which the thresholding rule multiplies each block.

    The factor is NaN where the norm is not finite, or where the threshold is negative or NaN.
    """
    empty = norm == 0  # a rule is never passed a zero norm, so it may divide by the norm
    if isinstance(rule, str):
        found = _named_multiplier(rule, nonzero(norm), threshold)
    else:
        found = jnp.vectorize(rule)(nonzero(norm), jnp.where(empty, 1, threshold))
    valid = jnp.isfinite(norm) & (threshold >= 0)
    return nan_unless(valid, jnp.where(empty, 0, found.astype(norm.dtype)))
