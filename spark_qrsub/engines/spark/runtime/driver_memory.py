"""What Spark lets the driver take, and what some rows would."""

from __future__ import annotations

import math
import re

from pyspark.sql import DataFrame, SparkSession

_LONG_TEXT = 1000  # bytes; where cells this long would fit, no job is spent on measuring them
_UNSIZED = "string|binary|(var)?char|struct"  # an id of several columns is a struct
_MEASURED_ROWS = 10_000
_OFFSET_BYTES = 4  # what Arrow adds to each text


def text_bytes(frame: DataFrame, unless_under: float) -> float:
    """In a row of `frame`, which has internal column names."""
    texts = [name for name, kind in frame.dtypes if re.match(_UNSIZED, kind)]
    if not texts or len(texts) * _LONG_TEXT <= unless_under:
        return 0.0
    lengths = " + ".join(f"coalesce(octet_length(string({name})), 0)" for name in texts)
    mean = frame.select(texts).limit(_MEASURED_ROWS).selectExpr(f"avg({lengths})").head(1)
    return (mean[0][0] or 0) + _OFFSET_BYTES * len(texts)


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
