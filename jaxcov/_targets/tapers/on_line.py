"""Applies tapers to the covariance matrix of columns that are evenly spaced along a line."""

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
    """Tapers for evenly spaced columns on a line, stored as one weight per diagonal."""

    def __init__(self, tapers: Sequence[Taper], space: None, p: int) -> None:
        super().__init__(tapers, space, p)
        widest = max(taper.single_width for taper in tapers)
        self.width = int(min(widest, p))

    @staticmethod
    def refusal(taper: Taper, space: None) -> str | None:
        if taper.by:
            return "a taper with a radius needs Points as the geometry"
        if isinstance(taper.width, tuple):
            return (
                "one taper length per axis needs a Grid as the geometry, but the columns lie on "
                "a plain line"
            )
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
        # Explicit additions fuse into one pass. On a CPU, a sum along the first axis is ten times
        # slower.
        return functools.reduce(jnp.add, tapered)
