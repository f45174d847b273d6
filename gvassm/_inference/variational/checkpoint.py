"""Saves a running fit, so that it can go on to the very result that an unbroken run gives."""

import math
import re
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from gvassm._core import container
from gvassm._family.family import Family
from gvassm._inference.ranks import Ranks
from gvassm._inference.variational import tuning
from gvassm._inference.variational.options import Options
from gvassm._modeling.target import Target


def _flatten(item: Any, tensors: dict[str, Tensor]) -> Any:
    """Nested containers as JSON, with their tensors moved into `tensors`."""
    if isinstance(item, Tensor):
        tensors[key := str(len(tensors))] = item
        return {"tensor": key}
    if isinstance(item, dict):
        return {"dict": [[key, _flatten(value, tensors)] for key, value in item.items()]}
    if isinstance(item, list | tuple):
        return {"tuple" if isinstance(item, tuple) else "list": [_flatten(value, tensors) for value in item]}
    return item


def _unflatten(item: Any, tensors: dict[str, Tensor]) -> Any:
    if not isinstance(item, dict):
        return item
    ((kind, content),) = item.items()
    if kind == "tensor":
        return tensors[content]
    if kind == "dict":
        return {key: _unflatten(value, tensors) for key, value in content}
    return (tuple if kind == "tuple" else list)(_unflatten(value, tensors) for value in content)


def saved_structure(target: Target, options: Options) -> str | None:
    """That of the family in this fit's checkpoint, if there is one that can be read."""
    if options.checkpoint is None:
        return None
    ranks, structure = Ranks.current(target.joint.data.device), None
    if ranks.rank == 0:
        with suppress(ValueError, OSError):
            structure = _unflatten(*container.read(Path(options.checkpoint), "checkpoint"))["identity"][
                "family"
            ]["structure"]
    return ranks.from_first(structure)


class Checkpoint:
    """Rank 0 alone touches the file."""

    def __init__(
        self, target: Target, family: Family, q: nn.Module, point: Tensor, options: Options, ranks: Ranks
    ) -> None:
        """`q` is saved beside the running state. The model is known again by its log density at `point`."""
        assert options.checkpoint is not None
        self._path, self._ranks = Path(options.checkpoint), ranks
        self._joint, self._approximation, self._point = target.joint, q, point
        self._identity = {
            "data": container.digest("", {"data": target.joint.data.nan_to_num(math.inf)}),
            "unknowns": target.layout.shapes,
            "family": asdict(family),
            "draws": max(options.draws, ranks.size),
            "optimizer": re.sub(" at 0x[0-9a-f]+", "", repr(options.optimizer)),
            **{
                name: getattr(options, name)
                for name in ("steps", "max_steps", "estimator", "recipe", "updates")
            },
        }
        self._seed = options.seed
        self._due = 0.0

    def _probe(self) -> float:
        # The saved point estimates may have been loaded since any earlier target was made.
        return Target(self._joint).fingerprint(self._point)

    def resume(self) -> dict[str, Any] | None:
        """The saved state, if there is one. The approximation and point estimates become the saved ones."""
        saved = self._ranks.from_first(self._read() if self._ranks.rank == 0 else None)
        if isinstance(saved, Exception):
            raise saved
        if saved is None:
            return None
        differs = [name for name, value in self._identity.items() if saved["identity"][name] != value]
        differs += ["seed"] * (self._seed not in (None, saved["state"]["seed"]))
        if not differs:
            self._approximation.load_state_dict(saved["approximation"])
            self._joint.model.load_state_dict(saved["model"])
            differs = ["model"] * (not math.isclose(self._probe(), saved["probe"], rel_tol=1e-6))
        if differs:
            raise ValueError(
                f"the checkpoint {self._path} belongs to a fit with different {', '.join(differs)}: "
                "delete it, or give another path"
            )
        return saved["state"]

    def _read(self) -> Any:
        try:
            return _unflatten(*container.read(self._path, "checkpoint")) if self._path.exists() else None
        except (ValueError, OSError) as error:
            return error

    def save(self, state: Callable[[], dict[str, Any]], force: bool = False) -> None:
        began = time.monotonic()
        if self._ranks.rank > 0 or (began < self._due and not force):
            return
        saved = {
            "identity": self._identity,
            "approximation": self._approximation.state_dict(),
            "model": self._joint.model.state_dict(),
            "probe": self._probe(),
            "state": state(),
        }
        tensors: dict[str, Tensor] = {}
        container.write(self._path, "checkpoint", _flatten(saved, tensors), tensors)
        now = time.monotonic()
        self._due = now + max(tuning.SHORTEST_SAVE_INTERVAL, tuning.WORK_PER_SAVE * (now - began))
