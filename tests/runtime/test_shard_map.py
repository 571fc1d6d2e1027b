"""Results are the same inside a user's ``shard_map``, with its default checks, as outside."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh
from jax.sharding import PartitionSpec as P

import jaxcov
from jaxcov import simulate

from reference import ar_data, assert_close

pytestmark = pytest.mark.slow

FIT = {"rule": "soft", "shrinkage": 0.4, "shifts": 2, "max_block_size": 4}
X = np.stack([ar_data(30, 70, seed=seed) for seed in range(2)])
KEY = jax.random.key(0)


def methods(x):
    est = jaxcov.fit(x, 0.7, **FIT)
    return est.solve(X[0, 0]), est.log_prob(x), est.whiten(x), est @ x[0], est.sample(KEY, 2)


def one_estimate_for_all(x):
    est = jaxcov.fit(X[0], 0.7, **FIT)
    return est.solve(x[0]), est.mahalanobis(x), jaxcov.estimate(X[0], jnp.abs(x[0, 0]), **FIT)


def matrices(x):
    S = jaxcov.sample_covariance(x[:, :9])
    return (
        jaxcov.threshold(S, 30, 0.7, method="svd"),
        jaxcov.project_psd(S, 0.5),
        jaxcov.precision(x[:, :9], 9.0),
        jaxcov.sparse_threshold(x[:, :9], 1.0),
        simulate.sample(KEY, S, 3),
    )


def many_rows(x):
    return jaxcov.tapering(jaxcov.moments(jnp.tile(x[:, :3], (150, 1)), max_block_size=1), 2)


def models(x):
    key = jax.random.fold_in(KEY, (1000 * jnp.abs(x[0, 0])).astype(int))
    return simulate.setting1(key, 9), simulate.setting2(key, 100), simulate.groups(key, 9)


def gradients(x):
    def loss(x, lambda0):
        return jaxcov.held_out_loss(lambda0, x[:20], x[20:], **FIT)

    projected = jax.grad(lambda S: jaxcov.project_psd(S, 0.5)[0, 1])(x[:, :4].T @ x[:, :4] / 30)
    return jax.grad(loss, (0, 1))(x, 0.7 + 0 * x[0, 0]), projected


def tuning(x):
    return jaxcov.tune(x[:, :12], max_block_size=2, shifts=1).loss


@pytest.mark.parametrize(
    "f", [methods, one_estimate_for_all, matrices, many_rows, models, gradients, tuning]
)
def test_same_as_outside(f):
    # Nothing varies along the second axis, and the checks must be able to tell.
    mesh = Mesh(np.reshape(jax.devices(), (2, 2)), ("data", "idle"))

    def batched(X):
        return jax.lax.map(f, X)

    inside = jax.jit(jax.shard_map(batched, mesh=mesh, in_specs=P("data"), out_specs=P("data")))
    outside = np.array(list(map(f, X))) if f is tuning else jax.jit(batched)(X)  # slow to compile
    jax.tree.map(lambda a, b: assert_close(a, b, 1e-4), inside(X), outside)


def test_without_jit():
    def f(x):
        return jaxcov.fit(x, 0.7, **FIT).solve(x[:, 0, :, None])

    mesh, data = Mesh(jax.devices()[:2], "data"), jnp.asarray(X[..., :12])
    inside = jax.shard_map(f, mesh=mesh, in_specs=P("data"), out_specs=P("data"))
    assert_close(inside(data), f(data))
