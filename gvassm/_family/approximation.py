"""What users see of a variational family. `Transport` implements it."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

from gvassm._modeling.layout import Layout


class Approximation(nn.Module):
    """A distribution over a model's unknowns, as `Family.build` makes it.

    It lives on one flat, unconstrained vector: the state, any auxiliary variables, then the static
    parameters. `split` names the parts. The trained parameters are free of the data's units.
    """

    origin: Tensor
    unit: Tensor

    def __init__(self, family: Any, layout: Layout, like: Tensor) -> None:
        super().__init__()
        self.family = family
        self.register_buffer("origin", like.new_zeros(layout.size))
        self.register_buffer("unit", like.new_ones(layout.size))
        self.location = nn.Parameter(like.new_zeros(layout.size))

    @property
    def noise_size(self) -> int:
        """How many standard normal numbers make one draw."""
        raise NotImplementedError

    @property
    def mean(self) -> Tensor:
        """(size,)"""
        raise NotImplementedError

    @property
    def stddev(self) -> Tensor:
        """(size,): the exact marginal standard deviations."""
        raise NotImplementedError

    def log_prob(self, unknowns: Tensor) -> Tensor:
        """The log density (...,) at `unknowns` (..., size)."""
        raise NotImplementedError

    def rsample(self, sample_shape: Sequence[int] = (), *, seed: int | None = None) -> Tensor:
        """Draws (*sample_shape, size) through which gradients reach the parameters."""
        raise NotImplementedError

    def sample(self, sample_shape: Sequence[int] = (), *, seed: int | None = None) -> Tensor:
        """As `rsample`, without gradients."""
        raise NotImplementedError

    def split(self, unknowns: Tensor) -> dict[str, Tensor]:
        """The named parts of `unknowns` (..., size), still on the unconstrained scale."""
        raise NotImplementedError

    def parameter_counts(self) -> dict[str, int]:
        """The trained numbers in each of the paper's blocks: mu, B, D, C1 and C2. Links count towards D."""
        raise NotImplementedError
