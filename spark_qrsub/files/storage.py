"""One small text file, on the local disk or at a URI that Spark reaches."""

from __future__ import annotations

import os
import re
from pathlib import Path
from urllib.request import url2pathname
from uuid import uuid4

from spark_qrsub.errors import InputError

_HEAD = 32  # bytes, in which a model file names its format


def is_uri(path: str) -> bool:
    return re.match(r"[A-Za-z][A-Za-z0-9+.-]+:/", path) is not None


def local_path(uri: str) -> str | None:
    """The path on this machine that a `file:` URI names."""
    found = re.fullmatch(r"(?is)file:(?://(?:localhost)?(?=/)|(?!//))(/.*)", uri)
    if found is None:
        return None
    # Spark takes %20 as it stands, while Path.as_uri and browsers mean a space by it.
    first_escape = re.match(r"[^%]*%[^/]*", found[1])
    return found[1] if first_escape and os.path.exists(first_escape[0]) else url2pathname(found[1])


def write_text(path: str, text: str) -> None:
    """Replace the file. On this machine that happens whole, or not at all."""
    here = local_path(path) if is_uri(path) else path
    if here is None:
        _write_uri(path, text)
    else:
        _write_local(here, text)


def _write_local(path: str, text: str) -> None:
    target = Path(path).expanduser().resolve()
    draft = target.with_name(f".{target.name}.{uuid4().hex[:8]}")
    try:
        draft.write_text(text, encoding="utf-8")
        os.replace(draft, target)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None
    finally:
        if os.path.exists(draft):
            draft.unlink()


def _write_uri(uri: str, text: str) -> None:
    """The DataFrame API cannot name a file, so this makes a folder with the text as its part."""
    from spark_qrsub.engines.spark.runtime.session import active_session
    from spark_qrsub.readers.disks import SparkDisk

    spark, uri = active_session(), uri.rstrip("/")
    disk = SparkDisk(spark)
    try:
        if taken := disk.exists(disk.escape(uri)):
            # Overwriting deletes whatever is there, so it must be an earlier text of this kind.
            files = disk.files(disk.escape(uri))
            name = re.escape(uri.rpartition("/")[2])
            alone = len(files) == 1 and re.search(rf"/{name}(/part-[^/]*)?\Z", files[0])
            if not alone or _read_uri(disk.escape(files[0]), "")[:_HEAD] != text.encode()[:_HEAD]:
                raise InputError(f"{uri} exists and is not a saved model. Give a new name.")
        row = spark.createDataFrame([(text.removesuffix("\n"),)], "value string").coalesce(1)
        row.write.mode("overwrite" if taken else "error").text(uri, compression="none")
    except InputError:
        raise
    except Exception as error:  # whatever the file system behind the URI raises
        reason = str(getattr(error, "java_exception", error)).splitlines()[0]
        raise InputError(f"Cannot write {uri}: {reason}") from None


def read_text(path: str, in_folder: str) -> str:
    """The file's text. If `path` is a folder, that of the file `in_folder` within it."""
    here = local_path(path) if is_uri(path) else path
    if here is None or (is_uri(path) and not os.path.exists(here)):
        data = _read_uri(path, in_folder)
    else:
        data = _read_local(here, in_folder)
    return data.decode("utf-8-sig", errors="replace")


def _read_local(path: str, in_folder: str) -> bytes:
    file = Path(path).expanduser()
    if file.is_dir():
        parts = list(file.glob("part-*.txt"))  # a copy of what was saved to a URI
        file = parts[0] if len(parts) == 1 else file / in_folder
    try:
        return file.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {file}: {error.strerror}.") from None


def _read_uri(uri: str, in_folder: str) -> bytes:
    from spark_qrsub.engines.spark.runtime.session import active_session

    try:
        files = active_session().read.format("binaryFile").load(uri)
        listed = [row[0] for row in files.select("path").collect()]
        if len(listed) != 1:
            files = files.where(files["path"].endswith(f"/{in_folder}"))
        return bytes(files.select("content").collect()[0][0])
    except Exception as error:  # whatever the file system behind the URI raises
        raise InputError(f"Cannot read {uri}: {str(error).splitlines()[0]}") from None
