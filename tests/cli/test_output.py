"""An output folder is whole or absent, and an earlier one survives whatever happens."""

import subprocess
import sys

import pytest

from spark_qrsub import InputError
from spark_qrsub.cli.output import Output
from spark_qrsub.files.local_disk import LocalDisk

OLD, NEW = {"a.csv": "old a", "b.csv": "old b"}, {"a.csv": "new a", "b.csv": "new b"}


def output(path, overwrite=False, spark=None):
    return Output(str(path), overwrite, r"[ab]\.csv", lambda: spark)


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir() if path.suffix != ".crc"}


@pytest.fixture
def earlier(tmp_path):
    output(tmp_path / "out").write_files(OLD)
    return tmp_path / "out"


@pytest.mark.parametrize(("method", "call"), [("write", 2), ("rename", 1), ("rename", 2)])
def test_a_failure_leaves_the_earlier_output_and_no_draft(earlier, monkeypatch, method, call):
    original, calls = getattr(LocalDisk, method), []

    def failing(*args):
        calls.append(args)
        if len(calls) == call:
            raise OSError(28, "No space left on device")
        original(*args)

    monkeypatch.setattr(LocalDisk, method, failing)
    with pytest.raises(InputError, match="No space left"):
        output(earlier, overwrite=True).write_files(NEW)
    assert contents(earlier) == OLD
    assert list(earlier.parent.iterdir()) == [earlier]


@pytest.mark.parametrize("method", ["write", "rename"])
def test_a_kill_leaves_the_earlier_output(earlier, method):
    program = f"""
import os
from spark_qrsub.cli.output import Output
from spark_qrsub.files.local_disk import LocalDisk
original = LocalDisk.{method}
LocalDisk.{method} = lambda *args: (original(*args), os._exit(9))
Output({str(earlier)!r}, True, ".*", None).write_files({NEW!r})
"""
    assert subprocess.run([sys.executable, "-c", program]).returncode == 9
    with pytest.raises(InputError, match="already exists"):
        output(earlier)
    assert contents(earlier) == OLD


@pytest.mark.classic
def test_a_uri_goes_through_sparks_file_system(spark, tmp_path, remote):
    uri = remote(tmp_path / "out")
    output(uri, spark=spark).write_files(OLD)
    with pytest.raises(InputError, match="--overwrite"):
        output(uri, spark=spark)
    output(uri, overwrite=True, spark=spark).write_files(NEW)
    assert contents(tmp_path / "out") == NEW
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    with pytest.raises(InputError, match="Cannot write to nowhere:/out"):
        output("nowhere:/out", spark=spark)


def test_a_file_uri_needs_no_spark(tmp_path):
    output((tmp_path / "my out").as_uri()).write_files(OLD)
    assert contents(tmp_path / "my out") == OLD
