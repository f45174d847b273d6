"""The settings of one fit."""

import os
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from gvassm._core.checks import one_of, whole_number
from gvassm._inference.variational import tuning
from gvassm._inference.variational.objective import ESTIMATORS

OptimizerFactory = Callable[[list[Tensor]], torch.optim.Optimizer]


@dataclass(frozen=True)
class Options:
    """`gvassm.fit` documents these."""

    steps: int | None = None
    max_steps: int = tuning.MAX_STEPS
    estimator: str = "roeder"
    optimizer: OptimizerFactory | None = None
    draws: int = 1
    recipe: str = "default"
    updates: str = "joint"
    compile: bool = True
    seed: int | None = None
    progress: bool | None = None
    checkpoint: str | os.PathLike | None = None

    def __post_init__(self) -> None:
        for name in ("steps", "max_steps", "draws", "seed"):
            if getattr(self, name) is not None or name in ("max_steps", "draws"):
                object.__setattr__(self, name, whole_number(name, getattr(self, name), int(name != "seed")))
        one_of("estimator", self.estimator, ESTIMATORS)
        one_of("recipe", self.recipe, ("default", "paper"))
        one_of("updates", self.updates, ("joint", "blockwise"))
        if self.optimizer is not None and not callable(self.optimizer):
            raise TypeError(
                "optimizer must be a function from a list of parameters to a torch optimiser, such as "
                f"torch.optim.Adam or functools.partial(torch.optim.Adam, lr=0.01); it is {self.optimizer!r}"
            )
