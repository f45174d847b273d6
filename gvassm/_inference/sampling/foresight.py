"""Foretells the states' Gaussian from the static parameters, so that one solution mostly confirms it."""

import math
from typing import NamedTuple

import numpy as np
import torch

from gvassm._family.statics import Statics
from gvassm._inference.conditional.marginal import Marginal, Snapshot
from gvassm._inference.sampling import tuning
from gvassm._inference.sampling.clock import Clock


class Foresight(NamedTuple):
    """A marginal's inputs, as a linear function of the noise behind the static parameters."""

    centre: Snapshot
    slopes: list[np.ndarray | None]  # for each input, (P, its size); or None if it is taken as fixed

    @classmethod
    def of(cls, marginal: Marginal, guide: Statics, clock: Clock) -> "Foresight | None":
        """From solutions one sd to each side. None if there is none in the middle."""
        count = len(guide.centre)
        axes = torch.eye(count, dtype=guide.centre.dtype, device="cpu")
        middle, *sides = guide.push(torch.cat([axes.new_zeros(1, count), axes, -axes]))[0].numpy()
        if not math.isfinite(marginal(middle)[0]):
            return None
        centre = marginal.snapshot()

        def solved(statics: np.ndarray) -> Snapshot:
            clock.check()
            marginal.restore(centre)
            marginal(statics)
            return marginal.snapshot()

        slopes: list[np.ndarray | None] = [None] * len(centre)
        if count:
            solved(sides[0])  # which shows whether the model is linear, and so needs no foresight
        if count and not marginal.is_linear and count <= tuning.MOST_FORESEEN:
            found = [np.empty((count, x.size)) for x in centre]
            for number in range(count):
                for rows, up, down in zip(found, *map(solved, sides[number::count]), strict=True):
                    rows[number] = (up - down).ravel() / 2
            slopes = [rows if np.any(rows) else None for rows in found]
        marginal.restore(centre)
        return cls(centre, slopes)

    def at(self, noise: np.ndarray) -> Snapshot:
        near = noise.clip(-tuning.FORESIGHT_REACH, tuning.FORESIGHT_REACH)
        return [
            x if rows is None else x + (near @ rows).reshape(x.shape)
            for x, rows in zip(self.centre, self.slopes, strict=True)
        ]
