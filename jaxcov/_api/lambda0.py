"""The argument ``lambda0``: a number, ``"auto"``, or left to the paper's default."""

import warnings
from typing import Literal

from jaxcov._blocks.options import PAPER_LAMBDA0, Options
from jaxcov._runtime.arguments import scalar
from jaxcov._runtime.tracing import Scalar

Lambda0 = Scalar | Literal["auto"] | None


class BlockDiagonalWarning(UserWarning):
    """The default λ₀ = 6 can keep no off-diagonal block at this ``n`` and ``p``."""


def given_or_default(lambda0: Lambda0, n: int, p: int, options: Options, depth: int) -> Scalar:
    """The checked λ₀. A warning points at the user's call, ``depth`` frames up."""
    if isinstance(lambda0, str):
        raise ValueError(f'lambda0 must be a number or "auto", got {lambda0!r}.')
    if lambda0 is not None:
        return scalar("lambda0", lambda0)
    layout = options.layout(n, p, PAPER_LAMBDA0)
    if not layout.levels and p > layout.k0:
        warnings.warn(
            f"With n={n} and p={p}, the paper's lambda0=6 keeps only the diagonal blocks, whatever "
            'the data. Pass lambda0="auto" with the rows to tune it, or lambda0=6 to silence this.',
            BlockDiagonalWarning,
            stacklevel=depth + 1,
        )
    return PAPER_LAMBDA0


def is_auto(lambda0: Lambda0) -> bool:
    """Whether λ₀ is to be tuned."""
    return isinstance(lambda0, str) and lambda0 == "auto"
