"""Identifies a user's function by a hash of its traced computation, for caching compiled code.

The identity of the function object is not a suitable cache key. An equivalent new closure would be
compiled again, and a closure whose captured values have changed would get a stale program.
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

# These primitives carry Python functions as transformation rules. Tracing has already applied the
# rules that it needed, so only the parameters in `_HASHED_PARAMS` are hashed.
_CUSTOM_RULE_PRIMITIVES = ("custom_jvp_call", "custom_vjp_call", "custom_vmap_call")
_HASHED_PARAMS = ("call_jaxpr", "call", "num_consts")
_MAX_INDEX_ARRAY_SIZE = 16
_KNOWN_PREFIXES = ("jaxcov_", "platform_index")
_JAX_PRIMITIVES = {
    x
    for module in (primitives, jax.lax, jax.lax.linalg)
    for x in vars(module).values()
    if isinstance(x, Primitive)
}


def count_operations(program: Jaxpr | ClosedJaxpr) -> int:
    """Count the primitive operations in a jaxpr, including nested ones such as loop bodies."""
    count = len(program.eqns)
    for step in program.eqns:
        count += sum(map(count_operations, jaxprs_in_params(step.params)))
    return count


@functools.lru_cache(4096)  # repr is slow, and a program has few distinct types
def _describe_type(aval: jax.core.AbstractValue) -> str:
    return repr(aval)


def _describe_jaxpr(jaxpr: Jaxpr | ClosedJaxpr) -> Iterator[object]:
    """Yield plain values that describe a jaxpr's equations, for hashing.

    Variables are numbered in order of appearance, so equivalent jaxprs have the same description.
    """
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
            if step.primitive.name not in _CUSTOM_RULE_PRIMITIVES or key in _HASHED_PARAMS:
                yield key
                yield from _describe(value)
    yield from name(jaxpr.outvars)


def _describe(value: Any) -> Iterator[object]:
    """Yield plain values that describe a constant or parameter of a jaxpr, for hashing."""
    if hasattr(value, "eqns"):  # a jaxpr, with or without captured constants
        yield from _describe_jaxpr(value)
        yield from _describe(getattr(value, "consts", ()))
    elif isinstance(value, (tuple, list)):
        yield len(value)
        for item in value:
            yield from _describe(item)
    elif is_traced(value) or (isinstance(value, Array) and not value.is_fully_addressable):
        yield uuid.uuid4()  # the values cannot be read, so the hash must match no other
    elif isinstance(value, Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        yield from _describe(jax.random.key_data(value))
    elif hasattr(value, "__array__") and not isinstance(value, type):
        yield hashlib.sha256(np.asarray(value).tobytes()).digest()
    # A mesh is callable, so it must be handled before callbacks. Its repr omits the devices.
    elif isinstance(value, jax.sharding.Mesh):
        yield value, () if value.empty else value.device_ids.tolist()
    elif isinstance(value, jax.sharding.NamedSharding):
        yield from _describe((value.mesh, repr(value)))
    elif callable(value) and not isinstance(value, type):
        yield uuid.uuid4()  # a callback cannot be inspected, so the hash must match no other
    else:
        yield value


def _digest(description: Iterator[object]) -> str:
    return hashlib.sha256(repr(list(description)).encode()).hexdigest()


def fingerprint(f: Callable[..., PyTree], *args: PyTree) -> str:
    """Return a hash of the computation that ``f`` performs, including the values that it captures.

    ``f`` is traced with the shapes and dtypes of ``args``.
    """
    # Wrap `f` in a new lambda, because JAX would otherwise reuse an earlier trace.
    return _digest(_describe(jax.make_jaxpr(lambda *xs: f(*xs))(*args)))


def _is_known(operation: Primitive) -> bool:
    return operation in _JAX_PRIMITIVES or operation.name.startswith(_KNOWN_PREFIXES)


def _holds_only_code(jaxpr: Jaxpr | ClosedJaxpr) -> bool:
    """Return whether a jaxpr is free of embedded data and of third-party primitives.

    The only array constants allowed are scalars and small int32 index arrays. The only primitives
    allowed are those of JAX and of this package.
    """
    literals = [x.val for step in jaxpr.eqns for x in step.invars if isinstance(x, Literal)]
    arrays = [x for x in (*literals, *getattr(jaxpr, "consts", ())) if np.size(x) > 1]
    if any(x.dtype != np.int32 or x.size > _MAX_INDEX_ARRAY_SIZE for x in arrays):
        return False
    inner = [x for step in jaxpr.eqns for x in jax.tree.leaves(step.params) if hasattr(x, "eqns")]
    known = all(_is_known(step.primitive) for step in jaxpr.eqns)
    return known and all(map(_holds_only_code, inner))


@dataclasses.dataclass(frozen=True)
class Trace:
    """A traced function that compares equal to any other trace of the same computation.

    Call it with the function's arguments, followed by the list of arrays that the function
    captured.
    """

    jaxpr: Jaxpr = dataclasses.field(compare=False)
    digest: str
    outputs: PyTreeDef

    @property
    def stored_as(self) -> tuple[str, PyTreeDef] | Jaxpr:
        """The value that represents this trace in the key of the on-disk program cache.

        It is the hash and the output structure if the trace may be cached. Otherwise it is the
        jaxpr, which cannot be part of a key and so prevents caching on disk.
        """
        return (self.digest, self.outputs) if _holds_only_code(self.jaxpr) else self.jaxpr

    @classmethod
    def of(cls, f: Callable[..., PyTree], *args: PyTree) -> tuple["Trace", list[AnyArray]]:
        """Trace ``f`` with the shapes and dtypes of ``args``.

        Returns:
            The trace, and the list of arrays that ``f`` captured.
        """
        closed, shapes = jax.make_jaxpr(lambda *xs: f(*xs), return_shape=True)(*args)
        # Drop the captured arrays, which would otherwise stay in memory as long as the program.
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
        *arguments, captured = args
        results = jax.core.eval_jaxpr(self.jaxpr, captured, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(self.outputs, results)
