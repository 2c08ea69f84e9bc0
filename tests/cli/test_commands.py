"""The commands, called in this process so that they share its SparkSession."""

import io
import logging
import signal
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import spark_qrsub
from spark_qrsub.cli import commands, main
from spark_qrsub.cli import run as run_module
from spark_qrsub.files.local_disk import LocalDisk
from spark_qrsub.cli.progress import progress
from spark_qrsub.readers.footers import nanoseconds_allowed

MODEL = ["--formula", "y ~ x + z + g", "--subject", "id", "--time", "t", "--corr", "ar1"]
BASE = [*MODEL, "--tau", "0.25", "0.5", "0.75", "--size", "500", "--seed", "3"]
FILES = ["coefficients.csv", "model.json", "report.html", "subsample.csv", "tests.csv"]


@pytest.fixture
def cli(spark, monkeypatch, capsys):
    monkeypatch.setattr(run_module, "start_session", lambda *args, **kwargs: spark)
    monkeypatch.setattr(signal, "signal", lambda *args: None)

    def cli(*words, code=0):
        assert main(list(map(str, words))) == code, capsys.readouterr().err
        return capsys.readouterr()

    return cli


@pytest.fixture
def parquet(frame, tmp_path):
    frame.to_parquet(tmp_path / "in.parquet")
    return tmp_path / "in.parquet"


def test_fit_on_csv_gives_the_parquet_result_and_predict_uses_it(cli, frame, base_fit, tmp_path):
    data, out = tmp_path / "in.csv", tmp_path / "out"
    frame.to_csv(data, index=False, sep=";", decimal=",", encoding="utf-8-sig")
    shown = cli("fit", data, *BASE, "--out", out)
    assert "g[T.b]" in shown.out and "draw: " in shown.err and "draw: " not in shown.out
    assert sorted(path.name for path in out.iterdir()) == FILES
    pd.testing.assert_frame_equal(pd.read_csv(out / FILES[0]), base_fit.tidy(), rtol=1e-6)
    tests = base_fit.test_equal_slopes()
    pd.testing.assert_frame_equal(pd.read_csv(out / "tests.csv"), tests, rtol=1e-5)
    drawn = pd.read_csv(out / "subsample.csv").sort_values("subject", ignore_index=True)
    pd.testing.assert_frame_equal(drawn, base_fit.subsample)

    shown = cli("predict", data, "--model", out, "--out", tmp_path / "rows", "--score")
    rows = pd.read_parquet(tmp_path / "rows")
    assert len(rows) == len(frame) and "pinball_loss" in shown.out
    assert (rows.y < rows.q25).mean() == pytest.approx(0.25, abs=0.04)


def test_predict_knows_the_missing_codes_of_the_fit(cli, frame, store, tmp_path):
    coded = frame[frame.id < 200].assign(x=lambda rows: rows.x.mask(rows.id == 7, -99))
    store(coded).createOrReplaceTempView("coded")
    count = (coded.x == -99).sum()
    shown = cli("fit", "--table", "coded", *MODEL, "--na=-99", "--out", tmp_path / "fit")
    assert count > 0 and f"{count} rows where x is missing" in shown.out
    cli("predict", "--table", "coded", "--model", tmp_path / "fit", "--out", tmp_path / "rows")
    rows = pd.read_parquet(tmp_path / "rows")
    assert list(rows.id[rows.q50.isna()]) == [7] * count


def test_predictions_as_csv_keep_their_text_and_hold_no_formula(cli, base_fit, tmp_path):
    base_fit.save(tmp_path / "model.json")
    rows = pd.DataFrame({"x": [-1.0], "z": [2.0], "g": ["a"], "=note": ['=1+"1"']})
    rows.assign(id=" 7 ").to_parquet(tmp_path / "in.parquet")
    words = ["predict", tmp_path / "in.parquet", "--model", tmp_path / "model.json"]
    cli(*words, "--out", tmp_path / "out", "--out-format", "csv")
    written = pd.concat(map(pd.read_csv, (tmp_path / "out").glob("part-*")))
    assert written[["x", "'=note"]].to_numpy().tolist() == [[-1.0, '\'=1+"1"']]
    assert any(", 7 ," in part.read_text() for part in (tmp_path / "out").glob("part-*"))
    assert "q75_high" in cli(*words, "--interval", "0.9").out
    assert "--interval must lie" in cli(*words, "--interval", "90", code=2).err


def test_predict_keeps_whole_numbers_whole(cli, base_fit, tmp_path):
    base_fit.save(tmp_path / "model.json")
    (tmp_path / "in.csv").write_text("x,z,g,id\n9007199254740993,2.0,a,007\n,3.0,a,8\n")
    words = ["--model", tmp_path, "--out", tmp_path / "out", "--out-format", "csv"]
    cli("predict", tmp_path / "in.csv", *words)
    written = "".join(part.read_text() for part in (tmp_path / "out").glob("part-*"))
    assert "\n9007199254740993,2.0,a,007," in written and "\n,3.0,a,8,,," in written


def test_predict_keeps_nanosecond_times_and_the_sessions_settings(cli, spark, base_fit, tmp_path):
    base_fit.save(tmp_path / "model.json")
    seen = pd.to_datetime(["2021-03-14 02:30"]).astype("datetime64[ns]")
    rows = pd.DataFrame({"x": [1.0], "z": [2.0], "g": ["a"], "seen": seen})
    rows.to_parquet(tmp_path / "in.parquet", version="2.6")
    shown = cli("predict", tmp_path / "in.parquet", "--model", tmp_path)
    assert "2021-03-14 02:30" in shown.out and not nanoseconds_allowed(spark)


def test_rows_are_not_written_to_a_disk_that_executors_lack(cli, spark, tmp_path, monkeypatch):
    monkeypatch.setattr(run_module.Run, "_is_local", lambda self: False)
    run = run_module.Run(SimpleNamespace(conf=[], master=None, verbose=True))
    assert run._seen_by_executors(str(tmp_path))
    monkeypatch.setattr(LocalDisk, "make", lambda *args: None)  # as if on another machine
    shown = cli("simulate", "--out", tmp_path / "out", code=2)
    assert "executors do not share" in shown.err and not list(tmp_path.iterdir())


def test_sample_reads_a_catalog_table(cli, table, base_fit):
    table.createOrReplaceTempView("visits")
    shown = cli("sample", "--table", "visits", *BASE, "--quiet")
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(shown.out)), base_fit.subsample)
    assert shown.err == ""


def test_simulate_writes_the_scenario(cli, tmp_path):
    cli(
        "simulate", "--scenario", "III", "-n", 4000, "-p", 7, "--tau", 0.25, "--out", tmp_path / "s"
    )
    rows = pd.read_parquet(tmp_path / "s").sort_values(["id", "time"])
    errors = (
        (rows.y - rows.filter(like="x") @ [1, 1.5, 1, 1.5, 1, 0, 0]).to_numpy().reshape(4000, 5)
    )
    assert np.mean(errors < 0) == pytest.approx(0.25, abs=0.02)
    assert np.corrcoef(errors.T)[0, 4] == pytest.approx(0.5, abs=0.05)


def test_reproduce_writes_tables_and_plots(cli, tmp_path):
    shown = cli("reproduce", "mix", "--replications", 2, "--out", tmp_path / "out")
    assert "replications 1 to 2 of 2" in shown.err
    assert pd.read_csv(tmp_path / "out" / "mix.csv").mse.between(1e-6, 1e-2).all()
    assert (tmp_path / "out" / "mix.png").read_bytes().startswith(b"\x89PNG")


def test_study_compares_subsamples_with_the_full_fit(cli, parquet, tmp_path):
    cli(
        "study",
        parquet,
        *MODEL,
        "--sizes",
        100,
        1000,
        "--replications",
        10,
        "--out",
        tmp_path / "o",
    )
    mse = pd.read_csv(tmp_path / "o" / "mse.csv").groupby("size").mse.mean()
    assert mse[1000] < mse[100] / 4
    medians = pd.read_csv(tmp_path / "o" / "selection.csv").set_index("term")
    assert (medians.loc["g[T.c]", ["r=100", "r=1000", "full"]] == 0).all()
    np.testing.assert_allclose(medians["r=1000"], medians["full"], atol=0.1)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--tau", "1.5"], "tau must lie strictly between"),
        (["--formula", "y ~ nothing"], "nothing"),
        (["--formula", "y ~ ("], "Cannot read the formula"),
        (["--table", "also"], "either DATA or --table"),
        (["--conf", "oops"], "KEY=VALUE"),
    ],
)
def test_bad_input_exits_2_with_one_line(cli, parquet, words, message):
    shown = cli("fit", parquet, *MODEL, *words, "--quiet", code=2)
    assert message in shown.err and shown.err.count("\n") == 1 and shown.out == ""


def test_the_destination_is_checked_before_the_fit(cli, parquet, tmp_path, monkeypatch):
    monkeypatch.setattr(commands, "fit_table", None)
    (tmp_path / "old").mkdir()
    (tmp_path / "old" / "model.json").write_text("earlier")
    assert "--overwrite" in cli("fit", parquet, *BASE, "--out", tmp_path / "old", code=2).err
    assert "Cannot write" in cli("fit", parquet, *BASE, "--out", parquet / "under", code=2).err
    assert (
        "did not write" in cli("fit", parquet, *BASE, "--out", tmp_path, "--overwrite", code=2).err
    )
    assert (tmp_path / "old" / "model.json").read_text() == "earlier"


@pytest.mark.parametrize(
    ("error", "code"), [(spark_qrsub.ConvergenceError("no root"), 1), (KeyboardInterrupt(), 130)]
)
def test_a_failed_fit_prints_and_writes_no_result(cli, parquet, tmp_path, monkeypatch, error, code):
    def fail(*args):
        raise error

    monkeypatch.setattr(commands, "fit_table", fail)
    assert cli("fit", parquet, *BASE, "--out", tmp_path / "out", code=code).out == ""
    assert [path.name for path in tmp_path.iterdir()] == ["in.parquet"]


def test_progress_redraws_on_a_terminal_and_names_the_jobs():
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    terminal, plain, named = Terminal(), io.StringIO(), []
    for stream in (terminal, plain):
        with progress(stream, named.append):
            log = logging.getLogger("spark_qrsub")
            log.info("draw ...", extra={"stage": "draw", "seconds": None})
            log.info("draw: 1.0 s", extra={"stage": "draw", "seconds": 1.0})
    assert plain.getvalue() == "draw ...\ndraw: 1.0 s\n"
    assert terminal.getvalue().count("\n") == 1 and "\r" in terminal.getvalue()
    assert named == ["draw", "draw"]
