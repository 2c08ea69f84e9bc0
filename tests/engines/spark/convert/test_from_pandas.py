"""pandas input reaches Spark with its values, and with null for every kind of missing."""

import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from spark_qrsub.engines.spark.convert import from_pandas
from spark_qrsub.engines.spark.convert.from_pandas import to_spark
from spark_qrsub.errors import InputError

DAY = dt.date(2020, 1, 31)
CASES = {
    "float": (pd.Series([1.5, np.nan, np.inf]), "double", [1.5, None, np.inf]),
    "float32": (pd.Series([1.5, np.nan, 2], dtype="float32"), "float", [1.5, None, 2]),
    "float16": (
        pd.Series([0.2, np.nan, 65504], dtype="f2"),
        "float",
        [np.float32(0.2), None, 65504],
    ),
    "mixed": (pd.Series([np.float32(0.2), None, 0.2], dtype=object), "double", [0.2, None, 0.2]),
    "int8": (pd.Series([1, 2, 3], dtype="int8"), "bigint", [1, 2, 3]),
    "Int64": (pd.Series([2**62 + 1, pd.NA, 3], dtype="Int64"), "bigint", [2**62 + 1, None, 3]),
    "Float64": (pd.Series([0.5, None, 3], dtype="Float64"), "double", [0.5, None, 3]),
    "boolean": (pd.Series([True, None, False], dtype="boolean"), "boolean", [True, None, False]),
    "string": (pd.Series(["007", None, "7"], dtype="string"), "string", ["007", None, "7"]),
    "a.b `c`": (pd.Series(["a", np.nan, pd.NA]), "string", ["a", None, None]),
    "类别": (pd.Series(["b", None, "a"], dtype="category"), "string", ["b", None, "a"]),
    "codes": (pd.Series(pd.Categorical([7, None, 3])), "bigint", [7, None, 3]),
    "ints": (pd.Series([2**62 + 1, None, 1], dtype=object), "bigint", [2**62 + 1, None, 1]),
    "numbers": (pd.Series([1, 2.5, None], dtype=object), "double", [1, 2.5, None]),
    "bools": (pd.Series([True, np.nan, False]), "boolean", [True, None, False]),
    "uint64": (pd.Series([2**64 - 1, 0, 1], dtype="uint64"), "decimal(20,0)", [2**64 - 1, 0, 1]),
    "money": (pd.Series([Decimal("1.25"), None, Decimal(30)]), "decimal(4,2)", [1.25, None, 30]),
    "dates": (pd.Series([DAY, pd.NaT, None]), "date", [DAY, None, None]),
    "nothing": (pd.Series([None, None, None]), "double", [None, None, None]),
}


def test_every_dtype_keeps_its_values(spark):
    frame = to_spark(spark, pd.DataFrame({name: case[0] for name, case in CASES.items()}))
    assert frame.dtypes == [(name, case[1]) for name, case in CASES.items()]
    assert list(map(list, zip(*frame.collect(), strict=True))) == [c[2] for c in CASES.values()]


def test_clock_times_and_instants(spark):
    clock = pd.Series(pd.to_datetime(["2020-01-31 10:30:00.000001500", None]))
    data = pd.DataFrame({"clock": clock, "instant": clock.dt.tz_localize("Asia/Tokyo")})
    rows = to_spark(spark, data).selectExpr("string(clock)", "unix_seconds(instant)").collect()
    assert list(map(tuple, rows)) == [("2020-01-31 10:30:00.000001", 1580434200), (None, None)]


def test_an_empty_frame_keeps_its_columns(spark):
    frame = to_spark(spark, pd.DataFrame({"x": [1.0], 0: [1]}).iloc[:0])
    assert (frame.dtypes, frame.count()) == ([("x", "double"), ("0", "bigint")], 0)


def test_rows_survive_being_sent_in_chunks(spark, monkeypatch):
    monkeypatch.setattr(from_pandas, "_CHUNK_BYTES", 1000)
    data = pd.DataFrame({"x": range(999), "s": [f"s{i}" for i in range(999)]})
    assert sorted(map(tuple, to_spark(spark, data).collect())) == [(i, f"s{i}") for i in range(999)]


@pytest.mark.classic
def test_no_task_carries_more_than_a_part(spark, monkeypatch):
    """A cluster refuses a task over spark.rpc.message.maxSize. Local mode does not check."""
    monkeypatch.setattr(from_pandas, "_CHUNK_BYTES", 5000)
    monkeypatch.setattr(from_pandas, "_PART_BYTES", 20_000)
    data = pd.DataFrame({"s": [f"{i:0{1000 if i < 80 else 5}}" for i in range(1000)]})
    tasks = to_spark(spark, data).selectExpr("spark_partition_id() AS task", "s").toPandas()
    assert list(tasks.s) == list(data.s)
    assert tasks.s.str.len().groupby(tasks.task).sum().max() <= 30_000


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([1.5, "refused", 2], "'x' holds mostly numbers, but also 'refused'"),
        (["a", "b", 3], "'x' holds mostly text, but also 3"),
        ([[1], [2]], "'x' has type list"),
        ([1j, 2j], "'x' has type complex"),
    ],
)
def test_a_column_without_one_usable_type_is_named(spark, values, message):
    with pytest.raises(InputError, match=message):
        to_spark(spark, pd.DataFrame({"x": values}))
