import datetime as dt

import pytest

from spark_qrsub import InputError
from spark_qrsub.readers import Needs, ReadOptions
from spark_qrsub.readers.typed import pick_columns


def read(spark, *columns, na=()):
    names, notes = tuple(f"d{k}" for k in range(len(columns))), []
    values = ", ".join(f"({str(list(row))[1:-1]})" for row in zip(*columns, strict=True))
    table = spark.sql(f"SELECT * FROM VALUES {values} AS t({', '.join(names)})")
    frame = pick_columns(table, "it", Needs(either=names), ReadOptions(na=na), notes)
    return frame.collect(), " ".join(notes)


def test_every_spelling_gives_the_same_dates(spark):
    rows, notes = read(
        spark,
        ["31/01/2020", "3/2/2020", "NA", "9999-99-99"],
        ["1-31-2020 0:00", "02/03/2020", "", "2020-02-03T00:00:00"],
        ["2020/01/31", "03.02.2020", ".", "February 3, 2020"],
        ["31 Jan 2020", "03feb2020", "-", "3-FEB-2020"],
        na=("9999-99-99",),
    )
    first, second = dt.date(2020, 1, 31), dt.date(2020, 2, 3)
    assert rows == [(first,) * 4, (second,) * 4, (None,) * 4, (None, second, second, second)]
    assert "'d0' read with the day first" in notes and "'d1' read with the month first" in notes


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["1/2/2020", "3/3/2020"], "'1/2/2020', which could have the day or the month first"),
        (["31/1/2020", "1/31/2020"], "no one spelling fits"),
        (["1/31/20"], "with the whole year"),
        (["2020-02-30", "2020-02-03"], "'2020-02-30' is not one"),
    ],
)
def test_unclear_dates_are_refused(spark, values, message):
    with pytest.raises(InputError, match=message):
        read(spark, values)


def test_dates_that_become_a_factor_are_noted(spark):
    rows, notes = read(spark, ["2020-01-31", "2020-01-31 10:30"])
    assert rows[0].d0 == "2020-01-31" and "not as dates, since it holds '2020-01-31 10:30'" in notes
