"""Delta, Iceberg and Hudi, whose folders keep rows that the table no longer has."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from spark_qrsub.errors import InputError
from spark_qrsub.files.storage import Disk

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession


@dataclass(frozen=True)
class TableFormat:
    name: str
    marker: str  # a pattern that only the table's folder holds
    package: str  # as Maven names it
    settings: tuple[str, ...] = ()  # that reading a folder needs, by the format's own guide

    def flags(self, spark_version: str) -> str:
        """Spark's own builds use Scala 2.12 before Spark 4, and 2.13 since."""
        major, minor = spark_version.split(".")[:2]
        package = self.package.format(
            spark=f"{major}.{minor}", scala="2.12" if major == "3" else "2.13"
        )
        settings = (f"spark.jars.packages={package}:VERSION", *self.settings)
        return " ".join(f"--conf {setting}" for setting in settings)


# Delta comes first, since it can write the others' metadata beside its own.
FORMATS = (
    TableFormat(
        "Delta",
        "_delta_log",
        "io.delta:delta-spark_{scala}",
        (
            "spark.sql.extensions=io.delta.sql.DeltaSparkSessionExtension",
            "spark.sql.catalog.spark_catalog=org.apache.spark.sql.delta.catalog.DeltaCatalog",
        ),
    ),
    TableFormat(
        "Hudi",
        ".hoodie",
        "org.apache.hudi:hudi-spark{spark}-bundle_{scala}",
        (
            "spark.serializer=org.apache.spark.serializer.KryoSerializer",
            "spark.kryo.registrator=org.apache.spark.HoodieSparkKryoRegistrar",
            "spark.sql.extensions=org.apache.spark.sql.hudi.HoodieSparkSessionExtension",
            "spark.sql.catalog.spark_catalog=org.apache.spark.sql.hudi.catalog.HoodieCatalog",
        ),
    ),
    TableFormat(
        "Iceberg",
        "metadata/*.metadata.json*",
        "org.apache.iceberg:iceberg-spark-runtime-{spark}_{scala}",
        ("spark.sql.extensions=org.apache.iceberg.spark.extensions.IcebergSparkSessionExtensions",),
    ),
)
_NOT_SET_UP = (
    "DATA_SOURCE_NOT_FOUND|Failed to find (the )?data source|DELTA_CONFIGURE_SPARK_SESSION"
    "|only support org.apache.spark.serializer.KryoSerializer"
)
_MARKERS = [format.marker for format in FORMATS]


def format_of(disk: Disk, folder: str) -> TableFormat | None:
    """The format of the table whose own folder this is."""
    pattern = disk.escape(folder)
    if not disk.matches(pattern, *_MARKERS):
        return None
    return next((format for format in FORMATS if disk.matches(pattern, format.marker)), None)


def table_around(disk: Disk, files: Iterable[str]) -> tuple[str, TableFormat] | None:
    """The folder and format of a table that holds any of the files, however far above them."""
    if disk.local:
        files = [path for file in files for path in (file, os.path.realpath(file))]
    by_depth = defaultdict(set)
    for folder in {file.rpartition("/")[0] for file in files}:
        while folder and not re.fullmatch(r"[^/]+:/?", folder):
            by_depth[folder.count("/")].add(folder)
            folder = folder.rpartition("/")[0]
    for depth in sorted(by_depth):
        folders = sorted(by_depth[depth])
        # One question for all partitions, as each costs a call to the store.
        if len(folders) == 1 or disk.matches(_covering(disk, folders), *_MARKERS):
            for folder in folders:
                if format := format_of(disk, folder):
                    return folder, format
    return None


def _covering(disk: Disk, folders: Sequence[str]) -> str:
    """A pattern that matches all of these folders, which are equally deep."""
    levels = zip(*(folder.split("/") for folder in folders), strict=True)
    return "/".join(disk.escape(names[0]) if len(set(names)) == 1 else "*" for names in levels)


def open_table(spark: SparkSession, uri: str, format: TableFormat, name: str) -> DataFrame:
    """The table's current rows."""
    try:
        frame = spark.read.format(format.name.lower()).load(uri)
        frame.schema  # noqa: B018  Under Connect nothing has been looked up before this.
    except Exception as error:  # its type depends on the version and on Connect
        if re.search(_NOT_SET_UP, str(error)):
            raise InputError(
                f"{name} is in the {format.name} format, whose folder also holds deleted rows, "
                f"and this Spark lacks the connector or its settings. Start it with "
                f"{format.flags(spark.version)} where VERSION is a release of {format.name} for "
                f"Spark {spark.version}. Under spark-submit those flags go before the script, and "
                "under Spark Connect to the server."
            ) from None
        if "NoSuchTableException" in str(error):
            raise InputError(
                f"Only its catalog knows the current state of the {format.name} table {name}. "
                "Set that catalog up with --conf spark.sql.catalog.NAME=..., and read it with "
                "--table."
            ) from None
        raise
    return frame
