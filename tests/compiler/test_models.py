"""A model's compiled Target against its own torch code, and the fits that use it."""

import copy
import importlib.util

import pytest
import torch
from cases import Counts, counts, diffusion, quick_fit
from torch import distributions as D
from torch import nn
from torch.testing import assert_close

import gvassm
from gvassm._core.backend import native
from gvassm._inference.variational import native_steps, natural
from gvassm._inference.variational.loop import optimise
from gvassm._inference.variational.options import Options
from gvassm._modeling.model import joint_of
from gvassm._modeling.target import Target


def gappy():
    data = torch.randn(14, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    data[2], data[5, 1] = torch.nan, torch.nan
    return data


class Network(gvassm.StateSpaceModel):
    """Point estimates, a covariate, auxiliary variables and a state before the first row."""

    def __init__(self):
        super().__init__(gappy(), 3, {"sd": D.HalfCauchy(1.0), "df": D.Gamma(4.0, 1.0)}, presample=True)
        torch.manual_seed(0)
        self.drift = nn.Sequential(nn.Linear(3, 8), nn.Tanh(), nn.Linear(8, 3))
        self.effect, self.price = nn.Parameter(torch.ones(3)), torch.linspace(0, 1, 14)[:, None]

    def initial(self, params):
        return D.Normal(0.0, 1.0)

    def transition(self, previous, params, t):
        return D.Normal(self.drift(previous) + self.effect * self.price[t], params["sd"])

    def auxiliary(self, state, params, t):
        return D.Laplace(state, 1.0)

    def observation(self, state, params, t):
        return D.StudentT(params["df"], state, 0.5)


class Constrained(gvassm.StateSpaceModel):
    """A prior on each kind of support, and joint observations with gaps."""

    def __init__(self, low_rank):
        priors = {
            "shares": D.Dirichlet(torch.ones(3)),
            "root": D.LKJCholesky(3, 2.0),
            "covariance": D.Wishart(torch.tensor(5.0), torch.eye(3)),
            "memory": D.Uniform(-1.0, 1.0),
            "tail": D.Pareto(1.0, 3.0),
            "level": lambda params: D.Normal(torch.zeros(3), params["tail"]),
        }
        super().__init__(gappy(), 3, priors)
        self.low_rank = low_rank

    def initial(self, params):
        return D.Normal(params["level"], params["shares"])

    def transition(self, previous, params, t):
        return D.MultivariateNormal(params["memory"] * previous, scale_tril=params["root"])

    def observation(self, state, params, t):
        if self.low_rank:
            return D.LowRankMultivariateNormal(state, params["covariance"][:, :2], params["shares"])
        return D.MultivariateNormal(state, params["covariance"])


class Direct(gvassm.StateSpaceModel):
    def __init__(self):
        super().__init__(gappy(), 3, {"sd": D.InverseGamma(3.0, 1.0)})

    def log_joint(self, state, params):
        smooth = D.Normal(0.0, params["sd"]).log_prob(state.diff(n=2, dim=0)).sum()
        return smooth - (state - self.observations.nan_to_num()).square().sum() + self.log_prior(params)


def plain_diffusion():
    model = diffusion(9, 3, 4)
    model.initial = model.initial  # which makes it the user's own
    return model


def assert_compiles(model, tolerance=1e-9):
    joint = joint_of(model)
    joint.prepare()
    generator, results = torch.Generator().manual_seed(1), []
    point = torch.randn(joint.layout.size, generator=generator).to(joint.data) / 2
    for target in (Target(joint), Target(joint, compile=False)):
        slopes = [torch.empty_like(x) for x in joint.point_estimates]
        results.append([torch.empty_like(point), point.new_empty(()), slopes])
        launch = target.bind(point, *results[-1])
        assert isinstance(launch, native.Task) == (len(results) == 1), target.notes
        launch()
    assert results[1][1].isfinite()
    assert_close(*results, rtol=tolerance, atol=tolerance)


MODELS = {
    "network": Network,
    "multivariate": lambda: Constrained(False),
    "low rank": lambda: Constrained(True),
    "log_joint": Direct,
    "diffusion": plain_diffusion,
    "one row": lambda: Counts(counts(1, 2)),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_model_compiles_to_its_own_value_and_gradient(name):
    assert_compiles(MODELS[name]())


def test_a_float32_model_compiles():
    assert_compiles(Network().float(), 1e-4)


def test_every_gallery_model_compiles(shared):
    specification = importlib.util.spec_from_file_location("gallery", shared / "gallery/gallery.py")
    specification.loader.exec_module(gallery := importlib.util.module_from_spec(specification))
    for name in gallery.MODELS:
        assert_compiles(gallery.load(name)[0])


@pytest.mark.parametrize("estimator", ["roeder", "standard"])
def test_point_estimates_are_trained_as_in_plain_torch(estimator):
    models, q = (Network(), Network()), gvassm.Family().build(Network())
    for model, compile in zip(models, (True, False), strict=True):
        joint_of(model).prepare()
        options = Options(steps=10, estimator=estimator, seed=0, progress=False)
        optimise(Target(joint_of(model), compile), copy.deepcopy(q), options)
    assert_close(*(model.state_dict() for model in models))
    assert (models[0].effect != 1).all()


def test_a_covariate_changed_between_fits_is_picked_up():
    reused, fresh = (Network().double().requires_grad_(False) for _ in range(2))
    first = quick_fit(reused, steps=5).trace
    for model in (reused, fresh):
        model.price += 3
    second = quick_fit(reused, steps=5).trace
    assert not torch.allclose(first, second)
    assert_close(second, quick_fit(fresh, steps=5).trace)


def test_a_model_that_branches_gets_one_note_with_its_line():
    class Branching(Counts):
        def observation(self, state, params, t):
            return D.Poisson(state.exp() if state.max() < 50 else state.abs())

    compiled, plain = (quick_fit(Branching(counts()), steps=5, compile=choice) for choice in (True, False))
    (note,) = compiled.notes
    assert "test_models.py, line" in note
    assert "state.max() < 50" in note
    assert plain.notes == ()
    assert compiled.trace.equal(plain.trace)


@pytest.mark.parametrize("seconds", [0.0, 10.0])
def test_native_steps_are_the_steps_that_python_takes(seconds, monkeypatch):
    calls = []
    monkeypatch.setattr(native_steps, "_LONGEST_CALL_SECONDS", seconds)
    monkeypatch.setattr(native, "steps", lambda *given, f=native.steps: calls.append(1) or f(*given))
    natively = quick_fit(Counts(counts()), gvassm.Family(), steps=130)
    assert len(calls) == 130 if seconds == 0 else 0 < len(calls) < 25
    monkeypatch.setattr(natural, "bind_steps", lambda *_: None)
    in_python = quick_fit(Counts(counts()), gvassm.Family(), steps=130)
    assert natively.trace.equal(in_python.trace)
    assert natively.mean().equal(in_python.mean())
