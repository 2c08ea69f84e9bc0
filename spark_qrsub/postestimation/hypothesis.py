"""A linear hypothesis, from text or a matrix. The text is parsed, and never evaluated."""

from __future__ import annotations

import difflib
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from spark_qrsub import limits
from spark_qrsub.errors import InputError
from spark_qrsub.options.kinds import rounded
from spark_qrsub.postestimation.spellings import Spellings
from spark_qrsub.stats.inference.wald import Restrictions

_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_LETTER = re.compile(r"[\w.]|[^\x00-\x7f\s]")
_EXAMPLE = "such as 'age@0.9 = age@0.1, tenure = 2 * south'"
_DEEPEST = 50

# A sum: the multiple of each (name, position of its τ or None for every τ), and of None, for 1.
_Sum = dict[tuple[str, int | None] | None, float]


def tau_position(taus: Sequence[float], tau: Any) -> int:
    # A saved model may hold all the digits of a single-precision tau.
    for spelling in (rounded(tau), float(f"{float(tau):.12g}")) if isinstance(tau, Real) else ():
        if spelling in taus:
            return taus.index(spelling)
    raise InputError(f"tau must be one of the fitted {list(taus)}; got {tau!r}.")


def from_text(
    text: str,
    names: Mapping[str, tuple[int, ...]],
    taus: Sequence[float],
    spellings: Spellings | None = None,
) -> Restrictions:
    """`names` gives the columns that each name stands for, and `spellings` its other forms."""
    if len(text) > limits.FORMULA_CHARACTERS:
        raise InputError(f"The hypothesis is longer than {limits.FORMULA_CHARACTERS:,} characters.")
    reader = _Reader(text, names, taus, spellings)
    rows: list[dict[tuple[int, int], float]] = []
    values = []
    for zero in list(reader.equations()):
        if not all(map(math.isfinite, zero.values())):
            raise reader.refuse("a number in it is too large")
        parts = {key: times for key, times in zero.items() if key is not None}
        if not parts:
            raise reader.refuse("a restriction names no term. Put a name such as `1` in backticks")
        if len(wide := sorted({name for name, _ in parts if len(names[name]) > 1})) > 1:
            raise reader.refuse(
                f"{wide[0]} and {wide[1]} each have several columns. Name single ones"
            )
        everywhere = any(k is None for _, k in parts)
        for each in range(len(taus) if everywhere else 1):
            for level in range(len(names[wide[0]]) if wide else 1):
                rows.append({})
                values.append(-zero.get(None, 0.0))
                for (name, k), times in parts.items():
                    cell = each if k is None else k, names[name][level if name in wide else 0]
                    rows[-1][cell] = rows[-1].get(cell, 0.0) + times
        _check_count(len(rows))
    cells = {cell: k for k, cell in enumerate(sorted({cell for row in rows for cell in row}))}
    _check_count(len(cells))
    matrix = np.zeros((len(rows), len(cells)))
    for k, row in enumerate(rows):
        matrix[k, [cells[cell] for cell in row]] = list(row.values())
    quantiles, terms = np.transpose(list(cells))
    return Restrictions(quantiles, terms, matrix, np.array(values))


def from_matrix(given: Any, value: Any, cells: pd.MultiIndex, names: list[str]) -> Restrictions:
    """A column for each of the `cells` (τ, term), or one for each term, to hold at every τ."""
    if isinstance(given, pd.Series):
        given = given.to_frame().T
    if isinstance(given, pd.DataFrame) and list(given.columns) != list(range(given.shape[1])):
        labels = cells if given.columns.nlevels > 1 else pd.Index(names)
        if strange := [label for label in given.columns if label not in set(labels)]:
            raise InputError(f"The matrix has a column {strange[0]!r}, which is no coefficient.")
        if given.columns.has_duplicates:
            raise InputError("The matrix has two columns for one coefficient.")
        given = given.reindex(columns=labels, fill_value=0.0)
    try:
        matrix = np.atleast_2d(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        matrix = np.zeros((0, 0))
    if matrix.ndim > 2 or not matrix.size or matrix.shape[1] not in (len(cells), len(names)):
        raise InputError(
            f"A hypothesis is text, {_EXAMPLE}, or a matrix with a row for each restriction and "
            f"{len(cells)} columns, in the order of joint_cov(). Give its right side as value=."
        )
    try:
        values = np.broadcast_to(np.asarray(0 if value is None else value, float), len(matrix))
    except (TypeError, ValueError):
        raise InputError(f"value must be a number, or {len(matrix)}: one for each row.") from None
    if not (np.isfinite(matrix).all() and np.isfinite(values).all()):
        raise InputError("The matrix and its value must hold finite numbers.")
    repeats, used = len(cells) // matrix.shape[1], np.flatnonzero(matrix.any(axis=0))
    _check_count(repeats * max(len(matrix), len(used)))
    at = (np.arange(repeats)[:, None] * len(names) + used).ravel()
    matrix = np.kron(np.eye(repeats), matrix[:, used])
    return Restrictions(at // len(names), at % len(names), matrix, np.tile(values, repeats))


def _check_count(count: int) -> None:
    if count > limits.RESTRICTIONS:
        raise InputError(
            f"The hypothesis has more than {limits.RESTRICTIONS:,} restrictions or coefficients, "
            "which is the limit. Test fewer at a time."
        )


class _Reader:
    """Recursive descent. Names hold any character, so they are matched from the known ones."""

    def __init__(
        self,
        text: str,
        names: Mapping[str, tuple[int, ...]],
        taus: Sequence[float],
        spellings: Spellings | None,
    ) -> None:
        self.text, self.names, self.taus, self.spellings = text, names, taus, spellings
        self.at = 0
        # Term names have standard spacing inside brackets, which the user need not repeat.
        self.loose = {
            name: re.compile(r"\s*".join(map(re.escape, re.findall(r"\w+|\S", name))))
            for name in names
            if "(" in name
        }

    def refuse(self, why: str) -> InputError:
        return InputError(f"Cannot read the hypothesis {self.text[:200]!r}: {why}.")

    def equations(self) -> Iterator[_Sum]:
        """Sums that are held to be zero."""
        while True:
            sides = [self._sum(0)]
            while self._take("==") or self._take("="):
                sides.append(self._sum(0))
            yield from [_added(a, b, -1) for a, b in pairwise(sides)] or sides
            if not self._take(","):
                break
        if rest := self.text[self.at :]:
            raise self.refuse(f"it cannot go on with {rest[:30]!r}. Write equations {_EXAMPLE}")

    def _take(self, sign: str) -> bool:
        while self.text[self.at : self.at + 1].isspace():
            self.at += 1
        found = self.text.startswith(sign, self.at)
        self.at += len(sign) * found
        return found

    def _sum(self, depth: int) -> _Sum:
        total = self._product(depth)
        while sign := 1 if self._take("+") else -1 if self._take("-") else 0:
            total = _added(total, self._product(depth), sign)
        return total

    def _product(self, depth: int) -> _Sum:
        left = self._operand(depth)
        while (times := self._take("*")) or self._take("/"):
            right = self._operand(depth)
            if times and set(left) == {None}:
                left, right = right, left
            if set(right) != {None}:
                raise self.refuse("it is not linear. Multiply and divide terms by numbers only")
            if not times and right[None] == 0:
                raise self.refuse("it divides by zero")
            left = _added({}, left, right[None] if times else 1 / right[None])
        return left

    def _operand(self, depth: int) -> _Sum:
        if depth > _DEEPEST:
            raise self.refuse(f"it nests more than {_DEEPEST} operations")
        self._take("")
        name, end = self._name()
        number = _NUMBER.match(self.text, self.at)
        if number and number.end() >= end:
            self.at = number.end()
            return {None: float(number[0])}
        if name is not None:
            self.at = end
            return {(name, self._tau()): 1.0}
        if self._take("("):
            inner = self._sum(depth + 1)
            if not self._take(")"):
                raise self.refuse("a bracket is not closed")
            return inner
        if sign := 1 if self._take("+") else -1 if self._take("-") else 0:
            return _added({}, self._operand(depth + 1), sign)
        raise self._unknown()

    def _name(self) -> tuple[str | None, int]:
        """The longest name that starts here, and where it ends."""
        text, at = self.text, self.at
        found = [
            (at + len(written), True, name)
            for name in self.names
            for written in (name, f"`{name}`")
            if text.startswith(written, at)
        ]
        found += [
            (m.end(), False, n) for n, form in self.loose.items() if (m := form.match(text, at))
        ]
        if self.spellings and (spelled := self.spellings.match(text, at)):
            found.append((spelled[1], False, spelled[0]))
        whole = [f for f in found if not (_LETTER.match(text, f[0]) or text.startswith("[", f[0]))]
        end, _, name = max(whole, default=(at, False, None))
        return name, end

    def _tau(self) -> int | None:
        if not self._take("@"):
            return None
        self._take("")
        if not (number := _NUMBER.match(self.text, self.at)):
            raise self.refuse("@ must be followed by a quantile, as in age@0.9")
        self.at = number.end()
        return tau_position(self.taus, float(number[0]))

    def _unknown(self) -> InputError:
        word = re.match(r"`[^`]*`|(?:\w\([^()]*\)|[^\s@=,+*/)-])+", self.text[self.at :])
        if not word:
            return self.refuse(f"a term or a number is missing. Write equations {_EXAMPLE}")
        close = difflib.get_close_matches(word[0], self.names, n=3)
        shown = ", ".join(map(repr, close or list(self.names)[:30]))
        return self.refuse(f"the model has no term {word[0]!r}. It has {shown}")


def _added(a: _Sum, b: _Sum, times: float) -> _Sum:
    return a | {key: a.get(key, 0.0) + times * value for key, value in b.items()}
