"""The chain's kernels against dense algebra, and the conditional family against its own draws."""

import pytest
import torch
from cases import Counts, counts
from scipy import integrate
from torch.testing import assert_close

import gvassm
from gvassm._core.backend import export, native
from gvassm._family.chain import Chain, Groups, LinearModel
from gvassm._family.chain_reference import ReferenceChain
from gvassm._family.statics import Statics, Warp

TIMES = 4
LABELS = {"mixed": [2, 0, 1, 2, 1, 2], "one run": [0] * 11, "strided": [0, 1] * 5}


def random_model(labels):
    """Dense matrices (T, p, p) with the groups' pattern, and the chain that holds them."""
    generator, labels = torch.Generator().manual_seed(0), torch.tensor(labels)
    p, groups = len(labels), Groups(labels)

    def matrices():
        return torch.randn(TIMES, p, p, generator=generator).double() * (labels[:, None] == labels) / 2

    jacobian, root, half = matrices(), matrices().tril(-1) + torch.eye(p), matrices()
    jacobian[0] = 0
    dense = LinearModel(matrices().sum(1), matrices().sum(1), jacobian, root, half @ half.mT)
    chain = Chain(groups, TIMES, separable=False)
    for buffer, values in zip(chain.model, dense, strict=True):
        buffer.copy_(values if values.ndim == 2 else groups.gathered(values, p))
    chain.moments.spread.copy_(groups.diagonal)
    chain.moments.response.copy_(-chain.model.curvature)
    return dense, chain


def dense_posterior(model):
    """The mean, covariance and log evidence."""
    p = model.offset.shape[1]
    steps = torch.eye(TIMES * p) - torch.block_diag(*model.jacobian).roll(-p, 1)
    spread = torch.linalg.solve(steps, torch.block_diag(*model.root))
    prior, centre = torch.linalg.inv(spread @ spread.T), torch.linalg.solve(steps, model.offset.flatten())
    precision, pull = prior + torch.block_diag(*model.curvature), prior @ centre + model.slope.flatten()
    mean = torch.linalg.solve(precision, pull)
    evidence = (mean @ pull - centre @ prior @ centre + prior.logdet() - precision.logdet()) / 2
    return mean, torch.linalg.inv(precision), evidence


@pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
def test_the_kernels_against_dense_algebra(instruction_set, labels):
    dense, chain = random_model(labels)
    chain.solve()
    mean, covariance, _ = dense_posterior(dense)
    noise, result = torch.zeros_like(chain.mean), torch.zeros_like(chain.mean)

    def matrix_of(launch):
        columns = []
        for unit in torch.eye(noise.numel()):
            noise.copy_(unit.view_as(noise))
            launch()
            columns.append(result.flatten().clone())
        return torch.stack(columns, 1)

    root = matrix_of(chain.bind_push(noise, result))
    assert_close(chain.mean.flatten(), mean)
    assert_close(root @ root.T, covariance)
    assert_close(chain.variance.flatten(), covariance.diagonal())
    assert_close(matrix_of(chain.bind_pull(noise, result)), root.T)
    reference, white = (
        ReferenceChain(chain.groups, LinearModel(*(x[None] for x in chain.model))),
        dense.slope[None],
    )
    assert_close(reference.push(white).flatten(), mean + root @ white.flatten())
    assert_close(reference.whiten(reference.push(white))[0], white)


def test_the_weights_are_the_gradients_of_the_evidence():
    dense, chain = random_model(LABELS["mixed"])
    chain.solve()
    leaves = LinearModel(*(x.requires_grad_() for x in dense))
    offset, _, jacobian, root, _ = torch.autograd.grad(dense_posterior(leaves)[2], leaves)
    at_zero = jacobian[1:] - offset[1:, :, None] * chain.mean[:-1, None]
    assert_close(chain.offset_weight, offset)
    assert_close(chain.moments.jacobian_weight[:, 1:], chain.groups.gathered(at_zero, 6))
    assert_close(chain.moments.root_weight, chain.groups.gathered(root, 6))


@pytest.mark.parametrize(
    ("starts", "members"), [([0, 2], [0, 2]), ([0, 1], [0, 1]), ([0, 3, 2], [0, 1]), ([0, 2], [-1, 0])]
)
def test_groups_that_reach_outside_are_refused(starts, members):
    groups = export(torch.tensor(starts)), export(torch.tensor(members))
    with pytest.raises(ValueError, match="not groups"):
        native.chain_workspace((1, 0), groups, export(torch.zeros(2, 3, 2).double()))


@pytest.mark.parametrize(("tail", "skew"), [(0, 0), (0.4, -0.5), (-1, 0.9)])
def test_the_statics_density_is_that_of_their_draws(tail, skew):
    statics = Statics.unpacked(torch.tensor([[0.5], [2], [tail], [0.3], [skew], [0.8]]).double())
    assert isinstance(statics.warp, Warp)
    (low, high), grid = (
        statics.push(torch.tensor([[-1.0], [2.0]]).double())[0],
        torch.linspace(0, 1, 2001).double(),
    )
    values = (low + (high - low) * grid)[:, None]
    assert integrate.simpson(statics.log_prob(values).exp(), x=values[:, 0]) == pytest.approx(
        0.818595, abs=1e-5
    )


@pytest.fixture(scope="module")
def fitted():
    model = Counts(counts(6, 2))
    return model, gvassm.fit(model, seed=0).approximation


def test_the_moments_and_density_are_those_of_the_draws(fitted):
    q = fitted[1]
    draws = q.sample((3000,), seed=0)
    assert ((draws.mean(0) - q.mean) / q.stddev).abs().max() < 0.08
    assert (draws.std(0) / q.stddev).log().abs().max() < 0.06
    noise = q.noise(1, 1)[0]
    unknowns, density = q.draw(noise[None])
    jacobian = torch.autograd.functional.jacobian(lambda x: q.draw(x[None])[0][0], noise)
    assert_close(
        density[0], torch.distributions.Normal(0.0, 1.0).log_prob(noise).sum() - jacobian.slogdet()[1]
    )
    assert_close(q.log_prob(unknowns), density)


def test_the_documented_attributes_of_a_default_fit_still_work(fitted):
    model, q = fitted
    assert (q.basis.shape, q.time_link.shape, q.log_scale.shape, q.static_log_scale.shape) == (
        (2, 0),
        (5, 2),
        (12,),
        (2,),
    )
    assert set(q.parameter_counts()) == {"mu", "B", "D", "C1", "C2"}
    assert q.split(q.rsample((3,), seed=0))["state"].shape == (3, 6, 2)
    gvassm.NegativeELBO(model, q, seed=0)().backward()
    assert q.location.grad.isfinite().all()
    assert q.location.grad.any()
    assert gvassm.fit(model, q.family, seed=0).approximation.mean.equal(q.mean)
