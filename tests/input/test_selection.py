"""Test the rule that decides whether an argument names columns by label or by position."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import jaxcov
from jaxcov._columns import labels as labels_module
from jaxcov._columns.columns import Columns
from jaxcov._input.selection import read_column, read_selection

from reference import ar_data, assert_close

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

P = 12
X = ar_data(40, P)
ODD = range(1, 2 * P, 2)
NAMES = [f"v{i}" for i in range(P)]
DAYS = pd.date_range("2020", periods=P, unit="ns")
PAIRS = pd.MultiIndex.from_product([[0, 2, 4], [0, 2, 4, 6]], names=["y", "x"])
MASK = np.isin(np.arange(P), [2, 4])


def labelled(labels, geometry=None):
    found = labels_module.Labels.along(pd.Series(0, labels), -1).unpacked()
    return Columns(found, geometry=geometry)


def chosen(given, labels):
    return read_selection(given, len(labels), labelled(labels), traced=False).tolist()


@pytest.mark.parametrize(
    ("given", "labels"),
    [
        (np.where(MASK), ODD),
        (jnp.nonzero(MASK), NAMES),
        (slice(2, 5, 2), ODD),
        (pd.Index([5, 9]), ODD),
        (pd.Series(MASK, ODD, object), ODD),
        (pa.array(MASK), ODD),
        (pl.Series(MASK), ODD),
        (pa.array(["v2", "v4"]), NAMES),
        (list(jnp.array([2, 4])), NAMES),
        ((2, 4), NAMES),
        ([2, 4 - P], range(P)),
        ([2, 4], range(1990, 1990 + P)),
        (["v2", "v4"], [name.encode() for name in NAMES]),
        (DAYS.to_numpy()[MASK].astype("M8[D]"), DAYS),
        (xr.DataArray(DAYS[MASK]), DAYS),
        (PAIRS[MASK].swaplevel(), PAIRS),
    ],
)
def test_unambiguous_forms_are_quiet(given, labels):
    assert chosen(given, labels) == [2, 4]


@pytest.mark.parametrize(
    ("given", "labels", "expected", "message"),
    [
        ([5, 9], ODD, [2, 4], "taken as labels"),
        ([5, 9, 10], ODD, [5, 9, 10], "10 is not one of them"),
        (4, ODD, [4], "4 is not one of them"),
        ([3, 4], np.arange(P) * 1.5, [3, 4], "4 is not one of them"),
        ((2, 5), PAIRS, [2, 5], r"No column has the label \(2, 5\)"),
    ],
)
def test_numbers_that_could_mean_either_give_a_warning(given, labels, expected, message):
    with pytest.warns(UserWarning, match=message):
        assert chosen(given, labels) == expected


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (pd.Index([5, 6]), "Cannot select 6"),
        ([4, 21], "4 is not a label, and 21 is not a position"),
        (np.argwhere(MASK), "flat list"),
        (np.where(MASK.reshape(3, 4)), "mask itself"),
        (slice("a", "b"), "by position"),
    ],
)
def test_errors_name_the_cause(given, message):
    with pytest.raises((ValueError, TypeError), match=message):
        chosen(given, ODD)


def test_repeated_labels_select_all_their_columns():
    assert chosen(["a", "b", "a"], list("abca")) == [0, 1, 3]
    assert chosen("a", list("abca")) == [0, 3]
    with pytest.raises(ValueError, match="each once"):
        chosen(["a", "a", "a"], list("abca"))


def test_an_unknown_label_is_found_in_one_pass(monkeypatch):
    passes = []
    keys = labels_module.Labels.keys.func
    monkeypatch.setattr(
        labels_module.Labels, "keys", property(lambda x: passes.append(x) or keys(x))
    )
    names = [f"v{i}" for i in range(200)]
    with pytest.raises(ValueError, match="Cannot select 'absent'"):
        chosen([*names, "absent"], names)
    assert len(passes) < 5


def test_one_column_follows_the_same_rule():
    assert read_column(pd.Index([5]), P, labelled(ODD)) == 2
    with pytest.warns(UserWarning, match="taken as labels"):
        assert read_column(5, P, labelled(ODD)) == 2
    on_grid = labelled(PAIRS, jaxcov.Grid((3, 4)))
    assert read_column((4, 6), P, on_grid) == 11
    assert read_column((0, 0), P, on_grid) == 0
    with pytest.warns(UserWarning, match="taken as labels"):
        assert read_column((2, 2), P, on_grid) == 5
    with pytest.warns(UserWarning, match="taken as a position"):
        assert read_column((1, 2), P, on_grid) == 6


def test_labels_that_are_lost_under_jit_give_a_warning():
    def traced(labels, given):
        est = jaxcov.fit(pd.DataFrame(X, columns=labels), 0.7, rule="soft", shrinkage=0.3)
        jax.eval_shape(lambda est: est.select(given).diagonal(), est)
        return est

    for labels, given in [(ODD, [5, 9]), (ODD, pd.Index([5, 9])), (range(P), pd.Index([5, 9]))]:
        with pytest.warns(UserWarning, match="loses its labels"):
            traced(labels, given)
    with pytest.raises(ValueError, match="loses its labels"):
        traced(NAMES, ["v2"])
    traced(NAMES, [5, 9])
    traced(range(P), [5, 9])
    est = traced(ODD, MASK)
    assert_close(est.select(pd.Index([5, 9])), np.asarray(est)[np.ix_(MASK, MASK)])
