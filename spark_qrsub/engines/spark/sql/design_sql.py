"""Functions of a design row in SQL, at a cost that grows with the variables, not the levels."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from zlib import crc32

import numpy as np
from pyspark.sql import DataFrame

from spark_qrsub.engines.spark import sql
from spark_qrsub.formula.design import Block, Design
from spark_qrsub.formula.variable import Level
from spark_qrsub.stats.quadratic_bounds import Form
from spark_qrsub.table.names import KEY, code_column, factor_column, number_column

_SHORT_SUM = 12
_PRODUCTS_A_METHOD = 120
_LEVELS_A_MAP = 3


def codes(design: Design) -> list[str]:
    """Columns with each factor's level position: null for a null or an unknown level."""
    return [
        f"{_position(factor.levels, factor_column(k))} AS {code_column(k)}"
        for k, factor in enumerate(design.factors)
    ]


def _position(levels: Sequence[Level], value: str) -> str:
    """Spark searches a map from its start, so many levels are spread over many small maps."""
    count = len(levels) // _LEVELS_A_MAP
    if count < 4 or isinstance(levels[0], float):
        return f"try_element_at({_map(levels, range(len(levels)))}, {value})"
    hashed = f"crc32(binary({value}))" if isinstance(levels[0], str) else value
    homes = np.array([(crc32(x.encode()) if isinstance(x, str) else x) % count for x in levels])
    # A map cannot be empty, and the first level does no harm away from its home.
    maps = (_map(levels, np.flatnonzero(homes == k).tolist() or [0]) for k in range(count))
    return f"try_element_at(array({', '.join(maps)})[int(pmod({hashed}, {count}))], {value})"


def _map(levels: Sequence[Level], positions: Iterable[int]) -> str:
    return f"map({', '.join(f'{sql.literal(levels[k])}, {k}' for k in positions)})"


def raveled(positions: Sequence[str], shape: Sequence[int]) -> str:
    """NumPy's `ravel_multi_index`."""
    strides = [math.prod(shape[k + 1 :]) for k in range(len(shape))]
    return " + ".join(f"{p} * {s}" for p, s in zip(positions, strides, strict=True)) or "int(0)"


def cell(factors: Iterable[int], shape: Sequence[int]) -> str:
    """One number for these factors' levels, over the `codes`."""
    return raveled([code_column(k) for k in factors], shape)


def column(design: Design, position: int) -> str:
    """One term's value."""
    block = next(block for block in design.blocks if position in block.columns)
    return scaled(block, np.arange(len(design.columns)) == position)


def never_null(
    rows: DataFrame, design: Design, doubles: Sequence[str], others: Sequence[str] = ()
) -> DataFrame:
    """The key, these doubles, the numbers and the `codes` of usable rows, and `others` as they are.

    No value is null, but unless Spark can see that it tests each at every use.
    """
    zeros = {KEY: "0L"} | dict.fromkeys(doubles, "0D")
    zeros |= {number_column(k): "0D" for k in range(len(design.numbers))}
    zeros |= {code_column(k): "0" for k in range(len(design.factors))}
    values = (f"coalesce({name}, {zero}) AS {name}" for name, zero in zeros.items())
    rest = (name for name in others if name not in zeros)
    return rows.selectExpr("*", *codes(design)).selectExpr(*values, *rest)


def linear(design: Design, weights: np.ndarray) -> str:
    """x'weights, over the number columns and the `codes`."""
    return _total([scaled(block, weights) for block in design.blocks])


def planes(design: Design, coefficients: np.ndarray) -> str:
    """The array of x'β plus the offsets, for each β. It is fast if no input can be null.

    As in `_total`, a few planes at a time are written twice to get a method of their own.
    """
    offsets = list(map(number_column, design.offsets))
    each = _PRODUCTS_A_METHOD // len(design.blocks)
    add = sql.total if each else _total
    sums = [add([*(scaled(block, b) for block in design.blocks), *offsets]) for b in coefficients]
    if not 0 < each < len(sums):
        return f"array({', '.join(sums)})"
    groups = (f"array({', '.join(sums[k : k + each])})" for k in range(0, len(sums), each))
    return f"concat({', '.join(f'slice({group}, 1, size({group}))' for group in groups)})"


def form(design: Design, form: Form) -> str:
    """A quadratic form of the raw terms."""
    parts = [_squares(design, form.diagonal, form.centre)]
    for direction in form.directions:
        offset = sql.literal(float(direction @ form.centre))
        along = f"({linear(design, direction)} - {offset})"
        parts.append(f"{along} * {along}")  # written twice, it gets a method of its own
    return f"({sql.total(parts)})"


def _squares(design: Design, scale: np.ndarray, centre: np.ndarray) -> str:
    """‖scale ∘ (x - centre)‖²."""
    offset, parts = scale * centre, []
    for block in design.blocks:
        own = _by_cell(block, offset**2)
        others = own.sum() - own  # the block's other columns are 0, not at their centres
        if not block.numbers:
            parts.append(_lookup(block, _by_cell(block, (scale - offset) ** 2) + others))
            continue
        active = f"({scaled(block, scale)} - {_lookup(block, _by_cell(block, offset))})"
        parts.append(f"power({active}, 2D)" if block.factors else f"{active} * {active}")
        if others.any():
            parts.append(_lookup(block, others))
    return _total(parts)


def _total(parts: list[str]) -> str:
    """A sum that stays fast when it is long.

    The JVM never compiles a method of over 8,000 bytes, and runs it some ten times slower. In a
    projection Spark gives each repeated subexpression a method of its own, so each group of parts
    is written twice and halved, which changes no digit.
    """
    if len(parts) <= _SHORT_SUM:
        return sql.total(parts)
    groups = [sql.total(parts[k : k + _SHORT_SUM]) for k in range(0, len(parts), _SHORT_SUM)]
    return sql.total([f"({group} + {group}) * 0.5D" for group in groups])


def _by_cell(block: Block, values: np.ndarray) -> np.ndarray:
    return np.where(block.columns >= 0, values[block.columns], 0.0)


def scaled(block: Block, weights: np.ndarray) -> str:
    """One block's part of x'weights."""
    return " * ".join(
        [_lookup(block, _by_cell(block, weights)), *map(number_column, block.numbers)]
    )


def _lookup(block: Block, table: np.ndarray) -> str:
    if not block.factors:
        return sql.literal(float(table))
    return f"{sql.array(table.ravel().tolist())}[{cell(block.factors, table.shape)}]"
