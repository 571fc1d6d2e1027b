"""Checks the options for unordered columns, and makes their estimate independent of their order.

Several steps of a fit depend slightly on the order of the columns: the starting vectors of the
factors, the draws in EM, the columns that tuning uses, and all rounding errors. So the columns are
first sorted into a *canonical order*, which depends only on their values, and the estimate is put
back into the user's order at the end.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxcov._blocks.options import Options
from jaxcov._linalg import banded
from jaxcov._linalg.band_matrix import BandMatrix
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import fixed_noise
from jaxcov._statistics.centres import Centre, find_centre
from jaxcov._statistics.data import Data, select_columns
from jaxcov._statistics.sample import weighted_deviations
from jaxcov._statistics.sums import Sums
from jaxcov._targets.parts import Parts

Order = Int[Array, " p"]

_NEEDS_AN_ORDER = "needs an order of the columns, so it cannot be used with geometry=Unordered()"


def without_blocks(options: Options, parts: Parts, regions: int | None) -> Options:
    """Return the options under which block thresholding keeps only the diagonal.

    Raises:
        ValueError: If an option, or one of the ``parts`` of the target, needs an order.
    """
    for name in ("k0", "max_block_size", "shifts"):
        if (getattr(options, name) or 0) > 1:
            raise ValueError(f"{name} describes block thresholding, which {_NEEDS_AN_ORDER}.")
    if regions:
        raise ValueError(f"regions groups neighbouring columns, which {_NEEDS_AN_ORDER}.")
    for part in parts:
        if not part.ignores_order:
            raise ValueError(f"The part {part.name!r} of target {_NEEDS_AN_ORDER}.")
    return options.replace(k0=1, max_block_size=0.0)


def require_shrinkage(options: Options) -> None:
    """Raise if the estimate would consist of block thresholding alone."""
    if isinstance(options.shrinkage, float) and options.shrinkage == 0:
        raise ValueError(
            f'Block thresholding {_NEEDS_AN_ORDER}. Pass lambda0="auto", or a target and a '
            "shrinkage, such as the options of an earlier tuning."
        )


def _key_of_rows(data: Data) -> Float[Array, " p"]:
    """Return the inner product of each standardised column with one pseudo-random vector."""
    data = data._replace(base=None)
    centre, _ = find_centre(data)
    rows = weighted_deviations(data, centre)
    projection = jnp.sum(rows * fixed_noise(len(rows), 1, rows.dtype), axis=0)
    return projection * banded.inverse_scale(jnp.sum(rows * rows, axis=0))


def _key_of_band(band: Band) -> Float[Array, " p"]:
    """Return the sum of each column's squared correlations."""
    return jnp.sum(banded.to_dense(banded.correlation(band)) ** 2, axis=1)


def canonical_order(table: Data | Sums) -> Order:
    """Return an order of the columns that depends on their values and not on their positions.

    The order looks random, so that its first columns are a fair sample of all.
    """
    table = lax.stop_gradient(table)
    key = _key_of_rows(table) if isinstance(table, Data) else _key_of_band(table.scatter)
    return jnp.argsort(key)[np.random.default_rng(0).permutation(len(key))]


def _permuted_band(band: Band, order: Order) -> Band:
    """Permute the rows and columns of a matrix that is either diagonal or stored in full."""
    if band.shape[1] == 1:
        return band[order]
    # Whole rows are much quicker to gather than single entries.
    return banded.from_dense(banded.to_dense(band)[order].T[order], band.shape[1])


def in_order(table: Data | Sums, order: Order) -> Data | Sums:
    """Permute the columns of data or of its sums."""
    return select_columns(table, order) if isinstance(table, Data) else permuted_sums(table, order)


def permuted_sums(table: Sums, order: Order) -> Sums:
    """Permute the columns of sums that have either one diagonal or all of them."""
    sums = table.bands(lambda band: _permuted_band(band, order))
    sums = sums._replace(centre=table.centre[:, order])
    pairs = sums.pairs
    if pairs is None or pairs.first is None or pairs.second is None:
        return sums
    swapped = banded.partners(order, pairs.first.shape[1]) < order[:, None]
    pairs = pairs._replace(
        first=jnp.where(swapped, pairs.second, pairs.first),
        second=jnp.where(swapped, pairs.first, pairs.second),
    )
    return sums._replace(pairs=pairs)


def in_users_order(matrix: BandMatrix, centre: Centre, order: Order) -> tuple[BandMatrix, Centre]:
    """Undo the permutation ``order`` in a covariance and a mean of permuted columns."""
    places = jnp.argsort(order)
    loadings = None if matrix.loadings is None else matrix.loadings[places]
    return BandMatrix(_permuted_band(matrix.band, places), loadings), centre[:, places]
