"""Each kind of result as a header and named arrays, and back.

The names are the format's own, so that the classes are free to change.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcov._blocks.options import NAMES, Options, parse
from jaxcov._blocks.thresholding import Thresholded, Verdicts
from jaxcov._columns.columns import Columns
from jaxcov._columns.geometry import Geometry
from jaxcov._columns.grid import Grid
from jaxcov._columns.labels import Labels
from jaxcov._columns.points import Points
from jaxcov._estimate.assembly import from_parts, with_columns
from jaxcov._estimate.estimate import Estimate
from jaxcov._input.table import omits
from jaxcov._runtime.arguments import one_of, real_number, whole_number
from jaxcov._runtime.devices import to_host
from jaxcov._runtime.float64 import on_device
from jaxcov._runtime.tracing import is_traced
from jaxcov._statistics.data import Totals
from jaxcov._statistics.moments import Moments
from jaxcov._statistics.sums import Pairs
from jaxcov._storage import label_codes
from jaxcov._storage.archive import Arrays, BadFile
from jaxcov._targets.parts import Part
from jaxcov._targets.target import Target
from jaxcov._tuning.advice import Diagnosis
from jaxcov._tuning.losses import LOSSES
from jaxcov._tuning.result import Tuning
from jaxcov._tuning.scan import Path
from jaxcov._tuning.splits import Scheme

Record = tuple[dict[str, Any], dict[str, Any]]
Storable = Estimate | Moments | Tuning

_BLOCKS = tuple(f"block_{name}" for name in ("norm", "threshold", "factor"))
_TOTALS = tuple(f"total_{name}" for name in ("weight", "squares", "unit"))
_PAIRS = tuple(f"pair_{name}" for name in ("weight", "squares", "first", "second"))
_PATHS = {
    path: [f"{path}_{name}" for name in ("lambda0", "shrinkage", "loss")]
    for path in ("curve", "history")
}
_FINDINGS = ("unordered", "not_bandable", "wild_rows", "floor_binds")
_SCHEME = ("folds_are_runs", "folds_keep_copies")


def _named(names: Sequence[str], arrays: Any) -> dict[str, Any]:
    return {} if arrays is None else dict(zip(names, arrays, strict=True))


def _cap_code(cap: float | None) -> float | None:
    return None if cap == math.inf else cap


def _columns_header(columns: Columns) -> dict[str, Any]:
    labels, header = columns.labels, {"nan_policy": "omit" if columns.omit else "raise"}
    codes = {"columns": labels and list(map(label_codes.encode, labels.values))}
    if labels and labels.names:
        codes["column_levels"] = list(map(label_codes.encode, labels.names))
    return header | codes


def geometry_record(x: Geometry) -> Record:
    """A geometry's part of the header, and its arrays."""
    if isinstance(x, Grid):
        axes = {name: getattr(x, name) for name in ("shape", "periodic", "unordered")}
        return {"kind": "Grid", **axes}, {"order": x._order} | (
            {} if x.mask is None else {"mask": x.mask}
        )
    assert isinstance(x, Points)
    return {"kind": "Points"}, {"order": x._order, "coordinates": x.coordinates, "groups": x.groups}


def geometry_from(header: dict[str, Any], arrays: Arrays, labels: Labels | None = None) -> Geometry:
    """The inverse, for columns with these labels. It removes the arrays that it uses."""
    order = arrays.pop("order")
    if one_of("The geometry's kind", header["kind"], ("Grid", "Points")) == "Grid":
        grid = Grid(
            header["shape"],
            periodic=header["periodic"],
            unordered=header["unordered"],
            mask=arrays.pop("mask", None),
        )
        if len(grid) == order.size and np.array_equal(grid._order, order):
            grid._set(_labels=None if grid.mask is None else labels)
            return grid
    else:
        points, groups = Points(arrays.pop("coordinates")), arrays.pop("groups")
        sound = groups.dtype.kind == order.dtype.kind == "i" and groups.shape == (len(points),)
        if sound and np.array_equal(np.sort(order), np.arange(len(points))):
            return points._place(
                points.coordinates, groups.astype(np.int32), (labels, labels), order
            )
    raise ValueError("its order does not suit its geometry")


def _estimate_record(x: Estimate) -> Record:
    layout = {"k0": x._layout.k0, "levels": len(x._layout.sizes), "shifts": x._layout.shifts}
    arrays = {"band": x._result.band, "loadings": x._loadings, "mean": x._centre}
    arrays |= {"lambda0": x.lambda0, "shrinkage": x.shrinkage}
    return _columns_header(x._columns) | layout, arrays | _named(_BLOCKS, x._verdicts)


def _moments_record(x: Moments) -> Record:
    header = _columns_header(x._columns) | {
        "count": x.count,
        "max_block_size": _cap_code(x.max_block_size),
    }
    arrays = {"scatter": x.scatter, "mean": x._centre}
    return header, arrays | _named(_TOTALS, x._totals) | _named(_PAIRS, x._pairs)


def _tuning_record(x: Tuning) -> Record:
    if callable(x.rule):
        raise TypeError(
            f"Cannot save a Tuning with your own rule, {getattr(x.rule, '__name__', x.rule)}: the "
            "file holds no code. Save its .estimate, or use pickle."
        )
    header, arrays = _estimate_record(x.estimate)
    options = {name: getattr(x._options, name) for name in NAMES if name != "shrinkage"}
    options["max_block_size"] = _cap_code(options["max_block_size"])
    header |= {"options": options, "loss": x._loss_name, "target": list(x.target)}
    if x._findings.period is not None:  # in the header, where older releases pass over it
        header["period"] = to_host(x._findings.period).tolist()
    arrays |= {"loss": x.loss, "converged": x.converged, "target": x.target._weights}
    arrays |= _named(_PATHS["curve"], x.curve) | _named(_PATHS["history"], x.history)
    return header, arrays | _named(_FINDINGS, x._findings[:4]) | _named(_SCHEME, x._scheme)


class _Contents:
    """A file's arrays, each handed out once its type and its shape past the batch's are checked."""

    def __init__(self, arrays: Arrays) -> None:
        self.left = dict(arrays)
        mean = arrays["mean"]
        if mean.ndim < 2 or mean.dtype not in (np.float32, np.float64) or not mean.size:
            raise ValueError(f"its mean is {mean.dtype} of shape {mean.shape}")
        self.batch, self.p, self.dtype = mean.shape[:-2], mean.shape[-1], mean.dtype

    def take(self, name: str, *shape: int | None, kind: str | None = None) -> Any:
        array, wanted = self.left.pop(name), (*self.batch, *shape)
        sizes = zip(wanted, array.shape, strict=False)
        fits = array.ndim == len(wanted) and all(size in (None, found) for size, found in sizes)
        if not fits or not (array.dtype.kind == kind if kind else array.dtype == self.dtype):
            raise ValueError(
                f"its {name} is {array.dtype} of shape {array.shape}, which fits no other part"
            )
        return array

    def band(self, name: str, width: int | None = None) -> Any:
        band = self.take(name, self.p, width)
        width = band.shape[-1]
        beyond = (band[..., self.p - lag :, lag] for lag in range(1, width))
        if not 0 < width <= self.p or any(np.nan_to_num(entries).any() for entries in beyond):
            raise ValueError(f"its {name} reaches outside a matrix of {self.p} columns")
        return band

    def has(self, name: str) -> bool:
        return name in self.left


def _columns(header: dict[str, Any], contents: _Contents) -> Columns:
    codes, names, p = header["columns"], header.get("column_levels"), contents.p
    if codes is not None and (not isinstance(codes, list) or len(codes) != p):
        raise ValueError(f"it has {p} columns, and not as many labels")
    names = names and tuple(map(label_codes.decode, names))
    labels = None if codes is None else Labels(tuple(map(label_codes.decode, codes)), names)
    geometry = (
        geometry_from(header["geometry"], contents.left, labels) if header["version"] > 1 else None
    )
    if geometry is not None and len(geometry) != p:
        raise ValueError(f"it has {p} columns, and its geometry {len(geometry)}")
    return Columns(labels, omits(header["nan_policy"]), geometry)


def _cap(code: Any) -> float:
    return math.inf if code is None else real_number("max_block_size", code)


def _estimate(header: dict[str, Any], contents: _Contents) -> Estimate:
    p, k0, shifts = contents.p, *(whole_number(name, header[name]) for name in ("k0", "shifts"))
    levels = whole_number("levels", header["levels"], minimum=0)
    columns = _columns(header, contents)
    options = Options(k0=k0, max_block_size=math.inf, shifts=shifts)
    if (
        max(k0, shifts) >= 2**24
        or shifts != contents.left[_BLOCKS[0]].shape[-2:][0]
        or levels > len((every := options.layout(2, p, None, columns.space)).sizes)
    ):
        raise ValueError(f"{levels} levels of blocks from size {k0} do not fit {p} columns")
    layout = every.first(levels)
    verdicts = Verdicts(*(contents.take(name, shifts, layout.slots) for name in _BLOCKS))
    result = Thresholded(
        contents.band("band"), verdicts, *map(contents.take, ("lambda0", "shrinkage"))
    )
    loadings = contents.take("loadings", p, None) if contents.has("loadings") else None
    result, centre, loadings = on_device((result, contents.take("mean", 2, p), loadings))
    estimate = from_parts(result, centre, layout, loadings)
    return with_columns(estimate, columns)


def _moments(header: dict[str, Any], contents: _Contents) -> Moments:
    scatter, totals, pairs = contents.band("scatter"), None, None
    if contents.has(_TOTALS[0]):
        totals = Totals(*map(contents.take, _TOTALS))
    if contents.has(_PAIRS[0]):
        pairs = Pairs(*(contents.band(name, scatter.shape[-1]) for name in _PAIRS))
    scatter, centre, totals, pairs = on_device(
        (scatter, contents.take("mean", 2, contents.p), totals, pairs)
    )
    count, cap = whole_number("count", header["count"], minimum=0), _cap(header["max_block_size"])
    return Moments(scatter, centre, count, cap, totals, pairs, _columns(header, contents))


def _tuning(header: dict[str, Any], contents: _Contents) -> Tuning:
    def path(names: list[str]) -> Path:
        first = contents.take(names[0], None, kind="f")
        return Path(first, *(contents.take(name, first.shape[-1], kind="f") for name in names[1:]))

    def flag(name: str) -> Any:
        return contents.take(name, kind="b")

    given = header["options"]
    options = parse(
        given
        | {"max_block_size": _cap(given["max_block_size"]), "k0": whole_number("k0", given["k0"])}
    )
    parts = tuple(map(Part.named, header["target"]))
    wild_rows = contents.take("wild_rows", None, kind="i") if contents.has("wild_rows") else None
    period = (
        np.array(header["period"], np.int32).reshape(contents.batch) if "period" in header else None
    )
    return Tuning(
        _estimate(header, contents),
        contents.take("loss", kind="f")[()],
        *(path(_PATHS["curve"]), path(_PATHS["history"])),
        flag("converged")[()],
        Diagnosis(flag("unordered"), flag("not_bandable"), wild_rows, flag("floor_binds"), period),
        options,
        one_of("loss", header["loss"], LOSSES),
        Target(contents.take("target", len(parts), kind="f"), parts),
        Scheme(*map(flag, _SCHEME)) if contents.has(_SCHEME[0]) else None,
    )


_KINDS: dict[type, tuple[Any, Any]] = {
    Estimate: (_estimate_record, _estimate),
    Moments: (_moments_record, _moments),
    Tuning: (_tuning_record, _tuning),
}


def to_record(x: Any) -> tuple[dict[str, Any], Arrays]:
    """The header and the arrays of a result."""
    if type(x) not in _KINDS:
        raise TypeError(
            f"save takes a path, then one Estimate, Moments or Tuning; got {type(x).__name__}."
        )
    if is_traced(x):
        raise TypeError(
            f"Cannot save a traced {type(x).__name__}. Return it from jit, then save it."
        )
    header, arrays = _KINDS[type(x)][0](x)
    if isinstance(x, Tuning):  # one from an old pickle has a single value for its whole batch
        arrays["floor_binds"] = np.broadcast_to(to_host(arrays["floor_binds"]), np.shape(x.loss))
    if (geometry := (x.estimate if isinstance(x, Tuning) else x).geometry) is not None:
        header["version"], (header["geometry"], own) = 2, geometry_record(geometry)
        arrays |= own
    present = {name: to_host(array) for name, array in arrays.items() if array is not None}
    return {"kind": type(x).__name__, **header}, present


def from_record(header: dict[str, Any], arrays: Arrays) -> Storable:
    """The result, unless the parts do not belong together."""
    try:
        readers = {kind.__name__: reader for kind, (_, reader) in _KINDS.items()}
        contents = _Contents(arrays)
        result = readers[one_of("kind", header["kind"], readers)](header, contents)
        if contents.left:
            raise ValueError(f"it has no place for {', '.join(contents.left)}")
    except KeyError as error:
        raise BadFile(f"is inconsistent: it lacks {error}") from error
    except (TypeError, ValueError, ArithmeticError, RecursionError) as error:
        raise BadFile(f"is inconsistent: {str(error).rstrip('.')}") from error
    return result
