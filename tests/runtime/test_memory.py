import functools
import re

import jax
import numpy as np
import pytest

import jaxcov
from jaxcov import simulate
from jaxcov._runtime import memory

from reference import ar_data

X = ar_data(10, 400)
KEY = jax.random.key(0)


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/slurm/job/step/task",
            {"slurm/job/memory.max": 1000, "slurm/job/step/memory.max": "max"},
        ),
        ("0::/a/b", {"a/memory.max": 5000, "a/b/memory.max": 1000, "a/other/memory.max": 7}),
        ("4:cpu,memory:/job/step\n0::/", {"memory/job/memory.limit_in_bytes": 1000}),
        ("4:memory:/docker/not-mounted", {"memory/memory.limit_in_bytes": 1000}),
        (None, {"memory.max": 1000}),
    ],
)
def test_the_limit_is_the_smallest_among_the_enclosing_cgroups(
    membership, files, tmp_path, monkeypatch
):
    for name, limit in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{limit}\n")
    if membership:
        (tmp_path / "membership").write_text(f"{membership}\n")
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    assert memory.memory_limit() == 1000


def monte_carlo(n, p, **options):
    estimators = {"sample": jaxcov.sample_covariance}
    return simulate.monte_carlo(KEY, simulate.setting1, n, p, estimators, replicates=100, **options)


@functools.cache
def estimate():
    return jaxcov.fit(X, 9.0)


UNTAPERED = {"shrinkage": 0.5, "target": {"sample, taper 400": 1.0}}
# Each call, a limit in bytes that refuses it, what the message must name, and what it must not.
REFUSALS = {
    "blocks": (lambda: jaxcov.fit(X, 0.0, max_block_size=99), 1e6, "max_block_size", "target|grid"),
    "k0": (lambda: jaxcov.fit(X, 1.0, k0=200), 1e6, "k0", "target|batch"),
    "target": (lambda: jaxcov.fit(X, 9.0, regions=4, **UNTAPERED), 1e6, "target", "block|regions"),
    "dense regions": (lambda: jaxcov.fit(X, 9.0, regions=4), 1e6, "regions", "block"),
    "regions": (lambda: jaxcov.fit(X, 9.0, regions=400), 1e7, "regions", "block"),
    "tuned regions": (lambda: jaxcov.tune(X, regions=400), 1e7, "regions", "block"),
    "threshold": (
        lambda: jaxcov.threshold(np.eye(400), 9, 1.0, regions=400),
        1e7,
        "regions",
        "fit",
    ),
    "eigh": (lambda: estimate().eigh(200), 2e6, "smaller k", "block"),
    "batch": (lambda: jaxcov.estimate(np.stack([X] * 9), 9.0), 2e6, "at most 2 in", "block"),
    "banding": (lambda: jaxcov.banding(X, 390), 2.3e6, "smaller k", "block"),
    "sample": (lambda: jaxcov.sample_covariance(X), 2.3e6, "number of columns", "block"),
    "tuned baseline": (lambda: jaxcov.tapering(X, "auto", folds=5), 3e6, "5 folds", "block"),
    "select_lambda0": (lambda: jaxcov.select_lambda0(X, folds=5, k0=20), 4e5, "5 folds", "batch"),
    "moments": (lambda: jaxcov.moments(X, max_block_size=6, folds=10), 2e5, "10 folds", "target"),
    "stream": (
        lambda: jaxcov.moments(iter([X]), max_block_size=6, folds=5),
        2e5,
        "5 folds",
        "grid",
    ),
    "project_psd": (lambda: jaxcov.project_psd(np.eye(400)), 1e6, "Sigma", "block"),
    "model": (lambda: simulate.setting1(KEY, 400), 1e6, "columns, p", "jaxcov.fit"),
    "chunks": (lambda: monte_carlo(10, 100, chunk_size=100), 1e6, "chunk_size", "jaxcov.fit"),
    "rows": (lambda: monte_carlo(10**5, 10), 1e6, "rows, n", "jaxcov.fit"),
}


@pytest.mark.parametrize("name", REFUSALS)
def test_a_refusal_names_the_argument_that_took_the_memory(name, monkeypatch):
    call, limit, cause, others = REFUSALS[name]
    monkeypatch.setenv(memory.VARIABLE, str(limit))
    with pytest.raises(MemoryError, match=cause) as refusal:
        call()
    assert not re.search(others, str(refusal.value))


@pytest.mark.slow
@pytest.mark.parametrize(("p", "regions"), [(900, 900), (20_000, 64)])
def test_regions_are_refused_at_a_limit_below_their_actual_memory_use(p, regions, monkeypatch):
    def fit(X):
        return jaxcov.fit(X, 9.0, regions=regions)

    rows = jax.ShapeDtypeStruct((20, p), np.float32)
    analysis = jax.jit(fit).lower(rows).compile().memory_analysis()
    used = analysis.temp_size_in_bytes + analysis.output_size_in_bytes
    monkeypatch.setenv(memory.VARIABLE, str(used))
    with pytest.raises(MemoryError, match="regions"):
        jax.eval_shape(lambda X: fit(X), rows)
