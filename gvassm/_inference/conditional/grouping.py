"""Reads from a model's derivatives which columns of its state have nothing to do with one another."""

from collections.abc import Callable

import torch
from torch import Tensor

from gvassm._inference.conditional import tuning
from gvassm._inference.conditional.linearisation import location, observation_terms
from gvassm._modeling.joint import Joint
from gvassm._modeling.noiseless import windows
from gvassm._modeling.priors import Params

_Pattern = Callable[[Tensor], Tensor]


def _patterns(values: Tensor, leaf: Tensor) -> tuple[_Pattern, _Pattern]:
    """Which values move with the marked entries of `leaf`, and which entries the marked values read."""
    weights, pulled = torch.zeros_like(values, requires_grad=True), None
    if values.requires_grad:
        # Giving the weights as `grad_outputs` would have torch import SymPy, which takes a second.
        (pulled,) = torch.autograd.grad((values * weights).sum(), leaf, create_graph=True, allow_unused=True)

    def pattern(output: Tensor | None, given: Tensor) -> _Pattern:
        if output is None or pulled is None or not pulled.requires_grad:
            return lambda marked: torch.zeros_like(given, dtype=torch.bool)
        # Random sizes keep two effects from cancelling.
        sizes = 1 + torch.rand(output.shape, generator=torch.Generator().manual_seed(0), dtype=output.dtype)
        return lambda marked: (
            torch.autograd.grad((output * sizes * marked).sum(), given, retain_graph=True)[0] != 0
        )

    return pattern(pulled, weights), pattern(values, leaf)


class _Probe:
    """A model at one point, on some of its rows, with a copy of those rows for each set of columns."""

    def __init__(self, joint: Joint, state: Tensor, params: Params, sets: int, most_rows: int) -> None:
        layout, lags = joint.layout, joint.declaration.lags

        def some(first: int, stop: int) -> Tensor:
            return (
                torch.linspace(first, stop - 1, min(stop - first, most_rows), dtype=state.dtype)
                .round()
                .long()
            )

        self._t, self._numbers = some(0, layout.rows), some(lags, layout.times)
        seen = state[self._t + layout.presample].repeat(sets, 1).requires_grad_()
        self._observation = _patterns(observation_terms(joint, params, seen, self._t.repeat(sets)), seen)
        shocks = [joint.shocks(params, None, joint.row_numbers(0, lags))]
        if len(self._numbers):
            before = windows(state, lags)[self._numbers - lags]
            shocks.append(joint.shocks(params, before, self._numbers))
            before = before.repeat(sets, 1, 1).requires_grad_()
            self._transition = _patterns(location(joint, params, before, self._numbers.repeat(sets)), before)
        roots = [(x.root != 0).any(0) for x in shocks if x is not None and x.root.ndim == 3]
        self._shared_shocks = [(root | root.T).to(state) for root in roots]

    def observed_with(self, sets: Tensor) -> Tensor:
        """Each set (sets, p), and the columns that one observation reads beside any of its own."""
        forward, backward = self._observation
        return sets | _by_set(backward(forward(sets.repeat_interleave(len(self._t), 0))), sets)

    def reach(self, sets: Tensor) -> Tensor:
        """Each set, and every column that touches it."""
        reached = self.observed_with(sets)
        if len(self._numbers):
            forward, backward = self._transition
            marked = sets.repeat_interleave(len(self._numbers), 0)
            reached = reached | _by_set(forward(marked[:, None]), sets) | _by_set(backward(marked), sets)
        for pattern in self._shared_shocks:
            reached = reached | (sets.to(pattern) @ pattern > 0)
        return reached


def _by_set(marked: Tensor, sets: Tensor) -> Tensor:
    return marked.reshape(len(sets), -1, sets.shape[1]).any(1)


def _bits(numbers: Tensor) -> Tensor:
    """Sets (bits, p) of which one holds just one of any two columns whose numbers differ."""
    return numbers >> torch.arange(max(1, int(numbers.max()).bit_length()))[:, None] & 1 == 1


def _labels(joint: Joint, state: Tensor, params: Params, most_rows: int) -> Tensor | None:
    """A set grows until it is a union of groups. Columns that end up in the same sets are then one group."""
    p = state.shape[1]
    sets = torch.eye(p, dtype=torch.bool) if p <= tuning.PROBE_SETS else _random_sets(p)
    probe = _Probe(joint, state, params, len(sets), most_rows)
    for _ in range(tuning.WIDEST_GROUP):
        if torch.equal(sets, sets := probe.reach(sets)):
            return sets.T.unique(dim=0, return_inverse=True)[1]
    return None


def _random_sets(p: int) -> Tensor:
    """Of several densities, since a wide group is in nearly every dense one."""
    density = 0.5 ** (1 + torch.arange(tuning.PROBE_SETS)[:, None] % 5)
    return torch.rand(tuning.PROBE_SETS, p, generator=torch.Generator().manual_seed(0)) < density


@torch.enable_grad()
def find_groups(joint: Joint, state: Tensor, params: Params) -> tuple[Tensor, bool] | None:
    """Each column's group (p,), and whether each observation reads one column. None if a group is too wide.

    `state` (times, p) and `params` are an unconstrained point with nothing special about it.
    """
    times, p = state.shape
    few = max(2, tuning.PROBED_ENTRIES // (p * min(p, tuning.PROBE_SETS)))
    for most_rows in (few, times):
        labels = _labels(joint, state, params, most_rows)
        if labels is None or labels.bincount().max() > tuning.WIDEST_GROUP:
            return None
        # The rows that were left out may join columns that the others do not.
        sets = _bits(labels)
        if most_rows >= times or torch.equal(
            sets, _Probe(joint, state, params, len(sets), times).reach(sets)
        ):
            break
    assert labels is not None
    sets = _bits(torch.arange(p))
    return labels, torch.equal(sets, _Probe(joint, state, params, len(sets), times).observed_with(sets))
