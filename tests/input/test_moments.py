import itertools
import signal

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcov
from jaxcov._input import streams

import reference
from common import compilations, run_python
from reference import ar_data, assert_close

pytestmark = [pytest.mark.slow, pytest.mark.optimized]

X = ar_data(9000, 60) + 3
EXPECTED = reference.estimate(X, 1.0, rule="soft", max_block_size=8)


def gather(chunks, **options):
    return jaxcov.moments(chunks, max_block_size=8, **options)


def estimate(moments, **options):
    return jaxcov.estimate(moments, 1.0, rule="soft", **options)


@given(st.lists(st.integers(0, len(X)), max_size=8))
def test_any_chunking_and_any_merging_equal_the_in_memory_fit(cuts):
    chunks = [X[:1], X[:0], *np.split(X[1:], sorted(cuts))]
    for moments in (gather(iter(chunks)), sum(gather(chunk) for chunk in chunks)):
        assert moments.count == len(X)
        assert_close(moments.mean, X.mean(axis=0, dtype=float), 1e-6)
        assert_close(estimate(moments), EXPECTED)


def test_sources(tmp_path):
    np.save(tmp_path / "X.npy", X)
    mapped = np.load(tmp_path / "X.npy", mmap_mode="r")
    for source in (X, jnp.asarray(X), mapped, pd.DataFrame(X), X.tolist(), [[], jnp.asarray(X)]):
        assert_close(estimate(gather(source)), EXPECTED)
    assert_close(jax.jit(lambda X: estimate(gather(X)))(X), EXPECTED)
    centred = reference.estimate(X, 1.0, rule="soft", max_block_size=8, k0=1, assume_centered=True)
    assert_close(estimate(gather(X), k0=1, assume_centered=True), centred)
    assert_close(jaxcov.banding(gather(X), 3), jaxcov.banding(X, 3))


def test_copy_on_write_changes_survive(tmp_path):
    np.save(tmp_path / "X.npy", X)
    mapped = np.load(tmp_path / "X.npy", mmap_mode="c")
    mapped *= 2
    assert_close(estimate(gather(mapped)), 4 * EXPECTED)
    np.testing.assert_array_equal(mapped, 2 * X)


def test_a_reader_may_reuse_its_buffer():
    def chunks(buffer=np.empty((1000, 60), np.float32)):  # noqa: B008
        for part in np.split(X, 9):
            buffer[:] = part
            yield buffer

    assert_close(estimate(gather(chunks())), EXPECTED)


def test_large_and_drifting_means():
    data = X + 1e9 + np.linspace(0, 3, len(X))[:, None] * np.ones(60)
    expected = reference.estimate(data, 1.0, rule="soft", max_block_size=8)
    assert_close(estimate(gather(np.array_split(data, 50))), expected)
    assert_close(estimate(sum(map(gather, np.array_split(data, 50)))), expected)


def test_a_long_stream_accumulates_no_rounding_error():
    chunk = ar_data(4096, 2) + np.float32(100)
    moments = gather(itertools.repeat(chunk, 3000))
    expected = reference.covariance(chunk) * 4095 / 4096
    assert_close(jaxcov.sample_covariance(moments), expected, 1e-6)


def test_uneven_chunks_share_one_program():
    gather(X)
    with compilations() as seen:
        gather(np.split(X[:8500], np.cumsum(np.arange(100))))
    assert not seen


def test_folds_are_interleaved_across_chunks():
    for source in (np.split(X, [1, 1, 8, 5000]), jnp.asarray(X)):
        for fold, part in enumerate(gather(source, folds=3)):
            assert_close(part.mean, X[fold::3].mean(axis=0, dtype=float), 1e-6)


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (np.vstack([X[:5000], np.where(np.arange(60) == 4, np.nan, 0)]), "column 4"),
        (X[:5, :59], "60 columns"),
        (np.full((2, 60), "a"), "text"),
        (np.ones((2, 2, 60)), "shape"),
        (pd.DataFrame(X[:2]).iloc[:, ::-1], "labels"),
    ],
)
def test_the_error_for_a_bad_chunk_locates_it_and_keeps_the_earlier_moments(bad, message):
    with pytest.raises(
        (TypeError, ValueError), match=f"chunk 2, from row 5000.*{message}"
    ) as caught:
        gather([pd.DataFrame(X[:300]), X[300:5000], bad, X[5000:]])
    assert_close(estimate(caught.value.moments + gather(X[5000:])), EXPECTED)


def test_the_error_from_a_failing_reader_keeps_the_earlier_moments():
    def chunks():
        yield X
        raise OSError("disk went away")

    with pytest.raises(OSError) as caught:
        gather(chunks())
    assert_close(estimate(caught.value.moments), EXPECTED)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gather([]), "empty"),
        (lambda: gather("X.npy"), "mmap_mode"),
        (lambda: gather(X[0]), "one-dimensional"),
        (lambda: estimate(gather(X[:1])), "at least 2 rows"),
        (lambda: estimate(gather(X), max_block_size=16), "gathered with max_block_size=8"),
        (lambda: gather(X) + jaxcov.moments(X, max_block_size=4), "Cannot merge"),
        (lambda: jaxcov.fit(gather(X), "auto"), "one Moments per fold"),
        (lambda: estimate([gather(X)]), "sum"),
    ],
)
def test_misuse(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_chunks_are_not_kept():
    code = """
        import weakref, numpy as np, jaxcov
        alive, most = weakref.WeakValueDictionary(), 0
        def chunks():
            global most
            for i in range(200):
                alive[i] = chunk = np.ones((100, 9)) * i
                most = max(most, len(alive))
                yield chunk
        print(jaxcov.moments(chunks(), max_block_size=2).count, most)
    """
    assert run_python(code).split() == ["20000", "2"]


def test_streams_are_exact_for_huge_integers_and_refuse_underflow():
    small = np.round(100 * X[:200]).astype(np.int64)
    assert_close(estimate(gather(np.array_split(small + 2**60, 3))), estimate(gather(small)))
    assert_close(
        estimate(gather([small[:50], X[50:200]])), estimate(gather([*small[:50], *X[50:200]]))
    )
    with pytest.raises(ValueError, match="Rescale"):
        gather(np.array_split(1e-25 * X[:200], 3))


@pytest.fixture
def ctrl_c_interrupts():
    """Restore the default Ctrl-C handler, because a shell starts background jobs ignoring it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("ctrl_c_interrupts")
@pytest.mark.parametrize("while_adding", [False, True])
def test_ctrl_c_returns_the_moments_of_complete_chunks(while_adding, monkeypatch):
    rows, add = ar_data(30, 12), streams._Accumulator.add

    def interrupted(self, chunk):
        signal.raise_signal(signal.SIGINT)
        add(self, chunk)

    def chunks():
        yield rows[:10]
        if while_adding:
            monkeypatch.setattr(streams._Accumulator, "add", interrupted)
        yield rows[10:20]
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        jaxcov.moments(chunks(), max_block_size=12, folds=2)
    assert [part.count for part in caught.value.moments] == [10, 10]
    assert_close(sum(caught.value.moments).mean, rows[:20].mean(axis=0))
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_stream_stays_on_its_device():
    device = jax.devices()[1]
    chunks = (jax.device_put(x, device) for x in np.split(ar_data(30, 12), 2))
    assert jaxcov.moments(chunks, max_block_size=12).scatter.devices() == {device}
