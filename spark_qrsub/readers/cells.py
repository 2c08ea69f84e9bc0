"""Turn columns of text into typed columns, judging each on all of its rows."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from spark_qrsub.readers import kinds
from spark_qrsub.readers.dates import read_dates
from spark_qrsub.readers.infer_type import Census, NumberStyle, Verdict, decide
from spark_qrsub.readers.kinds import Kind
from spark_qrsub.readers.names import PADDING
from spark_qrsub.readers.request import Needs, ReadOptions


def trimmed(text: Column) -> Column:
    """The text without the padding that exports leave around it."""
    return F.btrim(text, F.lit(PADDING))


def typed_columns(
    frame: DataFrame,
    cells: Mapping[str, Column],
    needs: Needs,
    options: ReadOptions,
    style: NumberStyle,
    notes: list[str],
    *,
    keep_text: bool = False,
) -> dict[str, Column]:
    """A typed column for each of `cells`, which are trimmed text columns of `frame`.

    With `keep_text`, columns that turn out to be text are left out of the result.
    """
    censuses = _take_census(frame, cells, options)
    measured = [census for census in censuses if census.name in needs.numbers]
    proved = kinds.marks_proved(kind for census in measured for kind in census.counts)
    style = replace(style, given=options.decimal_mark, proved=style.proved | proved)

    columns = {}
    for census in censuses:
        cell = cells[census.name]
        verdict = decide(census, needs, style, notes)
        if keep_text and census.name not in needs.numbers and set(census.counts) <= {Kind.MISSING}:
            continue
        if verdict.type == "date":
            given = _unless(cell, [word.strip(PADDING) for word in options.na])
            columns[census.name] = read_dates(frame, given, census.name, notes)
        elif verdict.type != "string":
            columns[census.name] = _convert(cell, verdict, census, options)
        elif not keep_text:
            text = _as_text(cell, census, options, notes)
            if census.name in needs.ids and not needs.keep_rest:
                text = _one_spelling(text, census, notes)
            columns[census.name] = text
    return columns


def _without_codes(number: Column, options: ReadOptions, mark: str = ".") -> Column:
    """Null where a number equals one of the `--na` values, so that -99 also covers -99.0."""
    codes = []
    for word in options.na:
        try:
            codes.append(float(word.replace(mark, ".")))
        except ValueError:
            continue
    return _unless(number, codes)


def _missing_words(options: ReadOptions) -> list[str]:
    given = [word.strip(PADDING) for word in options.na]
    return given if options.no_default_na else [*given, *kinds.MISSING]


def _kind(cell: Column, options: ReadOptions) -> Column:
    kind = F.when(cell.isNull() | (cell == ""), None)
    if words := _missing_words(options):
        kind = kind.when(cell.isin(words), Kind.MISSING.value)
    word = F.lit(Kind.WORD.value)
    if not options.no_default_na:
        weak = cell.isin(*kinds.MISSING_AMONG_NUMBERS)
        word = F.when(weak, Kind.MISSING_AMONG_NUMBERS.value).otherwise(word)
    for candidate, pattern in kinds.PATTERNS.items():
        kind = kind.when(cell.rlike(rf"\A(?:{pattern})\z"), candidate.value)
        if candidate == Kind.WHOLE:
            # Past the commonest numbers, one test spares a word from trying each pattern in turn.
            kind = kind.when(~cell.rlike(rf"\A(?:{'|'.join(kinds.PATTERNS.values())})\z"), word)
    return kind


def _take_census(
    frame: DataFrame, cells: Mapping[str, Column], options: ReadOptions
) -> list[Census]:
    """One pass. The columns are stacked first, so the plan stays small however many there are."""
    if not cells:
        return []
    stacked = frame.select(F.posexplode(F.array(*cells.values())).alias("place", "cell"))
    tally = stacked.groupBy("place", _kind(F.col("cell"), options).alias("kind")).count()
    counts: list[dict[Kind, int]] = [{} for _ in cells]
    for place, kind, count in tally.collect():
        if kind is not None:
            counts[place][Kind(kind)] = count
    return [
        Census(name, found, partial(_example, frame, cell, options))
        for (name, cell), found in zip(cells.items(), counts, strict=True)
    ]


def _example(frame: DataFrame, cell: Column, options: ReadOptions, of: Collection[Kind]) -> str:
    wanted = _kind(cell, options).isin([kind.value for kind in of])
    row = frame.where(wanted).select(cell).first()
    return row[0] if row else ""


def _convert(cell: Column, verdict: Verdict, census: Census, options: ReadOptions) -> Column:
    """The census has shown that whatever fails to convert here is a missing marker."""
    if Kind.MISSING in census.counts:
        cell = _unless(cell, [word.strip(PADDING) for word in options.na])
    if verdict.type == "boolean":
        return F.when(F.lower(cell).isin("true", "false"), F.lower(cell) == "true")

    # Each step is left out where the census shows no need for it, as they cost more than the cast.
    if census.count([Kind.MISSING, Kind.MISSING_AMONG_NUMBERS]):
        cell = F.when(cell.rlike(r"\A[-+−]?(?:[.,]?[0-9]|(?i:inf|nan))"), cell)
    else:
        cell = F.when(cell != "", cell)
    cell = F.replace(cell, F.lit("−"), F.lit("-"))
    if verdict.mark == ",":
        cell = F.replace(F.regexp_replace(cell, f"[.{kinds.GROUPING}]", ""), F.lit(","), F.lit("."))
    elif census.count([Kind.POINT, Kind.COMMA_OR_GROUP, Kind.NEUTRAL]):
        cell = F.regexp_replace(cell, f"[,{kinds.GROUPING}]", "")
    if verdict.type == "long":
        cell = F.substring_index(cell, ".", 1)
    return _without_codes(cell.cast(verdict.type), options, verdict.mark)


def _as_text(cell: Column, census: Census, options: ReadOptions, notes: list[str]) -> Column:
    words = ["", *_missing_words(options)] if Kind.MISSING in census.counts else [""]
    if not options.no_default_na:
        words += ["NaN", "nan", "NAN"]
        if not options.na and (count := census.count([Kind.MISSING, Kind.NAN])):
            notes.append(
                f"{census.name!r} has {count:,} cell(s) with NA or a like marker, read as "
                "missing; --no-default-na keeps them as text."
            )
    text = _unless(cell, words)
    if Kind.DECOMPOSED in census.counts:
        # Spark SQL cannot normalise, and without it one level would be counted as two.
        compose = F.pandas_udf(lambda s: s.str.normalize("NFC"), "string")  # type: ignore[call-overload]
        return compose(text)
    return text


def _one_spelling(ids: Column, census: Census, notes: list[str]) -> Column:
    """pandas writes 7 as 7.0 in any file where one id is missing, which would split subjects."""
    if set(census.counts) - {Kind.MISSING, Kind.NAN} != {Kind.WHOLE, Kind.WHOLE_POINT}:
        return ids
    notes.append(f"Ids in {census.name!r} such as 7 and 7.0 read as one subject.")
    return F.substring_index(ids, ".", 1)


def _unless(value: Column, missing: Sequence[str | float]) -> Column:
    return F.when(~value.isin(*missing), value) if missing else value
