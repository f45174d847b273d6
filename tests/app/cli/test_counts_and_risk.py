"""`gvassm fit counts` and `fit factor-volatility`, from the files to the forecasts, against Python's."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import gvassm
from gvassm._app.cli import refining
from gvassm.models import FactorVolatility, SeasonalCounts

pytestmark = [
    pytest.mark.usefixtures("no_pictures"),
    pytest.mark.filterwarnings("ignore::gvassm.ConvergenceWarning"),
]

QUICK = "--steps 10 --draws 40 --horizon 1 --out out"


def same_fit(one, other):
    return torch.equal(one.approximation.mean, other.approximation.mean)


def report():
    return Path("out/report.html").read_text()


def test_counts_with_every_file(run, refused, counts):
    weeks = pd.date_range("2024-01-01", periods=13, freq="7D", name="week")
    cold = pd.DataFrame({"cold": np.sin(np.arange(13.0)).round(2)}, weeks)
    rain = pd.DataFrame(np.random.default_rng(0).random((13, 3)).round(2), weeks, counts.columns)
    cold.to_csv("weather.csv")
    rain[:11].to_csv("rain.csv")
    rain[10:].to_csv("rain_since.csv")
    Path("people.csv").write_text("site,population\nZürich,4\nBern,1\nBasel,2\n", "utf-8")
    files = "--covariates weather.csv --covariates rain.csv"
    run(f"fit counts counts.csv --neighbours edges.csv --exposure people.csv --period 4 {files} {QUICK}")

    def rows(which):
        return {"cold": cold["cold"][which].to_numpy(), "rain": rain[which].to_numpy()}

    def agrees(posterior, ahead):
        draws = posterior.forecast(len(weeks[ahead]), 40, covariates=rows(ahead), seed=0)["observation"]
        np.testing.assert_allclose(
            pd.read_csv("out/forecasts.csv")["mean"], draws.mean(0).flatten(), rtol=1e-6
        )
        np.testing.assert_array_equal(pd.read_csv("out/totals.csv")["95%"], draws.sum(2).sort(0).values[37])
        return same_fit(gvassm.load("out"), posterior)

    model = SeasonalCounts(
        counts[:10], [(0, 1), (1, 2)], exposure=[1, 2, 4], period=4, covariates=rows(slice(10))
    )
    expected = gvassm.fit(model, steps=10, seed=0)
    assert agrees(expected, slice(10, 11))
    assert "<dt>Edges between neighbours</dt><dd>2</dd>" in report()
    assert "<dt>Season</dt><dd>4 weeks</dd>" in report()
    assert list(pd.read_csv("out/parameters.csv").query("parameter == 'effect'")["entry"]) == ["cold", "rain"]

    assert "the covariates run 1 row past the data" in refused("forecast out --horizon 3")
    later = "--covariates weather.csv --covariates rain_since.csv"
    run(f"forecast out --horizon 3 --draws 40 {later}")
    assert agrees(expected, slice(10, 13))

    assert "has the covariates 'cold', 'rain': give --covariates" in refused("update out new.csv")
    assert "there is no forecast" in run(f"update out new.csv --steps 5 {later}").stderr
    assert not Path("out/totals.csv").exists()
    run("forecast out --horizon 1 --draws 40")
    assert agrees(
        expected.update(counts[10:], covariates=rows(slice(10, 12)), steps=5, seed=0), slice(12, 13)
    )


def test_counts_alone_say_when_they_get_no_season(run, refused, counts):
    counts.reset_index(drop=True).rename_axis("time").to_csv("counts.csv")
    assert "warning: The times are not dates" in run(f"fit counts counts.csv {QUICK}").stderr
    assert "<dt>Edges between neighbours</dt><dd>0</dd>" in report()
    assert "not dates" not in run(f"fit counts counts.csv --period none {QUICK} --overwrite").stderr
    assert "--period" in refused(f"fit counts counts.csv --period 1 {QUICK}", status=2)
    assert "--weights needs" in refused("forecast out --horizon 1 --weights edges.csv", status=2)


@pytest.mark.parametrize(
    ("model", "doubts", "limit", "refined"),
    [
        ("counts", (), None, False),
        ("counts", ("x",), None, True),
        ("counts", (), 5, True),
        ("diffusion", (), None, True),
    ],
)
def test_a_new_model_is_refined_if_it_fails_its_check(monkeypatch, model, doubts, limit, refined):
    fit = type("Fit", (), {"converged": True, "doubts": doubts, "stop_reason": "converged", "refined": False})
    exact = type("Exact", (), {"doubts": (), "refined": True})
    monkeypatch.setattr(refining.Refining, "_refined", lambda *_: exact)
    assert refining.Refining(limit, None, 0, model).after(lambda: fit, Path("chains")).refined == refined


def test_factor_volatility_gives_the_portfolios_risk(run, monkeypatch):
    random, days = np.random.default_rng(0), pd.bdate_range("2024-01-01", periods=22, name="day")
    returns = pd.DataFrame(
        (random.normal(size=(22, 3)) + random.normal(size=(22, 1))).round(2), days, list("ABC")
    )
    returns[:20].to_csv("returns.csv")
    returns[20:].to_csv("new.csv")
    Path("weights.csv").write_text("share,weight\nC,0.75\nA,0.25\n")
    line = "fit factor-volatility returns.csv --factors 1 --weights weights.csv"
    printed = run(f"{line} {QUICK} --draws 201 --horizon 2").stdout
    expected = gvassm.fit(FactorVolatility(returns[:20], 1), steps=10, seed=0)

    def value_at_risk(posterior, weights):
        assert same_fit(gvassm.load("out"), posterior)
        paths = posterior.forecast(2, 201, seed=0)
        losses = np.sort(-(paths["observation"].numpy() @ weights).cumsum(1), 0)
        risk = pd.read_csv("out/risk.csv").query("level == 0.95")
        np.testing.assert_allclose(risk["value_at_risk"], losses[190], rtol=1e-6)
        np.testing.assert_allclose(risk["expected_shortfall"], losses[190:].mean(0), rtol=1e-6)
        pair = pd.read_csv("out/covariances.csv").query("series == 'A' and series_2 == 'C'")
        np.testing.assert_allclose(pair["mean"], paths["covariance"][..., 0, 2].mean(0), rtol=1e-6)
        return losses[190, 0]

    assert f"losing more than {value_at_risk(expected, [0.25, 0, 0.75]):.3g}" in printed
    Path("weights.csv").write_text("A,B\n1,-1\n")
    run("forecast out --horizon 2 --draws 201 --weights weights.csv")
    value_at_risk(expected, [1, -1, 0])
    assert "weights add up to 0" in report()
    assert "on the scale of your weights" in report()
    run("update out new.csv --steps 5")
    value_at_risk(expected.update(returns[20:], steps=5, seed=0), [1, -1, 0])

    paths = gvassm.load("out").forecast(1, 100, seed=0)
    paths["observation"][0, 0, 0] = -1e6
    monkeypatch.setattr(gvassm.Posterior, "forecast", lambda *_, **__: paths)
    assert "expected shortfall cannot be given" in run("forecast out --horizon 1 --draws 100").stdout
    assert "absurdly large" in report()
