"""One replication of a grid of settings, and what many replications add up to."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spark_qrsub.errors import ConvergenceError
from spark_qrsub.options import Options
from spark_qrsub.stats.basis import RankDeficient
from spark_qrsub.stats.estimate import Estimates
from spark_qrsub.stats.memory import Sampler
from spark_qrsub.stats.panel import Panel
from spark_qrsub.stats.sampling.pilot import Layout

Record = dict[str, Any]
LABELS = ["corr", "tau", "size", "sampling", "mix", "method"]


def labels(options: Options) -> Record:
    return {
        "corr": options.corr,
        "tau": options.tau[0],
        "size": options.size,
        "sampling": options.sampling,
        "mix": options.mix,
        "method": options.preset or "default",
    }


def fit_grid(
    panel: Panel, layout: Layout, grid: Sequence[Options], seed: Sequence[int]
) -> Iterator[tuple[Options, Estimates | None]]:
    """Fit each setting; None where it failed. Settings of one size share their uniform numbers,
    so that methods are compared on draws that are as alike as they can be."""
    pilot_uniforms = np.random.default_rng([*seed, 0]).random(panel.subjects)
    samplers: dict[Options, Sampler] = {}
    for options in grid:
        key = replace(options, size=0, sampling="", mix=0.0, penalty=None)
        uniforms = np.random.default_rng([*seed, options.size]).random(panel.subjects)
        try:
            if key not in samplers:
                samplers[key] = Sampler(panel, layout, options, pilot_uniforms)
            estimates = samplers[key].fit(options, uniforms)
        except (ConvergenceError, RankDeficient):
            estimates = None
        yield options, estimates


def resample(
    panel: Panel, layout: Layout, grid: Sequence[Options], seed: Sequence[int]
) -> Iterator[Record]:
    """One replication on a panel whose true coefficients are unknown."""
    for options, fit in fit_grid(panel, layout, grid, seed):
        estimate = None if fit is None else fit.coefficients[0]
        yield labels(options) | {"penalized": bool(options.penalty), "estimate": estimate}


def outcome(estimates: Estimates | None, truth: np.ndarray) -> Record:
    """One quantile's estimate beside the truth."""
    if estimates is None:
        return {"estimate": None}
    errors = np.sqrt(np.diag(estimates.covariances[0]))
    return {"estimate": estimates.coefficients[0], "std_error": errors, "truth": truth}


def summarise(records: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """A row for each cell. Columns ending in `_mc` are Monte Carlo standard errors."""
    rows = [
        dict(zip(by, key, strict=True)) | _cell(group)
        for key, group in records.groupby(by, sort=False)
    ]
    return pd.DataFrame(rows)


def _cell(group: pd.DataFrame) -> Record:
    fitted = group[group["estimate"].notna()]
    runs = len(fitted)
    counts = {"replications": runs, "failures": len(group) - runs}
    if runs < 2:
        return counts
    estimate, errors, truth = (np.stack(fitted[c]) for c in ("estimate", "std_error", "truth"))
    miss = estimate - truth
    squared, sd = (miss**2).sum(axis=1), miss.std(axis=0, ddof=1)
    # By the delta method, each run's share of the summed standard deviations.
    shares = ((miss - miss.mean(axis=0)) ** 2 / (2 * np.where(sd > 0, sd, 1))).sum(axis=1)
    kept, real = estimate != 0, truth != 0
    return counts | {
        "bias": miss.mean(),
        "sd": sd.sum(),
        "sd_mc": shares.std(ddof=1) / np.sqrt(runs),
        "mse": squared.mean(),
        "mse_mc": squared.std(ddof=1) / np.sqrt(runs),
        "coverage": (np.abs(miss) < 1.96 * errors)[real].mean(),
        "sensitivity": kept[real].mean(),
        "specificity": (~kept)[~real].mean() if (~real).any() else np.nan,
        "ccr": (kept == real).all(axis=1).mean(),
    }
