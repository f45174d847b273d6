"""The two moves from which starting values are found.

Probing the gradient gives each unknown's scale. L-BFGS, in those scales, climbs the log joint averaged over a
fixed pair of opposite perturbations. That is a crude mean-field bound: unlike the joint mode, it does not let
a variance collapse.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from gvassm._core.random import noise_source
from gvassm._modeling.target import Target
from gvassm._start import tuning
from gvassm._start.lbfgs import maximise


class Start(NamedTuple):
    mean: Tensor  # (size,)
    scale: Tensor  # (size,): roughly the sd of each unknown given all the others
    spread: Tensor  # (size,): the prior's, which bounds how far a static parameter has to move


def signs(like: Tensor, stream: int, out: Tensor | None = None) -> Tensor:
    """A numbered vector of -1 and 1, so that the start does not depend on the fit's seed."""
    noise = torch.empty_like(like) if out is None else out
    noise_source(noise, 0)(stream)
    return noise.sign_()


class Search:
    """Improves the mean and scale of a `Start` in place."""

    def __init__(self, target: Target, start: Start) -> None:
        self.mean, self.scale, self.spread = start
        self.states = target.layout.static_start  # how many unknowns vary in time
        # Made once, since new vectors in every round would leave the heap full of holes.
        self.point, self._gradient, self._noise, *self._scratch = (
            torch.empty_like(self.mean) for _ in range(5)
        )
        self._value = self.mean.new_zeros(())
        self._evaluate = target.bind(self.point, self._gradient, self._value)
        self._streams = 0

    def return_to(self, mean: Tensor, scale: Tensor) -> None:
        self.mean.copy_(mean)
        self.scale.copy_(scale)

    def noise(self) -> Tensor:
        """A new perturbation of one scale in every unknown. It overwrites the last."""
        self._streams += 1
        return signs(self.mean, self._streams, self._noise).mul_(self.scale)

    def at(self, centre: Tensor, offset: Tensor, weight: float) -> float:
        """The log joint at centre + weight * offset, or NaN if that or its gradient is not finite."""
        torch.add(centre, offset, alpha=weight, out=self.point)
        self._evaluate()
        return float(self._value + 0 * (self._value + self._gradient.sum()))

    def bound(self) -> float:
        """The mean-field bound, up to a constant, under a perturbation that no climb has seen."""
        offset = signs(self.mean, 0).mul_(self.scale)
        value = sum(self.at(self.mean, offset, sign) for sign in (1, -1)) / 2 + float(self.scale.log().sum())
        return value if math.isfinite(value) else -math.inf

    def equilibrate(self) -> None:
        """Rescales until a perturbation moves each scaled entry of the gradient by about 1."""
        response, change = self._scratch
        for _ in range(tuning.MOST_RESCALINGS):
            response.zero_()
            finite = True
            for _ in range(tuning.PROBES):
                offset = self.noise()
                above = self.at(self.mean, offset, 1)
                change.copy_(self._gradient)
                finite &= math.isfinite(above + self.at(self.mean, offset, -1))
                change.sub_(self._gradient).mul_(self.scale)
                response.addcmul_(change, change, value=1 / (4 * tuning.PROBES))
            if not finite:
                self.scale.mul_(0.1)
                continue
            before = change.copy_(self.scale)
            self.scale.mul_(response.rsqrt_().sqrt_().clamp_(*tuning.RESCALING_LIMITS))
            self.scale[self.states :].clamp_(max=self.spread[self.states :])
            if before.div_(self.scale).log_().square_().mean() < tuning.SETTLED_RESCALING:
                return

    def climb(
        self,
        moving: slice,
        noise: Tensor | None,
        *,
        mask: Tensor | None = None,
        resize: bool = False,
        steps: int = tuning.CLIMB_STEPS,
    ) -> float:
        """Moves the unknowns in `moving`, where `mask` (size,) is 1, uphill under `noise`. Returns the gain.

        With `resize`, the states' noise also grows or shrinks by one common factor, to which the entropy
        responds. The variances and the states' scales can then move together.
        """
        states, centre = self.states, self._scratch[0].copy_(self.mean)
        scale = self.scale[moving] if mask is None else self.scale[moving] * mask[moving]
        unit = (2 * states) ** -0.5  # of the factor's logarithm, which is the last entry of x

        def objective(x: Tensor) -> tuple[float, Tensor]:
            torch.addcmul(self.mean[moving], scale, x[:-1], out=centre[moving])
            slope = torch.zeros_like(x)
            if noise is None:
                value = self.at(centre, centre, 0)
                torch.mul(scale, self._gradient[moving], out=slope[:-1])
                return value, slope
            offset = self._scratch[1].copy_(noise) if resize else noise
            if resize:
                offset[:states] *= (unit * x[-1]).exp()
            value = states * unit * float(x[-1])
            for sign in (1, -1):
                value += 0.5 * self.at(centre, offset, sign)
                slope[:-1].addcmul_(scale, self._gradient[moving], value=0.5)
                if resize:
                    slope[-1] += 0.5 * unit * (states + sign * offset[:states].dot(self._gradient[:states]))
            return value, slope

        best, gain = maximise(objective, scale.new_zeros(len(scale) + 1), steps)
        self.mean[moving].addcmul_(scale, best[:-1])
        self.scale[:states] *= (unit * best[-1]).exp()
        return gain

    def repeat(self, climb: Callable[[], float]) -> None:
        """Alternates the two moves until a round gains little."""
        for _ in range(tuning.MOST_ROUNDS):
            self.equilibrate()
            if climb() < 1 + tuning.NATS_AN_UNKNOWN * len(self.mean):
                return
