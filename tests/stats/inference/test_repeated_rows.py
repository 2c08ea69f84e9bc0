from dataclasses import replace

import numpy as np
import pytest

from spark_qrsub.stats.inference.repeated_rows import pins
from spark_qrsub.stats.panel import Panel
from spark_qrsub.study.hard_panels import scored_panel
from tests.panels import fit_panel, warnings_of
from tests.reference.compare import every_error


def branches(copies, seed):
    """2,000 ordinary subjects, and five outlying ones that each appear under `copies` ids.

    The copies differ in the second term, which has no effect.
    """
    rng = np.random.default_rng(seed)
    size, errors = rng.normal(size=(2005, 3)), rng.normal(size=(2005, 3))
    size[:5] = rng.uniform(50, 150, (5, 1))
    source = np.append(np.repeat(np.arange(5), copies), np.arange(5, 2005))
    size, other = size[source], rng.normal(size=(len(source), 3))
    return Panel.balanced(np.stack([np.ones_like(size), size, other], -1), size + errors[source])


def pinned(panel, **options):
    fit = fit_panel(panel, **options)
    population, to_raw = fit.subjects.population, fit.basis.to_raw
    return [pins(population, solution, to_raw, fit.dither) for solution in fit.solutions]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "more", [{}, {"size": 800}, {"size": 800, "refine": True}, {"penalty": "alasso"}]
)
def test_copies_of_outlying_rows_pin_their_term_alone(more, seed):
    assert [pin.term for pin in pinned(branches(60, seed), **more)[0]] == [1]


def test_the_warning_names_the_term_and_the_cause_and_does_not_blame_ties():
    found = warnings_of(branches(60, 0))
    assert "repeated rows of very high leverage pin the coefficient of x1," in found
    assert "under 60 subjects" in found and "ties" not in found


def test_on_the_college_scorecard_each_error_is_near_the_bootstraps_or_is_named():
    found = every_error("scorecard")
    assert list(found.warned) == list(found.term == "count_working")
    assert found.ratio[~found.warned].between(0.75, 1.3).all()


def test_a_weighted_sample_of_rows_that_favours_leverage_shows_the_same():
    fit = fit_panel(branches(60, 0))
    panel, rng = fit.subjects.panel, np.random.default_rng(0)
    chance = np.where(np.abs(panel.x[:, 1]) > 1, 0.8, 0.2)
    rows = np.flatnonzero(rng.random(panel.rows) < chance)
    count = len(rows)
    sample = Panel(
        panel.x[rows], panel.y[rows], np.arange(count + 1), np.zeros(count), 1 / chance[rows]
    )
    assert [pin.term for pin in pins(sample, fit.solutions[0], fit.basis.to_raw, 0.0)] == [1]


def test_outlying_rows_that_are_not_repeated_pin_nothing():
    assert pinned(branches(1, 0), tau=[0.25, 0.5, 0.75]) == [[], [], []]


@pytest.mark.parametrize("dither", [None, 1])
def test_tied_scores_in_a_rare_level_are_not_copies(dither):
    panel, _ = scored_panel("five points", 0, 3000, np.random.default_rng(0))
    rare = panel.spread(np.arange(panel.subjects) < 60)
    x = np.column_stack([panel.x[:, 0], rare, rare * panel.wave])
    assert pinned(replace(panel, x=x, y=panel.y + 10 * rare), dither=dither) == [[]]
