"""Average effects and shares below, drawn against τ."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spark_qrsub.report.growth_chart import setting
from spark_qrsub.report.plots import BLUE, MOST_PANELS, ORANGE, grid_of, plain

_COLOURS = (BLUE, ORANGE, "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "black", "grey")
_DODGE = 0.012  # of τ, so that the groups' intervals do not hide each other


def effects_plot(table: pd.DataFrame, by: list[str], response: str) -> Figure:
    """A panel for each effect, and a line for each group."""
    effects = _split(table, ["term", "contrast"])
    figure, panels = _panels(len(effects))
    for axes, rows in zip(panels, effects, strict=False):
        groups = _split(rows, by)
        shown = groups[: len(_COLOURS)]
        for k, (own, colour) in enumerate(zip(shown, _COLOURS, strict=False)):
            taus = own["tau"] + _DODGE * (k - (len(shown) - 1) / 2)
            ends = own[["estimate", "conf_low", "conf_high"]]
            _line(axes, taus, ends, colour, _named(own, by, ", "))
        low, high = axes.get_ylim()
        if low < 0 < high:
            axes.axhline(0, color="grey", linewidth=0.8)
        title = ": ".join(map(plain, rows[["term", "contrast"]].iloc[0]))
        axes.set_title(title if len(title) <= 32 else title.replace(": ", ":\n", 1), fontsize=10)
    if by:
        lines = panels[0].get_legend_handles_labels()
        columns = min(len(shown), 2 if len(panels) < 2 or len(by) > 1 else 4)
        figure.legend(*lines, loc="outside lower center", ncols=columns, frameon=False, fontsize=9)
    left_out = {"effects": len(effects) - len(panels), "groups": len(groups) - len(shown)}
    return _titled(figure, f"{plain(response)}: average effects and 95% intervals", left_out)


def calibration_plot(table: pd.DataFrame, by: list[str], response: str) -> Figure:
    """A panel for each group. Where the model is right, the shares lie on the diagonal."""
    groups = _split(table, by)
    figure, panels = _panels(len(groups))
    for axes, rows in zip(panels, groups, strict=False):
        _line(axes, rows["tau"], rows[["share_below", "share_low", "share_high"]], BLUE, "")
        axes.plot([0, 1], [0, 1], color="grey", linewidth=0.8, zorder=0)
        axes.set(ylim=(0, 1), ylabel="share below")
        axes.set_title(_named(rows, by, "\n"), fontsize=10)
    title = f"{plain(response)}: shares below the fitted quantiles"
    title += ", and 95% intervals" * bool(table["share_low"].notna().any())
    return _titled(figure, title, {"groups": len(groups) - len(panels)})


def _split(table: pd.DataFrame, names: list[str]) -> list[pd.DataFrame]:
    """In the table's order, with a missing value as a group."""
    keys = [table[name].astype(str).fillna("") for name in names] or np.zeros(len(table))
    return [rows for _, rows in table.groupby(keys[0] if len(names) == 1 else keys, sort=False)]


def _panels(count: int) -> tuple[Figure, list[Axes]]:
    count = min(count, MOST_PANELS)
    figure, panels = grid_of(count, 2 if count == 4 else 3 if count <= 12 else 4)
    figure.set_figheight(figure.get_figheight() + 0.5)
    for axes in panels:
        axes.set(xlabel="τ", xlim=(0, 1))
    return figure, panels


def _line(axes: Axes, taus: pd.Series, ends: pd.DataFrame, colour: str, label: str) -> None:
    estimate, low, high = ends.to_numpy().T
    axes.fill_between(taus, low, high, color=colour, alpha=0.15, lw=0)
    axes.vlines(taus, low, high, color=colour, linewidth=0.8)
    axes.plot(taus, estimate, color=colour, marker="o", markersize=3.5, label=label)


def _named(rows: pd.DataFrame, by: list[str], between: str) -> str:
    values = (rows[name].iloc[0] for name in by)
    shown = ("missing" if pd.isna(value) else value for value in values)
    return between.join(setting(name, value, " ") for name, value in zip(by, shown, strict=True))


def _titled(figure: Figure, title: str, left_out: dict[str, int]) -> Figure:
    if counts := [f"{count} more {what}" for what, count in left_out.items() if count]:
        title += f"\nnot shown: {' and '.join(counts)}"
    figure.suptitle(title, size=11)
    return figure
