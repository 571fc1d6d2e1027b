"""Helpers that several test files share."""

import contextlib
import io
import os
import subprocess
import sys
import textwrap
from pathlib import Path

import jax

import jaxcov

ROOT = Path(__file__).parent.parent


def python_command(code, *args):
    """Return a command that runs ``code`` with jaxcov's deprecation warnings turned into errors.

    pytest imports jaxcov before its warning filters apply, so only a child process can catch a
    deprecation at import time.
    """
    strict = "import warnings; warnings.filterwarnings('error', '', DeprecationWarning, 'jaxcov')\n"
    return [sys.executable, "-c", strict + textwrap.dedent(code), *map(str, args)]


def one_device_environment(**changes):
    return {**os.environ, "JAX_NUM_CPU_DEVICES": "1", **changes}


def run_python(code, timeout=200, **environment):
    """Run code in a new process, as a user would, and return what it printed."""
    done = subprocess.run(
        python_command(code),
        capture_output=True,
        text=True,
        timeout=timeout,
        env=one_device_environment(**environment),
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@contextlib.contextmanager
def compilations():
    """Yield a list to which the name of each compiled program is appended."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def saved(result):
    """Return an open file that holds what `jaxcov.save` writes."""
    file = io.BytesIO()
    jaxcov.save(file, result)
    file.seek(0)
    return file


def reloaded(result):
    """Return a result after it has been saved and loaded."""
    return jaxcov.load(saved(result))


def central_difference(f, x, step=1e-6):
    return (f(x + step) - f(x - step)) / (2 * step)
