"""Hamiltonian Monte Carlo on the static parameters' marginal posterior, for its mean, covariance and skew.

The mode and its curvature are not enough: a variance near zero has a long tail on the log scale.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from gvassm._inference.conditional import tuning
from gvassm._inference.conditional.mode import LogDensity, Normal


@dataclass
class Exploration:
    """Plain numbers and arrays, so that a checkpoint can hold it. `draws` and `slopes` are lists of (P,)."""

    seed: int
    position: np.ndarray
    root: np.ndarray  # of the metric
    step_size: float = 0.9
    moves: int = 0
    divergences: int = 0
    draws: list[np.ndarray] = field(default_factory=list)
    slopes: list[np.ndarray] = field(default_factory=list)

    def advance(self, log_density: LogDensity) -> None:
        """One batch of moves. The step and the metric keep adapting, ever more slowly."""
        random, position = np.random.default_rng([self.seed, self.moves]), self.position
        value, slope = log_density(position, tuning.TOLERANCE)
        step_size, draws, slopes, divergences = self.step_size, [], [], 0
        count = tuning.BATCH if self.moves else tuning.WARM_UP
        for move in range(self.moves, self.moves + count):
            momentum, length = random.standard_normal(len(position)), random.uniform(*tuning.PATH_LENGTHS)
            leaps = min(math.ceil(length / step_size), tuning.MOST_LEAPS)
            before, size = value - momentum @ momentum / 2, min(length / leaps, step_size)
            end, end_value, end_slope, error = position, value, slope, 0.0
            for _ in range(leaps):
                momentum = momentum + size / 2 * (end_slope @ self.root)
                end = end + size * (self.root @ momentum)
                end_value, end_slope = log_density(end, tuning.TOLERANCE)
                momentum = momentum + size / 2 * (end_slope @ self.root)
                if not (error := before - end_value + momentum @ momentum / 2) < tuning.DIVERGENCE:
                    divergences += 1
                    break
            chance = math.exp(-max(error, 0.0)) if error < tuning.DIVERGENCE else 0.0
            if random.random() < chance:
                position, value, slope = end, end_value, end_slope
            step_size = min(step_size * math.exp((chance - tuning.ACCEPTANCE) / math.sqrt(2 + move)), 1.2)
            draws.append(position)
            slopes.append(slope)
        if self.moves:
            self.draws, self.slopes = self.draws + draws, self.slopes + slopes
            self.divergences += divergences
        self.position, self.step_size, self.moves = position, step_size, self.moves + count
        self._adapt_metric()

    def _adapt_metric(self) -> None:
        """Whenever the draws have doubled, the metric moves towards their covariance."""
        batches, size = len(self.draws) // tuning.BATCH, len(self.position)
        if batches < 4 or batches & (batches - 1):
            return
        white = np.linalg.solve(self.root, np.transpose(self.draws))
        weight = len(self.draws) / (len(self.draws) + tuning.DRAWS_A_STATIC * size)
        blend = weight * np.cov(white).reshape(size, size) + (1 - weight) * np.eye(size)
        self.root = self.root @ np.linalg.cholesky(blend)

    def moments(self) -> tuple[Normal, np.ndarray]:
        """The mean and covariance; and how many independent draws (P,) would give them as precisely.

        The gradient has known moments (Stein's identity), and for a normal it fixes the draw. So only what it
        leaves unexplained is averaged, and a nearly normal posterior needs few draws.
        """
        draws, size = np.array(self.draws), len(self.position)
        if len(draws) < tuning.DRAWS_A_STATIC * size + tuning.BATCH:
            return Normal(draws.mean(0) if len(draws) else self.position, self.root), np.zeros(size)
        centre = draws.mean(0)
        white = np.linalg.solve(self.root, (draws - centre).T).T
        effective = np.minimum(*(_effective_draws(x) for x in (draws, np.abs(draws - centre))))
        covariance = np.cov(white.T).reshape(size, size)
        if effective.min() >= tuning.FEWEST_EFFECTIVE_DRAWS and not self.divergences:
            features = np.column_stack([np.ones(len(draws)), np.array(self.slopes) @ self.root])
            fit = np.linalg.lstsq(features, white, rcond=None)[0]
            residuals = white - features @ fit
            unexplained = residuals.T @ residuals / (len(draws) - size - 1)
            corrected = unexplained - (fit[1:] + fit[1:].T) / 2
            share = np.diag(self.root @ unexplained @ self.root.T) / draws.var(0)
            if share.max() < tuning.UNEXPLAINED_SHARE and np.linalg.eigvalsh(corrected)[0] > 0:
                centre, covariance = centre + self.root @ fit[0], corrected
                effective = effective / np.maximum(2 * share, 1e-3)
        sizes, axes = np.linalg.eigh(covariance)
        return Normal(centre, self.root @ axes * np.sqrt(np.maximum(sizes, 1e-6))), effective


def _effective_draws(draws: np.ndarray) -> np.ndarray:
    """(P,), from autocorrelations summed in pairs until one is negative. It is at most the number drawn."""
    count = len(draws)
    spectrum = np.fft.rfft(draws - draws.mean(0), 2 * count, axis=0)
    covariances = np.fft.irfft(np.abs(spectrum) ** 2, axis=0)[: count - count % 2]
    pairs = covariances[::2] + covariances[1::2]
    total = (pairs * np.minimum.accumulate(pairs > 0)).sum(0)
    moved = covariances[0] > 0
    return moved * count / np.maximum(2 * total / np.where(moved, covariances[0], 1) - 1, 1)
