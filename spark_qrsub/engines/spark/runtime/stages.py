"""Stages that are attached to their Spark jobs, and cancel them on Ctrl-C."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from uuid import uuid4

from pyspark.sql import SparkSession

from spark_qrsub.stages import Stages


class SparkStages(Stages):
    def __init__(self, spark: SparkSession) -> None:
        self._spark = spark
        self._run = uuid4().hex[:8]  # so that a cancellation reaches no other fit's jobs

    @contextmanager
    def _running(self, name: str) -> Iterator[None]:
        tag = f"spark-qrsub {self._run} {name.replace(',', '')}"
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
