"""Projections whose generated code does not depend on their numbers.

Spark writes a double into the code that it generates, so a scan with new numbers is a new class,
and runs slowly until the JVM has compiled it. The fields of a struct are passed by reference, and
the compiled class serves the next fit too. Each costs a little at every use, so this pays only for
a short expression: a refining pass is no quicker for it.
"""

from __future__ import annotations

import re

from pyspark.sql import DataFrame

from spark_qrsub.table.names import KEY

_NUMBER = re.compile(r"(?<!\w)\((-?[0-9][0-9.e+-]*D)\)")  # as `sql.literal` writes it
_MOST_FIELDS = 95  # Spark generates no code for over 100, and counts those of a struct


def select(rows: DataFrame, columns: list[str], *computed: str) -> DataFrame:
    """`rows.selectExpr(*columns, *computed)`, where the columns include the key."""
    numbers = dict.fromkeys(number for text in computed for number in _NUMBER.findall(text))
    if not numbers or len(numbers) + len(rows.columns) > _MOST_FIELDS:
        return rows.selectExpr(*columns, *computed)
    fields = {number: f"numbers.col{k + 1}" for k, number in enumerate(numbers)}
    # The condition never holds. The optimizer cannot tell, and so does not fold the fields back in.
    zeros, values = ", ".join(["0D"] * len(numbers)), ", ".join(numbers)
    struct = f"if(bit_count({KEY}) > 64, struct({zeros}), struct({values})) AS numbers"
    by_reference = (_NUMBER.sub(lambda found: fields[found[1]], text) for text in computed)
    return rows.selectExpr("*", struct).selectExpr(*columns, *by_reference)
