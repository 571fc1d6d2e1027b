"""`Results`: the errors of a Monte Carlo comparison."""

import dataclasses
import math
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    import pandas


@dataclasses.dataclass(frozen=True, eq=False)
class Results:
    """The outcome of `monte_carlo`, which prints as a table.

    Attributes:
        errors: For each estimator's name, one error a replicate; NaN where it failed.
        loss: The name of the loss. That of a function is its own, or ``"custom"`` if it has none.
        n: The rows in each data set.
        p: Their columns.
    """

    errors: dict[str, NDArray[np.floating]]
    loss: str
    n: int
    p: int

    @property
    def failures(self) -> dict[str, int]:
        """For each estimator, how many replicates have no error to report."""
        return {name: int(np.isnan(values).sum()) for name, values in self.errors.items()}

    def to_pandas(self) -> "pandas.DataFrame":
        """The errors, with a row for each replicate and a column for each estimator."""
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
            lines.append(f"{name!s:<{width}} {_figures(values)}")
        if any(self.failures.values()):
            lines.append("The statistics cover only the replicates that did not fail.")
        return "\n".join(lines)


def _figures(errors: NDArray[np.floating]) -> str:
    """One estimator's mean, standard error, median and failures, as columns of the table."""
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
