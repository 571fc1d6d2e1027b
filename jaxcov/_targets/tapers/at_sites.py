"""Applies tapers to the covariance matrix of scattered sites."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxcov._columns import windows
from jaxcov._columns.sites import Sites
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import matmul
from jaxcov._targets.tapers import curves
from jaxcov._targets.tapers.on_line import OnLine
from jaxcov._targets.tapers.taper import (
    RADIUS,
    ROUGH,
    Bands,
    Taper,
    Tapers,
    TaperShares,
    doubling_widths,
)


class StoredAtSites(NamedTuple):
    """The untapered base matrices, and the weight of each taper at every entry of the band.

    A base matrix, such as the sample covariance, is multiplied entrywise by a taper to give one
    term of the shrinkage target.
    """

    bands: tuple[Band, ...]
    weights: Float[Array, "tapers entries"]


class AtSites(Tapers[Sites, StoredAtSites]):
    """Tapers for scattered sites, as functions of the distance between two sites.

    If the sites have a single coordinate, a taper may instead be a function of the lag between
    their columns in sorted order.
    """

    def __init__(self, tapers: Sequence[Taper], space: Sites, p: int) -> None:
        super().__init__(tapers, space, p)
        widest = max(self._diagonals(taper) for taper in tapers)
        self.width = int(min(widest, p))

    @staticmethod
    def refusal(taper: Taper, space: Sites) -> str | None:
        if taper.by or taper.width in (1, math.inf):
            return None
        if space.coordinates.shape[1] > 1:
            return "sites with several coordinates need a taper radius, as in 'sample, radius 2.5'"
        return OnLine.refusal(taper, None)

    @staticmethod
    def candidates(
        space: Sites, in_patches: Sites, taper_length: float, diagonals: int, dense: bool
    ) -> Iterator[Taper]:
        if space.coordinates.shape[1] == 1:
            most = diagonals if dense else min(diagonals, space.diagonals(taper_length))
            widths = doubling_widths(most, dense)
        else:
            widths = [1, math.inf] if dense else [1]
        for width in widths:
            yield Taper(width)

        radii = []
        for radius in space.taper_lengths:
            if radius > taper_length:
                break
            radii.append(radius)
            if in_patches.diagonals(radius / 4) >= diagonals:
                break  # longer radii would be indistinguishable on the patches
        for by in (RADIUS, ROUGH):
            for radius in radii:
                yield Taper(radius, by=by)

    @staticmethod
    def exceeds_limit(taper: Taper, space: Sites, in_patches: Sites, diagonals: int) -> bool:
        if taper.by:  # radii double, so the longest one kept is about twice the size of a patch
            return in_patches.diagonals(taper.single_width / 3) >= diagonals
        return taper.single_width > 2 * diagonals

    def _diagonals(self, taper: Taper) -> float:
        """Return the number of diagonals on which the taper can be nonzero."""
        if taper.by:
            return self.space.diagonals(taper.single_width)
        return min(taper.single_width, self.space.diagonals(math.inf))

    def _weights(self, distance: Band) -> Iterator[Band]:
        """Yield each taper's weights for a band of distances, ignoring the groups of the sites."""
        lag = np.arange(self.width)[None, :]
        for taper in self.tapers:
            if taper.by:
                u = distance * (self.space.taper_lengths[0] / taper.single_width)
                yield curves.by_distance(u, flat=taper.flat, rough=taper.by == ROUGH)
            else:
                weights = curves.by_lag(lag / taper.single_width, taper.flat)
                yield jnp.broadcast_to(weights.astype(distance.dtype), distance.shape)

    def _within_groups(self, band: Band) -> Band:
        """Set the entries of ``band`` between sites of different groups to zero."""
        return jnp.where(windows.same_group(self.space, self.width), band, 0)

    def profiles(self, shares: TaperShares) -> Array:
        # A weighted sum of tapers is as large as a band here, so `apply` computes it when needed.
        return shares

    def apply(self, band: Band, profile: Array) -> Band:
        band = self._within_groups(band)
        distance = windows.distances(self.space, self.width, band.dtype)
        # Without this barrier, XLA would hoist one band per taper out of the loop over the bases.
        distance, profile = lax.optimization_barrier((distance, profile))
        weighted = map(jnp.multiply, profile, self._weights(distance))
        return band * functools.reduce(jnp.add, weighted)

    def store(self, bands: Bands) -> StoredAtSites:
        distance = windows.distances(self.space, self.width, bands.dtype)
        weights = [self._within_groups(band).ravel() for band in self._weights(distance)]
        return StoredAtSites(weights=jnp.stack(weights), bands=tuple(bands))

    def blend(self, stored: StoredAtSites, shares: TaperShares) -> Band:
        profiles = matmul(shares, stored.weights).reshape(-1, self.p, self.width)
        return functools.reduce(jnp.add, map(jnp.multiply, stored.bands, profiles))
