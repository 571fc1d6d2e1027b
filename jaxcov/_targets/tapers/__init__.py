"""Provides tapers, weights that decrease with distance, for lines, grids and scattered sites.

A `Taper` describes the length and shape of one taper, and `curves` has the formulas. `Tapers`
multiplies band matrices by several tapers at once, and has one subclass for each kind of geometry.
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
    """Return the subclass of `Tapers` for the geometry ``space``, where ``None`` means a line."""
    if space is None:
        return OnLine
    return OnLattice if isinstance(space, Lattice) else AtSites
