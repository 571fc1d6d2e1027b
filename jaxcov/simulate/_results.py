"""Store and print the errors of the estimators in a Monte Carlo study."""

import dataclasses
import math
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    import pandas


@dataclasses.dataclass(frozen=True, eq=False)
class Results:
    """The estimation errors from `monte_carlo`. Printing the object shows a summary table.

    Attributes:
        errors: A mapping from each estimator's name to its error in each replicate. The error is
            NaN where the estimator failed.
        loss: The name of the loss. For a user's function this is the name of the function, or
            ``"custom"`` if it has none.
        n: The number of rows in each data set.
        p: The number of columns in each data set.
    """

    errors: dict[str, NDArray[np.floating]]
    loss: str
    n: int
    p: int

    @property
    def failures(self) -> dict[str, int]:
        """The number of replicates in which each estimator failed, so that its error is NaN."""
        return {name: int(np.isnan(values).sum()) for name, values in self.errors.items()}

    def to_pandas(self) -> "pandas.DataFrame":
        """Return the errors as a data frame, with replicates as rows and estimators as columns."""
        import pandas

        return pandas.DataFrame(self.errors).rename_axis(index="replicate", columns="estimator")

    def __repr__(self) -> str:
        width = max(len(str(name)) for name in [*self.errors, "estimator"])
        replicates = len(next(iter(self.errors.values())))
        lines = [
            f"{self.loss} loss, n={self.n}, p={self.p}, {replicates} replicates",
            f"{'estimator':<{width}} {'mean':>10} {'std. error':>10} {'median':>10} {'failed':>7}",
        ]
        for name, values in self.errors.items():
            lines.append(f"{name!s:<{width}} {_format_statistics(values)}")
        if any(self.failures.values()):
            lines.append("The statistics cover only the replicates that did not fail.")
        return "\n".join(lines)


def _format_statistics(errors: NDArray[np.floating]) -> str:
    """Format the mean, standard error, median and failure count of one estimator's errors."""
    good = errors[~np.isnan(errors)].astype(float)
    mean = math.nan
    median = math.nan
    standard_error = math.nan
    if len(good) > 0:
        mean = good.mean()
        median = float(np.median(good))
    if len(good) > 1:
        standard_error = good.std(ddof=1) / math.sqrt(len(good))
    return f"{mean:>10.4g} {standard_error:>10.2g} {median:>10.4g} {len(errors) - len(good):>7}"
