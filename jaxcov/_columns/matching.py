"""When two labels are the same: levels go by name, and numbers are equal up to rounding."""

import math
import numbers
import re
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

Keys = list[Hashable]
Names = tuple[Hashable, ...]

# How far float32 may have moved a coordinate: this share of the largest, but never half a unit.
_ROUNDING = 4e-7
_MOST_ROUNDING = 0.4
_LONGITUDE = re.compile(r"(^|[\W_]|^x)lon(g|s|gitudes?)?($|[\W_\d])", re.IGNORECASE)
_FULL_CIRCLE = 360.0


class Keyed(NamedTuple):
    """Labels as they are compared, and the names of their levels if they have any."""

    keys: Keys
    names: Names | None

    def levels(self) -> list[Sequence[Hashable]]:
        """Each level's values. Labels that are not all tuples of one length are one level."""
        lengths = {len(key) if isinstance(key, tuple) else 0 for key in self.keys}
        is_named_as_one = self.names is not None and len(self.names) == 1
        if is_named_as_one or len(lengths) != 1 or lengths == {0}:
            return [self.keys]
        return list(zip(*self.keys, strict=True))


class Level(NamedTuple):
    """One level of two sets of labels, with the other's values spelt as ours where they are."""

    name: Hashable
    own: Sequence[Hashable]
    other: Sequence[Hashable]


def _is_finite_number(value: Hashable) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def _respelt(level: Level) -> Level:
    """The level with each of the other's numbers replaced by ours, if rounding is all that differs.

    Longitudes that are a full circle apart are the same too.
    """
    known = set(level.own)
    strays = list(filter(_is_finite_number, set(level.other) - known))
    own = list(filter(_is_finite_number, known)) if strays else []
    if not own:
        return level
    positions = np.array(own, float)
    wanted = np.array(strays, float)
    largest = np.abs(positions).max()
    if _LONGITUDE.search(str(level.name)):
        largest = max(largest, _FULL_CIRCLE)
        wanted %= _FULL_CIRCLE
        turns = _FULL_CIRCLE * np.arange(-1, 2)[:, None]
        positions = (positions % _FULL_CIRCLE + turns).ravel()
    order = np.argsort(positions)
    rising = positions[order]
    nearest = np.searchsorted((rising[1:] + rising[:-1]) / 2, wanted)
    is_close = np.abs(rising[nearest] - wanted) <= min(_ROUNDING * largest, _MOST_ROUNDING)
    is_close &= np.abs(wanted) < 2**53  # or whole numbers that differ could be one float
    spelling: dict[Hashable, Hashable] = {
        strays[i]: own[order[nearest[i]] % len(own)] for i in np.flatnonzero(is_close)
    }
    return level._replace(other=[spelling.get(x, x) for x in level.other])


def shared_names(own: Names | None, other: Names | None) -> list[Hashable]:
    """The names of the levels that both have, once each."""
    if own is None or other is None:
        return []
    return [x for x in own if x is not None and own.count(x) == other.count(x) == 1]


def paired_levels(own: Keyed, other: Keyed, by_any_name: bool) -> list[Level]:
    """The levels on which two sets of labels are compared.

    They go by name if one set has all the names of the other or, with ``by_any_name``, if they
    share any. Otherwise they go by position.
    """
    own_levels = own.levels()
    other_levels = other.levels()
    own_names = own.names or (None,) * len(own_levels)
    other_names = other.names or (None,) * len(other_levels)
    shared = shared_names(own_names, other_names)
    are_named = len(own_names) == len(own_levels) and len(other_names) == len(other_levels)
    if are_named and shared and (by_any_name or len(shared) in map(len, (own_names, other_names))):
        levels = [
            Level(name, own_levels[own_names.index(name)], other_levels[other_names.index(name)])
            for name in shared
        ]
    elif are_named and len(own_levels) == len(other_levels):
        levels = list(map(Level, own_names, own_levels, other_levels))
    else:
        levels = [Level(None, own.keys, other.keys)]
    return list(map(_respelt, levels))
