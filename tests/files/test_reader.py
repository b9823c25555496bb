import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import vega_jax as vj
from vega_jax._files import records

CLEAN = pd.DataFrame(
    {"date": pd.to_datetime(["2020-01-30", "2020-01-31", "2020-02-01"]), "größe": [1234.5, -0.25, 7.0]}
)
TEXT = "date,größe\n2020-01-30,1234.5\n2020-01-31,-.25\n2020-02-01,7\n"
FORMS = {
    "mark": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": TEXT.encode("utf-16-le"),
    "code page": TEXT.encode("cp1252"),
    "old line ends": TEXT.replace("\n", "\r"),
    "spaces": TEXT.replace(",", "    "),
    "continental": "date;größe\r\n30.01.2020;1.234,5\r\n31.01.2020;-0,25\r\n01.02.2020;7\r\n",
    "american": 'Date , Größe\n1/30/2020,"$1,234.50"\n1/31/2020,($0.25)\n2/1/2020,$7.00\n',
    "names": 'date,größe\n30 Jan 2020,1 234.5\n"January 31, 2020",−0.25\n1-Feb-20,7e0\n',
    "digits": TEXT.replace("2020-01-", "202001").replace("2020-02-", "202002"),
    "titles and footer": f'Report, 2020\n# it\'s "quoted\n\n{TEXT}\nTotal,1241.25\n"Source:\nsomewhere"\n',
    "commented header": "# " + TEXT,
    "blank rows": TEXT.replace("\n", "\n,\n\n"),
    "fewer names": TEXT.replace("\n", ",9.5\n").replace("größe,9.5", "größe"),
    "row names": '"date","größe"\n"1",2020-01-30,1234.5\n"2",2020-01-31,-0.25\n"3",2020-02-01,7\n',
    "units row": TEXT.replace("größe\n", "größe\n,kg\n"),
}


def read(content, *columns, **options):
    return vj.read_table(
        io.BytesIO(content if isinstance(content, bytes) else content.encode()), columns or None, **options
    )


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_file(form):
    assert read(FORMS[form], " DATE", "größe").to_numpy().tolist() == CLEAN.to_numpy().tolist()


def test_a_workbook(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame(["Notes"]).to_excel(book, sheet_name="about", header=False, index=False)
        CLEAN.to_excel(book, sheet_name="data", startrow=2, startcol=1, index=False)
    assert vj.read_table(tmp_path / "book.xlsx", ["date", "größe"]).to_numpy().tolist() == CLEAN.to_numpy().tolist()


@given(
    st.lists(st.floats(-1e12, 1e12), min_size=3, max_size=8),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), (" ", ".")]),
)
def test_numbers_survive_or_are_called_ambiguous(values, form):
    text = pd.DataFrame({"x": range(len(values)), "y": values}).to_csv(sep=form[0], decimal=form[1], index=False)
    try:
        assert read(text)["y"].tolist() == values
    except ValueError as error:
        assert "ambiguous" in str(error)


@pytest.mark.parametrize(
    "cells, expected",
    [
        ("2020Q2 2020-Q3", "2020-04-01"),
        ("2020-04 2020-05", "2020-04-01"),
        ("2020M04 2020M05", "2020-04-01"),
        ("Apr-55 Apr-75 Apr-95 May-19", "1955-04-01"),
        ("2020-04-01T12:30:00+02:00 2020-04-02T00:00:00Z", "2020-04-01 10:30Z"),
    ],
)
def test_periods_and_times(cells, expected):
    assert read("".join(f"{cell},1\n" for cell in cells.split())).iloc[0, 0] == pd.Timestamp(expected)


def test_missing_markers():
    frame = read("x,y\n1,NA\n2,.\n3,***\n4,-\n5,\n6,-99.0\n7,2\n", missing=[-99])
    np.testing.assert_array_equal(frame["y"], [np.nan] * 6 + [2])


@pytest.mark.parametrize(
    "text, message, options, expected",
    [
        ("x,y\n01/02/2020,1\n01/03/2020,2\n", "dayfirst=True", {"dayfirst": True}, [pd.Timestamp("2020-02-01"), 1]),
        ('x,y\n1,"1,234"\n2,"2,345"\n', "decimal=", {"decimal": "."}, [1, 1234]),
        ("x;y\n1;1.234\n2;987\n", "decimal=", {"decimal": ","}, [1, 1234]),
        ("x,y\n1,5\n2,oops\n3,4\n", "line 3: 'oops'", {"missing": ["oops"]}, [1, 5]),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(text, message, options, expected):
    with pytest.raises(ValueError, match=message):
        read(text)
    assert read(text, **options).iloc[0].tolist() == expected


@pytest.mark.parametrize(
    "content, message",
    [
        ("", "no rows"),
        ("x,y\n", "no rows"),
        (b"\x89PNG\x00\x01\x02" + bytes(range(200)), "not a text table"),
        (b"PK\x03\x04broken", "workbook"),
        ("x,y\n1,900\n2,1,100\n3,950\n", "line 3 has more fields"),
        ("x,y\n2001,1,5\n2002,2,25\n", "more fields"),
        ("x y z\n1 2 3\n2 3\n3 4 5\n", "line 3 has 2 fields"),
        ('x,y\n1,"2\n3,4\n', "quotation"),
        ("x,y\n2020-02-28,1\n2020-02-30,2\n", "line 3"),
    ],
)
def test_what_cannot_be_read_is_refused(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_a_missing_column_lists_those_there_are():
    with pytest.raises(ValueError, match="1 'date', 2 'größe'"):
        read(TEXT, "sales")


@given(st.text(" \t,;1a\n\r", max_size=14), st.sampled_from(",;\t"))
@settings(max_examples=300)
def test_the_quick_split_agrees_with_the_careful_one(text, delimiter):
    lines = records.lines_of(text)
    careful = {record.line: record.cells for record in records.split(lines, delimiter)}
    assert records.split_if_plain(text, lines, delimiter) in (None, careful)
