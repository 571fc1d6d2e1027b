"""Looking into Python's call stack, and into closures."""

import inspect
from types import FrameType, FunctionType
from typing import Any, NamedTuple


class Caller(NamedTuple):
    """The nearest frame outside this package, and how many of the package's lie above it."""

    frame: FrameType | None
    depth: int


def caller() -> Caller:
    """Who called into this package. The frame is ``None`` in a Python that shows no frames."""
    frame = inspect.currentframe()
    depth = 0
    while frame is not None and frame.f_globals.get("__name__", "").startswith("jaxcov."):
        frame = frame.f_back
        depth += 1
    return Caller(frame, depth)


def users_stack_level() -> int:
    """The ``stacklevel`` with which the function that asks makes a warning point at the user.

    Python shows a warning once for each line that it points at, so that line must be the user's.
    ``skip_file_prefixes`` would find it, but needs Python 3.12. Without frames, the warning points
    one call up.
    """
    found = caller()
    if found.depth == 0:
        return 2
    return found.depth - 1  # less `caller` and this function, and counted from 1


def pandas_left_operand() -> Any | None:
    """The series or frame whose ``dot`` is asking for our array, or else ``None``.

    pandas never hands a product over to its right operand. Its ``dot`` asks that for an array and
    multiplies by position, so the only place to find the labels is among the callers. Where they
    cannot be found, the product is by position, as it is with any array.
    """
    frame = caller().frame
    if frame is None or frame.f_code.co_name != "dot":
        return None
    left = frame.f_locals.get("self")
    return left if hasattr(left, "iloc") else None


def values_used_by(function: FunctionType) -> list[object]:
    """What a function captures, the globals that it names, and its defaults.

    Only these can show a random generator that a user's function draws from. The list is empty
    while the function captures a variable that has no value yet.
    """
    try:
        names = inspect.getclosurevars(function)
    except ValueError:
        return []
    return [*names.nonlocals.values(), *names.globals.values(), *(function.__defaults__ or ())]
