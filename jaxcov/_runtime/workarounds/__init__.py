"""Workarounds that depend on JAX's internals, Python's call stack or process-wide state.

Check these first when a new release of JAX or Python breaks something. Each workaround documents
why no public API is sufficient, and what it falls back to if the internal feature is removed.
``tests/runtime/test_workarounds.py`` tests those fallbacks, and checks that no other file contains
such code.

=================  ============================================================
``frames``         inspection of the call stack and of closures
``jax_internals``  information that JAX does not expose publicly
``executables``    serialisation of compiled programs for other processes
``forks``          hooks that detect a fork
``blas``           the limit on the number of BLAS threads
``interrupts``     deferral of Ctrl-C
=================  ============================================================
"""

from jaxcov._runtime.workarounds.frames import pandas_left_operand

__all__ = ["pandas_left_operand"]
