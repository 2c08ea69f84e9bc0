"""The disk that a name is on, and one small text file there."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

from spark_qrsub.files.local_disk import LocalDisk
from spark_qrsub.files.paths import is_uri, local_path
from spark_qrsub.files.spark_disk import SparkDisk

Disk = LocalDisk | SparkDisk


def disk_of(name: str, spark: Callable[[], Any]) -> tuple[Disk, str]:
    """Also gives the path on that disk."""
    here = local_path(name)
    return (SparkDisk(spark()), name) if here is None else (LocalDisk(), here)


def read_by_spark(name: str) -> bool:
    """A `file:` URI that is not here may be on the disk of a Connect server."""
    return is_uri(name) and not os.path.exists(local_path(name) or "")


def write_text(name: str, text: str) -> None:
    """Replace the file. On this machine that happens whole, or not at all."""
    disk, path = disk_of(name, _session)
    disk.save(path, text)


def read_text(name: str, in_folder: str) -> str:
    """The file's text. If `name` is a folder, that of the file `in_folder` within it."""
    disk, path = (SparkDisk(_session()), name) if read_by_spark(name) else disk_of(name, _session)
    return disk.load(path, in_folder).decode("utf-8-sig", errors="replace")


def _session() -> Any:
    from spark_qrsub.engines.spark.runtime.session import active_session

    return active_session()
