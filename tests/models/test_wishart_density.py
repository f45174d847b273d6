"""The Wishart model's densities and samplers, against SciPy and the paper."""

import numpy as np
import pytest
import torch
from scipy import linalg, special, stats

import gvassm
from gvassm._family.family import allocate
from gvassm._modeling.model import joint_of
from gvassm.models import WishartVolatility
from gvassm.models._wishart.matrices import factor_of_power

K, T = 3, 6
RANDOM = np.random.default_rng(0)
RETURNS = RANDOM.normal(size=(T, K)) @ RANDOM.normal(size=(K, K))
GAPPY = RETURNS.copy()
GAPPY[0, 1] = GAPPY[2] = GAPPY[4, [0, 2]] = np.nan
INITIAL, SCALE, SENSITIVITY = stats.wishart(8, np.eye(K) / 8).rvs(3, random_state=1)
PARAMS = {
    name: torch.tensor(value, dtype=torch.float64)
    for name, value in {"sensitivity": SENSITIVITY, "persistence": 0.4, "dof": 9.5}.items()
}
STATE = torch.tensor(0.4 * RANDOM.normal(size=(T, 6)))


def factors_of(state):
    factors = np.zeros((len(state), K, K))
    factors[:, *np.tril_indices(K)] = state
    factors[:, range(K), range(K)] = np.exp(factors[:, range(K), range(K)])
    return factors


def wishart_scale(covariance):
    root = np.linalg.cholesky(SENSITIVITY)
    return root @ linalg.fractional_matrix_power(covariance, -0.4) @ root.T / 9.5


def scipy_log_joint(returns, state):
    value = stats.invwishart(K + 1, SCALE).logpdf(SENSITIVITY) + stats.gamma(3, K, 1 / 0.2).logpdf(9.5)
    before = INITIAL
    for row, factor in zip(returns, factors_of(state), strict=True):
        covariance, seen = factor @ factor.T, ~np.isnan(row)
        value += stats.wishart(9.5, wishart_scale(before)).logpdf(np.linalg.inv(covariance))
        value -= (K + 1) * np.linalg.slogdet(covariance)[1]
        value += K * np.log(2) + np.log(np.diag(factor)) @ (K + 1 - np.arange(K))
        if seen.any():
            value += stats.multivariate_normal(cov=covariance[np.ix_(seen, seen)]).logpdf(row[seen])
        before = covariance
    return value


def build(returns, form):
    return WishartVolatility(
        returns, form, initial_covariance=INITIAL, sensitivity_scale=SCALE, dof_prior=(3, 0.2)
    )


@pytest.mark.parametrize("returns", [RETURNS, GAPPY], ids=["whole", "gaps"])
def test_the_cholesky_form_agrees_with_scipy(returns):
    ours = build(returns, "cholesky").log_joint(STATE, PARAMS)
    assert float(ours) == pytest.approx(scipy_log_joint(returns, STATE.numpy()), rel=1e-12)


@pytest.mark.parametrize("returns", [RETURNS, GAPPY], ids=["whole", "gaps"])
def test_the_forms_agree_after_the_jacobian(returns):
    model = build(returns, "innovations")

    def markov(state):
        return joint_of(model).markov_states({"state": state, **PARAMS})

    jacobian = torch.autograd.functional.jacobian(markov, STATE).reshape(36, 36).slogdet()[1]
    ours = float(model.log_joint(STATE, PARAMS) - jacobian)
    assert ours == pytest.approx(
        float(build(returns, "cholesky").log_joint(markov(STATE), PARAMS)), rel=1e-12
    )
    assert ours == pytest.approx(scipy_log_joint(returns, markov(STATE).numpy()), rel=1e-12)


@pytest.mark.parametrize(
    ("k", "mean", "expected"),
    [
        (5, "LD-SM", [417, 54, 1500, 1990, 48]),
        (5, "HD-SM", [1517, 54, 1500, 1990, 48]),
        (12, "LD-SM", [480, 306, 7800, 1990, 237]),
    ],
)
def test_parameter_counts_are_table_s2(k, mean, expected):
    model = WishartVolatility(np.random.default_rng(0).normal(size=(100, k)), "cholesky")
    q = allocate(gvassm.Family.paper("LR-S", mean), joint_of(model).layout, joint_of(model).data)
    assert q.parameter_counts() == dict(zip(("mu", "B", "D", "C1", "C2"), expected, strict=True))


@pytest.mark.parametrize("diagonal", [(1.0, 1.0, 1.0), (2.0, 2.0, 0.5), (2.0, 2.0 + 1e-11, 0.5), (0.1, 1, 9)])
@pytest.mark.parametrize("exponent", [0.3, -0.8])
def test_the_powers_gradient_holds_at_repeated_eigenvalues(diagonal, exponent):
    factor = torch.tensor(diagonal, dtype=torch.float64).diag().expand(2, 3, 3).clone().requires_grad_()
    exponent = torch.tensor(exponent, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(factor_of_power, (factor, exponent))


@pytest.mark.parametrize("form", ["innovations", "cholesky"])
def test_second_derivatives_are_refused_rather_than_wrong(form):
    state = STATE.clone().requires_grad_()
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.functional.hessian(lambda x: build(RETURNS, form).log_joint(x, PARAMS), state)


def test_a_transition_has_the_wisharts_moments():
    torch.manual_seed(0)
    previous, count = STATE[:1], 20_000
    drawn = build(RETURNS, "cholesky").transition(previous, PARAMS, torch.zeros(1)).expand((count,)).sample()
    factors, (factor,) = factors_of(drawn.numpy()), factors_of(previous.numpy())
    precisions = np.linalg.inv(factors @ factors.swapaxes(1, 2))
    wishart = stats.wishart(9.5, wishart_scale(factor @ factor.T))
    assert np.abs((precisions.mean(0) - wishart.mean()) / np.sqrt(wishart.var() / count)).max() < 4
    np.testing.assert_allclose(precisions.var(0), wishart.var(), rtol=0.06)


def test_the_priors_are_sampled_as_stated():
    torch.manual_seed(0)
    priors = joint_of(build(RETURNS, "cholesky")).priors.declared
    corners = priors["sensitivity"].sample((4000,))[:, 0, 0]
    assert stats.kstest(corners, stats.invgamma(1, scale=SCALE[0, 0] / 2).cdf).pvalue > 0.01
    assert stats.kstest(priors["dof"].sample((4000,)), stats.gamma(3, K, 5).cdf).pvalue > 0.01


def test_simulated_innovations_follow_their_prior_and_give_the_covariances():
    model = WishartVolatility(np.full((300, K), np.nan), initial_covariance=INITIAL, unit=[1.0, 2.0, 0.5])
    made = model.simulate(PARAMS, seed=0)
    again = joint_of(model).derived({name: made[name][None] for name in ("state", *PARAMS)})["covariance"][0]
    torch.testing.assert_close(again, made["covariance"])
    assert stats.kstest(made["state"][:, [1, 3, 4]].flatten(), "norm").pvalue > 0.01
    shapes = (9.5 - np.arange(K)) / 2
    gammas = shapes * np.exp(made["state"][:, [0, 2, 5]].numpy() / np.sqrt(shapes))
    assert stats.kstest(special.gammainc(shapes, gammas).ravel(), "uniform").pvalue > 0.01
    whitened = torch.linalg.solve(torch.linalg.cholesky(again), made["observation"][..., None])
    assert stats.kstest(whitened.flatten(), "norm").pvalue > 0.01


def test_a_simulation_that_explodes_says_why():
    model = WishartVolatility(np.full((200, 2), np.nan), initial_covariance=1.0)
    with pytest.raises(ValueError, match="lower persistence"):
        model.simulate({"sensitivity": [[100.0, 9.0], [9.0, 1.0]], "persistence": 0.999, "dof": 3}, seed=0)
