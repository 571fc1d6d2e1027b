"""Held-out likelihood on a folder of .npz files, whose columns lie on a grid or at sites.

Each file has these arrays:

  X            rows x the grid's axes, NaN in cells outside its mask; or rows x sites
  axes         on a grid: "ordered", "circle" or "unordered" for each axis
  coordinates  at sites: a position for each, in up to three Cartesian dimensions
  labels       optional: each row's class
  crop         optional: a start, stop and step for each axis, which leave about 400 cells

Each class's mean over the whole file is subtracted, and the grid is cropped so that dense peers can
be tuned. The first 300 rows are cut into six runs, of which the second and the fifth are held out.
The others keep their order. Columns that are constant in training join those outside the mask.

The score is the negative log-likelihood per row and variable, about the training mean. jaxcov works
in float64 except in the last column, where a star means that it advised x64. A dash marks a peer
that needs a grid without holes. Seconds include compilation.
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
    """The training rows, the others about their mean, and where the columns lie."""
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
    """Those of the peers that apply to this layout."""
    estimates = {"Ledoit-Wolf": PEERS["Ledoit-Wolf"](train)}
    estimates |= {name: peer(train, layout) for name, peer in FIELD_PEERS.items()}
    return {name: score(Sigma, test) for name, Sigma in estimates.items() if Sigma is not None}


def against_peers(path: Path, names: list[str]) -> None:
    train, test, layout = split(path)
    peers = peer_scores(train, test, layout) if names else {}
    single = jaxcov.tune(train, geometry=geometry(layout), progress=False)
    with jax.enable_x64(True):
        flattened = score(jaxcov.tune(train, progress=False).estimate, test)
        ours = score(jaxcov.tune(train, geometry=geometry(layout), progress=False).estimate, test)
    cells = [f"{peers[name]:.3f}" if name in peers else "-" for name in names]
    lead = [f"{min(peers.values()) - ours:.3f}"] if peers else []
    in_float32 = f"{score(single.estimate, test):.3f}" + "*" * ("x64" in (single.advice or ""))
    row(path.stem, *cells, f"{flattened:.3f}", f"{ours:.3f}", *lead, in_float32)


def uncut(path: Path) -> None:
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
        "--whole", nargs="+", metavar="NAME", help="score and time these uncropped, without peers"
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
            uncut(path)
    else:
        names = [] if arguments.no_peers else ["Ledoit-Wolf", *FIELD_PEERS]
        header("data", *names, flattened, ours, *["its lead"] * bool(names), "in float32")
        for path in paths:
            against_peers(path, names)


if __name__ == "__main__":
    os.environ["JAXCOV_CACHE_DIR"] = ""  # so that the seconds include compilation
    main()
