"""The public data sets, untouched, against plain pandas told exactly how each is laid out."""

import numpy as np
import pandas as pd
import pytest

from gvassm._app.readers import ReadOptions, read_counts, read_panel


@pytest.fixture
def data(shared):
    return shared / "data"


def test_flu(data):
    counts, graph, people = (
        data / "flu" / f"{name}_BYBW.txt" for name in ("counts_flu", "neighbourhood", "population_2001-12-31")
    )
    read = read_counts(counts, neighbours=graph, exposure=people)
    pd.testing.assert_frame_equal(
        read.values, pd.read_csv(counts, sep=" ").astype(float), check_index_type=False
    )
    np.testing.assert_array_equal(read.edges, np.argwhere(np.triu(pd.read_csv(graph, sep=" "))))
    share = pd.read_csv(people, sep=" ", index_col="id").popFrac[read.values.columns.astype(int)]
    np.testing.assert_allclose(read.exposure, np.tile(share, (416, 1)))
    assert any("'popFrac'" in note and "--exposure-column" in note for note in read.notes)


def test_chickenpox(data):
    counts, graph = data / "chickenpox/hungary_chickenpox.csv", data / "chickenpox/neighbours.csv"
    read = read_counts(counts, neighbours=graph)
    assert list(read.values.index) == list(pd.date_range("2005-01-03", "2014-12-29", freq="7D"))
    np.testing.assert_array_equal(read.values, pd.read_csv(counts, index_col=0))
    named = {frozenset(read.values.columns[edge]) for edge in read.edges}
    assert named == set(map(frozenset, pd.read_csv(graph).to_numpy()))
    assert read.options.date_order == "day-first"


def test_measles(data):
    counts, places = data / "measles/counts.csv.gz", data / "measles/places.csv"
    read = read_counts(counts, coordinates=places)
    pd.testing.assert_frame_equal(read.values, pd.read_csv(counts, index_col=0).astype(float))
    np.testing.assert_array_equal(read.coordinates, pd.read_csv(places, index_col=0).loc[read.values.columns])
    assert read.geographic
    assert np.bincount(read.edges.ravel()).min() == 4


@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize("coordinates", [True, False])
def test_doves_in_cells(data, named, coordinates):
    path = data / "doves/utah_routes.csv"
    columns = {"time_column": "Year", "site_column": "routeID", "value_column": "count"} if named else {}
    options = ReadOptions(start="1998", cell_size=1, **columns)
    read = read_counts(path, options, coordinates=path if coordinates else None)

    surveys = pd.read_csv(path).drop_duplicates().query("Year >= 1998")
    cells = surveys.groupby(["Year", surveys.Latitude // 1, surveys.Longitude // 1])["count"]
    np.testing.assert_array_equal(read.values, cells.sum(min_count=1).to_numpy().reshape(18, 25))
    np.testing.assert_array_equal(read.exposure, cells.count().to_numpy().reshape(18, 25))
    apart = np.linalg.norm(read.coordinates[:, None] - read.coordinates, axis=-1)
    np.testing.assert_array_equal(read.edges, np.argwhere(np.triu(apart == 1)))
    assert "utah_routes.csv: dropped 1 exact repeat, at line 2101; --repeats sum keeps them." in read.notes


@pytest.mark.parametrize("industries", [12, 30, 49])
def test_french(data, industries):
    path = data / f"french/{industries}_Industry_Portfolios.CSV"
    read = read_panel(path, ReadOptions(start="200906", end="201709"))
    expected = pd.read_csv(path, skiprows=11, nrows=1100, index_col=0).loc[200906:201709]
    np.testing.assert_array_equal(read.values, expected)
    assert list(read.values.columns) == [name.strip() for name in expected.columns]
    assert read.values.index.equals(pd.period_range("2009-06", "2017-09", freq="M"))
    assert any("the first of 8 tables" in note for note in read.notes)


def test_french_missing_values_and_other_tables(data):
    path = data / "french/49_Industry_Portfolios.CSV"
    expected = pd.read_csv(path, skiprows=11, nrows=1138, index_col=0)
    np.testing.assert_array_equal(read_panel(path).values, expected.mask(expected == -99.99))
    assert list(read_panel(path, ReadOptions(table=3)).values.index) == list(range(1927, 2021))


def test_exchange_rates(data):
    path = data / "exchange_rates/exrates.csv"
    read, expected = read_panel(path), pd.read_csv(path, index_col="date", parse_dates=True)
    np.testing.assert_allclose(read.values, expected, rtol=1e-14)
    assert list(read.values.index) == list(expected.index)
    assert any("trading days" in note for note in read.notes)


def test_nile(data):
    path = data / "nile/nile.csv"
    pd.testing.assert_frame_equal(read_panel(path).values, pd.read_csv(path, index_col=0).astype(float))
