"""Draws come in batches, so that a large panel needs little memory. These put them together."""

from collections.abc import Iterable

import torch
from torch import Tensor

from gvassm._core.memory import require_memory
from gvassm._modeling.priors import Params


def gather(batches: Iterable[Params], draws: int) -> Params:
    """Joins batches that hold this many draws in all."""
    joined: Params = {}
    filled = 0
    for batch in batches:
        if not joined and batch:
            needed = draws * sum(x[0].numel() * x.element_size() for x in batch.values())
            device = next(iter(batch.values())).device
            require_memory(
                needed, f"holding {draws:,} draws", device, "Ask for fewer draws, or fewer quantities"
            )
            joined = {name: x.new_empty(draws, *x.shape[1:]) for name, x in batch.items()}
        count = 0
        for name, x in batch.items():
            count = len(x)
            joined[name][filled : filled + count] = x
        filled += count
    return joined


def moments(batches: Iterable[Tensor]) -> tuple[Tensor, Tensor]:
    """The mean and sd over all the batches' first dimension."""
    count, centre, total, squares = 0, torch.empty(0), torch.empty(0), torch.empty(0)
    for batch in batches:
        if not count:
            centre, total, squares = batch[0].clone(), torch.zeros_like(batch[0]), torch.zeros_like(batch[0])
        count += len(batch)
        total += (batch - centre).sum(0)
        squares += (batch - centre).square().sum(0)
    return centre + total / count, ((squares - total.square() / count) / (count - 1)).sqrt()
