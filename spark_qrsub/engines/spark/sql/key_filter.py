"""Finding the rows of subjects whose keys the driver holds."""

from __future__ import annotations

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_qrsub.table.names import KEY


def only_listed(rows: DataFrame, keys: np.ndarray) -> DataFrame:
    """The keys travel as one text, which needs no Python worker to unpack."""
    text = F.lit(",".join(map(str, keys.tolist())))
    wanted = rows.sparkSession.range(0, 1, 1, 1).select(F.explode(F.split(text, ",")).alias("k"))
    wanted = wanted.selectExpr("try_cast(k AS bigint) AS listed").hint("broadcast")
    # No key is null, but Spark would compute each a second time to test that.
    return rows.join(wanted, F.expr(f"coalesce({KEY}, 0L) = listed"), "left_semi")
