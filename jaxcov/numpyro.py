"""An estimate as a NumPyro distribution."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcov._columns.columns import Columns
from jaxcov._estimate.cholesky import Cholesky
from jaxcov._estimate.estimate import Estimate
from jaxcov._estimate.gaussian import LOG_2PI
from jaxcov._input.operands import aligned, read_operand
from jaxcov._input.table import Table
from jaxcov._input.to_device import split
from jaxcov._linalg.numerics import two_sum
from jaxcov._runtime.float64 import in_present_precision
from jaxcov._runtime.launch import run

try:
    from numpyro.distributions import Distribution, constraints
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("jaxcov.numpyro needs NumPyro: pip install numpyro") from error

__all__ = ["MultivariateNormal"]


def _digits(table: Table, columns: Columns) -> tuple[Array, Array]:
    """Vectors in the order of these columns, and what rounding took from them."""
    high, lost = split(table.replace(array=aligned(table, columns).array[None]))
    return high[0], jnp.zeros_like(high[0]) if lost is None else lost[0]


class MultivariateNormal(Distribution):
    """The Gaussian with an estimate as its covariance, in time linear in ``p``.

    Args:
        estimate: An `Estimate`, which may be scaled by a latent variable. It is factored here; pass
            its `Estimate.cholesky` to do that once, outside the model.
        loc: The mean, of shape ``(..., p)``; by default the estimate's own.

    Examples:
        >>> from jaxcov.numpyro import MultivariateNormal
        >>> MultivariateNormal(jaxcov.fit(X, 1.0, shrinkage=0.2)).log_prob(X).shape
        (200,)
    """

    arg_constraints: ClassVar[dict[str, Any]] = {"loc": constraints.real_vector}
    support = constraints.real_vector
    reparametrized_params: ClassVar[list[str]] = ["loc"]
    pytree_data_fields = ("loc", "_lost", "_cholesky")

    def __init__(
        self, estimate: Estimate | Cholesky, loc: Any = None, *, validate_args: bool | None = None
    ) -> None:
        if not isinstance(estimate, (Estimate, Cholesky)):
            raise TypeError(f"estimate must be a jaxcov.Estimate, got {type(estimate).__name__}.")
        cholesky = in_present_precision(
            estimate.cholesky() if isinstance(estimate, Estimate) else estimate
        )
        centre, columns = cholesky._centre, cholesky._columns
        if loc is None:
            means = columns.outward(centre, -1)
            self.loc, self._lost = two_sum(means[..., 0, :], means[..., 1, :])
        else:
            table = read_operand(loc, cholesky._p, columns.replace(omit=False), "loc")
            self.loc, self._lost = _digits(table, columns)
            labels = columns.labels or (table.labels and table.labels.unpacked())
            columns = columns.replace(labels=labels)
        self._cholesky = dataclasses.replace(cholesky, _centre=0 * centre, _columns=columns)
        batch = jnp.broadcast_shapes(centre.shape[:-2], self.loc.shape[:-1])
        super().__init__(batch, centre.shape[-1:], validate_args=validate_args)

    def _each(self, method: Callable[[Any], Array], vectors: Array) -> Array:
        """A method for rows, on vectors whose leading axes end with the batch's."""
        batch, p = self._cholesky._centre.shape[:-2], self._cholesky._p
        shape = jnp.broadcast_shapes(vectors.shape[:-1], batch)
        own = shape[len(shape) - len(batch) :]
        rows = jnp.moveaxis(jnp.broadcast_to(vectors, (*shape, p)).reshape(-1, *own, p), 0, -2)
        found = jnp.moveaxis(method(Table(rows, omit=self._cholesky._columns.omit)), len(own), 0)
        return found.reshape(*shape, *found.shape[1 + len(own) :])

    def expand(self, batch_shape: Any) -> "MultivariateNormal":
        """With a larger batch. NumPyro's own would count a field's axes among the batch's."""
        expanded, batch = copy.copy(self), jnp.broadcast_shapes(self.batch_shape, batch_shape)
        expanded.loc = jnp.broadcast_to(self.loc, (*batch, *self.event_shape))
        expanded._batch_shape = batch
        return expanded

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draws of shape ``(*sample_shape, *batch_shape, p)``."""
        noise = jax.random.normal(key, self.shape(sample_shape), self._cholesky._centre.dtype)
        return self.loc + self._each(self._cholesky.unwhiten, noise)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        """The log-density of each vector. Outside a model, also of fields on a grid."""
        columns = self._cholesky._columns
        high, lost = _digits(read_operand(value, self._cholesky._p, columns, "value"), columns)
        return self._each(self._cholesky.log_prob, (high - self.loc) + (lost - self._lost))

    @property
    def mean(self) -> Array:
        """``loc``, for each member of the batch."""
        return jnp.broadcast_to(self.loc, self.shape())

    @property
    def variance(self) -> Array:
        """Each column's."""
        matrix = self._cholesky._factor.matrix
        assert matrix is not None
        variances = run(type(matrix).diagonal, (matrix,))
        return jnp.broadcast_to(self._cholesky._columns.outward(variances, -1), self.shape())

    def entropy(self) -> Array:
        """In nats."""
        value = (self._cholesky._p * (1 + LOG_2PI) + self._cholesky.logdet()) / 2
        return jnp.broadcast_to(value, self.batch_shape)
