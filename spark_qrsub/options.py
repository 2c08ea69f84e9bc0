"""The options of a fit, validated once."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from spark_qrsub.errors import InputError

STRUCTURES = ("independence", "exchangeable", "ar1", "ma1")
SERIAL_STRUCTURES = ("ar1", "ma1")
SAMPLINGS = ("optimal", "exact", "uniform")


@dataclass(frozen=True)
class Roles:
    """The columns that the formula does not name."""

    subject: str
    time: str | None = None
    weights: str | None = None

    def timed(self, options: Options) -> bool:
        """Whether the order of visits matters. Raises `InputError` if it does and is not given."""
        if options.corr in SERIAL_STRUCTURES and self.time is None:
            raise InputError(
                f'corr="{options.corr}" needs the order of visits: name their column with '
                "time= (--time in a command)."
            )
        # The paper's V̄₀ has an entry for each pair of waves, whatever the working correlation.
        return self.time is not None and (options.corr in SERIAL_STRUCTURES or options.literal)


@dataclass(frozen=True)
class Options:
    """Everything that decides a fit except the table and its columns. See `quantreg`."""

    tau: tuple[float, ...] = (0.5,)
    corr: str = "independence"
    size: int = 5000
    seed: int = 0
    pilot_size: int | None = None
    mix: float = 0.15
    sampling: str = "optimal"
    penalty: str | None = None
    penalty_strength: float | None = None
    refine: bool = False
    preset: str | None = None

    @classmethod
    def checked(cls, **given: Any) -> Options:
        """Build from a user's values, or raise `InputError` naming the one at fault."""
        raw = cls(**given)
        strength, pilot = raw.penalty_strength, raw.pilot_size
        if strength is not None and raw.penalty is None:
            raise InputError('penalty_strength needs penalty="alasso".')
        if not isinstance(raw.refine, bool | np.bool_):
            raise InputError(f"refine must be True or False, not {raw.refine!r}.")
        return cls(
            tau=_quantiles(raw.tau),
            corr=_choice("corr", raw.corr, STRUCTURES),
            size=whole_number("size", raw.size, 1),
            seed=whole_number("seed", raw.seed, -(2**63)),
            pilot_size=None if pilot is None else whole_number("pilot_size", pilot, 1),
            mix=_between("mix", raw.mix, 0, 1),
            sampling=_choice("sampling", raw.sampling, SAMPLINGS),
            penalty=_choice("penalty", raw.penalty, (None, "alasso")),
            penalty_strength=(
                None if strength is None else _between("penalty_strength", strength, 0, math.inf)
            ),
            refine=bool(raw.refine),
            preset=_choice("preset", raw.preset, (None, "paper")),
        )

    @property
    def literal(self) -> bool:
        """Whether to follow the paper to the letter."""
        return self.preset == "paper"

    def pilot_subjects(self, terms: int) -> int:
        """r_P. Twenty subjects a term keep Ĥ well conditioned when there are many."""
        return self.pilot_size or max(400, 20 * terms)


def whole_number(name: str, value: Any, least: int) -> int:
    """`value` as an int from `least` up; 5e3 passes, 5.5 and True do not."""
    if not _is_number(value) or value != int(value) or not least <= value < 2**63:
        floor = f" of at least {least}" if least >= 0 else " that fits in 64 bits"
        raise InputError(f"{name} must be a whole number{floor}, not {value!r}.")
    return int(value)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _between(name: str, value: Any, low: float, high: float) -> float:
    if not _is_number(value) or not low <= value <= high:
        span = f"from {low} to {high}" if math.isfinite(high) else f"of at least {low}"
        raise InputError(f"{name} must be a number {span}, not {value!r}.")
    return float(value)


def _choice(name: str, value: Any, allowed: tuple[str | None, ...]) -> Any:
    if not (value is None or isinstance(value, str)) or value not in allowed:
        raise InputError(f"{name} must be one of {', '.join(map(repr, allowed))}; got {value!r}.")
    return value


def _quantiles(tau: Any) -> tuple[float, ...]:
    values = list(tau) if isinstance(tau, Iterable) and not isinstance(tau, str) else [tau]
    if not values:
        raise InputError("tau is empty. Give at least one quantile, such as tau=0.5.")
    for value in values:
        if not _is_number(value) or not 0 < value < 1:
            raise InputError(
                f"tau must lie strictly between 0 and 1 (0.5 is the median); got {value!r}."
            )
    return tuple(sorted(set(map(rounded, values))))


def rounded(tau: Any) -> float:
    """Turns np.arange's 0.30000000000000004 into the 0.3 that the user will ask for."""
    return float(f"{tau:.12g}")


def quantile_names(prefix: str, taus: Iterable[float]) -> list[str]:
    """Column names by percentage, without the dot that Spark would read as a field."""
    percents = (np.format_float_positional(rounded(100 * tau), trim="-") for tau in taus)
    return [prefix + percent.replace(".", "_") for percent in percents]
