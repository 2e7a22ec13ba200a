"""Reading a series from a file."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jdlm.workflow.tables import read_file

MONTHS = pd.date_range("1960-01", periods=3, freq="MS")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("files") / "series.csv"

    def read(text, column=None, time=None, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return read_file(path, column, time)

    return read


@given(
    values=st.lists(st.floats(allow_infinity=False), min_size=3, max_size=20).map(
        lambda v: [0.5, *v]
    ),
    separator=st.sampled_from(",;\t"),
    newline=st.sampled_from(["\n", "\r\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    dates=st.sampled_from(["%Y-%m-%d", "%Y-%m", "%b %Y", "%d.%m.%Y", "%Y%m%d", "%Y%m", "%Y/%m/%d"]),
    header=st.booleans(),
)
def test_round_trip(read, values, separator, newline, encoding, dates, header):
    y = pd.Series(
        values, pd.date_range("1960", periods=len(values), freq="MS", name="date"), name="é"
    )
    text = y.to_csv(sep=separator, lineterminator=newline, date_format=dates, header=header)
    result = read(text, encoding=encoding).y
    np.testing.assert_array_equal(result, y)
    assert result.index.equals(y.index)


@pytest.mark.parametrize(
    ("text", "index"),
    [
        (",note,date,v,w\n0,a,1960-01,5,1\n1,b,1960-02,7,4\n2,c,1960-03,6,2", MONTHS),
        ("v,Year\n5,1990\n7,1995\n6,2000", [1990, 1995, 2000]),
        ("rownames,time,v\n1,1960,5\n2,1960.25,7\n3,1960.5,6", [1960, 1960.25, 1960.5]),
        ("Year,Month,v\n1960,1,5\n1960,2,7\n1960,3,6", MONTHS),
        ("q,v\n1960Q1,5\n1960 Q2,7\n1960-q3,6", pd.period_range("1960Q1", periods=3, freq="Q")),
        ("v\n5\n7\n6\n", [0, 1, 2]),
        ("\n date , v \n\n1960-01, 5\n,\n1960-02,7\n1960-03,6,\n", MONTHS),
    ],
)
def test_columns_are_found(read, text, index):
    y = read(text).y
    assert (y.name, list(y), list(y.index)) == ("v", [5, 7, 6], list(index))


def test_an_empty_line_in_one_column_is_a_missing_value(read):
    np.testing.assert_array_equal(read("v\n5\n\n6\n").y, [5, np.nan, 6])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "is empty"),
        ("date,v\n", {}, "no data"),
        ("date,v\n1960-01,5", {"column": "V"}, "--column V: .* only the columns date, v"),
        ("date,v,w\n1960-01,5,1\n1960-02,7x,3\n1960-03,6,2", {}, "Line 3 has '7x' in column v"),
        ('date,v\n1960-01,"1,234"', {}, "Line 2 has '1,234'"),
        ("date,v\n1960-01,1,5", {}, "Line 2 .* has 3 fields"),
        ("date,v\n1960-01,5\n1960-13,7\n1960-03,6", {}, "Line 3 has '1960-13'"),
        ("date,v\n01/02/1960,5\n01/03/1960,7", {}, "day or the month first"),
        ("date,v\n1960-01,high", {}, "no column of plain numbers"),
        ("date,é\n1960-01,5", {"encoding": "cp1252"}, "not UTF-8"),
    ],
)
def test_nothing_is_guessed(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)
