"""Tapers on a plain line."""

import functools
from collections.abc import Iterator, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import matmul
from jaxcov._targets.tapers import curves
from jaxcov._targets.tapers.taper import Bands, Taper, Tapers, TaperShares, doubling_widths


class OnLine(Tapers[None, tuple[Band, ...]]):
    """Tapers on a plain line, where each has one weight for each diagonal."""

    def __init__(self, tapers: Sequence[Taper], space: None, p: int) -> None:
        super().__init__(tapers, space, p)
        widest = max(taper.single_width for taper in tapers)
        self.width = int(min(widest, p))

    @staticmethod
    def refusal(taper: Taper, space: None) -> str | None:
        if taper.by:
            return "a radius needs Points"
        if isinstance(taper.width, tuple):
            return "such a width needs a Grid, and not a plain line"
        return None

    @staticmethod
    def candidates(
        space: None, in_patches: None, taper_length: float, diagonals: int, dense: bool
    ) -> Iterator[Taper]:
        for width in doubling_widths(diagonals, dense):
            yield Taper(width)

    def profiles(self, shares: TaperShares) -> Array:
        lags = np.arange(self.width)
        table = [curves.by_lag(lags / taper.single_width, taper.flat) for taper in self.tapers]
        return matmul(shares, np.array(table, shares.dtype))

    def apply(self, band: Band, profile: Array) -> Band:
        return band * profile[None, :]

    def store(self, bands: Bands) -> tuple[Band, ...]:
        return tuple(bands)

    def blend(self, stored: tuple[Band, ...], shares: TaperShares) -> Band:
        tapered = map(self.apply, stored, self.profiles(shares))
        # Written out, this is one pass; a CPU is ten times slower to sum along the first axis.
        return functools.reduce(jnp.add, tapered)
