"""Hand a pandas DataFrame to Spark with the same types on every supported version.

`createDataFrame` converts row by row unless a session setting turns Arrow on, and its treatment of
missing values depends on that setting. So the rows travel as a few Arrow byte strings, which the
executors unpack.
"""

from __future__ import annotations

import datetime
import decimal
import numbers
from collections import Counter
from collections.abc import Container, Iterator
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from spark_qrsub.errors import InputError
from spark_qrsub.table.column_kinds import FROM_PANDAS

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

_CHUNK_BYTES = 8 * 2**20
# One `createDataFrame` may put all its rows in one task, and spark.rpc.message.maxSize allows a
# task 128 MB. Spark Connect uploads a table of 64 MB or more, and puts a smaller one in the plan,
# which has such a limit too. So all parts but the last lie between the two.
_PART_BYTES = 72 * 2**20
_DECIMAL_DIGITS = 38
_SPARK_TYPES = {
    pa.bool_(): "boolean",
    pa.int64(): "long",
    pa.float32(): "float",
    pa.float64(): "double",
    pa.string(): "string",
    pa.date32(): "date",
}
# In order: a bool is also a number, and a datetime is also a date.
_FAMILIES: tuple[tuple[str, Any], ...] = (
    ("true/false values", (bool, np.bool_)),
    ("numbers", (numbers.Real, decimal.Decimal)),
    ("text", str),
    ("dates", (datetime.date, np.datetime64)),
)


def to_spark(spark: SparkSession, frame: pd.DataFrame, spare: Container[int] = ()) -> DataFrame:
    """The same rows in Spark, without the index. NaN, None, pd.NA and NaT become null.

    A datetime without a zone becomes a timestamp without one. Durations become days,
    and intervals text, as does a column at a `spare` position that has no usable type.
    """
    from pyspark.sql import functions as F

    names = [str(name) for name in frame.columns]
    arrays = [_column(frame.iloc[:, i], name, i in spare) for i, name in enumerate(names)]
    slots = [f"c{i}" for i in range(len(names))]
    wire = [_for_the_wire(array) for array in arrays]
    schema = ", ".join(f"{s} {_spark_type(a.type)}" for s, a in zip(slots, wire, strict=True))

    # Nested, so that it is pickled by value and the executors need not import this package.
    def unpack(batches: Any) -> Any:
        for batch in batches:
            for chunk in batch.column(0):
                yield from pa.ipc.open_stream(chunk.as_py())

    parts = [
        spark.createDataFrame([(chunk,) for chunk in part], "chunk binary").coalesce(len(part) or 1)
        for part in _parts(pa.table(wire, names=slots))
    ]
    rows = reduce(lambda one, other: one.union(other), parts)
    rows = rows.mapInArrow(unpack, schema)

    columns = []
    for slot, name, array in zip(slots, names, arrays, strict=True):
        column = F.col(slot).alias(name)
        if pa.types.is_timestamp(array.type) and array.type.tz:
            column = F.timestamp_micros(slot).alias(name)
        elif pa.types.is_timestamp(array.type):
            column = F.col(slot).cast("timestamp_ntz").alias(name, metadata={FROM_PANDAS: True})
        columns.append(column)
    return rows.select(*columns)


def _parts(table: pa.Table) -> Iterator[list[bytearray]]:
    """At least one part, even of no rows."""
    part: list[bytearray] = []
    for chunk in _chunks(table):
        if sum(map(len, part)) >= _PART_BYTES:
            yield part
            part = []
        part.append(chunk)
    yield part


def _chunks(table: pa.Table) -> Iterator[bytearray]:
    step = max(1, table.num_rows * _CHUNK_BYTES // max(table.nbytes, 1))
    for start in range(0, table.num_rows, step):
        rows, sink = table.slice(start, step), pa.BufferOutputStream()
        if 1 < rows.num_rows < table.num_rows and rows.nbytes > 2 * _CHUNK_BYTES:
            yield from _chunks(rows)  # its text is far longer than the table's average
            continue
        with pa.ipc.new_stream(sink, table.schema) as writer:
            writer.write_table(rows, max_chunksize=10_000)
        yield bytearray(sink.getvalue())


def _for_the_wire(array: pa.Array) -> pa.Array:
    """Instants go as microseconds and clock times as text, so that no zone is applied twice."""
    if not pa.types.is_timestamp(array.type):
        return array
    micros = array.cast(pa.timestamp("us", array.type.tz), safe=False)
    return micros.cast(pa.int64() if array.type.tz else pa.string())


def _spark_type(kind: pa.DataType) -> str:
    if pa.types.is_decimal(kind):
        return f"decimal({kind.precision},{kind.scale})"
    return _SPARK_TYPES[kind]


def _column(series: pd.Series, name: str, spare: bool) -> pa.Array:
    try:
        return _to_arrow(series, name)
    except InputError:
        if not spare:
            raise
        return _as_text(series)


def _as_text(series: pd.Series) -> pa.Array:
    return pa.array(list(map(str, series)), pa.string(), mask=series.isna().to_numpy())


def _to_arrow(series: pd.Series, name: str) -> pa.Array:
    if isinstance(series.dtype, pd.CategoricalDtype):
        used = series.cat.remove_unused_categories().cat
        codes = used.codes.to_numpy()
        return _to_arrow(pd.Series(used.categories), name).take(pa.array(codes, mask=codes < 0))
    if isinstance(series.dtype, pd.SparseDtype):
        series = series.sparse.to_dense()
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.start_time
    if isinstance(series.dtype, pd.IntervalDtype):
        return _as_text(series)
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
    if kind in _SPARK_TYPES or pa.types.is_timestamp(kind) or pa.types.is_decimal128(kind):
        return array
    raise _unsupported(name, kind)


def _from_objects(series: pd.Series, name: str) -> pa.Array:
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
