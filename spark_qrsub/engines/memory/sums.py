"""`engines.sums`, on arrays."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spark_qrsub.engines.memory.predict import as_values, quantiles
from spark_qrsub.engines.memory.source import MemorySource
from spark_qrsub.engines.sums import Keys, Sums
from spark_qrsub.errors import NoRoom
from spark_qrsub.formula.values import TRUE, Evaluator
from spark_qrsub.model import Model


def by_groups(
    source: MemorySource, where: str, parts: Mapping[Keys, Sequence[str]], most: int
) -> dict[Keys, Sums]:
    found = {}
    for keys, values in parts.items():
        places, groups = _grouped(source, keys, where, most)
        totals = [np.bincount(places, source.scans.array(value, where)) for value in values]
        found[keys], most = Sums(groups, np.transpose(totals)), most - len(groups)
    return found


def by_clusters(
    source: MemorySource,
    keys: Keys,
    cluster: str,
    values: Sequence[str],
    then: Callable[[list[str]], list[str]],
    most: int,
) -> Sums:
    places, groups = _grouped(source, keys, TRUE, most)
    cells, pairs = pd.factorize(pd.factorize(source.scans.array(cluster))[0] * len(groups) + places)
    inner = np.transpose([np.bincount(cells, source.scans.array(value)) for value in values])
    of, owners = Evaluator(slice(0, len(pairs))), pairs % max(len(groups), 1)
    return Sums(groups, np.transpose([np.bincount(owners, of(v)) for v in then(as_values(inner))]))


def with_fitted(source: MemorySource, model: Model) -> tuple[MemorySource, list[str]]:
    return source, as_values(quantiles(source, model))


def _grouped(
    source: MemorySource, keys: Keys, where: str, most: int
) -> tuple[np.ndarray, list[tuple[Any, ...]]]:
    """Each row's place among the groups, and those."""
    places = np.zeros(source.scans.count(where), np.int64)
    groups: list[tuple[Any, ...]] = [()] * bool(len(places))
    for key in keys:
        found = pd.Categorical(source.scans.array(key, where))
        levels = [None, *found.categories.tolist()]
        places, pairs = pd.factorize(places * len(levels) + found.codes + 1)
        if len(pairs) > most:
            raise NoRoom("There are too many groups.")
        groups = [(*groups[k // len(levels)], levels[k % len(levels)]) for k in pairs.tolist()]
    return places, groups
