"""The benchmarks' data: real files from a folder, or else simulations of the same sizes."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from gvassm._app import readers
from gvassm.models import PoissonDiffusion, WishartVolatility, grid_edges


class Panel(NamedTuple):
    counts: np.ndarray  # (T, p)
    edges: np.ndarray  # (E, 2), each once
    exposure: Any = None


def simulated(times: int, rows: int, columns: int, seed: int = 0) -> Panel:
    """Seasonal outbreaks on a grid: mostly zeros, with peaks in the tens."""
    random, sites = np.random.default_rng(seed), rows * columns
    level = np.zeros((times, sites))
    for t in range(1, times):
        level[t] = 0.7 * level[t - 1] + random.normal(size=sites)
    season = 3 * np.sin(np.pi * np.arange(times) / 18)[:, None] ** 2 - 2
    return Panel(random.poisson(np.exp(season + level)).astype(float), grid_edges(rows, columns).numpy())


def flu(data: Path | None, first: int = 312, weeks: int = 18) -> Panel:
    """140 German districts. The default window is the 2007 season."""
    if data is None:
        return simulated(weeks, 10, 14)
    read = readers.read_counts(
        data / "flu/counts_flu_BYBW.txt", neighbours=data / "flu/neighbourhood_BYBW.txt"
    )
    return Panel(read.values.to_numpy()[first : first + weeks], np.asarray(read.edges))


def doves(data: Path) -> Panel:
    read = readers.read_counts(data / "doves/utah_routes.csv", readers.ReadOptions(cell_size=1, start="1998"))
    return Panel(read.values.to_numpy(), np.asarray(read.edges), read.exposure.to_numpy())


def measles(data: Path | None) -> Panel:
    if data is None:
        return simulated(2661, 6, 59)
    read = readers.read_counts(data / "measles/counts.csv.gz", coordinates=data / "measles/places.csv")
    return Panel(read.values.to_numpy(), np.asarray(read.edges))


def industries(data: Path | None) -> WishartVolatility:
    """100 months of 12 industries, as residuals of an AR(1)."""
    if data is None:
        random = np.random.default_rng(0)
        return WishartVolatility(3 * random.normal(size=(100, 1)) + 2 * random.standard_t(8, (100, 12)))
    options = readers.ReadOptions(start="200905", end="201709")
    returns = readers.read_panel(data / "french/12_Industry_Portfolios.CSV", options).values.to_numpy()
    fits = [np.polyval(np.polyfit(y[:-1], y[1:], 1), y[:-1]) for y in returns.T]
    return WishartVolatility(returns[1:] - np.transpose(fits))


def nile(data: Path) -> pd.Series:
    return pd.read_csv(data / "nile/nile.csv", index_col=0)["volume"]


def error_and_spread(mean: Any, sd: Any, reference_mean: Any, reference_sd: Any) -> tuple[float, float]:
    """The root mean square of the error in reference sds, and the median ratio of sds."""
    error = (np.asarray(mean) - reference_mean) / reference_sd
    return float(np.sqrt(np.mean(error**2))), float(np.median(np.asarray(sd) / reference_sd))


class PlainTorchDiffusion(PoissonDiffusion):
    """The same model as a user would have it: a subclass's own methods are never given the kernel."""

    def observation(self, state: torch.Tensor, params: dict, t: torch.Tensor) -> torch.distributions.Poisson:
        return super().observation(state, params, t)
