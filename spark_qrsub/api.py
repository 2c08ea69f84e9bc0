"""The two entry points. docs/interface.md describes every option."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import pandas as pd

from spark_qrsub.errors import FitWarning
from spark_qrsub.options import settings_from
from spark_qrsub.pipeline import fit_table, sample_table
from spark_qrsub.result import Fit

if TYPE_CHECKING:
    from pyspark.sql import DataFrame


def quantreg(
    df: DataFrame | pd.DataFrame | Any,
    formula: str,
    subject: str | Iterable[str],
    *,
    time: str | None = None,
    time_order: Iterable[str | float] | None = None,
    tau: float | Iterable[float] = 0.5,
    corr: str = "independence",
    size: int = 5000,
    seed: int = 0,
    pilot_size: int | None = None,
    mix: float = 0.15,
    sampling: str = "optimal",
    penalty: str | None = None,
    penalty_strength: float | None = None,
    keep: str | Iterable[str] | None = None,
    refine: bool = False,
    weights: str | None = None,
    cluster: str | Iterable[str] | None = None,
    dither: float | str | None = None,
    preset: str | None = None,
    engine: str = "auto",
) -> Fit:
    """Fit linear quantile regression to a long-format table, from a subsample of its subjects.

    Args:
        df: One row for each observation, in any order: Spark, pandas, polars, Arrow or pandas
            on Spark.
        formula: Such as "y ~ x + log(z) + C(group)". "- 1" drops the intercept.
        subject: The id column, or a list such as household and person. Subjects are drawn whole,
            and standard errors clustered by them.
        time: The column that orders a subject's visits. Needed for "ar1", "ma1" and lags.
        time_order: The time column's labels, earliest first, where their order is not evident.
        tau: One quantile or several, which share the subsample.
        corr: The working correlation: "independence", "exchangeable", "ar1" or "ma1".
        size: The expected number of subjects drawn. At least n uses every subject.
        seed: With the ids and the data, it decides the draw.
        pilot_size: The expected subjects in the pilot: 400, or 20 a term if that is more.
        mix: The share of `size` that is spread uniformly.
        sampling: "optimal", "exact" (scores every subject) or "uniform".
        penalty: "alasso" selects columns with the adaptive lasso. "group" keeps or drops all the
            columns of a term, such as a factor or a spline, together.
        penalty_strength: λ. By default BIC chooses it.
        keep: Terms that the penalty does not touch, such as the treatment.
        refine: Go on to the full-data estimator, in a few passes over the table.
        weights: A column of positive weights, which may differ among a subject's rows.
        cluster: A column that links rows besides the subject, such as a school or a year, or a
            list of two. The standard errors then allow for it. No estimate changes.
        dither: Fit the response plus uniform noise of this width: the step of a score or count.
            "auto" takes the step of the response's grid, and adds no noise if there is none.
        preset: "paper" for the paper's literal bandwidth, criterion and BIC.
        engine: "spark", "local", or "auto" for where the table is. Both draw the same subjects.

    Raises:
        InputError: For a fault in the table or the options.
        ConvergenceError: If the equations could not be solved.
    """
    settings = settings_from(locals())
    fit = Fit(*fit_table(df, formula, *settings, engine=engine))
    _warn(fit.warnings)
    return fit


def draw_subsample(
    df: DataFrame | pd.DataFrame | Any,
    formula: str,
    subject: str | Iterable[str],
    *,
    time: str | None = None,
    time_order: Iterable[str | float] | None = None,
    tau: float | Iterable[float] = 0.5,
    corr: str = "independence",
    size: int = 5000,
    seed: int = 0,
    pilot_size: int | None = None,
    mix: float = 0.15,
    sampling: str = "optimal",
    weights: str | None = None,
    dither: float | str | None = None,
    preset: str | None = None,
    engine: str = "auto",
) -> pd.DataFrame:
    """Choose whom to measure: `subject, probability`, a row for each subject drawn.

    Several id columns each keep their own name, in place of `subject`.
    The options are those of `quantreg`. Rows without a response stay eligible, and the pilot
    comes from the subjects that have one. With sampling="uniform" none needs one.
    """
    settings = settings_from(locals())
    drawn, concerns = sample_table(df, formula, *settings, engine)
    _warn(concerns)
    return drawn


def _warn(concerns: Iterable[str]) -> None:
    for concern in concerns:
        warnings.warn(concern, FitWarning, stacklevel=3)
