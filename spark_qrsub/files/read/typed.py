"""Pick the needed columns from a table that has types of its own."""

from __future__ import annotations

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import NumericType, StringType

from spark_qrsub.files.read.cells import trimmed, typed_columns, without_codes
from spark_qrsub.files.read.names import match_columns
from spark_qrsub.files.read.request import Needs, ReadOptions
from spark_qrsub.files.read.sources import Source
from spark_qrsub.files.read.verdict import NumberStyle


def open_columnar(spark: SparkSession, source: Source, format: str) -> DataFrame:
    """Parquet or ORC, with the columns of all files and not of whichever Spark opens first."""
    reader = spark.read.format(format).option("mergeSchema", True)
    if not source.local:
        return reader.load(source.name)
    if source.folder and source.partitions():
        return reader.load(source.for_spark(source.folder))
    return reader.load([source.for_spark(path) for path in source.files])


def pick_columns(
    table: DataFrame, source: str, needs: Needs, options: ReadOptions, notes: list[str]
) -> DataFrame:
    """The needed columns as they are, but for text that stands where numbers may be meant."""
    fields = table.schema.fields
    found = match_columns([field.name for field in fields], needs, source, notes)
    table = table.toDF(*(f"c{i}" for i in range(len(fields))))
    columns, doubtful = {}, {}
    for name, place in found.items():
        column, kind = F.col(f"c{place}"), fields[place].dataType
        if name in needs.names and isinstance(kind, NumericType):
            column = without_codes(column, options)
        elif name in needs.names and isinstance(kind, StringType):
            if name in needs.numbers + needs.either and name not in needs.ids:
                doubtful[name] = trimmed(column)
            if options.na:
                column = F.when(~column.isin(*options.na), column)
        columns[name] = column
    columns |= typed_columns(table, doubtful, needs, options, NumberStyle(), notes, keep_text=True)
    return table.select(*(column.alias(name) for name, column in columns.items()))
