"""Defines `Cutter`, the interface that maps between a band matrix and per-block values.

It has one implementation for columns along a line, and one for a grid.
"""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Float

from jaxcov._blocks.grid_partition import AnyLayout
from jaxcov._blocks.options import Options
from jaxcov._linalg.banded import Band
from jaxcov._linalg.norms import frobenius_norm, spectral_norm
from jaxcov._linalg.numerics import nonzero, safe_sqrt
from jaxcov._linalg.packing import ONE_EACH

PerBlock = Float[Array, "shifts slots"]

# The relative rounding error that is allowed for in a bound on a norm.
_MARGIN = 2e-5


class Norms(NamedTuple):
    """The norms and sizes of a batch of square blocks.

    Attributes:
        norm: The norm of each block.
        sqrt_d: For a diagonal block, the square root of its side length. With the Frobenius norm it
            is ``trace / norm``, the square root of the effective side length, which is less than
            the actual one when the block's columns are correlated.
    """

    norm: Array
    sqrt_d: Array

    @classmethod
    def of(cls, blocks: Float[Array, "blocks size size"], options: Options) -> "Norms":
        """Compute the spectral or Frobenius norms of a batch of blocks, as ``options`` selects."""
        if options.norm == "spectral":
            norm = spectral_norm(blocks, options.method)
            return cls(norm, jnp.full_like(norm, blocks.shape[-1] ** 0.5))
        norm = frobenius_norm(blocks)
        per_norm = lax.stop_gradient(1 / nonzero(norm))  # so that the derivative cannot overflow
        return cls(norm, ONE_EACH.trace(blocks) * per_norm / nonzero(norm * per_norm))


class Measurements(NamedTuple):
    """The statistics of each block ``S[I, J]`` that the thresholding test uses.

    Attributes:
        norm: ``‖S[I, J]‖``.
        scale: ``sqrt(‖S[I, I]‖ ‖S[J, J]‖)``.
        d: The block's side length, or its effective side length with the Frobenius norm.
    """

    norm: PerBlock
    scale: PerBlock
    d: PerBlock


def scale_of(row_norm: Array, column_norm: Array) -> Array:
    """Return ``sqrt(row_norm * column_norm)``, taking square roots first to avoid overflow."""
    return safe_sqrt(row_norm) * safe_sqrt(column_norm)


class Sized(NamedTuple):
    """The norm and the scale of each block, or bounds on them.

    The scale of a block ``S[I, J]`` is ``sqrt(‖S[I, I]‖ ‖S[J, J]‖)``.
    """

    norm: Array
    scale: Array


class StoppingCriterion(NamedTuple):
    """A stopping criterion for the iterative computation of block norms.

    The iteration may stop once its bounds decide whether ``norm > ratio * scale`` for every block.
    The scale of a block ``S[I, J]`` is ``sqrt(‖S[I, I]‖ ‖S[J, J]‖)``.

    Attributes:
        ratio: The threshold of each block divided by its scale.
        graded: Whether the exact norm and scale are needed for blocks that exceed their threshold,
            as they are for soft thresholding.
    """

    ratio: PerBlock
    graded: bool

    def is_open(self, lower: Sized, upper: Sized) -> Array:
        """Return whether the bounds on any block's norm and scale still need to be tightened.

        A block ``S[I, J]`` is kept if ``norm > ratio * scale``, where the scale is
        ``sqrt(‖S[I, I]‖ ‖S[J, J]‖)``. It needs tighter bounds if they do not yet decide that test
        or, when the rule needs exact norms (`graded`), if it may be kept. ``lower`` and ``upper``
        have one entry for each entry of `ratio`.
        """
        may_pass = upper.norm * (1 + _MARGIN) > self.ratio * lower.scale
        if self.graded:
            return jnp.any(may_pass)
        passes = lower.norm * (1 - _MARGIN) > self.ratio * upper.scale
        return jnp.any(may_pass & ~passes)


class Cutter(Protocol):
    """Maps between a band matrix and arrays with one value for each block that a fit tests."""

    @property
    def layout(self) -> AnyLayout:
        """The positions and sizes of the blocks."""

    def sides(self, dtype: DTypeLike) -> PerBlock:
        """Return the side length of each block, ignoring truncation at the edge of the matrix."""

    def measure(self, band: Band, options: Options, bar: StoppingCriterion | None) -> Measurements:
        """Compute the norm, scale and side length of every block of ``band``.

        With a stopping criterion ``bar``, the results may be bounds that are only tight enough to
        decide each block's test. Otherwise they are exact.

        The scale of a block ``S[I, J]`` is ``sqrt(‖S[I, I]‖ ‖S[J, J]‖)``.
        """

    def sums(self, band: Band) -> PerBlock:
        """Return the sum of the entries of ``band`` in each block."""

    def spread(self, multipliers: PerBlock) -> Band:
        """Expand per-block multipliers to a band with one multiplier per matrix entry.

        The result is the mean over the shifted partitions. Diagonal blocks have the multiplier 1.

        A multiplier is the factor by which the thresholding rule scales a block. The shifted
        partitions are copies of the block partition with moved boundaries, whose estimates are
        averaged.
        """
