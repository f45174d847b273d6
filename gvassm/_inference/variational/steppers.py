"""One optimisation step, on flat buffers. The loop needs nothing else from a family or a model."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from gvassm._core.safeguards import safeguarded
from gvassm._family.transport import Transport
from gvassm._inference.ranks import Ranks
from gvassm._inference.variational import tuning
from gvassm._inference.variational.adadelta import FusedAdadelta
from gvassm._inference.variational.objective import negative_elbo
from gvassm._inference.variational.options import Options
from gvassm._modeling.distributions import NUMERICAL_ERRORS
from gvassm._modeling.target import Target

_ALGORITHM_1_BLOCKS = (("mu",), ("B",), ("D",), ("C1", "C2"))
_ALIGNMENT = 16


def _span(tensors: Sequence[Tensor]) -> int:
    return sum(-(-x.numel() // _ALIGNMENT) * _ALIGNMENT for x in tensors)


def _views(flat: Tensor, tensors: Sequence[Tensor]) -> list[Tensor]:
    """Consecutive pieces of `flat` shaped like `tensors`, each starting on a cache line."""
    starts = [_span(tensors[:number]) for number in range(len(tensors))]
    return [flat[start : start + x.numel()].view(x.shape) for start, x in zip(starts, tensors, strict=True)]


class Stepper:
    """Holds all that a step changes in `values`, and its gradient and ELBO estimate in one other buffer.

    So an average, a snapshot, and the exchange between ranks are each a single operation.
    """

    optimizer: torch.optim.Optimizer
    accelerates = False  # whether the loop may add momentum of its own
    iterate: (
        Tensor  # the leading part of `values`, which the loop averages. The rest is a move yet to be made.
    )

    def __init__(self, tensors: Sequence[Tensor], options: Options, seed: int, ranks: Ranks) -> None:
        self.values = self.iterate = tensors[0].new_zeros(_span(tensors))
        self._exchanged = self.values.new_zeros(len(self.values) + 1)
        self.objective = self._exchanged[-1]
        self._views, self._gradients = _views(self.values, tensors), _views(self._exchanged, tensors)
        for view, tensor in zip(self._views, tensors, strict=True):
            view.copy_(tensor.detach())
        ranks.copy_from_first(self.values)
        self._seed, self._ranks = seed, ranks
        self._draws = max(options.draws, ranks.size)
        self._adopted: list[tuple[Tensor, Tensor]] = []

    def _adopt(self, parameters: Sequence[Tensor], views: Sequence[Tensor]) -> None:
        """Has modules' own parameters live in `values` until `finish`."""
        for parameter, view in zip(parameters, views, strict=True):
            parameter.data = view
            self._adopted.append((parameter, view))

    def _like_values(self, flat: Tensor) -> list[Tensor]:
        return _views(flat, self._views)

    def _flat_parameter(self, first: int, last: int) -> Tensor:
        """The tensors numbered from `first` up to `last`, as one parameter with its gradient."""
        place = slice(_span(self._views[:first]), _span(self._views[:last]))
        parameter = self.values[place]
        parameter.grad = self._exchanged[place]
        return parameter

    def jump_to(self, iterate: Tensor) -> None:
        self.values[len(self.iterate) :].zero_()
        self.iterate.copy_(iterate)

    def set_rate(self, factor: float) -> None:
        """Sets each learning rate to this multiple of its first value."""
        for group in self.optimizer.param_groups:
            if group.get("lr") is not None:
                group["lr"] = factor * group.setdefault("initial_lr", group["lr"])

    def step(self, number: int) -> None:
        """Leaves the ELBO estimate in `objective`. If that is not finite, nothing else changes."""
        raise NotImplementedError

    def steps(self, first: int, objectives: Any) -> int:
        """Takes one step or more from number `first` on, as far as there is room in the vector `objectives`.

        Returns how many it took. `objectives` is a NumPy array on the CPU, and otherwise a tensor.
        """
        self.step(first)
        objectives[0] = self.objective if isinstance(objectives, Tensor) else self.objective.item()
        return 1

    def last_means(self, count: int) -> list[float]:
        """The means of the last `count` unknowns."""
        raise NotImplementedError

    def trial(self, number: int) -> float:
        """An estimate of the ELBO at `values`, from draws that step `number` does not use."""
        raise NotImplementedError

    def finish(self) -> None:
        """Hands `values` back to the approximation and the model."""
        for parameter, view in self._adopted:
            parameter.data, parameter.grad = view.clone(), None


class AutogradStepper(Stepper):
    """`NegativeELBO` and its backward pass: any family, estimator and optimiser."""

    def __init__(self, target: Target, q: Transport, options: Options, seed: int, ranks: Ranks) -> None:
        blocks = [[x for name in names for x in q.block(name) if x.numel()] for names in _ALGORITHM_1_BLOCKS]
        blocks[0] += target.joint.point_estimates
        self._parameters = [x for block in blocks for x in block]
        super().__init__(self._parameters, options, seed, ranks)
        self._adopt(self._parameters, self._views)
        self._target, self._approximation, self._estimator = target, q, options.estimator
        if options.updates == "joint":
            blocks = [self._parameters]
        ends = [sum(map(len, blocks[:number])) for number in range(len(blocks) + 1)]
        self._blocks = [range(first, last) for first, last in pairwise(ends) if last > first]
        if options.optimizer is None:
            flat = [self._flat_parameter(block.start, block.stop) for block in self._blocks]
            self._trained = [[(x, x.grad)] for x in flat]
            self.optimizer = FusedAdadelta(
                flat, **(tuning.PAPER_ADADELTA if options.recipe == "paper" else tuning.PLAIN_ADADELTA)
            )
        else:
            self._trained = [
                [(self._parameters[n], self._gradients[n]) for n in block] for block in self._blocks
            ]
            self.optimizer = options.optimizer(list(self._parameters))
            if not isinstance(self.optimizer, torch.optim.Optimizer):
                raise TypeError(
                    f"optimizer must return a torch optimiser, not {type(self.optimizer).__name__}"
                )

    def last_means(self, count: int) -> list[float]:
        mean = self._approximation.mean
        return mean[len(mean) - count :].tolist()

    def _estimate(self, first_stream: int) -> Tensor:
        """Fills the gradient buffer, and returns the loss."""
        q, share = self._approximation, self._ranks.share(self._draws)
        noise = torch.cat([q.noise(1, self._seed, first_stream + draw) for draw in share])
        try:
            with torch.enable_grad():
                loss = negative_elbo(self._target, q, noise, self._estimator, repeatedly=True) * (
                    len(share) / self._draws
                )
                with safeguarded(noise):  # An uncompiled model's own backward pass runs here.
                    slopes = torch.autograd.grad(loss, self._parameters, materialize_grads=True)
            for buffer, result in zip(
                [*self._gradients, self.objective], [*slopes, -loss.detach()], strict=True
            ):
                buffer.copy_(result)
        except NUMERICAL_ERRORS:
            self.objective.fill_(torch.nan)
        self._ranks.add_up(self._exchanged)
        self.objective.add_(0 * self._exchanged.dot(self._exchanged))
        return -self.objective

    def step(self, number: int) -> None:
        # Algorithm 1 makes a new estimate for each block, at the values that the blocks before it left.
        for position, active in enumerate(self._trained):
            stream = (number * len(self._trained) + position) * self._draws
            ready = [self._estimate(stream)]
            if not ready[0].isfinite():
                return
            for block in self._trained:
                for parameter, gradient in block:
                    parameter.grad = gradient if block is active else None

            # Only an optimiser such as L-BFGS calls this more than once.
            def closure(ready: list[Tensor] = ready, stream: int = stream) -> Any:
                return ready.pop() if ready else self._estimate(stream)

            self.optimizer.step(closure)
