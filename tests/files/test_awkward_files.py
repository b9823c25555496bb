"""Quotes, comment marks, workbooks and offsets: every row is read as written, or counted with its reason."""

import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import vega_jax as vj
from vega_jax._files import records, workbook

PIECES = ["#", "//", ";", "|", ",", '"', "\n", "\r\n", "\t", " ", "1", "2.5", "a", "é", "'", "\n#", "1;2;3;4", "NA"]
LABELS = st.lists(st.sampled_from(PIECES), max_size=4).map(lambda parts: f"{''.join(parts)}z".strip())


def read(text, **options):
    return vj.read_table(io.BytesIO(text.encode()), **options)


@settings(max_examples=150)
@given(
    st.lists(st.tuples(LABELS, st.sampled_from([0.5, -12.25, 3e-9, np.nan])), min_size=3, max_size=6),
    st.permutations(["label", "year", "v"]),
    st.sampled_from(",;\t"),
    st.sampled_from([0, 1, 2]),
)
def test_any_table_that_pandas_writes_reads_back_the_same(rows, order, delimiter, quoting):
    frame = pd.DataFrame([("first", 1.5), *rows][::-1], columns=["label", "v"])
    frame = frame.assign(year=2000.0 + frame.index)[order]
    found = read(frame.to_csv(index=False, sep=delimiter, quoting=quoting))
    pd.testing.assert_frame_equal(found, frame, check_dtype=False)


@pytest.mark.parametrize(
    "text, labels",
    [
        ("store,t,v\n#1,0,5\n#1,1,6\n# a real comment\nB,0,7\n", ["#1", "#1", "B"]),
        ("store,t,v\n#1,0,5\n#2,1,6\n", ["#1", "#2"]),
        ('store,t,v\n"a\n# b",0,5\nc,1,6\nd,2,7\n', ["a\n# b", "c", "d"]),
        ('store,t,v\n"4;0;9",0,5\n"4;1;9",1,6\n', ["4;0;9", "4;1;9"]),
        ('# say,"what\nstore,t,v\n"a",0,5\nb,1,6\n', ["a", "b"]),
        ("store,t,v\na,,\nb,1,6\nc,2,7\nd,,8\n", list("abcd")),
    ],
)
def test_no_row_is_lost_to_its_label(text, labels):
    assert read(text, columns=["store"])["store"].tolist() == labels


def test_every_line_left_out_is_counted():
    frame = read("Title\nMore\nx,y\n1,5\n#2,6\n,\nx,y\n3,7\n\nSource\n")
    assert frame.to_numpy().tolist() == [[1, 5], [3, 7]] and frame.attrs["notes"] == [
        "skipped 2 lines above the header, from line 1",
        "skipped 1 repeats of the header, from line 7",
        "skipped 1 comment lines, from line 5",
        "skipped 1 empty rows, from line 6",
        "skipped 1 footer lines, from line 10",
    ]


def test_pandas_default_column_names_are_no_row():
    assert len(read(pd.DataFrame([[0.5, 7], [1.5, 8]]).to_csv(index=False))) == 2
    assert len(read("0,1\n1,4\n2,9\n")) == 3


def test_too_many_lines_are_refused_before_any_is_parsed(monkeypatch):
    monkeypatch.setattr(records, "split", lambda *_: pytest.fail("it parsed"))
    with pytest.raises(ValueError, match="limit is 20,000,000 rows"):
        read("1\n" * 20_002_000)


def book(path, **sheets):
    made = openpyxl.Workbook()
    made.remove(made.active)
    for name, value in sheets.items():
        sheet = made.create_sheet(name)
        for row in [("t", "v"), *((t, value) for t in range(8))]:
            sheet.append(row)
    return made, path / "book.xlsx"


def test_merged_labels_name_each_of_their_rows(tmp_path):
    frame = pd.DataFrame({"country": list("AAABBB"), "year": [1, 2, 3] * 2, "v": np.arange(6) / 2})
    frame.set_index(["country", "year"]).to_excel(tmp_path / "book.xlsx")
    pd.testing.assert_frame_equal(vj.read_table(tmp_path / "book.xlsx"), frame, check_dtype=False)


def test_a_hidden_sheet_is_read_only_by_name(tmp_path):
    made, path = book(tmp_path, old=1, shown=2)
    made["old"].sheet_state = "hidden"
    made.active = 1
    made.save(path)
    assert [vj.read_table(path, sheet=sheet).v[0] for sheet in (None, "old")] == [2, 1]


def test_a_far_cell_costs_nothing_and_cells_have_a_limit(tmp_path, monkeypatch):
    made, path = book(tmp_path, data=1, stray=2)
    made["stray"]["XFD100000"] = "note"
    made.save(path)
    assert vj.read_table(path, sheet="stray").shape == (8, 2)
    monkeypatch.setattr(workbook, "MOST_CELLS", 1000)
    assert vj.read_table(path).shape == (8, 2)
    with pytest.raises(ValueError, match="limit of 1,000 cells"):
        vj.read_table(path, sheet="stray")


@pytest.mark.parametrize("name", ["date", "order_date", "Day", "time"])
def test_serial_numbers_named_like_dates_get_a_note(name):
    assert "day counts" in read(f"id,{name}\n1,45000\n2,45001\n").attrs["notes"][0]


@pytest.mark.parametrize(
    "zone, frequency",
    [("Asia/Tokyo", "D"), ("Europe/London", "MS"), ("Australia/Adelaide", "MS"), ("America/New_York", "h")],
)
def test_dates_with_offsets_keep_their_calendar_and_their_instants(zone, frequency):
    dates = pd.date_range("2020-11-01", periods=30, freq=frequency, tz=zone)
    found = read(pd.DataFrame({"date": dates, "v": 1.5}).to_csv(index=False)).date
    assert list(map(str, found)) == list(map(str, dates))


@pytest.mark.parametrize(
    "clocks, expected",
    [
        (["10:00-11:00", "10:00-11:00"], "10:00:00"),
        (["23:00-00:00", "00:00-01:00", "01:00-02:00"], "23:00:00"),
        (["10:00 - 10:30", "10:30 - 11:00"], "10:00:00"),
        (["10:00-05:00", "11:00-05:00"], "10:00:00-05:00"),
        (["10:00:00 GMT+0100", "11:00:00 GMT+0100 (Central European Time)"], "10:00:00+01:00"),
        (["1:05 PM EST", "2:05 PM EST"], "13:05:00"),
    ],
)
def test_ranges_and_offsets_are_told_apart(clocks, expected):
    text = "time,v\n" + "".join(f"2024-01-0{day} {clock},1\n" for day, clock in enumerate(clocks, 1))
    assert str(read(text).time[0]) == f"2024-01-01 {expected}"
