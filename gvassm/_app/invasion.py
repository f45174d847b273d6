"""A simulated invasion of doves, of the size that the paper fits. No real bird was counted."""

from typing import NamedTuple

import numpy as np
import pandas as pd

# 111 cells of one degree: a coast, a delta and a peninsula, at whose tip the birds arrive.
_OUTLINE = (
    "....########..",
    "..###########.",
    "##############",
    "#############.",
    "############..",
    "###########...",
    "###########...",
    "##########....",
    "####..#####...",
    ".#......###...",
    "........###...",
    ".........###..",
    "..........##..",
)
_WEST, _NORTH = -91.5, 37.5
_YEARS = range(1986, 2004)

_FOUNDERS = 12.0
_STRAYS = 0.03  # the expected count where no population has settled
_GROWTH = 4.5  # a small population's yearly factor
_TYPICAL_CAPACITY = 130.0
_DISPERSAL = 0.2  # the share that moves to each neighbouring cell in a year
_YEARLY_SD, _SURVEY_SD = 0.15, 0.2


class Invasion(NamedTuple):
    counts: pd.DataFrame  # (18, 111), years by cells
    edges: np.ndarray  # (E, 2) column numbers of cells that share a side
    coordinates: np.ndarray  # (111, 2), longitude then latitude
    log_intensity: pd.DataFrame  # the truth: counts ~ Poisson(exp(log_intensity))


def simulate_invasion(seed: int = 0) -> Invasion:
    """Birds breed up to each cell's capacity and disperse to its neighbours, starting in the south-east.

    This is not a draw from `PoissonDiffusion`, which has no growth and diffuses the logarithm, so a fit
    faces a somewhat wrong model, as it would with real counts.
    """
    random = np.random.default_rng(seed)
    rows, columns = np.nonzero([[mark == "#" for mark in row] for row in _OUTLINE])
    coordinates = np.stack([_WEST + columns, _NORTH - rows], axis=1)
    distance = np.linalg.norm(coordinates[:, None] - coordinates, axis=2)
    adjacent, sites = distance == 1, len(rows)

    habitat = np.linalg.cholesky(np.exp(-distance / 3)) @ random.standard_normal(sites)
    capacity = _TYPICAL_CAPACITY * np.exp(0.35 * habitat)
    birds = np.zeros(sites)
    birds[-1] = _FOUNDERS
    expected = []
    for _ in _YEARS:
        expected.append(birds + _STRAYS)
        birds = _GROWTH * birds / (1 + (_GROWTH - 1) * birds / capacity)
        birds *= random.lognormal(0, _YEARLY_SD, sites)
        birds += _DISPERSAL * (adjacent @ birds - adjacent.sum(1) * birds)
    log_intensity = np.log(expected) + random.normal(0, _SURVEY_SD, (len(_YEARS), sites))

    labels = pd.Index(_YEARS, name="year"), pd.Index([f"{y}N {-x}W" for x, y in coordinates], name="cell")
    return Invasion(
        pd.DataFrame(random.poisson(np.exp(log_intensity)), *labels),
        np.argwhere(np.triu(adjacent)),
        coordinates,
        pd.DataFrame(log_intensity, *labels),
    )
