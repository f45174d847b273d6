"""Models that read their own earlier data, for which a simulated path must feed its draws back."""

from collections.abc import Collection

import torch
from torch import Tensor

from gvassm._modeling.distributions import tensors_of, unvalidated
from gvassm._modeling.joint import Joint
from gvassm._modeling.priors import Params


def _holding(joint: Joint, data: Tensor, rows: int, copies: dict[str, int]) -> Joint:
    """A copy of the model on these data, with its copies of them made to reach `rows` where they can."""
    other = joint.copied(deep=False)
    other.replace_values(data)
    for name, lag in copies.items():
        known = getattr(joint.model, name)
        later = data[: max(0, rows - lag)].reshape(-1, *known.shape[1:]).to(known.dtype)
        setattr(other.model, name, torch.cat([known[:lag], later]))
    return other


@torch.no_grad()
def reads_data(joint: Joint, copies: dict[str, int]) -> bool:
    """Whether any of the model's distributions changes with the data."""
    if joint.has_kernel and joint.is_as_shipped():
        return False
    layout, params = joint.layout, joint.priors.ordinary_values()
    panels = [joint.transform(name)(joint.data.new_full(shape, 0.5)) for name, shape in layout.panels.items()]
    found = []
    for change in (1, 2):
        changed = _holding(joint, joint.data.nan_to_num().abs() + change, layout.rows, copies)
        with unvalidated():
            calls = [
                changed.call(method, given, params, t) for method, given, t, _ in joint.conditionals(*panels)
            ]
        found.append([x.nan_to_num() for distribution in calls for x in tensors_of(distribution)])
    return not all(map(torch.equal, *found))


class Paths:
    """Simulates the rows from `start` up to `stop`. `given` names attributes that reach that far."""

    def __init__(self, joint: Joint, start: int, stop: int, given: Collection[str] = ()) -> None:
        self._joint, self._start, self._stop = joint, start, stop
        self._copies = {name: lag for name, lag in joint.copies_of_data().items() if name not in given}
        try:
            self.feeds_back = reads_data(joint, self._copies)
        except Exception:  # The simulation itself names any mistake.
            self.feeds_back = False

    def fed_back(self, first: Tensor, known: int, params: Params) -> Params:
        """One path by name, a row at a time. `first` are the latest states, and the last `known` of them
        belong to the path's first rows."""
        joint, lags = self._joint, self._joint.declaration.lags
        states, data, rows = first, joint.data, []
        for t in range(self._start, self._stop):
            now = _holding(joint, data, max(t + 1, len(data)), self._copies)
            if (place := t - self._start - known) >= 0:
                states = torch.cat([states, now.continued(states[-lags:], params, t, t + 1)])
            rows.append(now.observe(states[len(first) + place][None], params, now.row_numbers(t, t + 1)))
            data = torch.cat([data[:t], rows[-1]["observation"], data[t + 1 :]])
        path = {name: torch.cat([row[name] for row in rows]) for name in rows[0]}
        return joint.finished_paths({"state": states[len(first) if self._start else 0 :]} | path, self._start)
