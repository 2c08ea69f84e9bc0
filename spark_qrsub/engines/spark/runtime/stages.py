"""Named stages of a run: logged, attached to their Spark jobs, and cancelled on Ctrl-C."""

from __future__ import annotations

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from uuid import uuid4

from pyspark.sql import SparkSession

log = logging.getLogger("spark_qrsub")


class Stages:
    """Each stage logs at INFO as it starts and ends, with `stage` and `seconds` on the record."""

    def __init__(self, spark: SparkSession) -> None:
        self._spark = spark
        self._run = uuid4().hex[:8]  # so that a cancellation reaches no other fit's jobs

    @contextmanager
    def __call__(self, name: str) -> Iterator[None]:
        tag = f"spark-qrsub {self._run} {name.replace(',', '')}"
        log.info("%s ...", name, extra={"stage": name, "seconds": None})
        started = time.perf_counter()
        with suppress(Exception):  # a session has tags under Connect, and from Spark 4
            self._spark.addTag(tag)
        try:
            yield
        except KeyboardInterrupt:
            with suppress(Exception):
                self._spark.interruptTag(tag)
            raise
        finally:
            with suppress(Exception):
                self._spark.removeTag(tag)
        seconds = time.perf_counter() - started
        log.info("%s: %.1f s", name, seconds, extra={"stage": name, "seconds": seconds})
