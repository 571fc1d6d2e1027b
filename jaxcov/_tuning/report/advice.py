"""What the user should know or do: the findings of tuning, and the words for each."""

from typing import NamedTuple

import numpy as np

from jaxcov._runtime.tracing import AnyArray
from jaxcov._tuning.control import Flag

WILD_ROW = (
    "Row {} is far larger than the others{} and dominates the estimate. Check it for a fill value "
    "or other units. Drop such rows, or pass aweights=jaxcov.robust_weights(X) to discount them."
)
UNORDERED = (
    "Neighbouring columns are no more correlated than distant ones, so their order seems to carry "
    "no information. If they have a natural order, restore it. If not, compare with "
    'factors="auto", sklearn.covariance.LedoitWolf or, if few pairs are correlated, '
    "jaxcov.sparse_threshold."
)
NOT_BANDABLE = (
    "Distant columns stay correlated, so the data does not look bandable, and this estimate is a "
    'band. Tune on the rows with factors="auto", or pass a larger max_block_size.'
)
FLATTENED = (
    "Columns {0} apart are much more alike than those between, as in a flattened grid or a stack "
    "of channels. If that is what they are, pass geometry=jaxcov.Grid({1}), and list any axis of "
    "channels in its unordered=."
)
CUT_SHORT = (
    "Tuning wanted wider tapers than it was allowed: even the widest cuts strong "
    "correlations short, so the estimate is poorer than it could be. The limit follows from the "
    "number of columns, from the memory (JAXCOV_MAX_BYTES) and from any max_block_size. Fit a "
    "smaller region or fewer columns across it, or pass a larger max_block_size or a target with "
    'wider tapers. If all columns move together, pass factors="auto".'
)
REGIONS_OFF = (
    "Sums of many neighbouring columns vary clearly more or less in the rows than this estimate "
    "says, so do not use it for the variance of a total or of a regional mean. To correct those, "
    "pass regions=16, which on a wide table adds as many factors."
)
NEEDS_FLOAT64 = (
    "The columns are so nearly dependent that float32 limits the estimate. Turn on JAX's x64 mode, "
    'with jax.config.update("jax_enable_x64", True), and pass float64 data.'
)


class AdviceWarning(UserWarning):
    """Tuning found something to act on. The text is that of `Tuning.advice`."""


class Diagnosis(NamedTuple):
    """The findings, for each data set. Those about distance are false if a band is too narrow.

    Attributes:
        unordered: Whether the columns' order seems to mean nothing.
        not_bandable: Whether the estimate leaves out strong correlations of distant columns.
        wild_rows: Up to three rows that dwarf the others, padded with -1.
        floor_binds: Whether a wider float type would do better.
        period: The lag at which the columns look like a flattened grid, or 0.
        cut_short: Whether a geometry's tapers were limited, and wider ones would do better.
        regions_off: Whether the variances of regional means were left uncorrected, and are wrong.
        rows_are_moderate: Whether any ``wild_rows`` are too small to spoil the other findings.
    """

    unordered: Flag = np.False_
    not_bandable: Flag = np.False_
    wild_rows: AnyArray | None = None
    floor_binds: Flag = np.False_
    period: AnyArray | None = None
    cut_short: AnyArray | None = None
    regions_off: AnyArray | None = None
    rows_are_moderate: AnyArray | None = None

    def advice(self, p: int) -> str | None:
        """What to say. A huge row makes all columns look alike, so it hides the other findings."""
        sentences = []
        if self.wild_rows is not None and np.any(np.asarray(self.wild_rows) >= 0):
            sentences.append(_of_wild_rows(np.asarray(self.wild_rows)))
            if self.rows_are_moderate is None or not np.all(self.rows_are_moderate):
                return sentences[0]
        lag = 0 if self.period is None else int(np.max(np.asarray(self.period)))
        if lag:
            shape = "shape, mask=mask" if p % lag else (p // lag, lag)
            sentences.append(FLATTENED.format(lag, shape))
        if np.any(self.unordered) and not lag:
            sentences.append(UNORDERED)
        if np.any(self.not_bandable) and not lag:
            sentences.append(NOT_BANDABLE)
        if self.cut_short is not None and np.any(self.cut_short):
            sentences.append(CUT_SHORT)
        if self.regions_off is not None and np.any(self.regions_off) and not lag:
            sentences.append(REGIONS_OFF)
        if np.any(self.floor_binds):
            sentences.append(NEEDS_FLOAT64)
        return " ".join(sentences) or None


def _of_wild_rows(rows: np.ndarray) -> str:
    """The words for the first data set that has any."""
    *member, _ = np.argwhere(rows >= 0)[0].tolist()
    first, *others = (str(row) for row in rows[*member] if row >= 0)
    if member:
        first += f" of data set {member}"
    also = ""
    if others:
        verb = "are rows" if len(others) > 1 else "is row"
        also = f", as {verb} {' and '.join(others)},"
    return WILD_ROW.format(first, also)
