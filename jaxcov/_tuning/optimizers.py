"""One interface to every optax optimiser, which compiled code finds again by what it computes."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcov._runtime.fingerprints import fingerprint


@dataclasses.dataclass(frozen=True)
class Optimizer:
    """An optax optimiser over one vector. Two are equal if they compute the same."""

    _transformation: Any = dataclasses.field(compare=False)
    _behaviour: str = ""

    @classmethod
    def of(cls, transformation: Any) -> "Optimizer":
        """Try one step on a stand-in objective, and refuse an optimiser that cannot take it."""
        if not (hasattr(transformation, "init") and hasattr(transformation, "update")):
            raise TypeError(
                f"optimizer must be an optax optimiser such as optax.adam(0.1): {transformation!r}"
            )
        unchecked = cls(transformation)

        def one_step(x: Array) -> Any:
            return unchecked.step(x, unchecked.start(x), x @ x, 2 * x, lambda y: y @ y)

        try:
            return cls(
                transformation, fingerprint(one_step, jax.ShapeDtypeStruct((2,), jnp.float32))
            )
        except (TypeError, ValueError, AttributeError, IndexError, AssertionError) as error:
            raise TypeError(
                f"The optimizer {unchecked._name} cannot tune: it must move one vector, given only "
                f"that vector's loss and gradient. It raised {type(error).__name__}: {error}"
            ) from error

    @property
    def stored_as(self) -> Any:
        """What stands for it in the name of a stored program. The user's own is not stored."""
        return self._behaviour if self._behaviour == "default" else self._transformation

    @property
    def _name(self) -> str:
        """The optax functions that made it, as far as its closures tell."""

        def makers(transformation: Any) -> Iterator[str]:
            yield getattr(transformation, "__qualname__", "").split(".")[0]
            for cell in getattr(transformation, "__closure__", None) or ():
                if isinstance(cell.cell_contents, tuple):  # optax.chain keeps its parts in one
                    for part in filter(inspect.isfunction, cell.cell_contents):
                        yield from makers(part)

        names = dict.fromkeys(filter(None, makers(self._transformation.init)))
        names.pop("init_empty_state", None)
        return "/".join(names) or type(self._transformation).__name__

    @property
    def _looks_ahead(self) -> bool:
        return "lookahead" in self._name

    def start(self, x: Array) -> Any:
        """The optimiser's memory before its first step."""
        import optax  # slow to import, and only tuning needs it

        if self._looks_ahead:  # it keeps a slow copy of the vector beside the one that is tried
            return self._transformation.init(optax.LookaheadParams(x, x)), x
        return self._transformation.init(x)

    def step(
        self,
        x: Array,
        memory: Any,
        value: Array,
        gradient: Array,
        objective: Callable[..., Array] | None,
    ) -> tuple[Array, Any]:
        """How far to move from ``x``, and the memory after that."""
        import optax

        update = functools.partial(
            optax.with_extra_args_support(self._transformation).update,
            value=value,
            grad=gradient,
            value_fn=objective,
            # Sophia's name for it, which line searches would hand on to the objective.
            **({"obj_fn": objective} if "sophia" in self._name else {}),
        )
        if not self._looks_ahead:
            move, memory = update(gradient, memory, x)
            return move.reshape(x.shape), memory
        inner, slow = memory
        moves, inner = update(gradient, inner, optax.LookaheadParams(x, slow))
        return moves.fast, (inner, slow + moves.slow)
