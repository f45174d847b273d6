"""The compiled Wishart kernels against their torch twins."""

import functools

import numpy as np
import pytest
import torch
from torch.distributions import StudentT

from gvassm._core.backend import context, export, native
from gvassm._modeling.model import joint_of
from gvassm._modeling.target import Target
from gvassm.models import WishartVolatility
from gvassm.models._wishart import process

FORMS = ("innovations", "cholesky")


@functools.cache
def problem(form, k, times, dtype=torch.float64):
    """A model with every option and every kind of gap, a point, and the twin's value and gradient there."""
    random = np.random.default_rng(k)
    returns = random.normal(size=(times + 20, k)) * random.uniform(0.5, 2, k)
    returns[2] = returns[3, ::2] = returns[4, 1:] = np.nan
    scale, initial = (np.atleast_2d(np.cov(random.normal(size=(k, 3 * k + 2)))) for _ in range(2))
    model = WishartVolatility(
        returns[: times + 1] if times > 4 else returns[:times],
        form,
        prefilter=times > 4,
        initial_covariance=initial,
        unit=random.uniform(0.5, 2, k),
        sensitivity_scale=scale,
        dof_prior=(2.5, 0.3),
    )
    point = torch.tensor(0.2 * random.normal(size=joint_of(model).layout.size))
    point[-1] += 1.5
    return model.to(dtype), point.to(dtype), *twin(model, point.to(dtype))


def twin(model, point):
    leaf = point.clone().requires_grad_()
    value = joint_of(model).log_density(joint_of(model).layout.split(leaf))
    return value.detach(), torch.autograd.grad(value, leaf)[0]


def evaluate(model, point):
    value, gradient = point.new_empty(()), torch.full_like(point, torch.nan)
    Target(joint_of(model)).bind(point, gradient, value)()
    return value, gradient


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("k", "times"), [(1, 9), (2, 1), (3, 9), (8, 9), (12, 9), (17, 2)])
def test_the_log_joint_and_gradient_match_the_twin(form, k, times):
    model, point, *expected = problem(form, k, times)
    assert joint_of(model).bind_kernel(point, point, point[0]) is not None
    torch.testing.assert_close(evaluate(model, point), tuple(expected), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("form", FORMS)
def test_float32_matches_both_twins(form):
    model, point, *single = problem(form, 3, 9, torch.float32)
    for expected in (single, [x.float() for x in problem(form, 3, 9)[2:]]):
        torch.testing.assert_close(evaluate(model, point), tuple(expected), rtol=1e-4, atol=1e-4)


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("spread", [0.0, 1e-9, 3e-6, 1e-4])
def test_repeated_and_nearly_repeated_eigenvalues(form, spread):
    random = np.random.default_rng(0)
    model = WishartVolatility(random.normal(size=(3, 4)), form, initial_covariance=1.0)
    point = torch.tensor(spread * random.normal(size=joint_of(model).layout.size))
    if form == "innovations":  # which makes each Bartlett factor a multiple of the identity
        shapes = (5 - torch.arange(4.0).double()) / 2
        joint_of(model).layout.split(point)["state"][:, [0, 2, 5, 9]] -= shapes.sqrt() * shapes.log()
    torch.testing.assert_close(evaluate(model, point), twin(model, point), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("bad", [torch.nan, torch.inf, -torch.inf, 1e300])
def test_a_bad_point_gives_no_finite_value_and_leaves_no_trace(form, bad):
    model, point, expected, _ = problem(form, 3, 9)
    moved, gradient, value = point.clone(), torch.empty_like(point), point.new_empty(())
    kernel = joint_of(model).bind_kernel(moved, gradient, value)
    for place in (0, 7, len(point) - 3, len(point) - 1):
        moved[place] = bad
        kernel()
        assert not value.isfinite() or value < -1e290
        moved.copy_(point)
        kernel()
        assert value == pytest.approx(expected)


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize(("k", "dtype"), [(1, torch.float64), (12, torch.float64), (3, torch.float32)])
def test_covariance_paths_match_the_twin(k, dtype):
    model, point, *_ = problem("innovations", k, 9, dtype)
    free = joint_of(model).layout.split(torch.stack([point, 0.5 * point, -point]))
    draws = {"state": free["state"]} | joint_of(model).priors.constrain(free)
    expected = process.covariances(model, process.factors(model, draws["state"], draws))
    tolerance = 1e-8 if dtype == torch.float64 else 1e-3
    torch.testing.assert_close(
        joint_of(model).derived(draws)["covariance"], expected, rtol=tolerance, atol=tolerance
    )


@pytest.mark.parametrize("form", FORMS)
def test_a_subclass_with_its_own_observation_is_not_given_the_kernel(form):
    class Heavy(WishartVolatility):
        def observation(self, state, params, t):
            return StudentT(4.0, 0.0, super().observation(state, params, t).stddev)

    returns = np.random.default_rng(0).normal(size=(6, 2))
    model = Heavy(returns, form)
    point = torch.zeros(joint_of(model).layout.size, dtype=torch.float64)
    torch.testing.assert_close(evaluate(model, point), twin(model, point))
    assert abs(evaluate(model, point)[0] - evaluate(WishartVolatility(returns, form), point)[0]) > 0.1


def test_the_binding_refuses_buffers_of_the_wrong_size():
    model, point, *_ = problem("innovations", 3, 9)
    gradient, value = torch.empty_like(point), point.new_empty(())
    with pytest.raises(ValueError, match="gradient has shape"):
        joint_of(model).bind_kernel(point, gradient[1:], value)()
    arguments = joint_of(model).bind_kernel(point, gradient, value).args
    with pytest.raises(ValueError, match="workspace is too short"):
        native.wishart(context(point), *arguments[1:-1], export(gradient))
