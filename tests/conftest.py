import gc
import importlib.metadata
import os
import tempfile

# Before JAX starts. Several devices let sharding be tested, and change nothing for plain arrays.
os.environ["JAX_NUM_CPU_DEVICES"] = "4"
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["MPLBACKEND"] = "agg"
os.environ["SCIPY_ARRAY_API"] = "1"
# Two test workers share two cores with XLA; spinning BLAS threads would only slow them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# The tests' own `jit`s compile sooner with XLA's older emitters, as jaxcov's do. XLA aborts on a
# flag that it has dropped, and `make test-newest` then covers the newer ones.
if int(importlib.metadata.version("jaxlib").split(".")[1]) <= 10:
    flags = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    os.environ.setdefault("XLA_FLAGS", flags)
# Recording a traceback for every operation slows the lowering of each program.
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")

import jax
import pytest
from hypothesis import settings

from jaxcov._runtime import programs

jax.config.update("jax_num_cpu_devices", 4)  # in case a plugin has imported JAX already

# The tests come back to their shapes more often than a user's process would.
programs._MOST_OPERATIONS *= 4

# Tracing makes millions of objects, which the collector would otherwise walk again and again.
gc.set_threshold(100_000, 20, 100)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


def pytest_configure(config):
    """Workers, notebooks and child processes share what they compile, for this run only."""
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["JAXCOV_CACHE_DIR"] = folder.name


# Each worker takes a whole file at a time. The longest files start first, so that the workers
# finish together, and files that compile the same programs follow each other.
FIRST_FILES = [
    "test_docs", "test_tune", "test_sklearn_checks", "test_real_rows", "test_robust_weights",
    "test_missing_and_weights", "test_their_path", "test_promises", "test_tuning", "test_notebooks",
    "test_thresholding", "test_uses", "test_unordered", "test_shard_map", "test_their_programs",
]  # fmt: skip


def pytest_collection_modifyitems(items):
    places = {name: place for place, name in enumerate(FIRST_FILES)}
    items.sort(key=lambda item: places.get(item.path.stem, len(places)))


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def accelerator(monkeypatch):
    monkeypatch.setenv("JAXCOV_SIZES", "accelerator")


@pytest.fixture(autouse=True, scope="module")
def _quick_compile(request):
    """Skip LLVM's optimiser, here and in child processes, unless a file is marked `optimized`."""
    quick = request.node.get_closest_marker("optimized") is None
    jax.config.update("jax_disable_most_optimizations", quick)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", str(int(quick)))
        yield
