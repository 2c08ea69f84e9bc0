"""Any file system that Spark reaches."""

from __future__ import annotations

import re
from functools import cached_property
from typing import Any

from spark_qrsub.errors import InputError
from spark_qrsub.files.paths import hadoop_escape

_HEAD = 32  # bytes, in which a model file names its format


class SparkDisk:
    """Listing, `load` and `save` use the DataFrame API, and so work under Spark Connect.

    That cannot write one named file or rename a folder, so the methods from `exists` on reach into
    the JVM. Only the commands' output folders use them, never the library.
    """

    local = False

    def __init__(self, spark: Any) -> None:
        self._spark = spark
        self.hidden: list[str] = []  # Spark does not show them

    def escape(self, path: str) -> str:
        return hadoop_escape(path)

    def resolve(self, path: str) -> str:
        return path.rstrip("/")

    def for_spark(self, path: str) -> str:
        return path

    def matches(self, folder: str, *names: str) -> bool:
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

    def load(self, path: str, in_folder: str) -> bytes:
        try:
            files = self._spark.read.format("binaryFile").load(path)
            if len(files.select("path").collect()) != 1:
                files = files.where(files["path"].endswith(f"/{in_folder}"))
            return bytes(files.select("content").collect()[0][0])
        except Exception as error:  # whatever the file system behind the URI raises
            raise InputError(f"Cannot read {path}: {str(error).splitlines()[0]}") from None

    def save(self, path: str, text: str) -> None:
        """As a folder with the text as its one part."""
        uri = self.resolve(path)
        try:
            if taken := self.matches(self.escape(uri)):
                # Overwriting deletes whatever is there, so it must be an earlier text of this kind.
                files = self.files(self.escape(uri))
                name = re.escape(uri.rpartition("/")[2])
                alone = len(files) == 1 and re.search(rf"/{name}(/part-[^/]*)?\Z", files[0])
                head = self.load(self.escape(files[0]), "")[:_HEAD] if alone else None
                if head != text.encode()[:_HEAD]:
                    raise InputError(f"{uri} exists and is not a saved model. Give a new name.")
            row = self._spark.createDataFrame([(text.removesuffix("\n"),)], "value string")
            writer = row.coalesce(1).write.mode("overwrite" if taken else "error")
            writer.text(uri, compression="none")
        except InputError:
            raise
        except Exception as error:  # whatever the file system behind the URI raises
            reason = str(getattr(error, "java_exception", error)).splitlines()[0]
            raise InputError(f"Cannot write {uri}: {reason}") from None

    def exists(self, path: str) -> bool:
        return bool(self._call("exists", path))

    def names(self, path: str) -> list[str] | None:
        if not self._call("getFileStatus", path).isDirectory():
            return None
        return [status.getPath().getName() for status in self._call("listStatus", path)]

    def make(self, path: str) -> None:
        if not self._call("mkdirs", path):
            raise OSError("the folder could not be made")

    def write(self, path: str, data: bytes) -> None:
        stream = self._call("create", path)
        try:
            stream.write(bytearray(data))
        finally:
            stream.close()

    def rename(self, old: str, new: str) -> None:
        if not self._call("rename", old, self._hadoop[0](new)):
            raise OSError(f"{old} could not be renamed")

    def remove(self, path: str) -> None:
        self._call("delete", path, True)

    @cached_property
    def _hadoop(self) -> tuple[Any, Any]:
        """Its class of paths, and its settings."""
        try:
            paths = self._spark.sparkContext._jvm.org.apache.hadoop.fs.Path
        except Exception:
            raise InputError(
                "Spark Connect cannot write an output folder to a URI. Give --out a local path, "
                "or use spark-submit."
            ) from None
        return paths, self._spark._jsparkSession.sessionState().newHadoopConf()

    def _call(self, method: str, path: str, *more: Any) -> Any:
        paths, settings = self._hadoop
        return getattr(paths(path).getFileSystem(settings), method)(paths(path), *more)
