"""Defers Ctrl-C until a critical section of code has finished."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from types import FrameType


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Defer the handling of Ctrl-C until the end of a ``with`` block.

    The running sums of streamed data are updated in place, so a partly added chunk cannot be rolled
    back. An atomic update would need a second copy of the band matrix of every fold, and the memory
    for those matrices is what limits the bandwidth for streamed data.

    The context does nothing outside the main thread, or if the signal handler is not a Python
    function. No ``KeyboardInterrupt`` is raised in those cases.
    """
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    interrupted: list[FrameType | None] = []
    signal.signal(signal.SIGINT, lambda _, frame: interrupted.append(frame))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if interrupted:
            handler(signal.SIGINT, interrupted[0])
