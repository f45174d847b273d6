"""Running totals, prices and empty cells, in a first fit and in its updates."""

import numpy as np
import pandas as pd
import pytest

from gvassm._app.readers import FileError, ReadOptions, read_counts, read_new_rows, read_panel

nan = np.nan


def column(cells):
    return "year,A / " + " / ".join(f"{2001 + k},{cell}" for k, cell in enumerate(cells.split(",")))


@pytest.mark.parametrize(
    ("totals", "options", "expected"),
    [
        ("2,5,5,9", {}, [2, 3, 0, 4]),
        ("2,5,5,9", {"start": "2002"}, [3, 0, 4]),
        ("2,9,6,7", {}, [2, 7, nan, 1]),  # a revision that stays
        ("2,9,0,10,11", {}, [2, 7, nan, nan, 1]),  # a dip, whose recovery is no outbreak
        ("2,,6,7", {}, [2, nan, nan, 1]),
        (",,6,7", {}, [nan, nan, nan, 1]),
        (",2,,7", {"blank": "zero"}, [0, 2, 0, 5]),
        ("2,NA,6,,7", {"blank": "zero"}, [2, nan, nan, 0, 1]),
    ],
)
def test_running_totals(write, totals, options, expected):
    read = read_panel(write(column(totals)), ReadOptions(cumulative=True, **options))
    np.testing.assert_array_equal(read.values["A"], expected)


LATE = "year,site,n / 2001,A,1 / 2002,A,2 / 2002,B,4 / 2003,A,3 / 2004,A,4 / 2004,B,6 / 2004,C,3"


@pytest.mark.parametrize(
    ("options", "b", "c"),
    [
        ({}, [0, 4, nan, nan], [0, 0, 0, 3]),
        ({"start": "2004"}, [nan], [3]),
        ({"absent": "zero"}, [0, 4, 0, 2], [0, 0, 0, 3]),
        ({"absent": "missing"}, [nan] * 4, [nan] * 4),
    ],
)
def test_sites_that_start_late(write, options, b, c):
    read = read_panel(write(LATE), ReadOptions(cumulative=True, **options))
    np.testing.assert_array_equal(read.values[["B", "C"]].T, [b, c])


def test_a_change_over_a_gap_belongs_to_no_time(write):
    path = write("year,A / 2001,1 / 2002,2 / 2003,4 / 2005,8 / 2006,9")
    for gaps, expected in (("missing", [1, 1, 2, nan, nan, 1]), ("ignore", [1, 1, 2, 4, 1])):
        np.testing.assert_array_equal(
            read_panel(path, ReadOptions(cumulative=True, gaps=gaps)).values["A"], expected
        )


def test_doubts_about_totals(write):
    def doubts(cells, **options):
        return " ".join(read_counts(write(column(cells)), ReadOptions(**options), neighbours=graph).cautions)

    graph, rising, noisy = (
        write("A,", "graph.csv"),
        "1,2,4,5,7,8,9,9,8,12,15,16,20",
        "3,1,4,1,5,9,2,6,5,3,5,8,9",
    )
    assert "give --cumulative" in doubts(rising)
    assert doubts(rising, cumulative=True) == doubts(noisy) == ""
    assert "check that --cumulative suits it" in doubts(noisy, cumulative=True)
    assert "--from 2002 leaves them out" in doubts("900,903,907", cumulative=True)
    assert "give --blank zero" in doubts("1,,2,,,1")
    assert doubts("1,,2,,,1", blank="missing") == doubts("1,,2,,,0") == doubts("1,NA,2,NA,NA,1") == ""


def test_blank_zero_leaves_other_markers_missing(write):
    np.testing.assert_array_equal(
        read_panel(write(column("1,,NA")), ReadOptions(blank="zero")).values["A"], [1, 0, nan]
    )
    path = write("site,2001,2002 / A,, / B,1,2 / C,, /  / Source: here,,")
    assert read_panel(path, ReadOptions(blank="zero")).values.to_dict("list") == {
        "A": [0, 0],
        "B": [1, 2],
        "C": [0, 0],
    }


DAYS = ["2024-01-04", "2024-01-05", "2024-01-08"]
RETURNS = 100 * np.log([[1.1, 0.5], [2, 1.5]])
CLOSES = [(10, 8), (11, 4), (22, 6)]


def rows(pattern):
    return " / ".join(pattern.format(day, *close) for day, close in zip(DAYS, CLOSES, strict=True))


PRICES = {
    "plain": "Date,A,LOW / " + rows("{},{},{}"),
    "stacked": "Price,Close,Close,Low,Low / Ticker,A,LOW,A,LOW / Date,,,, / " + rows("{},{},{},1,2"),
    "by ticker": "Ticker,A,A,LOW,LOW / Price,Open,Close,Open,Close / Date,,,, / " + rows("{},1,{},2,{}"),
    "merged cells": ",Close,,Adj Close, / ,A,LOW,A,LOW / Date,,,, / " + rows("{},1,2,{},{}"),
    "a failed download": "P,Adj Close,Close,Close / T,Z,A,LOW / Date,,, / " + rows("{},,{},{}"),
    "quantmod": "Index,A.Close,A.Adjusted,LOW.Close,LOW.Adjusted / " + rows("{},1,{},2,{}"),
    "long": "date,symbol,open,close,volume / " + rows("{0},A,1,{1},5 / {0},LOW,1,{2},5"),
    "bad series": "Date,A,PEG,OLD,LOW, / " + rows("{},{},2.5,N/A,{},"),
}


@pytest.mark.parametrize("form", PRICES)
def test_prices(write, form):
    read = read_panel(write(PRICES[form]), ReadOptions(prices=True), returns=True)
    assert (list(read.values.columns), list(read.values.index)) == (
        ["A", "LOW"],
        list(pd.to_datetime(DAYS[1:])),
    )
    np.testing.assert_allclose(read.values, RETURNS)


def test_header_rows_of_unequal_length_are_not_joined(write):
    with pytest.raises(FileError, match="both named"):
        read_panel(write(PRICES["stacked"].replace("Ticker,", "")), ReadOptions(prices=True))


def test_companies_named_like_fields_stay(write):
    path = write("Date,Close Brothers,LOW,A,B,C / " + rows("{0},{1},{2},{1},{2},{1}"))
    assert list(read_panel(path, ReadOptions(prices=True)).values) == ["Close Brothers", "LOW", "A", "B", "C"]


def test_one_ticker_and_other_fields(write):
    one = write("Price,Close,High / Ticker,A,A / Date,, / " + rows("{},{},{}"))
    assert list(read_panel(one, ReadOptions(prices=True)).values.columns) == ["A"]
    lows = read_panel(write(PRICES["stacked"]), ReadOptions(value_column="Low")).values
    assert lows.to_dict("list") == {"A": [1] * 3, "LOW": [2] * 3}


def test_the_window_and_holidays_lose_no_return(write):
    path = write("Date,A / 2024-01-04,5 / 2024-01-05,10 / 2024-01-08, / 2024-01-09,20 / 2024-01-10,10")
    read = read_panel(path, ReadOptions(prices=True, start="2024-01-05"))
    np.testing.assert_allclose(read.values["A"], 100 * np.log([2, 2, 0.5]))


def test_all_bad_series_and_the_prices_come_in_one_message(write):
    path = write(PRICES["bad series"])
    with pytest.raises(
        FileError, match=r"no values for 'OLD'.*constant values for 'PEG'.*--skip-column PEG,OLD.*--prices"
    ):
        read_panel(path, returns=True)
    assert list(read_panel(path, ReadOptions(skip_column=("PEG,OLD",)), returns=True).values) == ["A", "LOW"]
    (caution,) = read_panel(path, ReadOptions(prices=True), returns=True).cautions
    assert "'OLD'" in caution
    assert "'PEG'" in caution
    with pytest.raises(FileError, match="holds no prices"):
        read_panel(write(column("1,-2,3")), ReadOptions(prices=True))


UPDATES = {
    "cumulative": (
        "year,A,B / 2001,1,0 / 2002,9,2 / 2003,0,2 / 2004,10,NA / 2005,12,5 / 2006,11,7",
        {"cumulative": True},
    ),
    "blank totals": (
        "year,A,B / 2001,1, / 2002,3,2 / 2003,,2 / 2004,,3 / 2005,4, / 2006,,9",
        {"cumulative": True, "blank": "zero"},
    ),
    "blank": ("year,A,B / 2001,1, / 2002,3,2 / 2003,,2 / 2004,,3 / 2005,4, / 2006,,9", {"blank": "zero"}),
    "prices": (
        "year,A,P,B / 2001,5,1,3 / 2002,6,1,2 / 2003,4,1,5 / 2004,7,1, / 2005,8,1,3 / 2006,6,1,4",
        {"prices": True},
    ),
}


@pytest.mark.parametrize("repeated", [0, 1, 2, 3])
@pytest.mark.parametrize("case", UPDATES)
def test_updates_row_by_row_equal_one_reading(write, case, repeated):
    text, options = UPDATES[case]
    header, *lines = text.split(" / ")
    whole = read_panel(write(text), ReadOptions(**options)).values
    first = read_panel(write(" / ".join([header, *lines[:3]])), ReadOptions(**options))
    values, levels = first.values, first.last_levels
    for k in range(3, len(lines)):
        path = write(" / ".join([header, *lines[k - repeated : k + 1]]))
        new = read_new_rows(path, values, first.options, last_levels=levels)
        values, levels = pd.concat([values, new.values]), new.last_levels
    pd.testing.assert_frame_equal(values, whole)


def test_updates_of_revised_files(write):
    def update(old, new, later=None, **options):
        first = read_panel(write(old), ReadOptions(**options))
        saved = first.options.overridden_by(later or ReadOptions())
        return (
            read_new_rows(write(new), first.values, saved, last_levels=first.last_levels).values["A"].tolist()
        )

    assert update(column("10,20,30"), column("5,10,15,30"), prices=True) == pytest.approx([100 * np.log(2)])
    with pytest.raises(FileError, match=r"'A' at 2003 is 4, but the fit has 1.*--from 2004"):
        update(column("1,2,3"), column("1,2,6,8"), cumulative=True)
    assert update(column("1,2,3"), column("1,2,6,8"), ReadOptions(start="2004"), cumulative=True) == [2]
    with pytest.raises(FileError, match="needs the row for 2003 too"):
        update(column("1,2,3"), "year,A / 2004,9", ReadOptions(cumulative=True))
