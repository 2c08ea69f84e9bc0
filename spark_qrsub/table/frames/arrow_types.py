"""What Arrow and pandas say of a column that is stored as plain counts or text. Needs no Spark."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import pyarrow as pa

UNNAMED_INDEX = "__index_level_"  # how the columns of an index without a name begin

_DAY = 86_400 * 10**9
_NANOSECONDS = {"D": _DAY, "h": 3600 * 10**9, "min": 60 * 10**9, "s": 10**9}
_NANOSECONDS |= {"ms": 10**6, "us": 1000, "ns": 1}
_OLD_UNITS = {"A": "Y", "H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}
_MONTHS_IN = {"Y": 12, "Q": 3, "M": 1}
_MONTHS = "JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC"
_WEEKDAYS = "SUN MON TUE WED THU FRI SAT"


@dataclass(frozen=True)
class Count:
    """What a column of whole numbers counts."""

    kind: str  # "duration" or "period"
    unit: str  # such as "ns", or a period's frequency such as "Q-DEC"

    @property
    def in_a_day(self) -> float:
        return _DAY / _NANOSECONDS[self.unit]


@dataclass(frozen=True)
class PeriodStarts:
    """Period k starts `origin + step * k` months, or nanoseconds, after 1970 does."""

    in_months: bool
    origin: int
    step: int


def period_starts(frequency: str) -> PeriodStarts | None:
    """None for business days, which are not evenly spaced."""
    unit, _, end = frequency.lstrip("0123456789").partition("-")
    unit = _OLD_UNITS.get(unit, unit)
    if unit in _MONTHS_IN and (end or "DEC") in _MONTHS.split():
        return PeriodStarts(True, _MONTHS.split().index(end or "DEC") - 11, _MONTHS_IN[unit])
    if unit == "W" and (end or "SUN") in _WEEKDAYS.split():
        return PeriodStarts(False, (_WEEKDAYS.split().index(end or "SUN") - 10) * _DAY, 7 * _DAY)
    return PeriodStarts(False, 0, _NANOSECONDS[unit]) if unit in _NANOSECONDS else None


def period_frequency(field: pa.Field) -> str | None:
    """pandas' period is an extension type once pandas has registered it, and metadata before."""
    kind, metadata = field.type, field.metadata or {}
    if getattr(kind, "extension_name", None) == "pandas.period":
        return str(kind.freq)
    if metadata.get(b"ARROW:extension:name") == b"pandas.period":
        return str(json.loads(metadata[b"ARROW:extension:metadata"])["freq"])
    return None


def counts_in(schema: pa.Schema) -> dict[str, Count]:
    """By column. One that became a folder's name is left only in pandas' own metadata."""
    found = {}
    for name, entry in _pandas_columns(schema).items():
        held = re.fullmatch(r"(?:timedelta64|duration)\[([mun]?s)\].*|period\[(.+)\]", entry[1])
        if held and name not in schema.names:
            found[name] = Count("duration", held[1]) if held[1] else Count("period", held[2])
    for field in schema:
        if pa.types.is_dictionary(field.type):
            field = field.with_type(field.type.value_type)
        if pa.types.is_duration(field.type):
            found[field.name] = Count("duration", field.type.unit)
        elif frequency := period_frequency(field):
            found[field.name] = Count("period", frequency)
    return found


def categoricals_in(schema: pa.Schema) -> dict[str, bool]:
    """The categorical columns, and whether each is ordered."""
    found = {n: False for n, entry in _pandas_columns(schema).items() if entry[0] == "categorical"}
    found = {name: ordered for name, ordered in found.items() if name not in schema.names}
    return found | {f.name: f.type.ordered for f in schema if pa.types.is_dictionary(f.type)}


def polars_levels(field: pa.Field) -> list[str] | None:
    """An Enum's levels; none for a Categorical, which has no order; None if polars says nothing."""
    for key, value in (field.metadata or {}).items():
        if key.startswith(b"_PL_CATEGORICAL"):
            return []
        if key.startswith(b"_PL_ENUM_VALUES"):  # each is its length in bytes, ";" and itself
            levels = []
            while value:
                size, _, value = value.partition(b";")
                levels.append(value[: int(size)].decode())
                value = value[int(size) :]
            return levels
    return None


def one_order(orders: Iterable[Sequence[str]]) -> list[str]:
    """The order that holds all the others, or none if there is no such."""
    longest, *others = sorted(set(map(tuple, orders)), key=len, reverse=True) or [()]
    place = {level: k for k, level in enumerate(longest)}
    for other in others:
        if not set(other) <= set(place) or list(other) != sorted(other, key=place.__getitem__):
            return []
    return list(longest)


def _pandas_columns(schema: pa.Schema) -> dict[str, tuple[str, str]]:
    columns = (schema.pandas_metadata or {}).get("columns", ())
    return {str(c["name"]): (c["pandas_type"], str(c["numpy_type"])) for c in columns}
