"""Fitted quantiles along one column of the table, with the other columns held."""

from __future__ import annotations

import datetime as dt
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import product
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from spark_qrsub import limits
from spark_qrsub.engines.memory import predict
from spark_qrsub.engines.memory.source import MemorySource
from spark_qrsub.errors import InputError
from spark_qrsub.formula.design import Design
from spark_qrsub.formula.variable import Level
from spark_qrsub.model import Model, checked_level
from spark_qrsub.stats.inference.bands import pointwise
from spark_qrsub.stats.inference.fitted import fitted_quantiles
from spark_qrsub.table.transforms.schedule import apply_steps

_POINTS = 50
_OWN_COLUMNS = ("tau", "estimate", "conf_low", "conf_high")
_DATED = ("date", "clock", "instant")  # the readings that count days since 1970
_DAY, _EPOCH = pd.Timedelta(days=1), pd.Timestamp(0)


@dataclass(frozen=True)
class Curves:
    x: str
    by: str | None
    values: dict[str, list[Any]]  # of each column, in its own type; one value where it is held
    along_levels: bool
    fitted: np.ndarray  # (3, groups, points, K): the estimates, lower ends and upper ends
    taus: tuple[float, ...]

    @property
    def held(self) -> dict[str, Any]:
        return {name: own[0] for name, own in self.values.items() if name not in (self.x, self.by)}

    def table(self) -> pd.DataFrame:
        groups = [None] if self.by is None else self.values[self.by]
        taus, by, x = zip(*product(self.taus, groups, self.values[self.x]), strict=True)
        columns = {self.x: x} | ({} if self.by is None else {self.by: by}) | self.held
        free = {n + "_" * (n in _OWN_COLUMNS): values for n, values in columns.items()}
        ends = np.moveaxis(self.fitted, 3, 1).reshape(3, -1)
        return pd.DataFrame({"tau": taus} | free | dict(zip(_OWN_COLUMNS[1:], ends, strict=True)))


def curves(model: Model, x: Any, by: Any, at: Any, level: float) -> Curves:
    design, critical = model.design, pointwise(checked_level(level), model.clusters - 1)
    columns = list(dict.fromkeys(name for v in design.variables for name in v.row_inputs))
    at = {} if at is None else at
    if not isinstance(at, Mapping):
        raise InputError(f"at must map columns to values, as in at={{'age': 40}}; got {at!r}.")
    varied = [x] if by is None else [by, x]
    for name in (*varied, *at):
        if not isinstance(name, str) or name not in columns:
            shown = ", ".join(map(repr, columns[:30])) or "none"
            raise InputError(f"The formula's terms use no column {name!r}. They use {shown}.")
    if x == by:
        raise InputError(f"x and by must be different columns; got {x!r} twice.")
    values = {
        name: _given(model, name, at[name], name in varied)
        if name in at
        else _usual(model, name, name == x, name == by)
        for name in dict.fromkeys([*varied, *columns])
    }
    if unknown := [name for name, own in values.items() if not own]:
        raise InputError(
            "The model does not know these columns' usual values. "
            + ("Give" if model.profiles else "Fit again with this version, or give")
            + f" at= for {', '.join(map(repr, unknown))}, with a list for x and by."
        )
    rows = math.prod(map(len, values.values()))
    if rows * (len(design.columns) + len(model.options.tau)) > limits.CURVE_VALUES:
        raise InputError(f"The curves would have {rows:,} points. Choose fewer values with at=.")
    values = {name: [_shown(model, name, value) for value in own] for name, own in values.items()}
    numbers, codes = _variables(
        design, pd.DataFrame(product(*values.values()), columns=list(values))
    )
    matrix = design.matrix(rows, numbers, codes)
    offset = sum((numbers[k] for k in design.offsets), np.zeros(rows))
    fitted = fitted_quantiles(matrix, model.coefficients, model.covariances, model.tied, critical)
    return Curves(
        x,
        by,
        values,
        bool(_levels(model, x)) or isinstance(values[x][0], str),
        np.reshape(
            np.array(fitted) + offset[:, None], (3, -1, len(values[x]), len(model.options.tau))
        ),
        model.options.tau,
    )


def _levels(model: Model, name: str) -> tuple[Level, ...]:
    return next((f.levels for f in model.design.factors if f.variable.columns[0] == name), ())


def _usual(model: Model, name: str, along: bool, grouping: bool) -> list[Any]:
    """The values of a column that the user left open; none if the model does not know them."""
    profile, levels = model.profiles.get(name), _levels(model, name)
    if levels and (along or grouping):
        return list(levels)
    if profile is None:
        return []
    if not (along or grouping):
        return [profile.typical]
    if profile.values or not profile.percentiles:
        return list(profile.values)
    low, *quartiles, high = profile.percentiles
    points = np.linspace(low, high, _POINTS) if along else np.array(quartiles)
    whole_days = model.design.readings.get(name) == "date"
    return np.unique(points.round() if whole_days else points).tolist()


def _given(model: Model, name: str, given: Any, varied: bool) -> list[Any]:
    items = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not items or (len(items) > 1 and not varied):
        wanted = "at least one value" if varied else "one value; only x and by take several"
        raise InputError(f"at[{name!r}] must be {wanted}.")
    levels = _levels(model, name)
    if not levels and name in model.profiles and isinstance(model.profiles[name].typical, str):
        return list(dict.fromkeys(map(str, items)))  # text that is only compared, as in I(g == 'b')
    read = (_level(name, item, levels) if levels else _number(model, name, item) for item in items)
    return list(dict.fromkeys(read))


def _level(name: str, value: Any, levels: tuple[Level, ...]) -> Level:
    texts = {str(value), str(value).removesuffix(" 00:00:00")}
    for level in levels:
        if str(level) in texts or (isinstance(value, Real | np.bool_) and level == value):
            return level
    shown = ", ".join(map(repr, levels[:20]))
    raise InputError(f"The model has not seen the level {value!r} of {name}. It knows {shown}.")


def _number(model: Model, name: str, value: Any) -> float:
    reading, number = model.design.readings.get(name), math.nan
    try:
        if isinstance(value, dt.timedelta | np.timedelta64):
            number = pd.Timedelta(value) / _DAY if reading == "days" else math.nan
        elif isinstance(value, Real | np.bool_):
            number = float(value)
        elif reading in _DATED:
            moment = pd.Timestamp(value)
            if moment.tz is not None and reading == "instant":
                moment = moment.tz_convert("UTC")
            number = (moment.tz_localize(None) - _EPOCH) / _DAY
    except (TypeError, ValueError, OverflowError):
        pass
    if not math.isfinite(number):
        wanted = "a date" if reading in _DATED else "a finite number"
        raise InputError(f"at[{name!r}] must be {wanted}; got {value!r}.")
    return number


def _shown(model: Model, name: str, value: Any) -> Any:
    reading = model.design.readings.get(name)
    if _levels(model, name) or reading not in _DATED:
        return value
    moment = pd.Timestamp(np.datetime64(round(value * 86_400e3), "ms"))
    return moment.tz_localize("UTC") if reading == "instant" else moment


def _variables(design: Design, grid: pd.DataFrame) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Each numeric variable's values, and each factor's level positions."""
    source = MemorySource(grid).read_as(design.readings)
    source = apply_steps(source, design.variables, design.learned, given=list(grid.columns))
    numbers = [source.scans.array(source.value(variable)) for variable in design.numbers]
    codes = predict.codes(source, design)
    defined = [*map(np.isfinite, numbers), *(code >= 0 for code in codes)]
    for variable, where in zip(design.variables, defined, strict=True):
        if not where.all():
            row = ", ".join(f"{n} = {grid[n][np.argmin(where)]}" for n in variable.row_inputs)
            raise InputError(
                f"{variable.text} is undefined at {row}. Choose other values with at=."
            )
    return numbers, codes
