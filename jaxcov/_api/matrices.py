"""Functions of a dense covariance matrix that the user already has."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcov._api.options import Lambda0, given_or_default, is_auto, read_options
from jaxcov._blocks.grid_partition import AnyLayout
from jaxcov._blocks.options import Options
from jaxcov._columns.geometry import read_geometry
from jaxcov._estimate.assembly import from_sample, needs, with_matrix
from jaxcov._estimate.estimate import Estimate
from jaxcov._input.fields import columns_on
from jaxcov._input.table import read_square
from jaxcov._input.to_device import load_symmetric
from jaxcov._linalg import banded, spectrum, structured
from jaxcov._linalg.numerics import nan_unless
from jaxcov._runtime import memory
from jaxcov._runtime.arguments import scalar, whole_number
from jaxcov._runtime.devices import to_host
from jaxcov._runtime.launch import run
from jaxcov._runtime.tracing import Scalar, is_traced
from jaxcov._statistics.sample import Sample
from jaxcov._targets.target import Target


def _threshold(
    S: Array,
    n: Scalar,
    lambda0: Scalar,
    options: Options,
    target: Target | None,
    *,
    layout: AnyLayout,
) -> Array:
    wanted = needs(target, layout)
    band = banded.from_dense(S, len(S) if any(wanted[1:]) else wanted.width)
    sample = with_matrix(Sample(band, jnp.zeros((2, len(S)), S.dtype), n, len(S)), wanted)
    matrix = from_sample(sample, lambda0, options, target, layout)._matrix
    return nan_unless(jnp.all(jnp.diagonal(S) >= 0), structured.dense(*matrix))


def threshold(
    S: Any, n: int, lambda0: Lambda0 = None, **options: Any
) -> Float[Array, "*batch p p"]:
    """Block-threshold a sample covariance or correlation matrix.

    Args:
        S: Symmetric matrices of shape ``(..., p, p)``. They need not be positive semi-definite.
        n: The number of rows that ``S`` was computed from.
        lambda0: As in `fit`, but not ``"auto"``, which needs rows to hold out.
        **options: As in `fit`.

    Examples:
        >>> Sigma = jaxcov.threshold(jnp.cov(X, rowvar=False), len(X), 1.0)
        >>> bool(jnp.allclose(Sigma, jaxcov.estimate(X, 1.0), atol=1e-5))
        True
    """
    if is_auto(lambda0):
        raise ValueError(
            'lambda0="auto" holds rows out, and S has none. Use jaxcov.estimate(X, "auto").'
        )
    table, n = read_square(S, "S"), whole_number("n", n, minimum=2)
    columns = columns_on(table, read_geometry(options.pop("geometry", None)))
    (parsed, target), p, space = read_options(options), table.shape[-1], columns.space
    memory.require_dense(table.shape[:-2], p, table.dtype, 1 + memory.DENSE_COPIES, on=table.array)
    value = given_or_default(lambda0, n, p, parsed, space)
    matrix = load_symmetric(table)
    variances = run(jnp.diagonal, (matrix,))
    if not is_traced(variances) and (negative := to_host(variances) < 0).any():
        column = table.column(int(negative.reshape(-1, p).any(axis=0).argmax()))
        raise ValueError(f"Found a negative variance in {column}. Pass a covariance matrix.")
    # No level is skipped: the bound that allows it holds only if S is positive semi-definite.
    shared, layout = (float(n), value, parsed, target), parsed.layout(n, p, None, space)
    return columns.outward(
        run(_threshold, (columns.inward(matrix, -1, -2),), shared, layout=layout), -1, -2
    )


def project_psd(Sigma: Any, floor: Scalar = 0.0) -> Float[Array, "*batch p p"]:
    """The nearest matrix, in Frobenius norm, with no eigenvalue below ``floor``.

    This is the paper's remedy for an indefinite estimate, and keeps its rate of convergence. The
    result is dense and takes ``O(p³)`` time. Its eigenvalues are exact only up to rounding, so pass
    a positive ``floor`` if it will be factored.

    Args:
        Sigma: Symmetric matrices of shape ``(..., p, p)``, or an `Estimate`.
        floor: The least eigenvalue allowed, in the units of ``Sigma``.

    Examples:
        >>> np.array(jaxcov.project_psd([[1.0, 2.0], [2.0, 1.0]]), float).round(3).tolist()
        [[1.5, 1.5], [1.5, 1.5]]
    """
    floor = scalar("floor", floor)
    table = read_square(Sigma.to_dense() if isinstance(Sigma, Estimate) else Sigma, "Sigma")
    memory.require_dense(
        table.shape[:-2], table.shape[-1], table.dtype, memory.EIGH_COPIES, on=table.array
    )
    return run(spectrum.clip, (load_symmetric(table),), (floor,))
