"""A local level with an unknown sd, whose exact posterior comes from a Kalman smoother and quadrature."""

import numpy as np
import torch
from cases import LinearGaussian
from torch.distributions import HalfNormal, Normal

import gvassm

NOISE, FIRST = 0.5, 2.0


class Level(gvassm.StateSpaceModel):
    def __init__(self, y):
        super().__init__(y, state_dim=1, priors={"sd": HalfNormal(1.0)})

    def initial(self, params):
        return Normal(0.0, FIRST)

    def transition(self, previous, params, t):
        return Normal(previous, params["sd"])

    def observation(self, state, params, t):
        return Normal(state, NOISE)


def series():
    y = np.array([0.3, 0.1, np.nan, 1.9, 2.8, 1.7, 3.4, 2.2])
    return y[:, None]


def exact(y):
    """The means and sds of log sd, and then of the states."""
    grid = np.linspace(-6, 2, 100)
    fits = [LinearGaussian(y, 1.0, np.exp(2 * x) * np.eye(1), NOISE, FIRST).smooth() for x in grid]
    means, sds, evidence = map(np.array, zip(*fits, strict=True))
    weights = torch.tensor(evidence - np.exp(2 * grid) / 2 + grid).softmax(0).numpy()
    means, sds = np.column_stack([grid, means[..., 0]]), np.column_stack([0 * grid, sds[..., 0]])
    return weights @ means, np.sqrt(weights @ (sds**2 + (means - weights @ means) ** 2))


def distances(posterior, moments):
    """The largest error of a mean, in exact sds, and of an sd, as a share."""
    log_sd = posterior.sample(4000, names=["sd"], seed=0)["sd"].log()
    mean, sd = (
        torch.cat([own[None], states[:, 0]]).numpy()
        for own, states in ((log_sd.mean(), posterior.mean()), (log_sd.std(), posterior.sd()))
    )
    return np.abs((mean - moments[0]) / moments[1]).max(), np.abs(sd / moments[1] - 1).max()
