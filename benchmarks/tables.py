"""The benchmark's Parquet tables, generated once into benchmarks/data."""

from pathlib import Path

from benchmarks import real
from spark_qrsub.study.scenarios import Scenario
from spark_qrsub.study.simulate import simulate

DATA = Path(__file__).parent / "data"
SUBJECTS = 2_000_000
TAUS = [0.25, 0.5, 0.75]
NINE = [k / 10 for k in range(1, 10)]
TRUTH = Scenario(covariates=10).beta  # the slopes at every τ
REAL = {name: (name, 1) for name in real.TABLES} | {"flights_large": ("flights", 10)}


def path_of(name, scale):
    return DATA / f"{name}-{scale:g}"


def generate(spark, scale, wanted):
    """Scenario I with an intercept in the fit: t₂ covariates unless the name says normal."""

    def scenario(times=1.0, **changes):
        settings = {"covariates": 10} | changes
        return simulate(spark, Scenario(**settings), int(SUBJECTS * scale * times), seed=1)

    def base():
        return spark.read.parquet(str(path_of("base", scale)))

    recipes = {
        "base": scenario,
        "normal": lambda: scenario(heavy=False),
        "shuffled": lambda: base().repartition(9, "x1").sortWithinPartitions("x2"),
        "clustered": lambda: base().selectExpr("*", "id % 50 AS few", "id DIV 2 AS many"),
        "p50": lambda: scenario(0.4, covariates=50),
    }
    for name, recipe in recipes.items():
        path = path_of(name, scale)
        if name in wanted and not (path / "_SUCCESS").exists():
            print(f"generating {path.name}", flush=True)
            recipe().write.mode("overwrite").parquet(str(path))
    for name, (table, times) in REAL.items():
        path = path_of(name, scale)
        if name in wanted and not (path / "_SUCCESS").exists():
            print(f"generating {path.name}", flush=True)
            real.write(table, scale * times, path)
