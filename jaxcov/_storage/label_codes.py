"""Labels as JSON. Text, whole numbers, booleans and ``None`` are themselves; others are tagged."""

import datetime
import decimal
import zoneinfo
from collections.abc import Hashable
from typing import Any, TypeVar

import numpy as np

# A label as JSON: a plain value, or a list of a tag and what the label is rebuilt from.
Code = str | int | list["Code"] | None
Moment = TypeVar("Moment", bound=datetime.datetime)


def _zone(moment: datetime.datetime) -> str | None:
    """The name of a moment's time zone; ``None`` if its ISO text says all that there is."""
    zone = moment.tzinfo
    if zone is None or isinstance(zone, datetime.timezone):
        return None
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)  # zoneinfo's, or pytz's
    if name:
        return name
    raise TypeError(f"Cannot save the label {moment!r}: its time zone has no name.")


def _pandas_code(label: Any) -> list[Code] | None:
    """The code of one of pandas' scalars, told by its name so that pandas need not be imported."""
    match type(label).__name__:
        case "Timestamp":
            return ["pandas.Timestamp", label.isoformat(), _zone(label), label.unit]
        case "Timedelta":
            return ["pandas.Timedelta", encode(label.to_timedelta64())]
        case "Period":
            return ["pandas.Period", label.ordinal, label.freqstr]
        case "Interval":
            return ["pandas.Interval", encode(label.left), encode(label.right), label.closed]
        case "NaTType":
            return ["pandas.NaT"]
        case "NAType":
            return ["pandas.NA"]
    return None


def encode(label: Any) -> Code:
    """A label as JSON."""
    if isinstance(label, (np.datetime64, np.timedelta64)):
        return ["numpy", label.dtype.name, int(label.astype(np.int64))]
    label = label.item() if isinstance(label, np.generic) else label
    kind = type(label)
    code = _pandas_code(label) if kind.__module__.startswith("pandas") else None
    if code is not None:
        return code
    if label is None or kind in (str, int, bool):
        return label
    if kind in (float, decimal.Decimal):
        return [kind.__name__, str(label)]
    if kind is bytes:
        return ["bytes", label.hex()]
    if kind is tuple:
        return ["tuple", *map(encode, label)]
    if kind is datetime.datetime:
        return ["datetime", label.isoformat(), _zone(label)]
    if kind in (datetime.date, datetime.time):
        return [kind.__name__, label.isoformat()]
    if kind is datetime.timedelta:
        return ["timedelta", label.days, label.seconds, label.microseconds]
    raise TypeError(
        f"Cannot save the label {label!r}, of type {kind.__name__}. Labels may be text, numbers, "
        "dates, times, periods, intervals, or tuples of those."
    )


def _in_zone(moment: Moment, zone: str | None) -> Moment:
    return moment if zone is None else moment.astimezone(zoneinfo.ZoneInfo(zone))


def _from_pandas_code(code: list[Any]) -> Hashable:
    import pandas

    match code:
        case ["pandas.Timestamp", str(text), zone, unit]:
            return _in_zone(pandas.Timestamp(text), zone).as_unit(unit)
        case ["pandas.Timedelta", length]:
            return pandas.Timedelta(decode(length))
        case ["pandas.Period", int(ordinal), str(frequency)]:
            return pandas.Period(ordinal=ordinal, freq=frequency)
        case ["pandas.Interval", left, right, closed]:
            return pandas.Interval(decode(left), decode(right), closed)
        case ["pandas.NaT"]:
            return pandas.NaT
        case ["pandas.NA"]:
            return pandas.NA
    raise ValueError(f"{code!r} is not a label")


def decode(code: Any) -> Hashable:
    """The label that `encode` was given. The code comes from a file, and so may be anything."""
    match code:
        case None | str() | int():
            return code
        case ["float", str(text)]:
            return float(text)
        case ["Decimal", str(text)]:
            return decimal.Decimal(text)
        case ["bytes", str(text)]:
            return bytes.fromhex(text)
        case ["tuple", *items]:
            return tuple(map(decode, items))
        case ["datetime", str(text), zone]:
            return _in_zone(datetime.datetime.fromisoformat(text), zone)
        case ["date", str(text)]:
            return datetime.date.fromisoformat(text)
        case ["time", str(text)]:
            return datetime.time.fromisoformat(text)
        case ["timedelta", int(days), int(seconds), int(microseconds)]:
            return datetime.timedelta(days, seconds, microseconds)
        case ["numpy", str(kind), int(ticks)] if kind.startswith(("datetime64", "timedelta64")):
            return np.int64(ticks).astype(kind)
        case [str(kind), *_] if kind.startswith("pandas."):
            return _from_pandas_code(code)
    raise ValueError(f"{code!r} is not a label")
