"""Sending functions and values between machines whose NumPy and pandas differ.

Their own pickles name private modules, so what NumPy 2 writes does not load under NumPy 1.23: the
usual pair under Databricks Connect. Here their objects are rebuilt through public calls alone.
"""

from __future__ import annotations

import inspect
import io
import pickle
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from pyspark.cloudpickle import CloudPickler


def portable(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` for `mapInArrow`, `applyInPandas` and the like, closing over plain data."""
    packed = _Packed(function)
    # Spark counts the parameters, to learn whether a grouped function wants the key too.
    parameters = inspect.signature(function).parameters.values()
    count = sum(parameter.default is parameter.empty for parameter in parameters)
    count *= not any(parameter.kind is parameter.VAR_POSITIONAL for parameter in parameters)
    if count == 1:
        return lambda rows: packed(rows)
    if count == 2:
        return lambda first, second: packed(first, second)
    return lambda *columns: packed(*columns)


def dumps(value: Any) -> bytes:
    """A pickle that any supported NumPy and pandas can load."""
    buffer = io.BytesIO()
    _Pickler(buffer).dump(value)
    return buffer.getvalue()


class _Packed:
    """Arrives as the function itself."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def __call__(self, *args: Any) -> Any:
        return self._function(*args)

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (dumps(self._function),)


class _Pickler(CloudPickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            return _scalar, (np.asarray(value),)
        if type(value) is np.ndarray:
            if value.dtype == object:
                return _objects, (list(value.flat), value.shape)
            buffer = io.BytesIO()
            np.save(buffer, value, allow_pickle=False)
            return _array, (buffer.getvalue(),)
        if isinstance(value, np.ufunc) and vars(np).get(name := value.__name__) is value:
            return getattr, (np, name)
        if isinstance(value, np.random.Generator):
            return _generator, (value.bit_generator.state,)
        if isinstance(value, pd.Timestamp):
            return _timestamp, (value.value, value.tz and str(value.tz))
        if isinstance(value, pd.Timedelta):
            return _timedelta, (value.value,)
        if isinstance(value, pd.MultiIndex):
            levels = [value.get_level_values(k) for k in range(value.nlevels)]
            return _multi_index, (levels,)
        if isinstance(value, pd.Index):
            return _index, (*_column(value), value.name)
        if isinstance(value, pd.Series):
            return _series, (*_column(value), value.name, value.index)
        if isinstance(value, pd.DataFrame):
            return _frame, ([column for _, column in value.items()], value.index, value.columns)
        return super().reducer_override(value)


def _column(values: pd.Index | pd.Series) -> tuple[np.ndarray, Any]:
    """The values as an array, and what restores a dtype that NumPy lacks."""
    kind = values.dtype
    if isinstance(kind, np.dtype):
        return values.to_numpy(), None
    if isinstance(kind, pd.CategoricalDtype):
        return values.array.codes, (kind.categories, kind.ordered)
    # The "str" of pandas 3 means something else before it.
    return values.to_numpy(dtype=object), None if kind.name == "str" else kind.name


def _index(values: np.ndarray, kind: Any, name: Any) -> pd.Index:
    if isinstance(kind, tuple):
        return pd.Index(pd.Categorical.from_codes(values, *kind), name=name)
    if isinstance(kind, str) and kind.startswith("datetime64"):
        kind = f"datetime64[ns,{kind.partition(',')[2]}"  # the one unit of pandas 1.5
    return pd.Index(values, dtype=kind or (object if values.dtype == object else None), name=name)


def _multi_index(levels: list[pd.Index]) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays(levels)


def _series(values: np.ndarray, kind: Any, name: Any, index: pd.Index) -> pd.Series:
    return pd.Series(values if kind is None else _index(values, kind, name), index, name=name)


def _frame(columns: list[pd.Series], index: pd.Index, names: pd.Index) -> pd.DataFrame:
    frame = pd.DataFrame({k: column.array for k, column in enumerate(columns)}, index=index)
    return frame.set_axis(names, axis=1)


def _array(stored: bytes) -> np.ndarray:
    return np.load(io.BytesIO(stored))


def _scalar(array: np.ndarray) -> Any:
    return array[()]


def _objects(items: list[Any], shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(items, dtype=object, count=len(items)).reshape(shape)


def _generator(state: dict[str, Any]) -> np.random.Generator:
    bits = getattr(np.random, state["bit_generator"])()
    bits.state = state
    return np.random.Generator(bits)


def _timestamp(nanoseconds: int, zone: str | None) -> pd.Timestamp:
    return pd.Timestamp(nanoseconds, tz=zone)


def _timedelta(nanoseconds: int) -> pd.Timedelta:
    return pd.Timedelta(nanoseconds)
