"""Linear Gaussian models: exact given their parameters, and good with them unknown."""

import itertools

import numpy as np
import pytest
import torch
from scipy import stats
from textbook import assert_good, linear_model, mixed, model_of, smoothed, tensor
from torch.distributions import HalfNormal, MultivariateNormal, Normal, Uniform

import gvassm

pytestmark = pytest.mark.filterwarnings("error")
TIMES = 30


def every_row(matrix, times=TIMES):
    return np.tile(np.asarray(matrix, float), (times, 1, 1))


def gappy(columns, seed=0, times=TIMES):
    random = np.random.default_rng(seed)
    y = random.normal(size=(times, columns)).cumsum(0)
    y[random.random(y.shape) < 0.2] = y[7] = np.nan
    return y


def trend(sd):
    return gappy(1), every_row([[1, 1], [0, 1]]), every_row(np.diag([sd, 0.1])), [[1, 0]], 0.7, [10, 1]


def dummy_season():
    move = np.diag([1.0, 0, 0, 0]) + np.diag([0, 1, 1], -1) - np.outer([0, 1, 0, 0], [0, 1, 1, 1])
    return gappy(1), every_row(move), every_row(np.diag([0.3, 0.1, 0, 0])), [[1, 1, 0, 0]], 0.5, [3] * 4


STEPS = np.r_[0, np.random.default_rng(1).choice([0, 0, 0.5, 3], TIMES - 1)]
SHUFFLED = np.eye(6)[[3, 0, 5, 1, 4, 2]]
CASES = {
    **{f"trend {sd}": trend(sd) for sd in (0.3, 1e-6, 1e-12, 0)},
    "dummy season": dummy_season(),
    "moving average": (
        gappy(1),
        every_row([[0.6, 1], [0, 0]]),
        every_row([[1, 0], [0.4, 0]]),
        [[1, 0]],
        0.3,
        [2, 1],
    ),
    "zero steps": (
        gappy(2),
        every_row(np.eye(2)),
        np.sqrt(STEPS)[:, None, None] * [[1, 0], [0.8, 0.6]],
        np.eye(2),
        0.5,
        [2, 2],
    ),
    "known start": (
        gappy(1),
        every_row([[1, 1], [0, 1]]),
        every_row(np.diag([0.5, 0])),
        [[1, 0]],
        1.0,
        [0, 1],
    ),
    "exact data": (gappy(1), every_row([[0.9]]), every_row([[1]]), [[1]], 1e-7, [2]),
    "groups of 1, 2 and 3, shuffled": (
        gappy(3),
        every_row(SHUFFLED @ (0.9 * np.eye(6) + np.diag([0, 1, 0, 0.5, -0.5], 1)) @ SHUFFLED.T),
        every_row(np.diag([0.1, 0.2, 0.3, 0.4, 0.5, 0.6])),
        np.eye(6)[[0, 1, 3]] @ SHUFFLED.T,
        0.5,
        [2] * 6,
    ),
    "one row": (np.ones((1, 1)), every_row([[1]], 1), every_row([[1]], 1), [[2]], 0.5, [3]),
}


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_matches_a_kalman_smoother(case):
    mean, sd, evidence = smoothed(*case)
    posterior = gvassm.fit(linear_model(*case), seed=0)
    np.testing.assert_allclose(posterior.mean(), mean, atol=1e-6)
    np.testing.assert_allclose(posterior.sd(), sd, atol=1e-6)
    assert posterior.trace[-1].item() == pytest.approx(evidence, abs=1e-6)
    assert posterior.doubts == ()
    assert "plain torch" not in " ".join(posterior.notes)


@pytest.mark.parametrize("name", ["trend 0", "moving average", "zero steps", "known start"])
def test_the_elbo_is_the_evidence_where_some_entries_have_no_noise(name):
    posterior = gvassm.fit(linear_model(*CASES[name]), seed=0)
    assert posterior.elbo(3, seed=0) == pytest.approx((smoothed(*CASES[name])[2], 0), abs=1e-6)


def test_a_singular_covariance_matrix_is_legal():
    """The continuous-time trend, whose shocks vanish with the step."""
    covariance = np.array([[[d**3 / 3, d**2 / 2], [d**2 / 2, d]] for d in STEPS])
    move = np.array([[[1, d], [0, 1]] for d in STEPS])
    roots = np.array([np.linalg.cholesky(x) if x.any() else x for x in covariance])
    model = model_of(
        gappy(1),
        2,
        attributes={"move": tensor(move), "covariance": tensor(covariance)},
        initial=lambda self, params: Normal(0.0, 2.0),
        transition=lambda self, x, params, t: MultivariateNormal(
            (self.move[t] @ x[..., None])[..., 0], self.covariance[t]
        ),
        observation=lambda self, x, params, t: Normal(x[:, :1], 0.5),
    )
    mean, sd, _ = smoothed(gappy(1), move, roots, [[1, 0]], 0.5, [2, 2])
    posterior = gvassm.fit(model, seed=0)
    np.testing.assert_allclose(np.stack([posterior.mean(), posterior.sd()]), [mean, sd], atol=1e-6)
    assert model.simulate(seed=0)["state"][STEPS == 0][1:].equal(
        model.simulate(seed=0)["state"][np.flatnonzero(STEPS == 0)[1:] - 1]
    )


def test_a_hundred_series_fall_into_their_own_groups():
    y = gappy(100, times=9)
    model = model_of(
        y,
        200,
        initial=lambda self, params: Normal(0.0, 2.0),
        transition=lambda self, x, params, t: Normal(
            torch.cat([x[:, :100] + x[:, 100:], x[:, 100:]], 1), 0.25
        ),
        observation=lambda self, x, params, t: Normal(x[:, :100], 0.5),
    )
    posterior = gvassm.fit(model, seed=0)
    assert "100 independent groups of at most 2" in posterior.notes[0]
    mean = smoothed(
        y[:, 63], every_row([[1, 1], [0, 1]]), every_row(0.25 * np.eye(2)), [[1, 0]], 0.5, [2, 2]
    )[0]
    np.testing.assert_allclose(posterior.mean()[:, [63, 163]], mean, atol=1e-6)


def autoregression(y, **options):
    def with_lags(self, previous, params, t):
        return Normal(params["first"] * previous[:, 0] - 0.5 * previous[:, 1], params["shock"])

    def companion(self, previous, params, t):
        now = params["first"] * previous[:, 0] - 0.5 * previous[:, 1]
        return Normal(torch.stack([now, previous[:, 0]], 1), params["shock"] * tensor([1, 0]))

    return model_of(
        y,
        1 if options else 2,
        {"first": Uniform(0.0, 1.5), "shock": HalfNormal(2.0)},
        initial=lambda self, params: Normal(0.0, 2.0),
        transition=with_lags if options else companion,
        observation=lambda self, state, params, t: Normal(state[:, :1], 0.5),
        **options,
    )


@pytest.mark.parametrize("options", [{}, {"lags": 2}], ids=["companion", "lags"])
def test_an_autoregression_needs_no_jitter(options):
    y = (
        autoregression(np.zeros(40), **options)
        .simulate({"first": 1.1, "shock": 0.7}, seed=0)["observation"]
        .numpy()
    )
    grid = np.array(list(itertools.product(np.linspace(0.6, 1.5, 10), np.linspace(0.25, 1.45, 11))))
    results = []
    for first, shock in grid:
        move, roots = every_row([[first, -0.5], [1, 0]], 40), every_row(np.diag([shock, 0]), 40)
        if options:  # the second state, too, comes from initial()
            move[1, 0], roots[1, 0, 0] = 0, 2
        mean, sd, evidence = smoothed(y, move, roots, [[1, 0]], 0.5, [2, 2])
        results.append(
            (
                mean[:, : 2 - len(options)],
                sd[:, : 2 - len(options)],
                evidence + stats.halfnorm.logpdf(shock, 0, 2),
            )
        )
    posterior = gvassm.fit(autoregression(y, **options), seed=0)
    assert_good(posterior, ["first", "shock"], *mixed(grid, results))
    ahead, draws = posterior.forecast(1, 3000, seed=0)["state"][:, 0, 0], posterior.sample(3000, seed=0)
    expected = draws["first"] * draws["state"][:, -1, 0] - 0.5 * draws["state"][:, -2, 0]
    assert ((ahead - expected) / draws["shock"]).std() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_an_uncentred_covariate_and_a_variance_near_zero(unit):
    random = np.random.default_rng(0)
    price = 50 + np.sin(np.arange(TIMES))
    y = 3 - 0.4 * price + 0.5 * random.normal(size=TIMES)
    model = model_of(
        unit * y,
        1,
        {"effect": Normal(0.0, 100 * unit), "drift": HalfNormal(unit)},
        {"price": tensor(price)[:, None]},
        initial=lambda self, params: Normal(0.0, 30 * unit),
        transition=lambda self, x, params, t: Normal(x, params["drift"]),
        observation=lambda self, x, params, t: Normal(x + params["effect"] * self.price[t], 0.5 * unit),
    )
    grid, results = (
        np.array(list(itertools.product(np.linspace(-1, 0.2, 11), np.arange(0.015, 0.45, 0.03)))),
        [],
    )
    for effect, drift in grid:
        mean, sd, evidence = smoothed(
            y - effect * price, every_row([[1]]), every_row([[drift]]), [[1]], 0.5, [30]
        )
        results.append((unit * mean, unit * sd, evidence + stats.halfnorm.logpdf(drift)))
    assert_good(gvassm.fit(model, seed=0), ["effect", "drift"], *mixed(unit * grid, results))


def test_other_families_refuse_an_entry_with_no_noise():
    model = linear_model(*trend(0))
    for call in (gvassm.Family().build, lambda model: gvassm.fit(model, steps=10)):
        with pytest.raises(
            ValueError, match="entry 0 of the state no noise at time index 1, so it needs the conditional"
        ):
            call(model)


def test_constant_coefficients_with_vague_priors_are_least_squares():
    design = np.stack([np.ones(TIMES), 1990.0 + np.arange(TIMES)], 1)
    y = 0.3 * design[:, 1] - 590 + np.random.default_rng(0).normal(0, 0.5, TIMES)
    model = model_of(
        y,
        2,
        attributes={"design": tensor(design)},
        initial=lambda self, params: Normal(0.0, 1e6),
        transition=lambda self, x, params, t: Normal(x, 0.0),
        observation=lambda self, x, params, t: Normal((x * self.design[t]).sum(1, keepdim=True), 0.5),
    )
    posterior = gvassm.fit(model, seed=0)
    np.testing.assert_allclose(posterior.mean()[-1], np.linalg.lstsq(design, y, rcond=None)[0], rtol=1e-5)
    np.testing.assert_allclose(
        posterior.sd()[-1], 0.5 * np.linalg.norm(np.linalg.pinv(design), axis=1), rtol=1e-4
    )


@pytest.mark.filterwarnings("ignore::gvassm.ConvergenceWarning")
def test_a_vague_inverse_gamma_prior_does_not_start_at_its_median():
    model = model_of(
        gappy(1),
        1,
        {"variance": torch.distributions.InverseGamma(0.001, 0.001)},
        initial=lambda self, params: Normal(0.0, 10.0),
        transition=lambda self, x, params, t: Normal(x, params["variance"].sqrt()),
        observation=lambda self, x, params, t: Normal(x, 0.01),
    )
    posterior = gvassm.fit(model, seed=0)
    assert "are conditional" in posterior.notes[0]
    assert 0.4 < posterior.mean("variance") < 1.6
