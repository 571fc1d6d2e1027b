"""Operations on arrays that are already on the device make no host-to-device transfers."""

import jax
import jax.numpy as jnp
import pytest

import jaxcov

from reference import ar_data, assert_close

pytestmark = pytest.mark.slow


def test_products_solves_and_scores_under_a_transfer_guard():
    X = jnp.asarray(ar_data(30, 7))
    est, v = jaxcov.fit(X, 0.7, shrinkage=0.3), X[0]

    def uses():
        return est @ v, X @ est, est.solve(v), est.logdet(), est.log_prob(X), est.mahalanobis(v)

    with jax.transfer_guard_host_to_device("disallow"):
        guarded = uses()
    for found, expected in zip(guarded, uses(), strict=True):
        assert_close(found, expected)
