"""Validates the keyword arguments of the public functions, and collects them in `Keywords`.

To add an option, add a key to `FitKeywords`, a field to `Keywords`, and a line to `read_keywords`.
"""

import dataclasses
import difflib
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any, Literal, Protocol, TypedDict, TypeVar

from jaxcov._blocks.options import NORMS, Options
from jaxcov._blocks.rules import RULES, OwnRule, Rule
from jaxcov._columns.geometry import Geometry, read_geometry
from jaxcov._input.source import TableOptions
from jaxcov._input.table import omits
from jaxcov._linalg.norms import METHODS
from jaxcov._runtime.arguments import flag, one_of, real_number, scalar, warn, whole_number
from jaxcov._runtime.tracing import Scalar, is_traced
from jaxcov._targets.parts import DIAGONAL
from jaxcov._targets.target import Target, only_diagonal, read_factors, read_target

T = TypeVar("T")

LOSS_NAMES = ("likelihood", "frobenius")


class Transformation(Protocol):
    """The interface of an optax optimiser, declared here because optax is slow to import."""

    @property
    def init(self) -> Callable[..., Any]: ...

    @property
    def update(self) -> Callable[..., Any]: ...


class BlockKeywords(TypedDict, total=False):
    """The keyword arguments that control block thresholding and shrinkage."""

    rule: str | Rule | None
    norm: str | None
    k0: int | None
    max_block_size: float | None
    standardize: bool | None
    shrinkage: Scalar | None
    shifts: int | None
    assume_centered: bool | None
    method: str | None
    target: Target | Mapping[str, Scalar] | str | None
    factors: int | str | None
    regions: int | None
    geometry: Geometry | None


class FitKeywords(BlockKeywords, total=False):
    """The keyword arguments of a fit to data at a given λ₀. Weights may be any array-like."""

    nan_policy: str | None
    fweights: Any
    aweights: Any


class AllKeywords(FitKeywords, total=False):
    """The keyword arguments of fitting and of tuning. ``folds`` may be any kind of container."""

    loss: str | None
    folds: Any
    optimizer: Transformation | None
    progress: bool | None


FOR_BLOCKS = tuple(BlockKeywords.__annotations__)
FOR_FITS = tuple(FitKeywords.__annotations__)
FOR_TUNING = tuple(AllKeywords.__annotations__)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Keywords:
    """The validated keyword arguments of one call. A field is ``None`` if it was not given.

    Attributes:
        target: The shrinkage target: either ``"diagonal"``, or a `Target` whose parts have at most
            ``factors`` factors.
        table: The arguments that describe the input data: its missing values, weights and geometry.
        folds: The cross-validation folds. They are validated later, because that requires the data.
        may_learn: Whether tuning may use learnt tapers for ordered columns. It is not a user's
            option.
    """

    rule: str | Rule | None
    norm: str | None
    k0: int | None
    max_block_size: float | None
    standardize: bool | None
    shrinkage: Scalar | None
    shifts: int | None
    assume_centered: bool | None
    method: str | None
    target: Target | Literal["diagonal"] | None
    factors: int | Literal["auto"] | None
    regions: int | None
    table: TableOptions
    loss: str
    folds: Any
    optimizer: Transformation | None
    progress: bool | None
    may_learn: bool = True

    def options(self, defaults: Options | None = None) -> Options:
        """Return the thresholding options, using ``defaults`` for those that were not given."""
        defaults = defaults or Options()
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(Options)}
        given = {name: value for name, value in values.items() if value is not None}
        return dataclasses.replace(defaults, **given)

    def fixed_target(self) -> Target | None:
        """Return the shrinkage target for a fit at a given λ₀, or ``None`` if it is the diagonal.

        Warns if a target or factors were given without a shrinkage.
        """
        if isinstance(self.factors, str):
            raise ValueError(
                'factors="auto" works only together with lambda0="auto". With a fixed lambda0, '
                "pass the number of factors as an integer."
            )
        target = self.target if isinstance(self.target, Target) else read_target(None, self.factors)
        if target is None or target._parts == (DIAGONAL,):
            return None
        if self.shrinkage is None:
            warn(
                "target and factors describe what the estimate is shrunk toward, so they have no "
                'effect without a shrinkage. Pass a value for shrinkage, or lambda0="auto".',
            )
        return target


def _check_option_names(names: Collection[str], allowed: Collection[str]) -> None:
    """Raise ``TypeError``, with a suggestion, if any of the option ``names`` is not allowed."""
    for name in names:
        if name in allowed:
            continue
        close = difflib.get_close_matches(name, allowed, n=1)
        if name in FOR_TUNING and name not in FOR_FITS:
            hint = 'This option applies only to tuning. Pass it to tune, or use lambda0="auto".'
        elif close:
            hint = f"Did you mean {close[0]!r}?"
        else:
            hint = f"The valid options are {', '.join(allowed)}."
        raise TypeError(f"Unknown option {name!r}. {hint}")


def _read_rule(name: str, rule: str | Rule) -> str | Rule:
    if callable(rule):
        return OwnRule.of(rule)
    return one_of(name, rule, RULES, ", or a function of (norm, threshold)")


def _read_max_block_size(name: str, cap: float) -> float:
    if is_traced(cap):
        raise TypeError(f"{name} determines array shapes, so under jit it must be static.")
    return real_number(name, cap, math.inf)


def _read_factors(factors: int | str | None) -> int | Literal["auto"] | None:
    if factors is None:
        return None
    if isinstance(factors, str) and factors == "auto":
        return "auto"
    return read_factors(factors)


def _read_target(
    target: Target | Mapping[str, Scalar] | str | None, factors: int | str | None
) -> Target | Literal["diagonal"] | None:
    if target is None:
        return None
    if isinstance(target, str) and target == "diagonal":
        return "diagonal"
    found = read_target(target, factors if isinstance(factors, int) else None)
    return only_diagonal() if found is None else found


def read_keywords(given: Mapping[str, Any], allowed: Collection[str]) -> Keywords:
    """Validate the user's keyword arguments ``given``, whose names must be in ``allowed``."""
    _check_option_names(given, allowed)

    def checked(name: str, check: Callable[..., T], *limits: float | Collection[str]) -> T | None:
        value = given.get(name)
        return None if value is None else check(name, value, *limits)

    factors = _read_factors(given.get("factors"))
    nan_policy = given.get("nan_policy")
    return Keywords(
        rule=checked("rule", _read_rule),
        norm=checked("norm", one_of, NORMS),
        k0=checked("k0", whole_number),
        max_block_size=checked("max_block_size", _read_max_block_size),
        standardize=checked("standardize", flag),
        shrinkage=checked("shrinkage", scalar, 1),
        shifts=checked("shifts", whole_number),
        assume_centered=checked("assume_centered", flag),
        method=checked("method", one_of, METHODS),
        target=_read_target(given.get("target"), factors),
        factors=factors,
        regions=checked("regions", whole_number, 0),
        table=TableOptions(
            omit=nan_policy is not None and omits(nan_policy),
            fweights=given.get("fweights"),
            aweights=given.get("aweights"),
            geometry=read_geometry(given.get("geometry")),
        ),
        loss=checked("loss", one_of, LOSS_NAMES) or "likelihood",
        folds=given.get("folds"),
        optimizer=given.get("optimizer"),
        progress=checked("progress", flag),
    )
