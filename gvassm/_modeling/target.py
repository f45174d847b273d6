"""The log joint and its gradient, bound once to buffers and then called in every step."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from gvassm._modeling.model import StateSpaceModel

# What torch raises for a value that is out of range, as opposed to a mistake in the code.
NUMERICAL_ERRORS = (ValueError, torch.linalg.LinAlgError)


def point_estimates(model: StateSpaceModel) -> list[Tensor]:
    return [parameter for parameter in model.parameters() if parameter.requires_grad]


def bind_gradient(
    model: StateSpaceModel,
    unknowns: Tensor,
    gradient: Tensor,
    value: Tensor,
    estimate_gradients: Sequence[Tensor] = (),
    compile: bool = False,
) -> Callable[[], None]:
    """A function that reads `unknowns` (size,) and fills `gradient` (size,) and `value` ().

    It also fills `estimate_gradients`, if given, for the model's point estimates. `value` is NaN if the
    model cannot be evaluated there, or if one of those gradients is not finite.
    """
    if not estimate_gradients and (kernel := model._bind_kernel(unknowns, gradient, value)):
        return kernel
    layout = model._layout
    # Separate leaves spare autograd the splitting and joining of one long vector.
    leaves = {name: view.detach().requires_grad_() for name, view in layout.split(unknowns).items()}
    inputs = [*leaves.values(), *(point_estimates(model) if estimate_gradients else ())]
    outputs = [*layout.split(gradient).values(), *estimate_gradients, value]
    log_density = torch.compile(model._log_density) if compile else model._log_density

    def evaluate() -> None:
        try:
            with torch.enable_grad():
                density = log_density(leaves)
                slopes = torch.autograd.grad(density, inputs, materialize_grads=True)
        except NUMERICAL_ERRORS:
            value.fill_(torch.nan)
            return
        torch._foreach_copy_(outputs, [*slopes, density.detach()])
        if estimate_gradients:
            value.add_(torch.stack(torch._foreach_norm(list(estimate_gradients))).sum() * 0)

    return evaluate
