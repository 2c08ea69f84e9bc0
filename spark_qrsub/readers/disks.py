"""Listing files, on this machine's disk or on any file system that Spark reaches."""

from __future__ import annotations

import glob
import os
import re
from typing import TYPE_CHECKING

from spark_qrsub.errors import InputError

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

WILDCARD = r"[*?\[{]"


def shown(path: str) -> bool:
    """Whether a file or folder counts as data, by Spark's convention and that of lock files."""
    name = os.path.basename(path)
    return not name.startswith((".", "~$")) and (not name.startswith("_") or "=" in name)


def fixed_part(pattern: str) -> str:
    """The folder above a pattern's first wildcard."""
    return re.split(WILDCARD, pattern)[0].rpartition("/")[0]


def hadoop_escape(path: str) -> str:
    return re.sub(r"([\\*?\[\]{}])", r"\\\1", path)


def _plain(match: str, pattern: str) -> bool:
    """Whether no wildcard of the pattern stands for a hidden name."""
    if glob.escape(match) == pattern:
        return True
    *folders, name = match.replace(os.sep, "/").split("/")
    return shown(name) and all(shown(part) or part in pattern.split("/") for part in folders)


class LocalDisk:
    local = True

    def __init__(self) -> None:
        self.hidden: list[str] = []  # files that `files` passed over for an underscore

    def escape(self, path: str) -> str:
        return glob.escape(path)

    def exists(self, folder: str, *names: str) -> bool:
        """Whether any of the names is in the folder. All are patterns."""
        return any(glob.glob(f"{folder}/{name}") for name in names)

    def files(self, pattern: str) -> list[str]:
        """The non-empty files that match, and those in or below a folder that matches."""
        matches = glob.glob(pattern, recursive=True)
        self.hidden += [match for match in matches if "/_" in match and not _plain(match, pattern)]
        matches = [match for match in matches if _plain(match, pattern)]
        found = {file for match in matches for file in self._walk(os.path.normpath(match))}
        for file in found:
            if not os.path.isfile(file):
                raise InputError(
                    f"{file} is a pipe, a device or a broken link. Save the data to a file."
                )
        return sorted(file.replace(os.sep, "/") for file in found if os.path.getsize(file))

    def _walk(self, path: str) -> list[str]:
        if not os.path.isdir(path):
            return [path]
        files = []
        for name in os.listdir(path):
            entry = os.path.join(path, name)
            if shown(name):
                files += self._walk(entry)
            elif name.startswith("_") and name not in ("_temporary", "_delta_log"):
                self.hidden += [entry, *glob.glob(f"{glob.escape(entry)}/**", recursive=True)]
        return files


class SparkDisk:
    local = False

    def __init__(self, spark: SparkSession) -> None:
        self._spark = spark
        self.hidden: list[str] = []  # Spark does not show them

    def escape(self, path: str) -> str:
        return hadoop_escape(path)

    def exists(self, folder: str, *names: str) -> bool:
        """Spark lists no hidden name, but it does say whether a path to one leads anywhere."""
        pattern = f"{folder}/{{{','.join(names)}}}" if names else folder
        try:
            return bool(self._spark.read.format("binaryFile").load(pattern).columns)
        except Exception as error:  # absent, or above what the credentials may see
            # Databricks lets no other format near a Delta table.
            return "DELTA_INVALID_FORMAT" in str(error) and (not names or "_delta_log" in names)

    def files(self, pattern: str) -> list[str]:
        reader = self._spark.read.format("binaryFile").option("recursiveFileLookup", True)
        listed = reader.load(pattern).where("length > 0").select("path").collect()
        return sorted({row[0] for row in listed})


Disk = LocalDisk | SparkDisk
