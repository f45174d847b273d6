"""Ranks that share a job must hold one problem. Otherwise they would pool several into one wrong answer."""

import dataclasses
import math
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gvassm._core.container import digest
from gvassm._core.random import seeded
from gvassm._core.threads import ignoring
from gvassm._family.transport import Transport
from gvassm._inference.ranks import Ranks
from gvassm._modeling.distributions import unvalidated
from gvassm._modeling.joint import Joint
from gvassm._modeling.target import Target
from gvassm._start.find import first_guess

_FREE_TO_DIFFER = ("seed", "progress", "threads")  # Rank 0's seed counts, and the others change no result.
_GIVEN_BY_ALL_OR_NONE = ("checkpoint", "time_limit")
_ROUNDING = {torch.float64: 1e-9, torch.float32: 1e-4}  # allowed between processors of different kinds
# Sizes of the states at further probes, since a covariate or a constant may act only beyond a threshold.
_REACHES = (-1.0, 4.0, -4.0, 16.0, -16.0, 256.0, -256.0, 1e6, -1e6)
_MODEL = "model (its priors, covariates or code)"


def require_agreement(call: str, joint: Joint, *settings: Any, fit: Transport | None = None) -> None:
    """Raises ValueError on every rank unless all have made this call on one model, with the same settings.

    Each of `settings` is a dataclass, a mapping or None. `fit` is the one that the call goes on from. Without
    one the point estimates are mere starting values, often random, so every rank's become rank 0's.
    """
    ranks = Ranks.current(joint.data.device)
    if ranks.size == 1:
        return
    estimates = joint.point_estimates
    facts = {
        "call": call,
        "data": (joint.data.shape, digest("", {"data": joint.data.nan_to_num(math.inf)})),
        "model": (joint.layout.shapes, joint.layout.ties, [x.shape for x in estimates]),
    }
    for given in settings:
        named = given if isinstance(given, Mapping) else vars(given) if given is not None else {}
        facts |= {
            f"`{name}`": _comparable(name, x) for name, x in named.items() if name not in _FREE_TO_DIFFER
        }
    first = ranks.from_first(facts)
    differences = [name for name in first | facts if first.get(name) != facts.get(name)]
    _refuse(ranks, first["call"], ["call"] if "call" in differences else differences)

    if fit is None:
        for estimate in estimates:
            ranks.copy_from_first(estimate.detach())
    measured = {_MODEL: _probe(joint)}
    if fit is not None:
        measured["fit to go on from"] = [_numbers(x) for x in fit.state_dict().values()]
    first, allowed = ranks.from_first(measured), _ROUNDING[joint.data.dtype]
    _refuse(ranks, call, [name for name, x in measured.items() if not _close(first[name], x, allowed)])

    differs = False
    for reach in _REACHES:
        own = _far_probe(joint, reach, allowed)
        theirs = ranks.from_first(own)
        differs |= bool(own and theirs) and not _close(theirs, own, allowed)
    _refuse(ranks, call, [_MODEL] if differs else [])


def _refuse(ranks: Ranks, call: str, differences: list[str]) -> None:
    for rank, found in enumerate(ranks.gather(differences)):
        if found:
            raise ValueError(
                f"the ranks share the work of {call}, but rank {rank} differs from rank 0 in its "
                f"{', '.join(found)}. Give every rank the same, or let each "
                "work by itself inside `with gvassm.independent_ranks():`"
            )


def _comparable(name: str, setting: Any) -> Any:
    if name in _GIVEN_BY_ALL_OR_NONE:
        return setting is None
    if name == "optimizer" and setting is not None:
        with suppress(Exception):  # A lambda shows its learning rate only in what it builds.
            setting = setting([torch.zeros(1, requires_grad=True)])
        return re.sub(" at 0x[0-9a-f]+", "", repr(setting))
    return dataclasses.asdict(setting) if dataclasses.is_dataclass(setting) else setting  # type: ignore[arg-type]


@contextmanager
def _probing() -> Iterator[None]:
    """A mistake in the model ends the block. The fit names it, once all ranks are known to share it."""
    with torch.no_grad(), suppress(Exception), ignoring(), seeded(0), unvalidated():
        yield


def _point(joint: Joint, reach: float) -> Tensor:
    """States up to `reach`, and static parameters on the same side of their priors' medians."""
    point = joint.data.new_empty(joint.layout.size).uniform_(0.1, 0.9)
    point[: joint.layout.static_start] *= reach
    for name, bulk in joint.priors.bulk.items():
        spread = math.copysign(1, reach) * bulk.spread.clamp(max=1)
        joint.layout.split(point)[name].mul_(spread).add_(bulk.median)
    return point


def _evaluated(joint: Joint, point: Tensor) -> list[np.ndarray]:
    """The log density and, if that is finite, its gradient."""
    gradient, value = torch.empty_like(point), point.new_empty(())
    slopes = [torch.zeros_like(x) for x in joint.point_estimates]
    Target(joint, compile=False).bind(point, gradient, value, slopes)()
    parts = [*joint.layout.split(gradient).values(), *slopes] if value.isfinite() else []
    return [_numbers(x) for x in (value, *parts)]


def _probe(joint: Joint) -> list[np.ndarray]:
    """The model at an ordinary point, which shows what its code reads there. Empty if it has a mistake."""
    with _probing():
        found = _evaluated(joint, _point(joint, 1.0))
        return found if np.isfinite(found[0]) else _evaluated(joint, first_guess(joint)[0].mean)
    return []


def _far_probe(joint: Joint, reach: float, allowed: float) -> list[np.ndarray]:
    """Empty where the model fails, or so magnifies rounding that two processors could disagree."""
    with _probing():
        point = _point(joint, reach)
        found, nudged = (_evaluated(joint, x) for x in (point, point.nextafter(2 * point)))
        if np.isfinite(found[0]) and _close(found, nudged, allowed / 10):
            return found
    return []


def _numbers(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().double().numpy()


def _close(first: list[np.ndarray], own: list[np.ndarray], allowed: float) -> bool:
    def typical(x: np.ndarray) -> float:
        sizes = np.abs(x[np.isfinite(x) & (x != 0)])
        return float(np.median(sizes)) if sizes.size else 0.0

    return len(first) == len(own) and all(
        a.shape == b.shape and np.allclose(a, b, allowed, allowed * typical(a), equal_nan=True)
        for a, b in zip(first, own, strict=True)
    )
