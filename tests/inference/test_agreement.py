"""Two gloo ranks on loopback, which are given the same problem or different ones."""

import multiprocessing
import os
import socket
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from cases import Counts, counts, diffusion, quick_fit
from torch.distributions import HalfNormal, Normal, Poisson

import gvassm
from gvassm import diagnostics
from gvassm._inference import agreement
from gvassm._modeling.model import joint_of

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the ranks are forked, which is quick")


class Regression(gvassm.StateSpaceModel):
    def __init__(self, prior_sd=1.0, last_covariate=0.0, slope=0.9):
        super().__init__(counts(), state_dim=3, priors={"sigma": HalfNormal(prior_sd)})
        self.x, self.slope = torch.tensor([0.0] * 7 + [last_covariate]), slope

    def initial(self, params):
        return Normal(0.0, 3.0)

    def transition(self, previous, params, t):
        return Normal(self.slope * previous, params["sigma"])

    def observation(self, state, params, t):
        return Poisson((state + self.x[t, None]).exp())


class Threshold(Regression):
    """Its covariate acts only on states beyond `level`, on the side away from zero."""

    def __init__(self, level, last_covariate):
        super().__init__(last_covariate=last_covariate)
        self.level = level

    def observation(self, state, params, t):
        return Normal(state + self.x[t, None] * (state / self.level > 1), 1.0)


class RandomlyStarted(Counts):
    def __init__(self):
        super().__init__(counts())
        self.layer = torch.nn.Linear(3, 3)

    def start(self):
        return {"state": 1 + torch.rand(8, 3)}

    def observation(self, state, params, t):
        return Poisson((state + 0.1 * self.layer(state).tanh()).exp())


def alone(model, **options):
    with gvassm.independent_ranks():
        return quick_fit(model, steps=20, **options)


def shared_fit():
    return quick_fit(diffusion(), steps=20)


# What the error must name, and what rank r does.
DIFFERENCES = [
    ("data", lambda r: quick_fit(diffusion(seed=r))),
    ("data", lambda r: quick_fit(diffusion(times=6 + r))),
    ("data", lambda r: gvassm.fit(Counts(counts(seed=r)))),
    ("model (", lambda r: quick_fit(diffusion(exposure=1 + r / 100))),
    ("model (", lambda r: quick_fit(Regression(prior_sd=1 + r / 1000))),
    ("model (", lambda r: quick_fit(Regression(last_covariate=r / 1000))),
    ("model (", lambda r: quick_fit(Regression(slope=0.9 + r / 1000))),
    ("model (", lambda r: quick_fit(Threshold(2.0, r / 10))),
    ("model (", lambda r: quick_fit(Threshold(-2.0, r / 10).float())),
    ("model (", lambda r: quick_fit(Threshold(5000.0, r / 10))),
    ("model.", lambda r: quick_fit(Regression() if r else Counts(counts()))),
    ("`steps`", lambda r: quick_fit(diffusion(), steps=20 + r)),
    ("`family`", lambda r: quick_fit(diffusion(), gvassm.Family(1 + r))),
    ("`optimizer`", lambda r: quick_fit(diffusion(), optimizer=lambda x: torch.optim.SGD(x, 0.01 + r))),
    ("data", lambda r: alone(diffusion(seed=r)).refine(50)),
    ("fit to go on from", lambda r: alone(diffusion(), seed=r).refine(50)),
    ("`chains`", lambda r: shared_fit().refine(50, chains=2 + r)),
    ("data", lambda r: shared_fit().update(np.full((1, 6), r), steps=20)),
    ("fit to go on from", lambda r: alone(diffusion(), seed=r).update(np.ones((1, 6)), steps=20)),
    ("data", lambda r: alone(Counts(counts(seed=r))).corrected_sd("phi")),
    ("data", lambda r: diagnostics.backtest(diffusion(seed=r), 2, steps=20)),
    ("`origins`", lambda r: diagnostics.backtest(diffusion(), 2 + r, steps=20)),
    ("`factors`", lambda r: diagnostics.compare_factors(diffusion(), [0, 1 + r], steps=20)),
    ("call", lambda r: shared_fit().refine(50) if r else shared_fit().update(np.ones((1, 6)))),
]


def as_rank(rank, port, folder):
    torch.set_num_threads(1)
    torch.manual_seed(rank)
    warnings.simplefilter("ignore", gvassm.ConvergenceWarning)
    os.environ.update(MASTER_ADDR="127.0.0.1", MASTER_PORT=str(port), WORLD_SIZE="2", RANK=str(rank))
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    report = {"errors": []}
    for _, call in DIFFERENCES:
        with pytest.raises(ValueError, match="independent_ranks") as caught:
            call(rank)
        report["errors"].append(str(caught.value))
    with gvassm.independent_ranks(), ThreadPoolExecutor(1) as pool:
        report["own"] = pool.submit(quick_fit, diffusion(seed=rank), steps=20 + rank).result().mean()
    posterior = quick_fit(RandomlyStarted(), seed=rank, progress=bool(rank))
    report["shared"] = [posterior.mean(), posterior.sd(), posterior.model.layer.weight.detach()]
    torch.save(report, folder / str(rank))


@pytest.fixture(scope="module")
def reports(tmp_path_factory):
    pytest.importorskip("scoringrules")
    folder = tmp_path_factory.mktemp("ranks")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    forked = multiprocessing.get_context("fork").Process
    ranks = [forked(target=as_rank, args=(rank, port, folder), daemon=True) for rank in range(2)]
    for rank in ranks:
        rank.start()
    for rank in ranks:
        rank.join(240)
        rank.kill()
    assert [rank.exitcode for rank in ranks] == [0, 0]
    return [torch.load(folder / rank) for rank in "01"]


def test_ranks_refuse_different_problems_share_one_and_can_work_alone(reports):
    first, second = reports
    assert first["errors"] == second["errors"]
    for (cause, _), error in zip(DIFFERENCES, first["errors"], strict=True):
        assert f"rank 1 differs from rank 0 in its {cause}" in error
    torch.testing.assert_close(first["shared"], second["shared"], rtol=0, atol=0)
    for rank, report in enumerate(reports):
        torch.testing.assert_close(report["own"], quick_fit(diffusion(seed=rank), steps=20 + rank).mean())


def test_a_point_that_magnifies_rounding_is_not_compared():
    class Wavy(Regression):
        def observation(self, state, params, t):
            return Normal((1e3 * state).sin(), 1.0)

    joint = joint_of(Wavy())
    joint.prepare()
    assert agreement._far_probe(joint, 1e-3, 1e-9)
    assert not agreement._far_probe(joint, 1e6, 1e-9)
