"""Compare the held-out likelihood of jaxcov and other estimators on real spatial fields.

The script reads a folder of .npz files, whose variables lie on a grid or at scattered sites. Each
file has these arrays:

  X            rows x the grid's axes, with NaN in masked cells; or rows x sites
  axes         for a grid: "ordered", "circle" or "unordered" for each axis
  coordinates  for sites: the position of each, in up to three Cartesian dimensions
  labels       optional: the class of each row
  crop         optional: a start, stop and step for each axis, chosen to leave about 400 cells

Class means, computed over the whole file, are subtracted. The grid is cropped so that the competing
estimators, which use dense matrices, can be tuned. The first 300 rows are split into six contiguous
blocks, and the second and fifth are held out. The training rows keep their order. Columns that are
constant in the training rows are masked.

The score is the negative log-likelihood per row and variable, using the training mean. jaxcov runs
in float64 except in the last column, where an asterisk means that it advised enabling x64. A dash
marks an estimator that needs a grid with no masked cells. Times include compilation.
"""

import argparse
import os
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
from field_peers import FIELD_PEERS, Layout
from peers import PEERS, score
from shared import Matrix, header, row

import jaxcov


def split(path: Path, *, whole: bool = False) -> tuple[Matrix, Matrix, Layout]:
    """Return the training rows, the test rows minus the training mean, and the layout."""
    with np.load(path) as file:
        arrays = dict(file)
    X = arrays["X"].astype(float)
    for label in np.unique(arrays.get("labels", [])):
        members = arrays["labels"] == label
        X[members] -= X[members].mean(axis=0)
    crop = () if whole else arrays.get("crop", ())
    X = X[:300, *(slice(*limits) for limits in crop)]
    held_out = np.isin(6 * np.arange(len(X)) // len(X), (1, 4))
    mask = np.isfinite(X[0]) & (np.ptp(X[~held_out], axis=0) > 0)
    if "axes" in arrays:
        periodic, unordered = (
            tuple(np.flatnonzero(arrays["axes"] == kind).tolist())
            for kind in ("circle", "unordered")
        )
        layout = Layout(np.argwhere(mask), mask, periodic, unordered)
    else:
        layout = Layout(arrays["coordinates"].reshape(len(mask), -1)[mask])
    train = X[~held_out][:, mask]
    test = X[held_out][:, mask]
    return train, test - train.mean(axis=0), layout


def geometry(layout: Layout) -> Any:
    positions, mask, periodic, unordered = layout
    if mask is None:
        return jaxcov.Points(positions[:, 0] if positions.shape[1] == 1 else positions)
    return jaxcov.Grid(mask.shape, periodic=periodic, unordered=unordered, mask=mask)


def peer_scores(train: Matrix, test: Matrix, layout: Layout) -> dict[str, float]:
    """Return the held-out score of each competing estimator that supports this layout."""
    estimates = {"Ledoit-Wolf": PEERS["Ledoit-Wolf"](train)}
    estimates |= {name: peer(train, layout) for name, peer in FIELD_PEERS.items()}
    return {name: score(Sigma, test) for name, Sigma in estimates.items() if Sigma is not None}


def against_peers(path: Path, names: list[str]) -> None:
    train, test, layout = split(path)
    peers = peer_scores(train, test, layout) if names else {}
    tuned_in_float32 = jaxcov.tune(train, geometry=geometry(layout), progress=False)
    with jax.enable_x64(True):
        flattened = score(jaxcov.tune(train, progress=False).estimate, test)
        ours = score(jaxcov.tune(train, geometry=geometry(layout), progress=False).estimate, test)
    cells = [f"{peers[name]:.3f}" if name in peers else "-" for name in names]
    lead = [f"{min(peers.values()) - ours:.3f}"] if peers else []
    in_float32 = f"{score(tuned_in_float32.estimate, test):.3f}" + "*" * (
        "x64" in (tuned_in_float32.advice or "")
    )
    row(path.stem, *cells, f"{flattened:.3f}", f"{ours:.3f}", *lead, in_float32)


def uncropped(path: Path) -> None:
    train, test, layout = split(path, whole=True)
    n, p = train.shape
    cells = []
    with jax.enable_x64(True):
        for options in ({}, {"geometry": geometry(layout)}):
            start = time.perf_counter()
            tuning = jax.block_until_ready(jaxcov.tune(train, progress=False, **options))
            seconds = time.perf_counter() - start
            loss = -tuning.estimate.log_prob(test + train.mean(axis=0)).mean() / p
            cells += [f"{float(loss):.3f}", f"{seconds:.1f}"]
    row(path.stem, f"{n} x {p:,}", *cells)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--no-peers", action="store_true", help="score jaxcov alone")
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--only", nargs="+", metavar="NAME", help="score just these files")
    choice.add_argument(
        "--whole", nargs="+", metavar="NAME", help="score and time jaxcov on these, uncropped"
    )
    arguments = parser.parse_args()
    paths = [arguments.folder / f"{name}.npz" for name in arguments.whole or arguments.only or ()]
    absent = [path.name for path in paths if not path.is_file()]
    if absent:
        parser.error(f"the folder has no {', '.join(absent)}")
    paths = paths or sorted(arguments.folder.glob("*.npz"))
    if not paths:
        parser.error("the folder has no .npz files")
    flattened = '`"auto"`, flattened'
    ours = "with the geometry"
    if arguments.whole:
        header("data", "rows x columns", flattened, "seconds", ours, "seconds")
        for path in paths:
            uncropped(path)
    else:
        names = [] if arguments.no_peers else ["Ledoit-Wolf", *FIELD_PEERS]
        header(
            "data", *names, flattened, ours, *["margin over the best"] * bool(names), "in float32"
        )
        for path in paths:
            against_peers(path, names)


if __name__ == "__main__":
    os.environ["JAXCOV_CACHE_DIR"] = ""  # so that the seconds include compilation
    main()
