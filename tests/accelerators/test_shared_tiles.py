"""Block norms computed in shared tiles, as on an accelerator, match NumPy's for each block."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcov._blocks.options import Options
from jaxcov._blocks.partition import Layout
from jaxcov._blocks.thresholding import cutter_for
from jaxcov._linalg import banded
from jaxcov._runtime import sizes
from jaxcov._statistics import products

SMALL_CHUNKS = dataclasses.replace(sizes.ACCELERATOR, blocks=2**16)


def measured(S, layout, options, chosen):
    band = banded.from_dense(jnp.asarray(S), layout.width)
    with sizes.using(chosen):
        return jax.jit(lambda band: cutter_for(layout).measure(band, options, None))(band)


def covariance(p):
    X = np.random.default_rng(p).standard_normal((30, p), np.float32).cumsum(axis=1)
    return X.T @ X


@pytest.mark.parametrize(
    ("layout", "norm", "chosen"),
    [
        (Layout(p=203, k0=3, levels=4, shifts=3), "spectral", sizes.ACCELERATOR),
        (Layout(p=410, k0=2, levels=3, shifts=5), "spectral", SMALL_CHUNKS),
        (Layout(p=900, k0=40, levels=3), "spectral", sizes.ACCELERATOR),  # too large to share
        (Layout(p=90, k0=1, levels=3, shifts=2), "frobenius", SMALL_CHUNKS),
    ],
)
def test_each_blocks_norm_and_scale_match_numpy(layout, norm, chosen):
    S = covariance(layout.p)
    found = measured(S, layout, Options(norm=norm), chosen)
    edges = layout._all_edges()

    def norm_of(rows, columns):
        return np.linalg.norm(S[rows, columns], 2 if norm == "spectral" else "fro")

    expected = []
    for slot in zip(*np.nonzero(edges.holds_block), strict=True):
        rows = slice(edges.row_start[slot], edges.row_stop[slot])
        columns = slice(edges.column_start[slot], edges.column_stop[slot])
        scale = np.sqrt(norm_of(rows, rows) * norm_of(columns, columns))
        expected.append([norm_of(rows, columns), scale])
    both = np.stack([found.norm, found.scale], axis=-1)
    np.testing.assert_allclose(both[edges.holds_block], expected, rtol=5e-5)


def test_a_nan_does_not_spread_to_the_other_blocks_of_its_tile():
    layout = Layout(p=100, k0=2, levels=3)
    S = covariance(layout.p)
    S[40, 43] = np.nan
    found = measured(S, layout, Options(), sizes.ACCELERATOR)
    one_at_a_time = measured(S, layout, Options(), sizes.CPU)
    assert np.isnan(found.norm).sum() == 1
    np.testing.assert_allclose(found.norm, one_at_a_time.norm, rtol=5e-5)


@pytest.mark.parametrize("chosen", [sizes.ACCELERATOR, SMALL_CHUNKS])
def test_the_gram_band_computed_in_chunks_matches_numpy(chosen):
    X = np.random.default_rng(0).standard_normal((20, 1111), np.float32)
    with sizes.using(chosen):
        band = jax.jit(lambda X: products.gram(X, 150))(X)
    expected = [np.pad(np.diagonal(X.T @ X, d), (0, d)) for d in range(150)]
    np.testing.assert_allclose(band, np.transpose(expected), atol=1e-4)
