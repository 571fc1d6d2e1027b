"""Compare the memory estimate for a fit on a geometry with XLA's memory analysis."""

import jax
import numpy as np
import pytest

import jaxcov
from jaxcov import Grid, Points
from jaxcov._runtime import memory
from jaxcov._tuning import tune

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
GLOBE = Grid((180, 360), periodic=1)
BASES = ["kernel", "covariance over 21", "correlation over 5", "separable covariance"]
RADII = [f"{base}, radius {radius}" for base in ("sample", "kernel") for radius in (1, 2, 4, 8)]
# The estimate must cover the XLA version that uses the most memory. Newer versions use a quarter
# less on the global grid.
MAX_OVERESTIMATE = 1.3 if jax.__version_info__ < (0, 11) else 1.6


def rows_on(geometry):
    return jax.ShapeDtypeStruct((20, len(geometry)), np.float32)


def bytes_used(function, X):
    analysis = jax.jit(function).lower(X).compile().memory_analysis()
    return analysis.temp_size_in_bytes + analysis.output_size_in_bytes


@pytest.mark.parametrize(
    ("geometry", "parts"),
    [
        (GLOBE, [f"{base}, taper 8" for base in BASES]),
        (Grid((100, 100), mask=RNG.random((100, 100)) < 0.3), ["covariance over 5"]),
        (Points(RNG.random((20_000, 2)) * 140), RADII),
    ],
    ids=["globe", "mask", "sites"],
)
def test_a_fit_is_refused_at_a_limit_close_to_its_actual_memory_use(geometry, parts, monkeypatch):
    def fit(X):
        target = dict.fromkeys(parts, 1 / len(parts))
        return jaxcov.fit(X, 1.0, shrinkage=1, target=target, geometry=geometry)

    used = bytes_used(fit, rows_on(geometry))
    monkeypatch.setattr(memory, "_OVERHEAD", 0)
    monkeypatch.setenv("JAXCOV_MAX_BYTES", str(0.95 * used))
    with pytest.raises(MemoryError):
        jax.eval_shape(lambda X: fit(X), rows_on(geometry))
    monkeypatch.setenv("JAXCOV_MAX_BYTES", str(MAX_OVERESTIMATE * used))
    assert jax.eval_shape(lambda X: fit(X), rows_on(geometry)).shape == (len(geometry),) * 2


@pytest.mark.parametrize(("limit", "taper_length"), [(6e9, 6), (8e9, 8), (2e10, 16)])
def test_tuning_takes_the_longest_tapers_that_the_limit_allows(limit, taper_length, monkeypatch):
    """With tapers of 8 cells the final fit uses 5.4 GB, and the process 0.5 GB more."""

    class Planned(Exception):
        pass

    def stop(given, spec, *others):
        raise Planned(spec.taper_length)

    monkeypatch.setattr(tune, "_tune", stop)
    monkeypatch.setenv("JAXCOV_MAX_BYTES", str(limit))
    with pytest.raises(Planned, match=f"^{taper_length}$"):
        jaxcov.tune(np.zeros((20, len(GLOBE)), "f4"), geometry=GLOBE)


def test_tuning_is_refused_if_the_shortest_tapers_do_not_fit(monkeypatch):
    monkeypatch.setenv("JAXCOV_MAX_BYTES", "2e9")
    with pytest.raises(MemoryError, match="JAXCOV_MAX_BYTES"):
        jaxcov.tune(np.zeros((20, len(GLOBE)), "f4"), geometry=GLOBE)
