"""The arguments that the public functions share: ``lambda0`` and the options."""

from collections.abc import Mapping
from typing import Any, Literal

from jaxcov._blocks.options import PAPER_LAMBDA0, Options, parse
from jaxcov._columns.geometry import Space
from jaxcov._runtime.arguments import scalar, warn
from jaxcov._runtime.tracing import Scalar
from jaxcov._targets.target import Target, read_target

Lambda0 = Scalar | Literal["auto"] | None


class BlockDiagonalWarning(UserWarning):
    """The default λ₀ = 6 can keep no off-diagonal block at this ``n`` and ``p``."""


def given_or_default(
    lambda0: Lambda0, n: int, p: int, options: Options, space: Space | None
) -> Scalar:
    """The checked λ₀, or the paper's."""
    if isinstance(lambda0, str):
        raise ValueError(f'lambda0 must be a number or "auto", got {lambda0!r}.')
    if lambda0 is not None:
        return scalar("lambda0", lambda0)
    layout = options.layout(n, p, PAPER_LAMBDA0, space)
    if not layout.levels and p > layout.k0:
        warn(
            f"With n={n} and p={p}, the paper's lambda0=6 keeps only the diagonal blocks, whatever "
            'the data. Pass lambda0="auto" with the rows to tune it, or lambda0=6 to silence this.',
            BlockDiagonalWarning,
        )
    return PAPER_LAMBDA0


def is_auto(lambda0: Lambda0) -> bool:
    """Whether λ₀ is to be tuned."""
    return isinstance(lambda0, str) and lambda0 == "auto"


def read_options(given: Mapping[str, Any], **defaults: Any) -> tuple[Options, Target | None]:
    """The checked options for a fit at a given λ₀, and the target if it is not the diagonal."""
    others = {name: value for name, value in given.items() if name not in ("target", "factors")}
    options = parse(others, **defaults)
    target = read_target(given.get("target"), given.get("factors"))
    if target is not None and "shrinkage" not in given:
        warn(
            "target and factors describe what the estimate is shrunk toward, so they have no "
            'effect without a shrinkage. Pass one, or lambda0="auto".',
        )
    return options, target
