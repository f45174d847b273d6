"""Which answer the command gives, and how it says so."""

from pathlib import Path

import pandas as pd
import pytest

import gvassm
from gvassm._app.cli import refining
from gvassm._inference.sampling import crew, tuning

pytestmark = pytest.mark.usefixtures("no_pictures")
LEVEL = """
class Level(Walk):
    def __init__(self, y):
        gvassm.StateSpaceModel.__init__(self, y, state_dim=3, priors={"sigma": HalfNormal(1.0)})
        self.drift = 0.0
"""
FIT = "fit mine.py:Level counts.csv --out out --horizon 1 --draws 20"


@pytest.fixture(autouse=True)
def _level(files):
    with Path("mine.py").open("a") as models:
        models.write(LEVEL)


def test_it_refines_by_default_and_steps_alone_does_not(run):
    result = run(FIT)
    assert "These are exact draws" in result.stdout
    assert "too small" not in result.stdout + Path("out/report.html").read_text()
    assert "warning" not in result.stderr
    assert "iterations to warm up" in Path("out/report.html").read_text()
    assert pd.read_csv("out/parameters.csv")["ess"].min() >= 400
    assert not list(Path("out").glob("*checkpoint*"))
    result = run("update out new.csv --model mine.py:Level --steps 30")
    assert "not exact draws" in result.stdout
    assert not gvassm.load("out").refined


def test_chains_that_fall_far_short_leave_the_fit_and_resume(run, monkeypatch):
    line, rounds, go_on = f"{FIT} --steps 30 --time-limit 600", [], crew.Crew.run

    def interrupted_once(self, number, *more):
        rounds.append(number)
        if len(rounds) == 4:
            raise KeyboardInterrupt
        return go_on(self, number, *more) if len(rounds) < 6 else None  # which is how time runs out

    monkeypatch.setattr(crew.Crew, "run", interrupted_once)
    monkeypatch.setattr(tuning, "SHORT_WARM_UP", (1, 2))
    monkeypatch.setattr(refining, "_FEWEST_EFFECTIVE", 400)
    run(line, status=130)
    result = run(line)
    assert rounds == [0, 1, 2, 3, 3, 4]
    assert "Give a larger --time-limit" in result.stderr
    assert "not exact draws" in result.stdout
    assert "In doubt: the chains were too far from converged" in Path("out/report.html").read_text()


def test_a_bad_time_limit(refused):
    assert "--time-limit" in refused(f"{FIT} --time-limit nan", status=2)
