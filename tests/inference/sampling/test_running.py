"""Threads, ranks, limits, interruptions and checkpoints."""

import itertools
import multiprocessing
import os
import signal
import socket
import sys
import warnings
from types import SimpleNamespace

import level
import numpy as np
import pytest
import torch
from cases import Counts, counts, quick_fit

import gvassm
from gvassm._inference.conditional.marginal import Marginal
from gvassm._inference.sampling import checkpoint, choice, clock, crew, tuning
from gvassm._inference.variational.run import Run

pytestmark = pytest.mark.filterwarnings("ignore::gvassm.ConvergenceWarning")
SHORT = {"MOST_STEPS": 4, "MOST_STAGES": 3, "WARM_UP": (3, 8)}


def small_fit(seed=0):
    counts = np.random.default_rng(0).poisson(5, (4, 2))
    with gvassm.independent_ranks(), warnings.catch_warnings(action="ignore"):
        return gvassm.fit(
            gvassm.models.PoissonDiffusion(counts, [(0, 1)]), gvassm.Family(1), steps=200, seed=seed
        )


def drawn(posterior):
    return posterior._result.draws.chains.kept


@pytest.fixture(scope="module", autouse=True)
def _short():
    with pytest.MonkeyPatch.context() as patch:
        for name, value in SHORT.items():
            patch.setattr(tuning, name, value)
        patch.setattr("gvassm._inference.variational.tuning.COUPLING_STEPS", 50)
        patch.setattr("gvassm._inference.variational.tuning.COUPLING_TRIALS", 8)
        yield


@pytest.fixture(scope="module")
def fit():
    return small_fit()


@pytest.fixture(scope="module")
def unbroken(fit):
    return drawn(fit.refine(50, chains=2, seed=3))


def fail_at(monkeypatch, call, error):
    run, calls = crew.Crew.run, itertools.count(1)

    def failing(*arguments):
        if next(calls) == call:
            raise error
        return run(*arguments)

    monkeypatch.setattr(crew.Crew, "run", failing)


def test_threads_give_the_same_draws(fit, unbroken):
    assert torch.equal(drawn(fit.refine(50, chains=2, seed=3, threads=2)), unbroken)
    assert not torch.equal(*unbroken)


@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError("no more")])
def test_the_draws_so_far_survive(fit, unbroken, monkeypatch, error):
    fail_at(monkeypatch, 26, error)
    with pytest.warns(gvassm.ConvergenceWarning, match="too few effective draws|no more"):
        posterior = fit.refine(50, chains=2, seed=3)
    assert posterior.stop_reason == ("interrupted" if error is KeyboardInterrupt else "error")
    assert torch.equal(drawn(posterior), unbroken[:, :25])


def test_a_checkpoint_goes_on_to_the_draws_of_an_unbroken_run(fit, unbroken, monkeypatch, tmp_path):
    path = tmp_path / "chains"
    monkeypatch.setattr("gvassm._inference.sampling.checkpoint.SHORTEST_SAVE_INTERVAL", 0)
    monkeypatch.setattr("gvassm._inference.sampling.checkpoint.WORK_PER_SAVE", 0)
    for rounds in (12, 15):  # in warm-up, and then among the draws
        with monkeypatch.context() as patch:
            fail_at(patch, rounds, SystemExit)  # Like a kill, it leaves no chance to save.
            with pytest.raises(SystemExit):
                fit.refine(50, chains=2, seed=3, checkpoint=path)
    fail_at(monkeypatch, 2, AssertionError("only one round was left"))
    assert torch.equal(drawn(fit.refine(50, chains=2, checkpoint=path)), unbroken)
    with pytest.raises(ValueError, match="another variational fit and number of chains and seed"):
        small_fit(1).refine(seed=4, checkpoint=path)


def refine_until_killed(fit, path):
    run, calls = crew.Crew.run, itertools.count(1)

    def fatal(*arguments):
        if next(calls) == 15:
            os.kill(os.getpid(), signal.SIGKILL)
        return run(*arguments)

    torch.set_num_threads(1)
    crew.Crew.run, checkpoint.SHORTEST_SAVE_INTERVAL, checkpoint.WORK_PER_SAVE = fatal, 0, 0
    fit.refine(100, chains=2, seed=3, checkpoint=path)


@pytest.mark.skipif(sys.platform != "linux", reason="the victim is forked")
def test_alternating_chains_survive_kill_9_and_ignore_threads(monkeypatch, tmp_path):
    fit, path = gvassm.fit(level.Level(level.series()), seed=0), tmp_path / "chains"
    unbroken = drawn(fit.refine(100, chains=2, seed=3, threads=2))
    victim = multiprocessing.get_context("fork").Process(target=refine_until_killed, args=(fit, path))
    victim.start()
    victim.join(120)
    assert victim.exitcode == -signal.SIGKILL
    fail_at(monkeypatch, 3, AssertionError("only two rounds were left"))
    assert torch.equal(drawn(fit.refine(100, chains=2, checkpoint=path)), unbroken)


def test_with_no_time_for_draws_the_fit_comes_back_and_says_so(fit, monkeypatch):
    monkeypatch.setattr(clock.Clock, "past", lambda *_: True)
    with pytest.warns(gvassm.ConvergenceWarning, match="still the variational fit"):
        posterior = fit.refine(time_limit=1)
    assert not posterior.refined
    assert torch.equal(posterior.mean(), fit.mean())
    assert posterior.doubts


@pytest.mark.parametrize("work", [(Marginal, "__call__"), (Run, "advance")], ids=["solutions", "guide"])
@pytest.mark.parametrize("family", [None, gvassm.Family(1)], ids=["default", "factors"])
def test_the_time_limit_covers_the_set_up(work, family, monkeypatch):
    """On a clock that gains a second with each piece of the set-up's work."""
    fit, (owner, name), done = quick_fit(Counts(counts()), family, steps=50 if family else None), work, []
    original = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *x, **named: done.append(None) or original(*x, **named))
    monkeypatch.setattr(clock, "time", SimpleNamespace(monotonic=lambda: len(done)))
    if owner is Run:
        monkeypatch.setattr(tuning, "WIDEST_CHEAP_GROUP", 0)
        monkeypatch.setattr(choice, "_conditional", lambda *_: None)
        assert fit.refine(10, chains=1, time_limit=10).refined
    else:
        assert "(time limit)" in fit.refine(time_limit=2.5).doubts[-1]
    assert len(done) == 3


def test_memory_thins_the_states_but_not_their_moments(fit, unbroken):
    with pytest.warns(gvassm.ConvergenceWarning) as caught:
        posterior = fit.refine(50, chains=2, seed=3, memory=unbroken[:, :7].numel() * 8)
    assert "only 14 draws of the states were kept" in str(caught[-1].message)
    assert torch.equal(drawn(posterior), unbroken[:, ::8])
    torch.testing.assert_close(posterior.sd().flatten(), unbroken.std((0, 1))[:10])


@pytest.mark.parametrize(
    "bad", [{"draws": 2}, {"chains": 0}, {"ess": 1.5}, {"time_limit": 0}, {"time_limit": "1m"}, {"memory": 9}]
)
def test_bad_settings_are_named(fit, bad):
    with pytest.raises((TypeError, ValueError), match=f"^{next(iter(bad))} must"):
        fit.refine(**bad)


def as_rank(rank, port, fit, folder):
    torch.set_num_threads(1)
    os.environ.update(MASTER_ADDR="127.0.0.1", MASTER_PORT=str(port), WORLD_SIZE="2", RANK=str(rank))
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    fit.refine(50, chains=2, seed=3 + rank, time_limit=600).save(folder / str(rank))


@pytest.mark.skipif(
    sys.platform != "linux", reason="the ranks are forked, which spares importing torch twice"
)
def test_two_ranks_give_the_draws_of_one(fit, unbroken, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    forked = multiprocessing.get_context("fork").Process
    ranks = [forked(target=as_rank, args=(rank, port, fit, tmp_path), daemon=True) for rank in range(2)]
    for rank in ranks:
        rank.start()
    for rank in ranks:
        rank.join(120)
    assert [rank.exitcode for rank in ranks] == [0, 0]
    for rank in "01":
        assert torch.equal(drawn(gvassm.load(tmp_path / rank)), unbroken)
