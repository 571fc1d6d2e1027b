import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import xarray as xr

import jaxcov
from jaxcov.sklearn import BlockThresholdCovariance

import reference
from common import run_python
from reference import ar_data, assert_close

pytestmark = pytest.mark.optimized

X = ar_data(40, 12)
NAMES = [f"day{j}" for j in range(12)]


def estimate(X, **options):
    return jaxcov.estimate(X, 0.7, rule="soft", **options)


def expected(X, **options):
    return reference.estimate(X, 0.7, rule="soft", **options)


def read_only(X):
    X = X.copy()
    X.flags.writeable = False
    return X


@pytest.mark.slow
@pytest.mark.parametrize(
    "wrap",
    [
        jnp.asarray,
        np.asfortranarray,
        read_only,
        np.ma.masked_invalid,
        np.ndarray.tolist,
        pd.DataFrame,
        pl.DataFrame,
        xr.DataArray,
        lambda X: pa.table(pd.DataFrame(X)),
        lambda X: np.repeat(X, 2, axis=1)[:, ::2],
        lambda X: X.astype(">f4"),
        lambda X: X.astype(np.longdouble),
        lambda X: X.astype(object),
        lambda X: pd.DataFrame(X).astype("Float64"),
    ],
)
def test_containers(wrap):
    given = wrap(X)
    assert_close(estimate(given), expected(X))
    np.testing.assert_array_equal(np.asarray(given, np.float32), ar_data(40, 12))


def test_memory_map(tmp_path):
    np.save(tmp_path / "X.npy", X)
    np.testing.assert_array_equal(estimate(np.load(tmp_path / "X.npy", mmap_mode="r")), estimate(X))


@pytest.mark.slow
def test_input_may_be_overwritten_as_soon_as_the_call_returns():
    data = ar_data(300, 2000)
    wanted = np.asarray(estimate(data))
    result = estimate(data)
    data[:] = 0
    np.testing.assert_array_equal(result, wanted)


@pytest.mark.parametrize("where", [np.asarray, jnp.asarray])
@pytest.mark.parametrize(
    "data",
    [
        X > 0,
        (X * 30).astype(np.int8),
        (X * 30 + 128).astype(np.uint8),
        (X * 5e8).astype(np.int32),
        (X * 3).astype(np.int32) + 2_000_000_000,
        (X * 3 + 20).astype(np.uint32) + 4_000_000_000,
        (X * 1000).astype(np.float16),
        X.astype(jnp.bfloat16),
    ],
    ids=lambda data: str(data.dtype),
)
def test_narrow_types(data, where):
    Sigma = estimate(where(data))
    assert Sigma.dtype == np.float32
    assert_close(Sigma, expected(data))


def test_nanosecond_timestamps():
    small = (X * 100).astype(np.int64)
    assert_close(estimate(small + 1_700_000_000_000_000_000), expected(small))


@pytest.mark.slow
def test_float64_throughout(x64):
    data = ar_data(40, 12, dtype=float)
    assert_close(estimate(data), expected(data), 1e-9)
    assert estimate(data).dtype == np.float64 and estimate(X).dtype == np.float32


@pytest.mark.slow
def test_host_float64_is_centred_before_rounding():
    data = X.astype(float) + 1e9 + 0.123
    assert estimate(data).dtype == np.float32
    assert_close(estimate(data), expected(X))
    assert_close(estimate(data, assume_centered=True), expected(data, assume_centered=True))
    far, near = (jaxcov.fit(x, 0.7, shrinkage=0.3) for x in (data, X))
    assert_close(far.log_prob(data[5:]), near.log_prob(X[5:]))


@pytest.mark.slow
def test_float32_with_a_large_mean_and_millions_of_rows():
    data = ar_data(3_000_000, 3) + np.float32(1e5)
    assert_close(estimate(data), expected(data), 2e-6)


@pytest.mark.slow
@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize(
    "data",
    [0 * X, X * (np.arange(12) % 3 > 0) + 0.1, X[:, np.arange(12) // 4], X[:, :1], X[:2], X[:5]],
    ids=["zeros", "constant", "duplicated", "p=1", "n=2", "n<p"],
)
def test_degenerate_data(data, standardize):
    Sigma = estimate(data, standardize=standardize)
    assert_close(Sigma, expected(data, standardize=standardize))
    for matrix in (Sigma, jaxcov.precision(data, 0.7, rule="soft", standardize=standardize)):
        assert np.isfinite(matrix).all() and (matrix == matrix.T).all()


def test_one_block_larger_than_the_matrix():
    assert_close(estimate(X, k0=50), reference.covariance(X))


def with_bad_value(value):
    data = X.copy()
    data[3, 7], data[1, 9] = value, value
    return data


def frame(column):
    return pd.DataFrame(X, columns=NAMES).assign(day7=column)


DATES = pd.date_range("2020-01-01", periods=40)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (with_bad_value(np.nan), "NaN or infinity in column 7"),
        (with_bad_value(-np.inf).astype(float), "NaN or infinity in column 7"),
        (jnp.asarray(with_bad_value(np.nan)), "NaN or infinity in column 7"),
        (np.stack([X, with_bad_value(np.inf)]), "column 7"),
        (np.ma.masked_invalid(with_bad_value(np.nan)), "masked entries in column 7"),
        (pd.DataFrame(with_bad_value(np.nan), columns=NAMES), "'day7'"),
        (pl.DataFrame(with_bad_value(np.nan), schema=NAMES).fill_nan(None), "'day7'"),
        (xr.DataArray(with_bad_value(np.nan), {"day": NAMES}, ("year", "day")), "'day7'"),
        (frame(pd.array([None] + [1] * 39, "Int64")), "'day7'"),
        (frame("1.5"), "'day7'.*text"),
        (frame(DATES), "'day7'.*datetime"),
        (pl.DataFrame(X, schema=NAMES).with_columns(day7=pl.date(2020, 1, 1)), "'day7'.*Date"),
        ([[1, "a"], [2, "b"]], "column 1.*text"),
        ([[1, None], [2, 3]], "missing values in column 1"),
        (np.zeros((3, 2), "timedelta64[s]"), "timedelta"),
        (
            tuple(np.ma.masked_less(np.nan_to_num(with_bad_value(np.nan), nan=-99), -9)),
            "masked.*column 9",
        ),
        ([np.ma.masked_invalid(with_bad_value(np.nan))] * 2, "masked entries in column 7"),
        (pa.table(frame(DATES - DATES[0])), "'day7'.*duration"),
        (frame(np.r_[1e36, X[1:, 0]]), "1.0e\\+36 in column 'day7'.*fill value"),
        (X * np.float32([1] * 7 + [1e-19] * 5), "column 7.*Rescale"),
        (jnp.asarray(X * np.float32([1] * 7 + [1e-19] * 5)), "column 7.*Rescale"),
        (xr.Dataset(pd.DataFrame(X, columns=NAMES)), "Dataset.*to_dataarray"),
        (pl.LazyFrame(X), "collect"),
        (X + 0j, "complex.*real and imaginary"),
        (scipy.sparse.csr_array(X), "sparse.*todense"),
        (X[:0], "empty"),
        (X[:, :0], "empty"),
        (X[0], "one-dimensional.*reshape"),
        (X[:1], "one row"),
        ([[1, 2], [3]], "not rectangular"),
        (None, "array of numbers"),
        (X * 1e19, "range of float32.*Rescale"),
        (X.astype(float) * 1e-30, "range of float32.*Rescale"),
    ],
)
def test_bad_data(data, message):
    with pytest.raises((TypeError, ValueError), match=message):
        estimate(data)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "message"),
    [
        (list(np.ma.masked_less(np.nan_to_num(with_bad_value(np.nan), nan=-99), -9)), "mask"),
        (frame(DATES - DATES[0]), "'day7'"),
        (frame("1.5"), "'day7'"),
        (frame(np.append(1e200, X[1:, 0])), "'day7'"),
        (xr.Dataset(pd.DataFrame(X, columns=NAMES)), "DataArray"),
    ],
)
def test_every_entry_point_refuses_the_same_bad_data(data, message):
    est, model = jaxcov.fit(X, 0.7, shrinkage=0.3), BlockThresholdCovariance(0.7, shrinkage=0.3)
    model.fit(frame(X[:, 7]))
    for route in (
        est.log_prob,
        model.score,
        model.mahalanobis,
        model.fit,
        lambda data: jaxcov.held_out_loss(0.7, X, data),
        lambda data: jaxcov.moments(data, max_block_size=2),
        lambda data: jaxcov.moments([X, data], max_block_size=2),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            route(data)


def test_hints_for_shapes():
    est = jaxcov.fit(X, 0.7, shrinkage=0.3)
    for call, hint in [
        (lambda: est.log_prob(X.T), "transposed"),
        (lambda: est.solve(X), "transposed"),
        (lambda: jaxcov.held_out_loss(0.7, X, X.T), "transposed"),
        (lambda: jaxcov.moments([X, X.T], max_block_size=2), "transposed"),
        (lambda: est.mahalanobis(X[:, 0]), "read as one row"),
        (lambda: est.solve(X[:, 0]), "one entry for each variable"),
    ]:
        with pytest.raises(ValueError, match=hint):
            call()


@pytest.mark.slow
def test_a_tiny_column_is_not_mistaken_for_a_constant():
    scale = np.float32([1] * 11 + [1e-19])
    with pytest.raises(ValueError, match="column 11"):
        jaxcov.moments(list(X * scale), max_block_size=2)
    assert np.isnan(jax.jit(estimate)(X * scale * scale**0.1)[11, 11])
    assert_close(np.diag(estimate(X * scale**0.9)) / scale**1.8, X.var(axis=0, ddof=1), 1e-3)


@pytest.mark.slow
def test_mixed_units_in_eigenvalue_floors():
    units = np.outer(*[np.geomspace(1e-4, 1e2, 12)] * 2)
    for R in (reference.covariance(X), reference.covariance(X[:5])):
        assert_close(jaxcov.project_psd(np.float32(R * units)) / units, R)
    inverse = jaxcov.precision(X * np.diag(units) ** 0.5, 0.0, max_block_size=12, floor=1e-12)
    assert_close(inverse * units, np.linalg.inv(reference.covariance(X)), 1e-3)
    indefinite = reference.toeplitz([1, 0.7] + [0] * 10) * units
    values, vectors = np.linalg.eigh(indefinite)
    wanted = np.diag(vectors * np.maximum(values, 0) @ vectors.T)
    assert_close(np.diag(jaxcov.project_psd(np.float32(indefinite))) / wanted, np.ones(12), 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "svd"])
def test_bad_values_under_jit_give_nan(method):
    f = jax.jit(lambda X, a, b: jaxcov.estimate(X, a, shrinkage=b, method=method))
    assert np.isfinite(f(X, 1.0, 0.0)).all()
    for data in (with_bad_value(np.nan), with_bad_value(np.inf)):
        assert np.isnan(f(data, 1.0, 0.0)[7, 7])
    for lambda0, shrinkage in [(-1.0, 0.0), (np.nan, 0.0), (1.0, 1.5)]:
        assert np.isnan(np.diag(f(X, lambda0, shrinkage))).all()


@pytest.mark.slow
def test_bad_matrices_under_jit_give_nan():
    corner = np.eye(40)
    corner[0, -1] = corner[-1, 0] = np.nan  # far outside the band
    for S in (corner, np.triu(np.ones((40, 40))), -np.eye(40)):
        assert np.isnan(jax.jit(lambda S: jaxcov.threshold(S, 5, 1.0))(S)).any()
    assert np.isnan(jax.jit(jaxcov.project_psd)(corner)).all()
    assert np.isnan(jax.jit(lambda X: jaxcov.precision(X, 9.0))(with_bad_value(np.nan))).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lambda0": -1}, "lambda0 must be a finite number"),
        ({"lambda0": np.nan}, "lambda0"),
        ({"lambda0": [1, 2]}, "lambda0"),
        ({"lambda0": "Auto"}, 'number or "auto"'),
        ({"rule": "sofft"}, "'soft'.*function"),
        ({"norm": 2}, "'spectral'"),
        ({"method": "qr"}, "'svd'"),
        ({"k0": 2.5}, "k0 must be an integer"),
        ({"shifts": 0}, "shifts"),
        ({"shrinkage": 1.1}, "from 0 to 1"),
        ({"max_block_size": -1}, "max_block_size"),
        ({"standardize": "no"}, "True or False"),
        ({"shrinkge": 0.1}, "Did you mean 'shrinkage'"),
        ({"floor": 0}, "floor must be positive"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxcov.precision(X, **{"lambda0": 1.0, **options})


@pytest.mark.parametrize(
    ("args", "message"),
    [
        ((np.triu(np.ones((4, 4))), 9, 1), "not symmetric"),
        ((1e-20 * np.triu(np.ones((4, 4))), 9, 1), "not symmetric"),
        ((X, 9, 1), "square"),
        ((np.diag([1, -1]), 9, 1), "negative variance in column 1"),
        ((np.eye(4), 1, 1), "n must be"),
        ((np.eye(4), 9, "auto"), "needs the raw data"),
    ],
)
def test_bad_threshold_arguments(args, message):
    with pytest.raises(ValueError, match=message):
        jaxcov.threshold(*args)


def test_the_memory_limit_can_be_set(monkeypatch):
    data = ar_data(10, 400)
    monkeypatch.setenv("JAXCOV_MAX_BYTES", "5e5")
    est = jaxcov.fit(data, 9.0)
    for call in (est.to_dense, lambda: jaxcov.estimate(data, 9.0)):
        with pytest.raises(MemoryError, match=r"625.0 KiB.*jaxcov\.fit.*JAXCOV_MAX_BYTES"):
            call()
    monkeypatch.setenv("JAXCOV_MAX_BYTES", "1e7")
    assert est.to_dense().shape == (400, 400)
    monkeypatch.setenv("JAXCOV_MAX_BYTES", "lots")
    with pytest.raises(ValueError, match="JAXCOV_MAX_BYTES"):
        est.to_dense()


@pytest.mark.slow
def test_refusals_under_a_memory_cap():
    code = """
        import resource
        resource.setrlimit(resource.RLIMIT_AS, (6 * 2**30,) * 2)
        import numpy as np, jaxcov
        for call, shape in [
            (jaxcov.estimate, (200, 10**6)),
            (jaxcov.estimate, (200, 45_000)),
            (jaxcov.precision, (200, 10**6)),
            (jaxcov.fit, (10**7, 10**6)),
            (lambda X, _: jaxcov.tune(X), (10**7, 10**6)),
        ]:
            try:
                call(np.broadcast_to(np.float32(1), shape), 1.0)
            except MemoryError as error:
                print(error)
    """
    lines = run_python(code, timeout=60).splitlines()
    assert len(lines) == 5 and all("limit is 6.0 GiB" in line for line in lines)
    assert "3.6 TiB" in lines[0] and "jaxcov.fit" in lines[0] and "max_block_size" in lines[3]


@pytest.mark.slow
def test_importing_has_no_side_effects():
    code = """
        import os, sys, jax
        before = dict(jax.config.values), dict(os.environ)
        import jaxcov
        assert before == (dict(jax.config.values), dict(os.environ))
        jax.config.update("jax_num_cpu_devices", 3)  # raises once a backend has started
        print({"sklearn", "matplotlib", "pandas", "optax", "tqdm"} & set(sys.modules))
    """
    assert run_python(code).strip() == "set()"
