"""SQL that only Spark needs. What both engines compute is in `formula.values`."""

from spark_qrsub.formula.values import all_of, array, finite, literal, total

__all__ = ["all_of", "array", "finite", "literal", "total"]
