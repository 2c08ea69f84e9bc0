"""The few file operations that an output folder needs, locally or through Spark."""

from __future__ import annotations

import os
import shutil
from pathlib import Path
from typing import Any

from spark_qrsub.errors import InputError


class LocalFiles:
    def resolve(self, path: str) -> str:
        return Path(path).expanduser().resolve().as_posix()

    def for_spark(self, path: str) -> str:
        return f"file:{path}"

    def exists(self, path: str) -> bool:
        return os.path.exists(path)

    def names(self, path: str) -> list[str] | None:
        """What a folder holds; None if the path is a file."""
        return os.listdir(path) if os.path.isdir(path) else None

    def make(self, path: str) -> None:
        os.makedirs(path)

    def write(self, path: str, data: bytes) -> None:
        with open(path, "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())

    def rename(self, old: str, new: str) -> None:
        os.rename(old, new)

    def remove(self, path: str) -> None:
        shutil.rmtree(path, ignore_errors=True)


class HadoopFiles:
    """Any URI that the cluster can write, since a cluster-mode driver's own disk is lost.

    The DataFrame API cannot write one named file or rename a folder, so this reaches into the
    JVM. Only the commands use it, never the library.
    """

    def __init__(self, spark: Any, uri: str) -> None:
        try:
            self._path = spark.sparkContext._jvm.org.apache.hadoop.fs.Path
        except Exception:
            raise InputError(
                "Spark Connect cannot write an output folder to a URI. Give --out a local path, "
                "or use spark-submit."
            ) from None
        self._system = self._path(uri).getFileSystem(
            spark._jsparkSession.sessionState().newHadoopConf()
        )
        self._system.setWriteChecksum(False)

    def resolve(self, path: str) -> str:
        return path.rstrip("/")

    def for_spark(self, path: str) -> str:
        return path

    def exists(self, path: str) -> bool:
        return bool(self._system.exists(self._path(path)))

    def names(self, path: str) -> list[str] | None:
        if not self._system.getFileStatus(self._path(path)).isDirectory():
            return None
        return [status.getPath().getName() for status in self._system.listStatus(self._path(path))]

    def make(self, path: str) -> None:
        if not self._system.mkdirs(self._path(path)):
            raise OSError("the folder could not be made")

    def write(self, path: str, data: bytes) -> None:
        stream = self._system.create(self._path(path))
        try:
            stream.write(bytearray(data))
        finally:
            stream.close()

    def rename(self, old: str, new: str) -> None:
        if not self._system.rename(self._path(old), self._path(new)):
            raise OSError(f"{old} could not be renamed")

    def remove(self, path: str) -> None:
        self._system.delete(self._path(path), True)
