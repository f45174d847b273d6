"""States with lags, without noise or with bounds, against a Kalman smoother and a grid."""

import numpy as np
import pytest
import torch
from cases import error_and_spread
from textbook import linear_model, mixed, model_of, smoothed, tensor
from torch.distributions import LogNormal, Normal

import gvassm

pytestmark = pytest.mark.filterwarnings("error::gvassm.ConvergenceWarning")
Y = np.random.default_rng(0).normal(size=(10, 1)).cumsum(0)


def rows(matrix):
    return np.tile(np.array(matrix, float), (len(Y), 1, 1))


def assert_exact(mean, sd, expected):
    error, spread = error_and_spread(mean, sd, *expected[:2])
    assert error < 0.1
    assert spread == pytest.approx(1, abs=0.07)


def test_a_model_with_no_parameters_and_an_entry_with_no_noise():
    case = Y, rows([[1, 1], [0, 1]]), rows([[0, 0], [0, 0.3]]), [[1, 0]], 0.5, [3.0, 1.0]
    posterior = gvassm.fit(linear_model(*case), seed=0).refine(seed=0)
    assert_exact(posterior.mean(), posterior.sd(), smoothed(*case))
    level, slope = posterior.sample(5, seed=0)["state"].unbind(2)
    torch.testing.assert_close(level.diff(), slope[:, :-1])


def test_lags_of_a_positive_state():
    model = model_of(
        Y,
        1,
        {"sd": LogNormal(0.0, 0.5)},
        lags=2,
        initial=lambda self, params: LogNormal(0.0, 2.0),
        transition=lambda self, previous, params, t: LogNormal(
            previous.log().mT @ tensor([1.2, -0.4]), params["sd"]
        ),
        observation=lambda self, state, params, t: Normal(state.log(), 0.5),
    )
    grid, results = np.linspace(-2.5, 2.5, 41), []
    for log_sd in grid:
        move, roots = rows([[1.2, -0.4], [1, 0]]), rows([[np.exp(log_sd), 0], [0, 0]])
        move[1, 0], roots[1, 0, 0] = 0, 2  # The second state, too, comes from initial().
        mean, sd, evidence = smoothed(Y, move, roots, [[1, 0]], 0.5, [2.0, 1.0])
        results.append((mean[:, :1], sd[:, :1], evidence - 2 * log_sd**2))
    states, statics = mixed(grid, results)
    drawn = {
        name: x.log()
        for name, x in gvassm.fit(model, seed=0).refine(500, seed=0).sample(2000, seed=0).items()
    }
    assert_exact(drawn["state"].mean(0), drawn["state"].std(0), states)
    assert_exact(drawn["sd"].mean(), drawn["sd"].std(), statics)
