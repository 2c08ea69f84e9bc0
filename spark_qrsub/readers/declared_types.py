"""Durations, periods and categoricals in Parquet, which Spark takes for plain counts and text.

pandas, polars and Arrow record them in the footer. They are read here as their frames would be.
"""

from __future__ import annotations

import base64
import json
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from spark_qrsub import limits
from spark_qrsub.engines.spark.columns import fields
from spark_qrsub.errors import InputError
from spark_qrsub.readers import footers
from spark_qrsub.readers.names import fold
from spark_qrsub.readers.remote_file import smallest_file
from spark_qrsub.readers.request import Needs
from spark_qrsub.readers.sources import Source
from spark_qrsub.table.frames import arrow_types
from spark_qrsub.table.frames.arrow_types import Count

Counts = tuple[tuple[str, Count], ...]  # by column
_BY_SPARK = re.compile(r"part-\d{5}-.*[-.]c\d{3}(\.\w+)?\.parquet$")  # it writes no such types


@dataclass
class Declared:
    groups: dict[Counts, list[str]] = field(default_factory=lambda: defaultdict(list))  # files
    # For each categorical, the levels in each file that keeps their order.
    orders: dict[str, list[list[str]]] = field(default_factory=dict)
    ordered: set[str] = field(default_factory=set)


def read(spark: SparkSession, source: Source, needs: Needs, notes: list[str]) -> Declared:
    declared, needed = Declared(), set(map(fold, needs.names))
    # A prediction, which keeps the other columns too, has its factors from the model.
    terms = () if needs.keep_rest else (*needs.labels, *needs.either)
    factors = set(map(fold, (*needs.times, *terms)))

    def counts(schema: pa.Schema) -> Counts:
        found = arrow_types.counts_in(schema).items()
        return tuple(sorted(pair for pair in found if needs.keep_rest or fold(pair[0]) in needed))

    for paths, file in _files(spark, source, notes):
        schema = _written_schema(file and file.metadata)
        for name, ordered in arrow_types.categoricals_in(schema).items():
            if file is not None and fold(name) in factors:
                declared.orders.setdefault(name, []).extend(_order(file, schema, name))
                declared.ordered |= {name} if ordered else set()
        if counts(schema) and paths[1:]:  # the others may count in other units
            for path, footer in footers.read_footers(spark, source):
                declared.groups[counts(_written_schema(footer))].append(path)
        else:
            declared.groups[counts(schema)] += paths
    return declared


def converted(frame: DataFrame, counts: Counts, source: Source, needs: Needs) -> DataFrame:
    """With durations as days, and periods as the times at which they start."""
    types = {f.name: f.dataType for f in frame.schema} if counts else {}
    columns = {}
    for name, count in counts:
        if isinstance(types.get(name), T.IntegralType) and (value := _value(name, count)):
            marks = {fields.IN_DAYS: True} if count.kind == "duration" else {}
            columns[name] = F.expr(value).alias(name, metadata=marks)
        elif name in types and fold(name) in map(fold, needs.names):
            raise InputError(
                f"Column {name!r} of {source.name} holds {count.kind}s ({count.unit}) that cannot "
                "be read there. Write it inside the files, as dates or as a number of days."
            )
    return _replaced(frame, columns)


def with_levels(frame: DataFrame, declared: Declared, needs: Needs, notes: list[str]) -> DataFrame:
    """With each categorical marked as a factor, and with its order of levels."""
    columns = {}
    for name in (name for name in declared.orders if name in frame.columns):
        levels = arrow_types.one_order(declared.orders[name])
        marks = frame.schema[name].metadata | {fields.LEVELS: json.dumps(levels)}
        marks |= {fields.ORDERED: True} if name in declared.ordered else {}
        columns[name] = F.col(footers.quoted(name)).alias(name, metadata=marks)
        never_had = declared.orders[name] and not any(declared.orders[name])  # as in polars
        if not levels and not never_had and fold(name) in map(fold, (*needs.labels, *needs.either)):
            notes.append(
                f"{name} was saved as a categorical, so it is a factor. The files do not keep one "
                f"order of its levels, so they are sorted; C({name}, levels=[...]) gives another."
            )
    return _replaced(frame, columns)


def _replaced(frame: DataFrame, columns: dict[str, Column]) -> DataFrame:
    if not columns:
        return frame
    return frame.select(*(columns.get(n, F.col(footers.quoted(n))) for n in frame.columns))


def _files(
    spark: SparkSession, source: Source, notes: list[str]
) -> Iterator[tuple[list[str], pq.ParquetFile | None]]:
    """Files, and the one that speaks for them.

    Spark reaches a remote footer only through the whole file, so there the smallest speaks for all.
    """
    if source.local:
        for path in source.files:
            with open(path, "rb") as stream:
                yield [path], _opened(stream)
    elif all(map(_BY_SPARK.search, source.files)):
        yield list(source.files), None
    elif (remote := smallest_file(spark, source)) is not None:
        yield list(source.files), _opened(remote)
    else:
        notes.append(
            f"The files of {source.name} are too large to read their pandas or Arrow types from. "
            "Any duration or period in them is a plain count, and any categorical's order is lost."
        )
        yield list(source.files), None


def _opened(stream: object) -> pq.ParquetFile | None:
    try:
        return pq.ParquetFile(stream, pre_buffer=False)
    except (pa.ArrowException, OSError):  # Spark will say what is wrong with it
        return None


def _written_schema(footer: pq.FileMetaData | None) -> pa.Schema:
    """As it was written. Arrow's reader gives back less: no categorical of numbers, for one."""
    entries = (footer and footer.metadata) or {}
    if b"ARROW:schema" not in entries:
        return pa.schema([])
    return pa.ipc.read_schema(pa.py_buffer(base64.b64decode(entries[b"ARROW:schema"])))


def _order(file: pq.ParquetFile, schema: pa.Schema, name: str) -> list[list[str]]:
    """The levels, if the file keeps their order, as it does for text in a dictionary page."""
    if name not in schema.names or not file.metadata.num_rows:
        return []
    if (levels := arrow_types.polars_levels(schema.field(name))) is not None:
        return [levels]
    first = file.metadata.row_group(0)
    chunks = (first.column(k) for k in range(first.num_columns))
    if not any(chunk.path_in_schema == name and chunk.has_dictionary_page for chunk in chunks):
        return []
    column = next(file.iter_batches(1, columns=[name], use_threads=False)).column(0)
    if not pa.types.is_dictionary(column.type) or len(column.dictionary) > limits.LEVELS:
        return []
    return [list(map(str, column.dictionary.to_pylist()))]


def _value(name: str, count: Count) -> str | None:
    k = f"bigint({footers.quoted(name)})"
    if count.kind == "duration":
        return f"double({k}) / {count.in_a_day!r}D"
    if (starts := arrow_types.period_starts(count.unit)) is None:
        return None
    if starts.in_months:
        day = f"add_months(DATE '1970-01-01', int({starts.origin} + {starts.step} * {k}))"
        return f"cast({day} AS timestamp_ntz)"
    if starts.step == 1:
        return footers.clock_time(f"({k} div 1000)")
    return footers.clock_time(f"({starts.origin // 1000}L + {starts.step // 1000}L * {k})")
