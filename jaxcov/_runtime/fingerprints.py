"""Recognise a user's function by what it computes now.

Its identity will not do as the key to compiled code. An equal closure made afresh would compile
again, and one whose captured values have changed would be served a stale program.
"""

import dataclasses
import functools
import hashlib
import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import (
    ClosedJaxpr,
    Jaxpr,
    Literal,
    Primitive,
    Var,
    jaxprs_in_params,
    primitives,
)
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from jaxcov._runtime.tracing import AnyArray, is_traced

# These carry Python rules for transformations. Tracing has applied those that it needed.
_WITH_RULES = ("custom_jvp_call", "custom_vjp_call", "custom_vmap_call")
_RULE_FREE = ("call_jaxpr", "call", "num_consts")
_FEW_INDICES = 16
_ALSO_KNOWN = ("jaxcov_", "platform_index")
_JAXS_OWN = {
    x
    for module in (primitives, jax.lax, jax.lax.linalg)
    for x in vars(module).values()
    if isinstance(x, Primitive)
}


def count_operations(program: Jaxpr | ClosedJaxpr) -> int:
    """How many primitive operations a traced program holds, those in its loops included."""
    count = len(program.eqns)
    for step in program.eqns:
        count += sum(map(count_operations, jaxprs_in_params(step.params)))
    return count


@functools.lru_cache(4096)  # printing one is slow, and a program has few that differ
def _describe_type(aval: jax.core.AbstractValue) -> str:
    return repr(aval)


def _describe_jaxpr(jaxpr: Jaxpr | ClosedJaxpr) -> Iterator[object]:
    """A program's steps, with its variables numbered in the order in which they appear."""
    numbers: dict[Var, int] = {}

    def name(variables: Sequence[Var | Literal]) -> Iterator[object]:
        for x in variables:
            yield _describe_type(x.aval)
            if isinstance(x, Literal):
                yield np.asarray(x.val).tobytes()
            else:
                yield numbers.setdefault(x, len(numbers))
        yield "end"

    yield from name([*jaxpr.constvars, *jaxpr.invars])
    for step in jaxpr.eqns:
        yield step.primitive.name
        yield from name([*step.invars, *step.outvars])
        for key, value in step.params.items():
            if step.primitive.name not in _WITH_RULES or key in _RULE_FREE:
                yield key
                yield from _describe(value)
    yield from name(jaxpr.outvars)


def _describe(value: Any) -> Iterator[object]:
    """Plain values that stand for anything that a program holds or is given as a parameter."""
    if hasattr(value, "eqns"):  # a jaxpr, with or without the values that it captured
        yield from _describe_jaxpr(value)
        yield from _describe(getattr(value, "consts", ()))
    elif isinstance(value, (tuple, list)):
        yield len(value)
        for item in value:
            yield from _describe(item)
    elif is_traced(value) or (isinstance(value, Array) and not value.is_fully_addressable):
        yield uuid.uuid4()  # its values cannot be read, so it equals nothing
    elif isinstance(value, Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        yield from _describe(jax.random.key_data(value))
    elif hasattr(value, "__array__") and not isinstance(value, type):
        yield hashlib.sha256(np.asarray(value).tobytes()).digest()
    elif isinstance(value, jax.sharding.Mesh):  # which is callable, and prints without its devices
        yield value, () if value.empty else value.device_ids.tolist()
    elif isinstance(value, jax.sharding.NamedSharding):
        yield from _describe((value.mesh, repr(value)))
    elif callable(value) and not isinstance(value, type):
        yield uuid.uuid4()  # a callback, which cannot be looked into
    else:
        yield value


def _digest(description: Iterator[object]) -> str:
    return hashlib.sha256(repr(list(description)).encode()).hexdigest()


def fingerprint(f: Callable[..., PyTree], *args: PyTree) -> str:
    """A digest of what ``f`` computes on arguments like these, captured values included."""
    # Through a new lambda, or JAX would reuse an earlier trace.
    return _digest(_describe(jax.make_jaxpr(lambda *xs: f(*xs))(*args)))


def _is_known(operation: Primitive) -> bool:
    return operation in _JAXS_OWN or operation.name.startswith(_ALSO_KNOWN)


def _holds_only_code(jaxpr: Jaxpr | ClosedJaxpr) -> bool:
    """Whether a program has no array in it but a few indices, and no other library's operation."""
    literals = [x.val for step in jaxpr.eqns for x in step.invars if isinstance(x, Literal)]
    arrays = [x for x in (*literals, *getattr(jaxpr, "consts", ())) if np.size(x) > 1]
    if any(x.dtype != np.int32 or x.size > _FEW_INDICES for x in arrays):
        return False
    inner = [x for step in jaxpr.eqns for x in jax.tree.leaves(step.params) if hasattr(x, "eqns")]
    known = all(_is_known(step.primitive) for step in jaxpr.eqns)
    return known and all(map(_holds_only_code, inner))


@dataclasses.dataclass(frozen=True)
class Trace:
    """A function as it was when traced. It equals every other trace that computes the same.

    Call it with the arguments, then the arrays that it captured.
    """

    jaxpr: Jaxpr = dataclasses.field(compare=False)
    digest: str
    outputs: PyTreeDef

    @property
    def stored_as(self) -> tuple[str, PyTreeDef] | Jaxpr:
        """What stands for it in the name of a stored program; the jaxpr itself rules that out."""
        return (self.digest, self.outputs) if _holds_only_code(self.jaxpr) else self.jaxpr

    @classmethod
    def of(cls, f: Callable[..., PyTree], *args: PyTree) -> tuple["Trace", list[AnyArray]]:
        """The trace of ``f`` on arguments like these, and the arrays that it captured."""
        closed, shapes = jax.make_jaxpr(lambda *xs: f(*xs), return_shape=True)(*args)
        # Without the captured arrays, which would live for as long as the compiled program.
        jaxpr = Jaxpr(
            closed.constvars,
            closed.invars,
            closed.outvars,
            closed.eqns,
            closed.effects,
            closed.debug_info,
        )
        digest = _digest(_describe_jaxpr(closed))
        return cls(jaxpr, digest, jax.tree.structure(shapes)), list(closed.consts)

    def __call__(self, *args: PyTree) -> PyTree:
        *own, captured = args
        results = jax.core.eval_jaxpr(self.jaxpr, captured, *jax.tree.leaves(own))
        return jax.tree.unflatten(self.outputs, results)
