"""Files as people save them give the clean table, or a message that names the cause."""

import datetime as dt
import gzip
import math

import pytest

from spark_qrsub.errors import InputError
from spark_qrsub.readers import Needs, ReadOptions, read_catalog, read_table

NEEDS = Needs(ids=("id",), numbers=("y",), either=("city",))
FILLER = "id,y,city\n" + "1,2,a\n" * 400  # longer than the rows that are sniffed


def rows_of(table, *names):
    places = [table.frame.columns.index(name) for name in names or NEEDS.names]
    return sorted((tuple(row[i] for i in places) for row in table.frame.collect()), key=repr)


@pytest.fixture
def read(spark, tmp_path):
    def read(content, name="data.csv", needs=NEEDS, **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(spark, str(tmp_path / name), needs, ReadOptions(**options))

    return read


def test_roles_markers_and_odd_names(read):
    text = (
        '\ufeff"id", a.b`c ,T,flag,day,code,level,rest\r\n'
        '007,"1,234.5",1,TRUE,2020-01-31,01,None,"say ""hi"""\r\n'
        "\r\n,,,,,,,\r\n"
        "7,NaN,2,false,NA,1,Su\u0308d,NA\r\n"
        "123456789012345678,-Inf,3,.,,2,NULL,\r\n"
        "8,-99.0,NA,,,2,S\xfcd,x\r\n"
    )
    needs = Needs(("id",), ("t",), ("a.b`c",), ("code",), ("flag", "day", "level"), keep_rest=True)
    table = read(text, "a [1] é%20.CSV", needs, na=("-99",))
    assert table.frame.columns == ["id", "a.b`c", "t", "flag", "day", "code", "level", "rest"]
    first, second, third, fourth = rows_of(table, *table.frame.columns)
    assert first == ("007", 1234.5, 1, True, dt.date(2020, 1, 31), "01", "None", 'say "hi"')
    assert second == ("123456789012345678", -math.inf, 3, None, None, "2", None, None)
    assert math.isnan(third[1]) and third[2:] == (2, False, None, "1", "Süd", "NA")
    assert fourth == ("8", None, None, None, None, "2", "Süd", "x")


@pytest.mark.parametrize(
    ("encoding", "city"),
    [("cp1252", "Côte d’Or"), ("gb18030", "北京"), ("utf-16", "北\n京"), ("gb18030", "北\n京")],
)
def test_a_spreadsheet_export(read, encoding, city):
    text = f'Wages\r\n\r\nID;Y ;City\r\n1;1.234,5;"{city}"\r\n;;\r\n2;.;b\r\n'
    table = read(text.encode(encoding))
    assert rows_of(table) == [("1", 1234.5, city), ("2", None, "b")]
    assert all(flag in " ".join(table.notes) for flag in ("--decimal", "--header-row"))


def test_a_line_break_past_the_head(read):
    rows = rows_of(read(FILLER + '2,3,"b\nc"\n3,4,d\n'))
    assert len(rows) == 402 and rows[-2:] == [("2", 3, "b\nc"), ("3", 4, "d")]


def test_a_code_page_past_the_head(read):
    table = read(("id,y,city\n" + "1,2,a\n" * 50_000 + "2,3,Süd\n").encode("cp1252"))
    assert table.frame.where("id = '2'").first()["city"] == "Süd"
    assert "cp1252" in table.notes[0]


@pytest.mark.parametrize(
    ("tail", "message"),
    [
        ("2,3,5,b\n", "3 fields.*'2,3,5,b'"),
        ("2,3\n", "3 fields.*'2,3'"),
        ('2,3,"b\nc"\n4,5\n', "3 fields.*'4,5'"),
        ('2,3,"b\n4,5,c\n', "never to be closed"),
        ('2,3,"b\n4,5,"c"\n6,7,d\n', "never to be closed"),
        ("2,refused,b\n", "'y'.*'refused'"),
    ],
)
def test_a_fault_past_the_head(read, tail, message):
    with pytest.raises(InputError, match=message):
        read(FILLER + tail)


def test_na_can_be_a_level_and_a_rewritten_file_is_read_anew(read):
    assert "--no-default-na" in read("id,y,city\n1,2,NA\n2,3,ZA\n").notes[0]
    assert rows_of(read("id,y,city\n1,5,NA\n", no_default_na=True)) == [("1", 5, "NA")]


@pytest.mark.parametrize("scheme", ["", "file://"])
def test_a_folder_with_partitions_and_other_column_orders(spark, tmp_path, scheme):
    for folder, text in {"city=a b": "id,y\n1,2\n", "city=c%2Fd": "y\tid\n4\t3\n"}.items():
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "part.csv.gz").write_bytes(gzip.compress(text.encode()))
    (tmp_path / "_SUCCESS").write_text("done")
    table = read_table(spark, f"{scheme}{tmp_path}", NEEDS)
    assert rows_of(table) == [("1", 2, "a b"), ("3", 4, "c/d")]


def test_json_lines(read):
    text = '{"id": 123456789012345678, "Y": 1.234}\n\n{"id": "007", "Y": Infinity, "city": "a"}\n'
    rows = rows_of(read(text, "data.jsonl"))
    assert rows == [("007", math.inf, "a"), ("123456789012345678", 1.234, None)]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", b"", "is empty"),
        ("a.csv", b"id,y,city\n", "no data rows"),
        ("a.csv", gzip.compress(b"id"), "ends in .gz"),
        ("a.csv.gz", gzip.compress(FILLER.encode())[:-12], "Cannot read"),
        ("a.jsonl", b'{"id": 1}\n{"id": 2, "y"\n', "not one JSON object"),
        ("a.jsonl", b'{"id": 1}{"id": 2}\n', "not one JSON object"),
        ("a.parquet", b"PAR1 and no more", "damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_damaged_file_gets_one_line(read, name, content, message):
    with pytest.raises(InputError, match=message) as raised:
        read(content, name)
    assert "\n" not in str(raised.value)


def test_what_is_not_there(spark, tmp_path):
    for source in (f"{tmp_path}/none.csv", f"file://{tmp_path}/none.csv"):
        with pytest.raises(InputError, match=r"no (such )?file"):
            read_table(spark, source, NEEDS)
    with pytest.raises(InputError, match="no such table"):
        read_catalog(spark, "nowhere", NEEDS)


def test_typed_tables_keep_their_types(spark, tmp_path):
    frame = spark.sql("select 7L as ID, '2.5' as y, 'NA' as city, 1 as rest")
    frame.createOrReplaceTempView("typed_panel")
    assert rows_of(read_catalog(spark, "typed_panel", NEEDS)) == [(7, 2.5, "NA")]
    for format in ("parquet", "orc"):
        frame.write.format(format).partitionBy("city").save(str(tmp_path / format))
        assert rows_of(read_table(spark, str(tmp_path / format), NEEDS)) == [(7, 2.5, "NA")]
