"""Hold the results of simulation studies, and summarise them as text, dataframes and LaTeX."""

import collections
import dataclasses
import math
from collections.abc import Hashable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcov._runtime.arguments import one_of

if TYPE_CHECKING:
    import pandas

Errors = NDArray[np.floating]
# For each replicate, the reason for its failure as a string, or None if it did not fail.
Reasons = NDArray[np.object_]

# The columns of `Study.to_pandas` that every study has. No loss or detail may take their names.
FIXED_COLUMNS = ("model", "n", "p", "estimator", "replicate", "failure")

_MAX_DECIMALS = 7

_LATEX_ESCAPES = str.maketrans(
    {
        **{character: "\\" + character for character in "&%$#_{}"},
        **{character: "{" + character + "}" for character in "[]*"},  # options of a preceding \\
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)


class Cell(NamedTuple):
    """One model of a study, by its name, at one size."""

    model: Hashable
    n: int
    p: int

    def __str__(self) -> str:
        return f"{printable(self.model)}, n={self.n}, p={self.p}"


class Scores(NamedTuple):
    """The results of one estimator in consecutive replicates of one model and size.

    Attributes:
        errors: For each loss, its value in each replicate, or NaN where it failed.
        reasons: For each loss, the reason for each of its failures.
        details: The numbers that the estimator recorded, by name; NaN where it recorded none.
    """

    errors: dict[str, Errors]
    reasons: dict[str, Reasons]
    details: dict[str, Errors]

    @property
    def replicates(self) -> int:
        """The number of replicates."""
        return len(next(iter(self.errors.values())))

    def between(self, start: int, stop: int) -> "Scores":
        """Return the results of the replicates ``start:stop``."""

        def cut(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
            return {name: values[start:stop] for name, values in arrays.items()}

        return Scores(cut(self.errors), cut(self.reasons), cut(self.details))

    def detail(self, name: str) -> Errors:
        """Return the values of a detail, which are all NaN if it was never recorded."""
        return self.details.get(name, np.full(self.replicates, np.nan))

    def failures(self) -> list[str | None]:
        """Return one reason for each replicate, naming the losses unless all failed alike."""
        found: list[str | None] = []
        for reasons in zip(*self.reasons.values(), strict=True):
            if len(set(reasons)) == 1:
                found.append(reasons[0])
            else:
                by_loss = zip(self.reasons, reasons, strict=True)
                found.append("; ".join(f"{loss}: {reason}" for loss, reason in by_loss if reason))
        return found


def concatenated(parts: Sequence[Scores]) -> Scores:
    """Join the results of successive chunks of replicates."""
    losses = parts[0].errors
    details = dict.fromkeys(name for part in parts for name in part.details)
    return Scores(
        errors={loss: np.concatenate([part.errors[loss] for part in parts]) for loss in losses},
        reasons={loss: np.concatenate([part.reasons[loss] for part in parts]) for loss in losses},
        details={name: np.concatenate([part.detail(name) for part in parts]) for name in details},
    )


class Statistics(NamedTuple):
    """The mean, its standard error and the median of some errors, and the number that are NaN."""

    mean: float
    standard_error: float
    median: float
    failures: int

    @classmethod
    def of(cls, errors: Errors) -> "Statistics":
        """Summarise the replicates that did not fail."""
        good = errors[~np.isnan(errors)].astype(float)
        failures = len(errors) - len(good)
        if len(good) == 0:
            return cls(math.nan, math.nan, math.nan, failures)
        std = float(good.std(ddof=1)) if len(good) > 1 else math.nan
        return cls(float(good.mean()), std / math.sqrt(len(good)), float(np.median(good)), failures)

    def __str__(self) -> str:
        if math.isnan(self.mean):
            return "all failed"
        # Both numbers get the decimals that show three digits of the mean and two of its error.
        digits = {abs(self.mean): 3, self.standard_error: 2}
        needed = [n - 1 - math.floor(math.log10(x)) for x, n in digits.items() if x > 0]
        decimals = max([0, *needed])
        style = f".{decimals}f" if decimals <= _MAX_DECIMALS and abs(self.mean) < 1e9 else ".3g"
        text = f"{self.mean:{style}} ({self.standard_error:{style}})"
        return f"{text}, {self.failures} failed" if self.failures else text


def printable(name: object) -> str:
    """Return a name as one line of text, with any control characters escaped."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(name))


def _commonest(reasons: Reasons) -> str | None:
    """Return the commonest reason for failure, or ``None`` if no replicate failed."""
    counts = collections.Counter(reason for reason in reasons if reason is not None)
    return max(counts, key=counts.__getitem__, default=None)


def _failure_notes(reasons: dict[Hashable, Reasons]) -> list[str]:
    """Return a line for each estimator that failed, with its commonest reason."""
    commonest = {name: _commonest(each) for name, each in reasons.items()}
    return [
        f"Commonest failure of {printable(name)}: {printable(reason)}"
        for name, reason in commonest.items()
        if reason is not None
    ]


_SURVIVORS_ONLY = "The statistics cover only the replicates that did not fail."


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
        reasons: For each estimator, the reason for its failure in each replicate, or ``None``
            where it did not fail.
        details: For each estimator, the numbers that it recorded in each replicate, by name.
    """

    errors: dict[Hashable, Errors]
    loss: str
    n: int
    p: int
    reasons: dict[Hashable, Reasons] | None = None
    details: dict[Hashable, dict[str, Errors]] | None = None

    @classmethod
    def _of(cls, scores: dict[Hashable, Scores], loss: str, n: int, p: int) -> "Results":
        return cls(
            errors={name: own.errors[loss] for name, own in scores.items()},
            loss=loss,
            n=n,
            p=p,
            reasons={name: own.reasons[loss] for name, own in scores.items()},
            details={name: own.details for name, own in scores.items()},
        )

    def _scores(self, name: Hashable) -> Scores:
        errors = np.asarray(self.errors[name])
        unknown = np.where(np.isnan(errors), "no reason was recorded", np.array(None))
        reasons = (self.reasons or {}).get(name, unknown)
        return Scores({self.loss: errors}, {self.loss: reasons}, (self.details or {}).get(name, {}))

    @property
    def failures(self) -> dict[Hashable, int]:
        """The number of replicates in which each estimator failed, so that its error is NaN."""
        return {name: int(np.isnan(values).sum()) for name, values in self.errors.items()}

    def to_pandas(self) -> "pandas.DataFrame":
        """Return the errors as a data frame, with replicates as rows and estimators as columns."""
        import pandas

        return pandas.DataFrame(self.errors).rename_axis(index="replicate", columns="estimator")

    def __repr__(self) -> str:
        width = max(len(printable(name)) for name in [*self.errors, "estimator"])
        replicates = len(next(iter(self.errors.values())))
        lines = [
            f"{self.loss} loss, n={self.n}, p={self.p}, {replicates} replicates",
            f"{'estimator':<{width}} {'mean':>10} {'std. error':>10} {'median':>10} {'failed':>7}",
        ]
        for name, values in self.errors.items():
            found = Statistics.of(values)
            lines.append(
                f"{printable(name):<{width}} {found.mean:>10.4g} {found.standard_error:>10.2g} "
                f"{found.median:>10.4g} {found.failures:>7}"
            )
        if any(self.failures.values()):
            lines += [*_failure_notes(self.reasons or {}), _SURVIVORS_ONLY]
        return "\n".join(lines)


def _aligned(rows: list[list[str]]) -> Iterator[str]:
    """Yield the lines of a text table, whose first column is aligned left and the others right."""
    first_width, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    for first, *others in rows:
        yield "  ".join([first.ljust(first_width), *map(str.rjust, others, widths)])


def _latex_row(entries: Sequence[str]) -> str:
    return " & ".join(entries) + r" \\"


def _latex_name(name: object) -> str:
    return printable(name).translate(_LATEX_ESCAPES)


@dataclasses.dataclass(frozen=True, eq=False)
class Study:
    """The results of `study`: the errors of every estimator, for every model, size and loss.

    Printing the object shows the mean errors with their standard errors.
    """

    _scores: dict[Cell, dict[Hashable, Scores]]

    @property
    def _estimators(self) -> list[Hashable]:
        return list(next(iter(self._scores.values())))

    @property
    def _losses(self) -> list[str]:
        _, _, scores = next(self._each())
        return list(scores.errors)

    def _each(self) -> Iterator[tuple[Cell, Hashable, Scores]]:
        for cell, by_estimator in self._scores.items():
            for estimator, scores in by_estimator.items():
                yield cell, estimator, scores

    def _statistics(self, loss: str) -> dict[Cell, dict[Hashable, Statistics]]:
        """Summarise one loss for each cell and estimator, or raise if the study lacks the loss."""
        one_of("loss", loss, self._losses)
        return {
            cell: {name: Statistics.of(own.errors[loss]) for name, own in by_estimator.items()}
            for cell, by_estimator in self._scores.items()
        }

    def to_pandas(self) -> "pandas.DataFrame":
        """Return a dataframe with one row for each model, size, estimator and replicate.

        Its columns are ``model``, ``n``, ``p``, ``estimator``, ``replicate``, one for each loss and
        for each detail, and ``failure``. A loss is NaN where it failed, and ``failure`` then gives
        the reason.
        """
        import pandas

        entries = list(self._each())
        everything = concatenated([scores for _, _, scores in entries])
        labels = [
            (*cell, estimator, replicate)
            for cell, estimator, scores in entries
            for replicate in range(scores.replicates)
        ]
        frame = pandas.DataFrame(labels, columns=FIXED_COLUMNS[:-1])
        for name, values in (everything.errors | everything.details).items():
            frame[name] = values
        frame["failure"] = everything.failures()
        return frame

    def summary(self, baseline: Hashable | None = None) -> "pandas.DataFrame":
        """Return a dataframe with one row for each model, size, estimator and loss.

        The columns ``mean``, ``standard_error`` and ``median`` describe the replicates that did not
        fail. ``failures`` counts the others, and ``failure`` gives their commonest reason.

        Args:
            baseline: The name of an estimator. If it is given, the column ``difference`` holds the
                mean of each estimator's error minus the baseline's on the same data set, and
                ``difference_standard_error`` its standard error. A pair counts if neither failed.
        """
        import pandas

        if baseline is not None and baseline not in self._estimators:
            raise ValueError(
                f"baseline must be one of the estimators {self._estimators}, got {baseline!r}."
            )
        rows = []
        for cell, estimator, scores in self._each():
            for loss, errors in scores.errors.items():
                row = {**cell._asdict(), "estimator": estimator, "loss": loss}
                row |= Statistics.of(errors)._asdict()
                row["failure"] = _commonest(scores.reasons[loss])
                if baseline is not None:
                    paired = Statistics.of(errors - self._scores[cell][baseline].errors[loss])
                    row["difference"] = paired.mean
                    row["difference_standard_error"] = paired.standard_error
                rows.append(row)
        return pandas.DataFrame(rows)

    def to_latex(self, loss: str) -> str:
        """Return a LaTeX table of one loss, as "mean (standard error)", for the booktabs package.

        The lowest mean of each model and size is in bold.
        """
        names = [_latex_name(name) for name in self._estimators]
        lines = [
            r"\begin{tabular}{lrr" + "r" * len(names) + "}",
            r"\toprule",
            _latex_row(["model", "$n$", "$p$", *names]),
            r"\midrule",
        ]
        for cell, by_estimator in self._statistics(loss).items():
            found = by_estimator.values()
            best = min((x.mean for x in found if not math.isnan(x.mean)), default=None)
            entries = [rf"\textbf{{{x}}}" if x.mean == best else str(x) for x in found]
            lines.append(_latex_row([_latex_name(cell.model), str(cell.n), str(cell.p), *entries]))
        return "\n".join([*lines, r"\bottomrule", r"\end{tabular}"])

    def _table(self, loss: str) -> list[str]:
        """Return the lines of the printed table for one loss."""
        rows = [["model", "n", "p", *map(printable, self._estimators)]]
        for cell, by_estimator in self._statistics(loss).items():
            entries = map(str, by_estimator.values())
            rows.append([printable(cell.model), str(cell.n), str(cell.p), *entries])
        reasons = {
            name: np.concatenate([own[name].reasons[loss] for own in self._scores.values()])
            for name in self._estimators
        }
        notes = _failure_notes(reasons)
        if notes:
            notes.append(_SURVIVORS_ONLY)
        _, _, scores = next(self._each())
        title = f"{printable(loss)} loss: mean (standard error) of {scores.replicates} replicates"
        return [title, *_aligned(rows), *notes]

    def __repr__(self) -> str:
        return "\n\n".join("\n".join(self._table(loss)) for loss in self._losses)
