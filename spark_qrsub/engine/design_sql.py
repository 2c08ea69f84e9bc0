"""Functions of a design row in SQL, at a cost that grows with the variables, not the levels."""

from __future__ import annotations

import numpy as np

from spark_qrsub.engine import sql
from spark_qrsub.engine.names import factor_column, number_column
from spark_qrsub.formula.design import Block, Design


def code_column(factor: int) -> str:
    return f"k{factor}"


def codes(design: Design) -> list[str]:
    """Columns with each factor's level position: null for a null or an unknown level."""
    return [
        f"nullif(int(array_position({sql.array(factor.levels)}, {factor_column(k)})), 0) - 1"
        f" AS {code_column(k)}"
        for k, factor in enumerate(design.factors)
    ]


def linear(design: Design, weights: np.ndarray) -> str:
    """x'weights, over the number columns and the `codes`."""
    return sql.total([_scaled(block, weights) for block in design.blocks])


def squares(design: Design, scale: np.ndarray, centre: np.ndarray) -> str:
    """‖scale ∘ (x - centre)‖²."""
    offset, parts = scale * centre, []
    for block in design.blocks:
        active = f"({_scaled(block, scale)} - {_lookup(block, _by_cell(block, offset))})"
        parts.append(f"power({active}, 2D)")
        own = _by_cell(block, offset**2)
        if block.factors and own.any():  # the block's other columns are 0, not at their centres
            parts.append(_lookup(block, own.sum() - own))
    return sql.total(parts)


def _by_cell(block: Block, values: np.ndarray) -> np.ndarray:
    return np.where(block.columns >= 0, values[block.columns], 0.0)


def _scaled(block: Block, weights: np.ndarray) -> str:
    return " * ".join(
        [_lookup(block, _by_cell(block, weights)), *map(number_column, block.numbers)]
    )


def _lookup(block: Block, table: np.ndarray) -> str:
    if not block.factors:
        return sql.literal(float(table))
    strides = [int(np.prod(table.shape[k + 1 :])) for k in range(table.ndim)]
    cell = " + ".join(
        f"{code_column(f)} * {s}" for f, s in zip(block.factors, strides, strict=True)
    )
    return f"{sql.array(table.ravel().tolist())}[{cell}]"
