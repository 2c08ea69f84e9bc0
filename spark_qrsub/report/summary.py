"""The summary of a fit, as text and as HTML."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator
from html import escape

import numpy as np

from spark_qrsub.model import Model
from spark_qrsub.postestimation.comparisons import comparable, equal_slopes
from spark_qrsub.postestimation.within_between import pairs, within_less_between

_TITLE = "Quantile regression for longitudinal data"
_HEADER = ("term", "estimate", "std. error", "t", "p-value", "2.5%", "97.5%")
_WIDTH = 100
_QUESTION = "Do the effects differ between quantiles?"
_TEST_HEADER = ("term", "Wald statistic", "df", "p-value")
_PANEL_QUESTION = "Do the effects within subjects differ from those between them?"
_PANEL_HEADER = ("difference", "tau", "estimate", "std. error", "p-value")
_PANEL_READING = (
    "A small p-value means that subjects with different means of the variable also differ in ways "
    "that the model lacks. Rely on within() then: the variable alone would mix the two effects."
)


class Summary(str):
    """Text that also shows itself unquoted at a prompt, and as tables in a notebook."""

    _model: Model

    def __new__(cls, model: Model) -> Summary:
        summary = super().__new__(cls, "\n".join(_lines(model)))
        summary._model = model
        return summary

    def __getnewargs__(self) -> tuple[Model]:  # type: ignore[override]
        return (self._model,)

    def __repr__(self) -> str:
        return str.__str__(self)

    def _repr_html_(self) -> str:
        return "\n".join(_html(self._model))


def _facts(model: Model) -> Iterator[tuple[str, str]]:
    counts, options, roles = model.counts, model.options, model.roles
    yield "Formula", model.formula
    subjects = f"{counts.subjects:,} subjects ({roles.subject_name})"
    yield "Table", f"{counts.rows:,} usable rows of {subjects}"
    causes = "; ".join(f"{count:,} where {cause}" for cause, count in counts.dropped.items())
    total = f"{sum(counts.dropped.values()):,} rows"
    if len(counts.dropped) == 1:
        yield "Dropped", f"{total} where {next(iter(counts.dropped))}"
    else:
        yield "Dropped", f"{total}: {causes}" if causes else "no rows"
    if references := model.design.references:
        yield "Reference", "; ".join(f"{v.columns[0]} = {level}" for v, level in references)
    everyone = options.size >= counts.subjects
    drawn = (
        f"{counts.drawn_subjects:,} subjects, {counts.drawn_rows:,} rows ({options.sampling}, "
        f"size {options.size:,}, pilot {counts.pilot_subjects:,}, seed {options.seed})"
    )
    yield "Subsample", "none: every subject is used" if everyone or counts.passes else drawn
    if counts.passes:
        passes = "1 pass" if counts.passes == 1 else f"{counts.passes} passes"
        yield "Refined", f"to the full-data estimator in {passes}"
    if roles.weights:
        yield "Weights", roles.weights
    if options.dither:
        yield "Dither", f"{options.dither:g}: the response plus uniform noise of that width"
    yield "Correlation", options.corr
    if options.penalty:
        choice = "BIC" if options.penalty_strength is None else "the user"
        kind = "adaptive group lasso" if options.penalty == "group" else "adaptive lasso"
        spared = f"; not on {', '.join(options.keep)}" if options.keep else ""
        yield "Penalty", f"{kind}, lambda chosen by {choice}{spared}"
    if options.preset:
        yield "Preset", "the paper's literal method"
    noise = "" if everyone or counts.passes else ", including the subsampling noise"
    by = " and ".join(f"{name} ({count:,} clusters)" for name, count in model.clustered_by.items())
    by = by if model.clustering else "subject"
    yield (
        "Std. errors",
        f"clustered by {by}{noise}; t on {model.clusters - 1:,} df",
    )
    yield "Engine", "Spark" if model.engine == "spark" else "local, in memory"
    for note in model.notes:
        yield "Note", note
    if options.corr != "independence":
        yield (
            "Note",
            (
                "This working correlation assumes that a visit's error is unrelated to the "
                "covariates of the subject's other visits. If in doubt, compare with independence."
            ),
        )


def _tables(model: Model) -> Iterator[tuple[str, list[tuple[str, ...]]]]:
    tidy = model.tidy()
    for k, tau in enumerate(model.options.tau):
        caption = f"tau = {tau:g}"
        if model.options.corr != "independence":
            caption += f", working correlation {model.correlations[k]:.3f}"
        if model.paths:
            caption += f", lambda = {model.paths[k].strengths[model.paths[k].chosen]:.4g}"
        if model.r1 and (r1 := model.r1[k]) is not None:
            digits, sign = (3, "=") if model.r1_exact else (2, "about")
            caption += f", R1 {sign} {round(r1, digits) + 0:.{digits}f}"
        rows: list[tuple[str, ...]] = []
        why = np.where(model.removed[k], "removed", np.where(model.tied[k], "withheld", ""))
        for j, cells in enumerate(tidy[tidy["tau"] == tau].to_numpy()):
            _, term, estimate, error, t, p, low, high = cells
            if np.isnan(error):
                rows.append((term, f"{estimate:g}", str(why[j]), *[""] * 4))
                continue
            shown = [_number(value, error) for value in (estimate, error, low, high)]
            statistic = f"{t:.2f}" if abs(t) < 1e5 else f"{t:.1e}"
            rows.append((term, *shown[:2], statistic, _p_value(p), *shown[2:]))
        yield caption, rows


def _questions(model: Model) -> Iterator[tuple[str, list[tuple[str, ...]], list[str]]]:
    """Each test's title, its rows under their header, and the sentences that explain them."""
    if comparable(model):
        tests, sentences = _comparison(model)
        yield _QUESTION, [_TEST_HEADER, *tests], sentences
    if pairs(model.design):
        rows: list[tuple[str, ...]] = [_PANEL_HEADER]
        for term, tau, estimate, error, p in within_less_between(model).itertuples(index=False):
            cells = ("not tested", "", "")
            if not np.isnan(p):
                cells = (_number(estimate, error), _number(error, error), _p_value(p))
            rows.append((term, f"{tau:g}", *cells))
        yield _PANEL_QUESTION, rows, [_PANEL_READING]


def _comparison(model: Model) -> tuple[list[tuple[str, ...]], list[str]]:
    """The test of equal slopes: its rows, and the sentences that explain them."""
    answer = equal_slopes(model)
    rows: list[tuple[str, ...]] = [
        (term, "not tested", "", "") if np.isnan(p) else (term, f"{w:.1f}", str(df), _p_value(p))
        for term, w, df, p in answer.table.itertuples(index=False)
    ]
    reading = (
        "Each row tests that the term's coefficients are equal at all "
        f'{len(model.options.tau)} quantiles, and "all" that every slope is. A small p-value means '
        "that the effect differs between low and high values of the response, so the term changes "
        "its spread or shape. A large one means that no difference was shown. The p-values "
        "allow for noise in the covariance, so they are not those of a chi-square table."
    )
    return rows, [reading, *answer.cautions]


def _number(value: float, error: float) -> str:
    """To the third digit of its standard error."""
    decimals = 2 - int(np.floor(np.log10(error)))
    return f"{value:.{max(decimals, 0)}f}" if -6 < decimals < 9 else f"{value:.4e}"


def _p_value(p: float) -> str:
    return "<0.001" if p < 0.001 else f"{p:.3f}"


def _printable(text: str) -> str:
    """Names come from data, and a control character in one would be obeyed by a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _wrapped(label: str, text: str, indent: int) -> str:
    return textwrap.fill(
        _printable(" ".join(text.split())),
        _WIDTH,
        initial_indent=label.ljust(indent),
        subsequent_indent=" " * indent,
        break_on_hyphens=False,
        break_long_words=False,
    )


def _aligned(rows: list[tuple[str, ...]], widths: list[int]) -> Iterator[str]:
    for term, *cells in rows:
        padded = (cell.rjust(width) for cell, width in zip(cells, widths[1:], strict=True))
        yield "  ".join(["", term.ljust(widths[0]), *padded]).rstrip()


def _lines(model: Model) -> Iterator[str]:
    yield from (_TITLE, "")
    for label, text in _facts(model):
        yield _wrapped(label, text, 13)
    tables = [
        (caption, [_HEADER, *((_printable(row[0]), *row[1:]) for row in rows)])
        for caption, rows in _tables(model)
    ]
    widths = [max(len(row[k]) for _, rows in tables for row in rows) for k in range(len(_HEADER))]
    for caption, rows in tables:
        yield from ("", caption, *_aligned(rows, widths))
    for question, tests, sentences in _questions(model):
        tests = [(_printable(row[0]), *row[1:]) for row in tests]
        widths = [max(map(len, column)) for column in zip(*tests, strict=True)]
        yield from ("", question, *_aligned(tests, widths), "")
        yield from (_wrapped("", sentence, 2) for sentence in sentences)
    if model.warnings:
        yield from ("", "Warnings")
        yield from (_wrapped("  -", warning, 4) for warning in model.warnings)


def _html(model: Model) -> Iterator[str]:
    left, right = 'style="text-align:left"', 'style="text-align:right"'

    def row(tag: str, cells: tuple[str, ...]) -> str:
        shown = (f"<{tag} {right if k else left}>{escape(c)}</{tag}>" for k, c in enumerate(cells))
        return f"<tr>{''.join(shown)}</tr>"

    # tex2jax_ignore keeps a notebook from typesetting a name that holds dollar signs.
    yield f'<div class="qrsub tex2jax_ignore mathjax_ignore"><h3>{_TITLE}</h3><table class="facts">'
    for label, text in _facts(model):
        yield f"<tr><th {left}>{label}</th><td {left}>{escape(text)}</td></tr>"
    yield "</table>"
    if model.warnings:
        items = "".join(f"<li>{escape(warning)}</li>" for warning in model.warnings)
        yield f'<div class="warnings"><h4>Warnings</h4><ul>{items}</ul></div>'
    for question, (header, *tests), sentences in _questions(model):
        yield f'<h4>{question}</h4><table class="terms">{row("th", header)}'
        yield from (*(row("td", cells) for cells in tests), "</table>")
        yield from (f"<p>{escape(sentence)}</p>" for sentence in sentences)
    for caption, rows in _tables(model):
        yield f'<h4>{caption}</h4><table class="terms">{row("th", _HEADER)}'
        yield from (row("td", cells) for cells in rows)
        yield "</table>"
    yield "</div>"
