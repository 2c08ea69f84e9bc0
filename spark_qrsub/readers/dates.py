"""Dates as people spell them. Day and month are told apart by the values, never by a guess."""

from __future__ import annotations

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from spark_qrsub.errors import InputError
from spark_qrsub.readers.kinds import MONTHS
from spark_qrsub.readers.names import quote


def read_dates(frame: DataFrame, cell: Column, name: str, notes: list[str]) -> Column:
    """`cell` holds nothing but dates and markers of missing values, which have no digit."""
    spelled = F.col("cell")
    seen = frame.select(cell.alias("cell")).distinct().where(spelled.rlike("[0-9]"))
    both = seen.select(
        spelled, _parsed(spelled, True).alias("a"), _parsed(spelled, False).alias("b")
    )
    examples = (f"min(if({fault}, cell, null))" for fault in ("a IS NULL", "b IS NULL", "a != b"))
    not_day_first, not_month_first, telling = both.selectExpr(*examples).collect()[0]
    if not_day_first and not_month_first:
        if not_day_first != not_month_first:
            fault = f"no one spelling fits {quote(not_day_first)} and {quote(not_month_first)}"
        else:
            fault = f"{quote(not_day_first)} is not one"
        raise InputError(
            f"Column {name!r} holds dates, but {fault}. Write them as 2020-01-31, with the whole "
            f"year. Pass --na {quote(not_day_first)} if it means missing, or use C() for a factor."
        )
    if telling and not (not_day_first or not_month_first):
        raise InputError(
            f"Column {name!r} holds dates such as {quote(telling)}, which could have the day or "
            "the month first. Write them as 2020-01-31, or put the column in C() for a factor."
        )
    if telling:
        first = "month" if not_day_first else "day"
        proof = quote(not_day_first or not_month_first)
        notes.append(f"Dates in {name!r} read with the {first} first, as {proof} requires.")
    return _parsed(cell, not not_day_first)


def _parsed(cell: Column, day_first: bool) -> Column:
    text = F.lower(cell)
    for pattern, ordered in [
        (r"([0-9]{4})[-/.]([0-9]+)[-/.]([0-9]+)", "$1-$2-$3"),
        (r"([0-9]+)[.]([0-9]+)[.]([0-9]{4})", "$3-$2-$1"),  # with points, the day comes first
        (r"([0-9]+)[-/]([0-9]+)[-/]([0-9]{4})", "$3-$2-$1" if day_first else "$3-$1-$2"),
        (r"([0-9]+)[- ]?([a-z]{3})[a-z]*[-., ]*([0-9]{4})", "$3-$2-$1"),
        (r"([a-z]{3})[a-z]*[.]? ([0-9]+),? ([0-9]{4})", "$3-$1-$2"),
    ]:
        text = F.regexp_replace(text, rf"\A{pattern}(?:[ t][0:.]+)?\z", ordered)
    iso = F.regexp_extract(text, r"\A[0-9]{4}-\w+-[0-9]+\z", 0)
    for number, month in enumerate(MONTHS, 1):
        iso = F.regexp_replace(iso, month[:3], str(number))
    # The usual spelling skips all of the above.
    usual = F.when(cell.rlike(r"\A[0-9]{4}-"), F.substring(cell, 1, 10))
    return F.try_to_timestamp(usual.otherwise(iso)).cast("date")
