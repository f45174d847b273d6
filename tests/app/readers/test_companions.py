"""Cases where one file, row or option has to be read in the light of another."""

import json

import numpy as np
import pytest

from gvassm._app.readers import FileError, ReadOptions, read_counts, read_new_rows, read_panel

DEATHS = (
    "Key,Lat,Long_,Population,3/13/20,3/14/20,3/15/20 / "
    "A,32,-86,500,1,2,3 / B,30,-87,700,2,2,5 / Unassigned,0,0,0,1,1,1"
)


def update(path, fit, **more):
    return read_new_rows(path, fit.values, fit.options, last_levels=fit.last_levels, **more)


def test_an_edge_list_that_names_each_site_once(write):
    lists = "Ash,1,Ash,1 / ,,Elm,2 / ,,Oak,3 / Elm,2,Ash,1 / ,,Elm,2 / Oak,3,Ash,1 / ,,Oak,3 / Yew,4,Yew,4"
    counts = write("date,Ash,Elm,Oak,Yew / 2021-01-01,1,2,3,4")
    assert read_counts(counts, neighbours=write(lists, "lists.txt")).edges.tolist() == [[0, 1], [0, 2]]


def test_a_map_that_counts_from_0_for_sites_that_count_from_1(write):
    rings = ([[x, 0], [x + 1, 0], [x + 1, 1], [x, 1], [x, 0]] for x in (0, 1, 5))
    features = [
        {"type": "Feature", "id": k, "geometry": {"type": "Polygon", "coordinates": [ring]}}
        for k, ring in enumerate(rings)
    ]
    areas = write(json.dumps({"type": "FeatureCollection", "features": features}), "map.json")
    data = read_counts(write("date,1,2,3 / 2021-01-01,4,5,6"), neighbours=areas)
    assert data.edges.tolist() == [[0, 1]]
    assert "from 0 and the data from 1" in data.cautions[0]


@pytest.mark.parametrize("column", [None, "Population"])
def test_a_population_beside_dated_columns_is_the_exposure(write, column):
    path = write(DEATHS)
    data = read_counts(path, ReadOptions(unmatched="drop", exposure_column=column), exposure=path)
    assert data.exposure.to_numpy().tolist() == [[500, 700]] * 3


def test_a_site_that_is_left_out_needs_no_exposure(write):
    options = ReadOptions(unmatched="drop", exposure_column="Population", cumulative=True, end="2020-03-14")
    fit = read_counts(path := write(DEATHS), options)
    assert update(path, fit, counts=True, previous_exposure=fit.exposure).values.to_numpy().tolist() == [
        [1, 3]
    ]


def test_sites_are_not_the_sexes_when_there_are_as_many(write):
    rows = (f"{sex},{geo},2021,{k}" for sex in "FT" for k, geo in enumerate(("AT", "BE")))
    with pytest.raises(FileError, match="--where sex="):
        read_panel(write("sex,geo,TIME_PERIOD,OBS_VALUE / " + " / ".join(rows)))


@pytest.mark.parametrize(
    ("cumulative", "expected"),
    [(False, [[1, 2], [2, 2], [0, 0], [5, 3]]), (True, [[1, 2], [1, 0], [0, 0], [3, 1]])],
)
def test_skipped_times_with_no_cases(write, cumulative, expected):
    path = write("week,A,B / 2021-W01,1,2 / 2021-W02,2,2 / 2021-W04,5,3")
    files = {"neighbours": write("A,B", "e.csv"), "exposure": write("site,pop / A,10 / B,20", "p.csv")}
    with pytest.raises(FileError, match="--gaps zero"):
        read_counts(path, **files)
    fit = read_counts(path, ReadOptions(gaps="zero", cumulative=cumulative), **files)
    assert fit.values.to_numpy().tolist() == expected
    new = update(write("week,A,B / 2021-W06,5,4"), fit, counts=True, previous_exposure=fit.exposure)
    assert new.values.to_numpy().tolist() == [[0, 0], [0, 1] if cumulative else [5, 4]]
    assert (fit.exposure == [10, 20]).all(axis=None)
    assert (new.exposure == [10, 20]).all(axis=None)


def test_the_first_return_spans_a_holiday_before_the_window(write):
    path = write("date,A / 2023-12-28,4 / 2023-12-29,5 / 2024-01-01, / 2024-01-02,6 / 2024-01-03,7")
    data = read_panel(path, ReadOptions(prices=True, start="2024-01-02"))
    np.testing.assert_allclose(data.values["A"], 100 * np.log([6 / 5, 7 / 6]))


def test_a_split_between_a_fit_and_its_update(write):
    prices = "date,A,B / 2024-01-02,80,10 / 2024-01-03,82,11 / 2024-01-04,84,10"
    fit = read_panel(write(prices), ReadOptions(prices=True))
    (caution,) = update(write("date,A,B / 2024-01-05,21,11"), fit).cautions
    assert "'A' are far" in caution
    assert "2024-01-04" in caution
    new = update(write("date,A,B / 2024-01-04,21,10 / 2024-01-05,21,11"), fit)
    assert not new.cautions
    assert new.values.iat[0, 0] == 0


def test_row_numbers_under_a_stacked_header(write):
    header = "Price,Date,Close,Close,Open,Open / Ticker,,A,B,A,B"
    rows = "0,2024-01-02,5,6,1,1 / 1,2024-01-03,6,8,1,1 / 2,2024-01-04,5,7,1,1"
    assert list(read_panel(write(f"{header} / {rows}"), ReadOptions(prices=True)).values) == ["A", "B"]


@pytest.mark.parametrize(
    ("text", "options", "warning"),
    [
        ("sex,geo,2019,2020,2021 / F,A,4,5,6 / M,A,3,4,7 / T,A,7,9,13", {}, "counts them twice"),
        (
            "year,sex,geo,value / "
            + " / ".join(f"{y},{s},A,{n}" for y in (2019, 2020, 2021) for s, n in ("F4", "M3", "T7")),
            {},
            "counts them twice",
        ),
        ("year,geo,value / 2019,A,4 / 2019,A,NA / 2020,A,5", {}, "1 sum may be short"),
        ("geo,2019,2020,2021,2022,2023 / A,60,99,0,0,130", {"cumulative": True}, "fall by over half"),
    ],
)
def test_sums_and_totals_that_mislead(write, text, options, warning):
    data = read_panel(write(text), ReadOptions(site_column="geo", repeats="sum", **options))
    assert warning in " ".join(data.cautions)


def test_all_negative_counts_are_settled_by_one_message(write):
    with pytest.raises(FileError, match=r"--missing=-3 --missing=-7$"):
        read_counts(write("year,A,B / 2019,1,-3 / 2020,-7,2"), neighbours=write("A,B", "e.csv"))
