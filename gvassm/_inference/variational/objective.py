"""The evidence lower bound, with the paper's two gradient estimators."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from gvassm._core.checks import one_of, whole_number
from gvassm._core.random import resolve_seed
from gvassm._family.base import Approximation
from gvassm._modeling.model import StateSpaceModel
from gvassm._modeling.target import point_estimates
from gvassm.linalg._autograd import FirstOrderOnly, Function

ESTIMATORS = ("roeder", "standard")


class _KnownGradient(Function):
    """Joins a value and gradient that a kernel computed to the graph."""

    @staticmethod
    def forward(unknowns: Tensor, value: Tensor, gradient: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        ctx.save_for_backward(inputs[0], inputs[2])

    @staticmethod
    def backward(ctx: Any, incoming: Tensor) -> tuple[Tensor | None, ...]:
        (scaled,) = FirstOrderOnly.apply(
            lambda g, _, slope: [g[:, None] * slope], None, incoming, *ctx.saved_tensors
        )
        return scaled, None, None


def bind_log_joints(model: StateSpaceModel, compile: bool = False) -> Callable[[Tensor], Tensor]:
    """Maps unconstrained unknowns (n, size) to their log joints (n,), by the model's kernel if it has one."""
    layout = model._layout
    point, gradient, value = (model._data.new_empty(shape) for shape in (layout.size, layout.size, ()))
    kernel = None if point_estimates(model) else model._bind_kernel(point, gradient, value)
    log_density = torch.compile(model._log_density) if compile else model._log_density

    def log_joints(unknowns: Tensor) -> Tensor:
        if kernel is None:
            return torch.stack([log_density(layout.split(row)) for row in unknowns])
        values, gradients = unknowns.new_empty(len(unknowns)), torch.empty_like(unknowns)
        for number, row in enumerate(unknowns.detach()):
            point.copy_(row)
            kernel()
            values[number], gradients[number] = value, gradient
        return _KnownGradient.apply(unknowns, values, gradients)

    return log_joints


def log_joints(model: StateSpaceModel, unknowns: Tensor) -> Tensor:
    return bind_log_joints(model)(unknowns)


def check_pair(model: StateSpaceModel, approximation: Approximation) -> None:
    if not isinstance(approximation, Approximation):
        raise TypeError(
            f"approximation must come from Family.build(model); it is a {type(approximation).__name__}"
        )
    if not isinstance(model, StateSpaceModel):
        raise TypeError(f"model must be a gvassm.StateSpaceModel, not {type(model).__name__}")
    ours, theirs = model._layout.shapes, approximation._layout.shapes
    if list(ours.items()) != list(theirs.items()):
        raise ValueError(f"the model's unknowns are {ours}, but the approximation was built for {theirs}")


class NegativeELBO(nn.Module):
    """The loss for a loop of your own: call it, call `backward()` on the result, and step an optimiser.

    Its `parameters()` are the approximation's and the model's own point estimates.

    Args:
        model: the model.
        approximation: what `Family.build(model)` returned.
        estimator: "roeder" (the paper's Lemma A2) drops the score term, so its gradient vanishes at an exact
            fit. "standard" (Lemma A1) keeps it. Their values are the same.
        draws: the number of draws averaged in each call.
        seed: fixes the sequence of draws. By default each call takes a seed from torch's generator.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        approximation: Approximation,
        estimator: str = "roeder",
        *,
        draws: int = 1,
        seed: int | None = None,
    ) -> None:
        super().__init__()
        check_pair(model, approximation)
        one_of("estimator", estimator, ESTIMATORS)
        self.model, self.approximation, self.estimator = model, approximation, estimator
        self.draws = whole_number("draws", draws, 1)
        self._seed = None if seed is None else resolve_seed(seed)
        self._streams_used = 0
        # fit() binds the model once. Elsewhere it may be moved or changed between calls.
        self._log_joints: Callable[[Tensor], Tensor] = partial(log_joints, model)

    def forward(self, noise: Tensor | None = None) -> Tensor:
        """An unbiased estimate of minus the ELBO. `noise` (draws, noise_size) replaces the random numbers."""
        q = self.approximation
        if q.origin.dtype != self.model._data.dtype or q.origin.device != self.model._data.device:
            raise ValueError("the model and the approximation differ in dtype or device: move them together")
        if noise is None:
            noise = q._noise(
                self.draws, resolve_seed(self._seed), self._streams_used * (self._seed is not None)
            )
            self._streams_used += self.draws
        elif noise.ndim != 2 or noise.shape[1] != q.noise_size or not len(noise):
            raise ValueError(f"noise must have shape (draws, {q.noise_size}), not {tuple(noise.shape)}")
        unknowns, log_density = q._draw(noise.to(q.origin))
        if self.estimator == "standard":
            # The total derivative is the one along the draw, plus this one with the draw held still.
            still = q.log_prob(unknowns.detach())
            log_density = log_density + (still - still.detach())
        return (log_density - self._log_joints(unknowns)).mean()
