"""Detects that this process was forked after JAX had started, which leaves JAX without threads.

JAX only warns in the parent process, and hangs in the child. The only way to detect this is to
register hooks that run on every fork. If a future JAX does not reveal whether it has started, it is
assumed to have started once this package has used it. Systems without these hooks cannot fork.
"""

import dataclasses
import os

from jaxcov._runtime.workarounds import jax_internals

_THREADS = "/proc/self/task"


@dataclasses.dataclass
class _Process:
    """Records whether this process has used JAX, and whether a fork has cost it JAX's threads.

    A forked child inherits a copy of this state.
    """

    lost_threads: bool
    used_jax: bool = False
    started_before_fork: bool = False


def _was_forked_before_import() -> bool:
    """Return whether JAX has started although this process has only one thread.

    That is the only evidence of a fork that happened before this package was imported.
    """
    if not jax_internals.jax_has_started() or not os.path.isdir(_THREADS):
        return False
    return len(os.listdir(_THREADS)) == 1


_process = _Process(lost_threads=_was_forked_before_import())


def _before_fork() -> None:
    # Ask before the fork, because the query takes a lock that could stay held in the child.
    started = jax_internals.jax_has_started()
    _process.started_before_fork = _process.used_jax if started is None else started


def _in_child() -> None:
    _process.lost_threads = _process.started_before_fork


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)


def claim_jax() -> bool:
    """Record that this package is about to use JAX, and return whether doing so is safe.

    The result is false if the process was forked after JAX had started.
    """
    _process.used_jax = True
    return not _process.lost_threads
