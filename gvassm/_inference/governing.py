"""Which static parameters a coupling may move, and what each move is taken to explain.

A parameter with an entry for each series moves whole, in one refit, if each entry acts on columns of the
state that no other does. Each column's response is then put down to its own entry.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from gvassm._core.padding import pad
from gvassm._family.transport import Transport
from gvassm._inference.variational import tuning
from gvassm._modeling.target import Target


class Block(NamedTuple):
    """The unknowns that one refit moves."""

    places: Tensor  # (entries,)
    # (entries, p + 1): the columns that each acts on. The last stands for whatever belongs to no column.
    reach: Tensor


def find_blocks(target: Target, q: Transport) -> list[Block]:
    """Each entry of a small parameter on its own, and each other parameter whose entries keep apart."""
    layout, device = q.layout, q.origin.device
    small = sum(x.size for x in layout.statics if x.size <= tuning.MOST_REFITS)
    everything, blocks = torch.ones(1, layout.sites + 1, dtype=torch.bool, device=device), []
    probe = _Probe(target, q)
    for static in sorted(layout.statics, key=lambda x: layout.slices[x.name].start):
        places = layout.slices[static.name].start + torch.arange(static.size, device=device)
        is_crowded = 1 < static.size <= layout.sites and max(small, static.size) > tuning.MOST_REFITS
        if is_crowded and (reach := probe.separate_reach(places)) is not None:
            blocks.append(Block(places, reach))
        elif static.size <= tuning.MOST_REFITS:
            blocks += [Block(place[None], everything) for place in places]
    return blocks


def columns_of(q: Transport, blocks: list[Block]) -> Tensor:
    """(size,): the column of the state to which each unknown belongs, or p if there is none."""
    layout = q.layout
    columns = torch.arange(layout.size, device=q.origin.device) % layout.sites
    columns[layout.static_start :] = layout.sites
    for block in blocks:
        if len(block.places) > 1:
            columns[block.places] = block.reach.byte().argmax(1)
    return columns


class _Probe:
    """Sees which columns' gradients change when some static parameters move."""

    def __init__(self, target: Target, q: Transport) -> None:
        self._layout, self._scale = q.layout, q.unit
        self._centre = q.draw_without_density(q.noise(1, 0, 0))[0]
        self._point, self._gradient = self._centre.clone(), torch.empty_like(self._centre)
        self._evaluate = target.bind(self._point, self._gradient, self._centre.new_empty(()))
        self._evaluate()
        self._before = self._gradient.clone()

    def _touched(self, places: Tensor) -> Tensor:
        self._point.copy_(self._centre).index_add_(0, places, self._scale[places])
        self._evaluate()
        changed = (self._gradient != self._before)[: self._layout.static_start]
        return changed.view(-1, self._layout.sites).any(0)

    def separate_reach(self, places: Tensor) -> Tensor | None:
        """`Block.reach`, unless two of these share a column. Each bit of their numbers takes two probes."""
        numbers, reach = torch.arange(len(places), device=places.device), None
        for bit in range((len(places) - 1).bit_length()):
            is_set = numbers >> bit & 1 == 1
            by_set, by_clear = self._touched(places[is_set]), self._touched(places[~is_set])
            if (by_set & by_clear).any():
                return None
            matching = torch.where(is_set[:, None], by_set, by_clear)
            reach = matching if reach is None else reach & matching
        return pad(reach, (0, 1)) if reach is not None and reach.any(1).all() else None
