"""Test what a new user meets first: the default λ₀, indefinite estimates and splitters."""

import warnings

import numpy as np
import pytest
from sklearn.model_selection import KFold

import jaxcov

import reference
from common import run_python
from reference import ar_data, assert_close, hide

pytestmark = pytest.mark.slow

P = 40


def as_matrix(X):
    return jaxcov.threshold(np.cov(X.T).astype("f4"), len(X))


ROUTES = {
    "rows": jaxcov.estimate,
    "moments": lambda X: jaxcov.fit(jaxcov.moments(X, max_block_size=6)),
    "matrix": as_matrix,
    "missing values": lambda X: jaxcov.fit(hide(X, 0.05), nan_policy="omit"),
    "batch": lambda X: jaxcov.fit(np.stack([ar_data(*X.shape, rho=0.0), X])),
    "grid": lambda X: jaxcov.fit(X, geometry=jaxcov.Grid((2, P // 2))),
}


@pytest.mark.parametrize("route", ROUTES)
def test_the_default_lambda0_warns_only_when_it_drops_strong_correlations(route):
    with pytest.warns(jaxcov.BlockDiagonalWarning, match=r'up to 0\.[78].*"auto"') as caught:
        ROUTES[route](ar_data(400, P, rho=0.8))
    assert [warning.filename for warning in caught] == [__file__]
    with warnings.catch_warnings(action="error"):
        ROUTES[route](ar_data(400, P, rho=0.0))
        ROUTES[route](ar_data(400, P, rho=0.15))


def test_lambda0_of_6_does_not_warn_with_enough_rows_or_when_passed_explicitly():
    with warnings.catch_warnings(action="error"):
        jaxcov.fit(ar_data(40_000, 12, rho=0.6))
        jaxcov.fit(ar_data(400, P, rho=0.8), 6)


def test_the_warning_finds_dropped_correlations_in_any_part_of_wide_data():
    X = np.hstack([ar_data(700, 2400, rho=0.0), ar_data(700, 800, rho=0.8)])
    with pytest.warns(jaxcov.BlockDiagonalWarning, match="has dropped"):
        jaxcov.fit(X)


def test_the_error_for_an_indefinite_estimate_names_the_remedy_that_works():
    X = ar_data(150, 60)
    assert np.linalg.eigvalsh(reference.estimate(X, 1.0, shrinkage=0.03)).min() < -0.1
    with pytest.raises(np.linalg.LinAlgError, match=r'held_out_loss.*rule="soft"'):
        jaxcov.fit(X, 1.0, shrinkage=0.03).log_prob(X)
    assert jaxcov.fit(X, 1.0, shrinkage=0.03, rule="soft").is_positive_definite()
    with pytest.raises(np.linalg.LinAlgError, match="variance of column 7 is 0"):
        jaxcov.fit(X * (np.arange(60) != 7), 0.46, shrinkage=0.9).logdet()


def test_a_splitters_pairs_are_taken_as_folds():
    X = ar_data(40, 12)
    wanted = jaxcov.tune(X, folds=np.arange(40) // 8)
    for pairs in (list(KFold(5).split(X)), KFold(5).split(X)):
        assert_close(jaxcov.tune(X, folds=pairs).loss, wanted.loss)
    with pytest.raises(TypeError, match=r"folds.*split\(X\)"):
        jaxcov.tune(X, folds=KFold(5))
    with pytest.raises(ValueError, match="folds must choose among the 40 rows"):
        jaxcov.tune(X, folds=[(range(30), [40])])


def test_a_large_matrix_compiles_under_a_users_jit_with_xlas_default_flags():
    code = """
        import jax, jaxcov
        like = jax.ShapeDtypeStruct((2000, 2000), "float32")
        print(jax.jit(jaxcov.project_psd).lower(like).compile().out_info.shape)
    """
    assert (
        run_python(code, timeout=60, XLA_FLAGS="", JAX_DISABLE_MOST_OPTIMIZATIONS="0")
        == "(2000, 2000)\n"
    )
