"""An estimate as a NumPyro distribution."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcov._estimate.cholesky import Cholesky
from jaxcov._estimate.estimate import Estimate
from jaxcov._estimate.gaussian import LOG_2PI
from jaxcov._input.operands import aligned, read_operand
from jaxcov._input.table import Table
from jaxcov._linalg import structured
from jaxcov._runtime.float64 import narrowed
from jaxcov._runtime.launch import run
from jaxcov._statistics import centres

try:
    from numpyro.distributions import Distribution, constraints
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("jaxcov.numpyro needs NumPyro: pip install numpyro") from error

__all__ = ["MultivariateNormal"]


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
    pytree_data_fields = ("loc", "_cholesky")

    def __init__(
        self, estimate: Estimate | Cholesky, loc: Any = None, *, validate_args: bool | None = None
    ) -> None:
        if not isinstance(estimate, (Estimate, Cholesky)):
            raise TypeError(f"estimate must be a jaxcov.Estimate, got {type(estimate).__name__}.")
        cholesky = narrowed(estimate.cholesky() if isinstance(estimate, Estimate) else estimate)
        centre = cholesky._centre
        self._cholesky = dataclasses.replace(cholesky, _centre=0 * cholesky._centre)
        self.loc = (
            cholesky._columns.outward(centres.rounded(centre), -1)
            if loc is None
            else self._read(loc, "loc")
        )
        batch = jnp.broadcast_shapes(centre.shape[:-2], self.loc.shape[:-1])
        super().__init__(batch, centre.shape[-1:], validate_args=validate_args)

    def _read(self, values: Any, name: str) -> Array:
        columns = self._cholesky._columns
        return jnp.asarray(
            aligned(read_operand(values, self._cholesky._p, columns, name), columns).array
        )

    def _each(self, method: Callable[[Any], Array], vectors: Array) -> Array:
        """A method for rows, on vectors whose leading axes end with the batch's."""
        batch, p = self._cholesky._centre.shape[:-2], self._cholesky._p
        shape = jnp.broadcast_shapes(vectors.shape[:-1], batch)
        own = shape[len(shape) - len(batch) :]
        rows = jnp.moveaxis(jnp.broadcast_to(vectors, (*shape, p)).reshape(-1, *own, p), 0, -2)
        found = jnp.moveaxis(method(Table(rows, omit=self._cholesky._columns.omit)), len(own), 0)
        return found.reshape(*shape, *found.shape[1 + len(own) :])

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draws of shape ``(*sample_shape, *batch_shape, p)``."""
        noise = jax.random.normal(key, self.shape(sample_shape), self._cholesky._centre.dtype)
        return self.loc + self._each(self._cholesky.unwhiten, noise)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        """The log-density of each vector, or of each field in the shape of the estimate's grid."""
        return self._each(self._cholesky.log_prob, self._read(value, "value") - self.loc)

    @property
    def mean(self) -> Array:
        """``loc``, for each member of the batch."""
        return jnp.broadcast_to(self.loc, self.shape())

    @property
    def variance(self) -> Array:
        """Each column's."""
        matrix: Any = self._cholesky._matrix
        return jnp.broadcast_to(
            self._cholesky._columns.outward(run(structured.diagonal, matrix), -1), self.shape()
        )

    def entropy(self) -> Array:
        """In nats."""
        value = (self._cholesky._p * (1 + LOG_2PI) + self._cholesky.logdet()) / 2
        return jnp.broadcast_to(value, self.batch_shape)
