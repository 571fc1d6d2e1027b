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
import xarray as xr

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
HAS_GEOMETRIES = hasattr(jaxcov, "Grid")
HAS_REGIONS = hasattr(jaxcov, "robust_weights")
SPARSE = np.where(np.arange(12) % 3 == 0, X[:2], np.nan)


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
        **(_objects_since_0_3() if HAS_GEOMETRIES else {}),
        **(_objects_since_0_4() if HAS_REGIONS else {}),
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


def _geometries():
    """Each kind of geometry for the twelve columns, with a part that suits it."""
    places = np.arange(12)
    mask = np.arange(15).reshape(3, 5) % 6 != 1
    stations = np.c_[places * 5 % 12, places % 4]
    return {
        "on a grid": (jaxcov.Grid((3, 4)), "separable correlation, taper 4"),
        "with a mask": (jaxcov.Grid((3, 5), mask=mask), "covariance over 2, taper 2 x 4"),
        "on a circle": (jaxcov.Grid((12,), periodic=(0,)), "correlation over 5, taper 4"),
        "of channels": (jaxcov.Grid((2, 6), unordered=(0,)), "sample, taper all x 4"),
        "in groups": (jaxcov.Points(np.sqrt(places), groups=places % 2), "kernel, radius 2"),
        "at sites": (jaxcov.Points(stations), "1 factor + sample, rough radius 6"),
        "on a sphere": (jaxcov.Points.on_sphere(*(9 * stations.T)), "sample, radius 60"),
    }


def _fit_on(geometry, part):
    return jaxcov.fit(X, 0.7, **FIT, geometry=geometry, target={part: 0.8, "diagonal": 0.2})


def _maps():
    coordinates = {"lat": [10.0, 20.0, 30.0], "lon": [0.0, 90.0, 180.0, 270.0]}
    return xr.DataArray(X.reshape(40, 3, 4), dims=("time", "lat", "lon"), coords=coordinates)


def _objects_since_0_3():
    found = {name: _fit_on(*case) for name, case in _geometries().items()}
    grid = jaxcov.Grid((3, 4), mask=_maps()[0] != _maps()[0, 0, 1])
    sites = jaxcov.Points(pd.Series(np.sqrt(np.arange(12)), LABELS))
    fixed = jaxcov.sklearn.BlockThresholdCovariance(0.7, **FIT, geometry=grid)
    return found | {
        "grid": grid,
        "sites": sites,
        "maps": jaxcov.fit(_maps(), 0.7, **FIT, geometry=grid),
        "quick with weights": jaxcov.fit(X, 0.7, **WEIGHTS),
        "quick with gaps": jaxcov.fit(GAPS, 0.7, rule="soft", standardize=True, **OMIT),
        "scattered blocks": found["on a grid"].blocks,
        "cholesky at sites": found["at sites"].cholesky(),
        "conditional": found["at sites"].condition(SPARSE, noise=0.1),
        "moments on a grid": jaxcov.moments(_maps(), max_block_size=4, geometry=grid),
        "tuning at sites": jaxcov.tune(X, geometry=sites),
        "fixed on a grid": fixed.fit(_maps()),
    }


def _uses_since_0_3(stored):
    flipped = _maps()[:, ::-1]
    return {
        "aligned to the mask": jaxcov.estimate(flipped, 0.7, **FIT, geometry=stored["grid"]),
        "aligned to sites": jaxcov.estimate(
            GAPS.iloc[:, ::-1], 0.7, geometry=stored["sites"], **OMIT
        ),
        "scattered block": np.cov(X.T)[stored["scattered blocks"][3]],
        "solve at sites": stored["cholesky at sites"].solve(X[0]),
        "stored mean": stored["conditional"].mean,
        "stored std": stored["conditional"].std,
        "score on a grid": stored["fixed on a grid"].score(flipped),
    }


KEPT = [True, False, True, True, False, True, True, True, False, True, True, False]
SINCE_0_4 = ("selection", "selection on a grid", "sparse mask", "regions", "tuning with regions")


def _objects_since_0_4():
    mask = np.zeros((9, 12), bool)
    mask[5:8, 3:7] = True
    sparse_mask = jaxcov.Grid(mask.shape, periodic=(1,), mask=mask)
    labelled = jaxcov.fit(GAPS, 0.7, **FIT, target=TARGET, **OMIT)
    on_a_sphere = _fit_on(*_geometries()["on a sphere"])
    with jax.enable_x64(True):
        wide = jaxcov.fit(X.astype(float), 0.7, **FIT)
        wide_conditional = wide.condition(SPARSE.astype(float), noise=0.1)
        wide_cholesky = wide.cholesky()
    return {
        "selection": labelled.select(KEPT),
        "selection on a grid": _fit_on(*_geometries()["on a grid"]).select(KEPT),
        "sparse mask": jaxcov.fit(X, 0.7, **FIT, geometry=sparse_mask),
        "regions": jaxcov.fit(X, 0.7, **FIT, regions=4),
        "tuning with regions": jaxcov.tune(X),
        "rescaled": labelled.rescale(np.linspace(1, 2, 12)).add_diagonal(0.5),
        "blocks on a sphere": on_a_sphere.blocks,
        "conditional maps": jaxcov.fit(_maps(), 0.7, **FIT, geometry=jaxcov.Grid((3, 4))).condition(
            _maps()[:2].where(np.isfinite(SPARSE).reshape(2, 3, 4))
        ),
        "float64 conditional": wide_conditional,
        "float64 cholesky": wide_cholesky,
        "curve": jaxcov.tune(X).curve,
    }


def _uses_of_files_since_0_4(stored):
    tuning = stored["tuning with regions"]
    found = {
        "labels of a selection": stored["selection"].columns == list(LABELS[KEPT]),
        "blocks under a sparse mask": stored["sparse mask"].blocks.norm,
        "tuned with regions": tuning.estimate.to_dense(),
        "tuned again with regions": jaxcov.estimate(X, tuning.lambda0, **tuning.options),
        "count of regions": tuning.options["regions"],
    }
    for name in ("selection", "selection on a grid", "sparse mask", "regions"):
        found[f"dense {name}"] = stored[name].to_dense()
        found[f"mean {name}"] = stored[name].mean
    return found


def _uses_since_0_4(stored):
    return {
        "dense rescaled": stored["rescaled"].to_dense(),
        "block on a sphere": np.cov(X.T)[stored["blocks on a sphere"][3]],
        "conditional mean of maps": stored["conditional maps"].mean,
        "conditional std of maps": stored["conditional maps"].std,
        "float64 conditional mean": stored["float64 conditional"].mean,
        "float64 solve": stored["float64 cholesky"].solve(X[0]),
        "stored curve": stored["curve"].lambda0,
    }


def _results_since_0_4():
    est = jaxcov.fit(X, 0.7, **FIT, target=TARGET)
    return {
        "regions as factors": jaxcov.estimate(X, 0.7, **FIT, regions=4),
        "regions in a dense matrix": jaxcov.estimate(X, 0.7, shrinkage=0.3, regions=4),
        "selected": est.select(KEPT).to_dense(),
        "rescaled": est.rescale(np.linspace(1, 2, 12)).to_dense(),
        "ridge": est.add_diagonal(0.5).to_dense(),
    }


def storable(stored):
    """The objects that a release also records as files."""
    others = ["maps", "quick with weights", "quick with gaps", "moments on a grid"]
    others += [name for name in SINCE_0_4 if name in stored]
    return {name: stored[name] for name in (*_geometries(), *others, "tuning at sites")}


def uses_of_files(stored):
    """What those give, whether they were pickled or saved."""
    tuning = stored["tuning at sites"]
    found = {
        "scored maps": stored["maps"].log_prob(_maps()[:, ::-1].transpose("time", "lon", "lat")),
        "merged on a grid": jaxcov.estimate(sum([stored["moments on a grid"]] * 2), 0.7, **FIT),
        "tuned at sites": tuning.estimate.to_dense(),
        "tuned again at sites": jaxcov.estimate(X, tuning.lambda0, **tuning.options),
    }
    for name in (*_geometries(), "quick with weights", "quick with gaps"):
        blocks = stored[name].blocks
        found[f"dense {name}"] = stored[name].to_dense()
        found[f"mean {name}"] = stored[name].mean
        found[f"blocks {name}"] = [blocks.norm, blocks.threshold, blocks.factor]
    if "selection" in stored:
        found |= _uses_of_files_since_0_4(stored)
    return found


def _results_since_0_3():
    found = {}
    for name, case in _geometries().items():
        found[name] = _fit_on(*case).to_dense()
    for name, est in [
        ("on a line", jaxcov.fit(X, 0.7, **FIT, target=TARGET)),
        ("with a mask", _fit_on(*_geometries()["with a mask"])),
    ]:
        given = est.condition(SPARSE, noise=np.linspace(0, 1, 12), mean=X[2:4])
        found[f"conditional mean {name}"] = given.mean
        found[f"conditional std {name}"] = given.std
        found[f"eigenvalues {name}"], found[f"eigenvectors {name}"] = est.eigh(2)
        found[f"correlation {name}"] = est.correlation().to_dense()
    grid = jaxcov.Grid((3, 4))
    found["matern"] = simulate.matern(None, 12, grid, length=2)
    found["field"] = simulate.field(jax.random.key(0), grid, 2, length=2, smoothness=1.5)
    return found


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
    if "target" in stored:
        found |= _uses_since_0_2(stored)
    if "on a grid" in stored:
        found |= _uses_since_0_3(stored) | uses_of_files(stored)
    if "selection" in stored:
        found |= _uses_since_0_4(stored)
    return found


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
        **(_results_since_0_3() if HAS_GEOMETRIES else {}),
        **(_results_since_0_4() if HAS_REGIONS else {}),
    }


def _parameters(f):
    return [
        [x.name, x.kind.name, None if x.default is x.empty else repr(x.default)]
        for x in inspect.signature(f).parameters.values()
    ]


def names(stored):
    """Each public name, with its parameters if users call it."""
    found = {}
    modules = [jaxcov, simulate, jaxcov.plot, jaxcov.sklearn]
    if HAS_REGIONS:
        modules.append(jaxcov.numpyro)
    for module in modules:
        for name in module.__all__:
            thing = getattr(module, name)
            called = inspect.isfunction(thing) or hasattr(thing, "get_params") or name == "Results"
            found[f"{module.__name__}.{name}"] = _parameters(thing) if called else []
            if name in ("Grid", "Points", "MultivariateNormal"):
                found[f"{module.__name__}.{name}()"] = _parameters(thing)
    for label, thing in stored.items():
        own = [kind for kind in type(thing).__mro__ if kind.__module__.startswith("jaxcov")]
        for name in {
            *getattr(thing, "__dict__", ()),
            *(name for kind in own for name in vars(kind)),
        }:
            if name[0] != "_" and not name.endswith("_request") and hasattr(thing, name):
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
    (folder / "files").mkdir(exist_ok=True)
    for name, result in storable(stored).items():
        jaxcov.save(folder / "files" / f"{name.replace(' ', '_')}.npz", result)
