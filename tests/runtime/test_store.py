"""The disk cache of compiled programs is private, checked, bounded in size and never stale."""

import collections
import contextlib
import importlib.metadata
import os
import pickle
import platform
import shutil
import subprocess
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.layout import Format, Layout

import jaxcov
from jaxcov._runtime import descriptions, launch, programs, store
from jaxcov._runtime.workarounds import executables, jax_internals

from common import ROOT, compilations, one_device_environment, python_command, run_python
from reference import ar_data

pytestmark = pytest.mark.slow

X = ar_data(20, 6)
posix = pytest.mark.skipif(sys.platform == "win32", reason="owners and modes")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv(store.VARIABLE, str(tmp_path / "programs"))
    return tmp_path / "programs"


@pytest.fixture
def compiles(monkeypatch):
    """Return a function that clears the memory cache and tells whether a small program compiles."""

    def run(rows=X):
        monkeypatch.setattr(programs, "_programs", collections.OrderedDict())
        with compilations() as seen:
            found = programs.compiled(jnp.sum)(rows)
        np.testing.assert_allclose(found, np.sum(rows), rtol=1e-4)
        return bool(seen)

    return run


def test_a_new_process_loads_its_programs_until_the_source_changes(folder, tmp_path):
    code = """
        import jax, numpy as np, jaxcov
        seen = []
        jax.monitoring.register_event_duration_secs_listener(lambda *_, **x: seen.append(str(x)))
        X = np.random.default_rng(0).random((9, 3))
        print(jaxcov.project_psd(X.T @ X - 1).sum(), any("clip" in x for x in seen))
    """
    shutil.copytree(ROOT / "jaxcov", tmp_path / "jaxcov")

    def start():
        environment = one_device_environment(
            JAX_COMPILATION_CACHE_DIR=str(tmp_path / "jax"),  # it must not interfere
            JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0",
        )
        settings = {"cwd": tmp_path, "env": environment, "text": True}
        return subprocess.Popen(python_command(code), stdout=subprocess.PIPE, **settings)

    # Start two processes at once. The slower one may already find the other's programs.
    one, other = (child.communicate()[0].split() for child in [start(), start()])
    value = one[0]
    assert other[0] == value and "True" in (one[1], other[1])
    assert start().communicate()[0].split() == [value, "False"]
    with open(tmp_path / "jaxcov/plot.py", "a") as file:
        file.write("# edited")
    assert [start().communicate()[0].split() for _ in range(2)] == [
        [value, "True"],
        [value, "False"],
    ]


def test_a_loaded_program_gives_results_of_the_same_type(folder, compiles, monkeypatch):
    assert compiles() and not compiles()
    loaded, fresh = programs.compiled(jnp.sum)(X), jnp.sum(X)
    assert jax.typeof(loaded) == jax.typeof(fresh)
    assert jax.jit(lambda x: jax.lax.cond(x > 0, lambda: x, lambda: fresh))(loaded) == fresh
    monkeypatch.setattr(executables, "pickling_types", lambda: contextlib.nullcontext(False))
    assert compiles(X[1:]) and compiles(X[1:])


def test_settings_devices_and_edits_change_the_key(folder, compiles, monkeypatch):
    assert compiles() and not compiles()
    with jax.default_matmul_precision("bfloat16"):
        assert compiles()
    assert compiles(jax.device_put(X, jax.devices()[1]))
    with monkeypatch.context() as patch:
        patch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
        assert compiles()
    with monkeypatch.context() as patch:
        patch.setattr(descriptions, "_installation", lambda: ["another processor"])
        assert compiles()
    with monkeypatch.context() as patch:
        patch.setattr(sys, "argv", [*sys.argv, "--xla_cpu_enable_fast_math=true"])
        assert compiles()
    with monkeypatch.context() as patch:
        patch.setattr("jax._src.cache_key.custom_hook", lambda: "all that JAX's key covers")
        assert compiles()
    with jax.log_compiles(), jax.transfer_guard("log_explicit"):
        assert not compiles()
    first, *others = descriptions._AS_IMPORTED
    edited_since = first._replace(size=first.size + 1)
    monkeypatch.setattr(descriptions, "_AS_IMPORTED", [edited_since, *others])
    assert compiles() and compiles()


def test_an_accelerators_driver_and_libraries_change_the_key(folder, monkeypatch):
    client = types.SimpleNamespace(platform_version="cuda 13000")
    gpu = types.SimpleNamespace(platform="gpu", device_kind="a GPU", id=0, client=client)
    cuda = types.SimpleNamespace(cuda_driver_get_version=lambda: 1, cudnn_get_version=lambda: 1 / 0)
    installed = [("jax-cuda13-plugin", "1")]
    monkeypatch.setattr("jax._src.lib.cuda_versions", cuda)
    monkeypatch.setattr(descriptions, "_accelerator_libraries", lambda: installed)
    assert store.entry_for(1, gpu) is None  # JAX has no key for this device
    monkeypatch.setattr(jax_internals, "empty_program_cache_key", lambda _: "a topology")
    entries = {store.entry_for(1, gpu), store.entry_for(1, gpu)}
    assert len(entries) == 1
    cuda.cuda_driver_get_version = lambda: 2
    entries.add(store.entry_for(1, gpu))
    cuda.cusolver_get_version = lambda: 1
    entries.add(store.entry_for(1, gpu))
    installed.append(("nvidia-cublas", "1"))
    entries.add(store.entry_for(1, gpu))
    gpu.compute_capability = "9.0"
    entries.add(store.entry_for(1, gpu))
    monkeypatch.setattr("jax._src.lib.cuda_versions", None)
    entries.add(store.entry_for(1, gpu))
    assert len(entries) == 6 and None not in entries


def test_a_package_with_unreadable_metadata_is_passed_over(tmp_path, monkeypatch):
    contents = [b"Name: old\nAuthor: Ren\xe9\n", b"", b"Name: libtpu\nVersion: 3\n"]
    packages = []
    for number, content in enumerate(contents):
        (info := tmp_path / f"package{number}.dist-info").mkdir()
        (info / "METADATA").write_bytes(content)
        packages.append(importlib.metadata.Distribution.at(info))
    monkeypatch.setattr(importlib.metadata, "distributions", lambda: packages)
    assert descriptions._accelerator_libraries.__wrapped__() == [("libtpu", "3")]


def test_any_failure_to_make_a_key_only_causes_recompilation(folder, compiles, monkeypatch):
    monkeypatch.setattr(descriptions, "_installation", lambda: b"\xe9".decode())
    assert compiles() and compiles()


@pytest.mark.parametrize("system", ["darwin", "win32"])
def test_without_proc_the_key_follows_the_processor_and_not_the_host_name(system, monkeypatch):
    def missing(path):
        raise FileNotFoundError(path)

    def described(host, model):
        with monkeypatch.context() as patch:
            patch.setattr(descriptions, "open", missing, raising=False)
            patch.setattr(descriptions, "sys", types.SimpleNamespace(platform=system))
            patch.setattr(platform, "node", lambda: host)
            patch.setattr(platform, "processor", lambda: model if system == "win32" else "arm")
            patch.setattr(subprocess, "check_output", lambda *_, **__: model)
            return descriptions._processor()

    assert described("home", "old") == described("office", "old") != described("home", "new")


def test_a_cpus_programs_are_stored_without_jaxs_key(folder, compiles, monkeypatch):
    monkeypatch.setattr(jax_internals, "_private", lambda module, name: None)
    assert jax_internals.empty_program_cache_key(jax.devices()[0]) is None
    assert compiles() and not compiles()


@pytest.mark.parametrize("first", [(0, 1, 2), (2, 1, 0)])
def test_each_layout_in_memory_has_its_own_program(first, folder, monkeypatch):
    values = np.arange(24, dtype="f4").reshape(2, 3, 4)
    sharding = jax.device_put(values, jax.devices()[0]).sharding
    total = programs.compiled(jnp.sum)

    def compiles_for(orders):
        monkeypatch.setattr(programs, "_programs", collections.OrderedDict())
        arrays = [jax.device_put(values, Format(Layout(order), sharding)) for order in orders]
        assert [x.format.layout.major_to_minor for x in arrays] == orders
        with compilations() as seen:
            for x in arrays:
                np.testing.assert_array_equal(total(x, axis=1), values.sum(axis=1))
        return len(seen)

    orders = [(0, 1, 2), (2, 1, 0), (1, 0, 2)]
    assert compiles_for([first]) == 1
    assert compiles_for(orders) == 2
    assert compiles_for(orders) == 0


def test_programs_from_jaxs_own_cache_are_not_stored_again(tmp_path):
    code = """
        import numpy as np, jaxcov
        print(jaxcov.sample_covariance(np.float32([[0], [4]]))[0, 0])
    """

    def run(folder):
        found = run_python(
            code,
            JAXCOV_CACHE_DIR=str(tmp_path / folder),
            JAX_COMPILATION_CACHE_DIR=str(tmp_path / "jax"),
            JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0",
        )
        assert float(found) == 8
        return sorted(os.listdir(tmp_path / "jax"))

    assert run("first") == run("second")
    assert os.listdir(tmp_path / "first") and not os.listdir(tmp_path / "second")


def test_nothing_is_stored_if_jaxs_own_cache_reports_no_events(folder, compiles, monkeypatch):
    monkeypatch.setattr(executables, "jax_has_a_cache", lambda: True)
    monkeypatch.setattr(executables, "_cache_events", executables._CacheEvents)
    assert compiles() and compiles()


@posix
def test_editor_backup_and_lock_files_do_not_count_as_source(tmp_path, monkeypatch):
    monkeypatch.setattr(descriptions, "_PACKAGE", tmp_path)
    (tmp_path / "plot.py").touch()
    (tmp_path / ".#plot.py").symlink_to("user@host.1234")
    (tmp_path / "moved.py").symlink_to("nowhere.py")
    (tmp_path / "folder.py").mkdir()
    (tmp_path / ".ipynb_checkpoints").mkdir()
    for copy in ("._plot.py", "plot (copy).py", ".ipynb_checkpoints/plot.py"):
        (tmp_path / copy).touch()
    stamps = descriptions._modules()
    assert [stamp.path.name for stamp in stamps] == ["plot.py"]
    monkeypatch.setattr(descriptions, "_AS_IMPORTED", stamps)
    (tmp_path / ".#plot.py").unlink()
    assert descriptions._runs_its_source()
    (tmp_path / "plot.py").unlink()
    assert not descriptions._runs_its_source()


def test_a_damaged_or_misplaced_entry_is_never_loaded(folder, compiles, monkeypatch):
    compiles(X[1:])
    (other,) = folder.iterdir()
    compiles()
    (entry,) = set(folder.iterdir()) - {other}
    whole = entry.read_bytes()
    loaded = []
    noting = types.SimpleNamespace(dumps=pickle.dumps, loads=loaded.append)
    monkeypatch.setattr(store, "pickle", noting)
    for content in (
        b"",
        whole[:-1],
        whole[:900] + bytes([whole[900] ^ 1]) + whole[901:],
        other.read_bytes(),
    ):
        entry.write_bytes(content)
        assert compiles() and not loaded
    monkeypatch.setattr(store, "pickle", pickle)
    assert not compiles()


@posix
def test_entries_that_other_users_can_write_are_not_used(folder, compiles, monkeypatch):
    compiles()
    (entry,) = folder.iterdir()
    assert not (folder.stat().st_mode | entry.stat().st_mode) & 0o077
    entry.chmod(0o660)
    assert compiles() and not compiles()
    folder.chmod(0o707)
    assert compiles() and compiles(X[1:]) and list(folder.iterdir()) == [entry]
    folder.chmod(0o700)
    monkeypatch.setattr(os, "geteuid", lambda: entry.stat().st_uid + 1)
    assert compiles()


def test_a_failure_to_store_only_causes_recompilation(folder, compiles, monkeypatch):
    def fail(*_, **__):
        raise OSError("No space left on device")

    for module, name in [(os, "replace"), (store.serialize_executable, "serialize")]:
        with monkeypatch.context() as patch:
            patch.setattr(module, name, fail)
            assert compiles() and not list(folder.iterdir())
    (folder / "file").touch()
    for place in ("", str(folder / "file" / "below")):
        monkeypatch.setenv(store.VARIABLE, place)
        assert compiles() and compiles()


@posix
def test_the_oldest_entries_are_evicted_and_other_files_stay(folder, compiles, monkeypatch):
    compiles()
    (entry,) = folder.iterdir()
    monkeypatch.setattr(store, "_MOST_BYTES", int(2.5 * entry.stat().st_size))
    draft, notes = folder / f"{entry.name}.killed", folder / "notes.txt"
    for path in (draft, notes):
        shutil.copy(entry, path)
        os.utime(path, (0, 0))
    (folder / f"{entry.name}.gone").symlink_to(
        "nowhere"
    )  # like a temporary file that was just renamed
    for count in (3, 4, 5):
        assert compiles(X[:count]) and not compiles()
    assert notes.exists() and not draft.exists() and len(list(folder.glob("*.program"))) == 2


def test_programs_with_the_users_data_or_code_are_not_written(folder):
    secret, device = np.arange(120, dtype="f4").reshape(20, 6), jax.devices()[0]
    mask = jaxcov.Grid((20, 6), mask=secret > 3)._space
    assert store.entry_for(jaxcov.Grid((20, 6))._space, device)
    without_module = eval("lambda: 0", {})  # its __module__ is None
    for private in (mask, jaxcov.Points(secret[0])._space, secret, ar_data, without_module):
        assert store.entry_for((1, private), device) is None
    for kernel in (jax.jit(lambda x: x * secret), lambda x: x * secret):
        np.testing.assert_allclose(launch.trace_and_compile(kernel, (X,))(X), X * secret)
    launch.trace_and_compile(jax.jit(lambda x: x * secret[9]), (X,))(X)
    entries = [path.read_bytes() for path in folder.iterdir()]
    assert entries and not any(secret[9].tobytes() in content for content in entries)
