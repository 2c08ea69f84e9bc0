"""The commands and their flags. Nothing here imports Spark, so --help is quick."""

from __future__ import annotations

import argparse
from dataclasses import fields
from typing import Any, NoReturn

from spark_qrsub._version import __version__
from spark_qrsub.files.read import add_read_flags
from spark_qrsub.options import SAMPLINGS, STRUCTURES, Options

_DEFAULT = Options()


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}. See {self.prog} --help.\n")


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="spark-qrsub", description="Quantile regression for longitudinal data.")
    parser.add_argument("--version", action="version", version=f"spark-qrsub {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, about: str, out: str, flags: Any, needs_out: bool = False) -> None:
        # Abbreviations would break whenever a later version adds a flag.
        sub = commands.add_parser(name, help=about, description=about, allow_abbrev=False)
        flags(sub)
        run = sub.add_argument_group("output and Spark").add_argument
        run("--out", metavar="DIR", required=needs_out, help=f"a folder or URI for {out}")
        run("--overwrite", action="store_true", help="replace an earlier output")
        run("--master", help="a Spark master or sc:// address (default: local, all cores)")
        run("--conf", action="append", default=[], metavar="KEY=VALUE", help="a Spark setting")
        run("--quiet", action="store_true", help="show no progress")
        run("--verbose", action="store_true", help="show Spark's log, and tracebacks")

    command("fit", "fit a model and print its summary", "the tables, model and report", _fit)
    command("sample", "choose which subjects to measure", "subsample.csv", _sample)
    command("predict", "predict quantiles with a saved model, or score it", "the rows", _predict)
    command("simulate", "generate one of the paper's scenarios", "Parquet files", _simulate, True)
    command("reproduce", "run the simulation studies", "their tables and plots", _reproduce)
    command("study", "compare subsamples of a table with its full fit", "the results", _study)
    return parser


def options_from(args: argparse.Namespace, **instead: Any) -> Options:
    given = {field.name: getattr(args, field.name, None) for field in fields(Options)} | instead
    return Options.checked(**{name: value for name, value in given.items() if value is not None})


def _data(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", nargs="?", metavar="DATA", help="a file, a folder or a URI")
    parser.add_argument("--table", metavar="NAME", help="a catalog table, instead of DATA")


def _model(parser: argparse.ArgumentParser, corr: dict[str, Any]) -> Any:
    _data(parser)
    add = parser.add_argument_group("model").add_argument
    add("--formula", required=True, help="such as 'y ~ x + C(group)'")
    add("--subject", required=True, metavar="COL", help="the id column")
    add("--time", metavar="COL", help="orders a subject's visits; needed for ar1 and ma1")
    add("--tau", type=float, nargs="+", action="extend", help="quantiles (default 0.5)")
    add("--corr", choices=STRUCTURES, help=f"working correlation (default {_DEFAULT.corr})", **corr)
    add("--weights", metavar="COL", help="one positive weight for each subject")
    add("--seed", type=int, help=f"default {_DEFAULT.seed}")
    add("--pilot-size", type=int, metavar="R", help="default 400, or 20 a term if that is more")
    add("--mix", type=float, metavar="RHO", help=f"the uniform share (default {_DEFAULT.mix})")
    add("--preset", choices=["paper"], help="follow the paper to the letter")
    return add


def _sample(parser: argparse.ArgumentParser) -> Any:
    add = _model(parser, {})
    add("--size", type=int, metavar="R", help=f"expected subjects drawn (default {_DEFAULT.size})")
    add("--sampling", choices=SAMPLINGS, help=f"default {_DEFAULT.sampling}")
    add_read_flags(parser)
    return add


def _fit(parser: argparse.ArgumentParser) -> None:
    add = _sample(parser)
    add("--penalty", choices=["alasso"], help="select terms with the adaptive lasso")
    add("--penalty-strength", type=float, metavar="LAMBDA", help="default: chosen by BIC")
    add("--refine", action="store_true", help="go on to the full-data estimator")


def _study(parser: argparse.ArgumentParser) -> None:
    add = _model(parser, {"nargs": "+"})
    add("--sizes", type=int, nargs="+", default=[400, 600, 800, 1000], metavar="R", help="each r")
    add("--replications", type=int, default=500, metavar="N", help="default 500")
    add_read_flags(parser)


def _predict(parser: argparse.ArgumentParser) -> None:
    _data(parser)
    add = parser.add_argument_group("model").add_argument
    add("--model", required=True, metavar="PATH", help="model.json, or the folder that holds it")
    add("--score", action="store_true", help="print the pinball loss and the share below")
    add("--prefix", default="q", help="starts each new column's name (default q)")
    add(
        "--unseen", choices=["null", "error"], default="null", help="for a new level (default null)"
    )
    add("--out-format", choices=["parquet", "csv"], default="parquet", help="default parquet")
    add_read_flags(parser)


def _simulate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--scenario", choices=["I", "II", "III", "IV"], default="I", help="default I")
    add("--subjects", "-n", type=int, default=10_000, metavar="N", help="default 10000")
    add("--covariates", "-p", type=int, default=5, metavar="P", help="default 5")
    add("--visits", type=int, default=5, metavar="M", help="default 5")
    add("--tau", type=float, default=0.5, help="the errors' quantile that is zero (default 0.5)")
    add("--normal", action="store_true", help="normal covariates, instead of the paper's t2")
    add("--seed", type=int, default=0, help="default 0")


def _reproduce(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    names = "tables12, tables34, mix, mse, selection, coverage or refine (default: all)"
    add("studies", nargs="*", metavar="STUDY", help=names)
    add("--replications", type=int, metavar="N", help="default: as published in the docs")
    add("--seed", type=int, default=0, help="default 0")
