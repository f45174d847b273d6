"""The seam between an algorithm's result and `Posterior`: draws and moments of the unconstrained unknowns."""

import copy
from collections.abc import Iterator, Sequence
from statistics import NormalDist
from typing import Any, Protocol

import torch
from torch import Tensor

from gvassm._family.transport import Transport

NUMBERS_A_BATCH = 2**21


class Draws(Protocol):
    @property
    def approximation(self) -> Transport:
        """The variational fit that they rest on."""

    def batches(self, draws: int, seed: int) -> Iterator[Tensor]:
        """Batches (n, size), with this many draws in all."""

    def statics(self, draws: int, seed: int) -> Tensor | None:
        """(draws, P), if the static parameters can be drawn without the states."""

    def held(self, statics: bool) -> int | None:
        """How many different draws there are, of everything or of the static parameters. None if no end."""

    def mean(self, panel: str) -> Tensor:
        """(times, p), of the state or the auxiliary variables."""

    def sd(self, panel: str) -> Tensor:
        """(times, p)"""

    def quantiles(self, panel: str, levels: Sequence[float]) -> Tensor:
        """(levels, times, p)"""

    def stored(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """The entries of a saved fit's description, and its tensors, beyond the approximation's."""

    def to(self, device: str | torch.device) -> "Draws":
        """A copy on another device."""


class FamilyDraws:
    """Independent draws from a fitted family."""

    def __init__(self, approximation: Transport) -> None:
        self.approximation = approximation

    def batches(self, draws: int, seed: int) -> Iterator[Tensor]:
        return map(self.approximation.draw_without_density, noise_batches(self.approximation, draws, seed))

    def statics(self, draws: int, seed: int) -> Tensor | None:
        return self.approximation.sample_statics(draws, seed)

    def held(self, statics: bool) -> None:
        return None

    @torch.no_grad()
    def mean(self, panel: str) -> Tensor:
        return self.approximation.split(self.approximation.mean)[panel]

    @torch.no_grad()
    def sd(self, panel: str) -> Tensor:
        return self.approximation.split(self.approximation.stddev)[panel]

    def quantiles(self, panel: str, levels: Sequence[float]) -> Tensor:
        return normal_quantiles(self.mean(panel), self.sd(panel), levels)

    def stored(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        return {}, {}

    def to(self, device: str | torch.device) -> "FamilyDraws":
        return FamilyDraws(copy.deepcopy(self.approximation).to(device))


def normal_quantiles(mean: Tensor, sd: Tensor, levels: Sequence[float]) -> Tensor:
    return torch.stack([mean + NormalDist().inv_cdf(level) * sd for level in levels])


def noise_batches(q: Transport, draws: int, seed: int) -> Iterator[Tensor]:
    """The noise (n, noise_size) for each batch of draws."""
    each = max(1, NUMBERS_A_BATCH // q.noise_size)
    for first in range(0, draws, each):
        yield q.noise(min(each, draws - first), seed, first)
