"""What the files of format version 2 hold. Run as a script, it wrote them; it must not again."""

import numpy as np
from version1 import FRAME, ROWS, record

import jaxcov

GRID = jaxcov.Grid((2, 5), periodic=(1,), mask=np.arange(10).reshape(2, 5) % 6 != 1)
SITES = jaxcov.Points.on_sphere(np.arange(8) * 83 % 50, np.arange(8) % 3, groups=list("abaabbab"))

MAKERS = {
    "estimate": lambda: jaxcov.fit(FRAME, 0.4, shrinkage=0.5, factors=1, shifts=2, geometry=GRID),
    "moments": lambda: jaxcov.moments(ROWS, max_block_size=9, geometry=GRID),
    "tuning": lambda: jaxcov.tune(FRAME, geometry=SITES),
}

if __name__ == "__main__":
    record("npz_version2", MAKERS)
