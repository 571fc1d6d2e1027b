import jax
import numpy as np
import pytest

from jaxcov._linalg import banded, lanes
from jaxcov._runtime import sizes


@pytest.fixture(params=[sizes.CPU, sizes.ACCELERATOR], ids=["cpu", "accelerator"])
def either_device(request):
    with sizes.using(request.param):
        yield


@pytest.mark.parametrize(("p", "width"), [(256, 1), (300, 7), (300, 75), (300, 76), (40, 7)])
@pytest.mark.usefixtures("either_device")
def test_to_dense_and_its_gradient(p, width):
    rng, (i, j) = np.random.default_rng(0), np.indices((p, p))
    A = rng.standard_normal((2, p, p), np.float32)
    A = (A + A.mT) * (abs(i - j) < width)
    bands = np.stack([np.pad(np.diagonal(A, d, 1, 2), [(0, 0), (0, d)]) for d in range(width)], -1)
    dense, pull_back = jax.vjp(jax.jit(jax.vmap(banded.to_dense)), bands)
    np.testing.assert_array_equal(dense, A)
    np.testing.assert_array_equal(pull_back(dense)[0], bands * np.where(np.arange(width), 2, 1))


@pytest.mark.parametrize(("rows", "width", "columns"), [(1, 1, 1), (5, 3, 4), (17, 40, 70)])
@pytest.mark.usefixtures("either_device")
def test_skew_and_unskew_convert_between_a_strip_and_its_band(rows, width, columns):
    band = np.random.default_rng(0).standard_normal((rows, width), np.float32)
    strip = np.array([np.roll(np.pad(row, (0, rows + columns)), i) for i, row in enumerate(band)])
    np.testing.assert_array_equal(banded.unskew(band, columns), strip[:, :columns])
    np.testing.assert_array_equal(banded.skew(strip, width), band)


@pytest.mark.parametrize(("p", "width"), [(9, 4), (300, 200)])
@pytest.mark.usefixtures("either_device")
def test_the_band_of_an_outer_product(p, width):
    v = np.random.default_rng(0).standard_normal(p, np.float32)
    expected = [np.pad(np.diagonal(np.outer(v, v), d), (0, d)) for d in range(width)]
    np.testing.assert_array_equal(banded.outer(v, width), np.transpose(expected))


@pytest.mark.parametrize("count", [3, 700])
def test_interleaving_rows_and_its_inverse_match_numpy(count):
    rows = np.arange(5.0 * count).reshape(5, count)
    np.testing.assert_array_equal(lanes.interleaved(rows), rows.T.ravel())
    np.testing.assert_array_equal(lanes.deinterleaved(rows.T.ravel(), 5), rows)
