"""The spark-qrsub command, which the files in jobs/ also call."""

from spark_qrsub.cli.main import main

__all__ = ["main"]
