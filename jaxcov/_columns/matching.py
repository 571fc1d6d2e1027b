"""Decides which labels of two indexes are the same.

The levels of a multi-level index are paired by name, and numbers are compared up to rounding.
"""

import math
import numbers
import re
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

Keys = list[Hashable]
Names = tuple[Hashable, ...]

# The tolerance for float32 rounding of a coordinate is `_ROUNDING` times the largest magnitude,
# capped at `_MAX_ROUNDING` so that it stays below half a unit.
_ROUNDING = 4e-7
_MAX_ROUNDING = 0.4
_LONGITUDE = re.compile(r"(^|[\W_]|^x)lon(g|s|gitudes?)?($|[\W_\d])", re.IGNORECASE)
_FULL_CIRCLE = 360.0


class Keyed(NamedTuple):
    """Labels normalized for comparison, with the names of their index levels if they have any."""

    keys: Keys
    names: Names | None

    def levels(self) -> list[Sequence[Hashable]]:
        """Split the labels into one sequence of values per level, as for a pandas ``MultiIndex``.

        Labels that are not all tuples of the same length form a single level.
        """
        lengths = {len(key) if isinstance(key, tuple) else 0 for key in self.keys}
        is_named_as_one = self.names is not None and len(self.names) == 1
        if is_named_as_one or len(lengths) != 1 or lengths == {0}:
            return [self.keys]
        return list(zip(*self.keys, strict=True))


class Level(NamedTuple):
    """The values of one index level in two sets of labels that are being compared.

    Attributes:
        name: The name of the level, or ``None``.
        own: The values in the reference labels.
        other: The values in the other labels. `paired_levels` replaces a number here by its
            counterpart in ``own`` if the two differ only by rounding.
    """

    name: Hashable
    own: Sequence[Hashable]
    other: Sequence[Hashable]


def _is_finite_number(value: Hashable) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def _snap_to_own_values(level: Level) -> Level:
    """Replace numbers in ``level.other`` by those in ``level.own`` that match up to rounding.

    Numbers without such a counterpart are left unchanged. If the level's name indicates longitude,
    values that differ by 360 degrees also count as equal.
    """
    known = set(level.own)
    unmatched = list(filter(_is_finite_number, set(level.other) - known))
    own = list(filter(_is_finite_number, known)) if unmatched else []
    if not own:
        return level
    positions = np.array(own, float)
    wanted = np.array(unmatched, float)
    largest = np.abs(positions).max()
    if _LONGITUDE.search(str(level.name)):
        largest = max(largest, _FULL_CIRCLE)
        wanted %= _FULL_CIRCLE
        offsets = _FULL_CIRCLE * np.arange(-1, 2)[:, None]
        positions = (positions % _FULL_CIRCLE + offsets).ravel()
    order = np.argsort(positions)
    ascending = positions[order]
    nearest = np.searchsorted((ascending[1:] + ascending[:-1]) / 2, wanted)
    is_close = np.abs(ascending[nearest] - wanted) <= min(_ROUNDING * largest, _MAX_ROUNDING)
    is_close &= np.abs(wanted) < 2**53  # larger integers can round to the same float
    replacements: dict[Hashable, Hashable] = {
        unmatched[i]: own[order[nearest[i]] % len(own)] for i in np.flatnonzero(is_close)
    }
    return level._replace(other=[replacements.get(x, x) for x in level.other])


def shared_names(own: Names | None, other: Names | None) -> list[Hashable]:
    """Return the index level names that occur exactly once in both ``own`` and ``other``."""
    if own is None or other is None:
        return []
    return [x for x in own if x is not None and own.count(x) == other.count(x) == 1]


def paired_levels(own: Keyed, other: Keyed, by_any_name: bool) -> list[Level]:
    """Pair the index levels of two sets of labels, so that they can be compared level by level.

    Levels are paired by name if one set has all the level names of the other or, with
    ``by_any_name``, if the two share any name. Otherwise they are paired by position.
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
    return list(map(_snap_to_own_values, levels))
