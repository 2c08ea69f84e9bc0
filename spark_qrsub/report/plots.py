"""The plots of a fit. They use no pyplot state, so they need no display and leak no figures."""

from __future__ import annotations

import io
import math
import warnings

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, NullFormatter

from spark_qrsub.errors import InputError
from spark_qrsub.model import Model
from spark_qrsub.postestimation.comparisons import simultaneous

BLUE, ORANGE = "#0072b2", "#d55e00"  # told apart with any colour vision
MOST_PANELS = 32
_MOST_LABELS = 10
_WHY = {"removed": "removed", "withheld": "error withheld"}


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
    raise InputError(
        "kind must be 'coefficients', 'curves', 'effects', 'calibration', 'path' or "
        f"'probabilities', not {kind!r}."
    )


def plain(name: str) -> str:
    """Short, and with no pair of dollar signs for matplotlib to typeset."""
    name = "".join(c if c.isprintable() else " " for c in name)
    return (name if len(name) <= 36 else f"{name[:17]}…{name[-18:]}").replace("$", r"\$")


def _coefficients(model: Model) -> Figure:
    tidy = model.tidy().assign(removed=model.removed.ravel(), withheld=model.tied.ravel())
    if model.joint.groups:
        band = simultaneous(model, 0.95)
        tidy = tidy.assign(band_low=band["conf_low"], band_high=band["conf_high"])
    names = model.design.names
    kept = [name for k, name in enumerate(names) if not model.removed[:, k].all()] or names
    terms = [tidy[tidy["term"] == name] for name in kept[:MOST_PANELS]]
    figure = _forest(terms) if len(model.options.tau) == 1 else _against_tau(terms)
    title = f"{plain(model.response.text)}: coefficients and 95% intervals"
    title += f" at τ = {model.options.tau[0]:g}" if len(model.options.tau) == 1 else ""
    left_out = {"removed by the penalty": len(names) - len(kept), "more": len(kept) - len(terms)}
    if counts := [f"{count} {why}" for why, count in left_out.items() if count]:
        title += f"\nterms not shown: {', and '.join(counts)}"
    figure.suptitle(title, size=11)
    if model.joint.groups:
        shades = [Patch(color=BLUE, alpha=alpha, lw=0) for alpha in (0.33, 0.12)]
        labels = ["at each τ alone", "at all τ at once"]
        figure.legend(
            shades, labels, loc="outside lower center", ncols=2, frameon=False, fontsize=9
        )
    return figure


def _against_tau(terms: list[pd.DataFrame]) -> Figure:
    figure, panels = grid_of(len(terms), 2 if len(terms) == 4 else 3 if len(terms) <= 12 else 4)
    for axes, rows in zip(panels, terms, strict=True):
        taus = rows["tau"]
        axes.fill_between(taus, rows["conf_low"], rows["conf_high"], color=BLUE, alpha=0.24, lw=0)
        if "band_low" in rows:
            axes.fill_between(
                taus, rows["band_low"], rows["band_high"], color=BLUE, alpha=0.12, lw=0
            )
            axes.vlines(taus, rows["band_low"], rows["band_high"], color=BLUE, alpha=0.25, lw=0.8)
        axes.vlines(taus, rows["conf_low"], rows["conf_high"], color=BLUE, linewidth=0.8)
        axes.plot(taus, rows["estimate"], color=BLUE, marker="o", markersize=4)
        for why, marker in (("removed", "x"), ("withheld", "s")):
            if len(marked := rows[rows[why]]):
                axes.plot(marked["tau"], marked["estimate"], marker, color=ORANGE, label=_WHY[why])
                axes.legend(frameon=False, fontsize=8)
        low, high = axes.get_ylim()
        if low < 0 < high:
            axes.axhline(0, color="grey", linewidth=0.8)
        name = plain(rows["term"].iloc[0])
        axes.set_title(name, fontsize=10 if len(name) <= 28 else 8)
        axes.set(xlabel="τ", xlim=(0, 1))
    return figure


def _forest(terms: list[pd.DataFrame]) -> Figure:
    """A row for each term, on a scale of its own, with the zeros in one line."""
    figure, panels = grid_of(len(terms), 1)
    figure.set_size_inches(7, 0.55 * len(terms) + 0.9)
    for axes, rows in zip(panels, terms, strict=True):
        ends = rows[["conf_low", "estimate", "conf_high"]].to_numpy()[0]
        axes.plot(ends, np.zeros(3), color=BLUE, marker="o", markersize=5, markevery=[1])
        axes.axvline(0, color="grey", linewidth=0.8)
        if rows["withheld"].any():
            axes.text(0.01, 0.5, _WHY["withheld"], color=ORANGE, size=8, transform=axes.transAxes)
        reach = 1.1 * np.nanmax(np.abs(ends)) or 1.0
        axes.set(xlim=(-reach, reach))
        axes.set_yticks([0], [plain(rows["term"].iloc[0])], fontsize=10)
        axes.spines["left"].set_visible(False)
        axes.tick_params(left=False)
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
        axes.set(xscale="log", xlabel="λ", ylabel="estimate, relative to the left end")
        axes.set_title(f"τ = {tau:g}", fontsize=10)
        axes.yaxis.label.set_fontsize(8)
    labels = [plain(names[k]) for k in order[:_MOST_LABELS]]
    handles = [*lines[:_MOST_LABELS], chosen]
    panels[min(2, len(panels) - 1)].legend(
        handles, [*labels, "chosen λ"], frameon=False, fontsize=8, loc=2, bbox_to_anchor=(1, 1)
    )
    figure.suptitle("Adaptive lasso path", size=11)
    return figure


def _probabilities(model: Model, probability: np.ndarray) -> Figure:
    figure, (axes,) = grid_of(1)
    edges = np.geomspace(probability.min() / 1.05, min(probability.max() * 1.05, 1), 41)
    axes.hist(probability, bins=edges.tolist(), color=BLUE)
    uniform = min(model.options.size / model.counts.subjects, 1.0)
    axes.axvline(uniform, color=ORANGE, label="uniform sampling")
    axes.set(xscale="log", xlabel="inclusion probability", ylabel="subjects drawn")
    decades = np.log10(edges[-1] / edges[0])
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if decades < 3 else (1,)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.legend(frameon=False, fontsize=8, loc="lower right", bbox_to_anchor=(1, 1))
    figure.suptitle("Inclusion probabilities", size=11)
    return figure
