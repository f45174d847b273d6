"""The settings of one run of the sampler."""

import math
import os
from dataclasses import dataclass
from numbers import Real

from gvassm._core.checks import whole_number
from gvassm._inference.sampling import tuning

_LEAST = {"draws": tuning.FEWEST_RETURNED, "chains": 1, "ess": 1, "memory": 1, "threads": 1, "seed": 0}


@dataclass(frozen=True)
class SamplerOptions:
    """`Posterior.refine` documents these."""

    draws: int | None = None
    chains: int = 4
    ess: int = tuning.EFFECTIVE_DRAWS
    time_limit: float | None = None
    memory: int = tuning.MEMORY
    threads: int | None = None
    seed: int | None = None
    progress: bool | None = None
    checkpoint: str | os.PathLike | None = None

    def __post_init__(self) -> None:
        for name, least in _LEAST.items():
            if getattr(self, name) is not None or name in ("chains", "ess", "memory"):
                object.__setattr__(self, name, whole_number(name, getattr(self, name), least))
        if self.time_limit is not None:
            if isinstance(self.time_limit, bool) or not isinstance(self.time_limit, Real):
                raise TypeError(f"time_limit must be a number of seconds, not {self.time_limit!r}")
            if not 0 < self.time_limit < math.inf:
                raise ValueError(f"time_limit must be positive and finite, not {self.time_limit}")
            object.__setattr__(self, "time_limit", float(self.time_limit))

    @property
    def most_draws(self) -> float:
        """Of each chain."""
        if self.draws or self.time_limit:
            return self.draws or math.inf
        return tuning.MOST_DRAWS * max(1, self.ess / tuning.EFFECTIVE_DRAWS * 4 / self.chains)
