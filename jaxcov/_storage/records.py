"""Converts result objects to and from the contents of a saved file.

The stored names belong to the file format and are independent of the classes' attribute names, so
that the classes can change without breaking existing files.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax import Array

from jaxcov._blocks.grid_partition import GridLayout
from jaxcov._blocks.options import NAMES, Options
from jaxcov._blocks.thresholding import Decisions
from jaxcov._columns.columns import Columns
from jaxcov._estimate.blocks import BlockTests
from jaxcov._estimate.estimate import Estimate
from jaxcov._keywords import LOSS_NAMES, read_keywords
from jaxcov._linalg.band_matrix import BandMatrix
from jaxcov._runtime.arguments import one_of, real_number, whole_number
from jaxcov._runtime.devices import to_host
from jaxcov._runtime.float64 import float64_if
from jaxcov._runtime.tracing import AnyArray, is_traced
from jaxcov._statistics.data import Totals
from jaxcov._statistics.moments import Moments
from jaxcov._statistics.sums import Pairs
from jaxcov._storage import study_records
from jaxcov._storage.archive import Arrays, BadFile, Header
from jaxcov._storage.column_records import columns_from, columns_record
from jaxcov._storage.contents import Contents, Record
from jaxcov._studies import Results, Study
from jaxcov._targets.parts import Part, any_learnt
from jaxcov._targets.target import Target
from jaxcov._tuning.advice import Diagnosis
from jaxcov._tuning.result import Path, Tuning
from jaxcov._tuning.splits import Scheme

Storable = Estimate | Moments | Tuning | Results | Study

# The format version for an estimate that was returned by `select`, and so has no blocks.
_WITHOUT_BLOCKS = 3
# The format version for a sparsely masked grid, which stores only the blocks near unmasked cells.
_COMPACT = 4
# The format version for unordered columns, and for a target with learnt tapers.
_UNORDERED = 5
# An exclusive upper bound on the `k0` and the number of shifts that a file may declare.
_LAYOUT_LIMIT = 2**24

_BLOCKS = ("block_norm", "block_threshold", "block_factor")
_TOTALS = ("total_weight", "total_squares", "total_unit")
_PAIRS = ("pair_weight", "pair_squares", "pair_first", "pair_second")
_CURVE = ("curve_lambda0", "curve_shrinkage", "curve_loss")
_HISTORY = ("history_lambda0", "history_shrinkage", "history_loss")
_SCHEME = ("folds_are_runs", "folds_keep_copies")


def _named(
    names: Sequence[str], arrays: Sequence[AnyArray | None] | None
) -> dict[str, AnyArray | None]:
    """Pair names with arrays in a dictionary, which is empty if ``arrays`` is ``None``."""
    return {} if arrays is None else dict(zip(names, arrays, strict=True))


def _to_device(array: np.ndarray) -> Array:
    """Copy an array to the device in the dtype that it was saved in, even if x64 mode is off."""
    with float64_if(True):
        return jax.device_put(array)


def _cap_code(cap: float | None) -> float | None:
    """Encode ``max_block_size`` for JSON, with ``None`` in place of infinity."""
    return None if cap == math.inf else cap


def _cap_from(code: float | None) -> float:
    """Decode and validate a stored ``max_block_size``, where ``None`` means infinity."""
    return math.inf if code is None else real_number("max_block_size", code)


def _tests_record(tests: BlockTests | None, lambda0: Array) -> Record:
    """Convert the block partition and each block's norm, threshold and multiplier for saving."""
    if tests is None:
        return Record({"version": _WITHOUT_BLOCKS}, {})
    layout = tests.layout
    header = {"k0": layout.k0, "levels": len(layout.sizes), "shifts": layout.shifts}
    if isinstance(layout, GridLayout) and layout.compact:
        header["version"] = _COMPACT
    return Record(header, _named(_BLOCKS, tests.decisions(lambda0)))


def _tests_from(header: Header, contents: Contents, columns: Columns) -> BlockTests | None:
    """Rebuild the results of the block tests from a file, or return ``None`` if it has none."""
    version = header["version"]
    if version == _WITHOUT_BLOCKS or (version == _UNORDERED and "k0" not in header):
        return None
    k0 = whole_number("k0", header["k0"])
    shifts = whole_number("shifts", header["shifts"])
    levels = whole_number("levels", header["levels"], minimum=0)
    mismatch = ValueError(
        f"its block partition (k0={k0}, levels={levels}, shifts={shifts}) does not match its "
        f"arrays or its {contents.p} columns"
    )
    # Check k0 and shifts before building the layout, whose memory use grows with both.
    if max(k0, shifts) >= _LAYOUT_LIMIT or contents.left["block_norm"].shape[-2:-1] != (shifts,):
        raise mismatch
    options = Options(k0=k0, max_block_size=math.inf, shifts=shifts)
    full_layout = options.layout(2, contents.p, None, columns.space)
    if levels > len(full_layout.sizes):
        raise mismatch
    layout = full_layout.first(levels)
    if isinstance(layout, GridLayout):
        layout = dataclasses.replace(layout, compact=header["version"] == _COMPACT)
    arrays = [contents.take(name, shifts, layout.slots) for name in _BLOCKS]
    return BlockTests(Decisions(*map(_to_device, arrays)), layout)


def _estimate_record(estimate: Estimate) -> Record:
    matrix = estimate._matrix
    fitted = Record(
        {},
        {
            "band": matrix.band,
            "loadings": matrix.loadings,
            "mean": estimate._centre,
            "lambda0": estimate.lambda0,
            "shrinkage": estimate.shrinkage,
        },
    )
    tests = _tests_record(estimate._tests, estimate.lambda0)
    return columns_record(estimate._columns).joined(fitted).joined(tests)


def _estimate_from(header: Header, contents: Contents) -> Estimate:
    p = contents.p
    columns = columns_from(header, contents)
    tests = _tests_from(header, contents, columns)
    loadings = _to_device(contents.take("loadings", p, None)) if contents.has("loadings") else None
    return Estimate(
        _matrix=BandMatrix(_to_device(contents.band("band")), loadings),
        _centre=_to_device(contents.take("mean", 2, p)),
        _lambda0=_to_device(contents.take("lambda0")),
        _shrinkage=_to_device(contents.take("shrinkage")),
        _tests=tests,
        _columns=columns,
    )


def _moments_record(moments: Moments) -> Record:
    header = {"count": moments.count, "max_block_size": _cap_code(moments.max_block_size)}
    arrays = _named(("scatter", "mean"), (moments.scatter, moments._centre))
    arrays |= _named(_TOTALS, moments._totals) | _named(_PAIRS, moments._pairs)
    return columns_record(moments._columns).joined(Record(header, arrays))


def _moments_from(header: Header, contents: Contents) -> Moments:
    scatter = contents.band("scatter")
    totals = None
    if contents.has("total_weight"):
        totals = Totals(*(_to_device(contents.take(name)) for name in _TOTALS))
    pairs = None
    if contents.has("pair_weight"):
        pairs = Pairs(*(_to_device(contents.band(name, scatter.shape[-1])) for name in _PAIRS))
    return Moments(
        scatter=_to_device(scatter),
        _centre=_to_device(contents.take("mean", 2, contents.p)),
        count=whole_number("count", header["count"], minimum=0),
        max_block_size=_cap_from(header["max_block_size"]),
        _totals=totals,
        _pairs=pairs,
        _columns=columns_from(header, contents),
    )


# The tuning diagnostics that are stored in the header, where older releases ignore unknown keys.
_IN_HEADER = {
    "period": np.int32,
    "cut_short": np.bool_,
    "regions_off": np.bool_,
    "rows_are_moderate": np.bool_,
    "constant_columns": np.int32,
    "split_copies": np.bool_,
}


def _diagnosis_record(diagnosis: Diagnosis, batch: tuple[int, ...]) -> Record:
    """Convert the diagnostics behind `Tuning.advice` to header entries and arrays for saving."""
    header = {}
    for name in _IN_HEADER:
        if getattr(diagnosis, name) is not None:
            header[name] = to_host(getattr(diagnosis, name)).tolist()

    def broadcast_to_batch(flag: AnyArray) -> np.ndarray:
        # A result from an old pickle has a single flag for its whole batch.
        return np.broadcast_to(to_host(flag), batch)

    arrays = _named(("wild_rows",), (diagnosis.outliers,))
    for name in ("unordered", "not_bandable", "floor_binds"):
        arrays[name] = broadcast_to_batch(getattr(diagnosis, name))
    return Record(header, arrays)


def _diagnosis_from(header: Header, contents: Contents) -> Diagnosis:
    in_header: dict[str, np.ndarray] = {
        name: np.array(header[name], dtype).reshape(contents.batch)
        for name, dtype in _IN_HEADER.items()
        if name in header
    }
    return Diagnosis(
        unordered=contents.take("unordered", kind="b"),
        not_bandable=contents.take("not_bandable", kind="b"),
        outliers=contents.take("wild_rows", None, kind="i") if contents.has("wild_rows") else None,
        floor_binds=contents.take("floor_binds", kind="b"),
        **in_header,
    )


def _tuning_record(tuning: Tuning) -> Record:
    if callable(tuning.rule):
        name = getattr(tuning.rule, "__name__", tuning.rule)
        raise TypeError(
            f"Cannot save a Tuning with your own rule, {name}, because the file format cannot "
            "store functions. Save tuning.estimate instead, or use pickle."
        )
    options = {name: getattr(tuning._options, name) for name in NAMES if name != "shrinkage"}
    options["max_block_size"] = _cap_code(options["max_block_size"])
    header: Header = {"options": options, "loss": tuning._loss_name, "target": list(tuning.target)}
    if tuning._regions:
        header["regions"] = tuning._regions
    arrays = _named(_CURVE, tuning.curve) | _named(_HISTORY, tuning.history)
    arrays |= {"loss": tuning.loss, "converged": tuning.converged, "target": tuning.target._weights}
    arrays |= _named(_SCHEME, tuning._scheme)
    diagnosis = _diagnosis_record(tuning._findings, np.shape(tuning.loss))
    return _estimate_record(tuning.estimate).joined(Record(header, arrays)).joined(diagnosis)


def _path_from(contents: Contents, names: Sequence[str]) -> Path:
    """Read the λ₀, shrinkage and loss arrays of a tuning curve or history, stored as ``names``."""
    first, *others = names
    lambda0 = contents.take(first, None, kind="f")
    return Path(lambda0, *(contents.take(name, lambda0.shape[-1], kind="f") for name in others))


def _tuning_from(header: Header, contents: Contents) -> Tuning:
    stored = header["options"]
    required = {
        "max_block_size": _cap_from(stored["max_block_size"]),
        "k0": whole_number("k0", stored["k0"]),
    }
    parts = tuple(map(Part.named, header["target"]))
    scheme = None
    if contents.has("folds_are_runs"):
        scheme = Scheme(*(contents.take(name, kind="b") for name in _SCHEME))
    return Tuning(
        estimate=_estimate_from(header, contents),
        loss=contents.take("loss", kind="f")[()],
        curve=_path_from(contents, _CURVE),
        history=_path_from(contents, _HISTORY),
        converged=contents.take("converged", kind="b")[()],
        _findings=_diagnosis_from(header, contents),
        _options=read_keywords(stored | required, NAMES).options(),
        _loss_name=one_of("loss", header["loss"], LOSS_NAMES),
        _target=Target(contents.take("target", len(parts), kind="f"), parts),
        _scheme=scheme,
        _regions=whole_number("regions", header.get("regions", 0), minimum=0),
    )


_READERS: dict[str, Callable[[Header, Contents], Storable]] = {
    "Estimate": _estimate_from,
    "Moments": _moments_from,
    "Tuning": _tuning_from,
}


def to_record(result: Storable) -> tuple[Header, Arrays]:
    """Convert a result object to a JSON header and named NumPy arrays."""
    kind = type(result).__name__
    if type(result) not in (Estimate, Moments, Tuning, Results, Study):
        raise TypeError(
            "save takes a path, then one Estimate, Moments or Tuning, or the Results or Study of a "
            f"simulation; got {kind}."
        )
    if isinstance(result, (Results, Study)):
        return study_records.to_archive(result)
    if is_traced(result):
        raise TypeError(f"Cannot save a traced {kind}. Return it from jit, then save it.")
    if isinstance(result, Estimate):
        record = _estimate_record(result)
    elif isinstance(result, Moments):
        record = _moments_record(result)
    else:
        record = _tuning_record(result)
    present = {name: to_host(array) for name, array in record.arrays.items() if array is not None}
    header = {"kind": kind, **record.header}
    columns = (result.estimate if isinstance(result, Tuning) else result)._columns
    if columns.are_unordered or (isinstance(result, Tuning) and any_learnt(result.target._parts)):
        header["version"] = _UNORDERED
    if "geometry" in header:
        # Every release writes the geometry last, so that loading a file and saving it again gives
        # an identical header.
        header["geometry"] = header.pop("geometry")
    return header, present


def from_record(header: Header, arrays: Arrays) -> Storable:
    """Rebuild a result object from the header and arrays of a saved file.

    Raise `BadFile` if an entry is missing, unexpected, or inconsistent with the others.
    """
    try:
        kind = one_of("kind", header["kind"], (*_READERS, *study_records.KINDS))
        if kind in _READERS:
            contents = Contents(arrays)
            result = _READERS[kind](header, contents)
            left = contents.left
        else:
            left = dict(arrays)
            result = study_records.from_archive(header, left)
        if left:
            raise ValueError(f"it contains unexpected arrays: {', '.join(left)}")
    except KeyError as error:
        raise BadFile(f"is inconsistent: it lacks {error}") from error
    except (TypeError, ValueError, ArithmeticError, LookupError, RecursionError) as error:
        raise BadFile(f"is inconsistent: {str(error).rstrip('.')}") from error
    return result
