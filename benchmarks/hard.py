"""Default fits of models that are hard for a Gaussian, against their own exact draws."""

import warnings

import numpy as np
import torch
from timing import fit_quietly, report
from torch.distributions import HalfNormal, Normal, Poisson, StudentT, Uniform

import gvassm

DATA_SETS = range(3)
SECONDS = 30  # for each set of exact draws


class Jumps(gvassm.StateSpaceModel):
    """A level whose shocks have Student's t distribution."""

    shape, truth, dof = (100, 1), {"sd": 0.15, "noise": 0.6}, 4.0

    def __init__(self, y):
        super().__init__(y, 1, {"sd": HalfNormal(0.5), "noise": HalfNormal(1.0)})

    def initial(self, params):
        return Normal(0.0, 5.0)

    def transition(self, previous, params, t):
        return StudentT(self.dof, previous, params["sd"])

    def observation(self, state, params, t):
        return Normal(state, params["noise"])


class WildJumps(Jumps):
    dof = 2.0


class Gompertz(gvassm.StateSpaceModel):
    """A short series of log abundances, which cannot rule out a noise of zero."""

    shape, truth = (30, 1), {"growth": 1.0, "memory": 0.7, "sd": 0.3, "noise": 0.1}

    def __init__(self, y):
        priors = {"growth": Normal(0.0, 2.0), "memory": Uniform(0.0, 1.0)}
        super().__init__(y, 1, priors | {"sd": HalfNormal(1.0), "noise": HalfNormal(1.0)})

    def initial(self, params):
        return Normal(3.0, 1.0)

    def transition(self, previous, params, t):
        return Normal(params["growth"] + params["memory"] * previous, params["sd"])

    def observation(self, state, params, t):
        return Normal(state, params["noise"])


class Sparse(gvassm.StateSpaceModel):
    """Counts of which about nine in ten are zero."""

    shape, truth = (60, 8), {"level": -3.0, "memory": 0.8, "sd": 0.8}

    def __init__(self, y):
        priors = {"level": Normal(0.0, 3.0), "memory": Uniform(0.0, 1.0), "sd": HalfNormal(1.0)}
        super().__init__(y, y.shape[1], priors)

    def initial(self, params):
        return Normal(0.0, 1.0)

    def transition(self, previous, params, t):
        return Normal(params["memory"] * previous, params["sd"])

    def observation(self, state, params, t):
        return Poisson((params["level"] + state).exp())


def main() -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", gvassm.ConvergenceWarning)
    for kind in (WildJumps, Jumps, Gompertz, Sparse):
        for seed in DATA_SETS:
            y = kind(np.full(kind.shape, np.nan)).simulate(kind.truth, seed=seed)["observation"]
            fit = fit_quietly(kind(y))
            exact = fit.refine(time_limit=SECONDS, seed=0, progress=False)
            errors = gvassm.diagnostics.variational_error(exact).drop("state")
            report(
                f"{kind.__name__}, data set {seed}",
                f"shift {errors['error'].max():.2f}, sd ratios {errors['spread'].min():.2f} to "
                f"{errors['spread'].max():.2f}, warned {bool(fit.doubts)}; "
                f"least ESS {exact.summary()['ess'].min():.0f}, converged {exact.converged}",
            )


if __name__ == "__main__":
    main()
