"""Findings about the tapers on a geometry: whether the longest that were allowed are too short."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxcov._columns.geometry import Space, spread_evenly
from jaxcov._columns.lattice import Lattice
from jaxcov._columns.sites import Sites
from jaxcov._linalg import banded
from jaxcov._linalg.banded import Band
from jaxcov._runtime.programs import lightly_compiled
from jaxcov._runtime.tracing import AnyArray
from jaxcov._targets.parts import Parts

# At half of its reach no taper leaves a correlation above a quarter. One this strong is cut.
_STRONG = 1 / 3
# Sites count as half the reach apart if they are within this share of it.
_TOLERANCE = 0.1
# The share of the estimate that must lie at the limit, in the longest tapers or in the blocks.
_MOST = 0.5
# So many pairs of columns are enough for a mean correlation.
_PAIRS = 256


class _Pairs(NamedTuple):
    """The two columns of each of some pairs."""

    first: NDArray[np.intp]
    second: NDArray[np.intp]


def _pairs_on_lattice(whole: Lattice, seen: Lattice, reach: float) -> Iterator[_Pairs]:
    """For each axis that is longer than the reach, the pairs half of it apart along that axis."""
    lag = math.ceil(reach / 2)
    long_axes = [x.number for x in whole.crop.lattice.axes if x.ordered and x.size > reach]
    positions = seen.positions()
    for place, axis in enumerate(seen.axes):
        if axis.number not in long_axes:
            continue
        moved = positions.copy()
        moved[place] += lag
        room = np.add(seen.shape, lag * (np.arange(len(seen.axes)) == place))
        _, first, second = np.intersect1d(
            np.ravel_multi_index(tuple(moved), room),
            np.ravel_multi_index(tuple(positions), room),
            return_indices=True,
        )
        yield _Pairs(first, second)


def _pairs_at_sites(seen: Sites, reach: float) -> _Pairs:
    """Some sites, each with one of its group that is about half the reach from it."""
    first = spread_evenly(_PAIRS, seen.p)
    distances = np.linalg.norm(seen.coordinates[first, None] - seen.coordinates, axis=-1)
    same_group = seen.groups[first, None] == seen.groups
    misses = np.where(same_group, np.abs(distances / reach - 0.5), np.inf)
    found = misses.min(axis=1) < _TOLERANCE
    return _Pairs(first[found], misses.argmin(axis=1)[found])


def _far_pairs(whole: Space, seen: Space, reach: float) -> list[_Pairs]:
    """For each direction that has any, equally many pairs that are half the reach apart."""
    if isinstance(whole, Lattice) and isinstance(seen, Lattice):
        directions = list(_pairs_on_lattice(whole, seen, reach))
    else:
        assert isinstance(seen, Sites)
        directions = [_pairs_at_sites(seen, reach)]
    found = []
    for first, second in directions:
        if len(first):
            chosen = np.arange(_PAIRS) * len(first) // _PAIRS
            found.append(_Pairs(first[chosen], second[chosen]))
    return found


def _at_limit(parts: Parts, whole: Space, reach: float) -> NDArray[np.bool_]:
    """Which parts have the longest taper allowed, and no factors that reach further."""
    most_columns = whole.diagonals(reach) if isinstance(whole, Sites) else reach
    longest = {
        taper
        for taper in {part.taper for part in parts}
        if (reach if taper.by else most_columns) in np.ravel(taper.width)
    }
    return np.array([part.taper in longest and not part.base.factors for part in parts])


@lightly_compiled
def _wants_longer(
    S: Band, pairs: AnyArray, at_limit: AnyArray, weights: AnyArray, shrinkage: AnyArray
) -> Array:
    first = pairs[:, 0]
    second = pairs[:, 1]
    scale = banded.inverse_scale(S[:, 0])
    correlations = banded.entries(S, jnp.asarray(first), jnp.asarray(second))
    correlations = correlations * scale[first] * scale[second]
    varying = jnp.maximum(jnp.sum(correlations != 0, axis=1, dtype=S.dtype), 1)
    is_strong = jnp.any(jnp.abs(jnp.sum(correlations, axis=1)) / varying > _STRONG)
    share = 1 - shrinkage + shrinkage * jnp.sum(jnp.where(at_limit, weights, 0))
    return is_strong & (share > _MOST)


def cut_short(
    S: Band,
    whole: Space,
    seen: Space,
    reach: float,
    *,
    parts: Parts,
    weights: AnyArray,
    shrinkage: AnyArray,
) -> Array | None:
    """Whether tuning went to the limit of its reach, and the tapers there cut strong correlations.

    Args:
        S: The sample covariance of the columns that were looked at.
        whole: Where all the columns lie.
        seen: Where those that were looked at lie.
        reach: The longest taper that was allowed.
        parts: The parts that were weighed.
        weights: What they were given.
        shrinkage: What they were given together.

    Returns:
        ``None`` if the reach set no limit that those columns can show.
    """
    pairs = _far_pairs(whole, seen, reach) if reach < whole.reaches[-1] else []
    if not pairs:
        return None
    at_limit = _at_limit(parts, whole, reach)
    return _wants_longer(S, np.array(pairs, np.int32), at_limit, weights, shrinkage)
