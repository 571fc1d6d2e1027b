"""A batch that is split among threads gives the same result as a single program."""

import jax
import numpy as np
import pytest

import jaxcov
from jaxcov._runtime import launch

import reference
from reference import ar_data, assert_close

pytestmark = pytest.mark.slow

BATCH = np.stack([ar_data(40, 25, seed=seed) for seed in range(10)])


@pytest.fixture
def parts(monkeypatch):
    """Simulate three cores, and record the batch shape of each program that is launched."""
    shapes, run = [], launch.run

    def noting(kernel, batched, *args, **keywords):
        shapes.append(launch.first_array(batched).shape[:-2])
        return run(kernel, batched, *args, **keywords)

    monkeypatch.setattr(launch, "run", noting)
    monkeypatch.setattr(launch, "core_count", lambda: 3)
    monkeypatch.setattr(launch, "_LEAST", 1)
    return shapes


def test_uneven_parts_of_a_nested_batch_on_another_device(parts):
    device = jax.devices()[1]
    est = jaxcov.fit(jax.device_put(BATCH.reshape(2, 5, 40, 25), device), 0.7)
    assert parts == [(4,)] * 3
    expected = np.reshape([reference.estimate(x, 0.7) for x in BATCH], (2, 5, 25, 25))
    assert_close(est.to_dense(), expected)
    assert_close(est.mean, BATCH.mean(axis=1).reshape(2, 5, 25))
    assert all(x.committed and x.devices() == {device} for x in jax.tree.leaves(est))


def test_missing_values_weights_and_the_callers_float64(parts, x64):
    rows = np.array([reference.hide(x, 0.1) for x in BATCH], float)
    a = np.random.default_rng(0).uniform(1, 3, (10, 40))
    found = jaxcov.estimate(rows, 0.7, nan_policy="omit", aweights=a)
    assert len(parts) == 3 and found.dtype == np.float64 and not found.committed
    expected = [reference.estimate_with_missing(rows[i], 0.7, aweights=a[i]) for i in range(10)]
    np.testing.assert_allclose(found, expected, atol=1e-10)


def test_a_batch_is_not_split_when_an_argument_is_traced(parts):
    slope = jax.grad(lambda gamma: jaxcov.estimate(BATCH, 9.0, shrinkage=gamma)[:, 0, 1].sum())(0.5)
    assert parts == [(10,)]
    assert_close(slope, -sum(np.cov(x.T)[0, 1] for x in BATCH))
