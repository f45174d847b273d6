"""All that works on any fit works on a conditional one."""

import numpy as np
import pytest
import torch
from cases import Counts, counts, diffusion
from matplotlib.figure import Figure
from textbook import model_of
from torch.distributions import Normal, Poisson
from torch.testing import assert_close

import gvassm
from gvassm._inference.conditional import fit as conditional
from gvassm._inference.variational import tuning


@pytest.fixture(scope="module")
def posterior():
    return gvassm.fit(Counts(counts(12)), seed=0)


def is_close(one, other):
    error = ((one.mean() - other.mean()) / other.sd()).abs().max()
    return error < 0.2 and (one.sd() / other.sd()).log().abs().max() < 0.15


def test_a_saved_fit_draws_the_same_without_its_model_and_keeps_its_verdict(posterior, tmp_path):
    posterior.save(tmp_path)
    loaded = gvassm.load(tmp_path)
    assert_close(loaded.sample(3, seed=1), posterior.sample(3, seed=1), rtol=0, atol=0)
    assert (loaded.doubts, loaded.notes, repr(loaded)) == ((), posterior.notes, repr(posterior))
    assert repr(loaded).endswith("converged, passed its check>")
    assert gvassm.load(tmp_path, Counts(counts(12))).elbo(5, seed=0) == posterior.elbo(5, seed=0)


def test_its_elbo_beats_that_of_dynamic_factors(posterior):
    with pytest.warns(gvassm.ConvergenceWarning):
        factors = gvassm.fit(Counts(counts(12)), gvassm.Family(), seed=0, steps=100)
    assert posterior.elbo(200, seed=0)[0] > factors.elbo(200, seed=0)[0]
    assert posterior.trace[-50:].median() == pytest.approx(posterior.elbo(200, seed=0)[0], abs=1)


def test_its_trace_is_not_called_an_elbo(posterior):
    assert gvassm.plots.trace(posterior, ax=Figure().subplots()).get_ylabel() == "log evidence"


def test_an_update_is_a_fresh_fit(posterior):
    y = counts(12)
    assert is_close(gvassm.fit(Counts(y[:9]), seed=0).update(y[9:], seed=1), posterior)


def test_corrected_sd_has_nothing_to_correct(posterior):
    assert posterior.corrected_sd("sigma").item() == pytest.approx(posterior.sd("sigma").item(), rel=0.1)


def test_float32_and_another_default_device(posterior):
    model = Counts(counts(12)).float()
    with torch.device("meta"):
        single = gvassm.fit(model, seed=0)
        ahead = single.forecast(2, 3, seed=0)["observation"]
    assert (ahead.dtype, ahead.device.type, single.sd().dtype) == (torch.float32, "cpu", torch.float32)
    assert is_close(single, posterior)


def test_a_device_without_kernels_makes_the_same_draws(device, posterior, monkeypatch):
    expected = posterior.sample(3, seed=0)
    if device == "cpu":
        monkeypatch.setattr("gvassm._core.backend._COMPILED_DEVICES", set())
        monkeypatch.setattr("gvassm._core.backend._faults", {torch.device("cpu"): "a test switched them off"})
    assert_close(posterior.to(device).sample(3, seed=0), expected, check_device=False, rtol=1e-4, atol=1e-4)


def failing_at(step, error, monkeypatch):
    log_density = conditional._Run.log_density

    def failing(run, *arguments):
        if len(run.values) == step:
            raise error
        return log_density(run, *arguments)

    monkeypatch.setattr(conditional._Run, "log_density", failing)


def test_a_resumed_fit_equals_an_unbroken_one(posterior, tmp_path, monkeypatch):
    monkeypatch.setattr(tuning, "SHORTEST_SAVE_INTERVAL", 0)
    monkeypatch.setattr(tuning, "WORK_PER_SAVE", 0)
    with monkeypatch.context() as patch:
        failing_at(posterior.steps - 20, SystemExit, patch)
        with pytest.raises(SystemExit):
            gvassm.fit(Counts(counts(12)), seed=0, checkpoint=tmp_path / "run")
    failing_at(30, AssertionError("it began again"), monkeypatch)
    resumed = gvassm.fit(Counts(counts(12)), checkpoint=tmp_path / "run")
    assert_close(resumed.approximation.state_dict(), posterior.approximation.state_dict(), rtol=0, atol=0)
    with pytest.raises(ValueError, match="different data"):
        gvassm.fit(Counts(counts(12, seed=1)), checkpoint=tmp_path / "run")


@pytest.mark.parametrize("step", [3, 110])
def test_ctrl_c_keeps_the_fit_so_far(step, monkeypatch):
    failing_at(step, KeyboardInterrupt, monkeypatch)
    with pytest.warns(gvassm.ConvergenceWarning, match="interrupted"):
        stopped = gvassm.fit(Counts(counts(12)), seed=0)
    assert (stopped.converged, stopped.doubts) == (False, None)
    assert stopped.forecast(1, 2)["state"].isfinite().all()


def test_an_error_carries_the_fit_so_far_and_a_limit_warns(monkeypatch):
    with pytest.warns(gvassm.ConvergenceWarning, match="raise max_steps"):
        assert gvassm.fit(Counts(counts(12)), seed=0, max_steps=20).stop_reason == "step limit"
    failing_at(60, ZeroDivisionError, monkeypatch)
    with pytest.raises(gvassm.FitError, match="ZeroDivisionError") as caught:
        gvassm.fit(Counts(counts(12)), seed=0)
    assert caught.value.posterior.sd().isfinite().all()


def wide():
    return model_of(
        counts(3, 70),
        70,
        initial=lambda self, params: Normal(0.0, 1.0),
        transition=lambda self, x, params, t: Normal((x + x.roll(1, 1)).tanh(), 1.0),
        observation=lambda self, x, params, t: Poisson(x.exp()),
    )


@pytest.mark.filterwarnings("ignore::gvassm.ConvergenceWarning")
@pytest.mark.parametrize(
    ("make", "reason"), [(wide, "more than 64 entries"), (diffusion, "auxiliary variables")]
)
def test_other_models_keep_dynamic_factors_and_are_told_why(make, reason):
    posterior = gvassm.fit(make(), seed=0, max_steps=50)
    assert posterior.approximation.family == gvassm.Family()
    assert posterior.notes[0].startswith("The family is dynamic factors")
    assert reason in posterior.notes[0]


def test_a_link_on_one_row_only_joins_two_groups(monkeypatch):
    monkeypatch.setattr(conditional.tuning, "PROBED_ENTRIES", 1)
    model = model_of(
        np.ones((9, 3)),
        3,
        initial=lambda self, params: Normal(0.0, 1.0),
        transition=lambda self, x, params, t: Normal(x + (t[:, None] == 4) * x[:, [2, 1, 2]], 1.0),
        observation=lambda self, x, params, t: Normal(x, 1.0),
    )
    assert "2 independent groups of at most 2" in gvassm.fit(model).notes[0]
