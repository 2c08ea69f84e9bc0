"""Finding a SparkSession, or starting a local one when there is none."""

from __future__ import annotations

import os
import shutil
import sys
from collections.abc import Mapping
from importlib import resources

from pyspark.sql import SparkSession

from spark_qrsub.errors import InputError


def active_session() -> SparkSession:
    """The caller's session, untouched, or else a new local one."""
    try:
        return SparkSession.active()
    except Exception:  # each Spark version says "no session" with another type
        return start_session()


def start_session(master: str | None = None, conf: Mapping[str, str] | None = None) -> SparkSession:
    """Under spark-submit its settings decide. Otherwise `master`, by default all local cores."""
    builder = SparkSession.builder.appName("spark-qrsub")
    settings = {}
    if master is not None and master.startswith("sc://"):
        builder = SparkSession.builder.remote(master)
    elif not {"PYSPARK_GATEWAY_PORT", "SPARK_REMOTE"} & set(os.environ):
        if not (os.environ.get("JAVA_HOME") or shutil.which("java")):
            raise InputError("Spark needs Java 17 or later: install it, or set JAVA_HOME.")
        master = master or "local[*]"
        builder = builder.master(master)
        quiet = resources.files(__package__) / "quiet.log4j2.properties"
        settings["spark.driver.extraJavaOptions"] = f'"-Dlog4j2.configurationFile={quiet}"'
        settings["spark.ui.showConsoleProgress"] = "false"
        if master.startswith("local"):
            os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
            os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
            settings["spark.ui.enabled"] = "false"
            settings["spark.driver.memory"] = "4g"
            settings["spark.sql.shuffle.partitions"] = str(4 * (os.cpu_count() or 2))
    for key, value in (settings | dict(conf or {})).items():
        builder = builder.config(key, value)
    return builder.getOrCreate()
