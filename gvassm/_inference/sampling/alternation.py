"""Chains for states that are nearly Gaussian given the static parameters u.

    state = mean(u) + root(u) @ noise

An iteration moves u with the noise held, so that the states follow it, and then the noise with u held. The
approximate marginal of u only proposes. Every move is accepted by the model's own density.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gvassm._compiler import bind, gradients
from gvassm._family.chain import Chain
from gvassm._family.statics import Statics
from gvassm._inference.conditional.marginal import Marginal
from gvassm._inference.sampling import tuning
from gvassm._inference.sampling.hamiltonian import Dynamics, Move, Point, move
from gvassm._inference.sampling.metric import Metric
from gvassm._inference.sampling.walker import Block, Visit
from gvassm._modeling.target import Target


class _Gaussian(NamedTuple):
    """Of the states, at one value of the static parameters."""

    statics: np.ndarray
    mean: np.ndarray  # (times, p)
    link: np.ndarray
    noise_root: np.ndarray
    log_volume: float  # of the map from all the noise to the unknowns


def _mapped(guide: Statics, noise: Tensor, slope: Tensor) -> tuple[Tensor, ...]:
    """The static parameters, the log Jacobian, and its gradient for the noise with `slope` pulled back."""
    statics, density = guide.push(noise[None])
    log_stretch = -density[0] - noise.square().sum() / 2
    return statics[0], log_stretch, *gradients(log_stretch + (statics[0] * slope.detach()).sum(), [noise])


class _Statics:
    """The approximate marginal, as a surface over the noise of `guide`, the static parameters' rough law."""

    def __init__(self, marginal: Marginal, guide: Statics) -> None:
        self._marginal, self._snapshot = marginal, marginal.snapshot()
        self._matrices = marginal.chain.link.numpy(), marginal.chain.noise_root.numpy()
        buffers = [torch.zeros_like(guide.centre) for _ in range(5)]
        buffers[3] = guide.centre.new_zeros(())
        self._map = (
            bind(partial(_mapped, guide), buffers[:2], buffers[2:]) if len(guide.centre) else lambda: None
        )
        self._buffers = [x.numpy() for x in buffers]

    def _solved(self, position: np.ndarray) -> tuple[np.ndarray, float, float, np.ndarray]:
        """The static parameters, their log marginal, the log Jacobian, and the gradient of those two."""
        noise, slope, statics, log_stretch, noise_slope = self._buffers
        noise[...], slope[...] = position, 0
        self._map()
        self._marginal.restore(self._snapshot)  # The map must not depend on where the chain has been.
        value, slope[...] = self._marginal(statics, tuning.MARGINAL_TOLERANCE)
        self._map()
        return statics.copy(), value, float(log_stretch), noise_slope + 0 * value

    def slope(self, position: np.ndarray) -> np.ndarray:
        return self._solved(position)[3]

    def point(self, position: np.ndarray) -> Point:
        statics, value, log_stretch, slope = self._solved(position)
        if not math.isfinite(value):
            return Point(position, math.nan, slope, None)
        marginal, (link, noise_root) = self._marginal, self._matrices
        mean = marginal.state_mean.numpy()[:, : marginal.joint.layout.sites]
        found = _Gaussian(statics, mean, link.copy(), noise_root.copy(), marginal.log_volume + log_stretch)
        return Point(position, value + log_stretch, slope, found)


class _States:
    """The exact joint density, as a surface over the noise, under the Gaussian that it was last given."""

    def __init__(self, target: Target, marginal: Marginal) -> None:
        layout, chain = target.layout, Chain(marginal.chain.groups, target.layout.times)
        panels = [torch.zeros_like(chain.mean) for _ in range(4)]
        unknowns, slope, log_p = (
            marginal.guess.mean.clone(),
            torch.empty_like(marginal.guess.mean),
            chain.mean.new_empty(()),
        )
        self._push, self._pull = chain.bind_push(*panels[:2]), chain.bind_pull(*panels[2:])
        self._evaluate = target.bind(unknowns, slope, log_p)
        self._noise, self._noise_slope = panels[0].numpy().ravel(), panels[3].numpy().ravel()
        self._deviation, self._deviation_slope = (x.numpy()[:, : layout.sites] for x in panels[1:3])
        self._state, self._state_slope = (layout.split(x)["state"].numpy() for x in (unknowns, slope))
        self._unknowns, self._log_p = unknowns.numpy(), log_p.numpy()
        self._link, self._noise_root = chain.link.numpy(), chain.noise_root.numpy()
        # Lags, and entries with no noise, follow from the others.
        self.noisy = np.flatnonzero((marginal.chain.model.root * chain.groups.diagonal).sum(0).numpy())
        self._gaussian: _Gaussian | None = None

    def take(self, gaussian: _Gaussian) -> None:
        if gaussian is not self._gaussian:
            self._link[...], self._noise_root[...] = gaussian.link, gaussian.noise_root
            self._unknowns[self._state.size :] = gaussian.statics
            self._gaussian, self._mean, self._log_volume = gaussian, gaussian.mean, gaussian.log_volume

    def slope(self, position: np.ndarray) -> np.ndarray:
        self._noise[self.noisy] = position
        self._push()
        np.add(self._mean, self._deviation, out=self._state)
        self._evaluate()
        self._deviation_slope[...] = self._state_slope
        self._pull()
        return self._noise_slope[self.noisy] + 0 * float(self._log_p)

    def point(self, position: np.ndarray) -> Point:
        slope, log_p = self.slope(position), float(self._log_p)
        height = log_p + self._log_volume + 0 * slope.sum()
        return Point(position, height, slope, Visit(self._unknowns.copy(), log_p))


class AlternatingWalker:
    """`marginal` is its own, and is solved at the guide's centre."""

    def __init__(self, target: Target, marginal: Marginal, guide: Statics) -> None:
        self._marginal, self._states = _Statics(marginal, guide), _States(target, marginal)
        count, first = len(guide.centre), target.layout.static_start
        self.statics, self.plan = slice(count), tuning.SHORT_WARM_UP
        self.blocks: Sequence[Block] = [
            *[Block(count, slice(first, None), tuning.LONGEST_STATIC_LENGTH)] * bool(count),
            Block(len(self._states.noisy), slice(first), tuning.LONGEST_NOISE_LENGTH, adapts=False),
        ]

    @property
    def position(self) -> np.ndarray:
        return np.concatenate([self._outer.position, self._inner.position])

    def _beneath(self, outer: Point, noise: np.ndarray) -> Point:
        if outer.found is None:
            return Point(noise, math.nan, noise, None)
        self._states.take(outer.found)
        return self._states.point(noise)

    def place(self, position: np.ndarray) -> float:
        self._outer = self._marginal.point(position[self.statics])
        self._inner = self._beneath(self._outer, position[self.statics.stop :])
        return self._inner.height

    def _consider(self, outer: Point, log_proposal_ratio: float, random: np.random.Generator) -> None:
        inner = self._beneath(outer, self._inner.position)
        if inner.height - self._inner.height - log_proposal_ratio > -random.standard_exponential():
            self._outer, self._inner = outer, inner

    def _leap_into_the_tails(self, metric: Metric, random: np.random.Generator) -> None:
        """An independent proposal from a Student-t, which crosses a long tail in one move."""
        count, freedom = self.statics.stop, tuning.TAIL_FREEDOM
        white = random.standard_normal(count) / math.sqrt(random.chisquare(freedom) / freedom)
        there, here = (math.log1p(x @ x / freedom) for x in (white, metric.whitened(self._outer.position)))
        self._consider(
            self._marginal.point(metric.coloured(white)), (here - there) * (freedom + count) / 2, random
        )

    def sweep(self, dynamics: Sequence[Dynamics], random: np.random.Generator) -> tuple[Visit, list[Move]]:
        moves = []
        if self.statics.stop:
            if random.random() < tuning.LEAP_SHARE:
                self._leap_into_the_tails(dynamics[0].metric, random)
            # This move keeps the approximate marginal, so that is the ratio of its proposal.
            proposed = move(self._marginal, self._outer, dynamics[0], random)
            if proposed.point is not self._outer:
                self._consider(proposed.point, proposed.point.height - self._outer.height, random)
            moves.append(proposed._replace(point=self._outer))
        self._states.take(self._outer.found)
        moves.append(move(self._states, self._inner, dynamics[-1], random))
        self._inner = moves[-1].point
        return self._inner.found, moves
