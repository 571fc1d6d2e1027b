"""Run a whole simulation study: every estimator and every loss, for every model and size."""

import hashlib
import os
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxcov._input.table import read_square
from jaxcov._runtime.arguments import random_key, whole_number
from jaxcov._runtime.batches import batchable
from jaxcov._runtime.programs import lightly_compiled
from jaxcov._runtime.progress import Tick, progress_bar
from jaxcov._runtime.tracing import AnyArray
from jaxcov._storage import label_codes
from jaxcov._studies import FIXED_COLUMNS, Cell, Scores, Study, concatenated
from jaxcov.simulate._checkpoint import Checkpoint, Entry
from jaxcov.simulate._draws import Model
from jaxcov.simulate._estimators import Estimator
from jaxcov.simulate._experiment import Design, Experiment, Hardware, check_estimators
from jaxcov.simulate._noise import DEFAULT_DF, NoiseFunction, read_df, read_noise
from jaxcov.simulate._scoring import Loss, loss_name, read_loss

# A function that raises in this many replicates, and has not yet succeeded in any, ends the study.
_PATIENCE = 10
# The most replicates in a chunk, for each device. The size of a chunk does not depend on the number
# of replicates, so that adding replicates cannot change the rounding errors of the others.
_MAX_CHUNK_ON_CPU = 10
_MAX_CHUNK_ON_ACCELERATOR = 200


def study(
    key: Array,
    models: Mapping[Any, Model | Any],
    sizes: Iterable[tuple[int, int]],
    estimators: Mapping[Any, Estimator],
    *,
    losses: Iterable[Loss] | Mapping[str, Loss] = ("spectral",),
    replicates: int = 200,
    noise: str | NoiseFunction = "gaussian",
    df: float = DEFAULT_DF,
    checkpoint: str | os.PathLike[str] | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Study:
    """Compare covariance estimators on every model at every size, under several losses.

    Each estimator runs once on each data set. A data set depends only on ``key``, the model's name,
    the size and the index of the replicate, so adding to a study changes none of its numbers.
    Functions are compiled, and replicates fail, as in `monte_carlo`. However, an exception in an
    estimator or a loss fails only its replicate, unless the function raises in all of its first
    ten.

    Args:
        key: A JAX random key.
        models: A mapping from names to models. Each is a function of ``(key, p)`` that returns a
            covariance matrix, or a fixed matrix.
        sizes: The pairs ``(n, p)`` of the numbers of rows and columns.
        estimators: A mapping from names to functions of ``X``. Each returns a covariance matrix, an
            `Estimate` or a `Tuning`, or a pair of that and a dict of numbers to record.
        losses: A list of the losses of `monte_carlo`, or a mapping from names to such losses.
        replicates: The number of data sets for each model and size.
        noise: As in `sample`.
        df: As in `sample`.
        checkpoint: A folder in which results are stored as they are computed. An interrupted study
            resumes from there. Stored results are computed again, and replaced, if the model, the
            noise, the estimator or a loss has changed.
        mesh: A device mesh. If given, the replicates are sharded over all its devices.
        progress: Whether to show a progress bar, as in `tune`.

    Examples:
        >>> results = simulate.study(
        ...     jax.random.key(0),
        ...     models={"AR(0.5)": simulate.autoregressive},
        ...     sizes=[(40, 12)],
        ...     estimators={"sample": jaxcov.sample_covariance, "linear": jaxcov.ledoit_wolf},
        ...     losses=["frobenius", "kl"],
        ...     replicates=20,
        ... )
        >>> results.to_pandas().shape
        (40, 8)
    """
    key = batchable(random_key(key))
    shapes = _read_sizes(sizes)
    _check_models(models, shapes)
    check_estimators(estimators)
    noise = read_noise(noise)
    replicates = whole_number("replicates", replicates)
    design = Design(
        estimators=estimators,
        losses=_read_losses(losses),
        noise=noise,
        df=read_df(df, noise),
        replicates=replicates,
        hardware=Hardware.of(key, mesh),
        patience=min(_PATIENCE, replicates),
        together=False,
    )
    stored = None
    if checkpoint is not None:
        label_codes.encode((*models, *estimators))  # raises now if a name cannot be saved
        stored = Checkpoint(checkpoint, design, list(models.values()))

    cells = [Cell(name, n, p) for name in models for n, p in shapes]
    scores = {}
    with progress_bar(progress, str(cells[0]), " replicates", len(cells) * replicates) as tick:
        # The models of one size run in succession, because they share their compiled programs.
        for cell in (Cell(name, n, p) for n, p in shapes for name in models):
            tick(0, str(cell))
            size = _chunk_size(design.hardware, cell.n, cell.p)
            draws = design.draws_for(_key_of(key, cell), models[cell.model], cell.n, cell.p, size)
            scores[cell] = _run_cell(design, Experiment(design, draws), key, cell, stored, tick)
    return Study({cell: scores[cell] for cell in cells})


def _read_sizes(sizes: Iterable[tuple[int, int]]) -> list[tuple[int, int]]:
    pairs = list(sizes) if np.iterable(sizes) else []
    if not pairs or any(np.shape(pair) != (2,) for pair in pairs):
        raise TypeError(
            f"sizes must be a list of pairs (n, p), such as [(50, 50), (100, 100)]; got {sizes!r}."
        )
    shapes = [(whole_number("n", n, minimum=2), whole_number("p", p)) for n, p in pairs]
    if len(set(shapes)) < len(shapes):
        raise ValueError(f"sizes lists the same pair (n, p) more than once: {shapes}.")
    return shapes


def _check_models(models: Mapping[Hashable, Model | Any], shapes: list[tuple[int, int]]) -> None:
    if not isinstance(models, Mapping) or not models:
        raise TypeError(
            "models must be a dict that maps names to functions of (key, p) or to matrices, with "
            "at least one entry."
        )
    for name, model in models.items():
        if callable(model):
            continue
        shape = read_square(model, f"model {name!r}").shape
        for _, p in shapes:
            if shape != (p, p):
                raise ValueError(
                    f"The model {name!r} is a matrix of shape {shape}, but sizes includes p={p}. "
                    "For several values of p, pass a function of (key, p)."
                )


def _read_losses(losses: Iterable[Loss] | Mapping[str, Loss]) -> dict[str, Loss]:
    if isinstance(losses, Mapping):
        named = [(name, read_loss(loss)) for name, loss in losses.items()]
    else:
        listed = [losses] if isinstance(losses, str) or callable(losses) else losses
        named = [(loss_name(read_loss(loss)), loss) for loss in listed]
    names = [name for name, _ in named]
    if not names or not all(isinstance(name, str) for name in names):
        raise TypeError("losses must be a list of losses, or a dict from text names to losses.")
    for name in names:
        if name in FIXED_COLUMNS or names.count(name) > 1:
            raise ValueError(
                f"The name {name!r} in losses is already taken by another column of the results. "
                "Pass a dict that gives each loss its own name."
            )
    return dict(named)


@lightly_compiled
def _folded(key: Array, numbers: AnyArray) -> Array:
    for number in numbers:
        key = jax.random.fold_in(key, number)
    return key


def _key_of(key: Array, cell: Cell) -> Array:
    """Derive the key of one model and size from the study's key, by hashing their description."""
    description = f"{cell.n} {cell.p} {cell.model}".encode(errors="replace")
    return _folded(key, np.frombuffer(hashlib.sha256(description).digest()[:8], "<u4"))


def _chunk_size(hardware: Hardware, n: int, p: int) -> int:
    most = _MAX_CHUNK_ON_ACCELERATOR if hardware.is_accelerator else _MAX_CHUNK_ON_CPU
    fitting = hardware.replicates_per_device(p * max(n, p))
    return hardware.devices * min(fitting, most)


def _check_details(estimator: Hashable, scores: Scores) -> None:
    for name in scores.details:
        if name in FIXED_COLUMNS or name in scores.errors:
            raise ValueError(
                f"Estimator {estimator!r} records a detail called {name!r}, which is already a "
                "column of the results. Give it another name."
            )


def _run_cell(
    design: Design,
    experiment: Experiment,
    key: Array,
    cell: Cell,
    checkpoint: Checkpoint | None,
    tick: Tick,
) -> dict[Hashable, Scores]:
    """Return each estimator's results for one model and size, reusing what the checkpoint holds."""
    size = experiment.chunk_size
    entries = {}
    if checkpoint is not None:
        entries = {
            name: Entry(checkpoint, experiment, key, cell, name) for name in design.estimators
        }

    parts: dict[Hashable, list[Scores]] = {name: [] for name in design.estimators}
    starts = dict.fromkeys(design.estimators, 0)
    for name, entry in entries.items():
        stored = entry.read()
        if stored is not None and stored.replicates == design.replicates:
            parts[name].append(stored)
            del starts[name]
        elif stored is not None:
            starts[name] = stored.replicates - stored.replicates % size
            parts[name].append(stored.between(0, starts[name]))

    done = min(starts.values(), default=design.replicates)
    tick(done)
    for chunk in experiment.run(starts):
        count = min(size, design.replicates - done)
        done += count
        for name, scores in chunk.items():
            _check_details(name, scores)
            parts[name].append(scores)
            if name in entries and (entries[name].is_due or done == design.replicates):
                entries[name].write(concatenated(parts[name]))
        tick(count)
    return {name: concatenated(own) for name, own in parts.items()}
