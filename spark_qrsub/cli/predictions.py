"""A table's rows with their predictions, from either engine: to write, or to show."""

from __future__ import annotations

from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from spark_qrsub.cli.output import Output
from spark_qrsub.files.spreadsheet import to_csv
from spark_qrsub.readers.local.typed import decoded
from spark_qrsub.result import Fit
from spark_qrsub.table.frames.arrow_types import UNNAMED_INDEX, Count
from spark_qrsub.table.frames.selection import chosen_columns, every


class OnSpark:
    def __init__(self, fit: Fit, table: Any, **how: Any) -> None:
        self._rows = fit.predict(table, **how)

    def first(self, count: int) -> pd.DataFrame:
        return pd.DataFrame(self._rows.head(count), columns=self._rows.columns)

    def write(self, output: Output, format: str) -> None:
        from spark_qrsub.cli.on_spark import csv_writer

        rows = self._rows
        output.write_rows(csv_writer(rows) if format == "csv" else rows.write.format(format))


class InMemory:
    """The table's own columns stay in Arrow, so that pandas changes none of their types."""

    def __init__(self, fit: Fit, table: pa.Table, **how: Any) -> None:
        own = sum(not name.startswith(UNNAMED_INDEX) for name in table.column_names)
        added = fit.predict_pandas(table, **how).iloc[:, own:]
        columns = dict(zip(table.column_names, map(_for_any_reader, table.columns), strict=True))
        self._rows = pa.table(columns | {name: pa.array(q) for name, q in added.items()})

    def first(self, count: int) -> pd.DataFrame:
        return _frame(self._rows.slice(0, count))

    def write(self, output: Output, format: str) -> None:
        if format == "csv":
            content = to_csv(_frame(self._rows)).encode()
        else:
            sink = pa.BufferOutputStream()
            pq.write_table(self._rows, sink)
            content = sink.getvalue().to_pybytes()
        output.write_files({f"part-00000.{format}": content, "_SUCCESS": b""})


def _for_any_reader(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """As Spark would write it: durations in days, and times to the microsecond."""
    column = decoded(column)
    if pa.types.is_duration(column.type):
        counts, day = column.cast(pa.int64()), Count("duration", column.type.unit).in_a_day
        return pa.chunked_array([pa.array(counts.to_numpy() / day, from_pandas=True)])
    if pa.types.is_timestamp(column.type):
        return column.cast(pa.timestamp("us", column.type.tz), safe=False)
    return column


def _frame(rows: pa.Table) -> pd.DataFrame:
    """With true and false as Spark spells them."""
    columns = [c.cast(pa.string()) if c.type == pa.bool_() else c for c in rows.columns]
    frame = chosen_columns(pa.table(columns, list(map(str, range(len(columns))))), every)[0]
    return frame.set_axis(rows.column_names, axis=1)
