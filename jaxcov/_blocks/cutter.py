"""`Cutter`: the way from a band to its blocks and back, which a line and a grid each have."""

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

# How far rounding may move a bound on a norm.
_MARGIN = 2e-5


class Norms(NamedTuple):
    """The norms of some square blocks.

    Attributes:
        norm: Each block's norm.
        sqrt_d: For a block on the diagonal, the root of its side. Under the Frobenius norm that is
            its effective side, which is smaller where its columns are alike.
    """

    norm: Array
    sqrt_d: Array

    @classmethod
    def of(cls, blocks: Float[Array, "blocks size size"], options: Options) -> "Norms":
        """Measure a batch of blocks."""
        if options.norm == "spectral":
            norm = spectral_norm(blocks, options.method)
            return cls(norm, jnp.full_like(norm, blocks.shape[-1] ** 0.5))
        norm = frobenius_norm(blocks)
        per_norm = lax.stop_gradient(1 / nonzero(norm))  # keeps the quotient's derivative in range
        return cls(norm, ONE_EACH.trace(blocks) * per_norm / nonzero(norm * per_norm))


class Measurements(NamedTuple):
    """What is measured of each block ``I x J``.

    Attributes:
        norm: ``‖S[I, J]‖``.
        scale: ``sqrt(‖S[I, I]‖ ‖S[J, J]‖)``.
        d: The block's side, or its effective side under the Frobenius norm.
    """

    norm: PerBlock
    scale: PerBlock
    d: PerBlock


def scale_of(row_norm: Array, column_norm: Array) -> Array:
    """`Measurements.scale`. The roots are taken first, because the product could overflow."""
    return safe_sqrt(row_norm) * safe_sqrt(column_norm)


class Sized(NamedTuple):
    """The `Measurements` of some blocks that depend on the data, or bounds on them."""

    norm: Array
    scale: Array


class Bar(NamedTuple):
    """What measurements must settle, so that the rest of the work on them may be spared.

    Attributes:
        ratio: Whether each block's norm is above this many times its scale.
        graded: Whether the norm and the scale of a block that is above it must also be exact.
    """

    ratio: PerBlock
    graded: bool

    def is_open(self, lower: Sized, upper: Sized) -> Array:
        """Whether these bounds on some blocks, whose ratios the bar has, leave any unsettled."""
        may_pass = upper.norm * (1 + _MARGIN) > self.ratio * lower.scale
        if self.graded:
            return jnp.any(may_pass)
        passes = lower.norm * (1 - _MARGIN) > self.ratio * upper.scale
        return jnp.any(may_pass & ~passes)


class Cutter(Protocol):
    """Goes between a band and the blocks of one layout."""

    @property
    def layout(self) -> AnyLayout:
        """Where the blocks are."""

    def sides(self, dtype: DTypeLike) -> PerBlock:
        """The side of each block, as if it were whole."""

    def measure(self, band: Band, options: Options, bar: Bar | None) -> Measurements:
        """Measure every block: exactly or, given a bar, at least well enough to settle it."""

    def sums(self, band: Band) -> PerBlock:
        """The sum of the band's entries in each block."""

    def spread(self, multipliers: PerBlock) -> Band:
        """Each entry's multiplier, averaged over the shifts. Diagonal blocks are kept whole."""
