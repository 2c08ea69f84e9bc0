"""What every command shares: its Spark session, its input and its output."""

from __future__ import annotations

import argparse
import logging
import os
import re
import signal
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

from pyspark.sql import functions as F

from spark_qrsub.cli.output import Output
from spark_qrsub.cli.progress import progress
from spark_qrsub.engines.spark.runtime.session import start_session
from spark_qrsub.engines.spark.runtime.stages import SparkStages
from spark_qrsub.errors import InputError
from spark_qrsub.files.paths import is_uri
from spark_qrsub.formula import tokens
from spark_qrsub.formula.parse import parse_formula
from spark_qrsub.formula.variable import Variable, inputs_of, steps_of
from spark_qrsub.options import Options, Roles
from spark_qrsub.readers import Needs, Table, read_catalog, read_options, read_table
from spark_qrsub.readers.footers import NANOSECONDS, nanoseconds_allowed
from spark_qrsub.table.frames.arrow_types import UNNAMED_INDEX

_SMALL_FILE = 20e6  # bytes
PART_FILES = r"part-.*|_SUCCESS|_(started|committed)_.*"  # what a DataFrameWriter leaves


class Run:
    """Spark starts on first use, so that a fault in the flags costs no wait."""

    def __init__(self, args: argparse.Namespace) -> None:
        self.args = args
        self._spark: Any = None
        self._context: Any = None  # stays None under Spark Connect
        self._nanoseconds = False

    def spark(self) -> Any:
        if self._spark is None:
            args = self.args
            if malformed := [entry for entry in args.conf if "=" not in entry]:
                raise InputError(f"--conf needs KEY=VALUE; got {malformed[0]!r}.")
            conf = dict(entry.split("=", 1) for entry in args.conf)
            data = getattr(args, "data", None) or ""
            brief = os.path.isfile(data) and os.path.getsize(data) < _SMALL_FILE
            self._spark = start_session(args.master, conf, quiet=not args.verbose, brief=brief)
            self._nanoseconds = nanoseconds_allowed(self._spark)
            with suppress(Exception):
                self._context = self._spark.sparkContext
            if not args.verbose:
                self._quieten()
            # PySpark's own handler calls into the JVM while a call is waiting, and prints errors.
            if threading.current_thread() is threading.main_thread():
                signal.signal(signal.SIGINT, signal.default_int_handler)
        return self._spark

    def stage(self, name: str) -> Any:
        return SparkStages(self.spark())(name)

    def output(self, own: str) -> Output | None:
        args = self.args
        if args.out is None:
            return None
        output = Output(args.out, args.overwrite, own, self.spark)
        if own == PART_FILES:
            output.require_shared(self._seen_by_executors)
        return output

    def read(self, needs: Needs) -> Table:
        args, options = self.args, read_options(self.args)
        if (args.data is None) == (args.table is None):
            raise InputError("Give either DATA or --table NAME.")
        plain = args.data and not is_uri(args.data) and not set("*?[{") & set(args.data)
        if plain and not os.path.exists(os.path.expanduser(args.data)):
            raise InputError(f"{args.data} does not exist.")
        if needs.every:
            header = self.read(replace(needs, every=False, keep_rest=True)).frame.columns
            rest = [n for n in header if n not in needs.names and not n.startswith(UNNAMED_INDEX)]
            needs = replace(needs, every=False, either=(*needs.either, *rest))
        with self.stage("read"):
            if args.table is not None:
                return read_catalog(self.spark(), args.table, needs, options)
            return read_table(self.spark(), args.data, needs, options)

    @contextmanager
    def reporting(self) -> Iterator[None]:
        """Show progress, name the Spark jobs by stage, and cancel them on Ctrl-C."""
        try:
            with progress(None if self.args.quiet else sys.stderr, self._name_jobs):
                yield
        except KeyboardInterrupt:
            with suppress(Exception):  # a terminal's Ctrl-C may have ended the JVM already
                self._context.cancelAllJobs()
            raise
        finally:
            # The Parquet reader may have changed this, and the session may be a caller's.
            if self._spark is not None and not self._nanoseconds:
                with suppress(Exception):
                    self._spark.conf.unset(NANOSECONDS)

    def _seen_by_executors(self, path: str) -> bool:
        spark, context = self.spark(), self._context
        if self._is_local():
            return True
        tasks = 8 if context is None else 2 * context.defaultParallelism
        seen = F.udf(lambda _: os.path.exists(path), "boolean", useArrow=False)
        return all(row[0] for row in spark.range(0, tasks, 1, tasks).select(seen("id")).collect())

    def _is_local(self) -> bool:
        return self._context is not None and bool(re.match(r"local(\[|$)", self._context.master))

    def _name_jobs(self, stage: str) -> None:
        if self._context is not None:
            self._context.setJobDescription(f"spark-qrsub: {stage}")

    def _quieten(self) -> None:
        for name in ("py4j", "DataFrameQueryContextLogger", "SQLQueryContextLogger"):
            logging.getLogger(name).setLevel(logging.CRITICAL)
        logging.getLogger().addHandler(logging.NullHandler())  # py4j also logs to the root
        if self._context is not None:
            self._context.setLogLevel("ERROR")


def _as_is(variable: Variable) -> bool:
    """Whether its values are a column's own, if from another visit."""
    return all(step.function in ("lag", "baseline") for step in steps_of([variable]))


def model_needs(formula: str, roles: Roles, fits: Iterable[Options], needs_response: bool) -> Needs:
    """The columns to read for a formula. Faults in it, or a missing --time, are raised here."""
    parsed = parse_formula(formula)
    for options in fits:
        roles.timed(options)
    written = [v for v in parsed.variables if not (parsed.open_ended and v.text == ".")]
    # A step may take text or dates, as in lag(g), so there the file decides.
    stepped = [v for v in (parsed.response, *written) if v.steps]
    compared = [
        v for step in steps_of(stepped) if step.function == "equals" for v in step.variables
    ]
    labels = inputs_of(v for v in (*compared, *(v for v in written if v.categorical)) if _as_is(v))
    used = (*inputs_of([parsed.response, *written]), roles.time, roles.weights)
    # What "." would take but a minus sign removes may hold anything, so it stays text.
    removed = [v.text for v in parsed.unused if parsed.open_ended and v.bare and v.text not in used]
    computed = [v for v in written if not v.bare and not v.categorical]
    numbers = inputs_of(v for v in (parsed.response, *computed) if not v.steps)
    # 2L is a number, unless the file has a column of that name.
    integers = [word for word in tokens.integers(formula) if word not in used]
    return Needs(
        ids=(*roles.ids, *removed),
        times=() if roles.time is None else (roles.time,),
        numbers=(*numbers, *filter(None, [roles.weights])),
        labels=labels,
        either=(
            *inputs_of(v for v in written if v.bare),
            *(n for n in inputs_of(stepped) if n not in labels),
            *integers,
        ),
        optional=(*integers, *(() if needs_response else parsed.response.inputs)),
        every=parsed.open_ended,
    )
