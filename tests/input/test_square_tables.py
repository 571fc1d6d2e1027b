"""Test covariance matrices that are passed as rows, and matrices with a blank variable."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxcov
from jaxcov._input import covariance_as_rows
from jaxcov._input.source import TableOptions, read_rows
from jaxcov.sklearn import BlockThresholdCovariance

from reference import ar_data

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

X = ar_data(40, 12)
S = np.cov(X.T)
RNG = np.random.default_rng(0)
BLANK = np.outer(np.arange(12) != 7, np.arange(12) != 7) == 0
SERIES = 290 + RNG.normal(size=79)
WARNING = "covariance or correlation matrix"


def read(table):
    return read_rows(table, TableOptions(omit=True))


@pytest.mark.parametrize(
    "matrix",
    [
        S,
        S[:2, :2],
        S.round(2).tolist(),
        pd.DataFrame(X).corr(),
        pd.DataFrame(X).mask(RNG.random(X.shape) < 0.5).cov(),
        jnp.asarray(S),
        np.stack([S, S]),
        np.where(BLANK, np.nan, S),
        np.where(BLANK, 0, S),
        np.cov((RNG.normal(size=(5, 300)) * np.logspace(-9, 9, 300)).T),
    ],
)
def test_a_covariance_matrix_as_rows_gives_a_warning(matrix):
    with pytest.warns(UserWarning, match=WARNING):
        read(matrix)


@pytest.mark.parametrize(
    "table",
    [
        X[:12],
        X[:12].astype(float) + 1e6,
        np.ones((12, 12)),
        np.zeros((12, 12)),
        np.triu(S),
        RNG.random((100, 100)) < 0.001,
        np.lib.stride_tricks.sliding_window_view(SERIES, 40),
    ],
)
def test_a_square_table_of_rows_is_quiet(table):
    read(table)


@pytest.mark.parametrize(
    "call",
    [
        lambda: jaxcov.fit(S, 1.0),
        lambda: jaxcov.sample_covariance(S),
        lambda: jaxcov.robust_weights(S),
        lambda: jaxcov.held_out_loss(1.0, X, S),
        lambda: jaxcov.moments(S, max_block_size=11),
        lambda: jaxcov.moments(iter(S), max_block_size=11),
        lambda: BlockThresholdCovariance().fit(S),
    ],
)
def test_every_reader_of_rows_warns(call):
    with pytest.raises(UserWarning, match=WARNING):
        call()


@pytest.mark.skipif(not hasattr(jax, "set_mesh"), reason="needs a newer JAX")
def test_a_sharded_matrix_is_examined_in_its_first_shard():
    mesh = jax.make_mesh((2,), ("rows",))
    with jax.set_mesh(mesh), pytest.warns(UserWarning, match=WARNING):
        read(
            jax.device_put(S, jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec("rows")))
        )


def test_a_matrix_on_an_accelerator_is_examined_there(monkeypatch):
    monkeypatch.setattr(covariance_as_rows, "is_in_host_memory", lambda _: False)
    with pytest.warns(UserWarning, match=WARNING):
        read(jnp.asarray(S))


@pytest.mark.parametrize(
    "matrix",
    [
        np.where(BLANK, np.nan, S),
        jnp.where(BLANK & ~np.eye(12, dtype=bool), np.nan, S),
        np.ma.MaskedArray(S, BLANK),
        np.where(BLANK, None, S),
        pd.DataFrame(np.where(BLANK, np.nan, S)).astype("Float64"),
    ],
)
def test_the_error_names_the_blank_variable_of_a_matrix(matrix):
    with pytest.raises(ValueError, match="in column 7 "):
        jaxcov.threshold(matrix, 40, 1.0)
