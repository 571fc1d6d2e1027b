"""Defines `Target`, the shrinkage target, and parses the arguments ``target`` and ``factors``."""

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
    """The shrinkage target: a weighted mean of named matrices, as returned by `Tuning.target`.

    The matrices are called its *parts*. A `Target` is an immutable pytree, and a mapping from the
    name of each part to its weight. Any such mapping may be passed as ``target``. The parts
    themselves are recomputed from the data in each fit.
    """

    _weights: AnyArray  # the last axis indexes the parts
    _parts: Parts = static()

    # Used only for printing. It is not a field, so that it does not affect the pytree structure.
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
    """Return the target, set to print its taper radii in degrees if the sites are on a sphere."""
    if not (isinstance(geometry, Points) and geometry._are_on_sphere):
        return target
    shown = Target(target._weights, target._parts)
    object.__setattr__(shown, "_shows_degrees", True)
    return shown


def _printed_name(target: Target, place: int) -> str:
    """Return the printed name of the target's part at the index ``place``.

    A part is one of the matrices whose weighted mean is the shrinkage target.
    """
    part = target._parts[place]
    return f"{part.name} degrees" if part.by and target._shows_degrees else part.name


def mean_weights(target: Target) -> dict[str, float]:
    """Return a target's nonzero weights, keyed by printed name and sorted from the largest.

    The shrinkage target is a weighted mean of named matrices. For a batch of targets, the weights
    are averaged over the batch.
    """
    means = np.reshape(to_host(target._weights), (-1, len(target))).mean(axis=0)
    return {_printed_name(target, i): float(means[i]) for i in np.argsort(-means) if means[i] != 0}


def table(weights: Mapping[str, float]) -> list[str]:
    """Format each named weight as one line of text."""
    lines = []
    for name, weight in weights.items():
        style = ".3f" if weight == 0 or weight >= 1e-3 else ".0e"
        lines.append(f"{weight:>7{style}}  {name}")
    return lines


def only_diagonal(batch: tuple[int, ...] = ()) -> Target:
    """Return the default shrinkage target, which is the diagonal of the sample covariance."""
    return Target(np.ones((*batch, 1), np.float32), (DIAGONAL,))


def _from_mapping(given: Target | Mapping[str, Scalar]) -> Target:
    """Build a `Target` from part names and weights, which must be non-negative and sum to 1.

    A part is one of the matrices whose weighted mean is the shrinkage target.
    """
    if isinstance(given, Target):
        if given._weights.ndim > 1:
            raise TypeError(
                "target is a batch of targets, but a single target is needed. Map over the batch "
                "with jax.vmap, or select one target from it."
            )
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
                "The weights in target must be at least 0 and add up to 1. Their sum is "
                f"{known.sum():g}."
            )
    return Target(weights, parts)


def read_factors(factors: int | str) -> int:
    """Validate the argument ``factors`` as a non-negative integer, and return it."""
    if isinstance(factors, str):
        raise ValueError(
            f'factors must be an integer, or "auto" together with lambda0="auto"; got {factors!r}.'
        )
    return whole_number("factors", factors, minimum=0)


def read_target(
    target: Target | Mapping[str, Scalar] | str | None, factors: int | None = None
) -> Target | None:
    """Build a `Target` from the user's arguments ``target`` and ``factors``.

    The result is ``None`` if the target is just the diagonal of the sample covariance.
    """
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
    """Adapt the target to a grid that is fitted as a line, and otherwise return it unchanged.

    A grid with only one axis longer than one cell, such as ``Grid((1, 8))``, is fitted as a line.
    Where a term of the shrinkage target has a taper length or a pooling span (averaging distance)
    for each axis, only the value for the long axis is kept.
    """
    if not isinstance(geometry, Grid) or geometry._line_axis is None:
        return target
    dimensions = len(geometry.shape)
    parts = tuple(part.along_axis(geometry._line_axis, dimensions) for part in target._parts)
    return Target(target._weights, parts)


def within(target: Target, width: float, factors: float) -> Target:
    """Limit each part of the target to the taper length ``width`` and to ``factors`` factors.

    A part is one of the matrices whose weighted mean is the shrinkage target.
    """
    return Target(target._weights, tuple(part.within(width, factors) for part in target._parts))
