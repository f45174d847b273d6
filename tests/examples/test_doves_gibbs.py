import importlib
from pathlib import Path

import numpy as np
import pytest
import torch

from gvassm._app.readers import ReadOptions, read_counts
from gvassm.models import PoissonDiffusion, grid_edges


@pytest.fixture
def sampler(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples")
    return importlib.import_module("doves_gibbs")


@pytest.fixture
def chain(sampler):
    random = np.random.default_rng(0)
    counts, exposure = random.poisson(3, (4, 6)).astype(float), random.uniform(0.5, 2, (4, 6))
    counts[1, 2] = counts[2] = np.nan
    chain = sampler.Chain(PoissonDiffusion(counts, grid_edges(2, 3), exposure, basis_size=2), seed=0)
    for _ in range(3):
        chain.sweep(adaptation=0.2)
    return chain


def log_joint(chain, **changes):
    """The model's own, at the chain's values."""
    values = chain.draw() | changes
    return chain.model.log_joint(values["state"], values, values["log_intensity"])


def test_the_samplers_density_is_the_models(sampler, chain):
    gaps = []
    for _ in range(3):
        u, v = chain.normal(chain.u), chain.normal(chain.v)
        noise, process = chain.normal(torch.empty(2)).exp()
        theirs = log_joint(chain, state=u, log_intensity=v, noise_variance=noise, process_variance=process)
        h = sampler.propagator(chain.model.edges, chain.psi)
        ours = chain.log_density(u, v, h, float(noise), float(process))
        gaps.append(float(theirs + (noise * process).log()) - ours)
    assert np.ptp(gaps) < 1e-8


@pytest.mark.parametrize(("name", "attribute"), [("state", "u"), ("diffusion", "psi"), ("alpha", "alpha")])
def test_gaussian_conditionals_are_centred_on_the_models_mode(sampler, chain, name, attribute):
    alpha = chain.alpha
    chain.normal = torch.zeros_like
    if name == "state":
        chain.draw_states(sampler.propagator(chain.model.edges, chain.psi))
    else:
        chain.draw_diffusion()
        chain.alpha = alpha if name == "diffusion" else chain.alpha
    centre = getattr(chain, attribute).clone().requires_grad_()
    (slope,) = torch.autograd.grad(log_joint(chain, **{name: centre}), centre)
    assert slope.abs().max() < 1e-8


def test_the_joint_moves_coordinates_against_dense_algebra(sampler, chain):
    h, linear, weight = sampler.propagator(chain.model.edges, chain.psi), chain.counts, chain.weight
    gaussian = sampler.Gaussian(h, 0.3, 0.7, linear, weight)

    def stand_in(x):
        u, v = x[:5], x[5:]
        poisson = chain.log_likelihood(v).sum()
        variances = {"noise_variance": x.new_tensor(0.3), "process_variance": x.new_tensor(0.7)}
        return (
            log_joint(chain, state=u, log_intensity=v, **variances)
            - poisson
            + (v * (linear - weight * v / 2)).sum()
        )

    zero = torch.zeros(9, 6, dtype=torch.float64)
    mean = torch.cat(gaussian.colour(zero))
    root = torch.stack(
        [(torch.cat(gaussian.colour(x.view(9, 6))) - mean).flatten() for x in torch.eye(54).double()], 1
    )
    precision = -torch.autograd.functional.hessian(stand_in, mean).view(54, 54)
    torch.testing.assert_close(root.T @ precision @ root, torch.eye(54).double())
    torch.testing.assert_close(torch.autograd.functional.jacobian(stand_in, mean), zero)
    assert gaussian.log_jacobian() == pytest.approx(float(root.slogdet()[1]))
    white, slope = chain.normal(zero), chain.normal(chain.v)
    torch.testing.assert_close(gaussian.whiten(*gaussian.colour(white)), white)
    torch.testing.assert_close(gaussian.pull_back(slope).flatten(), root[30:].T @ slope.flatten())


def test_against_nuts_on_the_utah_doves(sampler, shared):
    data = read_counts(shared / "data/doves/utah_routes.csv", ReadOptions(start="1998", cell_size=1))
    draws = sampler.gibbs(PoissonDiffusion(data.values, data.edges, data.exposure), 200, 80, chains=1)
    draws["log_variances"] = torch.stack([draws[name] for name in sampler.PRIORS], -1).log()
    reference = np.load(shared / "reference/doves.npz")
    for name, most in {"state": 0.3, "log_intensity": 0.3, "diffusion": 0.4, "log_variances": 0.6}.items():
        x, mean, sd = draws[name][0].numpy(), reference[f"{name}_mean"], reference[f"{name}_sd"]
        assert np.sqrt(np.mean(((x.mean(0) - mean) / sd) ** 2)) < most
        assert np.median(x.std(0) / sd) == pytest.approx(1, abs=most / 3)
