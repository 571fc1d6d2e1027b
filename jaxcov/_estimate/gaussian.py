"""The Gaussian distribution of one factored estimate. NaN marks one that is not definite.

Every function takes its centre, its factorisation and its matrix. Rows come as their values and
what rounding took from those.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxcov._linalg import conditioning, woodbury
from jaxcov._linalg.band_cholesky import Triangular, Vectors
from jaxcov._linalg.conditioning import Given, condition
from jaxcov._linalg.numerics import nan_unless, safe_sqrt, two_sum
from jaxcov._linalg.structured import Factored, Structured, factor_of
from jaxcov._runtime import loops
from jaxcov._runtime.batches import map_independent
from jaxcov._statistics import centres
from jaxcov._statistics.centres import Centre, Rows

LOG_2PI = math.log(2 * math.pi)


def solve(_: Centre, factored: Factored, __: Structured, b: Vectors) -> Vectors:
    """``Σ⁻¹ b``."""
    return nan_unless(factored.root.definite, factored.solve(b)[0])


def logdet(_: Centre, factored: Factored, __: Structured) -> Array:
    """``log det Σ``."""
    return nan_unless(factored.root.definite, factored.logdet())


def _in_order(factored: Factored, matrix: Structured) -> Factored:
    """With a triangular root, so that whitened rows and draws are the same on every device."""
    return factored if isinstance(factored.root, Triangular) else factor_of(*matrix, in_order=True)


def whiten(
    centre: Centre, factored: Factored, matrix: Structured, X: Rows, lost: Rows | None = None
) -> Rows:
    """``L⁻¹ (x - mean)`` for each row."""
    root, update = _in_order(factored, matrix)
    z = root.solve(centres.about(centre, X, lost).T)
    return nan_unless(root.definite, (z if update is None else woodbury.solve_root(update, z)).T)


def unwhiten(centre: Centre, factored: Factored, matrix: Structured, Z: Rows, *_: Rows) -> Rows:
    """The inverse of `whiten`."""
    factored = _in_order(factored, matrix)
    return nan_unless(factored.root.definite, centres.around(centre, factored.colour(Z.T).T))


def mahalanobis(
    centre: Centre, factored: Factored, _: Structured, X: Rows, lost: Rows | None = None
) -> Array:
    """Each row's squared distance from the mean."""
    root, update = factored

    def centred(left: Array, count: int) -> Rows:
        pieces = (centre, X, lost)
        return centres.about(
            *jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, left, count, 1), pieces)
        )

    def of_rows(X: Rows, lost: Rows | None) -> Array:
        z = root.solve(centres.about(centre, X, lost).T)
        return jnp.sum(z * z, axis=0) if update is None else woodbury.squared_norms(update, z)

    if isinstance(root, Triangular):
        found = of_rows(X, lost) if update else root.squared_norms(centred, X.shape[1])
    else:
        singly = jax.tree.map(lambda x: x[:, None], (X, lost))
        found = map_independent(lambda row: of_rows(*row)[0], singly, 4 * X.shape[1])
    return nan_unless(root.definite, found)


def log_prob(
    centre: Centre, factored: Factored, matrix: Structured, X: Rows, lost: Rows | None = None
) -> Array:
    """Each row's log-density."""
    constant = X.shape[1] * LOG_2PI + logdet(centre, factored, matrix)
    return -(constant + mahalanobis(centre, factored, matrix, X, lost)) / 2


def sample(centre: Centre, factored: Factored, matrix: Structured, key: Array, *, n: int) -> Rows:
    """``n`` random rows."""
    return unwhiten(
        centre, factored, matrix, jax.random.normal(key, (centre.shape[1], n), centre.dtype).T
    )


def _given(
    centre: Centre, factored: Factored, matrix: Structured, X: Rows, lost: Rows | None = None
) -> Given:
    given = condition(matrix, factored, centres.about(centre, X, lost)[:, :, None], ~jnp.isnan(X))
    return jax.tree.map(functools.partial(nan_unless, factored.root.definite), given)


def mahalanobis_of_seen(*arguments: Any) -> Array:
    """`mahalanobis` of the entries that are not NaN."""
    complete = ~jnp.any(jnp.isnan(arguments[3]))
    return loops.cond(
        complete, lambda: mahalanobis(*arguments), lambda: _given(*arguments).distance
    )


def log_prob_of_seen(*arguments: Any) -> Array:
    """`log_prob` of the entries that are not NaN."""
    seen = ~jnp.isnan(arguments[3])

    def with_gaps() -> Array:
        _, distance, logdet = _given(*arguments)
        return -(jnp.sum(seen, axis=1, dtype=logdet.dtype) * LOG_2PI + logdet + distance) / 2

    return loops.cond(jnp.all(seen), lambda: log_prob(*arguments), with_gaps)


def conditional_means(
    centre: Centre,
    definite: Array,
    matrix: Structured,
    noise: Array,
    X: Rows,
    lost: Rows | None = None,
) -> Float[Array, "n 2 p"]:
    """Given the entries that are not NaN. Each row comes as a centre, to keep its digits."""
    seen = ~jnp.isnan(X)
    moved = nan_unless(
        definite, conditioning.expected(matrix, noise, centres.about(centre, X, lost), seen)
    )
    high, low = two_sum(centre[:1], moved + centre[1:])
    exact = seen & (noise == 0)[None, :]
    given = lax.stop_gradient(X) + (high - lax.stop_gradient(high))  # with the slope in the noise
    low = jnp.where(exact, 0 if lost is None else lost, low)
    return jnp.stack([jnp.where(exact, given, high), low], axis=1)


def conditional_spreads(
    _: Centre, definite: Array, matrix: Structured, noise: Array, X: Rows, *__: Rows
) -> Rows:
    """The standard deviations about those."""
    return nan_unless(definite, safe_sqrt(conditioning.variances(matrix, noise, ~jnp.isnan(X))))
