"""Draws on the natural scale, made in batches so that a large panel needs little memory."""

from collections.abc import Iterable, Iterator, Sequence

import torch
from torch import Tensor
from torch.distributions import Transform

from gvassm._core.memory import require_memory
from gvassm._family.base import Approximation
from gvassm._modeling import supports
from gvassm._modeling.model import StateSpaceModel

Draws = dict[str, Tensor]

_NUMBERS_A_BATCH = 2**21


def noise_batches(q: Approximation, draws: int, seed: int) -> Iterator[Tensor]:
    """The noise (n, noise_size) for each batch of draws."""
    each = max(1, _NUMBERS_A_BATCH // q.noise_size)
    for first in range(0, draws, each):
        yield q._noise(min(each, draws - first), seed, first)


def _transforms(model: StateSpaceModel | None, q: Approximation) -> dict[str, Transform]:
    if model is not None:
        return model._priors.transforms
    transforms = {}
    for static in q._layout.statics:
        if static.support is None:
            raise ValueError(
                f"the prior of {static.name!r} has a support that the model defines, "
                "so sampling needs the model: use gvassm.load(path, model=...)"
            )
        transforms[static.name] = supports.bijection(supports.rebuild(static.support, q.origin))
    return transforms


def natural_batches(
    model: StateSpaceModel | None, q: Approximation, draws: int, seed: int, names: Sequence[str] | None = None
) -> Iterator[Draws]:
    layout, transforms = q._layout, _transforms(model, q)
    statics = (
        q._sample_statics(draws, seed) if names is not None and set(names) <= transforms.keys() else None
    )
    if statics is not None and names is not None:
        places = {name: layout.slices[name] for name in names}
        free = {
            name: statics[:, at.start - layout.static_start : at.stop - layout.static_start]
            for name, at in places.items()
        }
        yield {name: transforms[name](x.reshape(draws, *layout.shapes[name])) for name, x in free.items()}
        return
    for noise in noise_batches(q, draws, seed):
        free = layout.split(q._sample(noise))
        batch = {name: free[name] for name in layout.panels} | {
            name: t(free[name]) for name, t in transforms.items()
        }
        if model is not None and (names is None or not set(names) <= batch.keys()):
            batch |= model._derived(batch)
        for name in set(names or ()) - batch.keys():
            raise ValueError(f"there is no quantity {name!r}: the posterior has {list(batch)}")
        yield batch if names is None else {name: batch[name] for name in names}


def gather(batches: Iterable[Draws], draws: int) -> Draws:
    """Joins batches that hold this many draws in all."""
    joined: Draws = {}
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
