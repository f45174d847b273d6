"""The volatility models' default fits, beside exact draws or a simulation's true values.

python benchmarks/volatility_exact.py industries 12_Industry_Portfolios.CSV
python benchmarks/volatility_exact.py units 12_Industry_Portfolios.CSV
python benchmarks/volatility_exact.py simulated
"""

import argparse
import sys
from pathlib import Path

import numpy as np

import gvassm
from gvassm.models import FactorVolatility, WishartVolatility

sys.path.append(str(Path(__file__).parents[1] / "examples"))


def fitted_and_exact(model: gvassm.StateSpaceModel, draws: int) -> dict[str, gvassm.Posterior]:
    fit = gvassm.fit(model, seed=0)
    exact = fit.refine(draws, seed=0)
    table = exact.summary()
    print(f"{exact}\nLeast ESS {table['ess'].min():.0f}, greatest R-hat {table['r_hat'].max():.3f}")
    print(gvassm.diagnostics.variational_error(exact).round(2), flush=True)
    return {"fit": fit, "exact": exact}


def industries(path: Path) -> None:
    """How far the equal-weight portfolio's posterior mean volatility moves over the paper's 100 months."""
    from wishart_industries import load

    wishart = WishartVolatility(load(path), prefilter=True, unit="sd")
    print(f"Sample sds of each 20 months: {wishart.residuals.mean(1).view(5, 20).std(1).numpy().round(2)}")
    for name, posterior in fitted_and_exact(wishart, 500).items():
        variance = posterior.sample(1000, names=["covariance"], seed=0)["covariance"].mean((2, 3))
        path = variance.sqrt().mean(0)
        print(f"{name}: {path.min():.2f} to {path.max():.2f}, rms {variance.mean().sqrt():.2f}")
        print(posterior.summary().loc[["persistence", "dof"]].round(3))


def units(path: Path) -> None:
    """The industries' default fit in other units and with other seeds."""
    from wishart_industries import load

    returns = load(path)
    for scale, unit in ((1, 1.0), (0.01, 1.0), (1, "sd"), (0.01, "sd")):
        model = WishartVolatility(scale * returns, prefilter=True, unit=unit)
        fit = gvassm.fit(model, seed=0)
        variance = fit.sample(1000, names=["covariance"], seed=0)["covariance"].mean() / scale**2
        figures = f"persistence {fit.mean('persistence'):.2f}, dof {fit.mean('dof'):.0f}"
        print(f"returns x {scale}, unit {unit}: {fit.steps} steps, rms {variance.sqrt():.2f}, {figures}")
    model = WishartVolatility(returns, prefilter=True)
    print(f"The portfolio's sample sd: {model.residuals.mean(1).std():.2f}")
    for name, family in (("default", None), ("uncoupled", gvassm.Family())):
        for fit in (gvassm.fit(model, family, seed=seed) for seed in range(5)):
            print("{}: {} steps, ELBO {:.1f} ({:.1f})".format(name, fit.steps, *fit.elbo(1000, seed=0)))


def simulated(_: None) -> None:
    """How many true values lie in their 90% intervals, for 600 rows of 8 series with 5% missing."""
    random = np.random.default_rng(0)
    truth = {"loadings": np.r_[np.eye(2), random.normal(0, 0.5, (6, 2))], "mixing": [[1, -0.3], [0.4, 1]]}
    truth |= {"level": -2.0, "persistence": 0.95, "sd": 0.3}
    truth |= {"factor_level": 0.0, "factor_persistence": 0.95, "factor_sd": 0.3}
    drawn = FactorVolatility(np.full((600, 8), np.nan), leaders=[0, 1], unit=1.0).simulate(truth, seed=0)
    returns = np.where(random.random((600, 8)) < 0.05, np.nan, drawn["observation"])
    print(f"Factors chosen by default: {len(FactorVolatility(returns).leaders)}")
    posterior = gvassm.fit(FactorVolatility(returns, leaders=[0, 1]), seed=0)
    for name, x in posterior.sample(2000, names=list(truth), seed=0).items():
        low, high = x.quantile(x.new_tensor([0.05, 0.95]), 0)
        covered = ((low < drawn[name]) & (drawn[name] < high))[high - low > 0.002]  # if not pinned
        error = (x.mean(0) - drawn[name]).abs().max()
        print(f"{name}: {int(covered.sum())} of {len(covered)} covered, largest error {error:.3f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (industries, units, simulated)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=parts)
    parser.add_argument("file", type=Path, nargs="?")
    args = parser.parse_args()
    if args.file is None and args.part != "simulated":
        parser.error(f"{args.part} needs its file")
    parts[args.part](args.file)
