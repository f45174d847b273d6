"""Models written as a user would write them, on simulated data. `jax_twin.py` runs this same text on JAX."""

import numpy as np
import torch
from torch.distributions import Beta, HalfNormal, MultivariateNormal, Normal, Poisson

import gvassm


class LocalLevel(gvassm.StateSpaceModel):
    def __init__(self, y):
        super().__init__(y, state_dim=1, priors={"drift": HalfNormal(1.0), "noise": HalfNormal(1.0)})

    def initial(self, params):
        return Normal(0.0, 10.0)

    def transition(self, previous, params, t):
        return Normal(previous, params["drift"])

    def observation(self, state, params, t):
        return Normal(state, params["noise"])


class Spatial(gvassm.StateSpaceModel):
    """Counts at sites along a line, with shocks whose correlation falls with distance."""

    def __init__(self, y):
        sites = np.arange(y.shape[1], dtype=float)
        super().__init__(y, state_dim=len(sites), priors={"memory": Beta(2.0, 2.0), "reach": HalfNormal(2.0)})
        self.distance = torch.as_tensor(np.abs(sites[:, None] - sites))

    def initial(self, params):
        return Normal(0.0, 1.0)

    def transition(self, previous, params, t):
        covariance = 0.2 * torch.exp(-self.distance / params["reach"])
        return MultivariateNormal(params["memory"] * previous, covariance_matrix=covariance)

    def observation(self, state, params, t):
        return Poisson(5 * torch.exp(state))


class Volatility(gvassm.StateSpaceModel):
    def __init__(self, y):
        super().__init__(y, state_dim=y.shape[1], priors={"memory": Beta(9.0, 1.0), "shock": HalfNormal(1.0)})

    def initial(self, params):
        return Normal(0.0, 1.0)

    def transition(self, previous, params, t):
        return Normal(params["memory"] * previous, params["shock"])

    def observation(self, state, params, t):
        return Normal(0.0, torch.exp(0.5 * state))


MODELS = {model.__name__: model for model in (LocalLevel, Spatial, Volatility)}


def load(name):
    """The model, and its data."""
    random = np.random.default_rng(0)
    shape = {"LocalLevel": (200, 1), "Spatial": (30, 36), "Volatility": (250, 10)}[name]
    level, noise = 0.1 * random.normal(size=shape).cumsum(0), random.normal(size=shape)
    if name == "Spatial":
        y = random.poisson(5 * np.exp(level)).astype(float)
    else:
        y = level + noise if name == "LocalLevel" else np.exp(level / 2) * noise
    return MODELS[name](y), {"y": y}
