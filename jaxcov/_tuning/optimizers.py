"""One interface to every optax optimiser, which compiled code finds again by what it computes."""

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

# What a call fails with if the optimiser wants to be called in another way.
_MISFITS = (TypeError, ValueError, AttributeError, IndexError, AssertionError)
_DEFAULT = "default"


class Convention(NamedTuple):
    """How an optimiser wants to be called.

    Attributes:
        objective_names: The keywords under which it is given the objective.
        looks_ahead: Whether it keeps a slow copy of the vector, as ``optax.lookahead`` does.
    """

    objective_names: tuple[str, ...] = ("value_fn",)
    looks_ahead: bool = False


# Sophia has a name of its own for the objective, which a line search would refuse.
_CONVENTIONS = (
    Convention(),
    Convention(("value_fn", "obj_fn")),
    Convention(looks_ahead=True),
    Convention(("value_fn", "obj_fn"), looks_ahead=True),
)


class Move(NamedTuple):
    """How far to move the vector, and the optimiser's memory after that."""

    change: Array
    memory: PyTree


@dataclasses.dataclass(frozen=True)
class Optimizer:
    """An optax optimiser over one vector. Two are equal if they compute the same."""

    _transformation: Transformation = dataclasses.field(compare=False)
    _behaviour: str = ""
    _convention: Convention = Convention()

    @classmethod
    def of(cls, transformation: Transformation) -> "Optimizer":
        """Find out how to call the user's optimiser, by one step on a stand-in objective."""
        if not (hasattr(transformation, "init") and hasattr(transformation, "update")):
            raise TypeError(
                f"optimizer must be an optax optimiser such as optax.adam(0.1): {transformation!r}"
            )
        vector = jax.ShapeDtypeStruct((2,), jnp.float32)
        errors = []
        for convention in _CONVENTIONS:
            unchecked = cls(transformation, _convention=convention)
            try:
                return cls(transformation, fingerprint(unchecked._first_step, vector), convention)
            except _MISFITS as error:
                errors.append(error)
        raise TypeError(
            "This optimizer cannot tune: it must update a single vector of parameters, given only "
            f"the loss and its gradient. It raised {type(errors[0]).__name__}: {errors[0]}"
        ) from errors[0]

    def _first_step(self, x: Array) -> Move:
        return self.step(x, self.start(x), x @ x, 2 * x, lambda y: y @ y)

    @property
    def stored_as(self) -> str | Transformation:
        """What stands for it in the name of a stored program. The user's own is not stored."""
        return _DEFAULT if self._behaviour == _DEFAULT else self._transformation

    def start(self, x: Array) -> PyTree:
        """The optimiser's memory before its first step."""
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
        """One step from ``x``, where the objective has this value and this gradient."""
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
    """L-BFGS's directions. The descent shortens a step that goes uphill, in place of a search."""
    import optax

    return Optimizer(optax.chain(optax.scale_by_lbfgs(20), optax.scale(-1.0)), _DEFAULT)
