"""Measures default fits against NUTS, a Kalman smoother and simulated truth, for docs/accuracy.md."""

import argparse
import sys
import time
import warnings
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import panels
import torch
from timing import fit_quietly, report

import gvassm
from gvassm.models import PoissonDiffusion, grid_edges

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from cases import LinearGaussian, common_shock_panel

SEEDS = range(5)
FAMILIES = {"default": None, "uncoupled": gvassm.Family()}
VARIANCES = ("noise_variance", "process_variance", "diffusion_variance", "alpha_variance")


def span(values: Iterable[float], digits: int) -> str:
    values = list(values)
    return f"{min(values):,.{digits}f} to {max(values):,.{digits}f}"


def describe(
    name: str, fits: list[gvassm.Posterior], mean: np.ndarray, sd: np.ndarray, evidence: float = 0
) -> None:
    errors, spreads = zip(*(panels.error_and_spread(x.mean(), x.sd(), mean, sd) for x in fits), strict=True)
    elbos = span((x.elbo(1000, seed=0)[0] - evidence for x in fits), 1)
    figures = f"error {span(errors, 3)}, spread {span(spreads, 3)}, steps {span((x.steps for x in fits), 0)}"
    converged = sum(x.converged for x in fits)
    report(name, f"ELBO{' - evidence' * bool(evidence)} {elbos}, {figures}, {converged} converged")


def real_cases(args: argparse.Namespace) -> Iterable[tuple[str, PoissonDiffusion, dict]]:
    if not (args.data and args.reference):
        report("against NUTS", "skipped: needs --data and --reference")
        return
    for name in ("flu", "doves"):
        yield (
            name,
            PoissonDiffusion(*getattr(panels, name)(args.data)),
            np.load(args.reference / f"{name}.npz"),
        )


def nuts(args: argparse.Namespace) -> None:
    for case, model, reference in real_cases(args):
        for label, family in FAMILIES.items():
            name, began = f"{case}, {label}", time.process_time()
            fits = [fit_quietly(model, seed, family=family) for seed in SEEDS]
            report(name, f"{(time.process_time() - began) / len(fits):.2f} CPU seconds a fit")
            describe(name, fits, reference["state_mean"], reference["state_sd"])
            static_parameters(name, fits, reference, corrected=family is not None)


def static_parameters(name: str, fits: list[gvassm.Posterior], reference: dict, corrected: bool) -> None:
    means = [x.approximation.split(x.approximation.mean.detach()) for x in fits]
    sds = [x.approximation.split(x.approximation.stddev.detach()) for x in fits]
    ratio = np.median([sd["diffusion"].numpy() / reference["diffusion_sd"] for sd in sds])
    report(f"{name}: sd of diffusion over NUTS's, median", f"{ratio:.2f}")
    exact = zip(VARIANCES, reference["log_variances_mean"], reference["log_variances_sd"], strict=True)
    for variance, mean, sd in exact:
        shift = span(((x[variance].item() - mean) / sd for x in means), 1)
        figures = f"shift {shift}, sd {span((x[variance].item() for x in sds), 3)}, NUTS {sd:.3f}"
        if corrected:
            mended = (x.corrected_sd(variance, unconstrained=True, seed=0).item() for x in fits)
            figures += f", corrected {span(mended, 3)}"
        report(f"{name}: log {variance}", figures)


def rivals(args: argparse.Namespace) -> None:
    import peers

    for name, model, reference in real_cases(args):
        exact = reference["state_mean"], reference["state_sd"]
        for mean in ("LD-SM", "HD-SM"):
            fit = fit_quietly(model, family=gvassm.Family.paper("LR-S", mean), steps=args.rival_steps)
            describe(f"{name}: the paper's LR-S + {mean}", [fit], *exact)
        for rival in (peers.pyro_low_rank, peers.numpyro_low_rank):
            _, elbo, mean, sd = rival(model, args.rival_steps)
            error, spread = panels.error_and_spread(mean, sd, *exact)
            report(f"{name}: {rival.__name__}", f"ELBO {elbo:,.1f}, error {error:.3f}, spread {spread:.3f}")


def kalman(args: argparse.Namespace) -> None:
    models = {f"panel in units of {unit:g}": common_shock_panel(100, 50, 3, unit) for unit in (1e-3, 1, 1e3)}
    if args.data:
        models["Nile"] = LinearGaussian(panels.nile(args.data), 1.0, np.array([[1469.1]]), 15099**0.5, 3000.0)
    for name, model in models.items():
        for label, family in FAMILIES.items():
            describe(
                f"{name}, {label}",
                [fit_quietly(model, seed, family=family) for seed in SEEDS],
                *model.smooth(),
            )


def coverage(args: argparse.Namespace) -> None:
    """Panels of 18 x 36 from the model, with variances from their priors and a stable diffusion."""
    edges, shares = grid_edges(6, 6), []
    empty = PoissonDiffusion(np.full((18, 36), np.nan), edges)
    for panel in range(20):
        diffusion = np.random.default_rng(panel).uniform(0, 0.2, 36)
        truth = empty.simulate({"diffusion": diffusion}, seed=panel)
        fits = [fit_quietly(PoissonDiffusion(truth["observation"], edges), seed) for seed in SEEDS]
        shares.append(
            [((x.mean() - truth["state"]).abs() < 1.6449 * x.sd()).double().mean().item() for x in fits]
        )
    by_seed, by_panel = 100 * np.mean(shares, 0), 100 * np.mean(shares, 1)
    report(
        "90% intervals on 20 simulated panels", f"{span(by_seed, 1)}% by seed, {span(by_panel, 1)}% by panel"
    )


def long(args: argparse.Namespace) -> None:
    model = PoissonDiffusion(*panels.flu(args.data, 0, 416))
    fits = [fit_quietly(model, seed) for seed in SEEDS]
    elbos = [x.elbo(200, seed=0)[0] for x in fits]
    report(
        "all of flu",
        f"ELBO {span(elbos, 0)}, steps {[x.steps for x in fits]}, {[x.stop_reason for x in fits]}",
    )
    steps = 5 * max(x.steps for x in fits)
    longer = fit_quietly(model, steps=steps).elbo(200, seed=0)[0]
    report(
        f"all of flu, {steps:,} steps",
        f"ELBO {longer:,.0f}, gap {span((100 * (x / longer - 1) for x in elbos), 2)}%",
    )


def update(args: argparse.Namespace) -> None:
    cases = {f"flu, {weeks} weeks": panels.flu(args.data, weeks=weeks) for weeks in (18, 10, 6)}
    for name, (counts, edges, exposure) in (
        cases | ({"doves": panels.doves(args.data)} if args.data else {})
    ).items():
        exposure = np.ones_like(counts) if exposure is None else exposure
        gaps, shares, times = [], [], []
        for seed in SEEDS:
            began = time.process_time()
            cold = fit_quietly(PoissonDiffusion(counts, edges, exposure), seed)
            seconds = time.process_time() - began
            old = fit_quietly(PoissonDiffusion(counts[:-1], edges, exposure[:-1]), seed)
            began = time.process_time()
            warm = old.update(
                counts[-1:], covariates={"exposure": exposure[-1:]}, seed=seed + 100, progress=False
            )
            times.append((time.process_time() - began) / seconds)
            gaps.append(cold.elbo(2000, seed=0)[0] - warm.elbo(2000, seed=0)[0])
            shares.append(warm.steps / cold.steps)
        report(
            f"{name}: update() with the last row",
            f"{span(gaps, 1)} nats below cold, {span(shares, 2)} of its steps, "
            f"{span(times, 2)} of its CPU time",
        )


def main() -> None:
    parts = {part.__name__: part for part in (nuts, kalman, coverage, update, long, rivals)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--data", type=Path, help="a folder with flu/, doves/ and nile/")
    parser.add_argument("--reference", type=Path, help="a folder with NUTS's flu.npz and doves.npz")
    parser.add_argument("--rival-steps", type=int, default=5000)
    args = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", gvassm.ConvergenceWarning)
    for name in args.only:
        parts[name](args)


if __name__ == "__main__":
    main()
