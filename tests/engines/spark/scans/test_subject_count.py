import pytest

from spark_qrsub.engines.spark.scans.subject_count import Census, _packed_counts


@pytest.mark.parametrize(
    ("key", "rows", "expected"),
    [(7, 60, Census(41, 63, False, False)), (7, 61, None), (-8, 61, None), (15, 3_000_000, None)],
)
def test_packed_counters_are_exact_or_give_up(spark, key, rows, expected):
    """Three rows for each id from -20 to 20, and more for one of them."""
    keys = spark.range(123 + rows).selectExpr(f"if(id < 123, id div 3 - 20, {key}L) AS key")
    assert _packed_counts(keys) == expected
