"""The draws of Markov chains, as a posterior holds and saves them."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gvassm._core import container
from gvassm._family.transport import Transport
from gvassm._inference.record import Record
from gvassm._inference.sampling import tuning
from gvassm._inference.sampling.options import SamplerOptions
from gvassm._inference.sampling.tally import Tally
from gvassm._posterior.draws import NUMBERS_A_BATCH, normal_quantiles


class Chains(NamedTuple):
    statics: Tensor  # (chains, n, P): every draw
    statistics: Tensor  # (chains, n, STATISTICS)
    kept: Tensor  # (chains, m, size): all the unknowns, at every `thinning`-th draw
    means: Tensor  # (size,), of every draw
    sds: Tensor


@dataclass(frozen=True)
class ChainDraws:
    approximation: Transport
    chains: Chains
    thinning: int
    options: SamplerOptions  # with which an update is refined in its turn
    fit_record: Record  # of the approximation

    @classmethod
    def of(cls, q: Transport, tally: Tally, options: SamplerOptions, fit_record: Record) -> "ChainDraws":
        traces = np.concatenate(tally.traces, 1)
        statics = traces[..., traces.shape[2] - q.layout.size + q.layout.static_start :]
        arrays = statics, np.concatenate(tally.statistics, 1), np.stack(tally.kept, 1), *tally.moments()
        chains = Chains(*(torch.from_numpy(np.ascontiguousarray(x)).to(q.origin) for x in arrays))
        lasting = replace(options, seed=None, progress=None, checkpoint=None, threads=None)
        return cls(q, chains, tally.thinning, lasting, fit_record)

    @classmethod
    def restored(
        cls, q: Transport, about: dict[str, Any], tensors: dict[str, Tensor], fit_record: Record
    ) -> "ChainDraws":
        chains = Chains(**container.within("chains", tensors))
        return cls(q, chains, about["thinning"], SamplerOptions(**about["options"]), fit_record)

    def stored(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        about = {"thinning": self.thinning, "options": asdict(self.options)}
        return {"chains": about}, container.under("chains", self.chains._asdict())

    def batches(self, draws: int, seed: int) -> Iterator[Tensor]:
        kept = self.chains.kept.flatten(0, 1)
        for rows in _shuffled(kept, draws, seed).split(max(1, NUMBERS_A_BATCH // kept.shape[1])):
            yield kept[rows]

    def statics(self, draws: int, seed: int) -> Tensor:
        statics = self.chains.statics.flatten(0, 1)
        return statics[_shuffled(statics, draws, seed)]

    def held(self, statics: bool) -> int:
        return (self.chains.statics if statics else self.chains.kept).shape[:2].numel()

    def mean(self, panel: str) -> Tensor:
        return self.approximation.split(self.chains.means)[panel].clone()

    def sd(self, panel: str) -> Tensor:
        return self.approximation.split(self.chains.sds)[panel].clone()

    def quantiles(self, panel: str, levels: Sequence[float]) -> Tensor:
        if self.held(False) < tuning.FEWEST_KEPT:
            return normal_quantiles(self.mean(panel), self.sd(panel), levels)
        drawn = self.approximation.split(self.chains.kept)[panel].flatten(0, 1)
        pieces = drawn.split(max(1, NUMBERS_A_BATCH // drawn[:, 0].numel()), 1)
        found = [np.quantile(piece.cpu().numpy(), levels, axis=0) for piece in pieces]
        return torch.from_numpy(np.concatenate(found, 1)).to(drawn)

    def to(self, device: str | torch.device) -> "ChainDraws":
        chains = Chains(*(x.to(device) for x in self.chains))
        return replace(self, approximation=copy.deepcopy(self.approximation).to(device), chains=chains)


def _shuffled(rows: Tensor, draws: int, seed: int) -> Tensor:
    """Row numbers (draws,). None comes a second time until all have come once."""
    random = np.random.default_rng(seed)
    order = np.concatenate([random.permutation(len(rows)) for _ in range(-(-draws // len(rows)))])
    return torch.from_numpy(order[:draws]).to(rows.device)
