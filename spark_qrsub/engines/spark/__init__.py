"""Everything that touches Spark, through the DataFrame API alone.

A folder for each stage, in the order that `pipeline.py` runs them:

    intake/    any table to checked double columns, with its counts
    sampling/  the pilot, the candidates and the subsample
    refine/    the passes over the whole table
    predict/   a model's quantiles for any table

They share `sql/`, which writes expressions, and `runtime/`, which runs them.
"""

try:
    import pyspark  # noqa: F401
except ImportError:
    raise ImportError(
        "spark_qrsub needs PySpark: install it with the [spark] extra, or pip install pyspark."
    ) from None
