"""Check the precision, memory use and depth of the programs that are lowered for a GPU or TPU."""

import math
import re
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcov
from jaxcov._linalg.band_matrix import BandMatrix
from jaxcov._runtime import devices, memory, sizes
from jaxcov._tuning.folds import HeldOut
from jaxcov._tuning.losses import Scoring, likelihood

from reference import ar_data

pytestmark = pytest.mark.slow


def lowered(f, shape, *platforms):
    argument = jax.ShapeDtypeStruct(shape, jnp.float32)
    return jax.export.export(jax.jit(f), platforms=platforms)(argument).mlir_module()


def assert_fit_for_accelerators(text):
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    assert not re.search(r"custom_call @\w*(callback|lapack)|f64>", text)


def gathers_of_single_elements(text):
    """Return the size of the largest gather that reads one element at a time."""
    found = re.findall(
        r"stablehlo\.gather.*slice_sizes = array<i64: [1, ]+>.*-> tensor<([\dx]+)x", text
    )
    return max((np.prod(list(map(int, shape.split("x")))) for shape in found), default=0)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_lowering_a_fit(platform, accelerator, x64):
    def work(X):
        est = jaxcov.fit(X, 1.0, standardize=True, shrinkage=0.5)
        return (2 * est).to_dense(), est @ X[0], est.log_prob(X)

    text = lowered(work, (500, 5000), platform)
    assert_fit_for_accelerators(text)
    assert gathers_of_single_elements(text) < 5000 * 360 / 50  # of a vector, never of the band
    text = lowered(lambda X: jaxcov.estimate(X, 1.0), (500, 5000), platform)
    assert not re.search(r"custom_call @(?!Sharding)", text)

    text = lowered(lambda X: jaxcov.fit(X, 1.0, method="svd"), (500, 5000), platform)
    decomposition = r"custom_call @(?:cusolver_gesvd\w*|Eigh)\(.*?: \(tensor<(\d+)x(\d+)x(\d+)xf32>"
    calls = [tuple(map(int, call)) for call in re.findall(decomposition, text)]
    if platform == "cuda":
        assert_fit_for_accelerators(text)
    assert sorted(side for _, side, _ in calls) == [8, 16, 32, 64]
    assert all(count * side > 4 * 5000 for count, side, _ in calls)  # one call per block size


def test_lowering_the_tuner(accelerator, x64):
    def tuned(X):
        return jaxcov.tune(X, max_block_size=8).estimate.log_prob(X)

    assert_fit_for_accelerators(lowered(tuned, (2, 60, 300), "cuda", "tpu"))


@pytest.mark.parametrize(
    "f",
    [
        lambda X: jaxcov.fit(
            X, 1.0, nan_policy="omit", aweights=X[:, 0] ** 2, shrinkage=0.5, factors=1
        ).impute(X),
        lambda X: jaxcov.estimate(
            jaxcov.moments(X, max_block_size=3, fweights=np.arange(30))
            + jaxcov.moments(X, max_block_size=3),
            1.0,
        ),
        lambda X: jax.grad(lambda x: jaxcov.held_out_loss(x[0, 0], x, x, shrinkage=0.5))(X),
        lambda X: (
            jaxcov.precision(X, 1.0),
            jaxcov.project_psd(jaxcov.threshold(jaxcov.tapering(X, 3), 30, 1.0)),
        ),
        lambda X: jaxcov.simulate.sample(
            jax.random.wrap_key_data(X[0, :2].astype("u4")), jaxcov.sparse_threshold(X, 2.0), 3
        ),
    ],
)
def test_float32_data_never_lowers_to_float64_on_a_tpu(f, accelerator, x64):
    assert "f64>" not in lowered(f, (30, 20), "tpu")


def fit_and_score(X):
    return jaxcov.fit(X, 1.0, shrinkage=0.5).log_prob(X)


@pytest.mark.parametrize(
    ("shape", "f"),
    [
        ((600, 30, 2500), lambda X: jaxcov.fit(X, 1.0)),
        ((600, 30, 2500), jax.vmap(lambda X: jaxcov.fit(X, 1.0, rule="soft", shifts=8))),
        ((20, 6_000_000), lambda X: jaxcov.fit(X, 1.0, shrinkage=0.5).solve(X[0])),
        ((200, 1_000_000), lambda X: jaxcov.fit(X, 1.0, standardize=True) @ X.T),
        ((40, 100, 20_000), lambda X: jaxcov.fit(X, 1.0, nan_policy="omit")),
        ((100_000, 10, 100), fit_and_score),
        ((2_000_000, 100), lambda X: jaxcov.fit(X, 1.0, max_block_size=8, aweights=X[:, 0])),
        ((300, 20, 1500), lambda X: jaxcov.estimate(X, 1.0, norm="frobenius")),
        ((100, 100, 300), lambda X: jaxcov.tune(X, k0=16, factors=0).estimate),
    ],
)
def test_temporary_memory_is_bounded(shape, f, accelerator):
    use = jax.jit(f).lower(jax.ShapeDtypeStruct(shape, "f4")).compile().memory_analysis()
    assert use.temp_size_in_bytes <= 2**30 + 4 * (
        use.argument_size_in_bytes + use.output_size_in_bytes
    )


def test_a_solve_compiles_one_factorisation_and_takes_few_steps(accelerator):
    est = jax.eval_shape(
        lambda X: jaxcov.fit(X, 1.0, shrinkage=0.5), jax.ShapeDtypeStruct((50, 100_000), "f4")
    )
    logdet = jax.jit(jaxcov.Estimate.logdet)
    assert jax.export.export(logdet, platforms=["cuda"])(est).mlir_module().count("potrf") == 1
    (steps,) = re.findall(r"length=(\d+)", str(jax.make_jaxpr(logdet)(est)))
    assert int(steps) < 20  # for 3,125 tiles


def reshapes_of_the_last_axis(text):
    """Yield the sizes of the reshapes that a TPU's compiler would expand entry by entry."""
    found = re.findall(r"stablehlo\.reshape.*\(tensor<([\dx]+)x\w+>\) -> tensor<([\dx]+)x", text)
    for pair in found:
        before, after = ([int(n) for n in shape.split("x") if n != "1"] or [1] for shape in pair)
        if before[-1] != after[-1] and (before[-1] % 128 or after[-1] % 128):
            yield math.prod(before)


@pytest.mark.parametrize(
    ("shape", "f"),
    [
        ((500, 5000), lambda X: jaxcov.estimate(X, 1.0)),
        ((500, 20_000), lambda X: jaxcov.fit(X, 1.0)),
        ((200, 400, 400), lambda X: jaxcov.estimate(X, 1.0)),
    ],
)
def test_a_fit_avoids_operations_that_a_tpu_compiles_slowly(shape, f, accelerator):
    text = lowered(f, shape, "tpu")
    assert text.count("stablehlo.dot_general") == 2  # one for the band, one for all block norms
    assert max(reshapes_of_the_last_axis(text)) < math.prod(shape) / 20


def test_a_tpu_uses_smaller_chunks_than_a_gpu(accelerator):
    def squared_at_once(platform):
        text = lowered(lambda X: jaxcov.fit(X, 1.0), (200, 100_000), platform)
        (count,) = re.findall(r"dot_general.*-> tensor<2x(\d+)x22x22xf32>", text)
        return 2 * int(count)

    assert squared_at_once("tpu") * 24 * 128 <= sizes.TPU_RESIDENT
    assert squared_at_once("cuda") > 4 * squared_at_once("tpu")


def test_tuning_uses_a_dense_cholesky_for_a_small_band_unless_memory_is_short():
    def loss(band, rows):
        held_out, scoring = HeldOut(5.0, band[:, 0], rows, None), Scoring.of(band[:, 0], True, 400)
        return likelihood(BandMatrix(band), held_out, scoring, first_order=True)

    def is_dense(chosen):
        with sizes.using(chosen):
            program = jax.make_jaxpr(lambda *x: loss(*x))(jnp.ones((400, 32)), jnp.ones((400, 5)))
        return "f32[400,400]" in str(program)

    assert is_dense(sizes.ACCELERATOR.divided(6))
    assert not is_dense(sizes.CPU) and not is_dense(sizes.ACCELERATOR.divided(600))


def test_sizes_and_limits_follow_the_arrays_device_and_not_the_default_device(monkeypatch):
    data, gpu = (
        ar_data(20, 400),
        types.SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 9}),
    )
    on_cpu = jax.device_put(data, jax.devices()[1])
    monkeypatch.setattr(devices.jax, "local_devices", lambda backend=None: [gpu])
    assert sizes.for_arrays(data).wide and memory.memory_limit(data) == 9
    assert sizes.for_arrays(on_cpu) == sizes.CPU
    assert jaxcov.estimate(on_cpu, 9.0).devices() == on_cpu.devices()
    with pytest.raises(MemoryError):
        jaxcov.estimate(data, 9.0)
    monkeypatch.setenv("JAXCOV_SIZES", "fast")
    with pytest.raises(ValueError, match="JAXCOV_SIZES"):
        jaxcov.fit(on_cpu, 9.0)


def test_a_fit_with_a_geometry_lowers_and_has_bounded_memory(accelerator):
    target = {"covariance over 5 x all, taper 4": 0.5, "separable correlation, taper 4": 0.5}

    def work(X):
        return jaxcov.fit(X, 1.0, geometry=jaxcov.Grid((1000, 60)), target=target, shrinkage=0.5)

    assert_fit_for_accelerators(lowered(work, (50, 1000, 60), "cuda", "tpu"))
    test_temporary_memory_is_bounded((50, 1000, 60), work, accelerator)
