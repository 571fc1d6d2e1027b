"""Inspection of Python's call stack and of closures."""

import contextlib
import inspect
from types import CodeType, FrameType, FunctionType
from typing import Any, NamedTuple


class Caller(NamedTuple):
    """The nearest stack frame outside this package, and its distance in frames from `caller`."""

    frame: FrameType | None
    depth: int


def caller() -> Caller:
    """Return the stack frame of the code that called this package, and its depth in the stack.

    The frame is ``None`` if the Python implementation does not expose stack frames.
    """
    frame = inspect.currentframe()
    depth = 0
    while frame is not None and frame.f_globals.get("__name__", "").startswith("jaxcov."):
        frame = frame.f_back
        depth += 1
    return Caller(frame, depth)


def users_stack_level() -> int:
    """Return the ``stacklevel`` that attributes a warning to the user's code.

    The value is for a call of ``warnings.warn`` in the function that calls this one. Python shows a
    warning once for each line to which it is attributed, so that line must be the user's.
    ``skip_file_prefixes`` would do the same, but needs Python 3.12. If stack frames are not
    available, the warning is attributed to the code one call up.
    """
    found = caller()
    if found.depth == 0:
        return 2
    return found.depth - 1  # exclude `caller` and this function; stacklevel counts from 1


def pandas_left_operand() -> Any | None:
    """Return the pandas Series or DataFrame whose ``dot`` method called this package, or ``None``.

    pandas never delegates a matrix product to its right operand. Its ``dot`` method converts that
    operand to an array and multiplies by position, so the labels of the left operand can be found
    only on the call stack. If they are not found, the product matches columns by position, as it
    does for any array.
    """
    frame = caller().frame
    if frame is None or frame.f_code.co_name != "dot":
        return None
    left = frame.f_locals.get("self")
    return left if hasattr(left, "iloc") else None


def names_in(code: CodeType) -> set[str]:
    """Return the global and attribute names that a code object, or a nested one, uses."""
    nested = [names_in(x) for x in code.co_consts if inspect.iscode(x)]
    return set(code.co_names).union(*nested)


def values_used_by(function: FunctionType) -> dict[str, object]:
    """Return the globals, closure variables and default arguments that a function uses, by name.

    These values are the only way to detect a random generator that a user's function draws from,
    or to tell two closures of the same code apart.
    """
    code = function.__code__
    found = {}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # the variable has not been assigned yet
            found[name] = cell.cell_contents
    found |= {
        x: function.__globals__[x] for x in sorted(names_in(code) & set(function.__globals__))
    }
    defaults = dict(enumerate(function.__defaults__ or ())) | (function.__kwdefaults__ or {})
    return found | {f"<default {name}>": value for name, value in defaults.items()}
