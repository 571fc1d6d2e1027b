"""What the files of format version 3 hold. Run as a script, it wrote them; it must not again."""

from version1 import FRAME, record
from version2 import GRID, SITES

import jaxcov


def _selection(geometry):
    whole = jaxcov.fit(FRAME, 0.4, shrinkage=0.5, factors=1, shifts=2, geometry=geometry)
    return whole.select([True, False, True, True, False, True, True, False])


MAKERS = {
    "line": lambda: _selection(None),
    "grid": lambda: _selection(GRID),
    "sites": lambda: _selection(SITES),
}

if __name__ == "__main__":
    record("npz_version3", MAKERS)
