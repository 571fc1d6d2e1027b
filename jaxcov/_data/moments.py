"""`Moments`: all that the estimator needs to know of some rows."""

import dataclasses
from typing import Any

import jax
from jax import Array
from jaxtyping import Float

from jaxcov._data import summaries
from jaxcov._data.summaries import Centre, Summary
from jaxcov._linalg.banded import Band
from jaxcov._runtime.launch import run
from jaxcov._runtime.tracing import Scalar


def _merge(scatter: Band, centre: Centre, other: Summary, m: Scalar, n: Scalar) -> Summary:
    return summaries.merge((scatter, centre), other, m, n)[0]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Moments:
    """The count, the mean and a band of the scatter matrix of some rows, made by `moments`.

    Two merge with ``+`` (or many with ``sum``) into the moments of all their rows. `fit`,
    `estimate` and `precision` take one in place of ``X``, and `tune` a list with one a fold.

    Attributes:
        scatter: ``scatter[i, d]`` sums the products of centred columns ``i`` and ``i + d``.
        count: The number of rows.
        max_block_size: The largest blocks that the band is wide enough for.
    """

    scatter: Float[Array, "*batch p width"]
    _centre: Float[Array, "*batch 2 p"]
    count: int = dataclasses.field(metadata={"static": True})
    max_block_size: float = dataclasses.field(metadata={"static": True})

    @property
    def mean(self) -> Float[Array, "*batch p"]:
        """The mean of the rows."""
        return summaries.rounded(self._centre)

    def __add__(self, other: Any) -> "Moments":
        if isinstance(other, int) and other == 0:  # where sum() starts
            return self
        if not isinstance(other, Moments):
            return NotImplemented
        check_mergeable(self, other)
        if not self.count or not other.count:
            return self if self.count else other
        scatter, centre = run(
            _merge,
            (self.scatter, self._centre, (other.scatter, other._centre)),
            (float(self.count), float(other.count)),
        )
        cap = min(self.max_block_size, other.max_block_size)
        return Moments(scatter, centre, self.count + other.count, cap)

    __radd__ = __add__

    def __repr__(self) -> str:
        *batch, p, _ = getattr(self.scatter, "shape", ("?", "?"))
        return f"Moments(count={self.count}, p={p}, max_block_size={self.max_block_size:g}" + (
            f", batch={tuple(batch)})" if batch else ")"
        )


def check_mergeable(first: Moments, second: Moments) -> None:
    """Refuse moments that describe different things."""
    if first.scatter.shape != second.scatter.shape:
        raise ValueError(
            f"Cannot merge {first!r} with {second!r}: both must have the same columns, "
            "batch and max_block_size."
        )
