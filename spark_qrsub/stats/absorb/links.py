"""A = D'WMD, which links the levels that share a row or a subject, and the solution of A a = b.

With S each subject's weight in each level, A = D'WD - S' diag(1 / subject's weight) S. A block
sends the entries of that, which add up and stop growing once every linked pair has been met. Where
subjects visit many levels at random, S itself is far smaller, and is sent in its place. If the
driver has room for neither, each iteration reads the table.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix, diags, triu, vstack

from spark_qrsub.errors import ConvergenceError
from spark_qrsub.stats import threads
from spark_qrsub.stats.absorb.effects import Absorber, Effects, Rows
from spark_qrsub.stats.absorb.passes import Source, Sums, summed
from spark_qrsub.stats.keyed import Keyed

_TOLERANCE = 1e-10  # of the residual, against the column's own norm
_MOST_PASSES = 200
_FEW_LEVELS = 2000  # whose pairs are always few enough to send
_PAIR_BYTES, _VISIT_BYTES = 16, 12


@dataclass(frozen=True)
class Visits:
    """Rows of S, as plain arrays, since SciPy's own pickles differ between its versions."""

    weights: np.ndarray
    levels: np.ndarray
    starts: np.ndarray
    inverse: np.ndarray  # one over each subject's weight


@dataclass(frozen=True)
class Sending:
    """How blocks send their links."""

    size: int
    most_pairs: float
    may_list: bool  # whether the driver has room for all of S

    @classmethod
    def of(cls, source: Source, effects: Effects) -> Sending:
        listed = source.rows * len(effects.levels) * len(effects.spans) * _VISIT_BYTES
        may_list = effects.spans[0].stop > _FEW_LEVELS and listed <= source.budget
        return cls(effects.size, source.budget / _PAIR_BYTES, may_list)

    def add(self, model: Absorber, sums: Sums) -> None:
        """The pairs are those above the diagonal."""
        used, d = model.used, _indicators(model)
        diagonal, pairs = d.T @ model.weight, csr_matrix((len(used), len(used)))
        if len(model.codes) > 1:
            pairs = d.T.tocsr() @ _scaled(d, model.weight)
        if model.owner is not None:
            visits, inverse = model.totals.tocsr() @ d, model.inverse_weights
            scaled = _scaled(visits, inverse)
            diagonal -= np.bincount(visits.indices, visits.data * scaled.data, len(used))
            listing = any(isinstance(thing, Visits) for thing in sums.listed)
            shared = None if listing else visits.T.tocsr() @ scaled
            if shared is None or (self.may_list and shared.nnz > 3 * visits.nnz):
                narrow = visits.data.astype(np.float32)
                weights = narrow if np.array_equal(narrow, visits.data) else visits.data
                levels = used[visits.indices].astype(np.int32)
                sums.listed.append(Visits(weights, levels, visits.indptr, inverse))
            else:
                pairs = pairs - shared
        sums.add("diagonal", diagonal, used)
        pairs = triu(pairs, 1, format="coo")
        ends = used[pairs.row], used[pairs.col]
        keys = np.minimum(*ends) * self.size + np.maximum(*ends)
        sums.listed.append(Keyed(keys, pairs.data, self.most_pairs))


def _indicators(model: Absorber) -> csr_matrix:
    """D, with zeros where an owner never leaves its level. M would make them so but for rounding,
    and a level of stayers alone would then seem to need an effect."""
    count, each, owner = len(model.weight), len(model.codes), model.owner
    moves = np.ones((count, each))
    if owner is not None:
        for k, code in enumerate(model.codes):
            some = np.zeros(len(model.lengths), int)
            some[owner] = code
            moves[:, k] = (np.bincount(owner, code != some.take(owner)) > 0).take(owner)
    codes = np.column_stack(model.codes).ravel().astype(np.int32)
    starts = each * np.arange(count + 1, dtype=np.int32)
    return csr_matrix((moves.ravel(), codes, starts), (count, len(model.used)))


def _scaled(rows: csr_matrix, factors: np.ndarray) -> csr_matrix:
    values = rows.data * np.repeat(factors, np.diff(rows.indptr))
    return csr_matrix((values, rows.indices, rows.indptr), rows.shape)


@dataclass(frozen=True)
class Links:
    times: Callable[[np.ndarray], np.ndarray]  # A v
    diagonal: np.ndarray
    most_steps: int

    @classmethod
    def of(cls, sums: Sums, source: Source, effects: Effects) -> Links:
        tables = [thing for thing in sums.listed if isinstance(thing, Keyed)]
        size, diagonal = effects.size, sums["diagonal"]
        if any(table.given_up for table in tables):
            return cls(partial(_by_a_pass, source, effects), diagonal, _MOST_PASSES)
        keys = np.concatenate([np.empty(0, int), *(table.keys for table in tables)])
        values = np.concatenate([np.empty(0), *(table.values for table in tables)])
        upper = csr_matrix((values, np.divmod(keys, max(size, 1))), (size, size))
        listed = [thing for thing in sums.listed if isinstance(thing, Visits)]
        count = min(threads.cores(), len(listed))
        parts = [_stacked(listed[k::count], size) for k in range(count)]
        rest = diagonal + sum(np.bincount(own.indices, own.data**2, size) for own in parts)
        times = partial(_product, upper + upper.T + diags(rest, shape=upper.shape), parts)
        return cls(times, diagonal, 1000 + 4 * size)  # a chain takes as many steps as it has links

    def solve(self, right: np.ndarray, squares: np.ndarray) -> np.ndarray:
        """By conjugate gradients, for each column. `squares` has Σ w v² of the values behind it.

        A is singular, since a constant can move between effects, but any solution will do.
        """
        scale = 1 / np.where(self.diagonal > 0, self.diagonal, np.inf)[:, None]
        solution, going = np.zeros(right.shape), np.arange(right.shape[1])
        residual, direction, last = right, np.zeros(right.shape), np.ones(len(going))
        for _ in range(self.most_steps):
            norm = _dots(residual, scaled := scale * residual)
            direction = scaled + norm / last * direction
            if not (far := norm > _TOLERANCE**2 * squares[going]).any():
                return solution
            going, residual, direction, last = (
                going[far],
                residual[:, far],
                direction[:, far],
                norm[far],
            )
            moved = self.times(direction)
            step = last / _dots(direction, moved)
            solution[:, going] += step * direction
            residual = residual - step * moved
        raise ConvergenceError(
            f"The absorbed effects did not converge in {self.most_steps:,} steps: few subjects "
            "link their levels. Absorb a coarser effect, or keep the levels that are well linked."
        )


def _dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", a, b)


def _stacked(listed: list[Visits], size: int) -> csr_matrix:
    """Their rows of S, each over the root of its subject's weight."""

    def scaled(own: Visits) -> csr_matrix:
        rows = csr_matrix((own.weights, own.levels, own.starts), (len(own.inverse), size))
        return _scaled(rows, np.sqrt(own.inverse))

    return vstack(list(map(scaled, listed)), format="csr")


def _product(pairs: Any, parts: list[csr_matrix], v: np.ndarray) -> np.ndarray:
    return pairs @ v - sum(threads.each(lambda part: part.T @ (part @ v), parts))


def _by_a_pass(source: Source, effects: Effects, v: np.ndarray) -> np.ndarray:
    return summed(source, effects, {"product": v.shape}, partial(_add_product, v))["product"]


def _add_product(v: np.ndarray, rows: Rows, models: list[Absorber], sums: Sums) -> None:
    for model in models:
        moved = model.less(np.zeros((v.shape[1], len(rows.y))).T, -v) * rows.weight[:, None]
        sums.add("product", model.by_level(moved), model.used)
