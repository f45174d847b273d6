import numpy as np
import pandas as pd
import pytest

from gvassm._app.readers import FileError, ReadOptions, read_counts, read_new_rows, read_panel

OLD = "date,A,B / 21/12/2020,1,2 / 28/12/2020,3,4"


@pytest.fixture
def update(write):
    def update(new, old=OLD, **options):
        first = read_panel(write(old))
        given = first.options.overridden_by(ReadOptions(**options))
        return read_new_rows(write(new, "new.csv"), first.values, given).values

    return update


@pytest.mark.parametrize(
    "new",
    [
        "date,A,B / 04/01/2021,5,6",
        "b;a;day / 6;5;2021-01-04",
        OLD + " / 04/01/2021,5,6",
        "date,site,n / 2021-01-04,B,6 / 2021-01-04,A,5",
        "site,2020-12-28,2021-01-04 / A,3,5 / B,4,6",
        "site,2021-01-04 / A,5 / B,6",
    ],
)
def test_new_rows_take_the_fits_columns_and_date_order(update, new):
    assert update(new).to_dict("split") == {
        "index": [pd.Timestamp("2021-01-04")],
        "columns": ["A", "B"],
        "data": [[5, 6]],
    }


@pytest.mark.parametrize(
    ("new", "message"),
    [
        (OLD, "ends at 2020-12-28, and the fit already runs to 2020-12-28"),
        ("date,A,B / 2020-12-28,3,9 / 2021-01-04,5,6", "line 2: 'B' at 2020-12-28 is 9, but the fit has 4"),
        ("date,A,B / 2021-01-11,5,6", "line 2: 2021-01-11 follows 2020-12-28.*--gaps missing"),
        ("date,A / 2021-01-04,5", "lacks 'B'; give --unmatched keep"),
        ("date,A,B,C / 2021-01-04,5,6,7", "has 'C', which the fit does not.*--unmatched drop"),
        ("year,A,B / 2021,5,6", "has times such as 2021, but the fit's are like 2020-12-28"),
        ("date,A,B / 2020-12-29,5,6 / 2020-12-30,5,6", "closer together than those of the fit"),
        ("A,B / 5,6", "has no column of times"),
        ("04/01/2021,5,6", "none of the fit's 'A', 'B'"),
    ],
)
def test_refusals(update, new, message):
    with pytest.raises(FileError, match=f"^new.csv.*{message}"):
        update(new)


def test_options_settle_gaps_and_sites(update):
    new = update("date,A,C / 2021-01-11,5,7", gaps="missing", unmatched="keep")
    np.testing.assert_array_equal(new, [[np.nan, np.nan], [5, np.nan]])


def test_wide_rows_after_a_long_table(update):
    old = "time,who,n / 2020,A,1 / 2020,B,2"
    new = update("year,B,A / 2021,6,5", old, time_column="time", site_column="who", value_column="n")
    assert new.to_numpy().tolist() == [[5, 6]]


def test_other_kinds_of_time(update):
    assert list(update("A,B / 5,6", old="A,B / 7,2 / 3,4").index) == [3]
    assert list(update('"11" "12" / "3" 5 6', old='"11" "12" / "1" 7 2 / "2" 3 4').index) == [3]
    assert list(update("date,A / 2021-01-31,5", old=",A / 202011,1 / 202012,2").index) == [
        pd.Period("2021-01")
    ]
    assert list(update("saison,A / 4,5", old="saison,A / 1,7 / 2,3 / 3,9").index) == [4]


def test_exposure_of_new_rows(write):
    previous = read_panel(write("year,A,B / 2019,1,2 / 2020,3,4")).values
    new, people = write("year,A,B / 2021,5,6", "new.csv"), write("id,n / B,22 / A,11", "people.csv")
    steady, varying = np.array([[10, 0], [10, 20]]), np.array([[10, 20], [11, 20]])

    def exposure(**given):
        return read_new_rows(new, previous, counts=True, **given).exposure.to_numpy().tolist()

    assert exposure(previous_exposure=steady) == [[10, 20]]
    assert exposure(previous_exposure=varying, exposure=people) == [[11, 22]]
    with pytest.raises(FileError, match="give --exposure FILE"):
        exposure(previous_exposure=varying)
    with pytest.raises(FileError, match="the fit has none"):
        exposure(exposure=people)


def test_new_surveys_fall_into_the_fits_cells(write):
    head = "year,site,count,lat,lon / "
    first = read_counts(write(head + "2020,p,1,0.5,0.5 / 2020,q,2,1.5,0.5"), ReadOptions(cell_size=1))
    path = write(head + "2021,q,3,1.5,0.5 / 2021,new,4,1.2,0.1", "new.csv")
    new = read_new_rows(path, first.values, first.options, counts=True, previous_exposure=first.exposure)
    np.testing.assert_array_equal(new.values, [[np.nan, 7]])
    assert new.exposure.to_numpy().tolist() == [[0, 2]]
