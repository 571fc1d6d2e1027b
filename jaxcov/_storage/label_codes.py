"""Converts column labels to and from JSON.

Strings, integers, booleans and ``None`` are stored directly. Any other label is stored as a list
that starts with a type tag.
"""

import datetime
import decimal
import zoneinfo
from collections.abc import Hashable
from typing import Any, TypeVar

import numpy as np

# An encoded label: a plain JSON value, or a list of a type tag and the values that define it.
Code = str | int | list["Code"] | None
DatetimeT = TypeVar("DatetimeT", bound=datetime.datetime)


def _zone(timestamp: datetime.datetime) -> str | None:
    """Return the name of a datetime's time zone, or ``None`` if it is naive or has a fixed offset.

    In those two cases, the ISO 8601 string describes the datetime completely.
    """
    zone = timestamp.tzinfo
    if zone is None or isinstance(zone, datetime.timezone):
        return None
    # The name is `key` in zoneinfo, and `zone` in pytz.
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    if name:
        return name
    raise TypeError(
        f"Cannot save the label {timestamp!r}: its time zone has no name. Convert the labels to "
        "UTC or to a zoneinfo time zone."
    )


def _pandas_code(label: Any) -> list[Code] | None:
    """Encode a pandas scalar as a tagged list, or return ``None`` if its type is not supported.

    The type is recognised by its name, so that pandas need not be imported.
    """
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
    """Convert a column label to a value that can be written as JSON."""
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


def _in_zone(timestamp: DatetimeT, zone: str | None) -> DatetimeT:
    """Convert a datetime to the named time zone, or return it unchanged if ``zone`` is ``None``."""
    return timestamp if zone is None else timestamp.astimezone(zoneinfo.ZoneInfo(zone))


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
    raise ValueError(f"{code!r} is not a valid encoding of a column label")


def decode(code: Any) -> Hashable:
    """Rebuild a column label from the JSON value that `encode` returned.

    ``code`` comes from an untrusted file, so an unrecognised value raises ``ValueError``.
    """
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
    raise ValueError(f"{code!r} is not a valid encoding of a column label")
