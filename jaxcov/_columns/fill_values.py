"""The entries of an xarray that hold the fill value which its attributes declare.

xarray turns those into NaN when it reads a file, unless it is told not to decode it. Rasters are
often read that way.
"""

from typing import Any

import numpy as np

FILL_ATTRIBUTES = ("_FillValue", "missing_value")


def _declared(X: Any) -> list[np.ndarray]:
    """The finite numbers that an xarray declares as missing. An attribute may list several."""
    attributes = getattr(X, "attrs", {}) if hasattr(X, "dims") else {}
    listed = [np.ravel(attributes[name]) for name in FILL_ATTRIBUTES if name in attributes]
    return [values[np.isfinite(values)] for values in listed if values.dtype.kind in "iuf"]


def with_fill_masked(X: Any) -> Any:
    """``X``, or a masked array of its values if it is an xarray that holds its own fill value."""
    declared = _declared(X)
    # The result of a comparison may have inherited the attributes, but has no fill value.
    if not any(values.size for values in declared) or X.dtype.kind not in "iuf":
        return X
    array = np.asarray(X)
    is_fill = np.zeros(array.shape, bool)
    for values in declared:
        if array.dtype.kind == "f":  # the attribute often has more digits than the data
            with np.errstate(over="ignore"):
                values = values.astype(array.dtype)
        for value in values[np.isfinite(values)]:
            is_fill |= array == value
    return np.ma.MaskedArray(array, is_fill) if is_fill.any() else X
