import numpy as np
import pytest
import torch
from cases import diffusion, error_and_spread, quick_fit
from scipy.special import softmax
from torch.distributions import HalfNormal, Normal

import gvassm
from gvassm._app import readers
from gvassm._inference.coupling import couple
from gvassm._inference.governing import find_blocks
from gvassm._modeling.model import joint_of
from gvassm._modeling.target import Target


def test_coupling_gives_the_doves_variances_their_sds(shared):
    options = readers.ReadOptions(cell_size=1, start="1998")
    read = readers.read_counts(shared / "data/doves/utah_routes.csv", options)
    model = gvassm.models.PoissonDiffusion(read.values, np.asarray(read.edges), read.exposure)
    plain, exact = (
        gvassm.fit(model, gvassm.Family(), seed=0).approximation,
        np.load(shared / "reference/doves.npz"),
    )
    q, note = couple(Target(joint_of(model)), plain, 0)
    assert "noise_variance" in note
    with torch.no_grad():
        assert plain.stddev[-5] < 0.3 * exact["log_variances_sd"][0]
        assert q.stddev[-5:-1].numpy() == pytest.approx(exact["log_variances_sd"], rel=0.2)
        state = [q.split(x)["state"] for x in (q.mean, q.stddev)]
    error, spread = error_and_spread(*state, exact["state_mean"], exact["state_sd"])
    assert error < 0.16
    assert 0.93 < spread < 1.05


def test_it_declines_what_is_too_large_and_passes_over_other_families():
    model = diffusion()
    target, plain = Target(joint_of(model)), quick_fit(model, gvassm.Family()).approximation
    q, note = couple(target, plain, 0, most_unknowns=10)
    assert q is plain
    assert "sds are too small" in note
    dense = gvassm.Family.full_cholesky().build(model)
    assert couple(target, dense, 0) == (dense, None)


@pytest.mark.filterwarnings("ignore::gvassm.ConvergenceWarning")
def test_an_update_of_a_saved_fit_is_as_unsure_of_the_variances_as_a_cold_fit(tmp_path):
    counts, edges = np.random.default_rng(0).poisson(5, (16, 9)), gvassm.models.grid_edges(3, 3)
    shorter, whole = (gvassm.models.PoissonDiffusion(x, edges) for x in (counts[:-1], counts))
    gvassm.fit(shorter, seed=0).save(tmp_path / "fit")
    updated = gvassm.load(tmp_path / "fit").update(counts[-1:], seed=0)
    cold, plain = gvassm.fit(whole, seed=0), gvassm.fit(whole, gvassm.Family(), seed=0)
    after, wanted, uncoupled = (float(x.sd("noise_variance")) for x in (updated, cold, plain))
    assert uncoupled < 0.5 * wanted
    assert after == pytest.approx(wanted, rel=0.25)


class Walks(gvassm.StateSpaceModel):
    """Random walks seen through noise, each with a step size of its own."""

    def __init__(self, y, shared=False):
        ones = torch.ones(y.shape[1])
        more = {"bias": Normal(0 * ones, 1.0)} if shared else {}
        super().__init__(y, len(ones), {"sd": HalfNormal(ones)} | more)

    def initial(self, params):
        return Normal(0.0, 1.0)

    def transition(self, previous, params, t):
        return Normal(previous, params["sd"].flip(0))

    def observation(self, state, params, t):
        return Normal(state + params["bias"].cumsum(0) if "bias" in params else state, 1.0)


def walks(rows, series):
    random = np.random.default_rng(0)
    return random.normal(0, 0.2, (rows, series)).cumsum(0) + random.normal(size=(rows, series))


def test_a_parameter_moves_whole_only_if_its_entries_act_on_separate_columns():
    model = Walks(walks(5, 11), shared=True)
    q = gvassm.Family().build(model)
    with torch.no_grad():
        (block,) = find_blocks(Target(joint_of(model)), q)
    assert block.places[0] == q.layout.slices["sd"].start
    assert torch.equal(block.reach[:, :-1], torch.eye(11).flip(0).bool())


@pytest.mark.filterwarnings("ignore::gvassm.ConvergenceWarning")
def test_coupling_gives_each_series_variance_its_sd_and_no_draw_explodes():
    y = walks(200, 12)
    model = Walks(y)
    plain = gvassm.fit(model, gvassm.Family(factors=0), seed=0).approximation
    q, _ = couple(Target(joint_of(model)), plain, 0)
    # The exact posterior of each log sd, on a grid, by dense algebra.
    grid, steps = np.linspace(-4, 0, 81), np.minimum.outer(np.arange(200), np.arange(200))
    logs = []
    for x in grid:
        root = np.linalg.cholesky(1 + np.exp(2 * x) * steps + np.eye(200))
        squares = (np.linalg.solve(root, y) ** 2).sum(0)
        logs.append(-(squares + np.exp(2 * x)) / 2 - np.log(root.diagonal()).sum() + x)
    weights = softmax(logs, 0)
    exact = np.sqrt(grid**2 @ weights - (grid @ weights) ** 2)[::-1]
    with torch.no_grad():
        assert (plain.stddev[-12:].numpy() < 0.35 * exact).all()
        assert q.stddev[-12:].numpy() == pytest.approx(exact, rel=0.25)
        drawn = q.split(q.draw_without_density(q.noise(2000, 0, 0)))["state"]
        np.testing.assert_allclose(drawn.std(0).mean(0), q.split(q.stddev)["state"].mean(0), rtol=0.05)
        assert (drawn - q.split(q.mean)["state"]).abs().max() < 5
