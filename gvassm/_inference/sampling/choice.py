"""Chooses the coordinates in which a fit's chains move."""

import copy
import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from gvassm._family.conditional import ConditionalStates
from gvassm._family.family import Family, start_family
from gvassm._family.propagated import PropagatedStates
from gvassm._family.statics import Statics
from gvassm._family.transport import Transport
from gvassm._inference.check import find_doubts
from gvassm._inference.conditional.marginal import Marginal, Unsuitable
from gvassm._inference.conditional.mode import Normal, climb_to_mode, find_warp
from gvassm._inference.coupling import couple
from gvassm._inference.ranks import independent_ranks
from gvassm._inference.sampling import tuning
from gvassm._inference.sampling.alternation import AlternatingWalker
from gvassm._inference.sampling.clock import Clock, OutOfTime
from gvassm._inference.sampling.foresight import Foresight
from gvassm._inference.sampling.walker import NoiseWalker, Walker, on_host
from gvassm._inference.variational.loop import optimise
from gvassm._inference.variational.options import Options
from gvassm._modeling.joint import Joint
from gvassm._modeling.target import Target


class Choice(NamedTuple):
    make_walker: Callable[[], Walker]
    coupled: bool  # whether a fit was coupled for the purpose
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


def _marginal(target: Target) -> Marginal | None:
    """None unless the states can be integrated out, whichever family was fitted."""
    try:
        return Marginal.of(target.joint)
    except Unsuitable:
        return None


def _conditional(target: Target, q: Transport, marginal: Marginal, clock: Clock) -> Choice | None:
    def log_density(statics: np.ndarray, tolerance: float) -> tuple[float, np.ndarray]:
        clock.check()
        return marginal(statics, tolerance)

    first = q.layout.static_start
    if not math.isfinite(marginal(centre := on_host(q.mean[first:].detach()).copy())[0]):
        return None
    if isinstance(q, ConditionalStates):
        guide = Statics.unpacked(q.statics.to("cpu", torch.float64))
    else:
        normal = Normal(centre, np.diag(on_host(q.stddev[first:].detach())))
        if len(centre):
            climb_to_mode(log_density, normal)
        warp = find_warp(log_density, normal)
        root = torch.from_numpy(normal.root) / warp.unit[:, None]
        guide = Statics(warp, torch.zeros_like(warp.unit), root, torch.zeros_like(warp.unit))
    if (foresight := Foresight.of(marginal, guide, clock)) is None:
        return None
    exact = target if marginal.joint is target.joint else Target(marginal.joint)

    def make_walker() -> Walker:
        return AlternatingWalker(exact, marginal.copied(), guide, foresight)

    return Choice(make_walker, False, "The chains moved the static parameters with the states following them")


def _coupled(target: Target, q: Transport, seed: int, out_of_time: Callable[[], bool]) -> Transport:
    return couple(target, q, seed, tuning.MOST_UNKNOWNS_COUPLED_TO_SAMPLE, out_of_time).approximation


def _light_guide(target: Target, seed: int, out_of_time: Callable[[], bool]) -> Transport | None:
    """Coupled dynamic factors, if they pass their check. A gradient then needs no wide matrices."""
    if target.joint.declaration.fixed is not None or out_of_time():
        return None
    options = Options(max_steps=tuning.MOST_GUIDE_STEPS, seed=seed, progress=False)
    with independent_ranks(), torch.enable_grad():
        plain = start_family(Family(), target)
        record = optimise(target, plain, options, out_of_time=out_of_time)
    if record.stop_reason == "interrupted":
        raise KeyboardInterrupt
    if record.failure or out_of_time() or (q := _coupled(target, plain, seed, out_of_time)) is plain:
        return None
    # Warm-up can learn a few directions that are too narrow.
    return None if find_doubts(target, q, seed, len(record.trace), excused=tuning.METRIC_RANK) else q


def choose(target: Target, q: Transport, seed: int, hurried: Callable[[], bool], clock: Clock) -> Choice:
    """Once `hurried`, it does without what only speeds the chains. Raises `OutOfTime` on every rank alike."""
    marginal = _marginal(target)
    is_dense = (
        marginal.chain.groups.width > tuning.WIDEST_CHEAP_GROUP
        if marginal
        else isinstance(q, PropagatedStates)
    )
    if is_dense and (guide := _light_guide(target, seed, hurried)) is not None:
        note = "The chains made Hamiltonian moves in the noise of dynamic factors, fitted for the purpose"
        return Choice(partial(NoiseWalker, target, guide), True, note)
    choice = None
    with suppress(OutOfTime):  # A rank that left by itself would keep the others waiting.
        choice = marginal and _conditional(target, q, marginal, clock)
    if clock.all_past():
        raise OutOfTime
    if choice:
        return choice
    coupled = _coupled(target, q, seed, hurried)
    note = "The chains made Hamiltonian moves in the noise of the variational fit"
    return Choice(partial(NoiseWalker, target, coupled), coupled is not q, note)
