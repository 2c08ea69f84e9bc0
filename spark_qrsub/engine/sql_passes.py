"""Passes for `refine` under independence, in which SQL sums the signs.

Python sees only the few rows near the fitted plane and, once, each subject's score. Later passes
reuse that sum of signs, since only near rows change theirs. Nothing is cached.

The sample's subjects, who hold the leverage, enter the covariance exactly as in a fit in
memory; the others by their signs and `remainder`.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_qrsub.engine import design_sql, sql
from spark_qrsub.engine.draw import Subsample
from spark_qrsub.engine.names import ID, KEY, WEIGHT, Y
from spark_qrsub.engine.stages import Stages
from spark_qrsub.engine.sums import add_up, packed
from spark_qrsub.engine.table import Table
from spark_qrsub.options import Options
from spark_qrsub.stats.bandwidth import Bandwidth
from spark_qrsub.stats.equations import invert
from spark_qrsub.stats.estimate import Estimates
from spark_qrsub.stats.refine import Query, Sums
from spark_qrsub.stats.unsmoothed import expected_meat, narrowed, remainder, sign_meat

_LEAST_ROWS = 1_000_000
_MOST_SUMS = 60  # terms × quantiles; Spark generates slow code for many more
_REACH = 5.0  # bandwidths, beyond which Φ is within 3e-7 of its limit
_STALE = 5.0  # standard errors that β may move before the meat is summed again


def suits(table: Table, start: Estimates, options: Options) -> bool:
    """Not on ties, whose signs are far from their smoothed values, nor after a uniform draw,
    which leaves the high-leverage subjects out of the sample."""
    bandwidths = [solution.bandwidth for solution in start.solutions]
    return (
        options.corr == "independence"
        and options.sampling != "uniform"
        and all(isinstance(b, Bandwidth) and not b.scale.tied for b in bandwidths)
        and table.layout.rows >= _LEAST_ROWS
        and table.terms * len(options.tau) <= _MOST_SUMS
    )


@dataclass(frozen=True)
class _Signs:
    """The table's unsmoothed sums at one β, from which nearby passes start."""

    beta: np.ndarray
    score: np.ndarray  # Σ w x̃ (τ - I(ε ≤ 0))
    meat: np.ndarray
    exact: bool  # whether the meat was summed, or only estimated from the sample


class SqlPasses:
    """A `stats.refine.Table`."""

    def __init__(self, table: Table, drawn: Subsample, start: Estimates, stages: Stages) -> None:
        self._table, self._basis, self._stages = table, start.basis, stages
        self._rows = table.rows.drop(ID).selectExpr("*", *design_sql.codes(table.design))
        self._sample = replace(drawn.panel, x=start.basis.apply(drawn.panel.x))
        self._passes = 0
        self._signs: dict[float, _Signs] = {}
        solutions = []
        for solution in start.solutions:
            meat = expected_meat(self._sample, drawn.probability, solution)
            self._signs[solution.tau] = _Signs(solution.beta, np.zeros(table.terms), meat, False)
            solutions.append(narrowed(solution, meat))
        self.start = replace(start, solutions=tuple(solutions))

    def sums(self, queries: Sequence[Query]) -> np.ndarray:
        self._passes += 1
        with self._stages(f"refine, pass {self._passes}"):
            if self._passes == 1 or any(map(self._stale, queries)):
                self._sum_signs(queries, by_subject=self._passes > 1)
            remainders = self._remainders(queries)
        totals = []
        for query, flat in zip(queries, remainders, strict=True):
            signs, sample = self._signs[query.tau], self._sample
            own, rest, own_rest = (
                Sums.of(sums, sample.terms)
                for sums in (query.sums(sample), flat, remainder(query, signs.beta, sample))
            )
            outside = signs.meat - sign_meat(sample, signs.beta, query.tau)
            meat = own.meat + outside + rest.meat - own_rest.meat
            totals.append(Sums(signs.score + rest.score, rest.jacobian, meat, own.moments).flat())
        return np.array(totals)

    def _stale(self, query: Query) -> bool:
        signs = self._signs[query.tau]
        moved = query.beta - signs.beta
        distance = moved @ invert(_default(query).cov) @ moved
        return not signs.exact or bool(distance > len(moved) * _STALE**2)

    def _residual(self, beta: np.ndarray) -> str:
        return f"({Y} - {design_sql.linear(self._table.design, self._basis.to_raw @ beta)})"

    def _with_residuals(self, queries: Sequence[Query]) -> DataFrame:
        residuals = (f"{self._residual(query.beta)} AS e{k}" for k, query in enumerate(queries))
        return self._rows.selectExpr("*", *residuals)

    def _sum_signs(self, queries: Sequence[Query], by_subject: bool) -> None:
        """The meat needs a shuffle. The first pass wants it only roughly, and does without."""
        p, count = self._table.terms, len(queries)
        weight = f"{WEIGHT} * " if WEIGHT in self._rows.columns else ""
        signs = [f"{weight}({q.tau!r}D - double(e{k} <= 0)) AS s{k}" for k, q in enumerate(queries)]
        terms = [
            f"{design_sql.column(self._table.design, j)} - {sql.literal(float(centre))} AS x{j}"
            for j, centre in enumerate(self._basis.centre)
        ]
        rows = self._with_residuals(queries).selectExpr(KEY, *signs, *terms)
        sums = [F.expr(f"sum(s{k} * x{j}) AS s{k}_{j}") for k in range(count) for j in range(p)]
        scale = self._basis.scale
        if not by_subject:
            scores = np.reshape(rows.agg(*sums).collect()[0], (count, p)) / scale
            for query, score in zip(queries, scores, strict=True):
                self._signs[query.tau] = _Signs(
                    query.beta, score, self._signs[query.tau].meat, False
                )
            return

        def products(batches: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
            total = np.zeros((count, p + 1, p))
            for batch in batches:
                scores = batch.to_numpy().reshape(-1, count, p).transpose(1, 0, 2) / scale
                total[:, 0] += scores.sum(axis=1)
                total[:, 1:] += scores.transpose(0, 2, 1) @ scores
            yield packed(total)

        subjects = rows.groupBy(KEY).agg(*sums).drop(KEY)
        totals = add_up(subjects, products, count * (p + 1) * p).reshape(count, p + 1, p)
        for query, total in zip(queries, totals, strict=True):
            self._signs[query.tau] = _Signs(query.beta, total[0], total[1:], True)

    def _remainders(self, queries: Sequence[Query]) -> np.ndarray:
        decoder, basis = self._table.decoder, self._basis
        length = len(remainder(queries[0], queries[0].beta, self._sample))
        pairs = [(query, self._signs[query.tau].beta) for query in queries]
        # x̃'Σx̃ ≤ λ ‖d ∘ x̃‖², with λ the largest eigenvalue of Σ scaled by d.
        covs = [_default(query).cov for query in queries]
        d = np.sqrt(np.mean([np.diag(cov) for cov in covs], axis=0))
        top = max(np.linalg.eigvalsh(cov / np.outer(d, d))[-1] for cov in covs)
        spread = design_sql.squares(
            self._table.design, np.sqrt(top) * d / basis.scale, basis.centre
        )
        # A row has changed sign since the anchor only if ε² ≤ (x̃'Δ)² ≤ Δ'Σ⁻¹Δ x̃'Σx̃.
        moves = [
            (query.beta - anchor, cov) for (query, anchor), cov in zip(pairs, covs, strict=True)
        ]
        reach = max(_REACH**2, *(1.001 * move @ invert(cov) @ move for move, cov in moves))
        gaps = [
            f"(e{k} * e{k} - {(_REACH * _default(query).base) ** 2!r}D) / {float(reach)!r}D"
            for k, query in enumerate(queries)
        ]
        margin = f"least({', '.join(gaps)}, double('Infinity')) - {spread}"
        near = design_sql.with_barrier(self._with_residuals(queries), margin).where("q < 0")

        def task(batches: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
            total = np.zeros((len(queries), length))
            for batch in batches:
                panel = decoder.panel(batch)[0]
                panel = replace(panel, x=basis.apply(panel.x))
                total += [remainder(query, anchor, panel) for query, anchor in pairs]
            yield packed(total)

        near = near.select(self._table.rows.drop(ID).columns)
        return add_up(near, task, len(queries) * length).reshape(-1, length)


def _default(query: Query) -> Bandwidth:
    assert isinstance(query.bandwidth, Bandwidth)
    return query.bandwidth
