"""Wrap any optax optimiser in one interface that can be a static argument of compiled functions.

Two wrappers are equal if their optimisers perform the same computation, so an identical optimiser
that is created again reuses the compiled code.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jaxcov._keywords import Transformation
from jaxcov._runtime.fingerprints import fingerprint

# The exceptions that an optimiser may raise if it is called with the wrong convention.
_CALLING_ERRORS = (TypeError, ValueError, AttributeError, IndexError, AssertionError)
_DEFAULT = "default"


class Convention(NamedTuple):
    """The calling convention of an optax optimiser's ``update`` function.

    Attributes:
        objective_names: The keywords under which the objective function is passed.
        looks_ahead: Whether the optimiser keeps fast and slow copies of the parameters, as
            ``optax.lookahead`` does.
    """

    objective_names: tuple[str, ...] = ("value_fn",)
    looks_ahead: bool = False


# The Sophia optimiser takes the objective as ``obj_fn``, a keyword that a line search would reject.
_CONVENTIONS = (
    Convention(),
    Convention(("value_fn", "obj_fn")),
    Convention(looks_ahead=True),
    Convention(("value_fn", "obj_fn"), looks_ahead=True),
)


class Move(NamedTuple):
    """The result of an optimiser step: the update to the parameters, and the optimiser's state."""

    change: Array
    memory: PyTree


@dataclasses.dataclass(frozen=True)
class Optimizer:
    """A wrapper for an optax optimiser whose parameters are a single vector.

    Two wrappers are equal if their optimisers perform the same computation.
    """

    _transformation: Transformation = dataclasses.field(compare=False)
    _behaviour: str = ""
    _convention: Convention = Convention()

    @classmethod
    def of(cls, transformation: Transformation) -> "Optimizer":
        """Wrap an optax optimiser, finding its calling convention by tracing one trial step."""
        if not (hasattr(transformation, "init") and hasattr(transformation, "update")):
            raise TypeError(
                "optimizer must be an optax optimiser such as optax.adam(0.1), but got "
                f"{transformation!r}."
            )
        vector = jax.ShapeDtypeStruct((2,), jnp.float32)
        errors = []
        for convention in _CONVENTIONS:
            unchecked = cls(transformation, _convention=convention)
            try:
                return cls(transformation, fingerprint(unchecked._first_step, vector), convention)
            except _CALLING_ERRORS as error:
                errors.append(error)
        raise TypeError(
            "This optimizer cannot tune the estimate. Pass one that can update a single vector of "
            "parameters given only the loss and its gradient, such as optax.adam(0.1). "
            f"It raised {type(errors[0]).__name__}: {errors[0]}"
        ) from errors[0]

    def _first_step(self, x: Array) -> Move:
        return self.step(x, self.start(x), x @ x, 2 * x, lambda y: y @ y)

    @property
    def stored_as(self) -> str | Transformation:
        """The value that identifies this optimiser in the key of the on-disk compilation cache.

        It is a string for the default optimiser. For a user's optimiser it is the optax object
        itself, and code that is compiled for that is not cached on disk.
        """
        return _DEFAULT if self._behaviour == _DEFAULT else self._transformation

    def start(self, x: Array) -> PyTree:
        """Return the optimiser's initial state for the parameter vector ``x``."""
        import optax  # slow to import, and only tuning needs it

        if self._convention.looks_ahead:
            return self._transformation.init(optax.LookaheadParams(x, x)), x
        return self._transformation.init(x)

    def step(
        self,
        x: Array,
        memory: PyTree,
        value: Array,
        gradient: Array,
        objective: Callable[[Array], Array] | None,
    ) -> Move:
        """Compute one optimiser step from ``x``, given the loss ``value`` and its ``gradient``.

        ``memory`` is the optimiser's state, and ``objective`` is the loss as a function, for
        optimisers that evaluate it themselves.
        """
        import optax

        update = functools.partial(
            optax.with_extra_args_support(self._transformation).update,
            value=value,
            grad=gradient,
            **dict.fromkeys(self._convention.objective_names, objective),
        )
        if not self._convention.looks_ahead:
            change, memory = update(gradient, memory, x)
            return Move(change.reshape(x.shape), memory)
        inner, slow = memory
        changes, inner = update(gradient, inner, optax.LookaheadParams(x, slow))
        return Move(changes.fast, (inner, slow + changes.slow))


@functools.cache
def default_optimizer() -> Optimizer:
    """Return L-BFGS without a line search. The caller backtracks if a step increases the loss."""
    import optax

    return Optimizer(optax.chain(optax.scale_by_lbfgs(20), optax.scale(-1.0)), _DEFAULT)
