"""spark_qrsub, the floor and MLlib, in one warm local[2] session. Prints a JSON line a run."""

import json
import logging
import os
import resource
import sys
import time
import warnings

import numpy as np
from pyspark.sql import SparkSession

from benchmarks.tables import TAUS, TRUTH, generate, path_of
from spark_qrsub import quantreg

PROBE = 150_000  # subjects; slower than any optimal draw of 5,000
NINE = [k / 10 for k in range(1, 10)]
THREE = {"tau": TAUS, "corr": "independence"}

# case: table, options that differ from the base case's
CASES = {
    "base": ("base", {}),
    "nine": ("base", {"tau": NINE}),
    "penalized": ("base", {"penalty": "alasso"}),
    "three": ("base", THREE),
    "three_ar1": ("base", {"tau": TAUS}),
    "uniform": ("base", THREE | {"sampling": "uniform"}),
    "uniform_equal_time": ("base", THREE | {"sampling": "uniform"}),
    "refined": ("base", THREE | {"refine": True}),
    "normal": ("normal", THREE),
    "normal_uniform": ("normal", THREE | {"sampling": "uniform"}),
    "shuffled": ("shuffled", {}),
    "text_ids": ("text_ids", {}),
    "missing": ("missing", {}),
    "factor": ("factor", {}),
    "p50": ("p50", {}),
    "p200": ("p200", {}),
    "nlswork": ("nlswork", {"subject": "idcode", "time": "year", "size": 1500, "tau": TAUS}),
    "refined_ar1": ("base", {"refine": True}),
    "large": ("large", {}),
    "large_refined": ("large", {"refine": True, "corr": "independence"}),
}
WITH_FLOOR = ("base", "factor", "p50", "p200", "large")
ONCE = ("refined_ar1", "large", "large_refined")  # minutes each
ALONE = ("p50", "p200", *ONCE)  # they would push the other tables out of the page cache


def session():
    """Spark's own defaults, as on a user's session, but for the heap."""
    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    os.environ["PYSPARK_PYTHON"] = sys.executable
    conf = {"spark.driver.memory": "4g", "spark.ui.enabled": "false"}
    conf["spark.ui.showConsoleProgress"] = "false"
    spark = SparkSession.builder.master("local[2]").config(map=conf).getOrCreate()
    spark.sparkContext.setLogLevel("ERROR")
    return spark


class StageTimes(logging.Handler):
    def __init__(self):
        super().__init__()
        self.seconds = {}

    def emit(self, record):
        if record.seconds is not None:
            self.seconds[record.stage] = round(record.seconds, 3)


def floor(spark, path):
    """One scan: the sum of every column used."""
    df = spark.read.parquet(path)
    df.selectExpr(
        *(f"sum(length({c}))" if t == "string" else f"sum({c})" for c, t in df.dtypes)
    ).collect()
    return {}


def fit(spark, path, options):
    df, stages, log = spark.read.parquet(path), StageTimes(), logging.getLogger("spark_qrsub")
    terms = [column for column in df.columns if column not in ("id", "time", "y")]
    formula = (
        "y ~ " + " + ".join(terms) if "y" in df.columns else "ln_wage ~ age + tenure + C(race)"
    )
    options = {"subject": "id", "time": "time", "corr": "ar1", "size": 5000} | options
    log.setLevel(logging.INFO)
    log.addHandler(stages)
    tidy = quantreg(df, formula, **options).tidy()
    log.removeHandler(stages)
    slopes = tidy[tidy.term.isin([f"x{k}" for k in range(1, 11)])].estimate.to_numpy()
    error = float(np.sqrt(np.mean((slopes.reshape(-1, 10) - TRUTH) ** 2))) if len(slopes) else None
    return {"error": error, "stages": stages.seconds, "size": options["size"]}


def least_squares(spark, path):
    from pyspark.ml.feature import VectorAssembler
    from pyspark.ml.regression import LinearRegression

    assembler = VectorAssembler(inputCols=[f"x{k}" for k in range(1, 11)], outputCol="features")
    model = LinearRegression(labelCol="y").fit(assembler.transform(spark.read.parquet(path)))
    return {"error": float(np.sqrt(np.mean((model.coefficients.toArray() - TRUTH) ** 2)))}


def main(scale, repeats, wanted):
    warnings.simplefilter("ignore")
    spark, latest = session(), {}
    cases = [case for case in CASES if not wanted or case in wanted]
    generate(spark, scale, {"base", *(CASES[case][0] for case in cases)})

    def timed(case, work, *args, report=True):
        print(json.dumps({"starting": case}), flush=True)
        started = time.perf_counter()
        result = work(spark, *args) | {"case": case, "seconds": time.perf_counter() - started}
        result["driver_mb"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024  # so far
        latest[case] = result
        if report:
            print(json.dumps(result), flush=True)

    def run(case, seed, report=True):
        table, options = CASES[case]
        path = str(path_of(table, scale))
        if case in WITH_FLOOR:
            timed(f"floor_{case}", floor, path, report=report)
        if case == "uniform_equal_time":
            # The size at which uniform sampling costs what optimal sampling did, by interpolation.
            timed("probe", fit, path, options | {"size": PROBE}, report=False)
            small, large, optimal = (latest[c]["seconds"] for c in ("uniform", "probe", "three"))
            options = options | {"size": int(np.interp(optimal, [small, large], [5000, PROBE]))}
        timed(case, fit, path, options | {"seed": seed}, report=report)

    for _ in range(3):  # the JVM compiles its hot loops over the first few scans
        run("base", 99, report=False)
    # Interleaved, so that a slow spell on the machine falls on every case alike.
    for seed in range(repeats):
        for case in cases:
            if case not in ALONE:
                run(case, seed)
    if not wanted or "mllib" in wanted:  # apart, so that it disturbs none of the cases above
        for _ in range(repeats):
            timed("mllib", least_squares, str(path_of("base", scale)))
    for case in sorted((c for c in cases if c in ALONE), key=lambda c: c not in ONCE):
        if case in WITH_FLOOR:
            floor(spark, str(path_of(CASES[case][0], scale)))
        for seed in range(1 if case in ONCE else repeats):
            run(case, seed)


if __name__ == "__main__":
    main(float(sys.argv[1]), int(sys.argv[2]), sys.argv[3:])
