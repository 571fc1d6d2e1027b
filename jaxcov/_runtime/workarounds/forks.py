"""Noticing that this process was forked after JAX had started, which leaves JAX without threads.

JAX only warns in the parent, and hangs in the child. Hooks on every fork of the process are the one
way to know. If JAX no longer tells whether it has started, the package's own use of it stands in
for that. A system without these hooks has no fork.
"""

import dataclasses
import os

from jaxcov._runtime.workarounds import jax_internals

_THREADS = "/proc/self/task"


@dataclasses.dataclass
class _Process:
    """What is known of this process. A child inherits it."""

    lost_threads: bool
    used_jax: bool = False
    started_before_fork: bool = False


def _was_forked_before_import() -> bool:
    """Whether JAX has started and its threads are gone, which is all that shows an earlier fork."""
    if not jax_internals.jax_has_started() or not os.path.isdir(_THREADS):
        return False
    return len(os.listdir(_THREADS)) == 1


_process = _Process(lost_threads=_was_forked_before_import())


def _before_fork() -> None:
    started = jax_internals.jax_has_started()  # it takes a lock, which a child could find held
    _process.started_before_fork = _process.used_jax if started is None else started


def _in_child() -> None:
    _process.lost_threads = _process.started_before_fork


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)


def claim_jax() -> bool:
    """Note that the package is about to use JAX, and return whether JAX has its threads."""
    _process.used_jax = True
    return not _process.lost_threads
