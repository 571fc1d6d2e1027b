"""Weights that fall with distance, on each kind of space.

A `Taper` says how wide one is, and `curves` has the formulas. `Tapers` multiplies bands by several
at once, and has one kind for each kind of space.
"""

from jaxcov._columns.geometry import Space
from jaxcov._columns.lattice import Lattice
from jaxcov._targets.tapers.at_sites import AtSites
from jaxcov._targets.tapers.curves import parzen
from jaxcov._targets.tapers.on_lattice import OnLattice
from jaxcov._targets.tapers.on_line import OnLine
from jaxcov._targets.tapers.taper import RADIUS, ROUGH, Taper, Tapers

__all__ = ["RADIUS", "ROUGH", "Taper", "Tapers", "parzen", "tapers_for"]


def tapers_for(space: Space | None) -> type[Tapers]:
    """The kind of tapers that columns in this space have."""
    if space is None:
        return OnLine
    return OnLattice if isinstance(space, Lattice) else AtSites
