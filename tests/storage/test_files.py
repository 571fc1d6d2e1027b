import datetime
import decimal
import errno
import gzip
import io
import json
import os
import pickle
import types
import zipfile
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pandas as pd
import pytest
import version1
import version2
import version3
import version4

import jaxcov

from common import ROOT, reloaded, saved
from reference import ar_data, assert_close

X = ar_data(40, 12)
FOLDER = ROOT / "tests/stored/npz_version1"


@pytest.fixture(scope="module")
def est():
    return jaxcov.fit(X, 0.7, shrinkage=0.3)


def loaded(content):
    return jaxcov.load(io.BytesIO(content))


def altered(content, header=None, **changes):
    arrays = dict(np.load(io.BytesIO(content))) | changes
    arrays["jaxcov"] = json.dumps(json.loads(arrays["jaxcov"].item()) | (header or {})).encode()
    np.savez(file := io.BytesIO(), **{name: x for name, x in arrays.items() if x is not None})
    return file.getvalue()


@pytest.mark.parametrize(
    ("version", "name"),
    [
        (number, name)
        for number, module in enumerate([version1, version2, version3, version4], 1)
        for name in module.MAKERS
    ],
)
def test_each_format_version_loads_and_survives_a_round_trip(name, version):
    folder = FOLDER.with_name(f"npz_version{version}")
    with np.load(folder / "uses.npz") as uses:
        x = jaxcov.load(folder / f"{name}.npz")
        for same in (x, reloaded(x)):
            for use, value in version1.uses(same).items():
                wanted = uses[f"{name}.{use}"]
                (np.testing.assert_equal if isinstance(value, str) else assert_close)(value, wanted)
    before, after = np.load(folder / f"{name}.npz"), np.load(saved(x))
    assert sorted(before) == sorted(after)
    assert json.loads(after["jaxcov"].item())["version"] == version
    for key in before:
        np.testing.assert_array_equal(after[key], before[key], strict=True)


def test_fresh_results_and_released_pickles_round_trip():
    released = pickle.loads((ROOT / "tests/stored/b8236ed/objects.pickle").read_bytes())
    kinds = (jaxcov.Estimate, jaxcov.Moments, jaxcov.Tuning)
    old = [x for x in released.values() if isinstance(x, kinds)]
    old = [x for x in old if not callable(getattr(x, "rule", None))]
    assert {type(x) for x in old} == set(kinds)
    for x in (*old, jaxcov.tune(X), jaxcov.fit(np.stack([X, X]), 9.0)):
        assert repr(reloaded(x)) == repr(x)
        for use, value in version1.uses(reloaded(x)).items():
            np.testing.assert_array_equal(value, version1.uses(x)[use])


def test_numpy_alone_can_rebuild_the_matrix(est):
    file = np.load(saved(est), allow_pickle=False)
    assert json.loads(file["jaxcov"].item())["version"] == 1
    upper = sum(np.diag(file["band"][: 12 - d, d], d) for d in range(file["band"].shape[1]))
    np.testing.assert_array_equal(upper + np.triu(upper, 1).T, est)


@pytest.mark.parametrize(
    "labels",
    [
        ["日", "día", "\0", "a ", "\ud800", "", "😀", None, True, 2**70, 0.1, b"\xff"],
        [
            (1, "a"),
            float("inf"),
            decimal.Decimal("1.10"),
            datetime.date(1, 1, 1),
            datetime.time(3),
            datetime.timedelta(-1, 5),
            datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC),
            np.datetime64("2020-03"),
            pd.NaT,
            "1",
            1,
            1.5,
        ],
        pd.date_range("2020-10-25", periods=12, freq="30min", tz="Europe/Paris", unit="ns")
        + pd.Timedelta(1),
        pd.period_range("2020", periods=12, freq="Q"),
        pd.timedelta_range(0, periods=12, freq="h"),
        pd.interval_range(0.0, 6.0, 12),
        pd.MultiIndex.from_product([list("abc"), range(4)]),
    ],
)
def test_labels_come_back_as_they_were(labels):
    columns = (
        pd.Index(labels, dtype=object, tupleize_cols=False) if isinstance(labels, list) else labels
    )
    est = jaxcov.fit(pd.DataFrame(X, columns=columns), 0.7, shrinkage=0.3)
    assert list(map(repr, reloaded(est).columns)) == list(map(repr, est.columns))


def test_the_error_names_the_object_that_cannot_be_saved(est):
    def my_rule(z, t):
        return 1.0 * (z > t)

    tuning = jaxcov.load(FOLDER / "tuning.npz")
    own = type(tuning)(**vars(tuning) | {"_options": tuning._options.replace(rule=my_rule)})
    odd = jaxcov.fit(
        pd.DataFrame(X, columns=[frozenset([j]) for j in range(12)]), 0.7, shrinkage=0.3
    )
    for x, message in [
        (own, "my_rule"),
        (odd, "frozenset"),
        (X, "ndarray"),
        (est.cholesky(), "Cholesky"),
    ]:
        with pytest.raises(TypeError, match=message):
            saved(x).read()
    with pytest.raises(TypeError, match="traced"):
        jax.jit(saved)(est)


@pytest.mark.parametrize("step", [(np, "savez"), (os, "fsync"), (os, "replace")])
def test_an_interrupted_save_leaves_the_old_file(step, est, tmp_path, monkeypatch):
    def interrupt(*args, **keywords):
        raise KeyboardInterrupt

    jaxcov.save(path := tmp_path / "result", est)
    before = path.read_bytes()
    monkeypatch.setattr(*step, interrupt)
    with pytest.raises(KeyboardInterrupt):
        jaxcov.save(path, 2 * est)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


def test_symlinks_and_permissions_are_preserved(est, tmp_path):
    (path := tmp_path / "a.npz").touch(0o600)
    (link := tmp_path / "link.npz").symlink_to(path)
    jaxcov.save(str(link), est)
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o600
    np.testing.assert_array_equal(jaxcov.load(path), est)
    with pytest.raises(FileNotFoundError, match="no folder"):
        jaxcov.save(tmp_path / "absent" / "a.npz", est)


def failing_with(code):
    def fail(*_, **__):
        raise OSError(code, os.strerror(code))

    return fail


@pytest.mark.parametrize(
    ("refused", "code", "mode"),
    [
        (["utime"], errno.EPERM, 0o666),
        (["utime", "chmod", "chown"], errno.EPERM, 0o600),
        (["chmod", "fsync"], errno.ENOTSUP, 0o600),
    ],
)
def test_a_file_is_replaced_on_a_share_that_refuses_its_attributes(
    refused, code, mode, est, tmp_path, monkeypatch
):
    (path := tmp_path / "a.npz").touch()
    path.chmod(mode)
    for name in refused:
        monkeypatch.setattr(os, name, failing_with(code))
    jaxcov.save(path, est)
    assert path.stat().st_mode & 0o777 == mode and os.listdir(tmp_path) == ["a.npz"]
    np.testing.assert_array_equal(jaxcov.load(path), est)


def test_a_failure_to_reach_the_disk_keeps_the_old_file(est, tmp_path, monkeypatch):
    (path := tmp_path / "a.npz").write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", failing_with(errno.EIO))
    with pytest.raises(OSError):
        jaxcov.save(path, est)
    assert path.read_bytes() == b"old"


@pytest.mark.skipif(not hasattr(os, "geteuid") or os.geteuid(), reason="only root gives files away")
@pytest.mark.parametrize("may_give_away", [True, False])
def test_owner_and_group_are_preserved_where_permitted(may_give_away, est, tmp_path, monkeypatch):
    def chown(path, owner, group, real=os.chown):
        if owner != -1 and not may_give_away:
            raise PermissionError
        real(path, owner, group)

    (path := tmp_path / "a.npz").touch()
    os.chown(path, 501, 502)
    monkeypatch.setattr(os, "chown", chown)
    jaxcov.save(path, est)
    assert (path.stat().st_uid, path.stat().st_gid) == (501 if may_give_away else 0, 502)


def test_a_saved_file_is_new_and_a_hard_link_keeps_the_old_one(est, tmp_path):
    (path := tmp_path / "a.npz").write_bytes(b"old")
    (other := tmp_path / "b.npz").hardlink_to(path)
    os.utime(path, (0, 0))
    jaxcov.save(path, est)
    assert other.read_bytes() == b"old" and path.stat().st_mtime > 0


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="named pipes")
def test_through_a_named_pipe(est, tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    with ThreadPoolExecutor(1) as pool:
        pool.submit(jaxcov.save, path, est)
        np.testing.assert_array_equal(jaxcov.load(path), est)
    assert path.is_fifo()


def test_gzip_streams_and_streams_with_short_reads_work(est):
    with gzip.open(packed := io.BytesIO(), "wb") as file:
        jaxcov.save(file, est)
    source = io.BytesIO(gzip.decompress(packed.getvalue()))
    trickle = types.SimpleNamespace(read=lambda _: source.read(3))
    np.testing.assert_array_equal(jaxcov.load(trickle), est)


def test_an_endless_stream_is_refused(monkeypatch):
    monkeypatch.setenv("JAXCOV_MAX_BYTES", "1e5")
    with pytest.raises(MemoryError):
        jaxcov.load(types.SimpleNamespace(read=lambda _: b"PK\3\4" * 1000))
    with pytest.raises(ValueError, match="not a jaxcov file"):
        jaxcov.load(types.SimpleNamespace(read=lambda _: b"text" * 1000))


def test_every_truncation_and_flipped_byte_is_caught(est):
    content = saved(est).read()
    for position in range(0, len(content), 7):
        with pytest.raises(ValueError, match="truncated"):
            loaded(content[:position])
        try:
            found = loaded(
                content[:position] + bytes([content[position] ^ 85]) + content[position + 1 :]
            )
        except (ValueError, MemoryError) as error:
            assert str(error).startswith(("The file", "This file"))
        else:  # a byte that nothing reads, such as a date
            np.testing.assert_array_equal(found, est)


@pytest.mark.parametrize(
    ("header", "arrays", "message"),
    [
        ({"version": 6}, {}, "newer.*Upgrade"),
        ({"version": "1"}, {}, "not a jaxcov file"),
        ({"kind": "Other"}, {}, "inconsistent"),
        ({"levels": 10**9}, {}, "inconsistent"),
        ({"shifts": 10**12}, {}, "inconsistent"),
        ({"k0": 1}, {}, "inconsistent"),
        ({"columns": ["a"]}, {}, "inconsistent.*labels"),
        ({"columns": [["eval", "1"]] * 12}, {}, "inconsistent"),
        ({}, {"band": None}, "lacks 'band'"),
        ({}, {"band": np.ones((11, 1), "f4")}, "inconsistent"),
        ({}, {"band": np.ones((12, 3), "f4")}, "outside"),
        ({}, {"lambda0": np.array(1)}, "inconsistent"),
        ({}, {"extra": np.ones(3)}, "extra"),
        ({}, {"band": np.array([print])}, "pickle"),
    ],
)
def test_bad_files(header, arrays, message, est):
    with pytest.raises(ValueError, match=message):
        loaded(altered(saved(est).read(), header, **arrays))


def test_foreign_files(est):
    np.savez(other := io.BytesIO(), X=X)
    for content in (other.getvalue(), pickle.dumps(est), b"a,b"):
        with pytest.raises(ValueError, match="not a jaxcov file"):
            loaded(content)


def test_a_file_that_would_expand_past_the_memory_limit_is_not_read(est, monkeypatch):
    def with_entry(data):
        with zipfile.ZipFile(file := saved(est), "a", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("loadings.npy", data)
        return file.getvalue()

    claim = {"descr": "<f4", "fortran_order": False, "shape": (12, 10**12)}
    np.lib.format.write_array_header_1_0(header := io.BytesIO(), claim)
    with pytest.raises(ValueError, match="damaged"):
        loaded(with_entry(header.getvalue()))
    monkeypatch.setenv("JAXCOV_MAX_BYTES", "1e6")
    with pytest.raises(MemoryError, match="not read"):
        loaded(with_entry(bytes(10**7)))


def test_float64_is_kept_with_x64_off():
    data = 5e6 + X.astype(float) / 50
    with jax.enable_x64(True):
        est = jaxcov.fit(data, 0.7, shrinkage=0.3)
        content, wanted, dense = (
            saved(est).read(),
            np.asarray(est.mahalanobis(data)),
            np.asarray(est),
        )
    np.testing.assert_array_equal(loaded(content), dense)
    assert_close(loaded(content).mahalanobis(data), wanted, 1e-6)


def test_a_geometry_round_trips_and_a_bad_order_is_inconsistent():
    folder = FOLDER.with_name("npz_version2")
    for name, geometry in [("estimate", version2.GRID), ("tuning", version2.SITES)]:
        content = (folder / f"{name}.npz").read_bytes()
        assert getattr(x := loaded(content), "estimate", x).geometry == geometry
        for order in (None, np.zeros(8, np.int32)):
            with pytest.raises(ValueError, match=r"inconsistent.*order"):
                loaded(altered(content, order=order))


def stored(version, name):
    return (FOLDER.with_name(f"npz_version{version}") / f"{name}.npz").read_bytes()


def test_an_order_that_does_not_sort_the_sites_is_inconsistent():
    sites = jaxcov.Points(np.arange(12.0)[::-1])
    content = saved(jaxcov.fit(X, 9.0, geometry=sites)).read()
    order = np.load(io.BytesIO(content))["order"]
    assert loaded(altered(content, order=order)).geometry == sites
    with pytest.raises(
        ValueError,
        match="inconsistent: the stored order of the sites is not sorted along any coordinate",
    ):
        loaded(altered(content, order=np.roll(order, 1)))


@pytest.mark.parametrize(
    ("version", "name"),
    [(1, "tuning"), (2, "estimate"), (2, "moments"), (2, "tuning"), (3, "grid"), (3, "sites")],
)
def test_any_array_with_the_wrong_rank_or_dtype_is_inconsistent(version, name):
    content = stored(version, name)
    for key, array in np.load(io.BytesIO(content)).items():
        if key == "jaxcov":
            continue
        misfits = [np.stack([array, array]), array.astype(str)]
        if array.ndim:
            misfits.append(array.flat[0])
        for misfit in misfits:
            with pytest.raises(ValueError, match="inconsistent"):
                loaded(altered(content, **{key: misfit}))
                pytest.fail(f"{key} was taken as {misfit.dtype} of shape {misfit.shape}")
