"""A pass's request, sized on a sample so that what comes back fits the driver."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spark_qrsub.stats.bandwidth import Bandwidth
from spark_qrsub.stats.basis import gram
from spark_qrsub.stats.equations import Equations, invert
from spark_qrsub.stats.forms import Form, centred_forms
from spark_qrsub.stats.influence import Subjects
from spark_qrsub.stats.matrix import Matrix, quadratic, sparse_columns
from spark_qrsub.stats.pilot import Layout
from spark_qrsub.stats.refine.request import (
    SMOOTHED,
    InSql,
    Leverage,
    Plane,
    Request,
    Shape,
    SubjectDraw,
    tails_for,
)
from spark_qrsub.stats.solve import Solution

NEAR_BYTES = 300e6  # of the rows that one pass returns
_NEAR_ROWS, _NEAR_ROWS_A_TERM = 20_000, 1_500  # for each τ
_NEAR_SHARE, _MOST_NEAR_ROWS = 5e-4, 100_000  # of a large table, to spare it a pass
_LEAST_ROWS_A_TERM = 400
_SUBJECTS, _SUBJECTS_A_TERM = 20_000, 200
_SUBJECTS_A_LEVEL = 2000  # while there is room for their rows
_SUBJECT_BYTES = 150e6
_SUBJECT_ROWS = 400_000
_LOOSEST = 16  # a form may be this many times too large or too small for a row
_OUTLYING = 1e-3  # share of rows for which it may be larger again by as much
_SNUG = 3  # it is widened until too small by no more, or the band would cut some row's kernel
_FAIR_WIDENING = 2  # beyond this a dearer form is worth trying
_JUDGED_ROWS = 20_000


@dataclass(frozen=True)
class Planner:
    """What the starting sample says of the table."""

    sample: Subjects  # each stands for 1 / π subjects
    solutions: Sequence[Solution]  # on that sample
    layout: Layout
    dither: float
    in_sql: InSql | None  # None if SQL cannot serve

    @property
    def usual_rows(self) -> float:
        """How many near rows to ask for, for each τ."""
        spared_pass = min(self.layout.rows * _NEAR_SHARE, _MOST_NEAR_ROWS)
        return max(_NEAR_ROWS, _NEAR_ROWS_A_TERM * self.sample.panel.terms, spared_pass)

    def most_rows(self, shape: Shape | None) -> float:
        """That one pass may return. One with a shape is in SQL."""
        values = self.in_sql.values if self.in_sql and shape else self.sample.panel.terms
        return NEAR_BYTES / (8 * (2 * values + 4))

    def most_planes(self, room: float) -> int:
        """How many τ can share so many rows, and each have enough to make headway."""
        return max(int(room / (_LEAST_ROWS_A_TERM * self.sample.panel.terms)), 1)

    def request(self, planes: Sequence[Plane], rows: float, subjects: bool, seed: int) -> Request:
        """For about `rows` near rows a plane; with the covariance's subjects if asked."""
        terms, draw = self.sample.panel.terms, self._draw if subjects else None
        plain = all(
            isinstance(p.bandwidth, Bandwidth) and p.correlation.structure == "independence"
            for p in planes
        )
        cheap = plain and self._leverage[1] and (draw is None or draw.with_rows == 1)
        shape = self._shape(planes) if cheap and not self.dither else None
        reach = 5 + 0.7 * np.sqrt(terms)
        request = Request(
            tuple(planes), self.dither, shape, self._leverage[0], reach, 1, draw, seed
        )
        wanted = min(rows * np.sqrt(request.needs).sum(), self.most_rows(shape))
        return replace(request, rate=self._rate(request, wanted))

    @property
    def probes(self) -> np.ndarray:
        """A few of the sample's rows."""
        return self._judged[:: max(len(self._judged) // 2000, 1)]

    @cached_property
    def _judged(self) -> np.ndarray:
        """Rows on which to judge a form. Every so many, and the outlying ones."""
        x = self.sample.panel.x
        outlying = np.argsort(self._exact_leverage)[-100:]
        return np.vstack([x[:: max(len(x) // _JUDGED_ROWS, 1)], x[outlying]])

    @cached_property
    def _hat(self) -> np.ndarray:
        return invert(gram(self.sample.population))

    @cached_property
    def _exact_leverage(self) -> np.ndarray:
        return quadratic(self.sample.panel.matrix, self._hat)

    def _form_for(self, matrices: Sequence[np.ndarray]) -> tuple[Form, np.ndarray] | None:
        """The cheapest form that a multiple brings close to each matrix, and those multiples."""
        if self.in_sql is None:
            return None
        judged = Matrix.of(self._judged)
        exact = np.column_stack([quadratic(judged, matrix) for matrix in matrices])
        used = exact.min(axis=1) > 0
        average = np.mean(matrices / np.median(exact[used], axis=0)[:, None, None], axis=0)
        fitting: list[tuple[float, Form, np.ndarray]] = []
        for form in centred_forms(average, self.layout.intercept, self.in_sql.directions):
            precision = invert(form.matrix)
            scales = np.array([np.sum(precision * matrix) for matrix in matrices]) / len(average)
            ratio = np.outer(form.rows(self._judged[used]), scales) / exact[used]
            usual = np.mean(ratio > _LOOSEST) < _OUTLYING
            if usual and ratio.max() < _LOOSEST**2 and ratio.min() > 1 / _LOOSEST:
                widening = np.maximum(1 / (_SNUG * ratio.min(axis=0)), 1)
                fitting.append((widening.max(), form, scales * widening))
                if widening.max() < _FAIR_WIDENING:
                    break
        return min(fitting, key=lambda fit: fit[0])[1:] if fitting else None

    @cached_property
    def _leverage(self) -> tuple[Leverage, bool]:
        """With whether SQL can afford it."""
        panel, found = self.sample.panel, self._form_for([self._hat])
        zeros = np.zeros(panel.terms)
        form = found[0] if found else Form(zeros, zeros, np.linalg.cholesky(self._hat).T)
        values = Leverage(form, 1.0).rows(panel)
        return Leverage(form, float(np.median(values[values > 0]))), found is not None

    def _shape(self, planes: Sequence[Plane]) -> Shape | None:
        bandwidths = [p.bandwidth for p in planes if isinstance(p.bandwidth, Bandwidth)]
        moves = [p.spread + SMOOTHED * b.cov for p, b in zip(planes, bandwidths, strict=True)]
        found = self._form_for(moves)
        if found is None:
            return None
        form, scales = found
        x = self.probes
        q = form.rows(x)
        bases = [SMOOTHED * b.base_squares(x, quadratic(x, b.cov)) for b in bandwidths]
        base = np.max(np.array(bases) / scales[:, None], axis=0)
        growths = np.append(base[q > 0] / q[q > 0], 0)
        growth = max(np.quantile(growths, 0.95), growths.max() / _SNUG)
        return Shape(form, float(base.max()), float(growth), scales)

    @cached_property
    def _draw(self) -> SubjectDraw:
        panel, stands_for = self.sample.panel, self.sample.stands_for
        wanted: float = max(_SUBJECTS, _SUBJECTS_A_TERM * panel.terms)
        wanted = min(wanted, _SUBJECT_BYTES / (8 * panel.terms * len(self.solutions)))
        most = min(_SUBJECT_ROWS, _SUBJECT_BYTES / (8 * panel.terms))
        for_levels = _SUBJECTS_A_LEVEL * sparse_columns(panel.x).sum()
        draw = SubjectDraw(1.0, tails_for([s.tau for s in self.solutions]), 1.0)
        under = np.sum([panel.residual(s.beta) <= 0 for s in self.solutions], axis=0)
        mass = panel.total(draw.chances(self._leverage[0].rows(panel), under))

        def taken(rate: float, counted: np.ndarray | float) -> float:
            return float(np.sum(stands_for * counted * np.minimum(rate * mass, 1)))

        def allowed(rate: float) -> bool:
            subjects = taken(rate, 1.0)
            return subjects <= wanted or (
                subjects <= for_levels and taken(rate, panel.visits) <= most
            )

        everyone = 1 / draw.tails.min()
        rate = _largest(allowed, everyone) if self.layout.subjects > wanted else everyone
        return replace(draw, rate=rate, with_rows=min(most / taken(rate, panel.visits), 1.0))

    @cached_property
    def _densities(self) -> dict[float, tuple[np.ndarray, np.ndarray]]:
        """For each τ, the sample's rows near the plane, and their densities."""
        panel, found = self.sample.panel, {}
        for s in self.solutions:
            equations = Equations(panel, s.tau, s.correlation, self.dither)
            point = equations.at(s.beta, equations.widths(s.bandwidth))
            found[s.tau] = point.near, point.density
        return found

    def _rate(self, request: Request, wanted: float) -> float:
        """The largest that brings back no more rows than wanted.

        The sample may have no row in so thin a band, so its density counts them too.
        """
        panel, reach = self.sample.panel, request.reach
        favour = request.favour(request.leverage.rows(panel), request.under(panel))
        nearest = request.squared_distances(panel).min(axis=1)
        inside = np.flatnonzero(nearest < reach**2)
        counted = panel.spread(self.sample.stands_for)
        widths = np.sqrt(request.squared_widths(panel.x))
        pairs = [self._densities[plane.tau] for plane in request.planes]
        masses = sum(
            np.bincount(rows, np.minimum(2 * density * widths[rows, k], 1), panel.rows)
            for k, (rows, density) in enumerate(pairs)
        )
        near = np.flatnonzero(masses)
        masses = (counted * masses)[near]

        def fits(rate: float) -> bool:
            seen = counted[inside] @ replace(request, rate=rate).probabilities(
                nearest[inside], favour[inside]
            )
            # ∫ min(1, a / max(1, t²)) dt from 0 to the reach
            a = rate * favour[near]
            sure = np.clip(np.sqrt(a), 1, reach)
            smooth = masses @ (np.minimum(a, 1) * sure + a * (1 / sure - 1 / reach))
            return bool(max(seen, smooth) <= wanted)

        return _largest(fits, reach**2)


def _largest(holds: Callable[[float], bool], top: float) -> float:
    """The largest value up to `top` for which a falling condition holds, to a few percent.

    Its steps are discrete, so rounding in the table's sums almost never changes it.
    """
    if holds(top):
        return top
    low, high = 1e-12 * top, top
    for _ in range(10):
        middle = np.sqrt(low * high)
        low, high = (middle, high) if holds(middle) else (low, middle)
    return float(low)
