"""Every family against the dense Gaussian that its own draws define."""

import numpy as np
import pytest
import torch
from cases import Counts, counts, diffusion, quick_fit, randomise
from torch.distributions import MultivariateNormal
from torch.testing import assert_close

import gvassm
from gvassm import Family

FAMILIES = {
    "default": Family(2),
    "no factors": Family(0),
    "unlinked": Family(2, linked=False),
    "linked LD-SM": Family(2, mean="LD-SM"),
    **{f"{a} {b}": Family.paper(a, b, factors=2) for a in ("LR-S", "LR-SA") for b in ("LD-SM", "HD-SM")},
    "full": Family.full_cholesky(),
    "sparse": Family.sparse_precision(),
    "factor": Family.factor_covariance(3),
}
every_family = pytest.mark.parametrize("family", FAMILIES.values(), ids=FAMILIES)


@every_family
@pytest.mark.parametrize("times", [1, 3])
def test_density_and_sds_are_those_of_the_draws(device, family, times):
    q = randomise(family.build(diffusion(times, 1, 3).to(device)))
    with torch.no_grad():
        root = q.draw(torch.eye(q.noise_size).to(q.mean))[0] - q.mean
        exact = MultivariateNormal(q.mean, root.T @ root)
        draws, densities = q.draw(q.noise(4, 0))
        assert_close(q.sample((4,), seed=0), draws)
        assert_close(q.stddev, exact.stddev)
        assert_close(densities, exact.log_prob(draws))
        assert_close(q.log_prob(draws.view(2, 2, -1)), densities.view(2, 2))


@every_family
def test_every_counted_parameter_is_trained(family):
    model = diffusion(3, 1, 3)
    q = randomise(family.build(model), size=0.05)
    loss = gvassm.NegativeELBO(model, q, seed=0)()
    gradients = torch.autograd.grad(loss, list(q.parameters()), materialize_grads=True)
    assert sum(int(x.count_nonzero()) for x in gradients) == sum(q.parameter_counts().values())


@every_family
def test_fit_update_and_save(family, tmp_path):
    model = diffusion(4, 1, 3)
    before = gvassm.Posterior(model, family.build(model)).elbo(200, seed=0)[0]
    posterior = quick_fit(model, family, steps=100)
    assert posterior.elbo(200, seed=0)[0] > before
    with pytest.warns(gvassm.ConvergenceWarning):
        longer = posterior.update(counts(2, 3), steps=5, seed=0)
    longer.save(tmp_path / "fit")
    assert_close(gvassm.load(tmp_path / "fit").sample(3, seed=1), longer.sample(3, seed=1), rtol=0, atol=0)
    assert longer.mean().shape == (7, 3)


@pytest.mark.parametrize(
    ("structure", "mean", "row"),
    [
        ("LR-S", "LD-SM", [2190, 438, 2109, 370, 4447]),
        ("LR-S", "HD-SM", [4223, 438, 2109, 370, 4447]),
        ("LR-SA", "LD-SM", [264, 876, 4107, 730, 451]),
        ("LR-SA", "HD-SM", [4223, 876, 4107, 730, 451]),
    ],
)
def test_table_s1(structure, mean, row):
    q = Family.paper(structure, mean).build(diffusion(18, 3, 37))
    assert q.parameter_counts() == dict(zip(["mu", "B", "D", "C1", "C2"], row, strict=True))
    assert sum(x.numel() for x in q.parameters()) == sum(row)


def test_the_papers_recipe_starts_from_unit_diagonals():
    q = Family.paper(factors=2).build(diffusion(), recipe="paper")
    assert_close(q.basis.detach(), torch.eye(6, 2, dtype=torch.float64))
    assert not any(x.any() for x in (q.factor_diag, q.factor_sub, q.static_log_scale, q.ties))


def test_static_parameters_drawn_alone_have_the_right_covariance():
    q = randomise(Family(1).build(diffusion(2, 1, 2)))
    with torch.no_grad():
        root = (q.draw(torch.eye(q.noise_size).double())[0] - q.mean)[:, -7:] / q.stddev[-7:]
        draws = (q.sample_statics(40_000, 0) - q.mean[-7:]) / q.stddev[-7:]
    assert_close(draws.T @ draws / len(draws), root.T @ root, rtol=0, atol=0.03)


def test_factors_must_fit_the_state():
    model = Counts(counts(5, 2))
    assert Family().build(model).factors == 2
    with pytest.raises(ValueError, match="factors is 5, but the state has only 2 entries"):
        Family(5).build(model)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: Family(-1), ValueError, "factors must be at least 0"),
        (lambda: Family(1.5), TypeError, "factors must be a whole number"),
        (lambda: Family(0, mean="LD-SM"), ValueError, "factors must be at least 1"),
        (lambda: Family.paper("LR"), ValueError, "structure must be one of"),
        (lambda: Family.paper("LR-SA").build(Counts(counts())), ValueError, "auxiliary"),
        (lambda: Family().build(counts()), TypeError, "model must be"),
        (
            lambda: Family.full_cholesky().build(Counts(np.ones((4000, 500)))),
            MemoryError,
            r"needs about [\d,.]+ GB",
        ),
    ],
)
def test_bad_families(make, error, message):
    with pytest.raises(error, match=message):
        make()


@every_family
def test_the_bound_map_pulls_a_gradient_back_to_the_noise(family):
    q = randomise(family.build(diffusion(3, 1, 3)))
    noise, weights = q.noise(1, 0)[0], q.noise(1, 1)[0, : len(q.origin)]
    unknowns, density, pulled = torch.empty_like(weights), noise.new_empty(()), torch.empty_like(noise)
    with torch.no_grad():
        for launch in q.bind_noise(noise, unknowns, density, weights, pulled):
            launch()
        root = q.draw(torch.eye(q.noise_size).double())[0] - q.mean
        exact = MultivariateNormal(q.mean, root.T @ root)
    assert_close(unknowns, exact.mean + noise @ root)
    assert_close(density, exact.log_prob(unknowns))
    assert_close(pulled, root @ (weights + exact.precision_matrix @ (unknowns - exact.mean)))
