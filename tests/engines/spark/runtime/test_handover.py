"""Rows reach Python unchanged, and so does what Python's tasks find."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from spark_qrsub.engines.spark.runtime import handover, parcels
from spark_qrsub.engines.spark.runtime.sums import gathered
from spark_qrsub.stats.keyed import Keyed, compacted

LONGS = [-(2**63), -(2**53) - 1, -(2**32), -129, -1, 0, 128, 2**31, 2**53 + 1, 2**63 - 1]


def test_parcels_open_in_any_order_and_in_any_batches():
    rng = np.random.default_rng(0)
    sent = [(k % 2, rng.bytes(size)) for k, size in enumerate([1, 8192, 8193, 50_000])] * 2
    rows = pa.Table.from_batches([parcels.parcel(packed, label) for label, packed in sent])
    mixed = rows.take(rng.permutation(len(rows)))
    assert sorted(parcels.opened(mixed.to_batches(3))) == sorted(sent)


def test_a_parcel_that_lacks_a_part_is_an_error():
    with pytest.raises(RuntimeError, match="incomplete"):
        list(parcels.opened([parcels.parcel(bytes(20_000)).slice(1)]))


@pytest.mark.parametrize("large", ["false", "true"])
def test_every_type_of_column_is_handed_over_and_kept_exactly(spark, store, large):
    frame = pd.DataFrame(
        {
            "long": LONGS,
            "code": np.array([-(2**31), -129, -128, -1, 0, 1, 127, 128, 2**15, 2**31 - 1], "int32"),
            "number": np.geomspace(1e-300, 1e300, 10) * (-1) ** np.arange(10),
            "text": [f"é{k}" for k in range(10)],
        }
    )
    table = store(frame)
    types, arrays_of, unpickled = table.dtypes, handover.arrays_of, handover.unpickled

    def one_row_each(batches):  # so that each integer is narrowed by itself
        return (arrays_of(types, own.slice(k, 1)) for own in batches for k in range(len(own)))

    # Spark 3.5 knows the setting too, but cannot read such columns back.
    setting = "spark.sql.execution.arrow.useLargeVarTypes"
    spark.conf.set(setting, large if spark.version >= "4" else "false")
    try:
        blocks = handover.pickled(handover.narrowed(table), one_row_each)
        _, listed = gathered(blocks, lambda batches: (np.empty(0), list(unpickled(batches))), 2)
    finally:
        spark.conf.unset(setting)
    found = pd.concat(map(pd.DataFrame, listed)).sort_values("long", ignore_index=True)
    pd.testing.assert_frame_equal(found, frame.astype({"code": "int64"}), check_exact=True)


def test_sums_add_up_over_tasks_and_equal_lists_are_all_kept(spark):
    def task(batches):
        ids = np.array([k for own in batches for k in own["id"].to_pylist()], dtype=np.int64)
        by_key = Keyed(np.arange(7), np.bincount(ids % 7, minlength=7).astype(float), 100)
        return np.bincount(ids, minlength=5000).astype(float), [by_key, "the same"]

    sums, listed = gathered(spark.range(5000, numPartitions=3), task, 2)
    by_key, *rest = compacted(listed)
    assert sums.tolist() == [1] * 5000 and rest == ["the same"] * 3
    assert by_key.values.tolist() == np.bincount(np.arange(5000) % 7).tolist()
    sums, listed = gathered(spark.range(0), lambda _: (np.empty(0), []), 1)
    assert len(sums) == 0 and listed == []
