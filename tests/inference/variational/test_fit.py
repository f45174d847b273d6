"""What fit() promises with no options, and what each option does."""

import copy
import functools
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from cases import Counts, LinearGaussian, common_shock_panel, counts, diffusion, error_and_spread, quick_fit
from torch.distributions import Distribution, LogNormal, Normal, Poisson
from torch.testing import assert_close

import gvassm
from gvassm._inference.ranks import Ranks
from gvassm._inference.variational.loop import make_stepper
from gvassm._inference.variational.options import Options
from gvassm._modeling.model import joint_of
from gvassm._modeling.target import Target


def scores(posterior, mean, sd):
    return error_and_spread(posterior.mean(), posterior.sd(), mean, sd)


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_matches_the_kalman_smoother_in_any_units(device, unit):
    model = common_shock_panel(30, 8, 2, unit).to(device)
    mean, sd, evidence = model.smooth()
    posterior = gvassm.fit(model, gvassm.Family(), seed=0)
    error, spread = scores(posterior, mean, sd)
    assert (posterior.converged, posterior.stop_reason, posterior.skipped_steps) == (True, "converged", 0)
    assert error < 0.05
    assert spread == pytest.approx(1, abs=0.02)
    value, standard_error = posterior.elbo(400, seed=0)
    assert evidence - 2 < value < evidence + 3 * standard_error


def test_nile(shared):
    flow = pd.read_csv(shared / "data/nile/nile.csv", index_col=0)["volume"]
    model = LinearGaussian(flow, 1.0, np.array([[1469.1]]), 15099**0.5, 3000.0)
    mean, sd, evidence = model.smooth()
    posterior = gvassm.fit(model, gvassm.Family(), seed=0)
    assert scores(posterior, mean, sd) == pytest.approx((0, 1), abs=0.01)
    assert posterior.elbo(seed=0)[0] == pytest.approx(evidence, abs=0.01)


class LocalLevel(gvassm.StateSpaceModel):
    def __init__(self, y):
        super().__init__(y, 1, {"drift": LogNormal(0.0, 6.0), "noise": LogNormal(0.0, 6.0)})

    def initial(self, params):
        return Normal(0.0, 1e4)

    def transition(self, previous, params, t):
        return Normal(previous, params["drift"])

    def observation(self, state, params, t):
        return Normal(state, params["noise"])


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_unknown_variances_are_found_far_from_their_priors(unit):
    random = np.random.default_rng(0)
    y = unit * (3 + 0.1 * random.normal(size=300).cumsum() + 0.3 * random.normal(size=300))
    posterior = gvassm.fit(LocalLevel(y), seed=0)
    assert posterior.mean("drift") / unit == pytest.approx(0.1, rel=0.35)
    assert posterior.mean("noise") / unit == pytest.approx(0.3, rel=0.15)


def test_flu_matches_nuts(shared, device):
    table = pd.read_csv(shared / "data/flu/counts_flu_BYBW.txt", sep=" ").iloc[312:330]
    adjacency = pd.read_csv(shared / "data/flu/neighbourhood_BYBW.txt", sep=" ").to_numpy()
    posterior = gvassm.fit(gvassm.models.PoissonDiffusion(table, np.argwhere(adjacency)).to(device), seed=0)
    nuts = np.load(shared / "reference/flu.npz")
    error, spread = scores(posterior, nuts["state_mean"], nuts["state_sd"])
    assert error <= 0.1
    assert 0.9 <= spread <= 1.1
    assert posterior.elbo(400, seed=0)[0] > -3855


def test_float32_agrees_with_float64(device):
    single, double = (
        gvassm.fit(diffusion(10).to(device, dtype), seed=0) for dtype in (torch.float32, torch.float64)
    )
    assert single.mean().dtype == torch.float32
    assert scores(single, double.mean().cpu().numpy(), double.sd().cpu().numpy()) == pytest.approx(
        (0, 1), abs=0.1
    )


def test_the_default_step_has_the_gradient_of_negative_elbo():
    """Where the two are in the same coordinates: the rest differ by the preconditioning alone."""
    model = diffusion()
    q = gvassm.Family(2).build(model)
    loss = gvassm.NegativeELBO(model, q, draws=3, seed=5)()
    loss.backward()
    with torch.no_grad():
        stepper = make_stepper(Target(joint_of(model)), copy.deepcopy(q), Options(draws=3), 5, Ranks())
        stepper.set_rate(1)
        stepper.step(0)
        gradient = copy.deepcopy(q)
        gradient.assign(q.mean, stepper._covariance(stepper._gradients))
    assert isinstance(stepper.optimizer, torch.optim.Adadelta)
    assert_close(stepper.objective, -loss.detach())
    for name in ("log_scale", "static_log_scale", "loadings", "factor_diag", "factor_sub", "ties"):
        assert_close(getattr(gradient, name).detach(), -getattr(q, name).grad)


@pytest.mark.parametrize("family", [gvassm.Family(3), gvassm.Family.paper("LR-S", "HD-SM", factors=3)])
def test_the_result_is_what_the_steps_trained(family):
    model = common_shock_panel(12, 6, 2)
    posterior = quick_fit(model, family, steps=800)
    assert posterior.elbo(300, seed=0)[0] == pytest.approx(posterior.trace[-200:].mean().item(), abs=0.6)


def test_seeds():
    generator = torch.get_rng_state()
    first, again, other = (quick_fit(diffusion(), seed=seed) for seed in (1, 1, 2))
    assert torch.equal(first.trace, again.trace)
    assert not torch.equal(first.trace, other.trace)
    assert torch.equal(torch.get_rng_state(), generator)
    unseeded = []
    for _ in range(2):
        torch.manual_seed(3)
        unseeded.append(quick_fit(diffusion(), seed=None).trace)
    assert torch.equal(*unseeded)


@pytest.mark.parametrize("options", [{}, {"estimator": "standard", "draws": 2}], ids=["natural", "autograd"])
def test_a_compiled_model_gives_the_same_fit(options, monkeypatch):
    ran, plain = [], quick_fit(Counts(counts()), compile=False, **options)
    monkeypatch.setattr(Poisson, "log_prob", lambda *given, f=Poisson.log_prob: ran.append(1) or f(*given))
    compiled = quick_fit(Counts(counts()), compile=True, **options)
    assert_close(compiled.trace, plain.trace)
    # The model's Python runs while it is checked and compiled, and in no step.
    at_the_start = len(ran)
    quick_fit(Counts(counts()), compile=True, steps=3 * compiled.steps, **options)
    assert len(ran) == 2 * at_the_start > 0


def test_threads_do_not_change_a_large_fit():
    model, before, means = diffusion(300, 12, 13), torch.get_num_threads(), []
    q = gvassm.Family().build(model)
    for threads in (1, 2):
        torch.set_num_threads(threads)
        with torch.no_grad():
            stepper = make_stepper(Target(joint_of(model)), copy.deepcopy(q), Options(), 0, Ranks())
            stepper.set_rate(1)
            for step in range(3):
                stepper.step(step)
        means.append(stepper.values)
    torch.set_num_threads(before)
    assert torch.equal(*means)


@pytest.mark.parametrize(
    "options",
    [
        {"estimator": "standard", "draws": 2},
        {"optimizer": functools.partial(torch.optim.Adam, lr=0.03)},
        {"updates": "blockwise"},
        {"draws": 4},
    ],
    ids=lambda options: "+".join(options),
)
def test_each_option_reaches_the_exact_posterior(options):
    model = common_shock_panel(8, 2, 1)
    posterior = quick_fit(model, gvassm.Family(1), steps=400, **options)
    assert posterior.steps == 400
    assert posterior.elbo(200, seed=0)[0] == pytest.approx(model.smooth()[2], abs=1)


def test_a_closure_repeats_the_steps_own_draws():
    losses = []

    class TwoLooks(torch.optim.SGD):
        def step(self, closure):
            before = closure()
            super().step()
            losses.append((before, closure()))

    quick_fit(diffusion(), steps=5, optimizer=functools.partial(TwoLooks, lr=1e-6))
    assert [0 < before - after < 0.1 for before, after in losses] == [True] * 5


def test_blockwise_updates_follow_algorithm_1():
    moved = []

    class Recording(torch.optim.SGD):
        def step(self, closure=None):
            moved.append(sum(x.numel() for x in self.param_groups[0]["params"] if x.grad is not None))

    posterior = quick_fit(
        diffusion(), gvassm.Family.paper(), steps=2, optimizer=Recording, updates="blockwise"
    )
    n = posterior.approximation.parameter_counts()
    assert moved == 2 * [n["mu"], n["B"], n["D"], n["C1"] + n["C2"]]


def test_the_papers_recipe_is_plain_adadelta():
    model, family = diffusion(), gvassm.Family.paper(factors=2)
    q = family.build(model, recipe="paper")
    loss, optimizer = (
        gvassm.NegativeELBO(model, q, seed=0),
        torch.optim.Adadelta(q.parameters(), rho=0.95, eps=1e-6),
    )
    for _ in range(120):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
    assert_close(
        quick_fit(model, family, steps=120, recipe="paper").approximation.state_dict(), q.state_dict()
    )


def test_the_step_limit_is_not_passed_in_silence():
    for options in ({"max_steps": 200}, {"steps": 7}):
        with pytest.warns(gvassm.ConvergenceWarning, match="had not settled"):
            posterior = gvassm.fit(diffusion(18, 10, 10), seed=0, **options)
        assert (posterior.converged, posterior.stop_reason) == (False, "step limit")
        assert posterior.steps == next(iter(options.values()))


def test_progress_bar(capsys):
    quick_fit(diffusion(), progress=True)
    assert "step" in capsys.readouterr().err
    quick_fit(diffusion(), progress=False)
    assert capsys.readouterr() == ("", "")


def test_a_fit_leaves_global_state_alone():
    validating = Distribution._validate_args
    quick_fit(Counts(counts()))
    assert Distribution._validate_args == validating
    assert np.float64(1e-300) * 1e-20 > 0, "subnormals are being flushed"


def test_import_is_light_and_changes_nothing():
    script = """
import sys, warnings, logging, torch
def state():
    return (torch.get_default_dtype(), torch.get_num_threads(), torch.get_rng_state().tolist(),
            list(warnings.filters), list(logging.root.handlers),
            torch.distributions.Distribution._validate_args)
before, loaded = state(), set(sys.modules)
import gvassm
assert state() == before
heavy = {"pandas", "scipy", "matplotlib", "arviz", "xarray", "click", "scoringrules"}
heavy &= set(sys.modules) - loaded
assert not heavy, heavy
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"steps": 0}, ValueError),
        ({"steps": 2.5}, TypeError),
        ({"draws": 0}, ValueError),
        ({"seed": -1}, ValueError),
        ({"estimator": "score"}, ValueError),
        ({"optimizer": "adam"}, TypeError),
        ({"optimizer": list}, TypeError),
        ({"family": "LR-S"}, TypeError),
    ],
)
def test_bad_options_are_named(options, error):
    with pytest.raises(error, match=next(iter(options))):
        gvassm.fit(diffusion(), **options)


def test_a_slower_path_is_noted_and_saved(tmp_path):
    class Changed(gvassm.models.PoissonDiffusion):
        def initial(self, params):
            return super().initial(params)

    assert quick_fit(diffusion(), gvassm.Family(), steps=2).notes == ()
    assert "kernel serves only" in quick_fit(Changed(counts()), steps=2, compile=False).notes[0]
    quick_fit(diffusion(), steps=2, estimator="standard").save(tmp_path)
    (note,) = gvassm.load(tmp_path).notes
    assert note.endswith("slower, for this estimator")
