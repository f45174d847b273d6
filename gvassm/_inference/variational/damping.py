"""Holds back the steps of an update wherever the earlier fit was already right.

That fit averaged thousands of steps, and an update has only hundreds. So the old rows take a small share of
each step, and keep most of their precision.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from gvassm._inference.variational import tuning
from gvassm._modeling.layout import Layout

# Names the parts of a buffer that is laid out like the stepper's values.
Naming = Callable[[Tensor], dict[str, Tensor]]


def _panels(layout: Layout, named: dict[str, Tensor]) -> list[Tensor]:
    """The parts (rows, p) with an entry for each time and site."""
    flat = [layout.split(named[name][: layout.size]) for name in ("shift", "log_scale")]
    links = [named[name] for name in ("time_link", "auxiliary_link") if name in named]
    return [x for x in (*(parts[panel] for parts in flat for panel in layout.panels), *links) if x.numel()]


def _trends(scales: Tensor) -> Tensor:
    """Orthonormal polynomials (entries, tuning.FREE_DIRECTIONS) in the ranks of `scales` (rows, p)."""
    ranks = scales.flatten().argsort(stable=True).argsort().to(scales) / scales.numel()
    return torch.linalg.qr(torch.linalg.vander(ranks - 0.5, N=tuning.FREE_DIRECTIONS)).Q


class OldRowDamping:
    """Call `note` before the optimiser changes `values`, and `apply` after.

    `scales` (times, p) are the state's. They must not change in the fit, or a resumed one would differ.
    """

    def __init__(self, values: Tensor, naming: Naming, layout: Layout, scales: Tensor, new_rows: int) -> None:
        self._values, self._move = values, torch.empty_like(values)
        # The new rows' share of the data is also their share of what is known.
        old_share = max(tuning.LEAST_SHARE, new_rows / layout.rows)
        rows_back = (torch.arange(layout.times, 0, -1, device=values.device).to(values) - new_rows).clamp(
            min=0
        )
        by_time = (tuning.SHARE_PER_ROW_BACK**rows_back).clamp(min=old_share)

        # The static parameters' means and any point estimates are left free.
        self._held = torch.zeros_like(values)
        held = naming(self._held)
        for part in (held["loadings"], held["ties"], held["log_scale"][layout.static_start :]):
            part.fill_(1 - old_share)
        factor_shift = held["shift"][layout.size :].view(held["diag"].shape[:2])
        for part in (*_panels(layout, held), held["diag"], held["sub"], factor_shift):
            part.movedim(0, -1).copy_(1 - by_time[layout.times - len(part) :])

        # A change in a variance moves entries of like scale alike. Such a trend has little noise, so is free.
        moves = _panels(layout, naming(self._move))
        trends = {rows: _trends(scales[-rows:]) for rows in set(map(len, moves))}
        self._free = [(move.view(-1), trends[len(move)]) for move in moves]

    def note(self) -> None:
        self._move.copy_(self._values)

    def apply(self) -> None:
        torch.sub(self._values, self._move, out=self._move)
        for move, trends in self._free:
            move.addmv_(trends, move @ trends, alpha=-1)
        self._values.addcmul_(self._held, self._move, value=-1)
