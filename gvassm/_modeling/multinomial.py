"""Multinomial counts whose total differs from row to row, which torch's own class refuses."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints


class _SumsTo(constraints.Constraint):
    is_discrete, event_dim = True, 1

    def __init__(self, total: Tensor) -> None:
        self.total = total

    def check(self, value: Tensor) -> Tensor:
        return ((value >= 0) & (value % 1 == 0)).all(-1) & (value.sum(-1) == self.total)

    def __repr__(self) -> str:
        return "whole numbers that add up to total_count"


class Multinomial(Distribution):
    """`torch.distributions.Multinomial`, with a `total_count` that may be a tensor (...,).

    Give one of `probs` and `logits`, (..., categories). Neither need be normalised.
    """

    arg_constraints: Any = {}  # noqa: RUF012

    def __init__(
        self, total_count: Tensor | int, probs: Tensor | None = None, logits: Tensor | None = None
    ) -> None:
        if logits is None and probs is not None:
            self.logits = probs.log() - probs.sum(-1, keepdim=True).log()
        elif logits is not None and probs is None:
            self.logits = logits - logits.logsumexp(-1, keepdim=True)
        else:
            raise ValueError("give either probs or logits, and not both")
        self.total_count = torch.as_tensor(total_count, dtype=self.logits.dtype, device=self.logits.device)
        batch = torch.broadcast_tensors(self.total_count, self.logits[..., 0])[0].shape
        super().__init__(batch, self.logits.shape[-1:], validate_args=False)

    @property
    def support(self) -> Any:
        return _SumsTo(self.total_count)

    @property
    def mean(self) -> Tensor:
        return self.total_count[..., None] * self.logits.exp()

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Multinomial":
        return Multinomial(self.total_count.expand(batch_shape), logits=self.logits.expand(*batch_shape, -1))

    def log_prob(self, value: Tensor) -> Tensor:
        powers = value * torch.where(value > 0, self.logits, 0.0)
        return (value.sum(-1) + 1).lgamma() + (powers - (value + 1).lgamma()).sum(-1)

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Each count is binomial, given those before it."""
        probs = self.logits.exp().expand(self._extended_shape(sample_shape))
        shares = (probs / probs.flip(-1).cumsum(-1).flip(-1)).nan_to_num().clamp(max=1)
        left, counts = self.total_count + 0 * probs[..., 0], []
        for share in shares.unbind(-1)[:-1]:
            counts.append(torch.binomial(left, share))
            left = left - counts[-1]
        return torch.stack([*counts, left], -1)


def with_totals_of(distribution: Distribution, data: Tensor) -> Distribution:
    """torch's multinomial, with the totals of `data` (T, n) where they are known. Others are unchanged."""
    if type(distribution) is not torch.distributions.Multinomial:
        return distribution
    return Multinomial(data.sum(-1).nan_to_num(distribution.total_count), logits=distribution.logits)


def check_total(distribution: Distribution, data: Tensor) -> None:
    """torch's multinomial scores rows of any total, so its own may be a stand-i."""
    if type(distribution) is torch.distributions.Multinomial:
        totals = data.sum(-1)
        if (totals > distribution.total_count).any() and distribution.total_count == 1:
            raise ValueError(
                "its Multinomial has a total_count of 1, unlike the data, so new rows' totals are unknown: "
                "return gvassm.Multinomial(self.totals[t], ...)"
            )
