"""What the user should know or do, judged from the rows and from what the estimate left out."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._linalg import banded
from jaxcov._linalg.numerics import nonzero
from jaxcov._runtime.programs import lightly_compiled
from jaxcov._statistics import products
from jaxcov._targets import mixture
from jaxcov._targets.parts import Parts
from jaxcov._tuning.objective import Choice
from jaxcov._tuning.prepared import Prepared

# Standard errors by which a difference must stand out; squared correlations are far from normal.
_CLEAR = 4.0
# Correlations of this size between distant columns are too much to leave out.
_STRONG = 0.2
# A column has a partner if their correlation is this large, after the factors and beyond noise.
_PARTNER = 0.5

WILD_ROW = (
    "Row {} is far larger than the others{} and dominates the estimate. Check it for a fill value "
    "or other units, and drop or clip such rows."
)
UNORDERED = (
    "Neighbouring columns are no more correlated than distant ones, so their order seems to carry "
    "no information. If they have a natural order, restore it. If not, compare with "
    'factors="auto", sklearn.covariance.LedoitWolf or, if few pairs are correlated, '
    "jaxcov.sparse_threshold."
)
NOT_BANDABLE = (
    "Distant columns stay correlated, so the data does not look bandable, and this estimate is a "
    'band. Tune on the rows with factors="auto", or pass a larger max_block_size.'
)
FLATTENED = (
    "Columns {0} apart are much more alike than those between, as in a flattened grid or a stack "
    "of channels. If that is what they are, pass geometry=jaxcov.Grid({1}), and list any axis of "
    "channels in its unordered=."
)
NEEDS_FLOAT64 = (
    "The columns are so nearly dependent that float32 limits the estimate. Turn on JAX's x64 mode, "
    'with jax.config.update("jax_enable_x64", True), and pass float64 data.'
)


class AdviceWarning(UserWarning):
    """Tuning found something to act on. The text is that of `Tuning.advice`."""


class Diagnosis(NamedTuple):
    """The findings. Those about distance are false if the band is too narrow to tell."""

    unordered: Any
    not_bandable: Any
    wild_rows: Any = None
    floor_binds: Any = False
    period: Any = None

    def advice(self, p: int) -> str | None:
        """What to say. A wild row makes all columns look alike, so it hides the other findings."""
        rows = np.asarray([-1] if self.wild_rows is None else self.wild_rows)
        if (rows >= 0).any():
            *where, _ = np.argwhere(rows >= 0)[0].tolist()
            first, *others = (str(row) for row in rows[*where] if row >= 0)
            first += f" of data set {where}" if where else ""
            also = f", as {'are rows' if others[1:] else 'is row'} {' and '.join(others)},"
            return WILD_ROW.format(first, also if others else "")
        findings = [(self.unordered, UNORDERED), (self.not_bandable, NOT_BANDABLE)]
        if lag := 0 if self.period is None else int(np.max(self.period)):
            shape = "shape, mask=mask" if p % lag else (p // lag, lag)
            findings = [(True, FLATTENED.format(lag, shape))]
        findings.append((self.floor_binds, NEEDS_FLOAT64))
        return " ".join(text for found, text in findings if np.any(found)) or None


@lightly_compiled
def diagnose(
    fold: Prepared, choice: Choice, columns: Any, *, parts: Parts, k0: int, free: bool
) -> tuple[Array, Array]:
    """Whether the columns look unordered, and whether the estimate is too narrow.

    Both compare correlations near the diagonal with those in the band's outer half.
    ``columns`` counts the whole table's, and ``free`` says that the estimate might fill it.
    """
    S, n, p = fold.sample.S, fold.sample.n, fold.sample.p
    width, rows = S.shape[1], fold.sample.counts
    if rows is not None and rows.ndim:  # the pairs are as noisy as their harmonic mean of rows
        n = jnp.sum(rows > 0, dtype=S.dtype) / jnp.sum(jnp.where(rows > 0, 1 / nonzero(rows), 0))
    lag, reach = jnp.arange(width), jnp.minimum(width, p)
    pairs = banded.outer(fold.scoring_alone.scored.astype(S.dtype), width)
    counts = jnp.sum(pairs, axis=0)

    def mean(values: Array, lags: Array) -> tuple[Array, Array]:
        count = jnp.maximum(jnp.sum(jnp.where(lags, counts, 0)), 1)
        return jnp.sum(jnp.where(lags, jnp.sum(values * pairs, axis=0), 0)) / count, count

    R, outer_half = banded.correlation(S), lag >= reach // 2
    squares = R * R

    def stands_out(values: Array, distance: Array) -> Array:
        far, _ = mean(values, outer_half)
        variance, _ = mean((values - far) ** 2, outer_half)
        near, count = mean(values, (lag > 0) & (lag <= distance))
        clear = near - far > _CLEAR * jnp.sqrt(variance / count)
        return clear & (distance <= jnp.maximum(k0, reach // 4))

    # Interleaved series are correlated only at their period, so look at several distances. In a
    # cycle, such as a day, distant columns may be as strongly correlated, with the other sign.
    distances, at_each = jnp.array([1, k0, 2 * k0, 4 * k0]), jax.vmap(stands_out, (None, 0))
    ordered = jnp.any(at_each(squares, distances) | at_each(R, distances))

    left = squares
    if (
        kept := mixture.blend(fold.built, fold.sample.space, parts, choice.weights).loadings
    ) is not None:
        rest = S - choice.shrinkage * products.gram(kept.T, width)
        left = (rest * banded.outer(banded.inverse_scale(S[:, 0]), width)) ** 2
    noise = 2 / (n - 1)  # twice what independent columns give
    too_narrow = (mean(left, outer_half)[0] > _STRONG**2 + noise) & (not free)
    # Where the order says nothing, only pairs that no part can pick out are worth a word. The band
    # shows a share of all pairs, and so that share of them.
    strong = left > jnp.maximum(_PARTNER**2, (2 * jnp.log(jnp.asarray(p, S.dtype)) + 2) * noise)
    partners = jnp.sum(strong & (lag > 0)[None, :] & (pairs > 0), dtype=S.dtype)
    lost = too_narrow | (partners > jnp.maximum(counts[0] * jnp.minimum(reach / columns, 1) / 4, 2))
    judged = reach >= 3 * k0 + 2
    return judged & ~ordered & lost, judged & ordered & too_narrow
