"""Weights that fall with the distance from the diagonal."""

import numpy as np
from numpy.typing import NDArray

from jaxcov._targets.parts import Part


def taper(part: Part, diagonals: int) -> NDArray[np.float64]:
    """The weight of each diagonal.

    Parzen's window is a positive definite function, so by Schur's theorem it keeps a matrix
    semi-definite. The flat-topped one of Cai, Zhang and Zhou does not, and has less bias.
    """
    u = np.minimum(np.arange(diagonals) / part.width, 1)
    if part.flat:
        return np.minimum(2 - 2 * u, 1)
    return np.where(u < 0.5, 1 - 6 * u * u * (1 - u), 2 * (1 - u) ** 3)
