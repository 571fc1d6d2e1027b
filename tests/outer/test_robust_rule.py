"""Test which row statistics mark an outlier, and which are only the long tail of clean rows."""

import numpy as np
import pytest
from scipy import stats

from jaxcov._robust.measures import RowMeasures
from jaxcov._robust.rule import CUTOFF, above_break, excess_of, trimmed_excess_of, weigh

RNG = np.random.default_rng
N = 200
BY_CHANCE = np.full(N, 0.01)
LOG_STD = 0.5


def clean_rows():
    """Return row statistics that are log-normal and, except the typical residual, independent."""
    quantiles = np.exp(LOG_STD * stats.norm.ppf((np.arange(N) + 0.5) / N))
    size, distance, entry, roughness = (RNG(seed).permutation(quantiles) for seed in range(4))
    return RowMeasures(size, distance, entry, distance / 2, roughness)


def weights_with(count, **deviations):
    """Return the weights of ``count`` rows whose statistics are raised above the median.

    Each keyword gives the increase in one statistic, in standard deviations of its logarithm.
    """
    found = clean_rows()
    for name, values in found._asdict().items():
        values[:count] = np.median(values) * np.exp(LOG_STD * deviations.get(name, 0))
    weights = weigh(found, BY_CHANCE).weights
    assert weights[count:].mean() > 0.97
    return weights[:count]


def test_a_row_with_a_large_distance_is_kept_unless_it_is_also_large_or_extreme():
    assert weights_with(2, distance=4.5).min() == 1
    assert weights_with(2, distance=4.5, size=6).max() < 0.3
    assert weights_with(2, distance=9).max() < 0.05


def test_rough_rows_are_downweighted_only_if_many_and_with_large_typical_residuals():
    noisy = {"distance": 3.5, "roughness": 3.5, "typical_residual": 3.5}
    assert weights_with(20, **noisy).max() < 0.1
    assert weights_with(2, **noisy).min() > 0.9
    assert weights_with(20, **(noisy | {"typical_residual": 0})).min() == 1


def test_active_rows_among_quiet_ones_are_kept_unless_their_small_entries_are_large():
    found = clean_rows()
    found.distance[:20] = np.exp(3 * LOG_STD)
    found.typical_residual[20:] /= 1000
    found.typical_residual[:20] = found.distance[:20] / 20
    assert weigh(found, BY_CHANCE).weights[:20].min() == 1
    found.small_entry[:20] *= 1000
    assert weigh(found, BY_CHANCE).weights[:20].max() < 0.1


def test_large_rows_are_found_when_the_clean_rows_have_two_scales():
    squares = np.where(np.arange(N) % 2, 6.0, 1.0) * np.exp(0.1 * RNG(0).standard_normal(N))
    squares[:20] *= 36
    found = RowMeasures(squares, squares, squares / 2, squares / 2, roughness=np.ones(N))
    assert np.mean(excess_of(squares, BY_CHANCE).past(CUTOFF)[:20] == 0) >= 0.5
    weights = weigh(found, BY_CHANCE).weights
    assert weights[:20].max() < 0.05
    assert weights[20:].min() == 1


def test_many_outliers_do_not_inflate_the_standard_deviation():
    logs = 0.5 * RNG(0).standard_normal(4000)
    logs[:1000] += 4
    excess = trimmed_excess_of(np.exp(logs), np.full(4000, 0.01), among=np.ones(4000, bool))
    np.testing.assert_allclose(excess.spread, 0.5, rtol=0.05)
    np.testing.assert_allclose(excess.log_ratio, logs, atol=0.05)


def separated_rows(logs):
    excess = excess_of(np.exp(logs), by_chance=np.full(len(logs), 0.01))
    return np.flatnonzero(above_break(excess, least_break=2.0)).tolist()


@pytest.mark.parametrize("n", [10, 40, 400])
@pytest.mark.parametrize("tail", ["standard_normal", "standard_exponential"])
def test_a_continuous_tail_is_seldom_flagged_as_a_separate_group(tail, n):
    draws = getattr(RNG(0), tail)((500, n))
    assert np.mean([bool(separated_rows(logs)) for logs in draws]) < 0.06


def test_every_separated_group_is_flagged_but_not_a_single_extreme_row_below_it():
    logs = np.linspace(1, -1, 200)
    logs[:30] += 5
    logs[:10] += 20
    logs[30] += 1
    assert separated_rows(logs) == list(range(30))
