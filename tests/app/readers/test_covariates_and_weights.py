"""The files that go with the seasonal and the volatility models."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from gvassm._app.readers import FileError, ReadOptions, read_covariates, read_weights
from gvassm._app.readers.source import Log

WEEKS = pd.date_range("2024-01-01", periods=6, freq="7D", name="week")
SITES = pd.Index(["Bern", "Basel", "Chur"])
RAIN = pd.DataFrame(np.arange(18).reshape(6, 3) ** 2 / 4, WEEKS, SITES)


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def covariates(*texts, log=None):
    names = ["rain.csv", "more.csv"][: len(texts)]
    for name, text in zip(names, texts, strict=True):
        Path(name).write_text(text)
    return read_covariates(names, WEEKS[1:4], SITES, ReadOptions(), log or Log())


def test_covariates_by_site_in_each_layout():
    long = RAIN.stack().rename("rain").rename_axis(["week", "site"]).reset_index()
    for table in (RAIN[SITES[::-1]].to_csv(), RAIN.T.to_csv(), long[::-1].to_csv(index=False)):
        ((name, values),) = covariates(table).items()
        assert name == "rain"
        np.testing.assert_array_equal(values, RAIN[1:])
    long.loc[4, "site"] = "BASEL"
    both = covariates(long.assign(sun=-long["rain"]).to_csv(index=False))
    np.testing.assert_array_equal(both["sun"], -RAIN[1:])


def test_shared_covariates_run_on_as_far_as_all_do():
    table = pd.DataFrame(
        {"cold": [1.5, -2, 0, 4, 3, None], "closed": ["TRUE", "FALSE"] * 3, "sky": list("abcabc")}, WEEKS
    )
    found = covariates(RAIN.to_csv(), table.to_csv(), log=(log := Log()))
    assert {name: x.shape for name, x in found.items()} == {"rain": (4, 3), "cold": (4,), "closed": (4,)}
    assert (list(found["cold"]), list(found["closed"])) == ([-2, 0, 4, 3], [0, 1, 0, 1])
    assert "left out 'sky', which is text" in log.cautions[0]


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ([RAIN.drop(WEEKS[2])], "no 'rain' for 'Bern' at 2024-01-15"),
        ([RAIN.drop(columns="Chur")], "lacks 'Chur'"),
        ([RAIN, RAIN["Bern"].rename("rain")], "another file of covariates has too"),
        ([RAIN["Bern"].rename("sun").shift(1, "D")], "no 'sun' at 2024-01-08"),
    ],
)
def test_covariates_that_do_not_match_the_counts(tables, message):
    with pytest.raises(FileError, match=message):
        covariates(*(table.to_csv() for table in tables))


def weights(text):
    Path("weights.csv").write_text(text)
    return list(read_weights("weights.csv", SITES, ReadOptions(), Log()))


@pytest.mark.parametrize(
    "text",
    [
        "asset,weight\nChur,1.25\nBern,-0.25\n",
        "Chur,1.25\nBern,-0.25\n",
        "Chur,Basel,Bern\n1.25,0,-0.25\n",
        "asset;price;Weight\nchur;7;1,25\nbern;9;-0,25\nTotal;;1\n",
        "asset,weight\nChur,125%\nBern,-25%\n",
        "asset,weight\nChur,125\nBern,-25\n",
    ],
)
def test_weights(text):
    assert weights(text) == [-0.25, 0, 1.25]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("asset,weight\nChur,0.5\nGenf,0.5\n", "holds 'Genf', which the returns lack"),
        ("asset,weight\nGenf,0.5\nChur,0.5\n", "holds 'Genf'"),
        ("Genf,0.5\nChur,0.5\n", "holds 'Genf'"),
        ("Chur,0.5\nGenf,0.5\n", "holds 'Genf'"),
        ("asset,weight\nChur,0.5\nChur,0.5\n", "'Chur' twice"),
        ("asset,weight\nChur,\nBern,1\n", "no weight for 'Chur'"),
        ("asset,weight\nChur,0\n", "no weight other than 0"),
        ("asset,price,shares\nChur,3,4\n", "one named 'weight'"),
        ("Chur,Bern\n1,0\n0,1\n", "has 2 rows"),
    ],
)
def test_weights_that_would_give_another_portfolio(text, message):
    with pytest.raises(FileError, match=message):
        weights(text)


@pytest.mark.parametrize(
    ("size", "prices", "gain", "said"),
    [(1e6, True, 2e4, "in money too"), (1e6, None, 2e6, "by 100"), (1, True, 2, "as they are")],
)
def test_money_gains_money_from_returns_that_are_known_to_be_in_percent(size, prices, gain, said):
    Path("held.csv").write_text(f"name,weight\nBern,{size}\nChur,{-size}\n")
    weights = read_weights("held.csv", SITES, ReadOptions(prices=prices), log := Log())
    assert weights @ [3, 5, 1] == gain
    assert said in log.notes[-1]
