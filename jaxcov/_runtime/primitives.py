"""Defines JAX primitives with custom derivative and batching rules.

``jax.custom_jvp`` is not sufficient. Differentiating a scan discards the custom rules inside it, so
a second derivative would differentiate the underlying LAPACK call or while loop. A primitive keeps
its rules under every transformation.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import AbstractValue
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxcov._runtime import loops, sizes
from jaxcov._runtime.sizes import Sizes

InAxes = tuple[int | None, ...]
Operation = Callable[..., Array]
# The ``in_axes`` of each ``vmap`` that encloses an operation, from the innermost to the outermost.
Vmaps = tuple[InAxes, ...]


def _one_at_a_time(f: Operation, axes: InAxes) -> Operation:
    """Return the equivalent of ``jax.vmap(f, axes)``, computed by a sequential loop."""

    def looped(*args: Array) -> Array:
        pairs = zip(args, axes, strict=True)
        stacks = [None if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]

        def one(slices: list[Array | None]) -> Array:
            return f(*(x if part is None else part for x, part in zip(args, slices, strict=True)))

        return lax.map(one, stacks)

    return looped


def _mapped(
    f: Operation, mapper: Callable[[Operation, InAxes], Operation], vmaps: Vmaps, *args: Array
) -> Array:
    for axes in vmaps:
        f = mapper(f, axes)
    return f(*args)


def primitive(
    name: str,
    f: Operation,
    *,
    like: Operation,
    derivative: Operation | None = None,
    looped_on_cpu: bool = False,
) -> Operation:
    """Wrap the function ``f`` in a new JAX primitive, and return a function that calls it.

    Args:
        name: The name of the primitive in jaxprs, where it gets the prefix ``jaxcov_``.
        f: A function that takes arrays and returns one array.
        like: A cheap function whose result has the same shape and dtype as that of ``f``.
        derivative: A function of ``(result, argument, tangent of the argument)`` that returns the
            tangent of the result. It must itself be differentiable, and ``f`` must take one
            argument.
        looped_on_cpu: Whether ``vmap`` becomes a sequential loop over the batch on a CPU.
    """
    operation = Primitive(f"jaxcov_{name}")

    def apply(on_cpu: bool, *args: Array, vmaps: Vmaps, present: Sizes) -> Array:
        looped = on_cpu and looped_on_cpu and not present.forced
        # Lowering happens after tracing has ended, so restore the x64 mode and sizes of the trace.
        with jax.enable_x64(any(x.dtype == np.float64 for x in args)), sizes.using(present):
            return _mapped(f, _one_at_a_time if looped else jax.vmap, vmaps, *args)

    def result_type(*types: AbstractValue, vmaps: Vmaps, present: Sizes) -> AbstractValue:
        mapped = functools.partial(_mapped, like, jax.vmap, vmaps)
        return jax.make_jaxpr(mapped)(*types).out_avals[0]

    def batch(
        _: object, args: Sequence[Array], axes: InAxes, *, vmaps: Vmaps, present: Sizes
    ) -> tuple[Array, int | None]:
        if all(axis is None for axis in axes):
            return operation.bind(*args, vmaps=vmaps, present=present), None
        return operation.bind(*args, vmaps=(*vmaps, tuple(axes)), present=present), 0

    def jvp(
        args: Sequence[Array], tangents: Sequence[Array], *, vmaps: Vmaps, present: Sizes
    ) -> tuple[Array, Array]:
        assert derivative is not None
        result = operation.bind(*args, vmaps=vmaps, present=present)
        with_result = tuple((0, axis, axis) for (axis,) in vmaps)
        with sizes.using(present):
            return result, _mapped(derivative, jax.vmap, with_result, result, *args, *tangents)

    def bind(*args: Array) -> Array:
        return operation.bind(*loops.vary_like(args), vmaps=(), present=sizes.now())

    on_cpu = functools.partial(apply, True)
    elsewhere = functools.partial(apply, False)
    operation.def_impl(on_cpu)
    operation.def_abstract_eval(result_type)
    mlir.register_lowering(operation, mlir.lower_fun(elsewhere, multiple_results=False))
    mlir.register_lowering(
        operation, mlir.lower_fun(on_cpu, multiple_results=False), platform="cpu"
    )
    batching.fancy_primitive_batchers[operation] = batch
    if derivative is not None:
        ad.primitive_jvps[operation] = jvp
    return bind
