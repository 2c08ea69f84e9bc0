"""Short seeded versions of the published studies."""

import numpy as np
import pandas as pd
import pytest

from spark_qrsub.options import Options, Roles
from spark_qrsub.stats.solver.equations import Equations
from spark_qrsub.study import algorithm2, experiments, own_table
from spark_qrsub.study.experiments import EXPERIMENTS
from spark_qrsub.study.figures import figures
from spark_qrsub.study.scenarios import SCENARIOS, Scenario
from tests.panels import fit_panel


def short(name, scenarios, replications, **grid):
    grid = experiments._grid(corr=["ar1"], size=[600], preset=["paper", None], **grid)
    runs = (experiments._on_scenarios(scenarios, grid, [0, k]) for k in range(replications))
    return EXPERIMENTS[name].tabulate(pd.DataFrame([record for run in runs for record in run]))


@pytest.mark.simulation
def test_tables_1_and_2():
    table = short("tables12", [Scenario(s) for s in SCENARIOS], 30, sampling=["optimal", "uniform"])
    paper = table[table.method == "paper"]
    assert np.all(np.abs(paper.sd - paper.paper_sd) < 3.5 * paper.sd_mc)
    mse = table.groupby(["sampling", "method"]).mse.mean()
    assert mse["optimal", "default"] < 0.7 * mse["optimal", "paper"] < 0.7 * mse["uniform", "paper"]
    assert table.failures.sum() == 0 and list(figures("tables12", table)) == ["tables12"]


@pytest.mark.simulation
def test_tables_3_and_4():
    table = short("tables34", [Scenario("I", 10), Scenario("IV", 10)], 20, penalty=["alasso"])
    paper = table[table.method == "paper"]
    assert (table.sensitivity == 1).all()
    assert np.all(np.abs(paper.mse - paper.paper_mse_x1000 / 1000) < 3.5 * paper.mse_mc)


@pytest.mark.simulation
def test_selection_keeps_a_weak_effect():
    study = EXPERIMENTS["selection"]
    # The defaults run in every third replication.
    table = study.tabulate(pd.DataFrame([r for k in (0, 3) for r in study.replicate([0, k])]))
    assert table.query("method == 'default' and model == 'weak'").weak_kept.tolist() == [1, 1]


@pytest.mark.classic
def test_a_large_table_is_studied_by_whole_fits(table, monkeypatch):
    monkeypatch.setattr(own_table, "_SHIPPED_BYTES", 0)
    result = own_table.study(table, "y ~ x + z + g", Roles("id"), Options(), [800], 1)
    assert result.mse.mse.between(1e-5, 0.1).all()
    np.testing.assert_allclose(result.selection["r=800"], [1, 2, -1, 1, 0], atol=0.25)


@pytest.mark.parametrize(
    ("name", "column", "low", "high"),
    [
        ("spreads", "coverage", 0.85, 0.99),  # a withheld error counts as covering
        ("ties", "rejected", 0, 0.15),
        ("ties", "withheld", 0.3, 0.4),  # the 7 cells of 21 that lie on a pile
        ("alarms", "any", 0.2, 0.3),  # the one table in five with something wrong
    ],
)
@pytest.mark.simulation
def test_a_few_replications_land_where_many_do(name, column, low, high):
    study = EXPERIMENTS[name]
    table = study.tabulate(pd.DataFrame([r for k in range(2) for r in study.replicate([0, k])]))
    assert (table.replications == 2).all() and low <= table[column].mean() <= high


def test_algorithm_2_stops_near_the_active_sets_root():
    panel = Scenario("I", 10).draw(10_000, np.random.default_rng(0))
    settings = {"intercept": False, "size": 10_000, "preset": "paper"}
    plain = fit_panel(panel, **settings)
    ours = fit_panel(panel, penalty="alasso", penalty_strength=0.01, **settings)
    equations = Equations(panel, 0.5, plain.solutions[0].correlation)
    h = np.linalg.norm(panel.x, axis=1) / 100
    root = algorithm2.iterate(equations, h, plain.coefficients[0], 0.01, 1e-6)
    np.testing.assert_allclose(root, ours.coefficients[0], atol=2e-5)
    assert np.abs(root - plain.coefficients[0]).max() > 1e-3
