"""Constant padding that works alike in every torch that we support."""

from collections.abc import Sequence

import torch
from torch import Tensor


def pad(x: Tensor, widths: Sequence[int], value: float | None = None) -> Tensor:
    """`torch.nn.functional.pad`, whose older versions refuse an axis that is empty and stays so."""
    shape = list(x.shape)
    for place, width in enumerate(widths):
        shape[-1 - place // 2] += width
    return x.reshape(shape) if 0 in shape else torch.nn.functional.pad(x, tuple(widths), value=value)
