import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcov

import reference


def edges(rows, columns):
    return rows.start, rows.stop, columns.start, columns.stop


@settings(max_examples=200)
@given(st.integers(1, 300), st.integers(1, 9))
def test_matches_the_papers_construction_and_covers_each_entry_once(p, k0):
    blocks = jaxcov.partition(p, k0)
    ours = sorted(
        (level, *edges(*block)) for level, block in zip(blocks.level, blocks, strict=True)
    )
    assert ours == sorted((level, *edges(r, c)) for level, r, c in reference.walk(p, k0))
    cover = np.zeros((p, p), int)
    for rows, columns in blocks:
        cover[rows, columns] += 1
        cover[columns, rows] += rows != columns
    assert (cover == 1).all()


@given(st.integers(40, 3000), st.integers(1, 9))
def test_distance_lemma(p, k0):
    b = jaxcov.partition(p, k0)
    d = np.maximum(b.row_stop - b.row_start, b.column_stop - b.column_start)
    assert (b.column_start - (b.row_stop - 1) >= d)[d >= 4 * k0].all()


def test_known_counts():
    assert np.bincount(jaxcov.partition(24, 1).level).tolist() == [58, 26, 8, 1]
    assert np.bincount(jaxcov.partition(400).level).tolist() == [198, 96, 43, 18, 6]


@pytest.mark.parametrize("args", [(0,), (2.5,), (10, 0), (10, True)])
def test_bad_sizes(args):
    with pytest.raises((TypeError, ValueError), match="integer of at least 1"):
        jaxcov.partition(*args)
