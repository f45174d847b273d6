"""A function of tensors, bound once to buffers and then called many times."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

# What torch raises for a value that is out of range, as opposed to a mistake in the code.
NUMERICAL_ERRORS = (ValueError, torch.linalg.LinAlgError)

Function = Callable[..., Sequence[Tensor]]


class Bound:
    """Each call reads the inputs' present values and fills the outputs.

    `fallback` is None if the function was compiled, and otherwise says why it runs eagerly.
    """

    def __init__(
        self, function: Function, inputs: Sequence[Tensor], outputs: Sequence[Tensor], fallback: str | None
    ) -> None:
        self._function, self._inputs, self._outputs = function, list(inputs), list(outputs)
        self.fallback = fallback

    def __call__(self) -> None:
        try:
            with torch.enable_grad():
                results = self._function(*(x.detach().requires_grad_() for x in self._inputs))
        except NUMERICAL_ERRORS:
            for output in self._outputs:
                output.fill_(torch.nan)
            return
        for output, result in zip(self._outputs, results, strict=True):
            output.copy_(result.detach())


def bind(
    function: Function, inputs: Sequence[Tensor], outputs: Sequence[Tensor], compile: bool = True
) -> Bound:
    """Binds `function(*inputs)`, which returns tensors shaped like `outputs`, to these contiguous buffers.

    The function gets detached leaves that require gradients. A numerical breakdown gives NaN.
    """
    return Bound(function, inputs, outputs, "compiling is switched off")
