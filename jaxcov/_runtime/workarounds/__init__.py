"""Everything that reaches into JAX's internals, into Python's frames or into the whole process.

These are the first suspects when a new release of JAX or Python breaks something. Each says why
there is no public way, and what happens when the thing that it reaches for is gone.
``tests/runtime/test_workarounds.py`` tries those fallbacks, and keeps such code out of other files.

=================  ============================================================
``frames``         who called us, and who made a function
``jax_internals``  what JAX knows and does not tell
``executables``    what it takes to move a compiled program to another process
``forks``          hooks that notice a fork
``blas``           the limit on BLAS's threads
``interrupts``     the handler of Ctrl-C
=================  ============================================================
"""

from jaxcov._runtime.workarounds.frames import pandas_left_operand

__all__ = ["pandas_left_operand"]
