"""Bad indices, unordered sums and large Poisson draws, with torch's operations given CUDA's faults."""

import cases
import numpy as np
import pytest
import torch
from stand_in import Asserting
from textbook import model_of
from torch.distributions import Categorical, NegativeBinomial, Normal, Poisson
from torch.testing import assert_close

import gvassm
from gvassm._core.safeguards import safeguarded
from gvassm._family.arrow import Arrow
from gvassm._modeling.distributions import sample_rows
from gvassm._modeling.model import joint_of
from gvassm._modeling.target import Target


def walk(observation, rows=6, sites=2, **attributes):
    return model_of(
        np.ones((rows, sites)),
        sites,
        attributes=attributes,
        initial=lambda self, params: Normal(0.0, 1.0),
        transition=lambda self, previous, params, t: Normal(previous, 1.0),
        observation=observation,
    )


def test_a_short_covariate_is_named_and_the_gpu_lives_on(request):
    model = walk(lambda self, state, params, t: Normal(state + self.x[t], 1.0), x=torch.zeros(6, 1).double())
    posterior = cases.quick_fit(model, steps=2)
    request.getfixturevalue("gpu")
    with Asserting():
        for reach_further in (
            lambda: posterior.forecast(2, draws=3, seed=0),
            lambda: posterior.update(np.ones((1, 2))),
        ):
            with pytest.raises(ValueError, match=r"index 6 is out of bounds.*must reach the new rows"):
                reach_further()
        model.x = model.x[:4]
        with pytest.raises(ValueError, match=r"observation\(\) failed with IndexError: index 4"):
            gvassm.fit(model)
        with pytest.raises(IndexError, match="index 4"):
            model.simulate(seed=0)


@pytest.mark.parametrize(
    ("operation", "lowest"),
    [
        (lambda x, i: x[:, i], -3),
        (lambda x, i: x[x[:, 0] > 0, i], -3),
        (lambda x, i: x.T.index_put((i,), x[:, 0], accumulate=True), -3),
        (lambda x, i: x.index_fill(1, i, 0.0), -3),
        (lambda x, i: x[0].take(i), -3),
        (lambda x, i: x.index_select(-1, i), 0),
        (lambda x, i: x.gather(1, i[None]), 0),
        (lambda x, i: x.scatter(1, i[None], 7.0), 0),
        (lambda x, i: x.index_add(1, i, x[:, :1], alpha=-2), 0),
        (lambda x, i: torch.nn.functional.embedding(i, x.T), 0),
    ],
)
def test_an_index_is_refused_just_where_the_cpu_refuses_it(gpu, operation, lowest):
    x = torch.arange(6.0).view(2, 3)
    for index in torch.tensor([lowest, 2])[:, None]:
        expected = operation(x, index)
        with Asserting(), safeguarded(x):
            assert torch.equal(operation(x, index), expected)
    for index in torch.tensor([lowest - 1, 3])[:, None]:
        with Asserting(), safeguarded(x), pytest.raises(IndexError, match="out of bounds"):
            operation(x, index)


@pytest.mark.parametrize("make", [Poisson, Categorical])
def test_drawing_with_a_nan_raises(gpu, make):
    distribution = make(torch.tensor([1.0, torch.nan]), validate_args=False)
    with Asserting(), pytest.raises(RuntimeError, match="NaN or out of range"):
        sample_rows(distribution, (2,))


def pooled(self, state, params, t):
    """`gather` and `index_select` add at repeated indices in their backward passes."""
    return Normal(state.index_select(0, t // 20).gather(1, self.columns[t]) * self.weights[t], 1.0)


@pytest.mark.parametrize("compile", [True, False])
@pytest.mark.parametrize(
    "make",
    [
        lambda: cases.diffusion(rows=4, columns=4),
        lambda: walk(
            pooled, 40, columns=torch.zeros(40, 2, dtype=int), weights=torch.arange(80.0).view(40, 2).sin()
        ),
    ],
)
def test_the_gradient_does_not_depend_on_the_order_of_atomic_additions(request, monkeypatch, make, compile):
    joint = joint_of(make())
    joint.prepare()
    point = torch.arange(joint.layout.size).double().sin()

    def gradient(seed):
        slope = torch.empty_like(point)
        with Asserting(seed):
            Target(joint, compile).bind(point, slope, point.new_empty(()))()
        return slope

    with pytest.MonkeyPatch.context() as patch:  # Nothing but the order differs without the safeguards.
        patch.setattr(Target, "_bind_kernel", lambda *_: None)
        patch.setattr(Target, "_compiled_once", lambda *_: None)
        unordered = gradient(0), gradient(1)
    assert not torch.equal(*unordered)
    request.getfixturevalue("gpu")
    # A graph's replay is hidden from `Asserting`, so what it would capture is run in the open.
    monkeypatch.setattr("gvassm._modeling.target.as_graph", lambda launches, outputs: launches)
    assert torch.equal(gradient(0), gradient(1))
    assert_close(gradient(0), unordered[0])


def gathered(self, state, params, t):
    return Normal(state.gather(1, self.columns[t]) * self.weights[t], 1.0)


def summed(self, state, params):
    totals = state.new_zeros(2).index_add(0, self.columns.flatten(), (state * self.weights).flatten())
    return -state.square().sum() - totals.square().sum()


@pytest.mark.parametrize("own_density", [False, True])
def test_a_seed_fixes_an_uncompiled_fit_by_autograd(gpu, own_density):
    def fitted(order):
        weights = torch.arange(80.0).double().view(10, 8).tan()
        attributes = {"columns": torch.zeros(10, 8, dtype=int), "weights": weights}
        if own_density:
            model = model_of(np.ones((10, 8)), 8, attributes=attributes, log_joint=summed)
        else:
            model = walk(gathered, 10, 8, **attributes)
        with Asserting(order):
            posterior = cases.quick_fit(model, steps=5, estimator="standard", compile=False)
            return posterior.approximation.state_dict(), posterior.elbo(20, seed=0)

    assert_close(fitted(0), fitted(1), rtol=0, atol=0)


def test_the_ties_are_added_in_a_fixed_order(gpu):
    arrow = Arrow(torch.arange(1, 50), torch.zeros(49, dtype=int), torch.arange(1, 50))
    x, found = torch.arange(200.0).view(4, 50).tan(), []
    for seed in range(2):
        with Asserting(seed):
            found.append(arrow.whiten(x[0, 1:], x))
    assert torch.equal(*found)
    assert_close(found[0][:, 0], x[:, 0] + x[:, 1:] @ x[0, 1:], rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize(
    "make", [Poisson, lambda mean: NegativeBinomial(mean * 0 + 1e14, logits=(mean / 1e14).log())]
)
def test_counts_go_beyond_32_bits(gpu, make):
    means = torch.tensor([3.0, 1e12], dtype=torch.float64)
    model = walk(lambda self, state, params, t: make(means.expand_as(state)), 150)
    with Asserting():
        drawn, again = (model.simulate(seed=0)["observation"] for _ in range(2))
    scores = (drawn - means) / means.sqrt()
    assert scores.mean(0).abs().max() < 0.3
    assert (scores.std(0) - 1).abs().max() < 0.2
    assert torch.equal(drawn, again.round())
