"""The SQL of the panel terms: windows over each subject's rows, which share one shuffle."""

from __future__ import annotations

from collections.abc import Sequence

from spark_qrsub.engines.spark.columns.typed_columns import Added, Source
from spark_qrsub.formula.variable import TIMED, Step
from spark_qrsub.options import Roles
from spark_qrsub.table.subject_ids import subject_key
from spark_qrsub.table.transforms.by_row import UNDEFINED, present
from spark_qrsub.table.transforms.visits import WAVE

_ALL_ROWS = "ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING"


def added(source: Source, steps: Sequence[Step], roles: Roles, counts_waves: bool) -> list[Added]:
    """The frame has the column `WAVE` if any step needs the order of visits."""
    key = subject_key(source, roles)
    in_time = f"PARTITION BY {key} ORDER BY {WAVE} NULLS LAST"
    # Adding in a fixed order makes a mean repeat to the last digit, however the rows come.
    averaged = [source.number(step.column) for step in steps if step.function not in TIMED]
    by_value = f"PARTITION BY {key} ORDER BY {', '.join(dict.fromkeys(averaged))} {_ALL_ROWS}"

    def earlier(value: str, back: int | None) -> str:
        if back is None:
            found = f"first({value}) OVER ({in_time} {_ALL_ROWS})"
        elif counts_waves:
            span = f"RANGE BETWEEN {back} PRECEDING AND {back} PRECEDING"
            found = f"first({value}) OVER ({in_time} {span})"
        else:
            found = f"lag({value}, {back}) OVER ({in_time})"
        return f"if({key} IS NULL OR {WAVE} IS NULL, null, {found})"

    def mean(x: str) -> str:
        least, most, usual = (f"{name}({x}) OVER ({by_value})" for name in ("min", "max", "avg"))
        # A rounded mean would leave within() of a constant as noise, which would then be fitted.
        return f"if({key} IS NULL, null, if({least} = {most}, {least}, {usual}))"

    columns = []
    for step in steps:
        if step.function in ("lag", "baseline"):
            value = earlier(source.raw(step.column), step.settings)
            columns.append(source.copy_of(step.column, step.name, value))
            continue
        x = present(source, step.arguments[0])
        if step.function == "diff":
            value = f"{x} - {earlier(x, step.settings)}"
        else:
            value = mean(x) if step.function == "between" else f"{x} - {mean(x)}"
        columns.append(Added(step.name, f"nanvl({value}, {UNDEFINED})"))
    return columns
