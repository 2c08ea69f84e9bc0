"""`engines.sums`, in Spark SQL."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence

import numpy as np
from pyspark.sql import DataFrame, Row
from pyspark.sql import functions as F

from spark_qrsub.engines.spark.columns.typed_columns import SparkSource
from spark_qrsub.engines.spark.predict.quantiles import with_quantiles
from spark_qrsub.engines.sums import Keys, Sums
from spark_qrsub.errors import NoRoom
from spark_qrsub.model import Model


def by_groups(
    source: SparkSource, where: str, parts: Mapping[Keys, Sequence[str]], most: int
) -> dict[Keys, Sums]:
    """The rows are summed by all the keys at once, and those sums by each part's own."""
    keys = _named("key", (key for own in parts for key in own))
    values = _named("sum", (value for own in parts.values() for value in own))
    rows = source.scans.select({name: v for v, name in (*keys.items(), *values.items())}, where)
    cells = _summed(rows, keys.values(), values.values())
    kept = (
        f"if(part IN ({', '.join(str(k) for k, own in enumerate(parts) if key in own)}), {name}, "
        f"null) AS {name}"
        for key, name in keys.items()
    )
    cells = cells.selectExpr("*", f"explode(sequence(0, {len(parts) - 1})) AS part")
    cells = cells.selectExpr("part", *kept, *values.values())
    found = _collected(_summed(cells, ["part", *keys.values()], values.values()), most)
    return {
        own: _sums(
            [row for row in found if row["part"] == k],
            [keys[key] for key in own],
            [values[value] for value in parts[own]],
        )
        for k, own in enumerate(parts)
    }


def by_clusters(
    source: SparkSource,
    keys: Keys,
    cluster: str,
    values: Sequence[str],
    then: Callable[[list[str]], list[str]],
    most: int,
) -> Sums:
    groups = {f"key{k}": key for k, key in enumerate(keys)}
    inner = {f"sum{k}": value for k, value in enumerate(values)}
    rows = source.scans.select({**groups, "cluster": cluster, **inner})
    outer = {f"total{k}": value for k, value in enumerate(then(list(inner)))}
    cells = _summed(rows, [*groups, "cluster"], inner)
    cells = cells.selectExpr(*groups, *(f"{value} AS {name}" for name, value in outer.items()))
    return _sums(_collected(_summed(cells, groups, outer), most), groups, outer)


def with_fitted(source: SparkSource, model: Model) -> tuple[SparkSource, list[str]]:
    frame = with_quantiles(source, model.design, model.coefficients, "null")
    return source.with_frame(frame), [f"quantiles[{k}]" for k in range(len(model.coefficients))]


def _named(prefix: str, values: Iterable[str]) -> dict[str, str]:
    return {value: f"{prefix}{k}" for k, value in enumerate(dict.fromkeys(values))}


def _summed(rows: DataFrame, keys: Iterable[str], values: Iterable[str]) -> DataFrame:
    return rows.groupBy(*keys).agg(*(F.sum(name).alias(name) for name in values))


def _collected(rows: DataFrame, most: int) -> list[Row]:
    """Not through pandas, where a null would round a column of long codes."""
    found = rows.head(most + 1)
    if len(found) > most:
        raise NoRoom("There are too many groups.")
    return found


def _sums(rows: list[Row], keys: Collection[str], values: Collection[str]) -> Sums:
    named = [row.asDict() for row in rows]
    totals = np.array([[row[name] for name in values] for row in named], float)
    groups = [tuple(row[name] for name in keys) for row in named]
    return Sums(groups, totals.reshape(len(rows), len(values)))
