"""A program written against a release, which records what that release offers, computes and stores.

The tests run the same functions on the working tree, and compare. To record a new release::

    git archive COMMIT jaxcov | tar -x -C FOLDER
    PYTHONPATH=FOLDER python tests/stored/released.py tests/stored/COMMIT
"""

import inspect
import json
import operator
import os
import pickle
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxcov
import jaxcov.plot
import jaxcov.sklearn
from jaxcov import simulate

_NOISE = np.random.RandomState(0).standard_normal((40, 14))  # a stream that NumPy never changes
X = ((_NOISE[:, 2:] + _NOISE[:, 1:-1] + _NOISE[:, :-2]) * np.linspace(1, 2, 12) + 5).astype("f4")
FIT = {"rule": "soft", "shrinkage": 0.3, "shifts": 2, "max_block_size": 4}
LABELS = pd.MultiIndex.from_product([range(4), list("xyz")])
GAPS = pd.DataFrame(X, columns=LABELS).mask(np.arange(X.size).reshape(X.shape) % 7 == 0)
WEIGHTS = {"fweights": np.arange(40) % 3, "aweights": np.linspace(0.5, 2, 40)}
TARGET = {
    "diagonal": 0.1,
    "sample, taper 4": 0.2,
    "correlation over 5, taper 8": 0.2,
    "covariance over 3, diagonal": 0.1,
    "2 factors + correlation over 4, taper 3": 0.2,
    "1 factor + diagonal": 0.1,
    "mean variance": 0.05,
    "constant columns": 0.05,
}
OMIT = {"nan_policy": "omit"}


def objects():
    """One of each kind of thing that users pickle."""
    est = jaxcov.fit(X, 0.7, **FIT)
    return {
        "estimate": est,
        "batch": jaxcov.fit(np.stack([X, 2 * X]), 0.7, **FIT),
        "blocks": est.blocks,
        "partition": jaxcov.partition(12),
        "cholesky": est.cholesky(),
        "tuning": jaxcov.tune(X),
        "tuning with a rule": jaxcov.tune(X, rule=operator.gt, shifts=1, max_block_size=2),
        "moments": jaxcov.moments(X, max_block_size=4),
        "fixed": jaxcov.sklearn.BlockThresholdCovariance(0.7, **FIT, store_precision=False).fit(X),
        "cv": jaxcov.sklearn.BlockThresholdCovarianceCV().fit(X),
        "results": simulate.Results({"a": np.arange(3.0)}, "kl", 4, 5),
        **(_objects_since_0_2() if hasattr(jaxcov, "Target") else {}),
    }


def _cyclic_root():
    os.environ["JAXCOV_SIZES"] = "accelerator"
    try:
        return jaxcov.fit(np.tile(X, 4), 9.0, k0=2, shrinkage=0.5).cholesky()
    finally:
        del os.environ["JAXCOV_SIZES"]


def _objects_since_0_2():
    est, tuning = jaxcov.fit(GAPS, 0.7, **FIT, target=TARGET, **OMIT), jaxcov.tune(X)
    with jax.enable_x64(True):
        wide = jaxcov.fit(X.astype(float), 0.7, **FIT)
    return {
        "labelled": est,
        "labelled cholesky": est.cholesky(),
        "cyclic cholesky": _cyclic_root(),
        "hard": jaxcov.fit(X, 0.7),
        "float64": wide,
        "target": tuning.target,
        "weighted moments": jaxcov.moments(GAPS, max_block_size=4, **WEIGHTS, **OMIT),
        "labelled fixed": jaxcov.sklearn.BlockThresholdCovariance(0.7, **FIT, **OMIT).fit(GAPS),
    }


def _uses_since_0_2(stored):
    est, moments, backwards = stored["labelled"], stored["weighted moments"], GAPS.iloc[:, ::-1]
    return {
        "labels": [x.columns == list(LABELS) for x in (est, moments)],
        "frame": est.to_pandas().loc[2].to_numpy(),
        "loadings": est.loadings,
        "scaled": (2 * est).matvec(X[0]),
        "imputed": est.impute(backwards).to_numpy(),
        "scored with gaps": stored["labelled cholesky"].log_prob(backwards),
        "cyclic solve": stored["cyclic cholesky"].solve(np.tile(X[0], 4)),
        "exact norms": stored["hard"].blocks.norm,
        "still float64": [stored["float64"].dtype.itemsize, stored["float64"].logdet()],
        "old target": jaxcov.estimate(X, 0.7, **FIT, target=stored["target"]),
        "weighted merged": jaxcov.estimate(moments + moments, 0.7, **FIT),
        "aligned score": stored["labelled fixed"].score(backwards),
        "folds": stored["tuning"].folds == "interleaved",
    }


def _results_since_0_2():
    S, moments = np.cov(X.T).astype("f4"), jaxcov.moments(X, max_block_size=4)
    return {
        "target": jaxcov.estimate(X, 0.7, **FIT, target=TARGET),
        "flat target": jaxcov.estimate(X, 0.7, **FIT, target={"sample, flat taper 6": 1}),
        "factor model": jaxcov.estimate(X, 0.7, **FIT, factors=2),
        "target of a matrix": jaxcov.threshold(S, 40, 0.7, **FIT, target=TARGET),
        "target of moments": jaxcov.estimate(moments, 0.7, **FIT, target=TARGET),
        "pairs": jaxcov.estimate(GAPS, 0.7, **FIT, **OMIT),
        "completed": jaxcov.estimate(GAPS, 0.7, **FIT, target=TARGET, **OMIT),
        "weights": jaxcov.estimate(X, 0.7, **FIT, **WEIGHTS),
        "weights and gaps": jaxcov.estimate(GAPS, 0.7, **WEIGHTS, **OMIT),
        "likelihood with gaps": jaxcov.held_out_loss(0.7, GAPS[:30], GAPS[30:], **FIT, **OMIT),
    }


def uses(stored):
    """What those objects give."""
    est, factor, tuning = stored["estimate"], stored["cholesky"], stored["tuning"]
    found = {
        "dense": est.to_dense(),
        "sparse": est.to_scipy().toarray(),
        "product": est @ X[0],
        "jit": jax.jit(lambda est: est.logdet())(est),
        "batch": stored["batch"].to_dense(),
        "factors": stored["blocks"].factor,
        "norms": est.blocks.norm,
        "thresholds": est.blocks.threshold,
        "partition": stored["partition"].column_stop,
        "tuned": tuning.estimate.to_dense(),
        "tuned again": jaxcov.estimate(X, tuning.lambda0, **tuning.options),
        "curve": np.nan_to_num(np.array(tuning.curve), posinf=0),
        "history": np.array(tuning.history),
        "chosen": [tuning.loss, tuning.shrinkage, tuning.k0, tuning.shifts, tuning.max_block_size],
        "own rule": stored["tuning with a rule"].rule(X[0], X[1]),
        "merged": jaxcov.estimate(stored["moments"] + stored["moments"], 0.7, **FIT),
        "mean": stored["moments"].mean,
        "errors": stored["results"].errors["a"],
    }
    for name, gaussian in [("estimate", est), ("cholesky", factor)]:
        for method in ("log_prob", "mahalanobis", "whiten"):
            found[f"{name} {method}"] = getattr(gaussian, method)(X)
        found[f"{name} solve"] = gaussian.solve(X[0])
        found[f"{name} sample"] = gaussian.sample(jax.random.key(0), 2)
    for name in ("fixed", "cv"):
        found[f"{name} precision"] = stored[name].get_precision()
        found[f"{name} score"] = stored[name].score(X)
    return found | (_uses_since_0_2(stored) if "target" in stored else {})


def results():
    """Every function that involves no tuning."""
    key, S = jax.random.key(0), np.cov(X.T).astype("f4")
    study = simulate.monte_carlo(
        key, simulate.setting1, 40, 12, {"S": jaxcov.sample_covariance}, replicates=4
    )
    return {
        "paper": jaxcov.estimate(X, 6),
        "hard": jaxcov.estimate(X=X, lambda0=0.7, method="svd", k0=1),
        "soft": jaxcov.estimate(X, 0.7, **FIT),
        "lasso": jaxcov.estimate(X, 0.7, rule="adaptive_lasso", norm="frobenius", standardize=True),
        "centred": jaxcov.estimate(X, 0.7, assume_centered=True),
        "threshold": jaxcov.threshold(S=S, n=40, lambda0=0.7),
        "precision": jaxcov.precision(X, 0.7, **FIT),
        "floored": jaxcov.precision(X, 0.7, floor=3.0, **FIT),
        "projected": jaxcov.project_psd(Sigma=S, floor=1.0),
        "likelihood": jaxcov.held_out_loss(0.7, X_train=X[:30], X_test=X[30:], **FIT),
        "frobenius": jaxcov.held_out_loss(0.7, X[:30], X[30:], loss="frobenius", **FIT),
        "sample": jaxcov.sample_covariance(X),
        "banding": jaxcov.banding(X, k=3),
        "tapering": jaxcov.tapering(X, k=jaxcov.tapering_bandwidth(n=40, alpha=0.5)),
        "sparse": jaxcov.sparse_threshold(X, 1.0, block_size=2),
        "draws": simulate.sample(key, Sigma=S, n=3, noise="student_t", df=4),
        "batch of draws": simulate.sample(key, np.stack([S, S]), 3),
        "study": study.errors["S"],
        "setting2": simulate.setting2(key, 12),
        "groups": simulate.groups(key, 12),
        "polynomial": simulate.polynomial(key, 12),
        "autoregressive": simulate.autoregressive(key, 12),
        **(_results_since_0_2() if hasattr(jaxcov, "Target") else {}),
    }


def _parameters(f):
    return [
        [x.name, x.kind.name, None if x.default is x.empty else repr(x.default)]
        for x in inspect.signature(f).parameters.values()
    ]


def names(stored):
    """Each public name, with its parameters if users call it."""
    found = {}
    for module in (jaxcov, simulate, jaxcov.plot, jaxcov.sklearn):
        for name in module.__all__:
            thing = getattr(module, name)
            called = inspect.isfunction(thing) or hasattr(thing, "get_params") or name == "Results"
            found[f"{module.__name__}.{name}"] = _parameters(thing) if called else []
    for label, thing in stored.items():
        own = [kind for kind in type(thing).__mro__ if kind.__module__.startswith("jaxcov")]
        for name in {*vars(thing), *(name for kind in own for name in vars(kind))}:
            if name[0] != "_" and not name.endswith("_request"):
                member = getattr(thing, name)
                found[f"{label}.{name}"] = _parameters(member) if inspect.ismethod(member) else []
    return found


if __name__ == "__main__":
    folder, stored = Path(sys.argv[1]), objects()
    folder.mkdir(exist_ok=True)
    (folder / "objects.pickle").write_bytes(pickle.dumps(stored))
    lines = (f"{json.dumps(k)}: {json.dumps(v)}" for k, v in sorted(names(stored).items()))
    (folder / "names.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    np.savez_compressed(folder / "uses.npz", **uses(stored))
    np.savez_compressed(folder / "results.npz", **results())
