"""In a forked child, jaxcov either works or raises an error with the remedy. It never hangs."""

import sys
import textwrap

import pytest

from common import run_python

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux", reason="fork and /proc"),
]

PRELUDE = """
import io, os, pickle, signal
import jax, numpy as np

X = np.random.default_rng(0).normal(size=(20, 4))

def in_child(code):
    if not (child := os.fork()):
        signal.alarm(60)
        try:
            exec(code)
            print("works", flush=True)
        except RuntimeError as error:
            print("refused" if "spawn" in str(error) else error, flush=True)
        os._exit(0)
    assert os.waitpid(child, 0)[1] == 0, code
"""


def outcomes(code):
    return run_python(PRELUDE + textwrap.dedent(code)).split()


def test_a_child_works_until_the_parent_starts_jax():
    found = outcomes("""
        import jaxcov
        in_child("jaxcov.sample_covariance(X).block_until_ready()")
        jax.numpy.ones(2).block_until_ready()
        in_child("jaxcov.sample_covariance(X)")
        jaxcov.sample_covariance(X).block_until_ready()
    """)
    assert found == ["works", "refused"]


def test_a_child_that_is_the_first_to_import_jaxcov():
    found = outcomes("""
        in_child("jax.numpy.ones(2); import jaxcov; np.asarray(jaxcov.sample_covariance(X))")
        jax.numpy.ones(2).block_until_ready()
        in_child("import jaxcov; jaxcov.sample_covariance(X)")
    """)
    assert found == ["works", "refused"]


def test_a_child_is_refused_even_if_jax_does_not_report_that_it_has_started():
    found = outcomes("""
        import jaxcov
        from jaxcov._runtime.workarounds import jax_internals
        jax_internals._backends_are_initialized = None
        in_child("jaxcov.sample_covariance(X).block_until_ready()")
        jaxcov.sample_covariance(X).block_until_ready()
        in_child("jaxcov.sample_covariance(X)")
    """)
    assert found == ["works", "refused"]


def test_entry_points_refuse():
    calls = [
        "jaxcov.fit(X, 1.0)",
        "jaxcov.estimate(X, 'auto')",
        "jaxcov.tune(X)",
        "jaxcov.moments(iter([X]), max_block_size=2)",
        "jaxcov.load(io.BytesIO(file.getvalue()))",
        "jaxcov.project_psd(np.eye(4))",
        "jaxcov.simulate.autoregressive(None, 4)",
        "est @ X[0]",
        "est.loadings",
        "est.to_dense()",
        "est.solve(X[0])",
        "est.log_prob(X)",
    ]
    found = outcomes(f"""
        import jaxcov
        est = jax.block_until_ready(jaxcov.fit(X, 1.0))
        jaxcov.save(file := io.BytesIO(), est)
        # A pool would wait for ever for a worker that failed while it unpickled its task.
        in_child("pickle.loads(pickle.dumps(est))")
        for call in {calls}:
            in_child(call)
    """)
    assert found == ["works", *["refused"] * len(calls)]


def test_a_child_forked_during_a_call_has_its_blas_threads():
    found = outcomes("""
        import scipy.linalg, threadpoolctl
        from jaxcov._runtime.threads import on_every_core
        threadpoolctl.threadpool_limits(2, "blas")
        with on_every_core():
            in_child("assert {x['num_threads'] for x in threadpoolctl.threadpool_info()} == {2}")
    """)
    assert found == ["works"]
