"""What every variational family offers."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from gvassm._core.random import noise_source, resolve_seed
from gvassm._modeling.layout import Layout
from gvassm._start.search import Start

if TYPE_CHECKING:
    from gvassm._family.choice import Family

LOG_TWO_PI = math.log(2 * math.pi)
BLOCKS = ("mu", "B", "D", "C1", "C2")


class Approximation(nn.Module):
    """A Gaussian over a model's unknowns, as `Family.build` makes it.

    It lives on one flat, unconstrained vector: the state, any auxiliary variables, then the static
    parameters. `split` names the parts. The trained parameters are free of the data's units.
    """

    # The paper's block, in its Tables S1 and S2, to which each parameter belongs.
    _blocks: dict[str, str]
    origin: Tensor
    unit: Tensor

    def __init__(self, family: "Family", layout: Layout, like: Tensor) -> None:
        super().__init__()
        self.family = family
        self._layout = layout
        self.register_buffer("origin", like.new_zeros(layout.size))
        self.register_buffer("unit", like.new_ones(layout.size))
        self.location = nn.Parameter(like.new_zeros(layout.size))

    @property
    def noise_size(self) -> int:
        """How many standard normal numbers make one draw."""
        return self._layout.size

    @property
    def mean(self) -> Tensor:
        """(size,)"""
        return torch.addcmul(self.origin, self.unit, self.location)

    @property
    def stddev(self) -> Tensor:
        """(size,): the exact marginal standard deviations."""
        raise NotImplementedError

    def log_prob(self, unknowns: Tensor) -> Tensor:
        """The log density (...,) at `unknowns` (..., size)."""
        if not isinstance(unknowns, Tensor) or unknowns.shape[-1:] != (self._layout.size,):
            raise ValueError(f"unknowns must be a tensor of shape (..., {self._layout.size})")
        return self._log_prob(unknowns)

    def rsample(self, sample_shape: Sequence[int] = (), *, seed: int | None = None) -> Tensor:
        """Draws (*sample_shape, size) through which gradients reach the parameters."""
        noise = self._noise(math.prod(sample_shape), resolve_seed(seed))
        return self._draw(noise)[0].view(*sample_shape, self._layout.size)

    def sample(self, sample_shape: Sequence[int] = (), *, seed: int | None = None) -> Tensor:
        """As `rsample`, without gradients."""
        noise = self._noise(math.prod(sample_shape), resolve_seed(seed))
        with torch.no_grad():
            return self._sample(noise).view(*sample_shape, self._layout.size)

    def split(self, unknowns: Tensor) -> dict[str, Tensor]:
        """The named parts of `unknowns` (..., size), still on the unconstrained scale."""
        return self._layout.split(unknowns)

    def parameter_counts(self) -> dict[str, int]:
        """The trained numbers in each of the paper's blocks: mu, B, D, C1 and C2. Links count towards D."""
        return {block: sum(x.numel() for x in self._block(block)) for block in BLOCKS}

    def _block(self, block: str) -> list[Tensor]:
        return [x for name, x in self.named_parameters() if self._blocks[name] == block and x.requires_grad]

    def _noise(self, draws: int, seed: int, first_stream: int = 0) -> Tensor:
        """(draws, noise_size). Each row is one stream, so a draw does not depend on how draws are grouped."""
        noise = self.origin.new_empty(draws, self.noise_size)
        for number, row in enumerate(noise):
            noise_source(row, seed)(first_stream + number)
        return noise

    def _log_prob(self, unknowns: Tensor) -> Tensor:
        raise NotImplementedError

    def _draw(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The draws (n, size) for `noise` (n, noise_size), and their log densities (n,).

        The densities' gradient reaches the parameters through the draws alone, as Roeder's estimator needs.
        """
        raise NotImplementedError

    def _sample(self, noise: Tensor) -> Tensor:
        """The draws of `_draw`, where neither their densities nor a gradient is wanted."""
        return self._draw(noise)[0]

    def _sample_statics(self, draws: int, seed: int) -> Tensor | None:
        """(draws, P), if the family can draw the static parameters without the states."""
        return None

    def _centre(self, start: Start) -> None:
        """Puts the mean at the start, with a unit over which it may have to move."""
        statics = slice(self._layout.static_start, None)
        self.origin.copy_(start.mean)
        self.unit.copy_(3 * start.scale)
        # The states pin a static parameter far more tightly than the data do.
        reach = start.scale[statics] * math.sqrt(self._layout.static_start)
        self.unit[statics] = torch.minimum(reach, start.spread[statics]).maximum(start.scale[statics])

    def _initialise(self, start: Start) -> None:
        """Sets every parameter, which is zero beforehand, from the start."""
        raise NotImplementedError

    def _extend_from(self, shorter: "Approximation", start: Start) -> None:
        """Takes over from the fit of a shorter series. `start` has its means and sds, and the new rows'."""
        self._initialise(start)
