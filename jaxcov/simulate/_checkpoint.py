"""Store the finished replicates of a study in a folder, and find those that can be reused.

Each model, size and estimator has one file, which is replaced atomically. Stored results are reused
only if they pass three tests. The file's name is a digest of the key, the names and the size. Its
header must describe the same functions. And one stored replicate must be reproduced.
"""

import os
import time
from collections.abc import Hashable
from pathlib import Path

import numpy as np
from jax import Array

from jaxcov._runtime.fingerprints import fingerprint
from jaxcov._storage import archive, label_codes, records, study_records
from jaxcov._studies import Cell, Scores, Study
from jaxcov.simulate._experiment import Design, Experiment
from jaxcov.simulate._identity import Digests, digest, digests_of
from jaxcov.simulate._scoring import loss_name
from jaxcov.simulate._user_functions import Mode, UserFunction

# Within a cell, a file is written again after this multiple of the time that writing it last took.
_WORK_PER_WRITE = 50
# A stored replicate counts as reproduced within this relative difference, which allows for the
# rounding errors of another device.
_TOLERANCE = 1e-4


class Checkpoint:
    """The folder that holds a study's results.

    Args:
        folder: The folder, which is created if necessary.
        design: The settings of the study.
        models: The study's models.
    """

    def __init__(
        self, folder: str | os.PathLike[str], design: Design, models: list[object]
    ) -> None:
        self.folder = Path(folder)
        if self.folder.exists() and not self.folder.is_dir():
            raise NotADirectoryError(f"checkpoint must be a folder, but {self.folder} is a file.")
        self.folder.mkdir(parents=True, exist_ok=True)
        self.design = design
        given = [*models, design.noise, *design.estimators.values(), *design.losses.values()]
        # Functions are described before their first call, which may change a counter or a cache.
        self._before = {id(f): digests_of(f) for f in given if callable(f)}

    def digests(self, function: UserFunction) -> Digests:
        """Describe a function as it was when the study started."""
        if function.mode is Mode.COMPILED:
            return {"/<trace>": fingerprint(function.call, *function.like)}
        return self._before[id(function.function)]

    def changed_paths(self, function: UserFunction) -> set[str]:
        """Return the paths of the values that have changed since the study started."""
        if function.mode is Mode.COMPILED:
            return set()
        before = self._before[id(function.function)]
        return {path for path, _ in before.items() ^ digests_of(function.function).items()}


class Entry:
    """The file that holds the results of one estimator for one model and size."""

    def __init__(
        self,
        checkpoint: Checkpoint,
        experiment: Experiment,
        key: Array,
        cell: Cell,
        estimator: Hashable,
    ) -> None:
        design = checkpoint.design
        self._checkpoint = checkpoint
        self._experiment = experiment
        self._cell = cell
        self._estimator = estimator
        self._functions = {
            **experiment.draws.functions,
            "estimator": experiment.estimators.functions[estimator],
            **{
                f"loss {name}": scorer.function
                for name, scorer in experiment.scorers.items()
                if scorer.function is not None
            },
        }
        self._digests = {
            role + path: value
            for role, function in self._functions.items()
            for path, value in checkpoint.digests(function).items()
        }
        name = digest(
            (
                fingerprint(lambda: (key, experiment.draws.fixed)),
                label_codes.encode((*cell, estimator)),
                str(experiment.dtype),
                [design.noise, design.df] if isinstance(design.noise, str) else None,
                sorted((name, loss_name(loss)) for name, loss in design.losses.items()),
            )
        )
        self._path = checkpoint.folder / f"{name}.npz"
        self._next_write = time.monotonic()

    def read(self) -> Scores | None:
        """Return the stored results, or ``None`` if they are absent, damaged or out of date."""
        try:
            header, arrays = archive.read(self._path)
            study = records.from_record(header, arrays)
            ignored = set(header["changed by calls"])
            differing = {path for path, _ in header["digests"].items() ^ self._digests.items()}
        except (FileNotFoundError, archive.BadFile, KeyError, TypeError, AttributeError):
            return None
        if not isinstance(study, Study) or not differing <= ignored:
            return None
        _, _, scores = next(study._each())
        losses = self._checkpoint.design.losses
        scores = scores.between(0, self._checkpoint.design.replicates)
        scores = scores._replace(
            errors={loss: scores.errors[loss] for loss in losses},
            reasons={loss: scores.reasons[loss] for loss in losses},
        )
        return scores if self._is_reproduced(scores) else None

    def _is_reproduced(self, scores: Scores) -> bool:
        """Rerun the last replicate that has a finite loss, and compare it with the stored one.

        This detects a change that no digest covers, such as a new release of a library, and also
        randomness that does not come from the study's key.
        """
        stored = np.stack(list(scores.errors.values()))
        last = int(np.max(np.flatnonzero(np.isfinite(stored).any(axis=0)), initial=0))
        again = np.concatenate(list(self._experiment.rerun(self._estimator, last).errors.values()))
        return np.allclose(again, stored[:, last], rtol=_TOLERANCE, atol=0, equal_nan=True)

    @property
    def is_due(self) -> bool:
        """Whether the file was last written long enough ago to be written again."""
        return time.monotonic() >= self._next_write

    def write(self, scores: Scores) -> None:
        """Replace the stored results. The file is a `Study`, which `jaxcov.load` can open."""
        start = time.monotonic()
        header, arrays = study_records.to_archive(Study({self._cell: {self._estimator: scores}}))
        header["digests"] = self._digests
        header["changed by calls"] = sorted(
            role + path
            for role, function in self._functions.items()
            for path in self._checkpoint.changed_paths(function)
        )
        archive.write(self._path, header, arrays)
        self._next_write = start + _WORK_PER_WRITE * (time.monotonic() - start)
