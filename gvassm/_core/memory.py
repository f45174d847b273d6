"""Keeps a job within memory, or refuses it before the operating system kills the process for it."""

import ctypes
import os
from contextlib import suppress
from pathlib import Path

import torch

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_NEVER_REFUSED = 2**26


def capacity(device: torch.device) -> int:
    """The bytes of memory that this process could hope to use on the device."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def require_memory(
    needed: int, job: str, device: torch.device, remedy: str = "Use fewer rows, series or factors"
) -> None:
    if needed > _NEVER_REFUSED and needed > (available := capacity(device)):
        raise MemoryError(
            f"{job} needs about {needed / 1e9:,.1f} GB of memory, "
            f"and there are {available / 1e9:,.1f} GB. {remedy}"
        )


def return_freed_memory() -> None:
    """Has glibc give its free pages back. It keeps them otherwise, in holes too small for a fit's buffers."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(ctypes.c_size_t(0))
