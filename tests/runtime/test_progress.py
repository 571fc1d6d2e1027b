"""The progress bar appears as soon as JAX compiles, and is otherwise hidden in short runs."""

import jax
import jax.numpy as jnp
import pytest

import jaxcov
from jaxcov import simulate
from jaxcov._runtime.progress import progress_bar

from reference import ar_data


@pytest.fixture
def terminal(capsys, monkeypatch):
    """Simulate a terminal, and return a function that reads the output since its last call.

    The delay is made so long that only a compilation can show the bar.
    """
    monkeypatch.setattr("jaxcov._runtime.progress._is_watched", lambda: True)
    monkeypatch.setattr("jaxcov._runtime.progress._DELAY", 1e9)
    return lambda: capsys.readouterr().err


def compile_something():
    jax.jit(lambda: jnp.arange(3))()


def test_the_bar_says_compiling_until_the_next_step_and_is_then_erased(terminal):
    with progress_bar(None, "work", " steps", 2) as tick:
        assert terminal() == ""
        compile_something()
        assert "compiling" in terminal()
        tick(1)
        line = terminal().split("\r")[-1]
        assert "1/2" in line
        assert "compiling" not in line
    assert terminal().isspace()
    compile_something()
    assert terminal() == ""


def study():
    estimators = {"block": lambda X: jaxcov.estimate(X, 0.5)}
    simulate.monte_carlo(jax.random.key(0), simulate.setting1, 13, 7, estimators, replicates=3)


def moments():
    jaxcov.moments([ar_data(13, 43)], max_block_size=3)


@pytest.mark.parametrize("call", [study, moments])
def test_only_a_call_that_compiles_shows_the_bar(call, terminal, monkeypatch):
    monkeypatch.setenv("JAXCOV_CACHE_DIR", "")
    call()
    first_line = terminal().split("\r")[1]
    assert "compiling" in first_line
    call()
    assert terminal() == ""
