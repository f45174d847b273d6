"""Neighbours, coordinates, cells and exposure."""

import re

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from gvassm._app.readers import FileError, ReadOptions, read_counts

COUNTS = "year,A,B,C,D / 2020,1,2,3,4 / 2021,5,6,,0"
PATH = [[0, 1], [1, 2], [2, 3]]
EDGES = "from,to / A,B / B,C / C,D"


@pytest.fixture
def read(write):
    def read(counts=COUNTS, *, neighbours=None, coordinates=None, exposure=None, **options):
        files = {"neighbours": neighbours, "coordinates": coordinates, "exposure": exposure}
        paths = {role: write(text, f"{role}.csv") for role, text in files.items() if text}
        return read_counts(write(counts), ReadOptions(**options), **paths)

    return read


GRAPHS = {
    "edge list": EDGES,
    "no header": "A,B / C,B / C,D",
    "header like two sites": "a,d / A,B / C,B / C,D",
    "spaces": "A B / B C / C D",
    "both ways and loops": "i;j / A;B / B;A / B;B / B;C / D;C",
    "titles": "Borders / Source,atlas /  / from,to / A,B / B,C / C,D / End of list",
    "row numbers": '"","one","other" / "1",A,B / "2",B,C / "3",C,D',
    "weights": "from,to,weight / A,B,0.5 / B,C,2 / C,D,1 / A,D,0",
    "all pairs": "one,other,adjacent / A,B,1 / A,C,0 / A,D,0 / B,C,1 / B,D,0 / C,D,1",
    "true and false pairs": "one,other,adjacent / A,B,TRUE / A,C,FALSE / B,C,TRUE / C,D,TRUE",
    "lists": "A,B / B,A,C / C,B,D / D,C",
    "lists in a cell": 'site,neighbours / A,B / B,"A, C" / D,C',
    "matrix": ",A,B,C,D / A,0,1,0,0 / B,1,0,1,0 / C,0,1,0,1 / D,0,0,1,0",
    "shuffled matrix": "site,D,B,A,C / A,0,1,1,0 / C,1,1,0,1 / B,0,1,1,1 / D,1,0,0,1",
    "R matrix": "A B C D / A 0 1 0 0 / B 1 0 1 0 / C 0 1 0 1 / D 0 0 1 0",
    "matrix with no row names": "A,B,C,D / 0,1,0,0 / 1,0,1,0 / 0,1,0,1 / 0,0,1,0",
    "triangle": ",A,B,C,D / A,,1,, / B,,,1, / C,,,,1 / D,,,,",
    "row-standardised": ";A;B;C;D / A;0;1;0;0 / B;0,5;0;0,5;0 / C;0;0,5;0;0,5 / D;0;0;1;0",
    "true and false": ",A,B,C,D / A,FALSE,TRUE,FALSE,FALSE / B,,,TRUE, / C,,,,TRUE / D,,,,",
    "larger matrix": ",A,B,C,D,E / A,0,1,0,0,1 / B,1,0,1,0,0 / C,0,1,0,1,0 / D,0,0,1,0,0 / E,1,0,0,0,0",
}


@pytest.mark.parametrize("numbered", [False, True])
@pytest.mark.parametrize("form", GRAPHS)
def test_same_graph(read, form, numbered):
    def rename(text):
        return re.sub(r"\b[A-E]\b", lambda name: str(ord(name[0]) - 64), text) if numbered else text

    edges = read(rename(COUNTS), neighbours=rename(GRAPHS[form])).edges
    assert (edges.tolist(), edges.dtype) == (PATH, np.int64)


def test_names_match_despite_what_r_and_spreadsheets_do(read):
    counts = "year,St..Albans,X8336,007,GYOR / 2020,1,2,3,4"
    data = read(counts, neighbours="from,to / St. Albans,8336 / 8336.0,7 / 7,Győr")
    assert (data.edges.tolist(), list(data.values.columns)) == (PATH, ["St..Albans", "X8336", "007", "GYOR"])
    assert any("despite the spelling" in note for note in data.notes)
    assert read("year,007,7,NA / 2020,1,2,3", neighbours="NA,007 / NA,7").edges.tolist() == [[0, 2], [1, 2]]


def test_a_site_missing_from_the_graph(read):
    graph = "from,to / A,C / C,D"
    with pytest.raises(FileError, match=r"neighbours.csv: lacks 'B'.*--unmatched drop.*--unmatched keep"):
        read(neighbours=graph)
    assert read(neighbours=graph, unmatched="keep").edges.tolist() == [[0, 2], [2, 3]]
    dropped = read(neighbours=graph, unmatched="drop")
    assert (list(dropped.values.columns), dropped.edges.tolist()) == (["A", "C", "D"], [[0, 1], [1, 2]])
    assert read(neighbours=graph + " / B,").edges.tolist() == [[0, 2], [2, 3]]


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        (EDGES + " / A,Dd", "line 5: 'Dd' is not a site of the data"),
        (EDGES + " / Aa,Dd / A,B", "line 5: 'Aa' is not a site of the data"),
        ("from,to / 0,1 / 1,2", "names none of the data's sites"),
        ("0,1,0,0 / 1,0,1,0 / 0,1,0,1 / 0,0,1,0", "matrix with no names"),
        (",A,B,C,D / A,0,1,2,3 / B,1,0,1,2 / C,2,1,0,1 / D,3,2,1,0", "holds distances"),
        ("a,b,km / A,B,1 / A,C,2 / A,D,3 / B,C,1 / B,D,2 / C,D,1", "holds distances"),
        (GRAPHS["matrix"].replace("D,0,0,1,0", "D,0,0,1"), "line 5: has 4 fields"),
    ],
)
def test_bad_graphs(read, graph, message):
    with pytest.raises(FileError, match=message):
        read(neighbours=graph)


@pytest.mark.parametrize(
    ("value", "message"), [("-1", "is negative.*--missing=-1"), ("2.5", "is not a whole number")]
)
def test_counts_must_be_counts(read, value, message):
    with pytest.raises(FileError, match=f"line 3, column 'B': '{value}' {message}"):
        read(COUNTS.replace("6", value), neighbours=EDGES)


@pytest.mark.parametrize(
    "coordinates",
    [
        "site,lat,lon / D,50.5,-1.5 / C,50.5,-2.125 / B,50,-1.5 / A,50,-2.125 / E,0,0",
        "Longitude;Latitude;id;name / -2,125;50;1;A / -1,5;50;2;B / -2,125;50,5;3;C / -1,5;50,5;4;D",
        "site,lat,long / A,50°N,2.125°W / B,50 N,1.5 W / C,50.5N,2.125W / D,50.5°,-1.5°",
        "A,-2.125,50 / B,-1.5,50 / C,-2.125,50.5 / D,-1.5,50.5",
    ],
)
def test_a_grid(read, coordinates):
    data = read(coordinates=coordinates)
    assert data.coordinates.tolist() == [[-2.125, 50], [-1.5, 50], [-2.125, 50.5], [-1.5, 50.5]]
    assert data.edges.tolist() == [[0, 1], [0, 2], [1, 3], [2, 3]]


@pytest.mark.parametrize("geographic", [False, True])
def test_nearest_sites(read, geographic):
    points = (np.random.default_rng(0).uniform(size=(30, 2)) * (360, 40) + (-180, 45)).round(3)
    distance = cdist(points, points)
    if geographic:
        lon, lat = np.radians(points).T[:, :, None]
        distance = (
            np.sin((lat - lat.T) / 2) ** 2 + np.cos(lat) * np.cos(lat.T) * np.sin((lon - lon.T) / 2) ** 2
        )
    near = distance <= np.sort(distance)[:, [3]]
    counts = "year," + ",".join(f"s{k}" for k in range(30)) + " / 2020" + ",1" * 30
    rows = [f"s{k},{x},{y}" for k, (x, y) in enumerate(points)]
    data = read(counts, coordinates=" / ".join(["id,lon,lat" if geographic else "id,x,y", *rows]), nearest=3)
    np.testing.assert_array_equal(data.edges, np.argwhere(np.triu(near | near.T, 1)))
    assert data.geographic == geographic


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("D,120,40", "line 5, column 'lat': 120 is not a latitude"),
        ("D,NA,NA", "line 5, column 'lon': the coordinate is missing"),
        ("D,1,1 / A,9,9", "line 6: 'A' has other coordinates at line 2"),
        ("Dd,1,1", r"lacks 'D' \(it has 'Dd'\)"),
    ],
)
def test_bad_coordinates(read, row, message):
    with pytest.raises(FileError, match=message):
        read(coordinates="site,lat,lon / A,0,0 / B,0,1 / C,1,0 / " + row)


SURVEYS = (
    "year,site,count,lat,lon,hours / 2020,p,1,0.3,-0.15,2 / 2020,q,2,0.39,-0.11,3 / 2020,r,NA,0.2,-0.15,4 / "
    "2021,p,4,0.3,-0.15,5 / 2021,r,0,0.2,-0.15,6"
)


def test_cells(read):
    data = read(SURVEYS, cell_size=0.1)
    assert list(data.values.columns) == ["0.25N 0.15W", "0.35N 0.15W"]
    np.testing.assert_array_equal(data.values, [[np.nan, 3], [0, 4]])
    assert data.exposure.to_numpy().tolist() == [[0, 2], [1, 1]]
    assert (data.coordinates.tolist(), data.edges.tolist()) == ([[-0.15, 0.25], [-0.15, 0.35]], [[0, 1]])
    hours = read(SURVEYS, cell_size=0.1, exposure_column="hours")
    assert hours.exposure.to_numpy().tolist() == [[0, 5], [6, 5]]


def test_surveys_with_no_site_or_a_moving_one_or_two_visits(read):
    expected = read(SURVEYS, cell_size=0.1)
    nameless = re.sub(r",(site|[pqr]),", ",", SURVEYS)
    for counts in (nameless, SURVEYS.replace("2021,p,4,0.3", "2021,p,4,0.31")):
        data = read(counts, cell_size=0.1)
        assert data.values.equals(expected.values)
        assert data.exposure.equals(expected.exposure)
    twice = read(SURVEYS + " / 2021,p,7,0.3,-0.15,1", cell_size=0.1, repeats="sum")
    assert (twice.values.iloc[1, 1], twice.exposure.iloc[1, 1]) == (11, 2)


def test_rows_that_differ_in_another_column_are_not_exact_repeats(read):
    cases = "year,site,count,patient / 2020,A,1,p / 2020,A,1,q / 2020,B,1,r"
    with pytest.raises(FileError, match="line 3: 'A' at 2020 is also at line 2"):
        read(cases, neighbours="A,B")
    assert read(cases, neighbours="A,B", repeats="sum").values.to_numpy().tolist() == [[2, 1]]


def test_sites_named_like_coordinates(read):
    counts = "year,East Devon,North Devon,ID / 2020,1,2,3 / 2021,4,5,6 / 2021,4,5,6"
    places = "name,x,y / East Devon,0.5,0.5 / North Devon,0.6,0.6 / ID,1.5,0.5"
    assert read(counts, coordinates=places, cell_size=1).values.to_numpy().tolist() == [[3, 3], [9, 6]]


def test_absent_rows(read):
    assert np.isnan(read(SURVEYS).values.loc[2021, "q"])
    np.testing.assert_array_equal(read(SURVEYS, absent="zero").values, [[1, 2, np.nan], [4, 0, 0]])


@pytest.mark.parametrize(
    "exposure",
    [
        "site,n / D,40 / A,10 / B,20 / C,30 / E,50",
        "A,10 / B,20 / C,30 / D,40",
        "D,C,B,A / 40,30,20,10",
        "area,id,population / 1.5,A,10 / 7,B,20 / 2,C,30 / 3,D,40",
        "id,size,share / A,10,0.1 / B,20,0.2 / C,30,0.3 / D,40,0.4",
        "id,year,n / A,2011,10 / B,2011,20 / C,2011,30 / D,2011,40",
    ],
)
def test_one_exposure_a_site(read, exposure):
    assert read(neighbours=EDGES, exposure=exposure).exposure.to_numpy().tolist() == [[10, 20, 30, 40]] * 2


@pytest.mark.parametrize(
    "exposure",
    [
        "year,D,C,B,A / 2021,0,,6,5 / 2020,4,3,2,1 / 2019,9,9,9,9",
        "site,2020,2021 / A,1,5 / B,2,6 / C,3, / D,4,0",
        "year,id,n / 2020,A,1 / 2020,B,2 / 2020,C,3 / 2020,D,4 / 2021,A,5 / 2021,B,6 / 2021,D,0",
        "A,B,C,D / 1,2,3,4 / 5,6,NA,0",
    ],
)
def test_one_exposure_an_entry(read, exposure):
    data = read(neighbours=EDGES, exposure=exposure)
    assert data.exposure.to_numpy().tolist() == [[1, 2, 3, 4], [5, 6, 0, 0]]
    np.testing.assert_array_equal(data.values.loc[2021], [5, 6, np.nan, np.nan])


@pytest.mark.parametrize(
    ("exposure", "message"),
    [
        ("id,u,v / A,1,2 / B,2,2 / C,3,2 / D,4,2", "give --exposure-column, one of 'u', 'v'"),
        ("id,n / A,1 / B,2 / C,3", "lacks 'D'"),
        ("id,n / A,NA / B,2 / C,3 / D,4", "no exposure for 'A' at 2020, where the count is 1"),
        ("id,n / A,0 / B,2 / C,3 / D,4", "exposure 0 for 'A' at 2020"),
        ("id,n / A,1 / B,2 / C,3 / D,many", "line 5, column 'n': 'many' is not a number"),
        ("id,n / A,1 / B,-2 / C,3 / D,4", "line 3, column 'n': '-2' is negative"),
        ("id,n / W,1 / X,2", "names none of the data's sites"),
        ("year,A,B,C,D / 2019,1,1,1,1 / 2020,1,1,1,1", "no exposure for 'A' at 2021"),
    ],
)
def test_bad_exposure(read, exposure, message):
    with pytest.raises(FileError, match=f"^exposure.csv.*{message}"):
        read(neighbours=EDGES, exposure=exposure)


def test_counts_need_a_geography(read):
    with pytest.raises(FileError, match="give --neighbours FILE or --coordinates FILE"):
        read()
