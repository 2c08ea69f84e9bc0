"""The commands, called in this process."""

import signal

import pytest

from spark_qrsub import quantreg
from spark_qrsub.cli import main, on_spark


@pytest.fixture
def cli(monkeypatch, capsys):
    """It fails if it starts Spark."""
    monkeypatch.setattr(on_spark, "start_session", lambda *_, **__: pytest.fail("Spark started"))
    monkeypatch.setattr(signal, "signal", lambda *args: None)

    def cli(*words, code=0):
        assert main(list(map(str, words))) == code, capsys.readouterr().err
        return capsys.readouterr()

    return cli


@pytest.fixture
def spark_cli(cli, spark, monkeypatch):
    """It may use the tests' SparkSession."""
    monkeypatch.setattr(on_spark, "start_session", lambda *_, **__: spark)
    return cli


@pytest.fixture
def parquet(frame, tmp_path):
    frame.to_parquet(tmp_path / "in.parquet")
    return tmp_path / "in.parquet"


@pytest.fixture(scope="session")
def fit(frame):
    """What `test_commands.BASE` asks for."""
    taus = [0.25, 0.5, 0.75]
    return quantreg(frame, "y ~ x + z + g", "id", time="t", corr="ar1", tau=taus, size=500, seed=3)


@pytest.fixture
def model(fit, tmp_path):
    fit.save(tmp_path / "model.json")
    return tmp_path / "model.json"
