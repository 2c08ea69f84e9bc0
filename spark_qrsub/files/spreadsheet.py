"""CSV that a spreadsheet opens as data, never as formulas."""

from __future__ import annotations

import csv
import re
from functools import partial

import pandas as pd
from pandas.api.types import is_numeric_dtype

# Text that a spreadsheet would run, unless it is just a signed number. Java reads this too.
RUNNABLE = r"^(?![-+][0-9]*\.?[0-9]+\Z)(?=\s*[-+=@]|[\t\r])"


def as_text(value: object) -> object:
    return re.sub(RUNNABLE, "'", value) if isinstance(value, str) else value


def to_csv(frame: pd.DataFrame) -> str:
    # Text has several dtypes, and which one it gets depends on the version of pandas.
    safe = frame.apply(lambda c: c if is_numeric_dtype(c) else c.astype(object).map(as_text))
    write = partial(safe.rename(columns=as_text).to_csv, index=False, lineterminator="\n")
    # Some versions of Python leave a carriage return unquoted, which would start a new row.
    return write(quoting=csv.QUOTE_NONNUMERIC) if "\r" in (text := write()) else text
