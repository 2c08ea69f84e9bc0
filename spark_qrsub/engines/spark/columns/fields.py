"""What a Spark column's type and metadata say of its values."""

from __future__ import annotations

import re

from pyspark.sql import types as T

from spark_qrsub.table.column_kinds import (
    CLOCK,
    COLLATED,
    DATE,
    DAYS,
    INSTANT,
    MONTHS,
    NUMBER,
    OTHER,
    PADDED,
    TEXT,
)

# In a field's metadata: it came from a pandas datetime without a zone.
FROM_PANDAS = "spark_qrsub.naive"
# Likewise, for what a file says and Spark's types cannot: it is a duration, held as days; it is a
# categorical with these levels, as far as they are known; and their order means something.
IN_DAYS = "spark_qrsub.days"
LEVELS = "spark_qrsub.levels"
ORDERED = "spark_qrsub.ordered"

_BY_TYPE: tuple[tuple[type | tuple[type, ...], str], ...] = (
    ((T.NumericType, T.BooleanType, T.NullType), NUMBER),
    (T.DateType, DATE),
    (T.TimestampNTZType, CLOCK),
    (T.TimestampType, INSTANT),
    (T.DayTimeIntervalType, DAYS),
    (T.YearMonthIntervalType, MONTHS),
)


def reading_of(field: T.StructField) -> str:
    kind = field.dataType
    if isinstance(kind, T.DoubleType) and IN_DAYS in (field.metadata or {}):
        return DAYS
    if not isinstance(kind, T.StringType | T.CharType | T.VarcharType):
        return next((reading for types, reading in _BY_TYPE if isinstance(kind, types)), OTHER)
    name = getattr(kind, "collation", None) or "UTF8_BINARY"
    if name != "UTF8_BINARY":
        return COLLATED + name
    return PADDED if is_padded(field) else TEXT


def is_padded(field: T.StructField) -> bool:
    """Spark usually shows CHAR(n) as a string, and keeps the declared type in the metadata."""
    declared = (field.metadata or {}).get("__CHAR_VARCHAR_TYPE_STRING", "")
    return isinstance(field.dataType, T.CharType) or declared.lower().startswith("char")


def collation(reading: str | None) -> str | None:
    """The collation's name, if it is safe to write in SQL and this Spark has collations."""
    found = re.fullmatch(COLLATED + r"([A-Za-z0-9_]+)", reading or "")
    return found[1] if found and hasattr(T.StringType(), "collation") else None
