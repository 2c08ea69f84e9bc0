"""A result from a pandas frame without Spark, for formulas of plain columns."""

import numpy as np

from spark_qrsub import Fit
from spark_qrsub.formula.parse import build_design, parse_formula
from spark_qrsub.model import Counts, Model, PenaltyPath
from spark_qrsub.options import Options, Roles
from spark_qrsub.postestimation.terms import formula_terms
from spark_qrsub.stats.inference.kept import kept_for_tests
from spark_qrsub.stats.panel import Panel, starts_of
from tests.panels import fit_panel


def fit_frame(frame, formula, **options):
    """The subject is `id` and the time `t`. Every subject is used unless `size` says otherwise."""
    frame, parsed = frame.sort_values(["id", "t"]), parse_formula(formula)
    values = {v: frame[v.columns[0]] for v in parsed.variables}
    levels = {
        v: sorted(set(column))
        for v, column in values.items()
        if v.categorical or column.dtype.kind not in "biuf"
    }
    design = build_design(parsed, levels)
    codes = [values[f.variable].map(f.levels.index).to_numpy(int) for f in design.factors]
    x = design.matrix(len(frame), [values[v].to_numpy(float) for v in design.numbers], codes)
    starts, wave = starts_of(frame.id.to_numpy()), np.unique(frame.t, return_inverse=True)[1]
    y = frame[parsed.response.text].to_numpy(float)
    panel, options = Panel(x, y, starts, wave, np.ones(len(starts) - 1)), {"size": 10**6} | options
    found = fit_panel(panel, intercept=design.intercept, **options)
    joint, support = kept_for_tests(found, formula_terms(formula, design).values())
    drawn, to_raw = found.subjects.panel, found.basis.to_raw
    model = Model(
        formula=formula,
        roles=Roles.checked(subject="id", time="t"),
        options=Options.checked(**options),
        response=parsed.response,
        design=design,
        coefficients=found.coefficients,
        covariances=found.covariances,
        correlations=tuple(solution.correlation.alpha for solution in found.solutions),
        paths=tuple(
            PenaltyPath(p.strengths, p.betas @ to_raw.T, p.bic, p.chosen) for p in found.paths
        ),
        counts=Counts(panel.subjects, panel.rows, {}, 0, drawn.subjects, drawn.rows, found.passes),
        notes=(),
        warnings=(),
        version="0",
        joint=joint,
        support=support,
    )
    return Fit(model)
