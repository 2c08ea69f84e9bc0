"""Any bytes as small rows, which may be kept, shuffled by their label or collected in any order.

Spark 3 puts 10,000 rows in a batch however large they are, and Connect cannot carry every size.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from uuid import uuid4

import pyarrow as pa

Batches = Iterable[pa.RecordBatch]
SCHEMA = "label long, parcel long, parts long, part long, packed binary"
_PART_BYTES = 8192


def parcel(packed: bytes, label: int = 0) -> pa.RecordBatch:
    parts = [packed[k : k + _PART_BYTES] for k in range(0, len(packed), _PART_BYTES)]
    heads = {"label": label, "parcel": uuid4().int % 2**62, "parts": len(parts)}
    columns = {name: [value] * len(parts) for name, value in heads.items()}
    return pa.RecordBatch.from_pydict(columns | {"part": range(len(parts)), "packed": parts})


def opened(batches: Batches) -> Iterator[tuple[int, bytes]]:
    """Each label and its bytes, as soon as all their parts have come."""
    waiting: dict[int, dict[int, bytes]] = defaultdict(dict)
    for batch in batches:
        columns = (own.to_numpy(zero_copy_only=False).tolist() for own in batch.columns)
        for label, own, parts, part, packed in zip(*columns, strict=True):
            waiting[own][part] = packed
            if len(waiting[own]) == parts:
                yield label, b"".join(map(waiting.pop(own).__getitem__, range(parts)))
    if waiting:
        raise RuntimeError("A result of a Spark task came back incomplete.")
