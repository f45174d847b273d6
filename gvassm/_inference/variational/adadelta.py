"""torch's Adadelta, with the update as one compiled pass over each parameter."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from gvassm._core.backend import context, export, has_kernels, native


class FusedAdadelta(torch.optim.Adadelta):
    """A drop-in `torch.optim.Adadelta`, with the same arguments, updates and `state_dict`.

    Unless every parameter is a contiguous tensor that the kernels serve, torch takes the step.
    """

    def step(self, closure: Any = None) -> Any:
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        if not self._is_fusable():
            plain_step: Any = torch.optim.Adadelta.step
            # torch wraps each class's step in the user's hooks, which have already been called.
            (plain_step.__wrapped__ if hasattr(plain_step, "hooked") else plain_step)(self)
            return loss
        for group, parameter in self._active():
            self._bind(group, parameter, None)()
            torch.autograd.graph.increment_version(parameter)
            self.state[parameter]["step"] += 1
        return loss

    def _active(self) -> list[tuple[dict[str, Any], Tensor]]:
        return [(group, x) for group in self.param_groups for x in group["params"] if x.grad is not None]

    def _is_fusable(self) -> bool:
        return all(
            not (group["differentiable"] or group["capturable"])
            and x.dtype in (torch.float32, torch.float64)
            and all(
                has_kernels(y) and y.layout == torch.strided and y.is_contiguous() for y in self._buffers(x)
            )
            for group, x in self._active()
        )

    def _buffers(self, parameter: Any) -> list[Tensor]:
        state = self.state[parameter]
        if not state:
            state["step"] = torch.zeros((), device="cpu")
            state["square_avg"], state["acc_delta"] = torch.zeros_like(parameter), torch.zeros_like(parameter)
        return [parameter.detach(), parameter.grad, state["square_avg"], state["acc_delta"]]

    def _bind(self, group: dict[str, Any], parameter: Tensor, guard: Tensor | None) -> Callable[[], None]:
        """The update at the present settings, without `step`'s overhead. A NaN in `guard` cancels it."""
        settings = [float(group[name]) for name in ("lr", "rho", "eps", "weight_decay")]
        buffers = [x.view(-1) for x in self._buffers(parameter)]
        if not has_kernels(parameter):
            arguments: list[Any] = [guard, *buffers, *settings, group["maximize"]]
            return partial(_guarded_twin, *arguments)
        capsules = [export(x) for x in (*buffers, guard)]
        return partial(native.adadelta, context(parameter), *capsules, *settings, bool(group["maximize"]))


def _guarded_twin(
    guard: Any,
    parameter: Tensor,
    gradient: Tensor,
    squares: Tensor,
    updates: Tensor,
    rate: float,
    rho: float,
    eps: float,
    weight_decay: float,
    maximize: bool,
) -> None:
    slope = (-gradient if maximize else gradient) + weight_decay * parameter
    new_squares = rho * squares + (1 - rho) * slope.square()
    update = ((updates + eps) / (new_squares + eps)).sqrt() * slope
    results = parameter - rate * update, new_squares, rho * updates + (1 - rho) * update.square()
    for old, new in zip((parameter, squares, updates), results, strict=True):
        torch.where(guard.isfinite(), new, old, out=old)
