"""Sizes past which a fit is refused before it can exhaust memory. docs/data.md lists them."""

from spark_qrsub.errors import InputError

FORMULA_CHARACTERS = 20_000
TERMS = 1_000
LEVELS = 1_000
TIME_LABELS = 100_000
SUBJECT_ROWS = 1_000_000
SUBJECT_BYTES = 200_000_000
COLLECTED_BYTES = 800_000_000


def table_bytes(rows: float, terms: int) -> float:
    """The terms as doubles, with the id, time, response and probability."""
    return rows * (terms + 4) * 8


def check_collected(rows: float, terms: int, what: str, way_out: str) -> None:
    needed = table_bytes(rows, terms)
    if needed > COLLECTED_BYTES:
        raise InputError(
            f"{what} would bring about {rows:,.0f} rows ({needed / 1e6:,.0f} MB) to the driver; "
            f"the limit is {COLLECTED_BYTES / 1e6:,.0f} MB. {way_out}"
        )


def check_subject(rows: int, terms: int, column: str) -> None:
    most = min(SUBJECT_ROWS, int(SUBJECT_BYTES / table_bytes(1, terms)))
    if rows > most:
        raise InputError(
            f"One value of the subject column {column!r} has {rows:,} rows; the limit with "
            f"{terms} terms is {most:,}. Check that the column identifies subjects, and that "
            "no placeholder id stands for many of them."
        )
