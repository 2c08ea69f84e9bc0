"""The table's distinct times in order, from one narrow scan."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from spark_qrsub import limits
from spark_qrsub.engine.intake.levels import as_declared
from spark_qrsub.engine.intake.time_order import as_stated, in_time_order
from spark_qrsub.engine.intake.typed_columns import Source
from spark_qrsub.engine.sql.names import TIME
from spark_qrsub.errors import InputError
from spark_qrsub.formula.variable import Level
from spark_qrsub.options import Roles

_MOST_WAVES = 1000


@dataclass(frozen=True)
class Outline:
    """The table before any row is dropped."""

    rows: int
    times: list[Level] | None  # in order; None without a time column, or if there are too many


def outline(source: Source, roles: Roles, timed: bool) -> Outline:
    if not timed or roles.time is None:
        return Outline(source.frame.count(), None)
    source = source.with_one_spelling([roles.time])
    frame = source.frame.selectExpr(f"{source.time(roles.time)[0]} AS {TIME}")
    tallies = frame.groupBy(TIME).count().head(most_times(source, roles) + 2)
    found = [row[0] for row in tallies if row[0] is not None]
    times = ordered_times(found, source, roles, directed=False)
    return Outline(frame.count() if times is None else sum(row[1] for row in tallies), times)


def most_times(source: Source, roles: Roles) -> int:
    return limits.TIME_LABELS if source.time(roles.time or "")[1] is str else _MOST_WAVES


def ordered_times(times: list[Any], source: Source, roles: Roles, directed: bool) -> list[Level] | None:
    """Distinct times in order. None if they are more than `most_times`, and sort as they are."""
    name, stated, most = roles.time or "", roles.time_order, most_times(source, roles)
    if stated is not None and source.is_date(name):
        raise InputError(f"The time column {name!r} holds dates, so leave time_order out.")
    labelled = source.time(name)[1] is str
    if len(times) > most:
        if labelled:
            raise InputError(
                f"The time column {name!r} is text with more than {most:,} distinct values. "
                "Convert it to timestamps or numbers."
            )
        if stated is not None:
            raise InputError(
                f"The time column {name!r} has more than {most:,} distinct numbers, too many for "
                "time_order. Cast it to text."
            )
        return None
    declared = source.categories(name, only_ordered=True) or []
    times = sorted(times)
    if stated is not None:
        times = as_stated(times, stated, name)
    # An alphabetical order is what pandas declares by default, so it says nothing of time.
    elif labelled and declared != sorted(declared) and _covers(declared, times):
        times = as_declared(times, declared)
    elif labelled:
        times = list(in_time_order(times, name, directed))
    return times


def _covers(declared: list[str], times: list[Any]) -> bool:
    return set(map(str, times)) <= set(declared)
