"""Finding the rows of subjects whose keys the driver holds."""

from __future__ import annotations

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_qrsub.engine.sql.names import KEY

LISTED = "listed"


def with_listed(rows: DataFrame, keys: np.ndarray) -> DataFrame:
    """With `LISTED`: whether a row's key is among these distinct ones.

    They travel as one text, which needs no Python worker to unpack.
    """
    text = F.lit(",".join(map(str, keys.tolist())))
    wanted = rows.sparkSession.range(0, 1, 1, 1).select(F.explode(F.split(text, ",")).alias("k"))
    wanted = wanted.selectExpr("bigint(k) AS k").hint("broadcast")
    joined = rows.join(wanted, F.expr(f"{KEY} = k"), "left")
    return joined.selectExpr(*rows.columns, f"k IS NOT NULL AS {LISTED}")
