import pandas as pd
import pytest

from spark_qrsub.files.spreadsheet import to_csv


@pytest.mark.parametrize("dtype", [None, object, "string", "string[pyarrow]", "category"])
def test_text_of_any_dtype_is_no_formula(dtype):
    frame = pd.DataFrame({"=a": pd.Series(["=1+1", "-2", None], dtype=dtype), "n": [-1, 2, 3]})
    assert to_csv(frame) == "'=a,n\n'=1+1,-1\n-2,2\n,3\n"


def test_a_carriage_return_starts_no_row():
    assert to_csv(pd.DataFrame({"a": ["x\r=1"], "n": [2]})) == '"a","n"\n"x\r=1",2\n'
