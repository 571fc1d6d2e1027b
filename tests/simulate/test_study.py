"""Test `simulate.study`: its numbers, failures, tables, files and checkpoints."""

import functools
import pickle
import signal
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxcov
from jaxcov import plot, simulate

import reference
from common import one_device_environment, python_command, reloaded

KEY = jax.random.key(0)
N = 40
P = 4
TRUTH = reference.toeplitz(0.6 ** np.arange(P))
SAMPLE = {"sample": jaxcov.sample_covariance}


def study(estimators=SAMPLE, models=None, sizes=((N, P),), key=KEY, **options):
    options = {"losses": ["frobenius", "kl"], "replicates": 13} | options
    return simulate.study(key, models or {"AR": TRUTH}, sizes, estimators, **options)


def assert_same(first, second):
    pd.testing.assert_frame_equal(first.to_pandas(), second.to_pandas(), check_exact=True)


class Recorder:
    """An estimator on the host that keeps the data sets that it was given."""

    def __init__(self, scale=1.0):
        self.scale = scale
        self.seen = []

    def __call__(self, X):
        self.seen.append(np.array(X))
        return self.scale * np.cov(X, rowvar=False), {"first": X[0, 0]}


def sometimes(X):
    if np.asarray(X)[0, 0] > 0:
        raise ValueError("no\nspread")
    return TRUTH


FAULTY = {
    **SAMPLE,
    "sometimes": sometimes,
    "NaN": lambda X: jnp.nan * jnp.eye(P),
    "lopsided": lambda X: np.triu(TRUTH),
    "indefinite": lambda X: (-TRUTH, {"rank": P}),
}


@pytest.fixture(scope="module")
def faulty():
    return study(FAULTY, {"AR": TRUTH, "singular": np.ones((P, P))})


def test_each_estimator_runs_once_and_is_scored_under_every_loss():
    recorder = Recorder()
    losses = {"F": "frobenius", "corner": lambda estimate, truth: estimate[0, 0] - truth[0, 0]}
    frame = study({"own": recorder, **SAMPLE}, losses=losses).to_pandas()
    assert list(frame) == [
        "model", "n", "p", "estimator", "replicate", "F", "corner", "first", "failure"
    ]  # fmt: skip
    errors = np.array([np.cov(X.T) for X in recorder.seen]) - TRUTH
    assert len(errors) == 13
    for _, rows in frame.groupby("estimator"):
        assert rows["replicate"].tolist() == list(range(13))
        reference.assert_close(rows["F"], np.linalg.norm(errors, axis=(1, 2)))
        reference.assert_close(rows["corner"], errors[:, 0, 0])
    reference.assert_close(frame["first"][:13], [X[0, 0] for X in recorder.seen])
    assert frame["first"][13:].isna().all() and frame["failure"].isna().all()


def test_adding_to_a_study_changes_none_of_its_numbers():
    small = study(losses=["kl"], replicates=3).to_pandas()
    large = study(
        {"other": lambda X: (jnp.eye(P), {"mean": X.mean()}), **SAMPLE},
        {"copy": TRUTH, "AR": TRUTH},
        [(N + 1, P), (N, P)],
    ).to_pandas()
    rows = large.query("estimator == 'sample' and replicate < 3")
    assert rows.query(f"model == 'AR' and n == {N}")["kl"].tolist() == small["kl"].tolist()
    assert rows["kl"].is_unique and large["mean"].nunique() == 4 * 13


def test_a_mesh_gives_the_results_of_one_device():
    estimators = {**SAMPLE, "own": Recorder()}
    sharded = study(estimators, mesh=jax.make_mesh((4,), ("a",))).to_pandas()
    pd.testing.assert_frame_equal(sharded, study(estimators).to_pandas(), rtol=1e-4)


def test_every_failure_has_a_reason(faulty):
    frame = faulty.to_pandas()
    assert (frame["failure"].notna() == frame[["frobenius", "kl"]].isna().any(axis=1)).all()
    found = frame.groupby(["model", "estimator"])["failure"].agg(
        lambda x: "|".join(set(x.dropna()))
    )
    assert found["AR", "sample"] == ""
    assert found["AR", "sometimes"] == "ValueError: no\nspread"
    assert found["AR", "NaN"] == "non-finite estimate"
    assert found["AR", "lopsided"] == "asymmetric estimate"
    assert found["AR", "indefinite"].startswith("kl: indefinite estimate")
    assert found["singular", "sample"].startswith("kl: singular truth")
    assert frame.query("estimator == 'indefinite'")["frobenius"].notna().all()
    assert r"Commonest failure of sometimes: ValueError: no\nspread" in repr(faulty)


def test_an_estimator_that_raises_in_all_its_first_replicates_ends_the_study():
    with pytest.raises(ZeroDivisionError, match="estimator 'broken'"):
        study({**SAMPLE, "broken": lambda X: 1 / 0})
    with pytest.raises(ZeroDivisionError, match="loss 'broken'"):
        study(losses={"broken": lambda estimate, truth: 1 / 0}, replicates=2)


def test_an_estimator_that_has_worked_may_fail_at_a_later_size():
    estimators = {"picky": lambda X: TRUTH * (1 / (N + 1 - len(X)))}
    summary = study(estimators, sizes=[(N, P), (N + 1, P)], losses=["kl"]).summary()
    assert summary["failures"].tolist() == [0, 13]
    assert summary["failure"][1] == "ZeroDivisionError: division by zero"


def test_the_summary_agrees_with_pandas(faulty):
    errors = (
        faulty.to_pandas()
        .query("model == 'AR'")
        .pivot(index="replicate", columns="estimator", values="frobenius")
    )
    found = faulty.summary("sample").query("model == 'AR' and loss == 'frobenius'")
    differences = errors.sub(errors["sample"], axis=0)
    expected = {
        "mean": errors.mean(),
        "standard_error": errors.sem(),
        "median": errors.median(),
        "failures": errors.isna().sum(),
        "difference": differences.mean(),
        "difference_standard_error": differences.sem(),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values[found["estimator"]], rtol=1e-5, atol=1e-6)
    assert f"{errors['sample'].mean():.3f} ({errors['sample'].sem():.3f})" in repr(faulty)
    with pytest.raises(ValueError, match="baseline must be one of"):
        faulty.summary("absent")


def test_names_stay_text_in_latex_and_plots():
    estimators = {"_50% & $x^$": jaxcov.sample_covariance, "oracle": lambda X: 1.01 * TRUTH}
    results = study(estimators, {r"[a\b] $^$": TRUTH}, [(N + 1, P), (N, P)])
    lines = results.to_latex("kl").splitlines()
    assert lines[2] == r"model & $n$ & $p$ & \_50\% \& \$x\textasciicircum{}\$ & oracle \\"
    model, _, _, sample, oracle = lines[4].split(" & ")
    assert model == r"{[}a\textbackslash{}b{]} \$\textasciicircum{}\$"
    assert oracle.startswith(r"\textbf{") and "textbf" not in sample

    (ax,) = plot.study(results, "kl", rate=lambda n, p: p / n)
    ax.figure.canvas.draw()
    means = results.summary().query("loss == 'kl' and estimator != 'oracle'")["mean"]
    np.testing.assert_allclose(ax.lines[0].get_xydata(), np.transpose([[N, N + 1], means[::-1]]))
    first_rate, second_rate = ax.lines[-1].get_ydata()
    np.testing.assert_allclose(first_rate / second_rate, (N + 1) / N)
    assert (ax.get_xscale(), len(ax.get_legend().get_texts())) == ("log", 3)
    for show in (results.to_latex, functools.partial(plot.study, results)):
        with pytest.raises(ValueError, match="loss must be one of 'frobenius', 'kl'"):
            show("l1")


def test_results_survive_a_file_and_a_pickle(faulty):
    one_cell = simulate.monte_carlo(KEY, TRUTH, N, P, {(1, "a"): FAULTY["NaN"], 0.5: Recorder()})
    for results in (faulty, one_cell, simulate.Results({"a": np.array([1.0, 2.0])}, "kl", N, P)):
        for again in (reloaded(results), pickle.loads(pickle.dumps(results))):
            assert type(again) is type(results) and repr(again) == repr(results)
            assert_same(again, results)
    np.testing.assert_array_equal(
        reloaded(one_cell).details[0.5]["first"], one_cell.details[0.5]["first"]
    )


def test_progress_shows_the_cell_and_the_time_left(capsys):
    study(models={"first": TRUTH, "second": TRUTH}, progress=True)
    shown = capsys.readouterr().err
    assert f"second, n={N}, p={P}" in shown and "13/26" in shown and "<00:0" in shown


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sizes": (N, P)}, "list of pairs"),
        ({"sizes": [(N, P), (N, P)]}, "more than once"),
        ({"sizes": [(N, P), (N, 5)]}, "model 'AR'.*p=5"),
        ({"models": [TRUTH]}, "models must be a dict"),
        ({"losses": []}, "list of losses"),
        ({"losses": {"n": "kl"}}, "'n' in losses is already taken"),
        ({"losses": [lambda a, b: 0, lambda a, b: 1]}, "its own name"),
        ({"estimators": {"it": lambda X: (TRUTH, {"kl": 1})}}, "detail called 'kl'"),
        ({"estimators": {"it": lambda X: (TRUTH, {"row": X[0]})}}, "single real numbers"),
    ],
)
def test_bad_arguments(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        study(**changes)


def test_a_checkpoint_is_reused_and_extended(tmp_path):
    recorder = Recorder()
    first = study({"own": recorder}, checkpoint=tmp_path)
    assert_same(study({"own": recorder}, checkpoint=tmp_path), first)
    assert len(recorder.seen) == 13 + 1  # one stored replicate is computed again, as a check
    more = {"estimators": {**SAMPLE, "own": recorder}, "replicates": 25}
    extended = study(**more, checkpoint=tmp_path)
    assert len(recorder.seen) == 14 + 1 + 15  # from the start of the unfinished chunk
    assert_same(extended, study(**more))
    assert_same(study({"own": recorder}, checkpoint=tmp_path), first)
    for file in tmp_path.iterdir():
        assert len(jaxcov.load(file).to_pandas()) == 25
        file.write_bytes(file.read_bytes()[:300])
    assert_same(study(**more, checkpoint=tmp_path), extended)


def rarely(scale, xp):
    """Return an estimator that depends on ``scale`` in few replicates, and not in the last."""
    return lambda X: TRUTH * xp.where(xp.asarray(X)[0, 0] > 1, scale, 2.0)


@pytest.mark.parametrize(
    "arguments",
    [
        lambda i: {"key": jax.random.key(i)},
        lambda i: {"models": {"AR": (1 + i) * TRUTH}},
        lambda i: {"models": {"AR": lambda key, p: (1 + i) * TRUTH}},
        lambda i: {"noise": ["gaussian", "uniform"][i]},
        lambda i: {
            "noise": lambda key, shape: jax.random.normal(jax.random.fold_in(key, i), shape)
        },
        lambda i: {"losses": {"it": ["kl", "frobenius"][i]}},
        lambda i: {"losses": {"it": lambda estimate, truth: float(estimate[i, i])}},
        lambda i: {"estimators": {"it": Recorder(1.0 + i)}},
        lambda i: {"estimators": {"it": rarely(3.0 + i, np)}},
        lambda i: {"estimators": {"it": rarely(3.0 + i, jnp)}},
    ],
)
def test_a_checkpoint_never_returns_the_results_of_another_study(arguments, tmp_path):
    first, second = (study(**arguments(i), checkpoint=tmp_path) for i in (0, 1))
    assert not first.to_pandas().equals(second.to_pandas())
    assert_same(second, study(**arguments(1)))


def test_a_checkpoint_notices_a_change_outside_the_code(tmp_path):
    def from_file(X):
        return float((tmp_path / "scale").read_text()) * np.cov(X, rowvar=False)

    for scale in "12":
        (tmp_path / "scale").write_text(scale)
        assert_same(study({"it": from_file}, checkpoint=tmp_path), study({"it": from_file}))


KILLED = """
    import os, signal, sys
    import jax, numpy as np
    from jaxcov import simulate

    calls = []
    writes = []

    def estimator(X):
        calls.append(np.asarray(X))
        return np.cov(X, rowvar=False)

    def savez(file, plain=np.savez, **arrays):
        writes.append(arrays["errors_0"].size)
        if sys.argv[2] == "kill" and 30 in writes[:-1]:
            file.write(b"PK")
            file.flush()
            os.kill(os.getpid(), signal.SIGKILL)
        plain(file, **arrays)

    np.savez = savez
    models = {"a": np.eye(4), "b": 2 * np.eye(4)}
    for folder in (sys.argv[1], None):
        arguments = (jax.random.key(0), models, [(40, 4)], {"it": estimator})
        results = simulate.study(*arguments, replicates=30, checkpoint=folder)
        print(len(calls), *results.to_pandas()["spectral"])
"""


@pytest.mark.slow
def test_a_study_that_is_killed_while_it_writes_resumes_with_the_same_numbers(tmp_path):
    def run(action):
        command = python_command(KILLED, tmp_path, action)
        return subprocess.run(command, capture_output=True, text=True, env=one_device_environment())

    assert run("kill").returncode == -signal.SIGKILL
    (calls, *resumed), (_, *whole) = map(str.split, run("resume").stdout.splitlines())
    assert resumed == whole and len(whole) == 60
    assert int(calls) == 1 + 30
