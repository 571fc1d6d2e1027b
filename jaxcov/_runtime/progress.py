"""A progress bar that by default appears on a terminal or in a notebook, but not in log files."""

import contextlib
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, Protocol

import jax

from jaxcov._runtime.arguments import flag

if TYPE_CHECKING:
    from tqdm import tqdm


class Tick(Protocol):
    """A callback that advances a progress bar by some steps, and may give it a new label."""

    def __call__(self, steps: int, label: str | None = None, /) -> None: ...


# A run that compiles nothing and ends sooner than this many seconds shows no bar, unless one was
# asked for.
_DELAY = 1.0
# JAX reports these events as it starts to lower and to compile a program. Tracing is not among
# them, since a call that compiles nothing may still trace a user's function.
_COMPILING = (
    "/jax/core/compile/jaxpr_to_mlir_module_duration",
    "/jax/core/compile/backend_compile_duration",
)


def silent(steps: int, label: str | None = None) -> None:
    """Ignore a progress update. This is the callback used when no progress bar is shown."""


def _is_watched() -> bool:
    """Return whether standard error goes to a notebook or a terminal."""
    if "ipykernel" in sys.modules:
        return True
    return hasattr(sys.stderr, "isatty") and sys.stderr.isatty()


class _Bar:
    """A progress bar that shows "compiling" from the start of a compilation until the next step."""

    def __init__(self, bar: "tqdm") -> None:
        self._bar = bar
        self._is_compiling = False

    def on_event(self, event: str, value: float, **details: str | int) -> None:
        if event in _COMPILING and not self._is_compiling:
            self._is_compiling = True
            self._bar.delay = 0  # otherwise tqdm assumes the bar was not drawn, and never erases it
            self._bar.set_postfix_str("compiling")

    def tick(self, steps: int, label: str | None = None) -> None:
        if label is not None:
            self._bar.set_description_str(label, refresh=self._bar.delay == 0)
        self._bar.update(steps)
        if self._is_compiling:
            self._is_compiling = False
            self._bar.set_postfix_str("")


@contextlib.contextmanager
def progress_bar(show: bool | None, label: str, unit: str, total: int | None) -> Iterator[Tick]:
    """Open a progress bar, and yield a callback that advances it by a given number of steps.

    If ``show`` is ``None``, the bar is shown only on a terminal or in a notebook. It appears as
    soon as JAX starts to compile, which may be long before the first step.
    """
    is_shown = _is_watched() if show is None else flag("progress", show)
    if not is_shown:
        yield silent
        return
    from tqdm import tqdm

    delay = 0 if show else _DELAY
    with tqdm(desc=label, unit=unit, total=total, leave=False, delay=delay) as shown:
        bar = _Bar(shown)
        jax.monitoring.register_scalar_listener(bar.on_event)
        try:
            yield bar.tick
        finally:
            jax.monitoring.unregister_scalar_listener(bar.on_event)
