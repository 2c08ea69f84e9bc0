"""The result of a fit."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spark_qrsub import applying
from spark_qrsub.errors import FitWarning, InputError
from spark_qrsub.files import model_file
from spark_qrsub.model import Model
from spark_qrsub.options.kinds import SWITCH
from spark_qrsub.postestimation import comparisons
from spark_qrsub.postestimation.curves import curves
from spark_qrsub.postestimation.groups import Grouped
from spark_qrsub.postestimation.hypothesis import tau_position
from spark_qrsub.report.regression_table import InTables
from spark_qrsub.report.summary import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pyspark.sql import DataFrame

_PLOTS_TAKING = {
    "x": ("curves",),
    "at": ("curves",),
    "by": ("curves", "effects", "calibration"),
    "df": ("effects", "calibration"),
    "of": ("effects",),
}


class Fit(InTables):
    """Coefficients with their covariance, from `quantreg` or `load`."""

    def __init__(self, model: Model, subsample: pd.DataFrame | None = None) -> None:
        self._model = model
        self._subsample = subsample

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def warnings(self) -> tuple[str, ...]:
        """The doubts that were raised as `FitWarning`."""
        return self._model.warnings

    @property
    def passes(self) -> int:
        """How many passes over the table `refine` made."""
        return self._model.counts.passes

    @property
    def subsample(self) -> pd.DataFrame | None:
        """`subject, probability` for each subject drawn. None after `load`."""
        return None if self._subsample is None else self._subsample.copy()

    @property
    def path(self) -> pd.DataFrame | None:
        """`tau, strength, term, estimate, bic, chosen` along the λ path. None without a penalty."""
        model, names = self._model, self._model.design.names
        if not model.paths:
            return None
        frames = [
            pd.DataFrame(
                {
                    "tau": tau,
                    "strength": np.repeat(path.strengths, len(names)),
                    "term": names * len(path.bic),
                    "estimate": path.coefficients.ravel(),
                    "bic": np.repeat(path.bic, len(names)),
                    "chosen": np.repeat(np.arange(len(path.bic)) == path.chosen, len(names)),
                }
            )
            for tau, path in zip(model.options.tau, model.paths, strict=True)
        ]
        return pd.concat(frames, ignore_index=True)

    def tidy(self, level: float = 0.95, *, simultaneous: bool = False) -> pd.DataFrame:
        """`tau, term, estimate, std_error, statistic, p_value, conf_low, conf_high`.

        A term that the penalty removed has the estimate 0 and NaN for the rest. One whose
        error is withheld under ties keeps its estimate. With `simultaneous`, a term's intervals
        hold at all its τ at once; the other columns stay as they are.
        """
        if SWITCH.check("simultaneous", simultaneous):
            return comparisons.simultaneous(self._model, level)
        return self._model.tidy(level)

    def summary(self) -> Summary:
        """The coefficients, with what was used and dropped and any warning. A string."""
        return Summary(self._model)

    def cov(self, tau: float | None = None) -> pd.DataFrame:
        """The covariance of one quantile's coefficients. `tau` may be left out if there is one."""
        taus, names = self._model.options.tau, self._model.design.names
        k = 0 if tau is None and len(taus) == 1 else tau_position(taus, tau)
        return pd.DataFrame(self._model.cov(k), index=names, columns=names)

    def joint_cov(self) -> pd.DataFrame:
        """The covariance of all quantiles' coefficients, indexed by (tau, term) both ways."""
        return _told(comparisons.joint_cov(self._model))

    def difference(self, first: float, second: float, level: float = 0.95) -> pd.DataFrame:
        """The coefficients at the `first` τ less those at the `second`, in `tidy`'s columns."""
        return _told(comparisons.difference(self._model, first, second, level))

    def test_equal_slopes(self) -> pd.DataFrame:
        """`term, statistic, df, p_value`: is a term's effect the same at every τ?

        There is a row for each term of the formula but the intercept, and a last one for "all".
        """
        return _told(comparisons.equal_slopes(self._model))

    def test_terms(self) -> pd.DataFrame:
        """`tau, term, statistic, df, p_value`: is a term zero? A factor's levels go together."""
        return _told(comparisons.terms_zero(self._model))

    def test(self, hypothesis: Any, value: Any = None) -> pd.DataFrame:
        """`term, statistic, df, p_value`: one Wald test of all the given linear restrictions.

        `hypothesis` is text such as "age@0.9 = age@0.1, tenure = 2 * south", in which a name
        without @ stands for every τ. Or it is a matrix R with the columns of `joint_cov`, for the
        hypothesis R β = `value`, by default 0.
        """
        return _told(comparisons.linear_hypothesis(self._model, hypothesis, value))

    def curves(
        self,
        x: str,
        by: str | None = None,
        at: Mapping[str, Any] | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The fitted quantiles along the column `x`, for each group of the column `by`.

        It has `tau`, a column for each that the terms use, and `estimate, conf_low, conf_high`.
        The others are held at `at`, or else at their median or commonest level. `at` may also
        list the values of `x` and `by`.
        """
        return curves(self._model, x, by, at, level).table()

    def effects(
        self,
        df: DataFrame | pd.DataFrame,
        of: str | Sequence[str] | Mapping[str, Any] | None = None,
        by: str | Sequence[str] | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Each column's average effect on the fitted quantiles, over the rows of a table.

        A number gets its slope, through any spline, log or interaction. A factor gets each level's
        contrast with the reference, and a 0/1 column that of 1 with 0. The average takes the
        fit's weights. It is not the effect on the population's own quantile.

        Args:
            df: The rows to average over, on Spark or in memory. They need no response.
            of: A column or a list of them; by default all that the formula uses.
                {"age": (30, 40)} asks for the change from 30 to 40, and None for the usual effect.
            by: A column or a list of them, for an average within each group.
            level: Of the confidence intervals.

        Returns:
            `tau, term, contrast`, the columns of `by`, and `tidy`'s from `estimate` on.
        """
        return _told(applying.average_effects(self._model, df, of, by, level))

    def predict(
        self,
        df: DataFrame | pd.DataFrame,
        *,
        prefix: str = "q",
        unseen: str = "null",
        interval: float | None = None,
        centile: bool = False,
    ) -> DataFrame:
        """A Spark DataFrame of the table, with a column for each τ: q25, q50, q97_5.

        A row's quantiles are sorted, so they never cross. They are null if an input is missing
        or a level was not in the fit; with unseen="error" such a level fails the query instead.
        The `--na` values of a model that the command fitted count as missing.

        With interval=0.95, each has q50_low and q50_high beside it: the confidence interval of the
        fitted quantile, not a range for new observations.

        With centile=True, `centile` (0 to 100) and `z_score` say where each row's own response
        lies among its quantiles. Outside them they are the outermost τ's, and `beyond` is "below"
        or "above". That needs the response in the table, and at least three τ.
        """
        return applying.predict_on_spark(self._model, df, prefix, unseen, interval, centile)

    def predict_pandas(
        self,
        df: pd.DataFrame | Any,
        *,
        prefix: str = "q",
        unseen: str = "null",
        interval: float | None = None,
        centile: bool = False,
    ) -> pd.DataFrame:
        """`predict` without Spark, for a pandas, polars or Arrow table.

        The result is a new pandas frame, in the table's order and with its index. Null is NaN.
        """
        return applying.predict_in_memory(self._model, df, prefix, unseen, interval, centile)

    def score(
        self,
        df: DataFrame | pd.DataFrame,
        *,
        weights: str | None = None,
        by: str | Sequence[str] | None = None,
    ) -> pd.DataFrame:
        """`tau, pinball_loss, share_below, rows, skipped, r1` for the predictions on a table.

        `r1` is the share of the loss removed, against the best constant for that same table.
        It is computed where the table is: on Spark, or in memory.

        With `by`, a column or a list of them, there is a row for each τ and group. In place of
        `r1` it has `share_low, share_high`: the share's 95% interval, clustered by subject. They
        are NaN, with a warning, if the table lacks the subject's columns.
        """
        if by is None:
            return applying.score(self._model, df, weights)
        return _told(applying.score_by(self._model, df, by, weights))

    def plot(
        self,
        kind: str = "coefficients",
        *,
        x: str | None = None,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        df: DataFrame | pd.DataFrame | None = None,
        of: str | Sequence[str] | Mapping[str, Any] | None = None,
    ) -> Figure:
        """Draw one of these kinds, as a matplotlib figure.

        - "coefficients": against τ.
        - "curves": the fitted quantiles, with `x`, `by` and `at` as in `curves`.
        - "effects": against τ, with `df`, `of` and `by` as in `effects`.
        - "calibration": the share of rows below each quantile, with `df` and `by` as in `score`.
        - "path": the coefficients along λ.
        - "probabilities": those of inclusion.
        """
        from spark_qrsub.report import by_tau
        from spark_qrsub.report.growth_chart import growth_chart
        from spark_qrsub.report.plots import plot

        model, response = self._model, self._model.response.text
        for name, given in {"x": x, "by": by, "at": at, "df": df, "of": of}.items():
            if given is not None and kind not in _PLOTS_TAKING[name]:
                takers = " or ".join(f'plot("{own}")' for own in _PLOTS_TAKING[name])
                raise InputError(f"{name} is for {takers}, not for {kind!r}.")
        if df is None and kind in _PLOTS_TAKING["df"]:
            raise InputError(f'Give the table, as in plot("{kind}", df=table).')
        if kind == "curves":
            if x is None:
                raise InputError('Name the column to draw along, as in plot("curves", x="age").')
            return growth_chart(curves(model, x, by, at, 0.95), response)
        if kind == "effects":
            found = applying.average_effects(model, df, of, by, 0.95)
            return by_tau.effects_plot(_told(found), found.by, response)
        if kind == "calibration":
            found = applying.score_by(model, df, by, None)
            return by_tau.calibration_plot(_told(found), found.by, response)
        return plot(kind, model, self._subsample)

    def report(self) -> str:
        """One self-contained HTML page: the summary, the plots and the settings of the run."""
        from spark_qrsub.report.page import page

        return page(self._model, self._subsample)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as JSON, to a path or a URI. It holds no subject's data."""
        model_file.save(self._model, os.fspath(path))


def _told(answer: comparisons.Answer | Grouped) -> pd.DataFrame:
    for caution in answer.cautions:
        warnings.warn(caution, FitWarning, stacklevel=3)
    return answer.table


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a model that `Fit.save` or `spark-qrsub fit --out` wrote. No code in it is run."""
    return Fit(model_file.load(os.fspath(path)))
