"""What the files of format version 4 hold. Run as a script, it wrote them; it must not again."""

import numpy as np
from version1 import FRAME, record

import jaxcov

MASK = np.zeros((9, 12), bool)
MASK[5:7, 3:7] = True
REGION = jaxcov.Grid(MASK.shape, periodic=(1,), mask=MASK)

MAKERS = {"region": lambda: jaxcov.fit(FRAME, 0.4, shrinkage=0.5, shifts=2, geometry=REGION)}

if __name__ == "__main__":
    record("npz_version4", MAKERS)
