"""Everything that touches Spark, through the DataFrame API alone."""

from importlib.util import find_spec

if find_spec("pyspark") is None:
    raise ImportError(
        "spark_qrsub needs PySpark: install it with the [spark] extra, or pip install pyspark."
    )
