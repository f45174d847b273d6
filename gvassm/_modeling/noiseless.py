"""The density of a state in which some entries have no noise: lags, sums of lags, and steps of no length.

Such entries keep their place among the unknowns, but their values there are not read. They are worked out,
row by row, from the entries that have noise.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from gvassm._modeling.shocks import Shocks

# The shocks of the states numbered by the second argument, given the (n, lags, p) before each. With None for
# those, the shocks of the first states.
ShocksAt = Callable[[Tensor | None, Tensor], Shocks]


def windows(state: Tensor, lags: int) -> Tensor:
    """(times - lags, lags, p): for each later state, those before it, the nearest first."""
    return torch.stack([state[lags - lag : len(state) - lag] for lag in range(1, lags + 1)], 1)


def filled_in(state: Tensor, fixed: Tensor, lags: int, shocks_at: ShocksAt) -> Tensor:
    """`state` (times, p), with the entries that `fixed` marks set by the model."""
    numbers = torch.arange(len(state), device=state.device)
    rows = [*shocks_at(None, numbers[:lags]).settled(state[:lags], fixed[:lags]), *state[lags:]]
    for time in (lags + fixed[lags:].any(1).nonzero()[:, 0]).tolist():
        shocks = shocks_at(torch.stack(rows[time - lags : time][::-1])[None], numbers[time : time + 1])
        rows[time] = shocks.settled(rows[time][None], fixed[time : time + 1])[0]
    return torch.stack(rows)


def log_densities(state: Tensor, fixed: Tensor, lags: int, shocks_at: ShocksAt) -> Tensor:
    """(times, p), of the entries of a filled-in `state` that have noise."""
    numbers = torch.arange(len(state), device=state.device)
    first = shocks_at(None, numbers[:lags]).log_prob(state[:lags], fixed[:lags])
    later = torch.zeros_like(state[lags:])
    # A row with no noise at all is left out, since a root of zero has no gradient.
    if len(noisy := (~fixed[lags:]).any(1).nonzero()[:, 0]):
        shocks = shocks_at(windows(state, lags)[noisy], noisy + lags)
        later = later.index_add(0, noisy, shocks.log_prob(state[noisy + lags], fixed[noisy + lags]))
    return torch.cat([first, later])
