"""The seam between a model and the algorithms: its log density and gradient, on a flat vector.

The log density is bound here and nowhere else.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from gvassm._core.backend import Launch
from gvassm._modeling.distributions import NUMERICAL_ERRORS, unvalidated
from gvassm._modeling.joint import Joint
from gvassm.linalg._autograd import FirstOrderOnly, Function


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


class Target:
    """The log joint on the unconstrained scale. Make a new one after the model is moved or changed.

    Attributes:
        notes: a sentence for each slower path that was taken, for the fit's record.
    """

    def __init__(self, joint: Joint, compile: bool = False) -> None:
        self.joint, self.layout = joint, joint.layout
        self.notes: list[str] = []
        self._log_density = torch.compile(joint.log_density) if compile else joint.log_density
        self._row_kernel: tuple[Launch | None, Tensor, Tensor, Tensor] | None = None

    def bind(
        self, unknowns: Tensor, gradient: Tensor, value: Tensor, estimate_gradients: Sequence[Tensor] = ()
    ) -> Launch:
        """A function that reads `unknowns` (size,) and fills `gradient` (size,) and `value` ().

        It also fills `estimate_gradients`, if given, for the model's point estimates. `value` is NaN if the
        model cannot be evaluated there, or if one of those gradients is not finite.
        """
        if not estimate_gradients and (kernel := self._bind_kernel(unknowns, gradient, value)):
            return kernel
        self._note_missed_kernel()
        # Separate leaves spare autograd the splitting and joining of one long vector.
        leaves = {name: view.detach().requires_grad_() for name, view in self.layout.split(unknowns).items()}
        inputs = [*leaves.values(), *(self.joint.point_estimates if estimate_gradients else ())]
        outputs = [*self.layout.split(gradient).values(), *estimate_gradients, value]

        def evaluate() -> None:
            try:
                with torch.enable_grad():
                    density = self._log_density(leaves)
                    slopes = torch.autograd.grad(density, inputs, materialize_grads=True)
            except NUMERICAL_ERRORS:
                value.fill_(torch.nan)
                return
            for output, result in zip(outputs, [*slopes, density.detach()], strict=True):
                output.copy_(result)
            for slope in estimate_gradients:
                value.add_(0 * slope.norm())

        return evaluate

    def log_densities(self, unknowns: Tensor) -> Tensor:
        """(n,) at `unknowns` (n, size). Autograd reaches them, and the model's point estimates."""
        if self._row_kernel is None:
            point, value = self.joint.data.new_empty(self.layout.size), self.joint.data.new_empty(())
            gradient = torch.empty_like(point)
            kernel = None if self.joint.point_estimates else self._bind_kernel(point, gradient, value)
            self._row_kernel = kernel, point, gradient, value
        kernel, point, gradient, value = self._row_kernel
        if kernel is None:
            self._note_missed_kernel()
            return torch.stack([self._log_density(self.layout.split(row)) for row in unknowns])
        values, gradients = unknowns.new_empty(len(unknowns)), torch.empty_like(unknowns)
        for number, row in enumerate(unknowns.detach()):
            point.copy_(row)
            kernel()
            values[number], gradients[number] = value, gradient
        return _KnownGradient.apply(unknowns, values, gradients)

    @torch.no_grad()
    def fingerprint(self, unknowns: Tensor) -> float:
        """The log density at one point (size,), which changes if a prior, a covariate or the code does."""
        with unvalidated():
            return float(self.log_densities(unknowns[None].to(self.joint.data)))

    def _bind_kernel(self, unknowns: Tensor, gradient: Tensor, value: Tensor) -> Launch | None:
        return self.joint.bind_kernel(unknowns, gradient, value)

    def _note_missed_kernel(self) -> None:
        if self.joint.has_kernel and not self.notes:
            self.notes.append(
                f"{self.joint.name} ran in plain torch: its kernel serves only the unchanged model on the CPU"
            )
