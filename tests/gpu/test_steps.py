"""A fit's steps and the sampler's gradient on a stand-in for a GPU: their results, launches and waits."""

import copy

import cases
import numpy as np
import pytest
import torch
from stand_in import StandIn
from torch.distributions import HalfNormal, LKJCholesky, MultivariateNormal, Normal, StudentT
from torch.testing import assert_close

import gvassm
from gvassm._family.coupled import CoupledFactors
from gvassm._family.family import PROPAGATED, allocate
from gvassm._family.following import Following
from gvassm._inference import coupling
from gvassm._inference.ranks import Ranks
from gvassm._inference.sampling.walker import NoiseWalker
from gvassm._inference.variational import tuning
from gvassm._inference.variational.loop import make_stepper
from gvassm._inference.variational.options import Options
from gvassm._inference.variational.run import Run
from gvassm._modeling.distributions import unvalidated
from gvassm._modeling.model import joint_of
from gvassm._modeling.target import Target
from gvassm._start.find import first_guess

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


class Tangled(gvassm.StateSpaceModel):
    """It has a network, a factorisation, gaps, and several lines that would wait for a GPU."""

    def __init__(self, y):
        super().__init__(y, 3, {"root": LKJCholesky(3), "sd": HalfNormal(1.0)})
        self.layer, self.season = torch.nn.Linear(3, 3), torch.tensor([0.3, -0.1, 0.0, -0.2])
        with torch.no_grad():
            self.layer.weight.copy_(torch.eye(3) / 2), self.layer.bias.zero_()

    def initial(self, params):
        return Normal(0.0, self.observations.new_tensor([1.0, 2.0, 3.0]))

    def transition(self, previous, params, t):
        return MultivariateNormal(self.layer(previous).tanh(), params["root"] @ params["root"].T)

    def observation(self, state, params, t):
        mean = state[:, [2, 0, 1]] + self.season[t % 4, None]
        mean[t > 3] += float(self.season.max())
        return StudentT(4.0, mean, params["sd"])


def returns(rows=12, series=3):
    return np.random.default_rng(0).normal(size=(rows, series))


MODELS = {
    "diffusion": cases.diffusion,
    "diffusion in float32": lambda: cases.diffusion().float(),
    "wishart": lambda: gvassm.models.WishartVolatility(returns()),
    "seasonal counts": lambda: gvassm.models.SeasonalCounts(
        cases.counts(12, 4), gvassm.models.grid_edges(2, 2), period=4, harmonics=1
    ),
    "factor volatility": lambda: gvassm.models.FactorVolatility(returns(20, 4), 1),
    "counts": lambda: cases.Counts(cases.counts()),
    "tangled": lambda: Tangled(np.where(returns() > 1, np.nan, returns())),
}


def begun(model):
    """The target, and the default family at the first guess."""
    joint = joint_of(model)
    with torch.no_grad():
        start, q = first_guess(joint)[0], allocate(gvassm.Family(), joint.layout, joint.data)
        q.initialise(start)
    return Target(joint), q


def take_steps(stepper, first, objectives):
    for number in range(len(objectives)):
        stepper.steps(first + number, objectives[number : number + 1])


@pytest.mark.parametrize("name", MODELS)
@torch.no_grad()
def test_a_step_is_one_graph_and_a_few_kernels_and_equals_the_cpus(name, monkeypatch):
    model = MODELS[name]()
    ours, theirs = (model.observations.new_zeros(8) for _ in range(2))
    with unvalidated():
        on_cpu = make_stepper(*begun(copy.deepcopy(model)), Options(), 1, Ranks())
        for first, rate in ((0, 1.0), (4, 0.5)):
            on_cpu.set_rate(rate)
            take_steps(on_cpu, first, theirs[first : first + 4].numpy())

        gpu = StandIn(monkeypatch)
        stepper = make_stepper(*begun(model), Options(), 1, Ranks())
        stepper.set_rate(1.0)
        take_steps(stepper, 0, ours[:4])
        stepper.set_rate(0.5)
        with gpu.counting() as counts:
            take_steps(stepper, 4, ours[4:])
    assert (counts["waits"], counts["graphs"], gpu.counts["captures"]) == (0, 4, 1)
    assert 4 <= counts["kernels"] <= 4 * 9
    assert theirs.isfinite().all()
    tolerance = 1e-3 if "float32" in name else 1e-7
    assert_close((ours, stepper.values), (theirs, on_cpu.values), rtol=tolerance, atol=tolerance)


def test_the_loop_around_a_default_fits_steps_waits_only_between_windows(gpu, monkeypatch):
    advance, windows = Run.advance, []

    def counted(run):
        with gpu.counting() as counts:
            is_sound = advance(run)
        windows.append(counts)
        return is_sound

    monkeypatch.setattr(Run, "advance", counted)
    with pytest.warns(gvassm.ConvergenceWarning):
        gvassm.fit(cases.Counts(cases.counts()), gvassm.Family(), max_steps=3 * tuning.WINDOW, seed=0)
    assert len(windows) == 3
    for counts in windows[1:]:  # The first has the capture.
        # The ELBO estimates and the watched means are read, and the momentum has up to three trials.
        assert counts["waits"] <= 6
        assert tuning.WINDOW <= counts["graphs"] <= tuning.WINDOW + 3
        assert counts["kernels"] <= 10 * tuning.WINDOW


@pytest.mark.parametrize("name", ["diffusion", "wishart", "tangled"])
@torch.no_grad()
def test_the_samplers_gradient_is_one_graph_and_equals_the_cpus(name, monkeypatch):
    target, plain = begun(MODELS[name]())
    size, random = plain.layout.size, np.random.default_rng(0)
    slopes = 0.1 * torch.from_numpy(
        random.normal(size=(1, len(Following.of(plain.mean, plain.covariance()).flat())))
    )
    q = CoupledFactors.of(plain, torch.tensor([size - 1]), torch.zeros(1), torch.eye(1) / 9, slopes)
    first, second = random.normal(size=(2, q.noise_size))
    with unvalidated():
        expected = NoiseWalker(target, q).point(second)
        gpu = StandIn(monkeypatch)
        walker = NoiseWalker(Target(target.joint), q)
        walker.slope(first)
        with gpu.counting() as counts:
            walker.slope(second)
        found = walker.point(second)
    assert (counts["graphs"], gpu.counts["captures"]) == (1, 1)
    # Outside the graph, the position is sent, and the gradient and the density are read.
    assert counts["kernels"] <= 3
    assert np.isfinite(expected.height)
    assert_close((found.height, found.slope), (expected.height, expected.slope))


@pytest.mark.parametrize(
    "family",
    [gvassm.Family.paper("LR-SA"), gvassm.Family.sparse_precision(), PROPAGATED],
    ids=lambda x: x.structure,
)
@pytest.mark.filterwarnings("ignore::gvassm.ConvergenceWarning")
def test_other_families_sample_with_no_failed_capture(family, monkeypatch):
    if family == PROPAGATED:
        model = cases.Counts(cases.counts())
        q = gvassm.fit(model, family, seed=0).approximation
    else:
        q = family.build(model := cases.diffusion(3, 1, 2))
    assert q.family == family
    first, second = np.random.default_rng(0).normal(size=(2, q.noise_size))
    with torch.no_grad(), unvalidated():
        expected = NoiseWalker(Target(joint_of(model)), q).slope(second)
        gpu = StandIn(monkeypatch)
        walker = NoiseWalker(Target(joint_of(model)), q)
        walker.slope(first)
        assert_close(walker.slope(second), expected)
    assert gpu.counts["captures"] == 1


@torch.no_grad()
def test_neither_couplings_refits_nor_an_update_wait_in_their_steps(monkeypatch):
    target, q = begun(cases.Counts(cases.counts()))
    places = torch.tensor([q.layout.size - 1])

    def refit(steps):
        monkeypatch.setattr(tuning, "COUPLING_STEPS", steps)
        held = coupling._HeldTarget(Target(target.joint), places, q.mean[places], q.stddev[places])
        return coupling._refit(held, q, places, 0)

    with unvalidated():
        expected, gpu = refit(12), StandIn(monkeypatch)
        assert_close(refit(12), expected)
        counts = []
        for steps in (4, 12):
            with gpu.counting() as counted:
                refit(steps)
            counts.append(counted)
        extra = counts[1] - counts[0]
        assert (extra["waits"], extra["graphs"]) == (0, 8)
        assert extra["kernels"] <= 8 * 9

        stepper, objectives = make_stepper(Target(target.joint), q, Options(), 1, Ranks(), 1), torch.zeros(3)
        stepper.set_rate(1.0)
        take_steps(stepper, 0, objectives[:1])
        with gpu.counting() as counted:
            take_steps(stepper, 1, objectives[1:])
    assert (counted["waits"], counted["graphs"]) == (0, 2)


@pytest.mark.cuda
@pytest.mark.skipif(not gvassm.build_info()["cuda"], reason="built without the CUDA kernels")
@pytest.mark.parametrize("name", MODELS)
@torch.no_grad()
def test_on_a_real_gpu_a_step_never_waits_and_a_seed_fixes_it(name):
    found = []
    for _ in range(2):
        model = MODELS[name]().to("cuda")
        objectives = model.observations.new_zeros(8)
        with unvalidated():
            stepper = make_stepper(*begun(model), Options(), 1, Ranks())
            stepper.set_rate(1.0)
            take_steps(stepper, 0, objectives[:1])
            torch.cuda.set_sync_debug_mode("error")
            try:
                take_steps(stepper, 1, objectives[1:])
            finally:
                torch.cuda.set_sync_debug_mode("default")
        found.append(objectives)
    assert found[0].isfinite().all()
    assert torch.equal(*found)
