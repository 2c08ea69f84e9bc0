"""What Spark's Python tasks found: arrays and `Keyed` sums that add up, and things that are listed.

The executors add up the sums, a share in each place, so what the driver gets of them does not grow
with the tasks.
"""

from __future__ import annotations

import pickle
from collections.abc import Callable
from functools import partial
from zlib import crc32

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame

from spark_qrsub.engines.spark.runtime import parcels
from spark_qrsub.engines.spark.runtime.actions import collect
from spark_qrsub.engines.spark.runtime.parcels import Batches
from spark_qrsub.engines.spark.runtime.portable import dumps, portable
from spark_qrsub.stats.keyed import Keyed, compacted
from spark_qrsub.stats.refine.blocks import Piece, merged

_Task = Callable[[Batches], Piece]
_SHARES_A_PLACE = 4  # Spark hashes them to the places, so fewer would leave some idle


def gathered(df: DataFrame, task: _Task, places: int) -> Piece:
    """Runs `task` on each partition's batches. A share's label is its number, and that of a list is
    negative."""
    sharing = partial(_shared_out, task, _SHARES_A_PLACE * places)
    shares = df.mapInArrow(portable(sharing), parcels.SCHEMA).repartition(places, "label")
    found = collect(shares.mapInArrow(portable(_added_up), parcels.SCHEMA))
    batches = pa.Table.from_pandas(found, nthreads=1).to_batches()
    pieces = [pickle.loads(own) for _, own in sorted(parcels.opened(batches))]
    sums = np.concatenate([np.empty(0), *(own for own, _ in pieces)])
    return sums, [thing for _, listed in pieces for thing in listed]


def _shared_out(task: _Task, count: int, batches: Batches) -> Batches:
    sums, listed = task(batches)
    tables = [own.shards(count) for own in listed if isinstance(own, Keyed)]
    for k, (own, *keyed) in enumerate(zip(np.array_split(sums, count), *tables, strict=True)):
        yield parcels.parcel(dumps((own, keyed)), k)
    if rest := [thing for thing in listed if not isinstance(thing, Keyed)]:
        packed = dumps((sums[:0], rest))
        yield parcels.parcel(packed, -1 - crc32(packed))


def _added_up(batches: Batches) -> Batches:
    totals: dict[int, Piece] = {}
    for label, packed in parcels.opened(batches):
        if label < 0:
            yield parcels.parcel(packed, label)
        else:
            sums, keyed = merged([totals.get(label, (np.empty(0), [])), pickle.loads(packed)])
            totals[label] = sums, compacted(keyed, fully=False)
    for label, (sums, keyed) in totals.items():
        yield parcels.parcel(dumps((sums, compacted(keyed))), label)
