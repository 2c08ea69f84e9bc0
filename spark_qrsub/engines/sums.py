"""Sums by group, on whichever engine holds the table. On Spark each call is one scan."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol, cast

import numpy as np

from spark_qrsub.table.source import Source

if TYPE_CHECKING:
    from spark_qrsub.model import Model

Keys = tuple[str, ...]


@dataclass(frozen=True)
class Sums:
    groups: list[tuple[Any, ...]]  # the keys' values, with None for null
    totals: np.ndarray  # (groups, values). NaN in a row makes its sum NaN


class Summing(Protocol):
    """Each raises `NoRoom` past `most` groups in all."""

    def by_groups(
        self, source: Any, where: str, parts: Mapping[Keys, Sequence[str]], most: int
    ) -> dict[Keys, Sums]:
        """For each set of keys, the sums of its own values."""

    def by_clusters(
        self,
        source: Any,
        keys: Keys,
        cluster: str,
        values: Sequence[str],
        then: Callable[[list[str]], list[str]],
        most: int,
    ) -> Sums:
        """The values are summed within each cluster of a group, and `then` of those in turn."""

    def with_fitted(self, source: Any, model: Model) -> tuple[Source, list[str]]:
        """Each τ's predicted quantile, as a value. The source is `for_design`."""


def summing(source: Source) -> Summing:
    if source.engine == "spark":
        from spark_qrsub.engines.spark.predict import sums

        return cast(Summing, sums)
    from spark_qrsub.engines.memory import sums as in_memory

    return cast(Summing, in_memory)
