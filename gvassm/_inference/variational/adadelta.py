"""torch's Adadelta, with the update as one compiled pass over each parameter."""

import inspect
from functools import partial
from typing import Any

import torch
from torch import Tensor

from gvassm._core.backend import Launch, context, export, has_kernels, native


class FusedAdadelta(torch.optim.Adadelta):
    """A drop-in `torch.optim.Adadelta`, with the same arguments, updates and `state_dict`.

    Unless every parameter is a contiguous tensor that the kernels serve, torch takes the step.
    """

    # torch wraps this to hide it from its own compiler, and spends seconds importing that on the first call.
    add_param_group = inspect.unwrap(torch.optim.Adadelta.add_param_group)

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
        for group, parameter in trained(self):
            bind_update(self, group, parameter, None)()
            torch.autograd.graph.increment_version(parameter)
            self.state[parameter]["step"] += 1
        return loss

    def _is_fusable(self) -> bool:
        return all(
            not (group["differentiable"] or group["capturable"])
            and x.dtype in (torch.float32, torch.float64)
            and all(
                has_kernels(y) and y.layout == torch.strided and y.is_contiguous() for y in _buffers(self, x)
            )
            for group, x in trained(self)
        )


def trained(optimizer: FusedAdadelta) -> list[tuple[dict[str, Any], Tensor]]:
    """Each parameter that has a gradient, after its group."""
    return [(group, x) for group in optimizer.param_groups for x in group["params"] if x.grad is not None]


def _buffers(optimizer: FusedAdadelta, parameter: Any) -> list[Tensor]:
    state = optimizer.state[parameter]
    if not state:
        state["step"] = torch.zeros((), device="cpu")
        state["square_avg"], state["acc_delta"] = torch.zeros_like(parameter), torch.zeros_like(parameter)
    return [parameter.detach(), parameter.grad, state["square_avg"], state["acc_delta"]]


def bind_update(
    optimizer: FusedAdadelta, group: dict[str, Any], parameter: Tensor, guard: Tensor | None
) -> Launch:
    """The update at the present settings, without `step`'s overhead. A NaN in `guard` cancels it."""
    settings = [float(group[name]) for name in ("lr", "rho", "eps", "weight_decay")]
    buffers = [x.view(-1) for x in _buffers(optimizer, parameter)]
    if not has_kernels(parameter):
        arguments: list[Any] = [guard, *buffers, *settings, group["maximize"]]
        return partial(_reference_update, *arguments)
    capsules = [export(x) for x in (*buffers, guard)]
    return partial(native.adadelta, context(parameter), *capsules, *settings, bool(group["maximize"]))


def _reference_update(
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
