"""Workarounds stay in their folder, and each still works if the internals it uses are absent."""

import copyreg
import functools
import inspect
import pickle
import re
import signal
import threading
import types

import jax
import numpy as np
import pytest
from jax.experimental.layout import Format, Layout

import jaxcov
from jaxcov._runtime import arguments, sizes
from jaxcov._runtime.threads import on_every_core
from jaxcov._runtime.workarounds import (
    blas,
    executables,
    jax_internals,
    pandas_left_operand,
)
from jaxcov._runtime.workarounds.interrupts import uninterrupted

from common import ROOT
from reference import ar_data, assert_close

PACKAGE = ROOT / "jaxcov"
INTERNALS = {
    "frames": r"currentframe|_getframe|inspect\.stack|\.f_(back|locals|globals|code)|\bcaller\(",
    "closures": r"__closure__|cell_contents|getclosurevars",
    "JAX's internals": r"\b_src\b|\bjax(\.\w+)*\._[a-z]|(import|from) jaxlib|\bbatch_dim\b",
    "pickling": r"\bcopyreg\b",
    "signals": r"(import|from) signal\b",
    "forks": r"register_at_fork",
    "BLAS": r"(import|from) threadpoolctl",
}


@pytest.mark.parametrize("kind", INTERNALS)
def test_only_the_workarounds_use_interpreter_or_library_internals(kind):
    sources = {
        x.relative_to(PACKAGE).as_posix(): x.read_text("utf-8") for x in PACKAGE.rglob("*.py")
    }
    matching = {name for name, text in sources.items() if re.search(INTERNALS[kind], text)}
    elsewhere = {name for name in matching if not name.startswith("_runtime/workarounds/")}
    # The package's own classes are registered for pickling in the ordinary way.
    assert elsewhere == ({"_pickles.py"} if kind == "pickling" else set())


def test_a_warning_points_at_the_user_with_or_without_frames(monkeypatch):
    inside = {"__name__": "jaxcov.inside", "warn": arguments.warn}
    exec("def deep(): warn('deep')\ndef deeper(): deep()", inside)
    with pytest.warns(UserWarning) as caught:
        inside["deep"]()
        inside["deeper"]()
        monkeypatch.setattr(inspect, "currentframe", lambda: None)
        arguments.warn("without frames")
    assert [warning.filename for warning in caught] == [__file__] * 3


def test_the_left_operand_is_found_only_inside_its_dot(monkeypatch):
    class Plain:
        def dot(self):
            return pandas_left_operand()

        def add(self):
            return pandas_left_operand()

    class Series(Plain):
        iloc = ()

    series = Series()
    assert series.dot() is series
    assert series.add() is None
    assert Plain().dot() is None
    monkeypatch.setattr(inspect, "currentframe", lambda: None)
    assert series.dot() is None


def test_a_missing_private_jax_name_gives_none():
    assert jax_internals._private("xla_bridge", "no_such_name") is None
    assert jax_internals._private("no_such_module", "name") is None


def test_a_vmap_whose_batch_size_cannot_be_read_gives_the_same_numbers(monkeypatch):
    batch = np.stack([ar_data(20, 6, seed=seed) for seed in range(3)])
    shares = []

    def estimate(rows):
        shares.append(sizes.for_arrays(rows).share)
        return jaxcov.sample_covariance(rows)

    expected = jax.vmap(estimate)(batch)
    without_tracers = types.SimpleNamespace(core=types.SimpleNamespace(Tracer=types.NoneType))
    monkeypatch.setattr(jax_internals, "jax", without_tracers)
    assert_close(jax.vmap(estimate)(batch), expected)
    assert shares == [3, 1]


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_the_public_fallback_finds_the_same_memory_layout(order):
    sharding = jax.sharding.make_single_device_sharding(jax.devices()[0])
    x = jax.device_put(np.ones((2, 3), "f4"), Format(Layout(order), sharding))
    public = types.SimpleNamespace(format=x.format, ndim=x.ndim)
    assert jax_internals.layout_of(x) == jax_internals.layout_of(public)
    assert (jax_internals.layout_of(x) is None) == (order == (0, 1))


class Marker:
    def __repr__(self):
        return "MARKER"


MARKER = Marker()


@pytest.mark.parametrize(("layout", "survives"), [(MARKER, True), (None, True), (Marker(), False)])
def test_a_layout_marker_is_pickled_by_name_only_inside_the_context(layout, survives, monkeypatch):
    array_type = types.SimpleNamespace(layout=layout)
    monkeypatch.setattr(jax, "typeof", lambda _: array_type)
    before = dict(copyreg.dispatch_table)
    with executables.pickling_types() as promised:
        assert promised == survives
        assert (pickle.loads(pickle.dumps(array_type)) == array_type) == survives
    assert copyreg.dispatch_table == before


def test_threads_work_when_no_blas_is_found(monkeypatch):
    monkeypatch.setattr(blas._controller(), "lib_controllers", [])
    with on_every_core() as each:
        assert list(each(abs, [-1, -2])) == [1, 2]


@pytest.fixture
def set_handler():
    """Set the handler of Ctrl-C for one test."""
    before = signal.getsignal(signal.SIGINT)
    yield functools.partial(signal.signal, signal.SIGINT)
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_is_deferred_and_reaches_the_users_handler_once(set_handler):
    events = []

    def handler(number, frame):
        events.append(number)

    set_handler(handler)
    with uninterrupted():
        signal.raise_signal(signal.SIGINT)
        signal.raise_signal(signal.SIGINT)
        events.append("done")
    assert events == ["done", signal.SIGINT]
    assert signal.getsignal(signal.SIGINT) is handler


def test_the_handler_is_not_replaced_where_no_interrupt_can_arrive(set_handler):
    seen = []

    def look():
        with uninterrupted():
            seen.append(signal.getsignal(signal.SIGINT))

    set_handler(signal.SIG_IGN)
    look()
    set_handler(signal.default_int_handler)
    thread = threading.Thread(target=look)
    thread.start()
    thread.join()
    assert seen == [signal.SIG_IGN, signal.default_int_handler]
