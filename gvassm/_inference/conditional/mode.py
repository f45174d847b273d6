"""The mode of the static parameters' marginal posterior, its curvature there, and its tails."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from gvassm._compiler import bind
from gvassm._family.statics import Warp
from gvassm._inference.conditional import tuning
from gvassm._start.lbfgs import maximise

# From the static parameters (P,) and a tolerance to a log density and its gradient.
LogDensity = Callable[[np.ndarray, float], tuple[float, np.ndarray]]


@dataclass
class Normal:
    centre: np.ndarray  # (P,)
    root: np.ndarray  # (P, P), with root @ root.T the covariance


def climb_to_mode(log_density: LogDensity, found: Normal) -> None:
    """Improves `found` in place, so that an interruption keeps its progress. Its centre must be finite.

    Differences of the gradient give the curvature, in whose units L-BFGS climbs. So the parameters' own
    units do not matter.
    """

    def objective(white: Tensor) -> tuple[float, Tensor]:
        value, slope = log_density(found.centre + found.root @ white.numpy(), tuning.TOLERANCE)
        return value, torch.from_numpy(slope @ found.root)

    for _ in range(tuning.MOST_ROUNDS):
        widths = _rescale(log_density, found)
        best, gain = maximise(
            objective, torch.from_numpy(np.zeros_like(found.centre)), tuning.CLIMB_STEPS, tuning.SETTLED_GAIN
        )
        found.centre = found.centre + found.root @ best.numpy()
        # A scale that changed tenfold was measured with steps that did not suit it.
        if gain < tuning.SETTLED_GAIN and np.abs(np.log(widths)).max() < math.log(tuning.MOST_WIDENING) - 0.1:
            return


def _rescale(log_density: LogDensity, found: Normal) -> np.ndarray:
    """Sets the root from the size of the curvature. Returns the factors (P,) by which its axes grew."""
    here = log_density(found.centre, tuning.FINE_TOLERANCE)
    if not math.isfinite(here[0]):
        here = log_density(found.centre, tuning.TOLERANCE)
    curvature = np.eye(len(found.centre))
    for number, direction in enumerate(found.root.T):
        for step in (tuning.DIFFERENCE_STEP, -tuning.DIFFERENCE_STEP):
            value, slope = log_density(found.centre + step * direction, tuning.FINE_TOLERANCE)
            if math.isfinite(value):
                curvature[number] = (here[1] - slope) @ found.root / step
                break
    sizes, axes = np.linalg.eigh((curvature + curvature.T) / 2)
    widths = np.maximum(np.abs(sizes), tuning.MOST_WIDENING**-2) ** -0.5
    found.root = found.root @ axes * widths
    return widths


def find_warp(log_density: LogDensity, mode: Normal) -> Warp:
    """Looks to each side of the mode, along each parameter, for a tail that is longer than a normal's."""
    sd, tails = np.linalg.norm(mode.root, axis=1), np.zeros_like(mode.centre)
    top, reach = log_density(mode.centre, tuning.TOLERANCE)[0], tuning.TAIL_REACH
    for number, direction in enumerate(reach * mode.root @ mode.root.T / sd[:, None]):
        below, above = (
            np.clip(top - log_density(mode.centre + side * direction, tuning.TOLERANCE)[0], 0.1, 100)
            for side in (-1, 1)
        )
        if min(below, above) < tuning.LONG_TAIL_DROP:
            # This tail would make the two drops equal, if the warp were all that set them apart.
            tails[number] = np.clip(math.log(above / below) / (2 * reach), -1, 1)
    tails[np.abs(tails) < tuning.LEAST_TAIL] = 0
    return Warp(*map(torch.from_numpy, (mode.centre, sd, tails)))


def warped(log_density: LogDensity, warp: Warp) -> LogDensity:
    """The density of v, where the static parameters are `warp` of v."""
    origin, unit, tails = (x.numpy() for x in warp)
    volume = float(np.log(unit).sum())

    def straight(v: np.ndarray, tolerance: float) -> tuple[float, np.ndarray]:
        value, slope = log_density(origin + unit * v, tolerance)
        return value + volume, slope * unit

    if not tails.any():
        return straight
    buffers = [torch.zeros_like(warp.origin) for _ in range(4)]
    apply = bind(warp.apply, buffers[:1], buffers[1:])
    given, statics, stretch, stretch_slope = (x.numpy() for x in buffers)

    def bent(v: np.ndarray, tolerance: float) -> tuple[float, np.ndarray]:
        given[:] = v
        apply()
        value, slope = log_density(statics.copy(), tolerance)
        return value + float(stretch.sum()), slope * np.exp(stretch) + stretch_slope

    return bent
