"""Elapsed time, zones by name, rows of units, and what a workbook's cells only seem to hold."""

import datetime
import io
import zipfile

import openpyxl
import pandas as pd
import pytest

import vega_jax as vj


def read(text, *columns, **options):
    return vj.read_table(io.BytesIO(text.encode()), columns or None, **options)


def column_of(cells, name="time"):
    return f"{name};v\n" + "".join(f"{cell};{i}\n" for i, cell in enumerate(cells))


def book(rows, percent_column=None):
    workbook, file = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        workbook.active.append(row)
    for cell in workbook.active[percent_column] if percent_column else ():
        cell.number_format = "0.0%"
    workbook.save(file)
    return io.BytesIO(file.getvalue())


def rewritten(file, old, new):
    result = io.BytesIO()
    with zipfile.ZipFile(file) as source, zipfile.ZipFile(result, "w") as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(b"<v></v>", b"<v />").replace(old, new))
    return io.BytesIO(result.getvalue())


@pytest.mark.parametrize(
    "cells, name, options, seconds",
    [
        (["00:00:06", "25:00:00,5", "-0:00:01"], "t", {}, [6, 90_000.5, -1]),
        (["0 days 00:00:06", "1 day, 0:00:00", "-1 days +23:59:59"], "t", {}, [6, 86_400, -1]),
        (["16:02", "16:05"], "t", {"elapsed": "mm:ss"}, [962, 965]),
        (["16:02", "16:05"], "t", {"elapsed": "hh:mm"}, [57_720, 57_900]),
        (["16:02", "16:05"], "t (min)", {}, [962, 965]),
        (["16:02", "16:05"], "t [hh:mm]", {}, [57_720, 57_900]),
        (["16:02.5", "16:05"], "t", {}, [962.5, 965]),
        (["59:58", "1:00:01"], "t", {}, [3598, 3601]),
        (["11:30 AM", "12:30 pm"], "t", {}, [41_400, 45_000]),
        (["23:59:58", "23:59:59", "00:00:01"], "t", {}, [86_398, 86_399, 86_401]),
        (["00:00:01", "23:59:59", "23:59:58"], "t", {}, [86_401, 86_399, 86_398]),
        (["23:00:00", "23:30:00", "00:00:00", "00:30:00"] * 2, "t", {}, [82_800, 84_600, 86_400, 88_200] * 2),
        (["0:00:00", "1:00:00", "2:00:00", "23:00:00"] * 2, "t", {}, [0, 3600, 7200, 82_800] * 2),
    ],
)
def test_elapsed_time(cells, name, options, seconds):
    assert read(column_of(cells, name), 1, **options)[name].dt.total_seconds().tolist() == seconds


def test_doubtful_or_wrong_elapsed_time_is_refused_if_it_is_asked_for():
    with pytest.raises(ValueError, match='line 2.*ambiguous.*elapsed="mm:ss" or elapsed="hh:mm"'):
        read(column_of(["16:02", "16:05"]), "time")
    with pytest.raises(ValueError, match="line 4: '0:61:00'.*not an elapsed time"):
        read(column_of(["0:00:01", "0:00:02", "0:61:00"]), "time")
    assert read(column_of(["16:02", "16:05"])).time.tolist() == ["16:02", "16:05"]


def test_a_workbooks_durations_and_its_clock_times_beside_dates():
    day, hours = datetime.datetime(2024, 3, 1), [datetime.timedelta(hours=h) for h in (1, 30)]
    assert vj.read_table(book([["t", "v"], *zip(hours, (1, 2))])).t.tolist() == hours
    clocks = [["t", "v"], [datetime.time(1), 1], [datetime.time(2), 2], [datetime.datetime(1900, 1, 1, 6), 3]]
    assert vj.read_table(book(clocks)).t.tolist()[::2] == hours
    table = vj.read_table(book([["day", "at", "v"], [day, datetime.time(9), 1], [day, datetime.time(10), 2]]))
    assert table["at"].tolist() == ["09:00:00", "10:00:00"] and table.v.tolist() == [1, 2]


@pytest.mark.parametrize(
    "header, names",
    [
        ("t,VO2,VCO2\nhh:mm:ss,ml/min,ml/min\n,,", ["t", "VO2", "VCO2"]),
        ("time,temperature,load\ns,°C,kW", ["time", "temperature", "load"]),
        ("time,left,right\n(s),(N),(N)", ["time (s)", "left (N)", "right (N)"]),
        ("TIMESTAMP,RECORD,AirT\nTS,RN,degC\n,,Avg", ["TIMESTAMP", "RECORD", "AirT"]),
        ("Site,North,2024 data\nweek,cases,deaths", ["week", "cases", "deaths"]),
    ],
)
def test_a_row_of_units_leaves_the_columns_their_names(header, names):
    assert list(read(f"{header}\n1,2,3\n4,5,6\n")) == names


@pytest.mark.parametrize("stored", [b"<v />", b"<v>0</v>"])
def test_a_formula_with_no_stored_value_is_refused_only_where_it_is_used(stored):
    def file():
        return rewritten(book([["x", "y", "z"], [1, 5, 7], [2, 6, "=B3*2"], [3, 7, "=B4*2"]]), b"<v />", stored)

    with pytest.raises(ValueError, match="line 3: column 'z' has a formula with no stored value"):
        vj.read_table(file(), ["x", "z"])
    assert vj.read_table(file(), ["x", "y"]).y.tolist() == [5, 6, 7]


def test_a_formulas_stored_value_is_read():
    file = rewritten(book([["x", "y"], [1, 5], [2, "=B2*2"]]), b"<v />", b"<v>10</v>")
    assert vj.read_table(file).y.tolist() == [5, 10]


def test_a_typed_percent_is_on_the_scale_of_its_column():
    assert vj.read_table(book([["x", "y"], [1, 0.02], [2, "3%"], [3, "2,5 %"]], "B")).y.tolist() == [0.02, 0.03, 0.025]
    assert vj.read_table(book([["x", "y"], [1, 2], [2, "3%"]])).y.tolist() == [2, 3]
    with pytest.raises(ValueError, match="line 3: '3%'.*ambiguous"):
        read("x,y\n1,0.02\n2,3%\n3,0.04\n")


@pytest.mark.parametrize("summer, winter, utc", [("EDT", "EST", 5), ("(EDT)", "(EST)", 5), ("BST", "GMT", 0)])
def test_the_hour_that_repeats_is_told_apart_by_its_zones_name(summer, winter, utc):
    day = "2024-11-03" if utc else "2024-10-27"
    times = read(column_of([f"{day} 01:30 {summer}", f"{day} 01:30 {winter}"])).time
    assert times.tolist() == [pd.Timestamp(f"{day} {utc + hour}:30Z") for hour in (0, 1)]
    assert times.dt.hour.tolist() == [1, 1]


def test_unknown_zones_are_refused_where_they_matter():
    with pytest.raises(ValueError, match="line 3.*write offsets"):
        read(column_of(["2024-10-27 01:30 IDT", "2024-10-27 01:30 IST"]))
    assert read(column_of(["2024-10-01 01:30 IDT", "2024-11-01 01:30 IST"])).time.dt.tz is None


def test_labels_that_look_alike_are_one():
    table = read("x,city\n1,São Paulo\n2,São\u00a0Paulo\n3,Sa\u0303o Paulo\u200b\n")
    assert set(table.city) == {"São Paulo"}
