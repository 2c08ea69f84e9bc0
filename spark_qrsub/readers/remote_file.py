"""Parts of a file that only Spark can reach, for a reader on the driver."""

from __future__ import annotations

import io

from pyspark.sql import DataFrame, SparkSession

from spark_qrsub.readers.sources import Source

_LARGEST = 256 * 2**20  # bytes; an executor holds the whole file for each read


class RemoteFile(io.RawIOBase):
    """Each read is a Spark job, so it suits a footer and little more."""

    def __init__(self, file: DataFrame, size: int) -> None:
        self._file, self._size, self._at = file, size, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._at = (0, self._at, self._size)[whence] + offset
        return self._at

    def read(self, size: int = -1) -> bytes:
        part = f"substring(content, {self._at + 1}, {self._size if size < 0 else size})"
        data = bytes(self._file.selectExpr(part).collect()[0][0])
        self._at += len(data)
        return data


def smallest_file(spark: SparkSession, source: Source) -> RemoteFile | None:
    """None if even that one is too large."""
    reader = spark.read.format("binaryFile").option("recursiveFileLookup", True)
    listed = reader.load([source.for_spark(path) for path in source.files])
    size, path = listed.select("length", "path").orderBy("length", "path").head(1)[0]
    return RemoteFile(reader.load(source.for_spark(path)), size) if size <= _LARGEST else None
