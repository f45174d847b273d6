"""A run between two rounds, and the file from which it goes on to the very draws of an unbroken run."""

import math
import os
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gvassm._core import container
from gvassm._family.transport import Transport
from gvassm._inference.ranks import Ranks
from gvassm._inference.sampling.hamiltonian import Dynamics
from gvassm._inference.sampling.metric import Metric
from gvassm._inference.sampling.tally import Tally
from gvassm._inference.sampling.warmup import Warmup
from gvassm._inference.variational.tuning import SHORTEST_SAVE_INTERVAL, WORK_PER_SAVE
from gvassm._modeling.target import Target

_KIND = "checkpoint of chains"


class Progress(NamedTuple):
    seed: int
    rounds: int
    positions: np.ndarray  # (chains, d)
    warmup: Warmup
    tally: Tally
    check_at: int  # the draws of each chain at the next check
    coupled: bool  # whether the positions are in the noise of the fit once it has been coupled


_TUPLES: dict[str, Any] = {kind.__name__: kind for kind in (Progress, Warmup, Tally, Dynamics, Metric)}


def _packed(item: Any, arrays: dict[str, Tensor]) -> Any:
    if isinstance(item, tuple):
        return [type(item).__name__, *(_packed(part, arrays) for part in item)]
    if isinstance(item, np.ndarray):
        arrays[key := str(len(arrays))] = torch.from_numpy(item)
        return key
    return item


def _unpacked(item: Any, arrays: dict[str, Tensor]) -> Any:
    if isinstance(item, list):
        parts = tuple(_unpacked(part, arrays) for part in item[1:])
        return _TUPLES[item[0]](*parts) if item[0] in _TUPLES else parts
    return arrays[item].numpy() if isinstance(item, str) else item


class ChainCheckpoint:
    """Rank 0 alone touches the file. The target, the draws and the time limit may change between runs."""

    def __init__(
        self, path: str | os.PathLike, target: Target, q: Transport, chains: int, ranks: Ranks
    ) -> None:
        self._path, self._ranks, self._due = Path(path), ranks, 0.0
        self._probe = target.fingerprint(q.mean)
        self._identity = {
            "data": container.digest("", {"data": target.joint.data.nan_to_num(math.inf)}),
            "variational fit": container.digest("", q.state_dict()),
            "number of chains": chains,
        }

    def resume(self, seed: int | None) -> Progress | None:
        found: Any = None
        if self._ranks.rank == 0 and self._path.exists():
            try:
                found = container.read(self._path, _KIND)
            except (ValueError, OSError) as error:
                found = error
        found = self._ranks.from_first(found)
        if isinstance(found, Exception):
            raise found
        if found is None:
            return None
        saved, progress = found[0], _unpacked(found[0]["progress"], found[1])
        same = {name: saved["identity"][name] == value for name, value in self._identity.items()}
        same["seed"] = seed is None or seed % 2**63 == progress.seed
        same["model"] = not abs(saved["probe"] - self._probe) > 1e-6 * (1 + abs(self._probe))
        if differing := [name for name, agrees in same.items() if not agrees]:
            raise ValueError(
                f"the checkpoint {self._path} is of chains with another {' and '.join(differing)}. "
                "Delete it, or give another path"
            )
        return progress

    def save(self, progress: Progress, force: bool = False) -> None:
        began = time.monotonic()
        if self._ranks.rank == 0 and (force or began >= self._due):
            arrays: dict[str, Tensor] = {}
            saved = {"identity": self._identity, "probe": self._probe, "progress": _packed(progress, arrays)}
            container.write(self._path, _KIND, saved, arrays)
            taken = time.monotonic() - began
            self._due = began + taken + max(SHORTEST_SAVE_INTERVAL, WORK_PER_SAVE * taken)
