"""Draw the true covariances and the data sets of a Monte Carlo study, in chunks of replicates."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from jaxcov._api.cross_validation import as_matrix
from jaxcov._input.table import read_square
from jaxcov._input.to_device import is_symmetric, load_matrix, load_symmetric
from jaxcov._linalg.numerics import nan_unless
from jaxcov._linalg.spectrum import Matrix
from jaxcov._runtime.devices import to_host
from jaxcov._runtime.launch import trace_and_compile
from jaxcov._runtime.programs import lightly_compiled
from jaxcov._runtime.tracing import AnyArray
from jaxcov.simulate._noise import (
    NoiseFunction,
    NoiseSummary,
    custom_noise,
    named_noise,
    noise_function,
)
from jaxcov.simulate._sampling import correlate, sample
from jaxcov.simulate._user_functions import (
    CHECKED_REPLICATES,
    Mode,
    UserFunction,
)

Model = Callable[[Array, int], Any]


class Keys(NamedTuple):
    """The random keys of one replicate, for its covariance model, its noise and its loss."""

    model: Array
    noise: Array
    loss: Array


def _keys_of(key: Array, index: Array | np.int32) -> Keys:
    return Keys(*jax.random.split(jax.random.fold_in(key, index), 3))


class Inputs(NamedTuple):
    """The arrays that the host passes to the compiled program that draws a chunk of replicates.

    Attributes:
        number: The index of each replicate. Each is stored as a 1 x 1 matrix, because the batching
            code treats all but the last two axes as batch axes.
        truth: The true covariances, if the model cannot be compiled and was called on the host.
        noise: The noise, if its function cannot be compiled and was called on the host.
    """

    number: AnyArray
    truth: AnyArray | None
    noise: AnyArray | None


class Drawn(NamedTuple):
    """The simulated data and true covariance of one replicate, or of a chunk of replicates.

    Attributes:
        X: The data. It is NaN if ``has_covariance`` is false.
        truth: The true covariance, as returned by the model.
        loss_key: A random key for losses that need a random starting vector.
        has_covariance: Whether ``truth`` is symmetric and positive semi-definite.
        noise: The sample moments of the noise, if it came from a user-supplied function.
    """

    X: Array
    truth: Array
    loss_key: Array
    has_covariance: Array
    noise: NoiseSummary | None

    def examples(self) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """Return the data and the truth of the first few valid replicates, by their positions."""
        positions = np.flatnonzero(to_host(self.has_covariance))[:CHECKED_REPLICATES].tolist()
        X = to_host(self.X)
        truth = to_host(self.truth)
        return {i: (X[i], truth[i]) for i in positions}


class Draws:
    """Generates the true covariance and the data set for each replicate of a Monte Carlo study.

    The model and the noise function are compiled into one program where possible. One that cannot
    be compiled is called on the host for each replicate, with the same random key that it would
    have received in the program.

    Attributes:
        fixed: The true covariance, if the model is a matrix.
        functions: The model and the noise, by those names, if they are functions.
    """

    def __init__(
        self,
        key: Array,
        model: Model | Any,
        noise: str | NoiseFunction,
        *,
        df: float,
        n: int,
        p: int,
        replicates: int,
        chunk_size: int,
        mesh: Mesh | None,
    ) -> None:
        self._key = key
        self._model = model
        self._noise = noise
        self._df = df
        self.n = n
        self._p = p
        self._replicates = replicates
        self.chunk_size = chunk_size
        self._mesh = mesh
        self.fixed = None if callable(model) else self._read_fixed(model)
        self.functions: dict[str, UserFunction] = {}
        if callable(model):
            self.functions["model"] = self._model_function()
        if callable(noise):
            noise_keys = [keys.noise for keys in self._first_keys()]
            self.functions["noise"] = noise_function(noise, noise_keys, (n, p))
        on_host = [name for name, f in self.functions.items() if f.mode is not Mode.COMPILED]
        self._model_on_host = "model" in on_host
        self._noise_on_host = "noise" in on_host

    @property
    def all_compiled(self) -> bool:
        """Whether the model and the noise are both compiled, so that neither runs on the host."""
        return not (self._model_on_host or self._noise_on_host)

    def inputs(self, start: int) -> Inputs:
        """Prepare on the host the `Inputs` for the chunk whose first replicate is ``start``."""
        index = np.arange(start, start + self.chunk_size, dtype=np.int32)
        truth = None
        noise = None
        if self._model_on_host:
            truth = self._on_host(lambda keys: self._truth(keys.model), index)
        if self._noise_on_host:
            noise = self._on_host(lambda keys: self._custom_noise(keys.noise), index)
        inputs = Inputs(index[:, None, None], truth, noise)
        if self._mesh is None:
            return inputs
        return jax.device_put(inputs, NamedSharding(self._mesh, P(self._mesh.axis_names)))

    def program(self, like: Inputs) -> Callable[[Inputs], Drawn]:
        """Return the compiled function that draws a chunk from `Inputs` shaped as ``like``."""
        entries = self._p * max(self.n, self._p)
        return trace_and_compile(self._draw, (like,), (self._key, self.fixed), entries, effort=3)

    def _read_fixed(self, matrix: Any) -> Matrix:
        fixed = as_matrix(load_symmetric(read_square(matrix, "model")), self._p, "model")
        sample(self._key, fixed, 1)  # raises if the matrix is not positive semi-definite
        return fixed

    def _first_keys(self) -> list[Keys]:
        indices = np.arange(CHECKED_REPLICATES, dtype=np.int32)
        return [lightly_compiled(_keys_of)(self._key, index) for index in indices]

    def _model_function(self) -> UserFunction:
        like = jax.ShapeDtypeStruct(self._key.shape, self._key.dtype)
        function = UserFunction(self._model, self._truth, like)
        if function.needs_check:
            function.check([(keys.model,) for keys in self._first_keys()])
        return function

    def _truth(self, key: Array) -> Matrix:
        return as_matrix(self._model(key, self._p), self._p, "model")

    def _custom_noise(self, key: Array) -> Array:
        assert callable(self._noise)
        return custom_noise(self._noise, key, (self.n, self._p))

    def _on_host(self, draw: Callable[[Keys], Array], index: np.ndarray) -> np.ndarray:
        """Call ``draw`` with the keys of each replicate in ``index``, and stack the results.

        Indices beyond the last replicate only pad the final chunk, and repeat the last result.
        """
        arrays = []
        for replicate in index[index < self._replicates]:
            keys = lightly_compiled(_keys_of)(self._key, replicate)
            arrays.append(to_host(draw(keys)).copy())  # the function may reuse its output buffer
        while len(arrays) < len(index):
            arrays.append(arrays[-1])
        return np.stack(arrays)

    def _draw(self, inputs: Inputs, key: Array, fixed: Matrix | None) -> Drawn:
        """Draw the true covariance and the data set of one replicate."""
        keys = _keys_of(key, jnp.squeeze(inputs.number))
        if fixed is None:
            matrix = self._truth(keys.model) if inputs.truth is None else inputs.truth
            truth = load_matrix(read_square(matrix, "model"))
            symmetric = is_symmetric(truth)
        else:
            truth = fixed
            symmetric = jnp.array(True)

        if isinstance(self._noise, str):
            noise = named_noise(self._noise, self._df, keys.noise, (self.n, self._p), truth.dtype)
            summary = None
        else:
            user_noise = self._custom_noise(keys.noise) if inputs.noise is None else inputs.noise
            noise = jnp.asarray(user_noise, truth.dtype)
            summary = NoiseSummary.of(noise)

        X = nan_unless(symmetric, correlate(truth, noise))
        return Drawn(X, truth, keys.loss, has_covariance=jnp.isfinite(X[0, 0]), noise=summary)
