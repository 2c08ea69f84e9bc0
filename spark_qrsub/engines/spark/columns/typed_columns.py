"""The user's columns: found by name, renamed by position, and read as numbers, levels or ids."""

from __future__ import annotations

import copy
import difflib
import json
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from spark_qrsub.engines.spark import sql
from spark_qrsub.engines.spark.columns import datetimes
from spark_qrsub.errors import InputError
from spark_qrsub.formula.variable import Variable
from spark_qrsub.table import column_kinds

_FLOATS = (T.FloatType, T.DoubleType)
_UNITS = {
    column_kinds.NUMBER: "plain numbers",
    column_kinds.DAYS: "durations in days",
    column_kinds.MONTHS: "intervals in months",
} | dict.fromkeys(datetimes.KINDS, "dates or timestamps")


def find_column(name: Any, available: list[str]) -> int:
    """The position of a column: the exact name, or as in Spark the only one in another case."""
    if not isinstance(name, str):
        raise InputError(f"A column must be given by its name; got {name!r}.")
    found = [k for k, column in enumerate(available) if column == name]
    found = found or [k for k, column in enumerate(available) if column.lower() == name.lower()]
    # The micro sign and the Greek mu look the same, and so do the two ways to write an accent.
    found = found or [k for k, column in enumerate(available) if _alike(column) == _alike(name)]
    if len(found) > 1:
        raise InputError(f"The table has {len(found)} columns named {name!r}. Rename or drop one.")
    if not found:
        close = difflib.get_close_matches(name, available, n=3)
        shown = ", ".join(map(repr, close or available[:30]))
        hint = f"Did you mean {shown}?" if close else f"Its columns include {shown}."
        raise InputError(f"The table has no column {name!r}. {hint}")
    return found[0]


def _alike(name: str) -> str:
    return unicodedata.normalize("NFC", name).replace("\N{MICRO SIGN}", "\N{GREEK SMALL LETTER MU}")


@dataclass(frozen=True)
class Added:
    """A column that a formula's step adds to the table."""

    name: str
    value: str  # SQL
    field: T.StructField | None = None  # a double, unless this says otherwise
    dtype: Any = None
    missing_with: str | None = None  # the column to name when this one is missing


class Source:
    """A table whose columns are renamed c0, c1, ..., so that no user's name is ever in SQL."""

    def __init__(self, df: DataFrame, dtypes: Sequence[Any] | None = None) -> None:
        """`dtypes` are those of the pandas frame that it came from, which say more than Spark's."""
        self._dtypes = dtypes
        self._fields = df.schema.fields
        self.names = [field.name for field in self._fields]
        self.offered = self.names  # also those of the user's columns that never went to Spark
        self.frame = df.toDF(*(f"c{k}" for k in range(len(self.names))))
        self.readings: dict[str, str] = {}  # a model's, by the names in its formula
        self.added: dict[str, Added] = {}
        self._unified: set[str] = set()

    def with_frame(self, frame: DataFrame) -> Source:
        other = copy.copy(self)
        other.frame = frame
        return other

    def with_columns(self, new: Sequence[Added]) -> Source:
        """Each is then found by its name, in place of any column that had that name."""
        values = (f"{column.value} AS c{len(self.names) + k}" for k, column in enumerate(new))
        other = self.with_frame(self.frame.selectExpr("*", *values))
        other.added = self.added | {column.name: column for column in new}
        hidden = {column.name for column in new}
        other.names = ["" if name in hidden else name for name in self.names]
        other.names += [column.name for column in new]
        double = T.StructField("", T.DoubleType())
        other._fields = [*self._fields, *(column.field or double for column in new)]
        other._dtypes = [*(self._dtypes or [None] * len(self.names)), *(c.dtype for c in new)]
        return other

    def copy_of(self, name: str, new_name: str, value: str) -> Added:
        """A column that holds values of the column `name`, and is read as that one is."""
        return Added(new_name, value, self._field(name), self._dtype(name))

    def read_as(self, wanted: Mapping[str, str]) -> Source:
        other = copy.copy(self)
        other.readings = dict(wanted)
        return other

    def with_one_spelling(self, names: Iterable[str]) -> Source:
        """Where a collation makes values equal, they all take their commonest spelling.

        Only Spark knows which are equal, and its hash functions disregard that. So it takes a join.
        """
        other = copy.copy(self)
        collated = {self.raw(n) for n in names if column_kinds.collation(self.own_reading(n))}
        for raw in sorted(collated - self._unified):
            values = self.frame.selectExpr(f"{raw} AS value", f"binary({raw}) AS bytes")
            usual = values.groupBy("value", "bytes").count().groupBy("value")
            chosen = usual.agg(F.expr(f"min(struct(-count, bytes)).bytes AS usual_{raw}"))
            other.frame = other.frame.join(chosen, F.expr(f"{raw} = value"), "left").drop("value")
        other._unified = self._unified | collated
        return other

    def raw(self, name: str) -> str:
        return f"c{find_column(name, self.names)}"

    def kind(self, name: str) -> T.DataType:
        return self._fields[find_column(name, self.names)].dataType

    def own_reading(self, name: str) -> str:
        if getattr(self._dtype(name), "kind", None) == "m":
            return column_kinds.DAYS
        return column_kinds.reading_of(self._field(name))

    def check_reading(self, name: str) -> None:
        """Refuse a column in other units than the model's. Plain numbers may be in any."""
        own, fitted = self.own_reading(name), self.readings.get(name, "")
        known = own != column_kinds.NUMBER and own in _UNITS and fitted in _UNITS
        if known and _UNITS[own] != _UNITS[fitted]:
            raise InputError(
                f"Column {name!r} holds {_UNITS[own]}, but the model was fitted on "
                f"{_UNITS[fitted]}. Convert it."
            )

    def is_text(self, name: str) -> bool:
        return column_kinds.is_text(self.own_reading(name))

    def is_date(self, name: str) -> bool:
        return self.own_reading(name) in datetimes.KINDS

    def is_boolean(self, name: str) -> bool:
        return isinstance(self.kind(name), T.BooleanType)

    def categories(self, name: str, only_ordered: bool = False) -> list[str] | None:
        """The levels that a categorical declares, as text."""
        dtype, metadata = self._dtype(name), self._field(name).metadata or {}
        if column_kinds.LEVELS in metadata and (
            column_kinds.ORDERED in metadata or not only_ordered
        ):
            return json.loads(metadata[column_kinds.LEVELS])
        if not isinstance(dtype, pd.CategoricalDtype) or (only_ordered and not dtype.ordered):
            return None
        levels = dtype.categories
        # Iterating would widen a 32-bit 0.2, and name it otherwise than `level` does.
        return list(map(str, levels.to_numpy() if levels.dtype == np.float32 else levels))

    def value(self, variable: Variable) -> str:
        return variable.sql(self.number, self.exact)

    def number(self, name: str) -> str:
        """As a double. Booleans are 0 and 1; dates and timestamps are days since 1970."""
        raw, kind, own = self.raw(name), self.kind(name), self.own_reading(name)
        self.check_reading(name)
        if isinstance(kind, T.NumericType | T.BooleanType | T.NullType):
            return f"double({raw})"
        if own in datetimes.KINDS:
            # Models without readings took a pandas datetime for a time in the session's zone.
            naive = column_kinds.FROM_PANDAS in (self._field(name).metadata or {})
            wanted = self.readings.get(name, datetimes.INSTANT if naive else own)
            return datetimes.days(*datetimes.read_as(raw, own, wanted))
        if own == column_kinds.DAYS:
            return f"(double(cast(cast({raw} AS INTERVAL SECOND) AS decimal(20, 6))) / 86400D)"
        if own == column_kinds.MONTHS:
            return f"double(int(cast({raw} AS INTERVAL MONTH)))"
        if self.is_text(name):
            raise self.not_numeric(name, "")
        raise self._unusable(name, "a number")

    def exact(self, name: str) -> str:
        """Through text, a float's 0.2 stays 0.2. That is too slow for every use of a number."""
        if isinstance(self.kind(name), T.FloatType):
            return f"double(string({self.raw(name)}))"
        return self.number(name)

    def level(self, name: str) -> tuple[str, type]:
        """As a factor's level, with blanks and NaN as null; and the Python type of its values."""
        raw, kind, own = self.raw(name), self.kind(name), self.own_reading(name)
        if isinstance(kind, T.BooleanType):
            return raw, bool
        if isinstance(kind, T.IntegralType) or _is_whole_decimal(kind):
            return f"bigint({raw})", int
        if own == column_kinds.MONTHS:
            return f"bigint({self.number(name)})", int
        if isinstance(kind, T.NumericType) or own == column_kinds.DAYS:
            value = self.exact(name)
            return f"if({sql.finite(value)}, {value} + 0D, null)", float  # -0.0 + 0 is 0.0
        if own in datetimes.KINDS:
            wanted = self.readings.get(name, own)
            return datetimes.label(raw, own, wanted if wanted in datetimes.KINDS else own), str
        if self.is_text(name) or isinstance(kind, T.NullType):
            return _unless_blank(self._text(name)), str
        raise self._unusable(name, "a factor or a time")

    def time(self, name: str) -> tuple[str, type]:
        """As a value that sorts in time order, or as a label to be ordered on the driver."""
        if self.is_date(name):
            return datetimes.ticks(self.raw(name), self.own_reading(name)), int
        return self.level(name)

    def identity(self, name: str) -> str:
        """The id as it is handed back to the user."""
        as_text = self.is_text(name) or self.own_reading(name) == column_kinds.MONTHS
        return self._text(name) if as_text else self.raw(name)

    def key(self, name: str) -> str:
        """A long that stands for the subject, whatever type or file format holds its id.

        7, 7.0 and "7" all become 7. Any other id, "007" among them, becomes the hash of its text.
        """
        raw, kind = self.raw(name), self.kind(name)
        if isinstance(kind, T.IntegralType):
            return f"bigint({raw})"
        if isinstance(kind, T.NumericType):
            wide = f"string(try_cast({raw} AS decimal(38, 0)))"
            hashed = f"xxhash64(coalesce(if({raw} % 1 = 0, {wide}, null), string({raw})))"
            return f"if({sql.finite(f'double({raw})')}, coalesce({as_long(raw)}, {hashed}), null)"
        if not isinstance(kind, T.AtomicType | T.NullType):
            raise self._unusable(name, "a subject id")
        text = f"hex({raw})" if isinstance(kind, T.BinaryType) else self._text(name)
        digits = f"{text} RLIKE '^(0|-?[1-9][0-9]{{0,18}})$'"
        hashed = f"if({_unless_blank(text)} IS NULL, null, xxhash64({text}))"
        any_text = f"coalesce(if({digits}, try_cast({text} AS bigint), null), {hashed})"
        # Text that sorts after the digits is neither a number nor blank, and skips both tests.
        return f"if({text} >= ':', xxhash64({text}), {any_text})"

    def rounded_id(self, name: str) -> str | None:
        """True where a floating-point id is too large to have kept every digit."""
        kind = self.kind(name)
        if not isinstance(kind, _FLOATS):
            return None
        bits = 24 if isinstance(kind, T.FloatType) else 53
        return f"({sql.finite(self.raw(name))} AND abs({self.raw(name)}) > {2.0**bits!r}D)"

    def rounded_level(self, name: str) -> str | None:
        """True where a decimal has more whole digits than the double that names its level."""
        kind, raw = self.kind(name), self.raw(name)
        if not isinstance(kind, T.DecimalType) or _is_whole_decimal(kind):
            return None
        kept = f"try_cast(double({raw}) AS decimal(38, 0)) <=> try_cast({raw} AS decimal(38, 0))"
        return f"(abs(double({raw})) >= {2.0**53!r}D AND NOT ({kept})) <=> true"

    def a_word(self, name: str) -> str | None:
        """One of a text column's values, unless some of its first ones are numbers."""
        text = self.level(name)[0]
        rows = self.frame.selectExpr(f"{text} AS text").where("text IS NOT NULL")
        first = rows.selectExpr("text", "try_cast(text AS double) IS NOT NULL").head(1000)
        return min(row[0] for row in first) if first and not any(row[1] for row in first) else None

    def not_numeric(self, name: str, or_else: str) -> InputError:
        """The error for numbers held as text, with a stray word if there is one."""
        raw = self._text(name)
        words = self.frame.where(f"trim({raw}) != '' AND try_cast({raw} AS double) IS NULL")
        if stray := words.selectExpr(raw).head(1):
            return InputError(
                f"Column {name!r} should be numeric but holds the text {stray[0][0]!r}. Correct "
                f"that value or make it null, and cast the column to double{or_else}."
            )
        return InputError(f"Column {name!r} holds numbers as text. Cast it to double{or_else}.")

    def _dtype(self, name: str) -> Any:
        return None if self._dtypes is None else self._dtypes[find_column(name, self.names)]

    def _field(self, name: str) -> T.StructField:
        return self._fields[find_column(name, self.names)]

    def _text(self, name: str) -> str:
        """As a string that compares byte by byte, without a CHAR's padding."""
        raw, own = self.raw(name), self.own_reading(name)
        if own in datetimes.KINDS:
            return datetimes.label(raw, own, own)
        if column_kinds.collation(own):
            raw = f"usual_{raw}" if raw in self._unified else f"binary({raw})"
        return (
            f"rtrim(string({raw}))"
            if column_kinds.is_padded(self._field(name))
            else f"string({raw})"
        )

    def _unusable(self, name: str, role: str) -> InputError:
        kind = self.kind(name).simpleString()
        return InputError(f"Column {name!r} has the type {kind}, which cannot serve as {role}.")


def as_long(number: str) -> str:
    """Null unless it is whole and fits.

    Comparing it with its cast would not tell: Spark rounds wide decimals to compare them, and its
    optimizer takes it for granted that every decimal(19, 0) fits.
    """
    fits = f"{number} % 1 = 0 AND {number} BETWEEN {-(2**63)}L AND {2**63 - 1}L"
    return f"if({fits}, try_cast({number} AS bigint), null)"


def _is_whole_decimal(kind: T.DataType) -> bool:
    return isinstance(kind, T.DecimalType) and kind.scale == 0 and kind.precision <= 18


def _unless_blank(text: str) -> str:
    # The first character nearly always settles it, which spares most rows the trim.
    return f"if({text} >= '!' OR trim({text}) != '', {text}, null)"
