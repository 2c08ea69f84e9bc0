"""Passes for `refine` under independence, in which SQL sums the signs.

Python sees only the few rows near the fitted plane and, once, each subject's score. Nothing is
cached. The sample's subjects, who hold the leverage, enter the covariance exactly as in a fit in
memory; the others by their signs and `remainder`.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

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


class SqlPasses:
    """A `stats.refine.Table`."""

    def __init__(self, table: Table, drawn: Subsample, start: Estimates, stages: Stages) -> None:
        self._table, self._basis, self._stages = table, start.basis, stages
        self._rows = table.rows.drop(ID).selectExpr("*", *design_sql.codes(table.design))
        self._sample = replace(drawn.panel, x=start.basis.apply(drawn.panel.x))
        self._passes = 0
        self._summed_at: dict[float, np.ndarray] = {}
        # For each τ, the meat of the subjects outside the sample. The first pass only needs it
        # roughly, so the sample estimates it.
        self._outside: dict[float, np.ndarray] = {}
        solutions = []
        for solution in start.solutions:
            meat = expected_meat(self._sample, drawn.probability, solution)
            self._outside[solution.tau] = meat - sign_meat(
                self._sample, solution.beta, solution.tau
            )
            solutions.append(narrowed(solution, meat))
        self.start = replace(start, solutions=tuple(solutions))

    def sums(self, queries: Sequence[Query]) -> np.ndarray:
        self._passes += 1
        with self._stages(f"refine, pass {self._passes}"):
            by_subject = self._passes > 1 and any(map(self._stale, queries))
            scores = self._sign_scores(queries, by_subject)
            remainders = self._remainders(queries)
        totals = []
        for query, score, flat in zip(queries, scores, remainders, strict=True):
            own, rest, own_rest = (
                Sums.of(sums, self._table.terms)
                for sums in (query.sums(self._sample), flat, remainder(query, self._sample))
            )
            meat = own.meat + self._outside[query.tau] + rest.meat - own_rest.meat
            totals.append(Sums(score + rest.score, rest.jacobian, meat, own.moments).flat())
        return np.array(totals)

    def _stale(self, query: Query) -> bool:
        if query.tau not in self._summed_at:
            return True
        moved = query.beta - self._summed_at[query.tau]
        return bool(moved @ invert(_default(query).cov) @ moved > len(moved) * _STALE**2)

    def _with_residuals(self, queries: Sequence[Query]) -> DataFrame:
        planes = (
            design_sql.linear(self._table.design, self._basis.to_raw @ q.beta) for q in queries
        )
        return self._rows.selectExpr("*", *(f"{Y} - {x} AS e{k}" for k, x in enumerate(planes)))

    def _sign_scores(self, queries: Sequence[Query], by_subject: bool) -> np.ndarray:
        """Σ w x̃ (τ - I(ε ≤ 0)) for each query; by subject, the meat comes with it."""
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
            return np.reshape(rows.agg(*sums).collect()[0], (count, p)) / scale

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
            self._outside[query.tau] = total[1:] - sign_meat(self._sample, query.beta, query.tau)
            self._summed_at[query.tau] = query.beta
        return totals[:, 0]

    def _remainders(self, queries: Sequence[Query]) -> np.ndarray:
        decoder, basis = self._table.decoder, self._basis
        length = len(remainder(queries[0], self._sample))
        # x̃'Σx̃ ≤ λ ‖d ∘ x̃‖², with λ the largest eigenvalue of Σ scaled by d.
        covs = [_default(query).cov for query in queries]
        d = np.sqrt(np.mean([np.diag(cov) for cov in covs], axis=0))
        top = max(np.linalg.eigvalsh(cov / np.outer(d, d))[-1] for cov in covs)
        spread = design_sql.squares(
            self._table.design, np.sqrt(top) * d / basis.scale, basis.centre
        )
        gaps = [
            f"e{k} * e{k} / {_REACH**2!r}D - {_default(query).base ** 2!r}D"
            for k, query in enumerate(queries)
        ]
        margin = f"least({', '.join(gaps)}, double('Infinity')) - {spread}"
        near = design_sql.with_barrier(self._with_residuals(queries), margin).where("q < 0")

        def task(batches: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
            total = np.zeros((len(queries), length))
            for batch in batches:
                panel = decoder.panel(batch)[0]
                panel = replace(panel, x=basis.apply(panel.x))
                total += [remainder(query, panel) for query in queries]
            yield packed(total)

        near = near.select(self._table.rows.drop(ID).columns)
        return add_up(near, task, len(queries) * length).reshape(-1, length)


def _default(query: Query) -> Bandwidth:
    assert isinstance(query.bandwidth, Bandwidth)
    return query.bandwidth
