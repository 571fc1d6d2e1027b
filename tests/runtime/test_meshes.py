import math
import re
import socket
import subprocess

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxcov
from jaxcov import simulate

import reference
from common import ROOT, one_device_environment, python_command
from reference import ar_data, assert_close

pytestmark = pytest.mark.slow

KINDS = pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto])
OPTIONS = {"rule": "soft", "max_block_size": 5, "shrinkage": 0.3}
X = ar_data(96, 232) + np.linspace(0, 1, 96, dtype=np.float32)[:, None]


def shard(X, kind, spec, shape=(4, 1)):
    return jax.device_put(X, NamedSharding(jax.make_mesh(shape, ("a", "b"), (kind,) * 2), spec))


@KINDS
@pytest.mark.parametrize(
    ("spec", "shape"), [(P("a"), (4, 1)), (P(None, "a"), (4, 1)), (P("a", "b"), (2, 2))], ids=str
)
def test_gives_the_one_device_result_without_gathering(kind, spec, shape):
    sharded, plain = shard(X, kind, spec, shape), jaxcov.fit(X, 0.7, **OPTIONS)
    est = jaxcov.fit(sharded, 0.7, **OPTIONS)
    dense = est.to_dense()
    assert_close(dense, reference.estimate(X, 0.7, **OPTIONS))
    assert_close(est.mean, plain.mean)
    assert_close(est.blocks.factor, plain.blocks.factor)
    parts = 232 // sharded.addressable_shards[0].data.shape[1]
    assert dense.addressable_shards[0].data.shape == (232 // parts, 232)

    compiled = jax.jit(lambda X: jaxcov.estimate(X, 0.7, **OPTIONS)).lower(sharded).compile()
    assert_close(compiled(sharded), dense)
    text = compiled.as_text()
    assert "all-gather" not in text
    assert "all-reduce" in text or "collective-permute" in text
    tall = [dims for dims in re.findall(r"f32\[([\d,]+)\]", text) if "96" in dims.split(",")]
    assert all(math.prod(map(int, dims.split(","))) < X.size / 2 for dims in tall)


@pytest.mark.parametrize(
    "options",
    [
        {"shifts": 3, "standardize": True, "assume_centered": True, "rule": "soft"},
        {"norm": "frobenius", "max_block_size": math.inf, "rule": "soft"},
        {"max_block_size": 0, "k0": 25},
    ],
)
def test_halos_that_span_several_devices(options):
    data = X[:, :68]
    est = jaxcov.fit(shard(data, AxisType.Explicit, P(None, ("a", "b")), (2, 2)), 0.5, **options)
    assert_close(est, reference.estimate(data, 0.5, **options))
    assert_close(est.blocks.threshold, jaxcov.fit(data, 0.5, **options).blocks.threshold)


@KINDS
def test_batches_stay_sharded(kind):
    batch = np.stack([ar_data(30, 21, seed=seed) for seed in range(8)])
    sharded, expected = (
        shard(batch, kind, P("a")),
        [reference.estimate(x, 0.7, **OPTIONS) for x in batch],
    )

    def f(X):
        return jaxcov.estimate(X, 0.7, **OPTIONS)

    compiled = jax.jit(f).lower(sharded).compile()
    assert not re.search("all-gather|all-to-all|collective-permute", compiled.as_text())
    with jax.set_mesh(sharded.sharding.mesh):
        mapped = jax.vmap(f)(sharded)
    for result in (f(sharded), compiled(sharded), mapped):
        assert_close(result, expected)
        assert result.addressable_shards[0].data.shape == (2, 21, 21)


@KINDS
def test_everything_else_accepts_sharded_data(kind):
    sharded, plain = shard(X, kind, P(None, "a")), jaxcov.fit(X, 0.7, **OPTIONS)
    with jax.set_mesh(sharded.sharding.mesh):
        est = jaxcov.fit(sharded, 0.7, **OPTIONS)
        results = est.log_prob(sharded), est @ X[0], jaxcov.tapering(sharded, 4)
    expected = plain.log_prob(X), plain @ X[0], jaxcov.tapering(X, 4)
    for result, wanted in zip(results, expected, strict=True):
        assert_close(result, wanted)
    assert_close(plain.log_prob(shard(X, kind, P("a"))), expected[0])
    assert repr(est) == repr(plain)
    halves = [
        jaxcov.moments(shard(x, kind, P(None, "a")), max_block_size=5) for x in np.split(X, 2)
    ]
    assert_close(jaxcov.fit(sum(halves), 0.7, **OPTIONS), plain)
    with pytest.raises(ValueError, match="column 200"):
        jaxcov.fit(shard(np.where(np.arange(232) == 200, np.nan, X), kind, P("a")), 1.0)
    integers = (10 * X).astype(np.int32)
    assert_close(jaxcov.fit(shard(integers, kind, P("a")), 20.0), jaxcov.fit(integers, 20.0))


def test_tuning_sharded_data():
    options = {"loss": "frobenius", "shifts": 1, "max_block_size": 5}
    sharded = shard(X, AxisType.Explicit, P("a"))
    assert_close(jaxcov.estimate(sharded, "auto", **options), jaxcov.estimate(X, "auto", **options))


def test_gradient_through_a_halo():
    def total(X):
        return (jaxcov.estimate(X, 0.7, **OPTIONS) ** 2).sum()

    sharded = shard(X[:30, :40], AxisType.Explicit, P(None, "a"))
    with jax.set_mesh(sharded.sharding.mesh):
        gradient = jax.grad(total)(sharded)
    assert_close(gradient, jax.grad(total)(X[:30, :40]))


@KINDS
def test_monte_carlo_on_a_mesh(kind):
    estimators = {"ours": lambda X: jaxcov.fit(X, 6), "host": lambda X: np.cov(np.asarray(X).T)}
    alone, on_mesh = (
        simulate.monte_carlo(
            jax.random.key(0), simulate.setting1, 20, 12, estimators, replicates=10, mesh=mesh
        )
        for mesh in (None, jax.make_mesh((2, 2), ("a", "b"), (kind,) * 2))
    )
    for name in estimators:
        assert_close(on_mesh.errors[name], alone.errors[name], 1e-4)


def test_the_documented_example_on_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    code = (ROOT / "docs" / "two_processes.py").read_text()
    processes = [
        subprocess.Popen(
            python_command(code, address, 2, rank),
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            env=one_device_environment(JAX_NUM_CPU_DEVICES="2"),
        )
        for rank in range(2)
    ]
    try:
        outputs = [process.communicate(timeout=200)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
            process.wait()
    for process, output in zip(processes, outputs, strict=True):
        assert process.returncode == 0, output
        differences = re.findall(r"over 4 devices: differs from one device by (\S+)", output)
        assert len(differences) == 2 and all(float(x) < 1e-5 for x in differences), output


@KINDS
@pytest.mark.parametrize(
    ("rows", "spec"), [(96, P("a")), (12, P("a")), (96, P(None, "a"))], ids=str
)
def test_moments_by_fold_of_sharded_data(kind, rows, spec):
    data = X[:rows] + 1000  # with 12 rows, each device misses some folds
    for fold, part in enumerate(jaxcov.moments(shard(data, kind, spec), max_block_size=5, folds=5)):
        own = data[fold::5].astype(float)
        assert part.count == len(own)
        assert_close(part.mean, own.mean(axis=0), 1e-7)
        assert_close(jaxcov.banding(part, 2), np.triu(np.tril(reference.covariance(own), 2), -2))


def test_a_sharded_result_can_be_used_further():
    est = jaxcov.fit(shard(X, AxisType.Explicit, P(None, "a")), 0.7, **OPTIONS)
    dense, host = est.to_dense(), np.asarray(est)
    assert_close(jaxcov.project_psd(dense, 0.5), jaxcov.project_psd(host, 0.5))
    assert_close(jaxcov.threshold(dense, 96, 20.0), jaxcov.threshold(host, 96, 20.0))
    image = jaxcov.plot.estimate(est, window=(3, 50)).images[0].get_array()
    np.testing.assert_array_equal(image.filled(0), host[3:50, 3:50])
