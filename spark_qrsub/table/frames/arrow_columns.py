"""A pandas column in one of the few Arrow types that both engines take, or its refusal.

NaN, None, pd.NA and NaT become null, durations days, periods their starts, and intervals text.
"""

from __future__ import annotations

import datetime
import decimal
import numbers
from collections import Counter
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from spark_qrsub.errors import InputError

_DECIMAL_DIGITS = 38
_PLAIN = (pa.bool_(), pa.float32(), pa.string(), pa.date32())
# In order: a bool is also a number, and a datetime is also a date.
_FAMILIES: tuple[tuple[str, Any], ...] = (
    ("true/false values", (bool, np.bool_)),
    ("numbers", (numbers.Real, decimal.Decimal)),
    ("text", str),
    ("dates", (datetime.date, np.datetime64)),
)


def as_text(series: pd.Series) -> pa.Array:
    return pa.array(list(map(str, series)), pa.string(), mask=series.isna().to_numpy())


def to_arrow(series: pd.Series, name: str) -> pa.Array:
    """A categorical becomes a dictionary."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        codes, levels = series.cat.codes.to_numpy(), series.cat.categories
        used = np.bincount(codes.astype(int) + 1, minlength=len(levels) + 1)[1:] > 0
        places = np.append(np.cumsum(used) - 1, 0).astype(np.int32)[codes]
        levels = to_arrow(pd.Series(levels[used]), name)
        return pa.DictionaryArray.from_arrays(pa.array(places, mask=codes < 0), levels)
    if isinstance(series.dtype, pd.SparseDtype):
        series = series.sparse.to_dense()
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.start_time
    if isinstance(series.dtype, pd.IntervalDtype):
        return as_text(series)
    if series.dtype.kind == "m":
        series = series / pd.Timedelta(days=1)
    if pd.api.types.is_float_dtype(series.dtype):
        return _from_floats(series)
    if series.dtype == object:
        return _widen(_from_objects(series, name), name)
    if series.dtype.kind == "c":
        raise _unsupported(name, series.dtype)
    return _widen(pa.array(series, from_pandas=True), name)


def _from_floats(series: pd.Series) -> pa.Array:
    """A 32-bit column stays one, so that its 0.2 can be told from 0.20000000298."""
    values = series.to_numpy("float64", na_value=np.nan)
    size = getattr(series.dtype, "numpy_dtype", series.dtype).itemsize
    if size == 2:  # Spark has no such type, so fractions go as they are printed
        values = np.where(
            values == np.round(values), values, values.astype("f2").astype(str).astype(float)
        )
    return pa.array(values.astype("float32") if size <= 4 else values, from_pandas=True)


def _widen(array: pa.Array | pa.ChunkedArray, name: str) -> pa.Array:
    """One of the few types that every Spark version takes from Arrow."""
    if isinstance(array, pa.ChunkedArray):
        array = pa.concat_arrays(array.chunks) if array.num_chunks else pa.array([], array.type)
    kind = array.type
    if pa.types.is_dictionary(kind):
        return _widen(array.dictionary_decode(), name)
    if pa.types.is_integer(kind):
        try:
            return array.cast(pa.int64())
        except pa.ArrowInvalid:
            return _from_numbers(array.to_pylist(), name)
    if pa.types.is_null(kind) or (pa.types.is_floating(kind) and kind != pa.float32()):
        return array.cast(pa.float64())
    if pa.types.is_large_string(kind):
        return array.cast(pa.string())
    if kind in _PLAIN or pa.types.is_timestamp(kind) or pa.types.is_decimal128(kind):
        return array
    raise _unsupported(name, kind)


def _from_objects(series: pd.Series, name: str) -> pa.Array:
    if pd.api.types.infer_dtype(series) == "string":  # the usual case, with no loop in Python
        with suppress(pa.ArrowException):
            return pa.array(series, pa.string(), from_pandas=True)
    values = series.to_numpy(copy=True)
    missing = pd.isna(values)
    values[missing] = None
    present = values[~missing]
    types = Counter(map(type, present))
    if not types:
        return pa.nulls(len(values))
    usual = types.most_common(1)[0][0]
    family = _family(usual)
    if family is None:
        raise _unsupported(name, usual.__name__)
    if strays := {kind for kind in types if _family(kind) != family}:
        stray = next(value for value in present if type(value) in strays)
        raise InputError(
            f"Column {name!r} holds mostly {family}, but also {stray!r} ({type(stray).__name__}). "
            "Correct that value or set it to None, or give the whole column one type."
        )
    if family == "numbers":
        return _from_numbers(values.tolist(), name)
    if family == "dates" and set(types) != {datetime.date}:
        zoned = {getattr(value, "tzinfo", None) is not None for value in present}
        if len(zoned) > 1:
            raise InputError(
                f"Column {name!r} holds times with and without a time zone. Give all of them one."
            )
        try:
            return pa.array(pd.to_datetime(pd.Series(values), utc=zoned.pop()))
        except ValueError as error:
            raise InputError(f"Column {name!r} holds a date that is unusable: {error}") from None
    return pa.array(values)


def _from_numbers(values: list[Any], name: str) -> pa.Array:
    """Long where that fits, decimal for long integers and Decimals, otherwise double."""
    types = set(map(type, values)) - {type(None)}
    whole = all(issubclass(kind, numbers.Integral) for kind in types)
    if whole:
        values = [None if value is None else int(value) for value in values]
        if all(value is None or -(2**63) <= value < 2**63 for value in values):
            return pa.array(values, pa.int64())
    if types <= {int, decimal.Decimal} or whole:
        exact = [None if value is None else decimal.Decimal(value) for value in values]
        known = [value for value in exact if value is not None]
        if all(value.is_finite() for value in known):
            scale = max(0, *(-int(value.as_tuple().exponent) for value in known))
            digits = max(1, *(value.adjusted() + 1 for value in known)) + scale
            if digits <= _DECIMAL_DIGITS:
                return pa.array(exact, pa.decimal128(digits, scale))
        if whole:
            raise InputError(
                f"Column {name!r} holds integers of more than {_DECIMAL_DIGITS} digits. "
                "Convert it with .astype(str) or .astype(float)."
            )
    values = [str(v) if isinstance(v, np.float32 | np.float16) else v for v in values]
    return pa.array([None if value is None else float(value) for value in values], pa.float64())


def _family(kind: type) -> str | None:
    if issubclass(kind, np.timedelta64):  # NumPy counts it as a whole number, of whichever unit
        return None
    return next((family for family, members in _FAMILIES if issubclass(kind, members)), None)


def _unsupported(name: str, kind: object) -> InputError:
    return InputError(
        f"Column {name!r} has type {kind}. Convert it to numbers, text, true/false or dates."
    )
