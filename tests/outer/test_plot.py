import jax
import numpy as np
import pytest
from matplotlib import pyplot as plt

import jaxcov
from jaxcov import plot, simulate

from reference import ar_data


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    figure.canvas.draw()
    plt.close("all")


def test_partition(ax):
    assert plot.partition(400, ax=ax) is ax
    assert [len(c.get_paths()) // 2 for c in ax.collections] == [198, 96, 43, 18, 6]
    assert plot.partition(jaxcov.partition(9)) is not ax


def test_estimate_outlines_the_kept_blocks(ax):
    est = jaxcov.fit(ar_data(30, 40), 0.7, max_block_size=3)
    assert plot.estimate(est, ax=ax) is ax
    np.testing.assert_array_equal(ax.images[0].get_array().filled(0), est)
    assert len(ax.collections[0].get_paths()) == 2 * np.count_nonzero(est.blocks.factor) > 0


def test_an_estimate_fetched_to_the_host(ax):
    est = jaxcov.fit(ar_data(30, 40), 0.7, max_block_size=3)
    image = plot.estimate(jax.device_get(est), ax=ax).images[0].get_array()
    np.testing.assert_array_equal(image.filled(0), est)


def test_a_wide_estimate_keeps_its_peaks(ax):
    X = ar_data(8, 100_000)
    X[:, 54_321] *= 100
    est = jaxcov.fit(X, 6)
    image = plot.estimate(est, ax=ax).images[0].get_array()
    assert image.shape[1] == 1000 and image[0].argmax() == 543
    assert plot.estimate(est, window=(500, 600)).images[0].get_array().shape == (100, 100)
    with pytest.raises(ValueError, match="window"):
        plot.estimate(est, window=(9, 2))


def test_tuning(ax):
    tuning = jaxcov.tune(ar_data(30, 40), loss="frobenius", shifts=1, max_block_size=3)
    scan, descent, chosen = plot.tuning(tuning, ax=ax).lines
    np.testing.assert_array_equal(scan.get_ydata(), tuning.curve.loss)
    np.testing.assert_array_equal(descent.get_xdata(), tuning.history.lambda0)
    assert chosen.get_xdata() == tuning.lambda0
    (bars,) = ax.child_axes
    weights = [bar.get_width() for bar in bars.patches]
    np.testing.assert_allclose([weights[0], sum(weights)], [1 - tuning.shrinkage, 1], atol=1e-5)
    assert bars.texts[1].get_text().startswith(max(tuning.target, key=tuning.target.get))


def test_an_estimate_with_factors(ax):
    est = jaxcov.fit(ar_data(30, 40), 0.7, max_block_size=3, factors=2, shrinkage=0.5)
    image = plot.estimate(est, window=(5, 30), ax=ax).images[0].get_array()
    np.testing.assert_allclose(image.filled(0), np.asarray(est)[5:30, 5:30], atol=1e-6)


def test_monte_carlo(ax):
    results = simulate.Results({"a": np.arange(5.0), "b": np.array([1, 2, np.nan])}, "kl", 9, 9)
    labels = plot.monte_carlo(results, ax=ax).get_xticklabels()
    assert [label.get_text() for label in labels] == ["a", "b\n(1 failed)"]
