import dataclasses
import json

import numpy as np
import pandas as pd
import pytest

from gvassm._app.readers import FileError, ReadOptions, read_panel


@pytest.fixture
def read(write):
    """Reads a series whose values count the rows, at the given times."""

    def read(times, name="date", **options):
        rows = [f"{time};{k}" for k, time in enumerate(times)]
        return read_panel(write("\n".join([f"{name};a", *rows])), ReadOptions(**options)).values["a"]

    return read


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d",
        "%Y/%m/%d",
        "%Y.%m.%d",
        "%Y%m%d",
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%d.%m.%Y",
        "%d. %m. %Y",
        "%d/%m/%y",
        "%m/%d/%y",
        "%d-%b-%y",
        "%d %b %Y",
        "%d%b%Y",
        "%B %d, %Y",
        "%A, %B %d, %Y",
        "%Y-%m-%d 00:00:00",
        "%Y-%m-%dT00:00:00Z",
        "%m/%d/%Y 12:00 AM",
        "%Y年%m月%d日",
        "%G-W%V",
        "%GW%V",
        "%G%V",
        "%G-%V",
    ],
)
def test_spellings_of_days(read, spelling):
    days = pd.date_range("2020-12-07", periods=6, freq="7D")
    assert list(read(days.strftime(spelling)).index) == list(days)


@pytest.mark.parametrize("spelling", ["%Y-%m", "%Y%m", "%m/%Y", "%b %Y", "%b-%y", "%YM%m", "%Y %B", "%Y.%m"])
def test_spellings_of_months(read, spelling):
    months = pd.period_range("2020-09", periods=6, freq="M")
    assert read(months.to_timestamp().strftime(spelling)).index.equals(months)


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (["2020Q4", "2021-Q1", "Q2 2021"], pd.period_range("2020Q4", periods=3, freq="Q")),
        (["März 2021", "avril 2021"], pd.period_range("2021-03", periods=2, freq="M")),
        (["44200", "44207"], pd.to_datetime(["2021-01-04", "2021-01-11"])),
        (["1609718400", "1609804800"], pd.to_datetime(["2021-01-04", "2021-01-05"])),
        (["2014W53", "2015W01"], pd.to_datetime(["2014-12-28", "2015-01-04"])),
        (["31/12/68", "31/12/69"], pd.to_datetime(["1968-12-31", "1969-12-31"])),
        (["2021-03-12 00:00-05:00", "2021-03-15 00:00-04:00"], pd.to_datetime(["2021-03-12", "2021-03-15"])),
        (
            ["2021-10-31 02:00+02", "2021-10-31 02:00+01", "2021-10-31 03:00+01"],
            pd.date_range("2021-10-31", periods=3, freq="h", tz="UTC"),
        ),
        (["2001/02", "2002/03"], [2001, 2002]),
        (["1944,0", "1944,25", "1944,5"], [1944.0, 1944.25, 1944.5]),
        (["week 1", "week 2"], [1, 2]),
    ],
)
def test_other_times(read, times, expected):
    assert list(read(times).index) == list(expected)


def test_day_or_month_first(read):
    times = ["01/02/2024", "02/02/2024", "03/02/2024"]
    choices = r"2024-02-01 \(--date-order day-first\) or 2024-01-02 \(--date-order month-first\)"
    with pytest.raises(FileError, match=f"line 2, column 'date': '01/02/2024' could be {choices}"):
        read(times)
    assert list(read(times, date_order="month-first").index.month) == [1, 2, 3]
    with pytest.raises(FileError, match=r"2021-01-04 \(--date-order year-first\)"):
        read(["21-01-04", "21-01-11", "21-01-18"])
    with pytest.raises(
        FileError, match=r"line 4.*'01/15/2024' is not a day of the calendar when read day-first"
    ):
        read(["13/01/2024", "14/01/2024", "01/15/2024"])


def test_only_one_order_spaces_a_long_series_evenly(read):
    months = pd.date_range("2020-01-01", periods=15, freq="MS")
    assert list(read(months.strftime("%d/%m/%Y")).index) == list(months)


@pytest.mark.parametrize(
    ("times", "filled"),
    [
        ([2001, 2002, 2003, 2006], range(2001, 2007)),
        (["2020-11", "2020-12", "2021-01", "2021-04"], pd.period_range("2020-11", periods=6, freq="M")),
        (
            ["2020-11-30", "2020-12-31", "2021-01-31", "2021-04-30"],
            pd.date_range("2020-11", periods=6, freq="ME"),
        ),
        (
            ["2021-01-04", "2021-01-11", "2021-01-18", "2021-02-08"],
            pd.date_range("2021-01-04", periods=6, freq="7D"),
        ),
        ([2000.0, 2000.25, 2000.5, 2001.25], 2000 + np.arange(6) / 4),
    ],
)
def test_gaps(read, times, filled):
    with pytest.raises(
        FileError, match=r"line 5: .* follows .*1 gap of 2 times.*--gaps missing.*--gaps ignore"
    ):
        read(times)
    series = read(times, gaps="missing")
    assert (list(series.index), series.index.name) == (list(filled), "date")
    np.testing.assert_array_equal(series, [0, 1, 2, np.nan, np.nan, 3])
    assert read(times, gaps="ignore").tolist() == [0, 1, 2, 3]


def test_uneven_and_endless_gaps_are_not_filled(read):
    with pytest.raises(FileError, match=r"line 5: 2001 follows 2000, which is 0.2 of the usual step"):
        read([1990, 1995, 2000, 2001], gaps="missing")
    with pytest.raises(FileError, match="from 2003 to 20004 is too long to fill"):
        read([2001, 2002, 2003, 20004], gaps="missing")


def test_holidays_are_not_gaps_but_a_lost_month_is(read):
    days = pd.bdate_range("2021-01-04", periods=60)
    assert len(read(days.delete([9, 10, 30]).date)) == 57
    with pytest.raises(FileError, match="1 gap of 20 times"):
        read(days.delete(range(20, 40)).date)


def test_an_empty_row_is_a_gap_when_rows_have_no_times(write):
    path = write("a,b / 5,2 / 3,4 / 8,1 / , / 6,7")
    with pytest.raises(FileError, match="line 6: 5 follows 3"):
        read_panel(path)
    np.testing.assert_array_equal(
        read_panel(path, ReadOptions(gaps="missing")).values["a"], [5, 3, 8, np.nan, 6]
    )


@pytest.mark.parametrize(("how", "value"), [("first", 1), ("last", 2), ("sum", 3), ("mean", 1.5)])
def test_repeats(read, how, value):
    times = [2001, 2002, 2002, 2003]
    with pytest.raises(FileError, match="line 4: 2002 is also at line 3, with other values; give --repeats"):
        read(times)
    assert read(times, repeats=how).tolist() == [0, value, 3]


@pytest.mark.parametrize(
    ("start", "end", "kept"),
    [
        ("202012", "202101", [1, 2]),
        ("2021", None, [2, 3]),
        (None, "2020", [0, 1]),
        ("2020-12-15", "15 Jan 2021", [1, 2]),
        ("2021Q1", "2021-01", [2]),
    ],
)
@pytest.mark.parametrize("day", ["", "-15", "-15 16:00"])
def test_window(read, day, start, end, kept):
    times = [month + day for month in ("2020-11", "2020-12", "2021-01", "2021-02")]
    assert read(times, start=start, end=end).tolist() == kept


def test_window_on_numbers(read):
    times = [1949.5, 1950.0, 1950.5, 1951.0]
    assert read(times, start="1950", end="1950").tolist() == [1, 2]
    assert read(times, start="1950.2").tolist() == [2, 3]
    assert read(range(1, 6), start="2", end="4").tolist() == [1, 2, 3]
    with pytest.raises(FileError, match=r"runs from 1949.5 to 1951.0, so --from 1960 leaves no rows"):
        read(times, start="1960")
    with pytest.raises(FileError, match=r"--to 'June' is not a time like this file's 1949.5"):
        read(times, end="June")


def test_trouble_outside_the_window_does_not_count(write):
    path = write("year,a / 1990,bad / 1990,2 / 2001,3 / 2002,4")
    assert read_panel(path, ReadOptions(start="2001")).values["a"].tolist() == [3, 4]


def test_an_unknown_name_over_rising_numbers(write):
    path = write("saison,a / 1,5 / 2,3 / 3,8")
    assert list(read_panel(path).values.columns) == ["a"]
    assert list(read_panel(path, ReadOptions(time_column="none")).values.columns) == ["saison", "a"]


def test_options_round_trip_and_check_themselves():
    options = ReadOptions(start=1998, missing=["-1"], cell_size=0.5, header_line=0, gaps="ignore")
    assert ReadOptions.from_dict(json.loads(json.dumps(options.to_dict()))) == options
    assert options.overridden_by(ReadOptions(gaps="missing")) == dataclasses.replace(options, gaps="missing")
    for bad in (
        {"gaps": "fill"},
        {"cell_size": 0},
        {"nearest": "few"},
        {"encoding": "x"},
        {"delimiter": ";;"},
    ):
        with pytest.raises(FileError, match=ReadOptions.flag(*bad)):
            ReadOptions(**bad)
    with pytest.raises(FileError, match="unknown reading options: 'colour'"):
        ReadOptions.from_dict({"colour": 1})
