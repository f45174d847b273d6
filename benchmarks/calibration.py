"""Simulation-based calibration (Talts and others, 2018): the truth's rank among exact draws is uniform."""

import warnings

import numpy as np
import torch
from scipy.stats import chisquare
from torch.distributions import Distribution, HalfNormal, Normal, Poisson, Uniform

import gvassm
from gvassm._family.family import allocate
from gvassm._modeling.model import joint_of

ROWS, RANKS, THINNING, BINS = 20, 20, 4, 5


class Linear(gvassm.StateSpaceModel):
    def __init__(self, y: object) -> None:
        super().__init__(y, state_dim=1, priors={"memory": Uniform(0.0, 1.0), "shock_sd": HalfNormal(0.7)})

    def initial(self, params: dict) -> Distribution:
        return Normal(0.0, 1.0)

    def transition(self, previous: torch.Tensor, params: dict, t: torch.Tensor) -> Distribution:
        return Normal(params["memory"] * previous, params["shock_sd"])

    def observation(self, state: torch.Tensor, params: dict, t: torch.Tensor) -> Distribution:
        return Normal(state, 0.5)


class Counts(Linear):
    def observation(self, state: torch.Tensor, params: dict, t: torch.Tensor) -> Distribution:
        return Poisson(state.exp())


class Volatility(Linear):
    def observation(self, state: torch.Tensor, params: dict, t: torch.Tensor) -> Distribution:
        return Normal(0.0, (state / 2).exp())


MODELS = {"linear": Linear, "counts": Counts, "volatility": Volatility}


def _quantities(draws: dict[str, torch.Tensor]) -> dict[str, torch.Tensor]:
    state = draws["state"][..., 0]
    shocks = (state[..., 1:] - draws["memory"][..., None] * state[..., :-1]) / draws["shock_sd"][..., None]
    found = {name: draws[name] for name in ("memory", "shock_sd")}
    return found | {"last state": state[..., -1], "squared shocks": shocks.square().sum(-1)}


def uniformity(kind: type[Linear], replicates: int) -> dict[str, tuple[float, list[int]]]:
    """For each quantity, the p-value of uniform ranks, and their counts in bins.

    Each replicate has one short chain, from a standard normal in place of a fit. None is left out.
    """
    ranks: dict[str, list[int]] = {}
    for seed in range(replicates):
        truth = kind(np.full((ROWS, 1), np.nan)).simulate(seed=seed)
        with warnings.catch_warnings(action="ignore", category=gvassm.ConvergenceWarning):
            model = kind(truth["observation"])
            unfitted = allocate(gvassm.Family(0), joint_of(model).layout, model.observations)
            fit = gvassm.Posterior(model, unfitted)
            exact = fit.refine((RANKS - 1) * THINNING, chains=1, seed=seed, progress=False)
        kept = exact._result.draws.chains.kept[0, ::THINNING]
        for name, drawn in _quantities(exact._result.natural(kept, None)).items():
            ranks.setdefault(name, []).append(int((drawn < _quantities(truth)[name]).sum()))
    bins = {name: np.bincount(np.array(x) * BINS // RANKS, minlength=BINS) for name, x in ranks.items()}
    return {name: (float(chisquare(x).pvalue), x.tolist()) for name, x in bins.items()}
