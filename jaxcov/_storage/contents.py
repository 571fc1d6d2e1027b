"""`Record`, which is what a file holds, and `Contents`, through which its arrays are read."""

from typing import NamedTuple

import numpy as np

from jaxcov._runtime.tracing import AnyArray
from jaxcov._storage.archive import Arrays, Header


class Record(NamedTuple):
    """A header and named arrays, or a share of them. An array of ``None`` is left out."""

    header: Header
    arrays: dict[str, AnyArray | None]

    def joined(self, other: "Record") -> "Record":
        """Both shares together."""
        return Record(self.header | other.header, self.arrays | other.arrays)


class Contents:
    """A file's arrays, each handed out once its type and its shape past the batch's are checked.

    Attributes:
        left: Those that have not been taken.
    """

    def __init__(self, arrays: Arrays) -> None:
        mean = arrays["mean"]
        if mean.ndim < 2 or mean.dtype not in (np.float32, np.float64) or not mean.size:
            raise ValueError(f"its mean is {mean.dtype} of shape {mean.shape}")
        self.left = dict(arrays)
        self.batch = mean.shape[:-2]
        self.p = mean.shape[-1]
        self.dtype = mean.dtype

    def has(self, name: str) -> bool:
        """Whether an array is there to be taken."""
        return name in self.left

    def take(self, name: str, *shape: int | None, kind: str | None = None) -> np.ndarray:
        """An array of this shape, where ``None`` is any size; of this kind, or as the mean is."""
        array = self.left.pop(name)
        wanted = (*self.batch, *shape)
        sizes = zip(wanted, array.shape, strict=False)
        shape_fits = array.ndim == len(wanted) and all(size in (None, has) for size, has in sizes)
        type_fits = array.dtype.kind == kind if kind else array.dtype == self.dtype
        if not (shape_fits and type_fits):
            raise ValueError(
                f"its {name} is {array.dtype} of shape {array.shape}, which fits no other part"
            )
        return array

    def band(self, name: str, width: int | None = None) -> np.ndarray:
        """A band, of this width if one is given."""
        band = self.take(name, self.p, width)
        width = band.shape[-1]
        beyond = (band[..., self.p - lag :, lag] for lag in range(1, width))
        if not 0 < width <= self.p or any(np.nan_to_num(entries).any() for entries in beyond):
            raise ValueError(f"its {name} reaches outside a matrix of {self.p} columns")
        return band
