"""Each row's place in time, for the terms that look back at a subject's earlier visits."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_qrsub.engine import sql
from spark_qrsub.engine.intake.subject_count import are_waves
from spark_qrsub.engine.intake.subject_ids import subject_identity, subject_key
from spark_qrsub.engine.intake.time_order import as_stated, in_time_order
from spark_qrsub.engine.intake.typed_columns import Source
from spark_qrsub.engine.intake.waves import most_times, ordered_times
from spark_qrsub.errors import InputError
from spark_qrsub.formula.variable import Level
from spark_qrsub.options import Roles

WAVE = "wave"
Waves = tuple[Level, ...] | None  # None: the times are irregular, and a lag counts visits


def with_waves(source: Source, roles: Roles, fitted: Waves, choose: bool) -> tuple[Source, Waves]:
    """The source with the column `WAVE`, which sorts in time order, and the waves that it numbers.

    A fit must `choose` whether its times are waves. A prediction follows the `fitted` ones.
    """
    name = roles.time
    assert name is not None
    source = source.with_one_spelling([*roles.ids, name])
    source.check_reading(name)
    # In days, a date and a timestamp of the same midnight are one wave.
    time = source.number(name) if source.is_date(name) else source.time(name)[0]
    rows = source.frame.selectExpr(
        f"{subject_key(source, roles)} AS key",
        f"{time} AS time",
        f"string({subject_identity(source, roles)}) AS id",
        f"string({source.raw(name)}) AS shown",
    ).where("time IS NOT NULL")
    visits = rows.groupBy("key", "time").agg(F.expr("count(key) AS rows"))
    tallies = visits.groupBy("time").agg(F.expr("max(rows) AS most"), F.expr("sum(rows) AS rows"))
    found = tallies.orderBy(F.desc("most")).head(most_times(source, roles) + 1)
    if found and found[0]["most"] > 1:
        _refuse_repeat(rows, roles)

    times = [row["time"] for row in found]
    if fitted is not None:
        places = _among(times, fitted, roles, len(times) > most_times(source, roles))
    elif (order := ordered_times(times, source, roles, directed=True)) is None:
        return source.with_frame(source.frame.selectExpr("*", f"{time} AS {WAVE}")), None
    else:
        places = {value: k for k, value in enumerate(order)}
        count = sum(row["rows"] for row in found)
        if choose and are_waves(len(order), lambda: count / _subjects(rows)):
            fitted = tuple(order)
    return source.with_frame(_numbered(source.frame, time, places)), fitted


def _subjects(rows: DataFrame) -> int:
    return max(rows.selectExpr("count(DISTINCT key)").collect()[0][0], 1)


def _numbered(frame: DataFrame, time: str, places: dict[Level, int]) -> DataFrame:
    if not places:
        return frame.selectExpr("*", f"int(null) AS {WAVE}")
    pairs = f"arrays_zip({sql.array(places)}, {sql.array(places.values())})"
    table = frame.sparkSession.range(1).selectExpr(f"inline({pairs}) AS (wave_time, {WAVE})")
    joined = frame.join(table.hint("broadcast"), F.expr(f"{time} = wave_time"), "left")
    return joined.drop("wave_time")


def _among(
    times: Sequence[Level], fitted: Sequence[Any], roles: Roles, too_many: bool
) -> dict[Level, int]:
    """Each time's place among the fit's waves, to which this table may add some."""
    name, own = roles.time or "", {time: time for time in times}
    unlike = InputError(
        f"The times in {name!r} are not like the waves that the model's lags count, such as "
        f"{fitted[0]!r}. Give the column the type and the labels that it had in the fit."
    )
    if too_many:
        raise unlike
    if times and isinstance(times[0], str) != isinstance(fitted[0], str):
        try:
            own, fitted = {time: float(time) for time in times}, list(map(float, fitted))
        except ValueError:
            raise unlike from None
    waves: list[Any] = list(dict.fromkeys([*fitted, *own.values()]))
    if len(waves) > len(fitted):
        if roles.time_order is not None:
            waves = as_stated(waves, roles.time_order, name)
        elif isinstance(waves[0], str):
            waves = in_time_order(waves, name, directed=False)  # the fit's waves give the direction
        else:
            waves = sorted(waves)
        known = set(fitted)
        if [wave for wave in waves if wave in known] != list(fitted):
            raise InputError(
                f"{name!r} has times that the fit did not see, and their place among its waves is "
                "not evident. Fit with time_order=[...], and list them there too."
            )
    place = {wave: k for k, wave in enumerate(waves)}
    return {time: place[value] for time, value in own.items()}


def _refuse_repeat(rows: DataFrame, roles: Roles) -> None:
    visits = rows.groupBy("key", "time").agg(F.min("id"), F.min("shown"), F.expr("count(key) AS n"))
    for _, _, subject, time, count in visits.where("n > 1").head(1):
        raise InputError(
            f"Repeated (subject, time): {roles.subject_name} = {subject} has {count} rows at "
            f"{roles.time} = {time}. lag, diff and baseline need visits in one order, so remove "
            "the duplicates."
        )
