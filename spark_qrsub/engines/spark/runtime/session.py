"""Finding a SparkSession, or starting a local one when there is none."""

from __future__ import annotations

import os
import shutil
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext

from pyspark.sql import SparkSession

from spark_qrsub.errors import InputError

_QUICK_JVM = "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=256m -XX:+UseSerialGC"


def active_session() -> SparkSession:
    """The caller's session, untouched, or else a new local one."""
    try:
        return SparkSession.active()
    except Exception:  # each Spark version says "no session" with another type
        return start_session()


def start_session(
    master: str | None = None,
    conf: Mapping[str, str] | None = None,
    quiet: bool = True,
    brief: bool = False,
) -> SparkSession:
    """Under spark-submit its settings decide. Otherwise `master`, by default all local cores.

    A `brief` session will see only a small table.
    """
    builder = SparkSession.builder
    settings, launches = {}, False
    if master is not None and master.startswith("sc://"):
        builder = builder.remote(master)
    elif not {"PYSPARK_GATEWAY_PORT", "SPARK_REMOTE"} & set(os.environ):
        if not (os.environ.get("JAVA_HOME") or shutil.which("java")):
            raise InputError("Spark needs Java 17 or later: install it, or set JAVA_HOME.")
        master, launches = master or "local[*]", True
        builder = builder.master(master).appName("spark-qrsub")
        settings["spark.ui.showConsoleProgress"] = "false"
        if master.startswith("local"):
            os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
            os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
            os.environ.setdefault("PYSPARK_DRIVER_PYTHON", sys.executable)
            settings["spark.ui.enabled"] = "false"
            settings["spark.driver.memory"] = "4g"
            settings["spark.sql.shuffle.partitions"] = str(4 * (os.cpu_count() or 2))
            if brief:  # it would end before the JVM's optimising compiler repaid its own work
                settings["spark.driver.extraJavaOptions"] = _QUICK_JVM
    for key, value in (settings | dict(conf or {})).items():
        builder = builder.config(key, value)
    with _diverted_stderr() if quiet and launches else nullcontext():
        return builder.getOrCreate()


@contextmanager
def _diverted_stderr() -> Iterator[None]:
    """A JVM started in this block logs to a scratch file for good. A failed start shows why."""
    with tempfile.TemporaryFile() as log:
        sys.stderr.flush()
        original = os.dup(2)
        os.dup2(log.fileno(), 2)
        try:
            yield
        except Exception as error:
            log.seek(0)
            lines = [*log.read().decode(errors="replace").splitlines(), *str(error).splitlines()]
            telling = [line for line in lines if "Error" in line or "Exception" in line] or lines
            raise InputError(
                f"Spark did not start (it needs Java 17 or later): {telling[0].strip()}"
            ) from error
        finally:
            os.dup2(original, 2)
            os.close(original)
