"""The out-of-sample check and `gvassm backtest`: what they may see, and what they say."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import gvassm
from gvassm._app.cli import checking
from gvassm._app.cli.folder import Settings
from gvassm._app.report import scoring
from gvassm.models import PoissonDiffusion
from gvassm.plots._calendar import step_of

pytestmark = [
    pytest.mark.usefixtures("no_pictures"),
    pytest.mark.filterwarnings("ignore::gvassm.ConvergenceWarning"),
]

QUICK = "--steps 10 --draws 20 --horizon 1 --out out"
SPY = """
class Spy(Walk):
    def __init__(self, y):
        super().__init__(y)
        with open("rows_seen", "a") as seen:
            print(len(y), file=seen)
"""


def report():
    return Path("out/report.html").read_text()


def test_backtest_gives_the_librarys_scores_and_they_stay_in_the_report(run, refused, counts):
    run(f"fit diffusion counts.csv --neighbours edges.csv {QUICK}")
    assert "not checked out of sample" in report()
    fit = Path("out/fit.safetensors").read_bytes()
    printed = run("backtest out --origins 2 --horizon 2 --steps 10 --draws 30").stdout
    model = PoissonDiffusion(counts[:10], [(0, 1), (1, 2)])
    expected = gvassm.diagnostics.backtest(model, 2, 2, forecast_draws=30, baselines=True, steps=10, seed=0)
    table, columns = pd.read_csv("out/backtest.csv"), ["crps", "crps_last_value", "total_high_90"]
    np.testing.assert_allclose(table[columns], expected[columns], rtol=1e-6)
    assert list(table["time"]) == list(expected["time"].astype(str))
    assert f"{expected['crps'].xs(2, level='horizon').mean():.3g}" in printed
    assert Path("out/fit.safetensors").read_bytes() == fit

    run("forecast out --horizon 1 --draws 20")
    assert "from 2 past dates" in report()
    assert "too few dates" in report()
    assert "need 11 rows" in refused("backtest out --origins 10")
    run("update out new.csv --steps 5")
    assert "not checked out of sample" in report()
    assert not Path("out/backtest.csv").exists()


def test_the_check_hides_later_rows_from_a_constructor_and_keeps_its_limit(run, counts):
    counts.to_csv("counts.csv")
    Path("mine.py").write_text(Path("mine.py").read_text() + SPY)
    run(f"fit mine.py:Spy counts.csv {QUICK} --check-limit 600")
    assert Path("rows_seen").read_text().split() == ["12", "8"]
    assert list(pd.read_csv("out/backtest.csv")["origin"]) == [8, 9, 10, 11]
    run("backtest out --model mine.py:Spy --steps 5 --draws 20 --time-limit 0")
    assert "from 1 past date," in report()


def test_a_check_that_cannot_be_made_spares_the_report(run, counts):
    counts.to_csv("counts.csv")
    assert "no out-of-sample check" in run(f"fit mine.py:Scaled counts.csv {QUICK} --check-limit 600").stderr
    assert "prepares the earlier rows of the data differently" in report()

    slow = Settings("counts", "", fitting={"seconds": 121})
    checking.Checking(None, None, 0).after_fit(SimpleNamespace(times=range(100)), slow, None, None)
    assert "longer than the 120 seconds" in slow.why_no_backtest


def test_the_dates_cover_the_last_year():
    weekly = SimpleNamespace(times=range(416), period=52.18, has_covariance=False)
    assert checking.spread_plan(weekly, 4) == (list(range(364, 416, 4)), 4)
    origins, _ = checking.spread_plan(weekly, 1)
    assert (origins[0], origins[-1], len(origins)) == (364, 415, 13)


def said(errors, *, every=4, totals=1.0, misses=(-2, 2)):
    """The findings for a model with these errors at its origins, and a baseline whose error is 1."""
    table = pd.DataFrame(
        [
            {"origin": 50 + every * k, "horizon": h, "crps": x}
            for k, x in enumerate(errors)
            for h in (1, 2, 3, 4)
        ]
    ).assign(scored=5, coverage_90=0.9, crps_past=2.0, crps_last_value=1.0, converged=True)
    held = np.arange(len(table)) < totals * len(table)
    observed = np.where(held, 0.0, np.resize(misses, len(table)))
    table = table.assign(total_observed=observed, total_coverage_90=held, total_low_90=-1, total_high_90=1)
    weeks = pd.date_range("2024", periods=9, freq="7D")
    digest = SimpleNamespace(series="abcde", step=step_of(weeks), has_covariance=False, holds_counts=True)
    return scoring.findings(table, digest)


def test_findings_claim_no_more_than_the_dates_show():
    error, intervals = said([0.7, 0.9] * 4)
    assert error.text.endswith("20% lower than that of the best simple rule (from the last value).")
    assert not error.is_bad
    assert not intervals.is_bad
    assert "may be chance" in said([0.2, 1.4] * 4)[0].text
    assert "may be chance" in said([0.7, 0.9] * 4, every=1)[0].text  # these forecasts overlap
    assert said([1.04, 1.06] * 4)[0].is_bad
    assert said([np.inf, 1] * 4)[0].is_bad
    assert "those of the totals may be too narrow" in said([1] * 8, totals=0.5)[1].text
    assert "totals run too high" in said([1] * 8, totals=0.5, misses=[-2])[1].text
    assert "totals run too low" in said([1] * 8, totals=0.5, misses=[2])[1].text
    assert "too narrow" in said([1] * 8, totals=0.75, misses=[2])[1].text  # at only two origins


@pytest.mark.parametrize(("breaches", "rows", "is_bad"), [(12, 250, False), (25, 250, True), (3, 13, False)])
def test_value_at_risk_is_tested_only_on_enough_dates(breaches, rows, is_bad):
    returns = np.where(np.arange(rows) < breaches, -2.0, 0.0)
    finding = scoring._breaches(pd.DataFrame({"horizon": 1, "total_observed": returns, "total_low_90": -1.0}))
    assert f"{breaches} of {rows}" in finding.text
    assert finding.is_bad == is_bad
