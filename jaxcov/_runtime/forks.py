"""Refuse to compute in a process that was forked after JAX started, where it would never return."""

import os

from jax._src.xla_bridge import backends_are_initialized  # JAX has no public way to ask

# If the fork came before this import, all that shows it is that JAX's threads are gone.
_TASKS = "/proc/self/task"
_forked = backends_are_initialized() and os.path.isdir(_TASKS) and len(os.listdir(_TASKS)) == 1
_started = False


def _before_fork() -> None:
    global _started
    _started = backends_are_initialized()  # it takes a lock, which a child could find held


def _in_child() -> None:
    global _forked
    _forked = _started


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)


def refuse_if_forked() -> None:
    """Raise if JAX's threads were left behind in a parent process."""
    if _forked:
        raise RuntimeError(
            "This process was forked after JAX had started, so JAX would hang in it. Start workers "
            'with the "spawn" method, as in multiprocessing.get_context("spawn").Pool().'
        )
