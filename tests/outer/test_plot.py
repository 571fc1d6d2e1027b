import jax
import numpy as np
import pandas as pd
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


def test_the_downsampled_image_of_a_wide_estimate_keeps_its_peaks(ax):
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


def fitted(geometry, **options):
    X = ar_data(20, len(geometry)) * np.linspace(1, 3, len(geometry))
    return jaxcov.fit(X, 0.5, max_block_size=2, shifts=1, geometry=geometry, **options)


def correlations(est, column):
    dense = np.asarray(est, float)
    return dense[column] / np.sqrt(np.diag(dense) * dense[column, column])


def close(found, expected):
    np.testing.assert_allclose(np.ma.filled(found, np.nan), expected, atol=1e-5)


MASK = np.arange(36).reshape(4, 9) % 7 != 3


@pytest.fixture(scope="module")
def masked():
    return fitted(jaxcov.Grid((4, 9), mask=MASK), factors=1, shrinkage=0.2)


def test_correlation_on_a_masked_map(ax, masked):
    assert plot.correlation(masked, (1, 2), ax=ax) is ax
    expected = np.full((4, 9), np.nan)
    expected[MASK] = correlations(masked, 9)
    close(ax.images[0].get_array(), expected)
    assert ax.images[0].get_clim() == (-1, 1) and ax.lines[0].get_xydata().tolist() == [[2, 1]]
    for position in (9, np.int64(9), jax.numpy.array(9), 9 - MASK.sum()):
        close(plot.correlation(jax.device_get(masked), position).images[0].get_array(), expected)


@pytest.mark.parametrize("column", [(0, 3), (4, 0), (1,), (-1, 0), 31, -32, "a", 1.0, True, [1, 2]])
def test_an_unknown_column_is_refused(masked, column):
    with pytest.raises(ValueError, match="column"):
        plot.correlation(masked, column)


def test_correlation_in_a_slice_and_on_a_circle(ax):
    est = fitted(jaxcov.Grid((2, 3, 4), unordered=(0,)))
    image = plot.correlation(est, (1, 2, 0), ax=ax).images[0]
    close(image.get_array(), correlations(est, 20).reshape(2, 3, 4)[1])
    est = fitted(jaxcov.Grid((12,), periodic=(0,)))
    close(plot.correlation(est, 1).lines[0].get_ydata(), correlations(est, 1))


def test_correlation_along_a_coordinate_breaks_between_groups(ax):
    est = fitted(jaxcov.Points([5, 1, 3, 4, 2], groups=list("ababa")))
    line, mark = plot.correlation(est, 2, ax=ax).lines
    close(line.get_xdata(), [2, 3, 5, np.nan, 1, 4])
    close(line.get_ydata(), np.insert(correlations(est, 2)[[4, 2, 0, 1, 3]], 3, np.nan))
    assert mark.get_xydata().tolist() == [[3, 1]]


@pytest.mark.parametrize("kind", ["plane", "space", "sphere"])
def test_correlation_at_sites(ax, kind):
    xyz = np.random.default_rng(0).uniform([150, -40, 0], [210, 40, 9], (12, 3))
    sites = jaxcov.Points(xyz[:, : 2 + (kind == "space")])
    est = fitted(jaxcov.Points.on_sphere(*xyz.T[:2]) if kind == "sphere" else sites)
    (dots,) = plot.correlation(est, 4, ax=ax).collections
    drawn, given = np.argsort(dots.get_offsets()[:, 0]), np.argsort(xyz[:, 0])
    close(dots.get_offsets()[drawn], xyz[given, :2])
    close(dots.get_array()[drawn], correlations(est, 4)[given])
    close(ax.lines[0].get_xydata(), xyz[4:5, :2])
    assert (ax.get_xlabel() == "longitude") == (kind == "sphere")


def test_correlation_by_label_without_a_geometry(ax):
    X = pd.DataFrame(ar_data(20, 6), columns=["$a_$", 0, ("b", 1), "twin", "twin", "flat"])
    est = jaxcov.fit(X.assign(flat=1.0), 0.5)
    line, _ = plot.correlation(est, "$a_$", ax=ax).lines
    with np.errstate(invalid="ignore"):
        close(line.get_ydata(), correlations(est, 0))
    assert ax.get_title().endswith(r"\$a_\$")
    with pytest.warns(UserWarning, match="both labels and positions"):
        marks = [
            plot.correlation(est, x).lines[1].get_xdata()[0] for x in (0, ("b", 1), np.int64(3))
        ]
    assert marks == [1.5, 2.5, 3.5]
    for column, message in [("twin", "share the label"), ("flat", "no variance")]:
        with pytest.raises(ValueError, match=message):
            plot.correlation(est, column)


def test_an_estimate_with_a_geometry_is_in_the_users_order(ax, masked):
    close(plot.estimate(masked, ax=ax).images[0].get_array().filled(0), masked)
    assert not ax.collections
    image = plot.estimate(masked, window=(5, 20)).images[0].get_array()
    close(image.filled(0), np.asarray(masked)[5:20, 5:20])


def test_a_large_geometry_is_never_made_dense(ax, monkeypatch):
    est = fitted(jaxcov.Grid((3, 400)))
    dense = np.asarray(est)
    monkeypatch.setenv("JAXCOV_MAX_BYTES", "1e6")
    with pytest.raises(ValueError, match=r"plot\.correlation"):
        plot.estimate(est)
    image = plot.estimate(est, window=(300, 800), ax=ax).images[0].get_array()
    close(image.filled(0), dense[300:800, 300:800])
    assert plot.correlation(est, 7).images[0].get_array().shape == (3, 400)
