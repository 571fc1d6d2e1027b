"""What the files of format version 1 hold. Run as a script, it wrote them; it must not again."""

from pathlib import Path

import numpy as np
import pandas as pd

import jaxcov

ROWS = np.cumsum(np.sin(np.arange(240.0).reshape(30, 8) ** 2), axis=1)
FRAME = pd.DataFrame(ROWS, columns=["é", 1, 2.5, pd.Timestamp("2020-01-01"), *"abcd"])
GAPS = FRAME.mask(np.arange(240).reshape(30, 8) % 7 == 0)

MAKERS = {
    "estimate": lambda: jaxcov.fit(
        GAPS, 0.4, shrinkage=0.5, factors=1, shifts=2, nan_policy="omit"
    ),
    "moments": lambda: jaxcov.moments(
        GAPS, max_block_size=9, nan_policy="omit", aweights=np.arange(30)
    ),
    "tuning": lambda: jaxcov.tune(FRAME),
}


def uses(x):
    """What a user could get from the object."""
    if isinstance(x, jaxcov.Moments):
        return {"text": f"{x} {x.columns}", "merged": jaxcov.estimate(x + x, 0.4, rule="soft")}
    if isinstance(x, jaxcov.Tuning):
        options = x.options | {"max_block_size": x.max_block_size, "shrinkage": float(x.shrinkage)}
        options["target"] = {name: float(weight) for name, weight in x.target.items()}
        own = {"options": f"{options} {x.folds} {x.advice}", "curve": x.curve, "history": x.history}
        return own | uses(x.estimate)
    found = {"text": f"{x.shape} {x.columns}", "dense": x.to_dense(), "mean": x.mean}
    if hasattr(x, "blocks"):
        found |= {"norm": x.blocks.norm, "factor": x.blocks.factor}
    return found


def record(name, makers):
    (folder := Path(__file__).parent / name).mkdir()
    found = {}
    for name, make in makers.items():
        jaxcov.save(folder / f"{name}.npz", result := make())
        found |= {f"{name}.{use}": np.asarray(value) for use, value in uses(result).items()}
    np.savez(folder / "uses.npz", **found)


if __name__ == "__main__":
    record("npz_version1", MAKERS)
