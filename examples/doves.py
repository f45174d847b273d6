"""The paper's dove study (Section 5): its four parameterisations and gvassm's default, against MCMC.

    python examples/doves.py                                           # a simulated invasion of 111 cells
    python examples/doves.py --counts utah_routes.csv --from 1998      # surveys with latitude and longitude

The paper's own counts are not available, so no figure here reproduces its numbers.
"""

import argparse
import time
import warnings
from pathlib import Path

import arviz
import doves_data
import doves_figures as figures
import pandas as pd
import torch
from doves_gibbs import PRIORS, gibbs

import gvassm

PAPER = [(structure, mean) for structure in ("LR-S", "LR-SA") for mean in ("LD-SM", "HD-SM")]
CHOSEN = "LR-S + LD-SM"  # the one that the paper goes on with


def load(args):
    if args.counts:
        print(f"Real counts from {args.counts}")
        return doves_data.surveyed(args.counts, args.start, args.cell_size)
    print("Simulated counts: no --counts file was given")
    return doves_data.simulated(args.seed, 94 if args.quick else 0)  # a quick run takes only the south-east


def fit_all(model, steps, seed):
    """Each posterior, and the CPU time that it took."""
    settings = {" + ".join(names): (gvassm.Family.paper(*names), "paper") for names in PAPER}
    for name, (family, recipe) in (settings | {"default": (None, "default")}).items():
        began = time.process_time()
        with warnings.catch_warnings(action="ignore", category=gvassm.ConvergenceWarning):  # see the table
            posterior = gvassm.fit(model, family, recipe=recipe, steps=steps, seed=seed)
        yield name, posterior, time.process_time() - began


def against(posterior, mcmc, name):
    """The root mean square error of the means, and the median sd, in units of MCMC's sd."""
    mean, sd = mcmc[name].mean(0), mcmc[name].std(0)
    return {
        f"{name}_error": float(((posterior.mean(name) - mean) / sd).square().mean().sqrt()),
        f"{name}_spread": float((posterior.sd(name) / sd).median()),
    }


def tabulate(fits, mcmc, seed):
    rows = {}
    for name, posterior, seconds in fits:
        elbo, standard_error = posterior.elbo(100, seed=seed)
        rows[name] = {
            "parameters": sum(posterior.approximation.parameter_counts().values()),
            "steps": posterior.steps,
            "converged": posterior.converged,
            "relative_cpu": seconds / fits[0][2],
            "elbo": elbo,
            "elbo_95%_half_width": 1.96 * standard_error,
        }
        for quantity in ("state", "log_intensity", "diffusion"):
            rows[name] |= against(posterior, mcmc, quantity)
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("family")


def mixing(chains):
    """Whether the MCMC itself can be trusted."""
    rows = {}
    for name in ("state", "log_intensity", "diffusion", *PRIORS):
        entries = chains[name].reshape(*chains[name].shape[:2], -1).permute(2, 0, 1).numpy()
        entries = entries[:: -(-len(entries) // entries.shape[2])]  # no more entries than draws, for speed
        ess, r_hat = (pd.Series([float(f(x)) for x in entries]) for f in (arviz.ess, arviz.rhat))
        rows[name] = {"least_ess": ess.min(), "median_ess": ess.median(), "largest_r_hat": r_hat.max()}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("mcmc")


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--counts", type=Path, help="surveys: year, count, latitude and longitude")
    parser.add_argument("--from", dest="start", type=int, help="the first year to keep")
    parser.add_argument("--cell-size", type=float, default=1.0, help="the side of a cell, in degrees")
    parser.add_argument("--sweeps", type=int, default=600, help="the draws kept from each of two chains")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="a trial run, far too short to trust")
    parser.add_argument("--out", type=Path, default=Path("output/doves"))
    args = parser.parse_args(argv)
    args.out.mkdir(parents=True, exist_ok=True)
    try:
        model, coordinates = load(args)
    except (OSError, KeyError) as error:
        parser.error(str(error))

    fits = list(fit_all(model, 50 if args.quick else None, args.seed))
    sweeps, count = (8, 20) if args.quick else (args.sweeps, 2000)
    chains = gibbs(model, sweeps, burn_in=sweeps // 4, seed=args.seed)
    draws = {"MCMC": {name: x.flatten(0, 1) for name, x in chains.items()}}
    for name, table in {"elbo": tabulate(fits, draws["MCMC"], args.seed), "mcmc": mixing(chains)}.items():
        table.to_csv(args.out / f"{name}.csv")
        print(f"\n{table.round(2).to_string()}")

    posteriors = {name: posterior for name, posterior, _ in fits}
    for name in (CHOSEN, "default"):
        following = posteriors[name].forecast(1, count, seed=args.seed)["log_intensity"][:, 0]
        draws[name] = posteriors[name].sample(count, seed=args.seed) | {"next": following}
    chosen = posteriors[CHOSEN]
    counts = pd.DataFrame(chosen.observations.numpy(), chosen.times, chosen.series)
    with torch.no_grad():
        basis, weights = chosen.approximation.basis.numpy(), chosen.approximation.factor_mean.detach().numpy()
    for name, figure in {
        "elbo": figures.traces(posteriors),
        "diffusion": figures.diffusion(draws, counts),
        "totals": figures.totals(draws, counts, model.exposure.nan_to_num()),
        "intensity": figures.intensity_maps(draws, counts, coordinates),
        "forecast": figures.forecasts(draws, counts),
        "basis": figures.basis(basis, weights, counts, coordinates),
    }.items():
        figure.savefig(args.out / f"{name}.png", dpi=50 if args.quick else 150)
    print(f"\nTables and figures are in {args.out}")


if __name__ == "__main__":
    main()
