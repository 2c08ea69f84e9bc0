"""What travels to the executors and back must load under another NumPy and pandas."""

import datetime as dt
import io
import pickle
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pytest
from pyspark import cloudpickle

from spark_qrsub import quantreg
from spark_qrsub.engines.spark.runtime.portable import dumps, portable
from spark_qrsub.study.spread import spread


class Elsewhere(pickle.Unpickler):
    """A machine on which the modules inside NumPy and pandas have other names."""

    def find_class(self, module, name):
        if module.startswith(("numpy.", "pandas.")):
            raise ModuleNotFoundError(module)
        return load if (module, name) == ("_pickle", "loads") else super().find_class(module, name)


def load(data):
    return Elsewhere(io.BytesIO(data)).load()


@dataclass(frozen=True)
class Held:
    value: object


DAYS = pd.to_datetime(["2021-03-14 01:30", "2021-03-15 00:00"])
VALUES = [
    np.arange(6.0).reshape(2, 3).T,
    np.array([True, False]),
    np.array([["a", None], [(1, 2), np.float64(2)]], dtype=object),
    np.array([], dtype=np.uint64),
    np.float64(0.1),
    np.float32(0.1),
    np.int64(2**62 + 1),
    np.bool_(True),
    np.str_("é"),
    np.datetime64("2020-01-31"),
    np.add,
    pd.Index([3, 1, 2], name="t"),
    pd.Index([0.5, np.nan]),
    pd.Index(["b", "a"], dtype=object),
    pd.Index([dt.date(2020, 1, 1)]),
    pd.CategoricalIndex(["b", "a"], pd.Index(["b", "a"], dtype=object), ordered=True),
    pd.MultiIndex.from_arrays([[1, 2], [0.5, 1.5]], names=["a", "b"]),
    DAYS,
    DAYS.tz_localize("America/New_York")[0],
    pd.Timedelta(days=1, nanoseconds=1),
    pd.Series([1, 2], [7, 9], dtype="Int64", name="n"),
    pd.DataFrame({1: [1.5, 2.5], 2: DAYS}, index=[4, 4]),
]


@pytest.mark.parametrize("value", VALUES, ids=lambda value: type(value).__name__)
def test_a_value_arrives_as_it_left(value):
    arrived = load(dumps(Held(value))).value
    assert type(arrived) is type(value) and repr(arrived) == repr(value)
    assert getattr(arrived, "dtype", None) == getattr(value, "dtype", None)


def test_zoned_times_and_generators_arrive():
    times, rng = DAYS.tz_localize("America/New_York"), np.random.default_rng(1)
    arrived = load(dumps((times, rng)))
    assert list(arrived[0].get_indexer(times[::-1])) == [1, 0] and arrived[0].tz is not None
    assert arrived[1].random() == rng.random()


def test_a_function_keeps_its_parameters_and_what_it_closes_over():
    held = Held(np.array([1.0, 2.0]))
    functions = [
        partial(lambda a, b: a.value * b, held),
        lambda a, b: held.value * (a + b - 3),
        lambda a, b, c: held.value * max(a, b, c),
    ]
    for count, function in enumerate(functions, 1):
        with pytest.raises(ModuleNotFoundError):
            load(cloudpickle.dumps(function))
        arrived = load(cloudpickle.dumps(portable(function)))
        assert list(arrived(*[3] * count)) == [3, 6]
        assert arrived.__code__.co_argcount == count % 3


def test_every_udf_of_a_fit_or_a_study_and_its_results_are_plain(spark, table, monkeypatch):
    sent = []
    maps = [(table, "mapInPandas"), (table, "mapInArrow"), (table.groupBy("id"), "applyInPandas")]
    for owner, name in maps:
        method = getattr(type(owner), name)

        def spy(self, function, *args, original=method, **kwargs):
            sent.append(cloudpickle.dumps(function))
            return original(self, function, *args, **kwargs)

        monkeypatch.setattr(type(owner), name, spy)
    monkeypatch.setattr("spark_qrsub.pipeline._SMALL_ROWS", 0)
    few = table.where("id < 600")
    quantreg(few, "y ~ x + g", "id", time="t", corr="ar1", size=200, sampling="exact", refine=True)
    monkeypatch.setattr("spark_qrsub.study.spread.pickle", type("Pickle", (), {"loads": load}))
    scale = np.float64(2)
    records = spread(spark, "test", lambda seed: [{"a": scale * np.array(seed)}], 2, 5)
    assert np.stack(records["a"]).tolist() == [[10, 0], [10, 2]]
    assert len(sent) > 2 and all(callable(load(function)) for function in sent)
