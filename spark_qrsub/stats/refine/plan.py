"""A pass's request, sized on a sample so that what comes back fits the driver."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spark_qrsub.stats.basis import Basis
from spark_qrsub.stats.inference.cluster_sums import BUCKETS
from spark_qrsub.stats.inference.subjects import Subjects
from spark_qrsub.stats.matrix import Matrix, quadratic
from spark_qrsub.stats.quadratic_bounds import Form, cheapest_form
from spark_qrsub.stats.refine.quantile import QuantileState
from spark_qrsub.stats.refine.request import LEAST_BUCKETS, Request, chances, widths
from spark_qrsub.stats.sampling.pilot import Layout
from spark_qrsub.stats.solver.bandwidth import Bandwidth
from spark_qrsub.stats.solver.equations import invert

# A band reaches so many of the root's likely moves, and of its bandwidths, added in quadrature.
# A wider one returns more rows, and a narrower one is more often left, which costs a pass.
_MOVES, _BANDWIDTHS = 3.75, 3.25
_THIN_ROWS = 100_000  # a level of fewer has a wider band, while that is a tenth of the rows or less
_TIED_MOVE = 0.2  # of the usual gap between responses; no rows lie there, so it costs nothing
# The share of the rows that an approach reads. More narrows the last pass's band, at the cost of
# summing them twice. On a crowded ramp it is doubled, which lessens the noise of thinning.
_APPROACH = 1 / 4
_LEAST_APPROACHED = 40  # times the start's rows; a smaller table's first band is narrow enough
_SAMPLE_ROWS, ROWS_A_TERM = 30_000, 300  # the least that make headway, in a sample or a band
_RAMP_ROWS = 8000  # a term, from a ramp that has too many; its errors then vary by 1.4%
# Near rows of an approach, for each term and each time that the table outnumbers the start.
_APPROACH_ROWS = 4  # thinning then adds about half of what the unread rows do
_BUCKETS_A_TERM = 16  # a test of q terms needs many more buckets than q
_SUMS_SHARE = 0.3  # of the budget, and as much for the sample
_PROBES = 2000  # rows on which a form is judged


@dataclass(frozen=True)
class Planner:
    """What a sample says of the table."""

    sample: Subjects
    gram: np.ndarray  # the sample's, unless that misses a direction which the table has
    basis: Basis
    layout: Layout
    dither: float
    result_budget: float  # bytes that a pass may return
    whole_subjects: bool

    @property
    def far_from_start(self) -> bool:
        return self.layout.rows / self.sample.copies > _LEAST_APPROACHED * self.sample.panel.rows

    def buckets(self, quantiles: int) -> int:
        """Few subjects can have a bucket each, or nearly, since empty ones cost little."""
        terms = len(self.gram)
        each = 8 * terms * (quantiles + 1)
        wanted = np.ceil(np.log2(max(BUCKETS, _BUCKETS_A_TERM * terms)))
        if self.layout.subjects <= 2 * BUCKETS:
            wanted = max(wanted, np.log2(min(self.result_budget / each / 16, 16 * BUCKETS)))
        return max(
            2 ** int(min(wanted, np.log2(_SUMS_SHARE * self.result_budget / each))), LEAST_BUCKETS
        )

    @property
    def most_rows(self) -> float:
        """That one pass may return."""
        x = self.sample.panel.matrix
        values = x.dense.shape[1] + 2 * x.values.shape[1] + self.whole_subjects * x.terms
        return (1 - _SUMS_SHARE) * self.result_budget / (8 * (values + 8))

    @property
    def most_planes(self) -> int:
        return max(int(self.most_rows / (ROWS_A_TERM * len(self.gram))), 1)

    def within_budget(self, states: Sequence[QuantileState]) -> bool:
        """Whether the driver could hold more near rows than these ask for."""
        return sum(map(self._ramp_rows, states)) < self.most_rows

    def request(
        self, states: Sequence[QuantileState], buckets: int, sampling: bool, seed: int
    ) -> Request:
        """With one bucket it is an approach, which in a large table reads only some rows."""
        width, scales = self._widths([self._band(state) * state.rows for state in states])
        own = zip(states, scales.tolist(), strict=True)
        planes = tuple(replace(state.plane(self.dither), scale=scale) for state, scale in own)
        request = Request(self.basis, planes, width, self._leverage, buckets, seed)
        most, terms = self.most_rows, len(self.gram)
        if sampling:
            wanted = min(max(_SAMPLE_ROWS, ROWS_A_TERM * terms / 3), _SUMS_SHARE * most)
            request, most = replace(request, sample_rate=self._rate(wanted)), most - wanted
        ramps = [bool(plane.ramp or plane.kernel) for plane in request.planes]
        rows = [self._ramp_rows(s) if ramp else most for s, ramp in zip(states, ramps, strict=True)]
        if buckets == 1 and self.far_from_start:
            distinct = self.layout.rows / self.sample.copies
            crowded = self._is_crowded(request, rows)
            rate = max(self._rate(_APPROACH * (1 + crowded) * distinct), request.sample_rate)
            request = replace(request, read_rate=rate)
            if not crowded:
                rows = [_APPROACH_ROWS * terms * distinct / self.sample.panel.rows] * len(states)
        rows = [min(max(wanted, _SAMPLE_ROWS / 3), most / len(states)) for wanted in rows]
        return self._thinned(request, rows)

    def unread(self, request: Request) -> np.ndarray:
        """The variance that the rows which it leaves out add to Σ w x ψ, over that of ψ."""
        sample, x = self.sample, self.sample.panel.matrix
        odds = 1 / chances(request.read_rate, request.leverages(x, sample.own_weight)) - 1
        return x.scaled(sample.panel.row_weight * sample.own_weight * sample.counts * odds).cross(x)

    def _is_crowded(self, request: Request, rows: Sequence[float]) -> bool:
        """Whether some ramp has so many rows that only a few of them can come back."""
        residuals = np.abs(request.residuals(self.sample.panel.matrix, self.sample.panel.y))
        on = (residuals < [[plane.ramp / 2] for plane in request.planes]) @ self._stands_for
        return bool(np.any(on > 4 * np.array(rows)))

    def _ramp_rows(self, state: QuantileState) -> float:
        return state.rows * max(_SAMPLE_ROWS, _RAMP_ROWS * len(self.gram))

    def _band(self, state: QuantileState) -> np.ndarray:
        """Q, for a band that reaches (x'Qx)^½."""
        solution = state.solution
        bandwidth, cov = solution.bandwidth, solution.bandwidth.cov
        band = _MOVES**2 * state.error + solution.rounded_cov + _BANDWIDTHS**2 * cov
        if not isinstance(bandwidth, Bandwidth):
            return band
        # The rest of h² is no quadratic form. A constant and a multiple of x'Σx cover most of it.
        variance = quadratic(self._probes, cov) + 1e-300
        rest = _BANDWIDTHS**2 * bandwidth.base_squares(self._probes, variance)
        constant = rest.min() * self.layout.intercept
        band += cov * np.quantile((rest - constant) / variance, 0.9)
        band[0, 0] += constant
        if state.tie_ramp:
            ordinary = self._hat * self.sample.panel.row_weight.sum() / len(cov)
            band += ordinary * (_TIED_MOVE * bandwidth.gap) ** 2
        return band

    @cached_property
    def _hat(self) -> np.ndarray:
        return invert(self.gram)

    @cached_property
    def _probes(self) -> Matrix:
        """Every so many of the sample's rows, and the most outlying."""
        x, hat = self.sample.panel.matrix, self._hats
        rows = np.argsort(hat, kind="stable")[np.count_nonzero(hat == 0) :]
        return x.take(np.append(rows[:: max(len(rows) // _PROBES, 1)], rows[-_PROBES // 50 :]))

    @cached_property
    def _hats(self) -> np.ndarray:
        return quadratic(self.sample.panel.matrix, self._hat)

    def _form(self, matrix: np.ndarray) -> Form:
        """A sample in which one drawn row alone identifies a direction may lack kinds of rows."""
        sample = self.sample
        alone = (self._hats * sample.panel.row_weight > 0.99) & (self._stands_for > 1)
        complete = self.gram is sample.gram and not alone.any()
        rows = sample.panel.matrix if complete else None
        return cheapest_form(matrix, self.layout.intercept, self._probes, rows)

    def _widths(self, bands: Sequence[np.ndarray]) -> tuple[Form, np.ndarray]:
        """One form for all the planes, and the multiple of its root that suits each."""
        exact = np.array([quadratic(self._probes, band) for band in bands]) + 1e-300
        average = np.mean(bands / np.median(exact, axis=1)[:, None, None], axis=0)
        form = self._form(average)
        x, counted = self.sample.panel.matrix, self._stands_for
        q, hat = form.rows(x), self._hats * self.sample.own_weight
        thin = np.median(q[hat > 0] / hat[hat > 0]) / _THIN_ROWS
        form = form.scaled(1 / max(thin, _weighted_quantile(q, counted, 0.9)))
        ratios = exact / widths(form.rows(self._probes)) ** 2
        usual, high = np.quantile(ratios, [0.5, 0.98], axis=1)
        return form, np.sqrt(np.maximum(usual, high / 2))

    @cached_property
    def _leverage(self) -> Form:
        form = self._form(self._hat)
        values = self.sample.own_weight**2 * form.rows(self.sample.panel.matrix)
        return form.scaled(1 / _weighted_quantile(values, 1 / self.sample.kept, 0.5))

    @cached_property
    def _leverages(self) -> np.ndarray:
        return self.sample.own_weight**2 * self._leverage.rows(self.sample.panel.matrix)

    @cached_property
    def _stands_for(self) -> np.ndarray:
        """How many distinct rows of the table each of the sample's does."""
        return 1 / (self.sample.kept * self.sample.counts)

    def _rate(self, wanted: float) -> float:
        return _largest(lambda rate: chances(rate, self._leverages) @ self._stands_for <= wanted)

    def _thinned(self, request: Request, wanted: Sequence[float]) -> Request:
        """With the rates that bring back about so many rows from each band."""
        panel, read, planes = self.sample.panel, chances(request.read_rate, self._leverages), []
        distances = np.abs(request.residuals(panel.matrix, panel.y))
        distances /= request.edges(panel.matrix) + 1e-300
        for plane, distance, most in zip(request.planes, distances, wanted, strict=True):
            # So thin a band may hold few of the sample's rows, and then a wider one is counted.
            wider = max(float(np.quantile(distance, min(ROWS_A_TERM / panel.rows, 1))), 1.0)
            rows = np.flatnonzero(distance <= wider)
            counts = (self._stands_for * read)[rows] / wider
            leverage = (self._leverages / read**2)[rows]
            rate = _largest(lambda r, c=counts, v=leverage, m=most: chances(r, v) @ c <= m)
            planes.append(replace(plane, rate=rate))
        return replace(request, planes=tuple(planes))


def _weighted_quantile(values: np.ndarray, weight: np.ndarray, share: float) -> float:
    """Of those that are not zero."""
    order = np.argsort(values)[np.count_nonzero(values == 0) :]
    below = np.cumsum(weight[order])
    return float(values[order[np.searchsorted(below, share * below[-1])]])


def _largest(holds: Callable[..., bool]) -> float:
    """The largest value up to 1 for which a falling condition holds, to a few percent.

    Its steps are discrete, so rounding in the table's sums almost never changes it.
    """
    if holds(1.0):
        return 1.0
    low, high = 1e-12, 1.0
    for _ in range(10):
        middle = np.sqrt(low * high)
        low, high = (middle, high) if holds(middle) else (low, middle)
    return float(low)
