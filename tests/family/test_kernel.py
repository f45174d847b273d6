"""The draw, gradient and noise kernels."""

import dense
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

from gvassm._core.random import noise_source
from gvassm._family.arrow import Arrow
from gvassm._family.gaussian import Covariance, Gaussian, Structure, with_trapezoidal_loadings
from gvassm._family.kernel import ReferenceKernel, family_kernel


def random_family(random, times, p, q, auxiliary_times, statics, linked, persistence=0):
    rows, columns = torch.tril_indices(statics, statics, -1, device=random.like["device"])
    kept = (rows >= statics - 3) & ((rows + columns) % 3 > 0)
    arrow = Arrow(rows[kept], columns[kept], rows[kept].unique())
    size = (times + auxiliary_times) * p + statics
    shapes = [(size,), (times - 1, p), (auxiliary_times, p), (p, q), (times, q, q), (times - 1, q, q)]
    parts = [0.3 * random.normal(*shape) for shape in [*shapes, (len(arrow.rows),)]]
    if persistence:
        parts[1] = persistence + parts[1] / 100
    if not linked:
        parts[1] = parts[2] = None
    return Structure(auxiliary_times, random.normal(p).abs(), arrow), Covariance(*parts)


def one_step(make_kernel, device, shape, natural, dtype=torch.float64, spoil=False):
    random = dense.Random(3, device, dtype)
    structure, covariance = random_family(random, *shape)
    size, noises = len(covariance.log_scale), len(covariance.log_scale) + shape[0] * shape[2]
    kernel = make_kernel(structure, covariance, random.normal(noises))
    mean, shift = random.normal(size), random.normal(noises) if natural else None
    unknowns, density, objective = random.normal(size), random.normal(), random.normal()
    mean_gradient, incoming = random.normal(noises if natural else size), random.normal(size)
    if spoil:
        incoming[size // 2] = torch.inf
    gradient = Covariance(*(None if x is None else torch.full_like(x, torch.nan) for x in covariance))
    kernel.bind_draw(mean, shift, unknowns, density)()
    kernel.bind_gradient(incoming, random.normal(), natural, mean_gradient, gradient, objective)()
    return objective, mean, shift, unknowns, density, mean_gradient, *gradient


# times, sites, factors, auxiliary times, static parameters, linked
SHAPES = [
    (1, 1, 1, 0, 0, True),
    (1, 3, 2, 1, 1, True),
    (4, 5, 0, 3, 2, True),
    (6, 17, 4, 5, 21, True),
    (6, 16, 3, 6, 5, False),
    (3, 35, 9, 0, 4, True),
    (3, 410, 2, 2, 0, True),
]


@pytest.mark.parametrize("natural", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_draw_and_gradient_match_their_twin(backend, shape, natural):
    expected = one_step(ReferenceKernel, "cpu", shape, natural)
    close = {"check_device": False, "check_dtype": False}
    assert_close(one_step(family_kernel, backend, shape, natural), expected, rtol=1e-10, atol=1e-10, **close)
    assert_close(
        one_step(family_kernel, backend, shape, natural, torch.float32),
        expected,
        rtol=3e-3,
        atol=3e-3,
        **close,
    )


# The CPU kernels cut these into spans of time. A persistence of 1 carries each row through all of them.
LONG_SHAPES = [
    (2051, 17, 2, 1300, 3, True),
    (2051, 17, 2, 2050, 3, True, 1),
    (1025, 35, 0, 0, 0, False),
    (1024, 197, 1, 0, 2, True, 0.9),
]


@pytest.mark.parametrize("natural", [False, True])
@pytest.mark.parametrize("shape", LONG_SHAPES)
def test_long_panels_match_their_twin_whatever_the_threads(instruction_set, shape, natural):
    before, results = torch.get_num_threads(), []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            results.append(one_step(family_kernel, "cpu", shape, natural))
    finally:
        torch.set_num_threads(before)
    assert_close(*results, rtol=0, atol=0)
    for ours, expected in zip(results[0], one_step(ReferenceKernel, "cpu", shape, natural), strict=True):
        size = expected.abs().max().item() if expected is not None and expected.numel() else 0
        assert_close(ours, expected, rtol=0, atol=1e-10 * size)


def test_a_gradient_that_is_not_finite_spoils_the_objective(backend):
    assert one_step(family_kernel, backend, SHAPES[3], True, spoil=True)[0].isnan()


def test_rotating_the_loadings_to_a_trapezoid_keeps_the_distribution():
    random = dense.Random(0)
    structure, covariance = random_family(random, *SHAPES[3])
    rotated, x = with_trapezoidal_loadings(covariance), random.normal(3, len(covariance.log_scale))
    assert not rotated.loadings.triu(1).any()
    assert_close(Gaussian(structure, rotated).log_prob(x), Gaussian(structure, covariance).log_prob(x))


def noise(size, seed, stream, device="cpu"):
    out = torch.empty(size, dtype=torch.float64, device=device)
    noise_source(out, seed)(stream)
    return out.cpu()


def test_noise_is_independent_standard_normal(backend):
    size = 400_000
    x = noise(size, 11, 0, backend)
    assert stats.kstest(x, "norm").pvalue > 1e-3
    assert stats.binomtest(int((x.abs() > 3.5).sum()), size, 2 * stats.norm.sf(3.5)).pvalue > 1e-3
    # Neighbours in position, the two halves of a Box-Muller pair, and neighbours in stream and seed.
    for other in (
        x.roll(1),
        x.roll(16),
        x.roll(32),
        noise(size, 11, 1, backend),
        noise(size, 12, 0, backend),
    ):
        for power in (1, 2):
            assert abs(stats.pearsonr(x**power, other**power).statistic) < 4 / size**0.5


def test_noise_depends_on_neither_threads_nor_length():
    before = torch.get_num_threads()
    try:
        torch.set_num_threads(3)
        threaded = noise(500_001, 5, 2)
        torch.set_num_threads(1)
        assert torch.equal(threaded, noise(500_001, 5, 2))
        assert torch.equal(threaded[:45], noise(45, 5, 2))
    finally:
        torch.set_num_threads(before)
