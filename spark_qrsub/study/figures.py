"""The studies' plots, each from its table."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spark_qrsub.report.plots import BLUE, ORANGE, grid_of

_METHODS = {"paper": ('preset="paper"', ORANGE), "default": ("default", BLUE)}
_SAMPLINGS = {"uniform": "--", "optimal": "-"}


def figures(name: str, table: pd.DataFrame) -> dict[str, Figure]:
    """File stems and figures for one experiment; none if it is only a table."""
    if name == "mse":
        return {
            f"mse-{s}": _by_size(rows, f"Scenario {s}") for s, rows in table.groupby("scenario")
        }
    if name == "mix":
        return {name: _by_mix(table)}
    if name == "tables12":
        return {name: _against_paper(table, "sd", table["paper_sd"], "summed SD")}
    if name == "tables34":
        return {name: _against_paper(table, "mse", table["paper_mse_x1000"] / 1000, "MSE")}
    return {}


def own_table(table: pd.DataFrame, method: str) -> Figure:
    return _by_size(table.assign(method=method), "Subsamples against the full-data fit")


def _log_mse(
    axes: Axes, x: pd.Series, rows: pd.DataFrame, line: str, colour: str, label: str
) -> None:
    bars = 2 * rows["mse_mc"] / rows["mse"]
    axes.errorbar(
        x, np.log(rows["mse"]), bars, linestyle=line, color=colour, marker="o", ms=3, label=label
    )


def _finish(figure: Figure, first: Axes, title: str) -> Figure:
    figure.suptitle(f"{title} (bars: 2 Monte Carlo errors)")
    handles, labels = first.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=4, frameon=False, fontsize=9)
    return figure


def _by_size(table: pd.DataFrame, title: str) -> Figure:
    cells = list(table.groupby(["tau", "corr"]))
    figure, panels = grid_of(len(cells), table["corr"].nunique())
    for axes, ((tau, corr), cell) in zip(panels, cells, strict=True):
        for (method, sampling), rows in cell.groupby(["method", "sampling"]):
            label, colour = _METHODS[method]
            _log_mse(axes, rows["size"], rows, _SAMPLINGS[sampling], colour, f"{sampling}, {label}")
        axes.set(title=f"{corr}, τ = {tau:g}", xlabel="r", ylabel="log(MSE)")
    return _finish(figure, panels[0], title)


def _by_mix(table: pd.DataFrame) -> Figure:
    cells = list(table.groupby("scenario"))
    figure, panels = grid_of(len(cells))
    for axes, (scenario, cell) in zip(panels, cells, strict=True):
        for method, rows in cell.groupby("method"):
            label, colour = _METHODS[str(method)]
            _log_mse(axes, rows["mix"], rows, "-", colour, label)
        axes.set(
            title=f"Scenario {scenario}", xlabel="ρ (1 is uniform sampling)", ylabel="log(MSE)"
        )
    return _finish(figure, panels[0], "AR(1), r = 600, τ = 0.5")


def _against_paper(table: pd.DataFrame, column: str, published: pd.Series, what: str) -> Figure:
    figure, (axes,) = grid_of(1)
    figure.set_size_inches(6, 4.5)
    for method, rows in table.groupby("method"):
        label, colour = _METHODS[str(method)]
        bars = 2 * rows[f"{column}_mc"]
        style = {"fmt": "o", "ms": 3, "elinewidth": 0.5, "color": colour, "label": label}
        axes.errorbar(published[rows.index], rows[column], bars, **style)  # type: ignore[arg-type]
    ends = [published.min(), published.max()]
    axes.plot(ends, ends, color="grey", linewidth=0.8, label="equal to the paper")
    axes.set(xlabel=f"{what} in the paper", ylabel=f"{what} here")
    return _finish(figure, axes, "Each cell against the paper")
