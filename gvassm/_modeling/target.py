"""The seam between a model and the algorithms: its log density and gradient, on a flat vector.

The log density is bound here and nowhere else.
"""

import threading
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from gvassm._compiler import Bound, bind, gradients
from gvassm._core.backend import Launch, has_kernels
from gvassm._core.devices import on_gpu
from gvassm._core.graphs import as_graph, rule_out_capture
from gvassm._core.safeguards import safeguarded
from gvassm._modeling.distributions import NUMERICAL_ERRORS, unvalidated
from gvassm._modeling.joint import Joint
from gvassm.linalg._autograd import FirstOrderOnly, Function


def _gradients_and_value(
    joint: Joint, names: list[str], with_estimates: bool, *leaves: Tensor
) -> list[Tensor]:
    """`leaves` are the named unknowns, and then the point estimates."""
    with safeguarded(joint.data):
        density = joint.log_density(dict(zip(names, leaves, strict=False)))
        slopes = gradients(density, leaves if with_estimates else leaves[: len(names)])
    return [*slopes, sum((0 * slope.square().sum() for slope in slopes[len(names) :]), density)]


def _weighted(incoming: Tensor, *saved: Tensor) -> list[Tensor]:
    of_unknowns, *of_estimates = saved[len(saved) // 2 :]
    return [incoming[:, None] * of_unknowns, *(torch.tensordot(incoming, rows, 1) for rows in of_estimates)]


class _KnownGradient(Function):
    """Joins values (n,) to the graph. It takes the unknowns and point estimates, then their gradients."""

    @staticmethod
    def forward(values: Tensor, *tensors: Tensor) -> Tensor:
        return values.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, incoming: Tensor) -> tuple[Tensor | None, ...]:
        slopes = FirstOrderOnly.apply(_weighted, None, incoming, *ctx.saved_tensors)
        return None, *slopes, *[None] * len(slopes)


class Target:
    """The log joint on the unconstrained scale. Make a new one after the model is moved or changed.

    With `compile`, the first `bind` traces the model, and takes all but its point estimates to be constant.
    Later ones are cheap. Compiled launches can run at once on several threads, each with its own buffers.
    On a CUDA device such a launch is one graph, and `as_graph` can make it part of a larger one.

    Attributes:
        notes: a sentence for each slower path that was taken, for the fit's record.
    """

    def __init__(self, joint: Joint, compile: bool = True) -> None:
        self.joint, self.layout, self._compile = joint, joint.layout, compile
        self.notes: list[str] = []
        self._compiled: dict[bool, Bound] = {}  # by whether it gives the point estimates' gradients
        self._compiling = threading.Lock()
        self._row_kernel: tuple[Launch | None, Tensor, Tensor, Tensor] | None = None

    def bind(
        self, unknowns: Tensor, gradient: Tensor, value: Tensor, estimate_gradients: Sequence[Tensor] = ()
    ) -> Launch:
        """A function that reads `unknowns` (size,) and fills `gradient` (size,) and `value` ().

        It also fills `estimate_gradients`, if given, for the model's point estimates. `value` is NaN if the
        model cannot be evaluated there, or if one of those gradients is not finite. Bind again if the point
        estimates are given other memory.
        """
        if not estimate_gradients and (kernel := self._bind_kernel(unknowns, gradient, value)):
            return as_graph([kernel], [gradient, value])[0]
        self._note_missed_kernel()
        parts = self.layout.split(unknowns)
        outputs = [*self.layout.split(gradient).values(), *estimate_gradients, value]
        if compiled := self._compiled_once(outputs, bool(estimate_gradients)):
            task = compiled.rebind([*parts.values(), *self.joint.point_estimates], outputs).task
            return as_graph([task], [gradient, value])[0]
        # Separate leaves spare autograd the splitting and joining of one long vector.
        leaves = {name: view.detach().requires_grad_() for name, view in parts.items()}
        inputs = [*leaves.values(), *(self.joint.point_estimates if estimate_gradients else ())]

        def evaluate() -> None:
            rule_out_capture()
            try:
                with torch.enable_grad(), safeguarded(unknowns):
                    density = self.joint.log_density(leaves)
                    slopes = torch.autograd.grad(density, inputs, materialize_grads=True)
            except NUMERICAL_ERRORS:
                value.fill_(torch.nan)
                return
            for output, result in zip(outputs, [*slopes, density.detach()], strict=True):
                output.copy_(result)
            for slope in estimate_gradients:
                value.add_(0 * slope.norm())

        return evaluate

    def _compiled_once(self, outputs: list[Tensor], with_estimates: bool) -> Bound | None:
        """None if the model must run eagerly."""
        with self._compiling:
            if self._compile and with_estimates not in self._compiled:
                # The caller's buffer may hold anything yet, so the check is made where the priors have mass.
                point = self.layout.split(self.joint.data.new_zeros(self.layout.size))
                for name, bulk in self.joint.priors.bulk.items():
                    point[name].copy_(bulk.median)
                function = partial(_gradients_and_value, self.joint, list(point), with_estimates)
                with unvalidated():
                    bound = bind(function, [*point.values(), *self.joint.point_estimates], outputs)
                self._compiled[with_estimates] = bound
                if bound.fallback:
                    self._compile = False
                    self.notes.append(
                        f"{self.joint.name} was not compiled, so it ran slowly: {bound.fallback}"
                    )
                    # Without kernels there has been a warning already.
                    if on_gpu(outputs[0]) and has_kernels(outputs[0]):
                        warnings.warn(self.notes[-1], RuntimeWarning, stacklevel=2)
            return self._compiled[with_estimates] if self._compile else None

    def log_densities(self, unknowns: Tensor, repeatedly: bool = False) -> Tensor:
        """(n,) at `unknowns` (n, size). Autograd reaches them, and the model's point estimates.

        Only a caller that comes back `repeatedly` has the model compiled.
        """
        estimates = self.joint.point_estimates
        if self._row_kernel is None:
            point, value = self.joint.data.new_empty(self.layout.size), self.joint.data.new_empty(())
            gradient = torch.empty_like(point)
            kernel = None if estimates else self._bind_kernel(point, gradient, value)
            self._row_kernel = kernel, point, gradient, value
        launch, point, gradient, value = self._row_kernel
        slopes = [gradient, *(x.new_empty(x.shape) for x in estimates)]
        if launch is None and repeatedly and self._compile:
            launch = self.bind(point, gradient, value, slopes[1:])
            if not estimates:
                self._row_kernel = launch, point, gradient, value
        if launch is None:
            self._note_missed_kernel()
            with safeguarded(unknowns):  # for a `log_joint` or a prior of the user's own
                return torch.stack([self.joint.log_density(self.layout.split(row)) for row in unknowns])
        values, by_row = (
            unknowns.new_empty(len(unknowns)),
            [x.new_empty(len(unknowns), *x.shape) for x in slopes],
        )
        for number, row in enumerate(unknowns.detach()):
            point.copy_(row)
            launch()
            for rows, result in zip([values, *by_row], [value, *slopes], strict=True):
                rows[number] = result
        return _KnownGradient.apply(values, unknowns, *estimates, *by_row)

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
                f"{self.joint.name} ran as torch code: its kernel serves only the unchanged model on the CPU"
            )
