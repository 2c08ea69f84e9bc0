"""The one scan that reads every column: it counts unusable rows and picks up the pilot."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from spark_qrsub.engine import sql
from spark_qrsub.engine.actions import collect
from spark_qrsub.engine.names import ID, KEY, UNIFORM
from spark_qrsub.engine.prepare import Cause, Prepared
from spark_qrsub.errors import InputError

_VISITS = 16  # the pilot comes with this scan if subjects average no more rows than this
_MOST_VALUES = 1e6


@dataclass(frozen=True)
class Screened:
    dropped: list[tuple[Cause, int]]
    rate: float
    rows: pd.DataFrame  # the usable rows of every subject whose pilot number is below `rate`


def screen(prepared: Prepared, rows: int, pilot_subjects: int, seed: int) -> Screened:
    """The pilot's rate r_P / n is not known yet, so take a generous one and trim it later."""
    budget = min(_VISITS * pilot_subjects, _MOST_VALUES / len(prepared.columns))
    most = int(20 * budget) + len(prepared.causes)
    rate = min(budget / rows, 1.0)
    found = _scan(prepared, rate, seed, most)
    if len(found) == most:  # a huge subject filled the result, and may have pushed counts out
        rate = 0.0
        found = _scan(prepared, rate, seed, most)

    counts: dict[str, tuple[Cause, int]] = {}
    for position, count in found.groupby("cause")["count"].sum().items():
        if position >= 0:
            cause = prepared.causes[int(position)]
            if cause.severity == "refuse":
                raise InputError(f"In {count:,} of the rows {cause.text}.")
            counts[cause.text] = cause, int(count) + counts.get(cause.text, (cause, 0))[1]
    usable = found[found["cause"] < 0]
    repeated = usable.iloc[np.repeat(np.arange(len(usable)), usable["count"].astype(int))]
    return Screened(list(counts.values()), rate, repeated.reset_index(drop=True))


def _scan(prepared: Prepared, rate: float, seed: int, most: int) -> pd.DataFrame:
    """Grouping by the whole row keeps the pilot's rows and folds each cause's into one."""
    columns = {name: value for name, value in prepared.columns.items() if name != ID}
    columns[UNIFORM] = sql.uniform(columns[KEY], seed, "pilot")
    cases = " ".join(f"WHEN {c.condition} THEN {k}" for k, c in enumerate(prepared.causes))
    fields = ", ".join(f"{value} AS {name}" for name, value in columns.items())
    grouped = (
        prepared.source.frame.where(f"{columns[UNIFORM]} < {rate!r}D OR NOT {prepared.usable}")
        .selectExpr(
            f"CASE WHEN {prepared.usable} THEN -1 {cases} END AS cause",
            f"if({prepared.usable}, struct({fields}), null) AS fields",
        )
        .groupBy("cause", "fields")
        .count()
    )
    # Nulls in a column of longs would turn it into floats in pandas, and round the keys.
    longs = {name for name, kind in grouped.select("fields.*").dtypes if kind == "bigint"}
    values = [f"coalesce(fields.{n}, 0L) AS {n}" if n in longs else f"fields.{n}" for n in columns]
    return collect(grouped.selectExpr("cause", "count", *values).limit(most))
