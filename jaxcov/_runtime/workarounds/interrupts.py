"""Putting off Ctrl-C for a moment."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from types import FrameType


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Hand Ctrl-C to the process's handler only when this block has ended.

    A stream's sums are updated in place, so a chunk that is half added cannot be taken back. To
    commit it in one assignment would take a second copy of every fold's band, and the bands are
    what limits a stream's width.

    Nothing is changed in another thread than the main one, or if the handler is not Python's. No
    ``KeyboardInterrupt`` arrives then.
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
