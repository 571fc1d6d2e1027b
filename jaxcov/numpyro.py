"""Provides a NumPyro multivariate normal distribution whose covariance is a jaxcov estimate."""

import copy
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcov._columns.columns import Columns
from jaxcov._estimate.cholesky import Cholesky
from jaxcov._estimate.estimate import Estimate
from jaxcov._estimate.gaussian import LOG_2PI
from jaxcov._input.operands import aligned, read_operand
from jaxcov._input.table import Table
from jaxcov._input.to_device import split
from jaxcov._linalg.band_matrix import BandMatrix
from jaxcov._linalg.numerics import two_sum
from jaxcov._runtime.float64 import in_present_precision
from jaxcov._runtime.launch import run

try:
    from numpyro.distributions import Distribution, constraints
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("jaxcov.numpyro needs NumPyro: pip install numpyro") from error

__all__ = ["MultivariateNormal"]


Shape = tuple[int, ...]
Vectors = Float[Array, "*batch p"]


class _SplitVectors(NamedTuple):
    """Vectors stored for extra precision as the sum of rounded values and their rounding errors."""

    rounded: Vectors
    rounding_error: Vectors


def _split_vectors(table: Table, columns: Columns) -> _SplitVectors:
    """Split a table's vectors into values rounded to the device's dtype, and the rounding errors.

    The entries of each vector are reordered to match ``columns``.
    """
    vectors = aligned(table, columns).array
    rounded, lost = split(table.replace(array=vectors[None]))
    if lost is None:
        lost = jnp.zeros_like(rounded)
    return _SplitVectors(rounded[0], lost[0])


def _estimate_mean(cholesky: Cholesky) -> _SplitVectors:
    """Return the mean of a factored estimate, as rounded values and their rounding errors."""
    centre = cholesky._columns.outward(cholesky._centre, -1)
    return _SplitVectors(*two_sum(centre[..., 0, :], centre[..., 1, :]))


def _batch_of(cholesky: Cholesky) -> Shape:
    return cholesky._centre.shape[:-2]


def _padded(shape: Shape, axes: int) -> Shape:
    """Prepend ones to ``shape`` until it has length ``axes``."""
    return (1,) * (axes - len(shape)) + shape


def _reshaped(cholesky: Cholesky, batch: Shape) -> Cholesky:
    """Reshape the batch axes of a batch of factorisations to the shape ``batch``."""
    old = _batch_of(cholesky)
    if old == batch:
        return cholesky
    reshaped = jax.tree.map(lambda x: x.reshape(batch + x.shape[len(old) :]), cholesky)
    # Restore the column labels, which a pytree operation can drop.
    return dataclasses.replace(reshaped, _columns=cholesky._columns)


def _on_vectors(
    method: Callable[[Cholesky, Table], Array], cholesky: Cholesky, vectors: Vectors
) -> Array:
    """Apply a `Cholesky` method to vectors whose leading axes broadcast against the batch shape.

    All vectors that share a factorisation are passed to ``method`` as the rows of one matrix, so
    that the factorisation is never copied.
    """
    p = cholesky._p
    shape = jnp.broadcast_shapes(vectors.shape[:-1], _batch_of(cholesky))
    batch = _padded(_batch_of(cholesky), len(shape))
    member_axes = [axis for axis, size in enumerate(batch) if size != 1]
    members = tuple(shape[axis] for axis in member_axes)
    sharing = tuple(size for axis, size in enumerate(shape) if axis not in member_axes)
    front = range(len(members))

    rows = jnp.moveaxis(jnp.broadcast_to(vectors, (*shape, p)), member_axes, front)
    rows = rows.reshape(*members, math.prod(sharing), p)
    found = method(_reshaped(cholesky, members), Table(rows, omit=cholesky._columns.omit))
    of_each_row = found.shape[len(members) + 1 :]
    return jnp.moveaxis(found.reshape(members + sharing + of_each_row), front, member_axes)


class MultivariateNormal(Distribution):
    """A multivariate normal distribution whose covariance is a jaxcov `Estimate`.

    Sampling and evaluating the density take time linear in the dimension ``p``.

    Args:
        estimate: An `Estimate`, which may be scaled by a latent variable. The constructor factors
            it. To factor it only once, outside the model, pass the result of `Estimate.cholesky`.
        loc: The mean, of shape ``(..., p)``. The default is the estimate's mean.

    Examples:
        >>> from jaxcov.numpyro import MultivariateNormal
        >>> MultivariateNormal(jaxcov.fit(X, 1.0, shrinkage=0.2)).log_prob(X).shape
        (200,)
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {"loc": constraints.real_vector}
    support = constraints.real_vector
    reparametrized_params: ClassVar[list[str]] = ["loc"]
    pytree_data_fields = ("loc", "_lost", "_cholesky")

    loc: Vectors
    _lost: Vectors  # the rounding error of `loc`
    _cholesky: Cholesky  # with a mean of zero

    def __init__(
        self, estimate: Estimate | Cholesky, loc: Any = None, *, validate_args: bool | None = None
    ) -> None:
        if not isinstance(estimate, (Estimate, Cholesky)):
            raise TypeError(f"estimate must be a jaxcov.Estimate, got {type(estimate).__name__}.")
        columns = estimate._columns
        cholesky = estimate.cholesky() if isinstance(estimate, Estimate) else estimate
        cholesky = in_present_precision(cholesky)
        if loc is None:
            mean = _estimate_mean(cholesky)
        else:
            table = read_operand(loc, cholesky._p, columns.replace(omit=False), "loc")
            mean = _split_vectors(table, columns)
            if columns.labels is None and table.labels is not None:
                columns = columns.replace(labels=table.labels.unpacked())

        self.loc = mean.rounded
        self._lost = mean.rounding_error
        zero = jnp.zeros_like(cholesky._centre)
        self._cholesky = dataclasses.replace(cholesky, _centre=zero, _columns=columns)
        batch = jnp.broadcast_shapes(_batch_of(cholesky), self.loc.shape[:-1])
        self._set_batch_shape(batch)
        super().__init__(batch, (cholesky._p,), validate_args=validate_args)

    def _set_batch_shape(self, batch: Shape) -> None:
        """Set the batch shape, and give every stored array the same number of batch axes.

        NumPyro's ``scan`` stacks each array along a new first axis, and the new axes must line up.
        """
        axes = len(batch)
        self._batch_shape = batch
        self.loc = self.loc.reshape(_padded(self.loc.shape, axes + 1))
        self._lost = self._lost.reshape(_padded(self._lost.shape, axes + 1))
        self._cholesky = _reshaped(self._cholesky, _padded(_batch_of(self._cholesky), axes))

    def expand(self, batch_shape: Sequence[int]) -> Self:
        """Return a copy of the distribution broadcast to ``batch_shape``, as a plate requires."""
        # NumPyro's default method would treat the grid axes of a spatial field as batch axes.
        expanded = copy.copy(self)
        expanded._set_batch_shape(jnp.broadcast_shapes(self.batch_shape, tuple(batch_shape)))
        expanded.loc = expanded.mean
        return expanded

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        """Draw samples of shape ``(*sample_shape, *batch_shape, p)``."""
        noise = jax.random.normal(key, self.shape(sample_shape), self._cholesky._centre.dtype)
        return self.loc + _on_vectors(Cholesky.unwhiten, self._cholesky, noise)

    def log_prob(self, value: Any, intermediates: Sequence[Array] | None = None) -> Array:
        """Return the log-density of each vector in ``value``.

        Outside a NumPyro model, ``value`` may also hold fields with the shape of the estimate's
        grid.
        """
        columns = self._cholesky._columns
        given = _split_vectors(read_operand(value, self._cholesky._p, columns, "value"), columns)
        centred = (given.rounded - self.loc) + (given.rounding_error - self._lost)
        return _on_vectors(Cholesky.log_prob, self._cholesky, centred)

    @property
    def mean(self) -> Array:
        """The mean ``loc``, broadcast to the batch shape."""
        return jnp.broadcast_to(self.loc, self.shape())

    @property
    def variance(self) -> Array:
        """The variance of each column, for each member of the batch."""
        matrix = self._cholesky._matrix
        assert matrix is not None
        variances = run(BandMatrix.diagonal, (matrix,))
        return jnp.broadcast_to(self._cholesky._columns.outward(variances, -1), self.shape())

    def entropy(self) -> Array:
        """Return the entropy in nats of each distribution in the batch."""
        value = (self._cholesky._p * (1 + LOG_2PI) + self._cholesky.logdet()) / 2
        return jnp.broadcast_to(value, self.batch_shape)
