"""Run estimators on the replicates of one model at one size: draw, estimate and score in chunks."""

import contextlib
import dataclasses
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxcov._runtime import memory, sizes
from jaxcov._runtime.arguments import warn
from jaxcov._runtime.devices import to_host
from jaxcov._runtime.threads import on_every_core
from jaxcov._studies import Scores
from jaxcov.simulate._draws import Drawn, Draws, Model
from jaxcov.simulate._estimators import Estimator, Estimators
from jaxcov.simulate._noise import NoiseFunction, NoiseSummary
from jaxcov.simulate._scoring import Loss, Scorer
from jaxcov.simulate._user_functions import Guard

# Drawing a data set holds both the noise and the rows that are made from it.
_ROW_COPIES = 2


def check_estimators(estimators: Mapping[Hashable, Estimator]) -> None:
    """Raise ``TypeError`` unless ``estimators`` maps at least one name to a function."""
    has_some = isinstance(estimators, Mapping) and len(estimators) > 0
    if not has_some or not all(map(callable, estimators.values())):
        raise TypeError(
            "estimators must be a dict that maps names to functions of X, with at least one entry."
        )


class Hardware(NamedTuple):
    """The devices on which a simulation runs.

    Attributes:
        mesh: The mesh over which the replicates are sharded, if any.
        array: An array on the first device.
    """

    mesh: Mesh | None
    array: Array

    @classmethod
    def of(cls, key: Array, mesh: Mesh | None) -> "Hardware":
        """Describe the devices of ``mesh``, or without one the device of ``key``."""
        return cls(mesh, key if mesh is None else jax.device_put(0, mesh.local_devices[0]))

    @property
    def devices(self) -> int:
        """The number of devices."""
        return 1 if self.mesh is None else self.mesh.size

    @property
    def is_accelerator(self) -> bool:
        """Whether the devices use the algorithms and chunk sizes for a GPU or TPU."""
        return sizes.for_arrays(self.array).wide

    @property
    def uses_threads(self) -> bool:
        """Whether chunks run in parallel threads, as they do on a CPU without a mesh."""
        return not self.is_accelerator and self.mesh is None

    def replicates_per_device(self, entries: int) -> int:
        """Return how many replicates of this many array elements one device should take at once.

        That is enough to keep an accelerator busy. It is few on a CPU, where larger arrays only
        cause more page faults.
        """
        limits = sizes.for_arrays(self.array)
        return limits.at_once(limits.study, entries)


@dataclasses.dataclass
class Design:
    """The settings that all the models and sizes of a simulation share.

    Attributes:
        patience: As in `Guard`.
        together: As in `Estimators`.
    """

    estimators: Mapping[Hashable, Estimator]
    losses: Mapping[str, Loss]
    noise: str | NoiseFunction
    df: float
    replicates: int
    hardware: Hardware
    patience: int | None
    together: bool

    def __post_init__(self) -> None:
        self._estimator_guards = {
            name: Guard(f"estimator {name!r}", self.patience) for name in self.estimators
        }
        self._loss_guards = {name: Guard(f"loss {name!r}", self.patience) for name in self.losses}

    def draws_for(self, key: Array, model: Model | Any, n: int, p: int, chunk_size: int) -> Draws:
        """Prepare the data sets of one model and size, or raise if a chunk exceeds the memory."""
        copies = memory.EIGH_COPIES / self.hardware.devices
        on = self.hardware.array
        in_chunks = "The replicates run in batches, whose size is monte_carlo's chunk_size."
        remedy = f"{memory.FEWER_COLUMNS} {in_chunks}"
        memory.require_dense((chunk_size,), p, np.float32, copies, on=on, remedy=remedy)
        remedy = f"The number of rows, n, sets this size. Use fewer rows. {in_chunks}"
        copies = _ROW_COPIES / self.hardware.devices
        memory.require("The data", (chunk_size,), (n, p), np.float32, copies, on=on, remedy=remedy)
        return Draws(
            key,
            model,
            self.noise,
            df=self.df,
            n=n,
            p=p,
            replicates=self.replicates,
            chunk_size=chunk_size,
            mesh=self.hardware.mesh,
        )

    def estimators_for(self, like: Drawn) -> Estimators:
        """Prepare the estimators for chunks shaped as ``like``."""
        return Estimators(self.estimators, like.X, self._estimator_guards, self.together)

    def scorers_for(self, like: Drawn) -> dict[str, Scorer]:
        """Prepare the losses for chunks shaped as ``like``."""
        return {
            name: Scorer(loss, like, self._loss_guards[name]) for name, loss in self.losses.items()
        }


class _Chunk(NamedTuple):
    """The results for consecutive replicates.

    Attributes:
        scores: The results of each estimator that was run.
        has_covariance: Whether the model gave a valid covariance matrix in each replicate.
        noise: The sample moments of the noise, if it came from a user-supplied function.
    """

    scores: dict[Hashable, Scores]
    has_covariance: np.ndarray
    noise: NoiseSummary | None


class Experiment:
    """Runs the replicates of one model at one size, chunk by chunk.

    Creating it compiles the programs, and checks the user's functions against plain calls.
    """

    def __init__(self, design: Design, draws: Draws) -> None:
        hardware = design.hardware
        self._design = design
        self.draws = draws
        self.chunk_size = draws.chunk_size
        inputs = draws.inputs(0)
        self._draw = draws.program(inputs)
        if not hardware.uses_threads:
            first = self._draw(inputs)
            self.scorers = design.scorers_for(first)
            self.estimators = design.estimators_for(first)
            self._check(first)
            return
        # On a CPU, compile the programs in parallel. The estimators and the losses are run on dummy
        # data, so that they need not wait for the first chunk to be drawn.
        with on_every_core() as each:
            drawing = each(self._draw, [inputs])
            like = jax.tree.map(_dummy_array, jax.eval_shape(self._draw, inputs))
            self.scorers = design.scorers_for(like)
            scoring = each(lambda scorer: scorer.warm(like), self.scorers.values())
            self.estimators = design.estimators_for(like)
            estimating = each(lambda program: program.run(like.X), self.estimators.programs)
            self._check(*drawing)
            list(estimating)
            list(scoring)

    def _check(self, first: Drawn) -> None:
        self._first: Drawn | None = first
        self.dtype = first.X.dtype
        self.estimators.check(first)
        for scorer in self.scorers.values():
            scorer.check(first)

    def rerun(self, name: Hashable, replicate: int) -> Scores:
        """Return the results of one estimator in one replicate."""
        return self._run_chunk(range(replicate, replicate + 1), [name]).scores[name]

    def run(self, starts: Mapping[Hashable, int]) -> Iterator[dict[Hashable, Scores]]:
        """Yield the results chunk by chunk, and then warn of an invalid model or noise.

        ``starts`` gives the first replicate of each estimator that is to be run, as a multiple of
        the chunk size.
        """
        replicates = self._design.replicates

        def run_from(start: int) -> _Chunk:
            wanted = range(start, min(start + self.chunk_size, replicates))
            chunk = self._run_chunk(wanted, [name for name in starts if starts[name] <= start])
            if start == 0:
                self._first = None  # so that its memory is freed
            return chunk

        chunk_starts = range(min(starts.values(), default=replicates), replicates, self.chunk_size)
        draws = []
        with self._mapper(starts) as each:
            for chunk in each(run_from, chunk_starts):
                draws.append(chunk._replace(scores={}))
                yield chunk.scores
        if draws:
            self._warn_of_draws(jax.tree.map(lambda *parts: np.concatenate(parts), *draws))

    def _warn_of_draws(self, drawn: _Chunk) -> None:
        if drawn.noise is not None:
            drawn.noise.check(self.draws.n)
        invalid = np.sum(~drawn.has_covariance)
        if invalid:
            warn(
                f"In {invalid} of {len(drawn.has_covariance)} replicates the model's matrix was "
                "not symmetric and positive semi-definite. Those replicates count as failures of "
                "every estimator. Check that the model returns a valid covariance matrix.",
            )

    def _mapper(
        self, names: Collection[Hashable]
    ) -> contextlib.AbstractContextManager[Callable[..., Iterator[_Chunk]]]:
        """Return a context manager that provides a ``map`` function for running the chunks.

        The operations on one data set are too small for XLA to parallelise on a CPU, so chunks are
        run on a thread pool. If any user function is not compiled, it may have Python state, so the
        chunks are instead run in order on the calling thread.
        """
        all_compiled = (
            self.draws.all_compiled
            and all(map(self.estimators.is_compiled, names))
            and all(scorer.is_compiled for scorer in self.scorers.values())
        )
        if self._design.hardware.uses_threads and all_compiled:
            return on_every_core()
        return contextlib.nullcontext(map)

    def _run_chunk(self, replicates: range, names: Collection[Hashable]) -> _Chunk:
        """Run the estimators ``names`` on some replicates, which must lie in one chunk."""
        start = replicates.start - replicates.start % self.chunk_size
        wanted = range(replicates.start - start, replicates.stop - start)
        drawn = self._first if start == 0 else None
        if drawn is None:
            drawn = self._draw(self.draws.inputs(start))
        scores = {}
        for name, estimates in self.estimators(drawn, names, wanted):
            scored = {loss: score(estimates, drawn, wanted) for loss, score in self.scorers.items()}
            scores[name] = Scores(
                errors={loss: found.errors for loss, found in scored.items()},
                reasons={loss: found.reasons for loss, found in scored.items()},
                details={key: values[wanted] for key, values in estimates.details.items()},
            )
        has_covariance, noise = jax.tree.map(
            lambda x: to_host(x)[wanted], (drawn.has_covariance, drawn.noise)
        )
        return _Chunk(scores, has_covariance, noise)


def _dummy_array(like: jax.ShapeDtypeStruct) -> Array:
    """Create a dummy array with the shape and dtype of ``like``, without any compilation."""
    if jnp.issubdtype(like.dtype, jax.dtypes.prng_key):
        bits = jax.device_put(np.zeros((*like.shape, 2), np.uint32))
        return jax.random.wrap_key_data(bits, impl="threefry2x32")
    return jax.device_put(np.random.default_rng(0).standard_normal(like.shape).astype(like.dtype))
