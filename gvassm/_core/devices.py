"""Tells a GPU's tensors from the CPU's. Tests have the CPU stand in for a GPU by emptying `_HOSTS`."""

from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor

from gvassm._core.backend import holds_data

_HOSTS = {"cpu"}


def on_gpu(tensor: Tensor) -> bool:
    """Whether work on it is queued, so that reading a value makes Python wait."""
    return tensor.device.type not in _HOSTS and holds_data(tensor)


def on_cpu() -> AbstractContextManager:
    """For the algorithms that work there, wherever new tensors would go otherwise."""
    # An older `get_default_device` does not see `with torch.device(...)`.
    return nullcontext() if torch.empty(0).is_cpu else torch.device("cpu")
