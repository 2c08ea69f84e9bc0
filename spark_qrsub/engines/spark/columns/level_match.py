"""The level of a fit that a value stands for, when it is held in another type or spelling."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pyspark.sql import types as T

from spark_qrsub.engines.spark import sql
from spark_qrsub.engines.spark.columns import datetimes
from spark_qrsub.engines.spark.columns.typed_columns import Source, as_long
from spark_qrsub.formula.variable import Level
from spark_qrsub.table import column_kinds

_SHAPES = {
    datetimes.DATE: r"\d{4}-\d\d-\d\d",
    datetimes.CLOCK: r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d(\.\d+)?",
}


def as_level(source: Source, name: str, levels: Sequence[Any]) -> str:
    """The column in the levels' type. A value that stands for none may become null."""
    source.check_reading(name)
    (value, kind), fitted = source.level(name), type(levels[0])
    if fitted is str:
        return _as_text(source, name, levels)
    if fitted is bool and kind is str:
        return f"try_cast({value} AS boolean)"
    if fitted is bool:
        return value if kind is bool else _looked_up(f"double({value})", {0.0: False, 1.0: True})
    if fitted is int:
        return value if kind is int else _as_whole(source, name)
    value = value if kind is float else f"try_cast({value} AS double)"
    narrow = isinstance(source.kind(name), T.FloatType)
    twins = _float32_twins(levels, narrow)
    key = f"double({source.raw(name)})" if narrow else value
    return f"coalesce({_looked_up(key, twins)}, {value})" if twins else value


def text_as_level(value: str, levels: Sequence[str], own: str, fitted: str) -> str:
    """Text read as `own`, among levels that were read as `fitted`."""
    if fitted in datetimes.KINDS:
        return f"coalesce({datetimes.label(value, column_kinds.TEXT, fitted)}, {value})"
    collation = column_kinds.collation(fitted) or column_kinds.collation(own)
    padded = column_kinds.PADDED in (own, fitted)
    if not collation and not padded:
        return value

    def loosened(text: str) -> str:
        text = f"rtrim({text})" if padded else text
        return f"({text}) COLLATE {collation}" if collation else text

    loose = ", ".join(loosened(sql.literal(level)) for level in levels)
    position = f"int(nullif(array_position(array({loose}), {loosened(value)}), 0))"
    exact = f"if(array_contains({sql.array(levels)}, {value}), {value}, null)"
    return f"coalesce({exact}, try_element_at({sql.array(levels)}, {position}), {value})"


def _as_text(source: Source, name: str, levels: Sequence[str]) -> str:
    (value, kind), own = source.level(name), source.own_reading(name)
    fitted = source.readings.get(name)
    if fitted is None or fitted == column_kinds.TEXT:
        fitted = _apparent_reading(levels, own)
    if own in datetimes.KINDS:
        return datetimes.label(source.raw(name), own, fitted if fitted in datetimes.KINDS else own)
    if kind is str:
        return text_as_level(value, levels, own, fitted)
    text = f"string({value})"
    if kind is float:  # 7.0 is also the level "7"
        whole = f"string({_as_whole(source, name)})"
        text = f"if(array_contains({sql.array(levels)}, {text}), {text}, coalesce({whole}, {text}))"
    return text_as_level(text, levels, column_kinds.TEXT, fitted)


def _apparent_reading(levels: Sequence[str], own: str) -> str:
    """For levels that were text, or come from a model file without readings.

    Such a file names a timestamp by its clock time in the session's zone, and keeps padding.
    """
    if own in datetimes.KINDS:
        shaped = (k for k, shape in _SHAPES.items() if all(re.fullmatch(shape, x) for x in levels))
        return next(shaped, datetimes.DATE if own == datetimes.DATE else datetimes.CLOCK)
    padded = len(set(map(len, levels))) == 1 and any(level.endswith(" ") for level in levels)
    return column_kinds.PADDED if padded else column_kinds.TEXT


def _as_whole(source: Source, name: str) -> str:
    """Not through a double where that can be avoided: it would merge large codes."""
    value, kind = source.level(name)
    if isinstance(source.kind(name), T.DecimalType):
        value = source.raw(name)
    elif kind is not float:
        value = f"try_cast({value} AS decimal(38, 18))"
    return as_long(value)


def _float32_twins(levels: Sequence[float], narrow: bool) -> dict[Level, Level]:
    """The level behind each other double that the same 32-bit number goes by.

    That is 0.2 for 0.20000000298 and the reverse, and for a 32-bit column any level's rounding.
    """
    claims = defaultdict(set)
    for level in levels:
        if level != round(level):
            forms = float(np.float32(level)), float(str(np.float32(level)))
            for form in forms if narrow or level in forms else ():
                claims[form].add(level)
    return {
        form: owners.pop()
        for form, owners in claims.items()
        if len(owners) == 1 and not form.is_integer()
    }


def _looked_up(key: str, table: Mapping[Level, Level]) -> str:
    pairs = ", ".join(f"{sql.literal(k)}, {sql.literal(v)}" for k, v in table.items())
    return f"try_element_at(map({pairs}), {key})"
