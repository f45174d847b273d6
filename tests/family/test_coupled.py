"""The coupled family against finite differences, dense algebra and its own draws."""

import pytest
import torch
from cases import Counts, counts, diffusion, randomise

import gvassm
from gvassm._family.coupled import CoupledFactors, Following
from gvassm._family.family import restore_family


@torch.no_grad()
def coupled(model, factors=2):
    plain = randomise(gvassm.Family(factors).build(model), size=0.2)
    generator, size = torch.Generator().manual_seed(1), plain.layout.size
    governing, centre = torch.tensor([size - 2, size - 1]), Following.of(plain.mean, plain.covariance())
    slopes = 0.3 * torch.randn(2, len(centre.flat()), generator=generator).double()
    parts = centre.views_of(slopes)
    parts.mean[:, governing], parts.log_scale[:, governing] = torch.eye(2).double(), 0
    root = torch.tensor([[0.4, 0.0], [0.2, 0.3]])
    return CoupledFactors.of(plain, governing, torch.tensor([0.1, -0.2]), root, slopes), plain


@pytest.fixture(scope="module", params=["auxiliary", "plain"])
def pair(request):
    return coupled(diffusion(4, 1, 3) if request.param == "auxiliary" else Counts(counts(4, 3)))


def differences(function, noise):
    """(len(noise), ...): the derivatives of a function of batches."""
    moves = 1e-6 * torch.eye(len(noise)).to(noise)
    with torch.no_grad():
        return (function(noise + moves) - function(noise - moves)) / 2e-6


def test_the_bound_map_and_its_pull_back_match_plain_torch(pair, backend):
    q = CoupledFactors.restored(pair[1], pair[0].state_dict()).to(backend)
    noise, slope = q.noise(1, 0)[0], q.noise(1, 1)[0, : q.layout.size].clone()
    unknowns, density, pulled = torch.empty_like(slope), slope.new_empty(()), torch.empty_like(noise)
    for launch in q.bind_noise(noise, unknowns, density, slope, pulled):
        launch()
    torch.testing.assert_close((unknowns[None], density[None]), q.draw(noise[None]))

    def ratio(noises):
        drawn, densities = q.draw(noises)
        return drawn @ slope - densities

    torch.testing.assert_close(pulled, differences(ratio, noise), rtol=1e-5, atol=1e-5)


def test_the_density_is_that_of_the_map():
    q = coupled(diffusion(3, 1, 2), factors=0)[0]
    noise = q.noise(1, 0)
    jacobian = differences(q.draw_without_density, noise[0])
    expected = torch.distributions.Normal(0.0, 1.0).log_prob(noise).sum() - jacobian.slogdet()[1]
    torch.testing.assert_close(q.draw(noise)[1][0], expected)


@torch.no_grad()
def test_moments_and_static_draws_match_the_draws(pair):
    q = pair[0]
    draws, statics = q.sample((8000,), seed=0), q.sample_statics(8000, 1)
    for x, at in ((draws, slice(None)), (statics, slice(q.tied_from, None))):
        assert ((x.mean(0) - q.mean[at]) / q.stddev[at]).abs().max() < 0.05
        assert (x.std(0) / q.stddev[at] - 1).abs().max() < 0.04


def test_it_is_restored_and_gives_back_the_plain_fit(pair):
    q, plain = pair
    again = restore_family(q.family, q.layout, q.origin, q.state_dict())
    assert torch.equal(again.sample((2,), seed=0), q.sample((2,), seed=0))
    assert torch.equal(again.uncoupled().sample((2,), seed=0), plain.sample((2,), seed=0))
    assert q.parameter_counts() == plain.parameter_counts()
    assert torch.equal(q.basis, plain.basis)
