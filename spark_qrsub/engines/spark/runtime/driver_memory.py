"""Whether the driver has room for some rows, asked before they are collected."""

from __future__ import annotations

import math
import re

from pyspark.sql import DataFrame, SparkSession

from spark_qrsub import limits

_LONG_TEXT = 1000  # bytes; where cells this long would fit, no job is spent on measuring them
_UNSIZED = "string|binary|(var)?char|struct"  # an id of several columns is a struct
_MEASURED_ROWS = 10_000
_PLANNED_SHARE = 0.9
_SHORT_TEXTS = 40  # bytes
_OFFSET_BYTES = 4  # what Arrow adds to each text


def check_room(frame: DataFrame, rows: float, terms: int, what: str, way_out: str) -> None:
    """Refuse to collect `rows` rows like those of `frame`, which has internal column names."""
    allowed = result_size(frame.sparkSession)
    texts = [name for name, kind in frame.dtypes if re.match(_UNSIZED, kind)]
    generous = limits.table_bytes(rows, terms) + rows * len(texts) * _LONG_TEXT
    text_bytes = 0.0
    if texts and generous > limits.collected_limit(allowed):
        lengths = " + ".join(f"coalesce(octet_length(string({name})), 0)" for name in texts)
        mean = frame.select(texts).limit(_MEASURED_ROWS).selectExpr(f"avg({lengths})").head(1)
        text_bytes = (mean[0][0] or 0) + _OFFSET_BYTES * len(texts)
    limits.check_collected(rows, terms, what, way_out, text_bytes, allowed)


def room_for_results(spark: SparkSession) -> float:
    """Bytes that a result whose size is only predicted may be planned to take."""
    return _PLANNED_SHARE * limits.collected_limit(result_size(spark))


def rows_with_room(spark: SparkSession, columns: int) -> float:
    """How many rows of so many columns fit in that, if a few of them are short texts."""
    return room_for_results(spark) / (8 * columns + _SHORT_TEXTS)


def result_size(spark: SparkSession) -> float:
    """spark.driver.maxResultSize in bytes. Infinite if it is unset, unlimited or kept from us."""
    try:
        setting = spark.conf.get("spark.driver.maxResultSize", None) or ""
    except Exception:  # serverless compute refuses to show most settings
        return math.inf
    size = re.fullmatch(r"([0-9]+)([kmgtp]?)b?", setting.strip().lower())
    if size is None or int(size[1]) == 0:
        return math.inf
    return int(size[1]) * 1024 ** " kmgtp".index(size[2] or " ")
