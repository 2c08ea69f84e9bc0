"""Everything that touches Spark, through the DataFrame API alone."""

try:
    import pyspark  # noqa: F401
except ImportError:
    raise ImportError(
        "spark_qrsub needs PySpark: install it with the [spark] extra, or pip install pyspark."
    ) from None
