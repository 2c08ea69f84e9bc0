"""The plots of a fit. They use no pyplot state, so they need no display and leak no figures."""

from __future__ import annotations

import io
import math
import warnings

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spark_qrsub.errors import InputError
from spark_qrsub.model import Model

BLUE, ORANGE = "#0072b2", "#d55e00"  # told apart with any colour vision
_MOST_PANELS = 24
_MOST_LABELS = 10


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows it without pyplot's inline backend."""
        return png(self)


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        # A name in a script that the font lacks shows as boxes here, and in full in the tables.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(buffer, format="png", dpi=110)
    return buffer.getvalue()


def grid_of(count: int, columns: int = 3) -> tuple[Figure, list[Axes]]:
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = _Figure(figsize=(max(3.3 * columns, 5.5), 2.5 * rows + 0.6), layout="constrained")
    panels = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=8)
    return figure, panels


def kinds(model: Model, subsample: pd.DataFrame | None) -> list[str]:
    """The plots that have something to show for this fit."""
    varied = subsample is not None and subsample["probability"].nunique() > 1
    return ["coefficients", *["path"] * bool(model.paths), *["probabilities"] * varied]


def plot(kind: str, model: Model, subsample: pd.DataFrame | None) -> Figure:
    if kind == "coefficients":
        return _coefficients(model)
    if kind == "path":
        if not model.paths:
            raise InputError('There is no path to plot: fit with penalty="alasso".')
        return _path(model)
    if kind == "probabilities":
        if subsample is None:
            raise InputError("A loaded model holds no subject's probability, so none to plot.")
        return _probabilities(model, subsample["probability"].to_numpy())
    raise InputError(f"kind must be 'coefficients', 'path' or 'probabilities', not {kind!r}.")


def _plain(name: str) -> str:
    """Short, and with no pair of dollar signs for matplotlib to typeset."""
    name = "".join(c if c.isprintable() else " " for c in name)
    return (name if len(name) <= 36 else f"{name[:17]}…{name[-18:]}").replace("$", r"\$")


def _coefficients(model: Model) -> Figure:
    tidy, names, taus = model.tidy(), model.design.names, model.options.tau
    shown = names[:_MOST_PANELS]
    figure, panels = grid_of(len(shown), 2 if len(shown) == 4 else 3 if len(shown) <= 12 else 4)
    for axes, name in zip(panels, shown, strict=True):
        rows = tidy[tidy["term"] == name]
        axes.fill_between(taus, rows["conf_low"], rows["conf_high"], color=BLUE, alpha=0.15, lw=0)
        axes.vlines(taus, rows["conf_low"], rows["conf_high"], color=BLUE, linewidth=0.8)
        axes.plot(taus, rows["estimate"], color=BLUE, marker="o", markersize=4)
        low, high = axes.get_ylim()
        if low < 0 < high:
            axes.axhline(0, color="grey", linewidth=0.8)
        axes.set_title(_plain(name), fontsize=10)
        axes.set(xlabel="τ", xlim=(0, 1))
    cut = f", first {len(shown)} of {len(names)} terms" if len(shown) < len(names) else ""
    figure.suptitle(f"{_plain(model.response.text)}: coefficients and 95% intervals{cut}", size=11)
    return figure


def _path(model: Model) -> Figure:
    """Each term over its value at the weak end, which puts all units on one scale."""
    names, first = model.design.names, int(model.design.intercept)
    figure, panels = grid_of(len(model.paths))
    figure.set_figwidth(figure.get_figwidth() + 1.5)
    # The legend has room for the terms that stay longest.
    stay = sum((path.coefficients != 0).sum(axis=0) for path in model.paths)
    order = first + np.argsort(-np.asarray(stay)[first:], kind="stable")
    for axes, tau, path in zip(panels, model.options.tau, model.paths, strict=True):
        last = path.coefficients[-1]
        shares = path.coefficients / np.where(last != 0, last, np.inf)
        lines = [
            axes.plot(path.strengths, shares[:, k], color=f"C{n}" if n < _MOST_LABELS else "0.8")[0]
            for n, k in enumerate(order)
        ]
        chosen = axes.axvline(path.strengths[path.chosen], color="black", linestyle=":")
        axes.set(xscale="log", xlabel="λ", ylabel="share of the estimate at the least λ")
        axes.set_title(f"τ = {tau:g}", fontsize=10)
        axes.yaxis.label.set_fontsize(8)
    labels = [_plain(names[k]) for k in order[:_MOST_LABELS]]
    handles = [*lines[:_MOST_LABELS], chosen]
    panels[min(2, len(panels) - 1)].legend(
        handles, [*labels, "chosen λ"], frameon=False, fontsize=8, loc=2, bbox_to_anchor=(1, 1)
    )
    figure.suptitle("Adaptive lasso path", size=11)
    return figure


def _probabilities(model: Model, probability: np.ndarray) -> Figure:
    figure, (axes,) = grid_of(1)
    edges = np.geomspace(probability.min() / 1.05, probability.max() * 1.05, 41)
    axes.hist(probability, bins=edges.tolist(), color=BLUE)
    uniform = min(model.options.size / model.counts.subjects, 1.0)
    axes.axvline(uniform, color=ORANGE, label="uniform sampling")
    axes.set(xscale="log", xlabel="inclusion probability", ylabel="subjects drawn")
    axes.legend(frameon=False, fontsize=8)
    figure.suptitle("Inclusion probabilities", size=11)
    return figure
