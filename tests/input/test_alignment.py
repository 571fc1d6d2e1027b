"""Test label alignment in every entry point, with every container that carries labels."""

import contextlib

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import jaxcov
from jaxcov import simulate
from jaxcov._input.table import as_table
from jaxcov._tuning.splits import read_folds
from jaxcov.sklearn import BlockThresholdCovariance, BlockThresholdCovarianceCV

from reference import ar_data, assert_close, hide

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

NAMES = [f"day {j + 1}" for j in range(12)]
X = ar_data(40, 12) * np.arange(1, 13, dtype=np.float32)
FRAME = pd.DataFrame(X, pd.date_range("2020", periods=40), NAMES)
BY_COLUMN, BY_ROW = (np.random.default_rng(0).permutation(size) for size in (12, 40))
WEIGHTS = pd.Series(np.linspace(0.1, 3, 40), FRAME.index)
FOLDS = pd.Series(np.arange(40) // 8, FRAME.index)

TABLES = {
    "pandas": lambda frame: frame,
    "xarray": xr.DataArray,
    "arrow": lambda frame: pa.Table.from_pandas(frame, preserve_index=True),
    "polars": lambda frame: pl.DataFrame(frame.to_numpy(), list(frame), orient="row"),
    "list of series": lambda frame: [row for _, row in frame.iterrows()],
}
WITH_AN_INDEX = ["pandas", "xarray", "arrow"]
VECTORS = {"pandas": lambda series: series, "xarray": xr.DataArray}


def fit(X, **options):
    return jaxcov.fit(X, 0.7, rule="soft", shrinkage=0.3, **options)


def gather(X, **options):
    return fit(jaxcov.moments(X, max_block_size=11, **options))


def model(**options):
    return BlockThresholdCovariance(0.7, rule="soft", shrinkage=0.3, **options)


def warned(expected=True, text="estimate's order"):
    return pytest.warns(UserWarning, match=text) if expected else contextlib.nullcontext()


# Each function is paired with whether it returns an unlabelled value for each column.
TAKE_ROWS = {
    "log_prob": (lambda x: fit(FRAME).log_prob(x), False),
    "mahalanobis": (lambda x: fit(FRAME).cholesky().mahalanobis(x), False),
    "held_out_loss": (lambda x: jaxcov.held_out_loss(0.7, FRAME, x, shrinkage=0.3), False),
    "batch": (lambda x: fit([FRAME, x]), False),
    "whiten": (lambda x: fit(FRAME).whiten(x), True),
    "on the left": (lambda x: fit(FRAME).__rmatmul__(x), True),
}
TAKE_VECTORS = {
    "@": lambda v: fit(FRAME) @ v,
    "solve": lambda v: fit(FRAME).solve(v),
    "matvec": lambda v: fit(FRAME).matvec(v),
}
TAKE_MATRICES = {
    "threshold": lambda S: jaxcov.threshold(S, 40, 0.7),
    "project_psd": jaxcov.project_psd,
    "sample": lambda S: simulate.sample(jax.random.key(0), S, 3),
    "error_norm": lambda S: model().fit(FRAME).error_norm(S),
}
TAKE_WEIGHTS = {
    "fit": lambda x, w: fit(x, aweights=w),
    "moments": lambda x, w: gather(x, aweights=w),
    "held_out_loss": lambda x, w: jaxcov.held_out_loss(0.7, x, X, shrinkage=0.3, aweights=w),
    "scikit-learn": lambda x, w: model().fit(x, sample_weight=w).covariance_,
    "score": lambda x, w: model().fit(x).score(x, sample_weight=w),
}
TAKE_FOLDS = {
    "tune": lambda x, folds: jaxcov.tune(x, folds=folds).loss,
    "groups": lambda x, folds: BlockThresholdCovarianceCV().fit(x, groups=folds).covariance_,
}


@pytest.mark.parametrize("container", TABLES)
def test_columns(container):
    shuffled = TABLES[container](FRAME.iloc[:, BY_COLUMN])
    for call, by_column in TAKE_ROWS.values():
        wanted = call(X)
        with warned(by_column):
            assert_close(call(shuffled), wanted)
        assert_close(call(TABLES[container](FRAME)), wanted)


@pytest.mark.parametrize("container", ["pandas", "xarray"])
def test_vectors_and_square_matrices(container):
    for call in TAKE_VECTORS.values():
        for operand, wrap in [(FRAME.iloc[0], VECTORS), (FRAME.T, TABLES)]:
            wanted = call(operand.to_numpy())
            with warned():
                assert_close(call(wrap[container](operand.iloc[BY_COLUMN])), wanted)
    S = FRAME.cov()
    for call in TAKE_MATRICES.values():
        assert_close(call(TABLES[container](S.iloc[BY_COLUMN])), call(S.to_numpy()))
        assert_close(call(S.reset_index(drop=True)), call(S.to_numpy()))
    error_norm = TAKE_MATRICES["error_norm"]
    assert_close(error_norm(TABLES[container](S.iloc[::-1, BY_COLUMN])), error_norm(S.to_numpy()))


def test_pandas_on_the_left():
    est = fit(FRAME)
    for left in (FRAME.iloc[0], FRAME):
        wanted = left.to_numpy() @ np.asarray(est)
        assert_close(left @ est, wanted)
        with warned():
            assert_close(left.take(BY_COLUMN, axis=left.ndim - 1) @ est, wanted)


def test_impute_keeps_the_operands_order():
    est, incomplete = fit(FRAME), pd.DataFrame(hide(X, 0.2), columns=NAMES)
    filled = est.impute(incomplete.iloc[:, BY_COLUMN])
    pd.testing.assert_frame_equal(filled, est.impute(incomplete).iloc[:, BY_COLUMN])


@pytest.mark.parametrize("vector", VECTORS)
@pytest.mark.parametrize("container", WITH_AN_INDEX)
def test_rows(container, vector):
    table = TABLES[container](FRAME)
    for calls, values in [(TAKE_WEIGHTS, WEIGHTS), (TAKE_FOLDS, FOLDS)]:
        for call in calls.values():
            if calls is TAKE_WEIGHTS or container == vector:
                wanted = call(X, values.to_numpy())
                assert_close(call(table, VECTORS[vector](values.iloc[BY_ROW])), wanted)


@pytest.mark.parametrize("index", [np.arange(40), np.repeat(FRAME.index[:20], 2)[::-1]])
def test_rows_that_cannot_be_matched_by_label_are_matched_by_position(index):
    for call in TAKE_WEIGHTS.values():
        wanted = call(X, WEIGHTS.to_numpy())
        with warned(text="by position"):
            assert_close(call(FRAME, WEIGHTS.set_axis(index)), wanted)


def test_each_table_of_a_list_has_its_own_index():
    later, wanted = FRAME.shift(40, freq="D"), fit(X, aweights=WEIGHTS.to_numpy())
    assert_close(fit([FRAME, FRAME.iloc[BY_ROW]], aweights=WEIGHTS), [wanted] * 2)
    own = [WEIGHTS.iloc[BY_ROW], WEIGHTS.set_axis(later.index)[::-1]]
    assert_close(fit([FRAME, later], aweights=own), [wanted] * 2)
    held_out = read_folds(FOLDS, as_table([FRAME, FRAME.iloc[BY_ROW]])).held_out
    assert set(BY_ROW[held_out[1, 1]]) == set(held_out[0, 1]) == set(range(8))


def test_streams():
    wanted, chunks = fit(X, aweights=WEIGHTS.to_numpy()), [FRAME.iloc[k::3] for k in range(3)]
    for weights in (WEIGHTS, (WEIGHTS[chunk.index][::-1] for chunk in chunks)):
        assert_close(gather(iter(chunks), aweights=weights), wanted)
    assert_close(gather((row for _, row in FRAME.iterrows()), aweights=WEIGHTS[::-1]), wanted)
    # The data was filtered and the weights were reindexed. The first chunk's labels all occur in
    # the weights' index, but only by coincidence.
    filtered, fresh = FRAME.set_axis(2 * np.arange(40)), WEIGHTS.reset_index(drop=True)
    with warned(text="row 20.*by position"):
        assert_close(gather(iter([filtered[:15], filtered[15:]]), aweights=fresh), wanted)


@pytest.mark.parametrize(
    "folds",
    [
        pd.Series([None, *"ab" * 20][:40], dtype="string"),
        pd.Series([None, *[0, 1] * 20][:40], dtype="Int64"),
        pd.Categorical([None, *"ab" * 20][:40]),
        pl.Series([None, *[0, 1] * 20][:40]),
        np.array(["NaT", *["2020", "2021"] * 20][:40], "M8[D]"),
        [np.nan, *"ab" * 20][:40],
    ],
)
def test_a_missing_fold_label_is_refused(folds):
    with pytest.raises(ValueError, match="missing label"):
        jaxcov.tune(X, folds=folds)
