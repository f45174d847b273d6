"""Chooses the coordinates in which a fit's chains move."""

import copy
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch

from gvassm._family.transport import Transport
from gvassm._inference.coupling import couple
from gvassm._inference.sampling import tuning
from gvassm._inference.sampling.walker import NoiseWalker, Walker
from gvassm._modeling.joint import Joint
from gvassm._modeling.target import Target


class Choice(NamedTuple):
    make_walker: Callable[[], Walker]
    coupled: bool  # whether the fit was coupled for the purpose
    note: str


def in_double(joint: Joint, q: Transport) -> tuple[Target, Transport]:
    """Acceptance rests on small differences of large sums, which float32 blurs."""
    if joint.data.dtype == torch.float64:
        return Target(joint), q
    try:
        precise, finer = joint.copied(), copy.deepcopy(q).double()
        precise.model.to(torch.float64)
        Target(precise).fingerprint(finer.mean)
    except (RuntimeError, TypeError):  # The model reads float32 tensors that it does not hold.
        target = Target(joint)
        target.notes.append("The chains ran in float32, since the model could not be converted to float64")
        return target, q
    return Target(precise), finer


def choose(target: Target, q: Transport, seed: int, out_of_time: Callable[[], bool]) -> Choice:
    coupled = couple(target, q, seed, tuning.MOST_UNKNOWNS_COUPLED_TO_SAMPLE, out_of_time).approximation
    note = "The chains made Hamiltonian moves in the noise of the variational fit"
    return Choice(partial(NoiseWalker, target, coupled), coupled is not q, note)
