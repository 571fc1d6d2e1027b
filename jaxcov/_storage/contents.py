"""Defines `Record`, which collects data to save, and `Contents`, which validates loaded arrays."""

from typing import NamedTuple

import numpy as np

from jaxcov._runtime.tracing import AnyArray
from jaxcov._storage.archive import Arrays, Header


class Record(NamedTuple):
    """Header entries and named arrays that make up all or part of a saved file.

    An array whose value is ``None`` is not written.
    """

    header: Header
    arrays: dict[str, AnyArray | None]

    def joined(self, other: "Record") -> "Record":
        """Return a record with the header entries and the arrays of both records."""
        return Record(self.header | other.header, self.arrays | other.arrays)


class Contents:
    """The arrays of a loaded file, which are checked for dtype and shape as they are retrieved.

    The array ``mean`` determines the expected batch shape, number of columns and dtype.

    Attributes:
        left: The arrays that have not been retrieved yet, by name.
    """

    def __init__(self, arrays: Arrays) -> None:
        mean = arrays["mean"]
        if mean.ndim < 2 or mean.dtype not in (np.float32, np.float64) or not mean.size:
            raise ValueError(
                f"its array 'mean' has dtype {mean.dtype} and shape {mean.shape}, but must be a "
                "non-empty float32 or float64 array with at least two axes"
            )
        self.left = dict(arrays)
        self.batch = mean.shape[:-2]
        self.p = mean.shape[-1]
        self.dtype = mean.dtype

    def has(self, name: str) -> bool:
        """Return whether the file has an array called ``name`` that has not been retrieved yet."""
        return name in self.left

    def take(self, name: str, *shape: int | None, kind: str | None = None) -> np.ndarray:
        """Remove and return the array called ``name``, after checking its shape and dtype.

        Args:
            name: The array's key in the file.
            *shape: The expected shape after the batch axes. ``None`` matches any size.
            kind: The expected NumPy dtype kind, such as ``"f"``. By default, the dtype must equal
                that of the file's ``mean`` array.
        """
        array = self.left.pop(name)
        wanted = (*self.batch, *shape)
        sizes = zip(wanted, array.shape, strict=False)
        shape_fits = array.ndim == len(wanted) and all(size in (None, has) for size, has in sizes)
        type_fits = array.dtype.kind == kind if kind else array.dtype == self.dtype
        if not (shape_fits and type_fits):
            raise ValueError(
                f"its array {name!r} has dtype {array.dtype} and shape {array.shape}, which do not "
                "match the rest of the file"
            )
        return array

    def band(self, name: str, width: int | None = None) -> np.ndarray:
        """Remove and return the band matrix called ``name``, after validating it.

        The band must have no entries outside the ``p x p`` matrix. If ``width`` is given, it must
        have that number of diagonals.
        """
        band = self.take(name, self.p, width)
        width = band.shape[-1]
        beyond = (band[..., self.p - lag :, lag] for lag in range(1, width))
        if not 0 < width <= self.p or any(np.nan_to_num(entries).any() for entries in beyond):
            raise ValueError(f"its array {name!r} has entries outside a matrix of {self.p} columns")
        return band
