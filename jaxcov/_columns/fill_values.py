"""Masks the entries of an xarray that equal the fill value declared in its attributes.

xarray converts fill values to NaN when it reads a file, unless decoding is turned off. Rasters are
often read without decoding.
"""

from typing import Any

import numpy as np

from jaxcov._runtime.arguments import warn

FILL_ATTRIBUTES = ("_FillValue", "missing_value")


def _declared_fill_values(X: Any) -> list[np.ndarray]:
    """Return the finite fill values that an xarray declares, as one array per attribute.

    An attribute may list several values. The list is empty if ``X`` is not an xarray.
    """
    attributes = getattr(X, "attrs", {}) if hasattr(X, "dims") else {}
    listed = [np.ravel(attributes[name]) for name in FILL_ATTRIBUTES if name in attributes]
    return [values[np.isfinite(values)] for values in listed if values.dtype.kind in "iuf"]


def _warn_if_stale(array: np.ndarray, is_fill: np.ndarray) -> None:
    """Warn if the entries that equal a fill value could well be data.

    xarray keeps attributes through arithmetic, after which a fill value of 0, say, marks nothing.
    One sign of this is a fill value inside the range of the other values. Another is a fill value
    near that range, in an array that already marks missing values by NaN.
    """
    is_nan = np.isnan(array)
    others = array[~(is_fill | is_nan)]
    if not others.size:
        return
    low = float(others.min())
    high = float(others.max())
    margin = high - low if is_nan.any() else 0.0
    for value in np.unique(array[is_fill]).tolist():
        if low - margin < value < high + margin:
            warn(
                f"This xarray declares the fill value {value:g}, so entries that equal it were "
                f"taken as missing. They could be data, since the other values run from {low:g} to "
                f"{high:g}, and xarray keeps attributes through arithmetic. If they are data, "
                "delete _FillValue and missing_value from attrs. If they are missing, replace "
                "them with NaN to silence this warning."
            )
            return


def with_fill_masked(X: Any) -> Any:
    """Return ``X`` as a masked array if it is an xarray that contains its declared fill value.

    The entries that equal a fill value are masked. Any other input is returned unchanged.
    """
    declared = _declared_fill_values(X)
    # A boolean result of a comparison may inherit the attributes, but contains no fill values.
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
    if not is_fill.any():
        return X
    _warn_if_stale(array, is_fill)
    return np.ma.MaskedArray(array, is_fill)
