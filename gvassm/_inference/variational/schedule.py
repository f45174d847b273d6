"""When to lower the learning rate, when to average, and when to stop.

A fit searches at the full rate until its ELBO stops rising. It then settles for as long again: the rate
falls, and the iterates of the last part are averaged.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gvassm._inference.variational import tuning


def _median(x: np.ndarray) -> float:
    """NumPy's own median, clip and std would take a twentieth of a small fit's time."""
    ordered = np.sort(x)
    return (float(ordered[len(x) // 2]) + float(ordered[(len(x) - 1) // 2])) / 2


class ElboHeight(NamedTuple):
    """The height of a stretch of ELBO estimates, unmoved by the odd wild draw."""

    height: float
    noise: float  # the sd of one estimate
    error: float  # of the height

    @classmethod
    def of(cls, estimates: np.ndarray) -> "ElboHeight":
        finite = estimates[np.isfinite(estimates)]
        if not len(finite):
            return cls(-math.inf, 0.0, 0.0)
        median = _median(finite)
        reach = 5 * _median(abs(finite - median))
        clipped = np.minimum(np.maximum(finite - median, -reach), reach)
        offset = float(clipped.sum()) / len(finite)
        noise = math.sqrt(float((clipped - offset) @ (clipped - offset)) / len(finite))
        return cls(median + offset, noise, noise / math.sqrt(len(finite)))

    def rise_over(self, earlier: "ElboHeight", errors: float) -> float:
        """The rise, less this many standard errors of it."""
        return self.height - earlier.height - errors * math.hypot(self.error, earlier.error)


def _is_drifting(path: list[list[float]]) -> bool:
    """Whether a parameter has kept to one direction of late. The ELBO can be too flat to show that."""
    moves = np.diff(path[len(path) // 2 - 1 :], axis=0)
    return bool((np.abs(moves.sum(0)) > 2 * np.linalg.norm(moves, axis=0)).any())


@dataclass
class Schedule:
    """Plain numbers, so that a checkpoint can hold it."""

    unknowns: int
    limit: int  # the step at which the fit ends
    automatic: bool  # whether the limit may be brought forward
    warm: bool  # whether the fit starts near its optimum
    constant: bool  # the paper's recipe: no decay and no averaging
    settle_from: int = -1
    converged: bool = False
    rate_factor: float = 1.0  # lowered after each rollback

    def __post_init__(self) -> None:
        if self.settle_from < 0:
            self.settle_from = (
                self.limit if self.constant else self.limit - min(self.limit // 2, self._most_settling)
            )

    @property
    def _most_settling(self) -> int:
        return tuning.LONGEST_SETTLING if self.automatic else self.limit

    def _settled_share(self, step: int) -> float:
        return max(0, step - self.settle_from) / max(1, self.limit - self.settle_from)

    def rate(self, step: int) -> float:
        if self.warm and step >= self.settle_from:
            # At a low rate, the iterates of a short update would be too alike to gain from averaging.
            return self.rate_factor * min(1, max(tuning.FINAL_RATE, tuning.SHORTEST_UPDATE / self.limit))
        return self.rate_factor * tuning.FINAL_RATE ** min(1, self._settled_share(step) / tuning.DECAY_SHARE)

    def searching(self, step: int) -> bool:
        return step < self.settle_from and not self.constant

    def accelerating(self, step: int) -> bool:
        """An update that is soon over has no slow drift to carry."""
        return self.searching(step) and not (self.warm and step < tuning.SHORTEST_UPDATE)

    def averaging(self, step: int) -> bool:
        return self._settled_share(step) > (0 if self.warm else tuning.DECAY_SHARE / 2)

    def observe(self, trace: np.ndarray, path: list[list[float]]) -> None:
        """Compares the latest quarter of the search with the quarter before it.

        `path` has the smallest static parameters' means after each window.
        """
        step = len(trace)
        shortest = tuning.SHORTEST_WARM_SEARCH if self.warm else tuning.SHORTEST_SEARCH
        last_chance = step + tuning.WINDOW > self.settle_from and step >= 2 * tuning.WINDOW
        if step > self.settle_from or not (last_chance or (self.automatic and step >= shortest)):
            return
        if not (last_chance or self.warm) and step < tuning.LONGEST_WAIT_FOR_DRIFT and _is_drifting(path):
            return
        earlier, later = map(ElboHeight.of, np.array_split(trace[step // 2 :], 2))
        # One look at the end of a set number of steps must not cry wolf. Many looks can afford to be strict.
        errors = 3 if last_chance else 1
        # The estimates' variance is about twice the distance left to the posterior, so a near fit aims high.
        tolerance = 0.05 + min(
            tuning.NATS_AN_UNKNOWN * self.unknowns, tuning.SHARE_OF_VARIANCE * later.noise**2
        )
        level = later.rise_over(earlier, errors) < tolerance
        self.converged = (
            level and max(earlier.error, later.error) < 2 + tuning.BLIND_NATS_AN_UNKNOWN * self.unknowns
        )
        if self.converged and self.automatic:
            settling = min(max(step, tuning.SHORTEST_UPDATE - step), tuning.LONGEST_SETTLING)
            self.settle_from, self.limit = (
                step,
                min(self.limit, step + settling),
            )
