"""Find the files behind a path, glob or URI, tell their format, and fetch their heads."""

from __future__ import annotations

import bz2
import glob
import gzip
import os
import re
import zlib
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import TYPE_CHECKING
from urllib.parse import unquote

from spark_qrsub.errors import InputError
from spark_qrsub.files.read.names import listing
from spark_qrsub.files.read.sniff import HEAD_BYTES

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_EXTENSIONS = {
    **dict.fromkeys((".csv", ".tsv", ".tab"), "csv"),
    **dict.fromkeys((".jsonl", ".ndjson", ".json"), "jsonl"),
    **dict.fromkeys((".parquet", ".parq", ".pq"), "parquet"),
    **dict.fromkeys((".xlsx", ".xlsm"), "xlsx"),
    **dict.fromkeys((".sav", ".zsav", ".por"), "spss"),
    **dict.fromkeys((".sas7bdat", ".xpt"), "sas"),
    ".dta": "stata",
    ".orc": "orc",
}
_COMPRESSIONS = (".gz", ".bz2", ".zst", ".lz4", ".snappy", ".deflate")
_SIGNATURES = {b"PAR1": "parquet", b"<stata_dta>": "stata", b"$FL2": "spss", b"$FL3": "spss"}
_UNREADABLE = {
    b"\x1f\x8b": "is gzipped, which Spark sees only from a name that ends in .gz. Rename it",
    b"PK\x03\x04": "is a zip archive. Unpack it, or pass --format xlsx if it is a workbook",
    b"\xd0\xcf\x11\xe0": "is an old or encrypted Excel workbook. Save it as plain xlsx or CSV",
    b"\xfd7zXZ": "is compressed with xz. Unpack it",
    b"%PDF": "is a PDF document. Export the table as CSV",
}
_HEAD_LINES = 1000


@dataclass(frozen=True)
class Source:
    """What the user named, and the non-empty data files that it stands for."""

    name: str
    files: tuple[str, ...]
    local: bool
    folder: str | None = None

    def for_spark(self, path: str) -> str:
        """A path as Spark must be given it: with a scheme, and not to be taken for a glob."""
        literal = re.sub(r"([\\*?\[\]{}])", r"\\\1", path.replace(os.sep, "/"))
        return f"file:///{literal.lstrip('/')}" if self.local else literal

    def label(self, path: str) -> str:
        """What a message calls one of the files."""
        return self.name if len(self.files) == 1 and not self.folder else path

    def partitions(self) -> list[str]:
        """The columns that subfolders such as `year=2020` stand for."""
        if self.folder is None:
            return []
        inside = self.files[0].replace(os.sep, "/").split(self.folder.split(":")[-1].strip("/"), 1)
        return re.findall(r"/([^/=]+)=[^/]*(?=/)", inside[-1])


def locate(spark: SparkSession, name: str) -> Source:
    """The files of a local path (which needs no scheme) or of a URI."""
    if re.match(r"[A-Za-z][A-Za-z0-9+.-]+:/", name) and not os.path.exists(name):
        return _locate_remote(spark, name)
    path = os.path.abspath(os.path.expanduser(name))
    matches = [path] if os.path.exists(path) else sorted(filter(_shown, glob.glob(path)))
    if not name or not matches:
        raise InputError(f"There is no file or folder {name!r}.")
    files = [file for match in matches for file in _walk(match)]
    if not all(map(os.path.isfile, files)):
        raise InputError(f"{name} is a pipe, a device or a broken link. Save the data to a file.")
    files = [file for file in files if os.path.getsize(file)]
    if not files:
        raise InputError(f"{name} is empty.")
    return _data_files(Source(name, tuple(files), True, path if os.path.isdir(path) else None))


def detect_format(spark: SparkSession, source: Source) -> str:
    """The format by the extension, or else by the first bytes."""
    if known := _by_extension(source.files[0]):
        return known
    head = read_head(spark, source, source.files[0])
    if re.match(rb"ORC[^A-Za-z0-9_,;| ]", head):
        return "orc"
    if re.match(rb'(\xef\xbb\xbf)?\s*\{\s*"', head):
        return "jsonl"
    return next((kind for start, kind in _SIGNATURES.items() if head.startswith(start)), "csv")


def text_head(spark: SparkSession, source: Source, path: str) -> bytes:
    """The head of a file that should be text."""
    head = read_head(spark, source, path)
    for start, problem in _UNREADABLE.items():
        if head.startswith(start):
            raise InputError(f"{source.label(path)} {problem}.")
    for start, kind in _SIGNATURES.items():
        if head.startswith(start) and b"\x00" in head:
            raise InputError(f"{source.label(path)} is not text. Pass --format {kind}.")
    return head


def read_head(spark: SparkSession, source: Source, path: str) -> bytes:
    """The first bytes of a file, after decompression."""
    suffix = PurePosixPath(path).suffix
    if source.local and suffix not in _COMPRESSIONS[2:]:
        opener = {".gz": gzip.open, ".bz2": bz2.open}.get(suffix, open)
        try:
            with opener(path, "rb") as stream:  # type: ignore[operator]
                return stream.read(HEAD_BYTES)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"Cannot read {source.label(path)}: {error}.") from None

    from pyspark.sql import functions as F

    # The text source does not decode, so the cast returns the file's own bytes.
    lines = spark.read.text(source.for_spark(path), lineSep="\n")
    raw = F.substring(F.col("value").cast("binary"), 1, HEAD_BYTES)
    rows = lines.select(raw).take(_HEAD_LINES)
    return b"\n".join(bytes(row[0]) for row in rows)[:HEAD_BYTES]


def require_visible(source: Source) -> None:
    """Spark passes over some file names in silence, which would look like a file without rows."""
    for path in source.files:
        if not _shown(path):
            raise InputError(f"Spark skips files whose names begin with _ or a dot. Rename {path}.")


def _locate_remote(spark: SparkSession, name: str) -> Source:
    listed = spark.read.format("binaryFile").option("recursiveFileLookup", True).load(name)
    files = sorted(row[0] for row in listed.where("length > 0").select("path").collect())
    if not files:
        raise InputError(f"{name} is empty.")
    last = unquote(name.rstrip("/").rsplit("/", 1)[-1])
    single = len(files) == 1 and unquote(files[0]).endswith("/" + last)
    folder = None if single or re.search(r"[*?\[{]", name) else name
    return _data_files(Source(name, tuple(files), False, folder))


def _walk(path: str) -> list[str]:
    if not os.path.isdir(path):
        return [path]
    if os.path.isdir(os.path.join(path, "_delta_log")):
        raise InputError(
            f"{path} is a Delta table, whose folder also holds deleted rows. "
            f"Read it with --table 'delta.`{path}`'."
        )
    entries = (os.path.join(path, entry) for entry in sorted(os.listdir(path)))
    return [file for entry in entries if _shown(entry) for file in _walk(entry)]


def _shown(path: str) -> bool:
    name = os.path.basename(path)
    return not name.startswith((".", "~$")) and (not name.startswith("_") or "=" in name)


def _data_files(source: Source) -> Source:
    """Refuse a mixture, as leaving some files out could lose rows unnoticed."""
    by_format = {_by_extension(path): path for path in reversed(source.files)}
    if len(by_format) > 1:
        examples = listing(sorted(os.path.basename(path) for path in by_format.values()))
        raise InputError(
            f"{source.name} holds files of several kinds, such as {examples}. "
            "Pick one kind with a quoted pattern such as 'folder/*.csv'."
        )
    return source


def _by_extension(path: str) -> str | None:
    name = PurePosixPath(path.lower())
    if name.suffix in _COMPRESSIONS:
        name = name.with_suffix("")
    return _EXTENSIONS.get(name.suffix)
