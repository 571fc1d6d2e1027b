"""The scratch memory and the depth of an accelerator's programs, worked out on any machine.

Run it with no accelerator: it compiles their form for the CPU, beside an earlier commit's.
"""

import argparse
import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any
from unittest import mock

import jax
from jax.extend.core import jaxprs_in_params
from shared import RELEASE, ar_data, earlier_package, header, row

HEAVY = ("dot_general", "cholesky", "triangular_solve", "eigh", "svd", "jaxcov_")

WORK: dict[str, tuple[tuple[int, ...], Callable[..., Any]]] = {
    "`fit`, 600 data sets of 30 x 2,500": ((600, 30, 2500), lambda lib, X: lib.fit(X, 1.0)),
    "`fit` and `solve`, 20 x 6,000,000": (
        (20, 6_000_000),
        lambda lib, X: lib.fit(X, 1.0, shrinkage=0.5).solve(X[0]),
    ),
}


def depth(jaxpr: Any) -> int:
    """Products, factorisations and solves: a scan's at each step, and a while loop's once."""
    total = 0
    for step in jaxpr.eqns:
        name, inner = step.primitive.name, [depth(x) for x in jaxprs_in_params(step.params)]
        if name.startswith(HEAVY) or name == "custom_linear_solve":
            total += 1
        elif inner:
            total += step.params.get("length", 1) * (max(inner) if name == "cond" else sum(inner))
    return total


@contextlib.contextmanager
def counting() -> Iterator[list[int]]:
    """Make ``jax.jit`` note the depth of every program that is launched from Python."""
    jit, launched, inside = jax.jit, list[int](), ContextVar("inside", default=False)

    def nested(f: Callable[..., Any], *args: Any, **keywords: Any) -> Any:
        token = inside.set(True)
        try:
            return f(*args, **keywords)
        finally:
            inside.reset(token)

    def noting(f: Any = None, **options: Any) -> Any:
        if f is None:
            return functools.partial(noting, **options)
        program = jit(f, **options)

        def call(*args: Any, **keywords: Any) -> Any:
            if not inside.get():
                launched.append(depth(call.trace(*args, **keywords).jaxpr))
            return nested(program, *args, **keywords)

        call.lower, call.trace = program.lower, functools.partial(nested, program.trace)
        return call

    with mock.patch.object(jax, "jit", noting):
        yield launched


def scratch(lib: Any, shape: tuple[int, ...], f: Callable[..., Any]) -> tuple[float, float]:
    program = jax.jit(lambda X: f(lib, X)).lower(jax.ShapeDtypeStruct(shape, "f4")).compile()
    use = program.memory_analysis()
    return use.temp_size_in_bytes / 2**30, (
        use.argument_size_in_bytes + use.output_size_in_bytes
    ) / 2**30


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", default=RELEASE, metavar="COMMIT")
    commit = parser.parse_args().against
    os.environ["JAXCOV_SIZES"] = "accelerator"
    os.environ["JAXCOV_CACHE_DIR"] = ""  # a stored program is launched without `jax.jit`
    with (
        mock.patch.object(jax, "default_backend", lambda: "gpu"),  # how the release chose its sizes
        counting() as launched,
        earlier_package(commit) as earlier,
    ):
        import jaxcov

        header("scratch", "earlier", "now", "inputs and outputs")
        for name, work in WORK.items():
            row(
                name,
                *(f"{x:.2f} GiB" for x in (scratch(earlier, *work)[0], *scratch(jaxcov, *work))),
            )

        def steps(f: Callable[..., Any], *args: Any) -> int:
            launched.clear()
            f(*args)
            return sum(launched)

        header("steps, one after another", "earlier", "now, unbatched", "now")
        X = ar_data(200, 100_000, 0.8)
        for name, f in {
            "`tune`, n = 200, p = 365": lambda lib: lib.tune(X[:, :365]),
            "`tune`, n = 200, p = 5,000": lambda lib: lib.tune(X[:, :5000]),
            "`fit` and `solve`, n = 200, p = 100,000": lambda lib: lib.fit(
                X, 1.0, shrinkage=0.6
            ).solve(X[0]),
        }.items():
            with mock.patch.dict(os.environ, JAXCOV_SIZES="cpu"):
                unbatched = steps(f, jaxcov)
            row(name, *(f"{x:,}" for x in (steps(f, earlier), unbatched, steps(f, jaxcov))))
