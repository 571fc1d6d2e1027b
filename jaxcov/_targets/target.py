"""`Target`: named weights of parts, and the arguments ``target`` and ``factors``."""

import dataclasses
import math
from collections.abc import Iterator, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._columns.geometry import Geometry
from jaxcov._columns.grid import Grid
from jaxcov._columns.points import Points
from jaxcov._runtime.arguments import scalar, whole_number
from jaxcov._runtime.devices import to_host
from jaxcov._runtime.tracing import AnyArray, Scalar, is_traced, static
from jaxcov._targets.family import Base
from jaxcov._targets.parts import DIAGONAL, Part, Parts


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Target(Mapping[str, AnyArray]):
    """What an estimate is shrunk toward: a weighted mean of parts, as given by `Tuning.target`.

    It is an immutable pytree, and a mapping from each part's name to its weight. Any such mapping
    may be passed as ``target``. Its parts are made anew from whatever rows it is used with.
    """

    _weights: AnyArray  # its last axis is the parts
    _parts: Parts = static()

    # Only for printing. It is no field, so that it stays out of the pytree's structure.
    _shows_degrees = False

    def __getitem__(self, name: str) -> AnyArray:
        places = {own: place for place, own in enumerate(self)}
        return self._weights[..., places[name]]

    def __iter__(self) -> Iterator[str]:
        return (part.name for part in self._parts)

    def __len__(self) -> int:
        return len(self._parts)

    def __repr__(self) -> str:
        if not isinstance(self._weights, (Array, np.ndarray)) or is_traced(self):
            return f"Target({len(self)} parts, abstract)"
        lines = [f"  {line}" for line in table(mean_weights(self))]
        return "\n".join(["Target(", *lines, ")"])


def shown_on(target: Target, geometry: Geometry | None) -> Target:
    """The same target, which prints its radii with their unit if the geometry has one."""
    if not (isinstance(geometry, Points) and geometry._are_on_sphere):
        return target
    shown = Target(target._weights, target._parts)
    object.__setattr__(shown, "_shows_degrees", True)
    return shown


def _shown(target: Target, place: int) -> str:
    """A part's name as it is printed."""
    part = target._parts[place]
    return f"{part.name} degrees" if part.by and target._shows_degrees else part.name


def mean_weights(target: Target) -> dict[str, float]:
    """A target's weights above zero by printed name, largest first; for a batch, their means."""
    means = np.reshape(to_host(target._weights), (-1, len(target))).mean(axis=0)
    return {_shown(target, i): float(means[i]) for i in np.argsort(-means) if means[i] != 0}


def table(weights: Mapping[str, float]) -> list[str]:
    """A line of text for each named weight."""
    lines = []
    for name, weight in weights.items():
        style = ".3f" if weight == 0 or weight >= 1e-3 else ".0e"
        lines.append(f"{weight:>7{style}}  {name}")
    return lines


def only_diagonal(batch: tuple[int, ...] = ()) -> Target:
    """The target of the paper's estimator with shrinkage."""
    return Target(np.ones((*batch, 1), np.float32), (DIAGONAL,))


def _from_mapping(given: Target | Mapping[str, Scalar]) -> Target:
    """The target with these named weights, which must add up to 1."""
    if isinstance(given, Target):
        if given._weights.ndim > 1:
            raise TypeError("target is a batch of targets. Use jax.vmap, or pick one of them.")
        parts = given._parts
        weights = given._weights
    else:
        parts = tuple(map(Part.named, given))
        values = [scalar(f"The weight of {name!r}", weight) for name, weight in given.items()]
        weights = jnp.stack(values) if is_traced(values) else np.array(values)
    if not is_traced(weights):
        known = to_host(weights)
        if not ((known >= 0).all() and abs(known.sum() - 1) < 1e-3):
            raise ValueError(
                f"The weights in target must be at least 0 and add up to 1, not {known.sum():g}."
            )
    return Target(weights, parts)


def read_factors(factors: int | str) -> int:
    """A checked count of factors."""
    if isinstance(factors, str):
        raise ValueError(
            f'factors must be a count, or "auto" together with lambda0="auto"; got {factors!r}.'
        )
    return whole_number("factors", factors, minimum=0)


def read_target(
    target: Target | Mapping[str, Scalar] | str | None, factors: int | None = None
) -> Target | None:
    """The target that two arguments describe; ``None`` for the plain diagonal."""
    count = None if factors is None else read_factors(factors)
    if target is None or (isinstance(target, str) and target == "diagonal"):
        target = {Part(Base(factors=count or 0)).name: 1}
    if not isinstance(target, Mapping):
        message = (
            'target must be "diagonal", a Tuning.target, or a dict from the names of parts to '
            f"their weights; got {target!r}."
        )
        if isinstance(target, str):
            raise ValueError(f"{message} For a single part, pass {{{target!r}: 1}}.")
        raise TypeError(message)
    found = _from_mapping(target)
    found = within(found, width=math.inf, factors=math.inf if count is None else count)
    return None if found._parts == (DIAGONAL,) else found


def on_geometry(target: Target, geometry: Geometry | None) -> Target:
    """The target as the estimator takes it on this geometry.

    A grid with one long axis, such as ``Grid((1, 8))``, is fitted as a plain line. Of a width or a
    span for each axis, only that of the long axis is then kept.
    """
    if not isinstance(geometry, Grid) or geometry._line_axis is None:
        return target
    dimensions = len(geometry.shape)
    parts = tuple(part.along_axis(geometry._line_axis, dimensions) for part in target._parts)
    return Target(target._weights, parts)


def within(target: Target, width: float, factors: float) -> Target:
    """The nearest target with no more diagonals and factors than these."""
    return Target(target._weights, tuple(part.within(width, factors) for part in target._parts))
