"""The tuner's band is narrowed only as far as the correlations allow."""

import numpy as np
import pytest

from jaxcov._input.source import read_source
from jaxcov._keywords import FOR_TUNING, read_keywords
from jaxcov._tuning.defaults import no_wider_than_useful, spec_for

from reference import ar_data

N, P = 200, 300
X, SHARED = ar_data(N, P, 0.6), ar_data(N, 50, 0.0, seed=1)


def width(X, **options):
    given = read_keywords(options, FOR_TUNING)
    source = read_source(X, given.table)
    return no_wider_than_useful(spec_for(source, given), source.load()).width


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_short_correlations_get_a_band(scale):
    assert width(scale * X) == width(np.c_[scale * X, np.ones((N, 9), "f4")]) == 64


def test_a_trend_does_not_widen_the_band_if_a_factor_can_model_it():
    trend = X + 0.5 * SHARED[:, :1]
    assert width(trend) == 64 and width(trend, factors=0) == P


def test_long_correlations_a_weak_cycle_and_one_far_pair_keep_the_whole_matrix():
    assert width(ar_data(N, P, 0.98)) == P
    assert width(X + 0.35 * np.tile(SHARED, P // 50)) == P
    assert width(np.c_[X[:, :-1], X[:, 0] + X[:, -1]]) == P
