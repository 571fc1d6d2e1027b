"""Converts `Study` and `Results` objects to and from the contents of a saved file.

The header lists the cells, the estimators, the losses and the distinct reasons for failure. The
pairs of a cell and an estimator are numbered in order, and pair ``i`` has the arrays ``errors_i``
and ``reasons_i``, with one row for each loss, and ``details_i``, with one row for each detail.
"""

import itertools

import numpy as np

from jaxcov._runtime.arguments import whole_number
from jaxcov._storage import label_codes
from jaxcov._storage.archive import Archive, Arrays, Header
from jaxcov._studies import Cell, Results, Scores, Study

_VERSION = 5
KINDS = ("Results", "Study")


def to_archive(result: Results | Study) -> Archive:
    """Convert a `Study` or `Results` to a JSON header and named arrays."""
    study = result
    if isinstance(study, Results):
        scores = {name: study._scores(name) for name in study.errors}
        study = Study({Cell(None, study.n, study.p): scores})
    codes: dict[str | None, int] = {None: 0}
    arrays = {}
    details = []
    for i, (_, _, own) in enumerate(study._each()):
        numbered = [[codes.setdefault(x, len(codes)) for x in row] for row in own.reasons.values()]
        arrays[f"errors_{i}"] = np.stack(list(own.errors.values()))
        arrays[f"reasons_{i}"] = np.array(numbered, np.int32)
        arrays[f"details_{i}"] = np.reshape(list(own.details.values()), (-1, own.replicates))
        details.append(list(own.details))
    header = {
        "kind": type(result).__name__,
        "version": _VERSION,
        "cells": [[label_codes.encode(cell.model), cell.n, cell.p] for cell in study._scores],
        "estimators": [label_codes.encode(name) for name in study._estimators],
        "losses": study._losses,
        "details": details,
        "reasons": list(codes),
    }
    return Archive(header, arrays)


def _rows(arrays: Arrays, name: str, labels: list[str], replicates: int, kind: str) -> Arrays:
    """Remove the array ``name``, check its shape and kind of dtype, and label its rows."""
    array = arrays.pop(name)
    if array.shape != (len(labels), replicates) or array.dtype.kind != kind:
        raise ValueError(
            f"its array {name!r} has dtype {array.dtype} and shape {array.shape}, which do not "
            "match the rest of the file"
        )
    return dict(zip(map(str, labels), array, strict=True))


def from_archive(header: Header, arrays: Arrays) -> Results | Study:
    """Rebuild a `Study` or `Results`, and remove the arrays that it uses from ``arrays``."""
    cells = [
        Cell(label_codes.decode(model), whole_number("n", n), whole_number("p", p))
        for model, n, p in header["cells"]
    ]
    estimators = [label_codes.decode(name) for name in header["estimators"]]
    losses = header["losses"]
    if not (cells and estimators and losses):
        raise ValueError("it has no model, no estimator or no loss")
    replicates = arrays["errors_0"].shape[-1]
    texts = np.array([None, *map(str, header["reasons"][1:])], object)
    scores: dict[Cell, dict] = {cell: {} for cell in cells}
    for i, (cell, estimator) in enumerate(itertools.product(cells, estimators)):
        codes = _rows(arrays, f"reasons_{i}", losses, replicates, "i")
        scores[cell][estimator] = Scores(
            errors=_rows(arrays, f"errors_{i}", losses, replicates, "f"),
            reasons={loss: texts[row] for loss, row in codes.items()},
            details=_rows(arrays, f"details_{i}", header["details"][i], replicates, "f"),
        )
    if header["kind"] == "Study":
        return Study(scores)
    (cell,) = cells
    (loss,) = losses
    return Results._of(scores[cell], loss, cell.n, cell.p)
