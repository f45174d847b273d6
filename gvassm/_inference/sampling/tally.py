"""What is kept of the chains: every draw of a few unknowns, the moments of all, and a thinned set of all."""

from typing import NamedTuple

import numpy as np

from gvassm._inference.sampling import tuning
from gvassm._modeling.layout import Layout


def watched_unknowns(layout: Layout) -> np.ndarray:
    """Places among the unknowns: some scattered states, then every static parameter."""
    count = min(tuning.WATCHED_STATES, layout.static_start)
    states = np.sort(np.random.default_rng(0).choice(layout.static_start, count, replace=False))
    return np.concatenate([states, np.arange(layout.static_start, layout.size)])


class Tally(NamedTuple):
    """It is never changed in place, so it is whole wherever Ctrl-C falls."""

    iterations: int  # of each chain
    means: np.ndarray  # (chains, size)
    squares: np.ndarray  # (chains, size): sums of squared distances from those
    traces: tuple[np.ndarray, ...] = ()  # each round's (chains, n, watched)
    statistics: tuple[np.ndarray, ...] = ()  # each round's (chains, n, STATISTICS)
    kept: tuple[np.ndarray, ...] = ()  # (chains, size), of iterations 0, thinning, 2 thinning, ...
    thinning: int = 1

    @classmethod
    def empty(cls, chains: int, size: int) -> "Tally":
        return cls(0, np.zeros((chains, size)), np.zeros((chains, size)))

    def after(self, unknowns: np.ndarray, statistics: np.ndarray, watched: np.ndarray, room: int) -> "Tally":
        """With a round's `unknowns` (chains, n, size) added, and at most `room` draws kept of each chain."""
        n, mean = unknowns.shape[1], unknowns.mean(1)
        count, gap = self.iterations + n, mean - self.means
        squares = self.squares + n * unknowns.var(1) + gap**2 * self.iterations * n / count
        kept, thinning = self.kept, self.thinning
        while -(-count // thinning) > room:
            kept, thinning = kept[::2], 2 * thinning
        kept += tuple(unknowns[:, row].copy() for row in range(-self.iterations % thinning, n, thinning))
        traces, rounds = (*self.traces, unknowns[..., watched]), (*self.statistics, statistics)
        return Tally(count, self.means + gap * n / count, squares, traces, rounds, kept, thinning)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and sd (size,) over all the chains."""
        total = len(self.means) * self.iterations
        return self.means.mean(0), np.sqrt((self.squares.sum(0) + total * self.means.var(0)) / (total - 1))

    def r_hat(self) -> np.ndarray:
        """(size,): Gelman and Rubin's, of whole chains. NaN for a constant, or for a single chain."""
        with np.errstate(all="ignore"):
            between = self.means.var(0) * len(self.means) / (len(self.means) - 1)
            return np.sqrt(1 - 1 / self.iterations + between * (self.iterations - 1) / self.squares.mean(0))
