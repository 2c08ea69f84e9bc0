"""Print the tables of docs/performance.md from results.json, and draw its plot."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.peers import PEERS
from spark_qrsub.report.plots import BLUE, ORANGE, grid_of, png

HERE = Path(__file__).parent
OURS = {
    "three": "optimal",
    "three_ar1": "optimal, AR(1)",
    "uniform": "uniform, equal size",
    "uniform_equal_time": "uniform, equal time",
    "refined": "optimal, then refine",
}
OTHERS = PEERS | {"mllib": "MLlib least squares (one fit)"}


def targets(runs, seconds):
    def stage(case, name):
        return np.median([stages[name] for stages in runs[runs.case == case].stages])

    def ratio(label, case, over, most):
        measured = seconds[case] / seconds[over]
        return label, f"{seconds[case]:.1f} s / {seconds[over]:.1f} s", measured, most

    fastest = seconds[seconds.index.isin(PEERS)].idxmin()
    driver = runs[runs.case == "large_refined"].driver_mb.max() / 1024
    return [
        ratio("One τ, in floors", "base", "floor_base", 4),
        ratio("Nine τ, over one", "nine", "base", 1.3),
        ratio("Three τ with AR(1), over the fastest peer", "three_ar1", fastest, 1 / 3),
        ratio("Three τ refined, over the fastest peer", "refined", fastest, 1),
        ratio("One τ refined with AR(1), in floors", "refined_ar1", "floor_base", None),
        ratio("100M rows, over 10M", "large", "base", 11),
        ratio("100M rows, in floors", "large", "floor_large", None),
        ("Python on the driver up to 100M rows refined, GB", "", driver, 1),
        ratio("100M rows refined, in floors", "large_refined", "floor_large", None),
        ratio("Rows shuffled, over the base", "shuffled", "base", 1.5),
        ratio("Text ids, over the base", "text_ids", "base", 1.5),
        ratio("2% of rows incomplete, over the base", "missing", "base", None),
        ratio("p = 50, in floors", "p50", "floor_p50", 8),
        ratio("p = 200 on 1M rows, in floors", "p200", "floor_p200", 8),
        ratio("A factor of 100 levels, in floors", "factor", "floor_factor", 8),
        ("The solve, seconds a τ", "", stage("nine", "solve") / 9, 0.3),
        ("A solve with its penalized path, seconds", "", stage("penalized", "solve"), 3),
        ("nlswork at three τ, seconds", "", seconds["nlswork"], 3),
    ]


def main():
    document = json.loads((HERE / "results.json").read_text())
    runs = pd.DataFrame(document["runs"])
    cases = runs.groupby("case").agg(
        seconds=("seconds", "median"),
        error=("error", lambda errors: np.sqrt(np.mean(errors**2))),
        peak_mb=("peak_mb", "max"),
        size=("size", "median"),
    )
    print(
        document["machine"],
        "\n\n| Measure | Times | Result | Target | Met |\n" + "| --- " * 5 + "|",
    )
    for label, times, measured, most in targets(runs, cases.seconds):
        verdict = (
            ("", "") if most is None else (f"{most:.2g}", "yes" if measured <= most else "**no**")
        )
        print(f"| {label} | {times} | {measured:.2f} | {' | '.join(verdict)} |")

    print(
        "\n| Method | Subjects used | Seconds | Peak memory, GB | Error × 1000 |\n"
        + "| --- " * 5
        + "|"
    )
    normal = {
        "normal": "optimal, normal covariates",
        "normal_uniform": "uniform, normal covariates",
    }
    for case, label in (OURS | OTHERS | normal).items():
        if case not in cases.index:
            print(f"| {label} | all | {document['unfinished'][case]} | | |")
            continue
        row = cases.loc[case]
        used = "all" if case == "refined" or case in OTHERS else f"{row['size']:,.0f}"
        figures = f"{row.seconds:.1f} | {row.peak_mb / 1024:.1f} | {1000 * row.error:.2f}"
        print(f"| {label} | {used} | {figures} |")

    print("\nMedian seconds by stage")
    staged = runs.dropna(subset="stages")
    print(
        pd.DataFrame(list(staged.stages))
        .groupby(staged.case.to_numpy())
        .median()
        .round(1)
        .to_string()
    )

    figure, (axes,) = grid_of(1)
    figure.set_size_inches(7.5, 4.5)
    for k, (case, label) in enumerate((OURS | OTHERS).items()):
        if case in cases.index:
            point, colour = cases.loc[case, ["seconds", "error"]], BLUE if case in OURS else ORANGE
            axes.plot(*point, "osD^v"[k % 5], color=colour, label=label)
    axes.set(xlim=(0, None), xlabel="seconds, from Parquet to three quantiles")
    axes.set(yscale="log", ylabel="root mean squared error of the slopes")
    ticks = [0.0001, 0.0002, 0.0005, 0.001, 0.002, 0.005]
    axes.set_yticks(ticks, map(str, ticks))
    axes.minorticks_off()
    axes.legend(frameon=False, fontsize=8, loc=2, bbox_to_anchor=(1, 1))
    figure.suptitle("10M rows on two cores: spark_qrsub (blue) and its peers (orange)", size=11)
    (HERE.parent / "docs" / "images" / "error-against-time.png").write_bytes(png(figure))


if __name__ == "__main__":
    main()
