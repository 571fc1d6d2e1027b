"""A progress bar that shows on a terminal or in a notebook, and stays out of logs."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from jaxcov._runtime.arguments import flag

Tick = Callable[[int], object]

# A run that ends sooner than this many seconds shows no bar unless one was asked for.
_DELAY = 1.0


def silent(steps: int) -> None:
    """A tick that shows nothing."""


def _watched() -> bool:
    return "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()


@contextlib.contextmanager
def progress_bar(show: bool | None, label: str, unit: str, total: int | None) -> Iterator[Tick]:
    """Yield a function to call with each number of steps done. ``None`` shows it if watched."""
    if not (_watched() if show is None else flag("progress", show)):
        yield silent
        return
    from tqdm import tqdm

    with tqdm(desc=label, unit=unit, total=total, leave=False, delay=0 if show else _DELAY) as bar:
        yield bar.update
