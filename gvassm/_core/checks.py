"""Argument checks whose messages name the argument and the place."""

import operator
from collections.abc import Collection
from typing import Any

from torch import Tensor


def first_place(mask: Tensor) -> tuple[int, ...] | None:
    """The index of the first true entry."""
    return tuple(mask.nonzero()[0].tolist()) if mask.any() else None


def refuse_where(mask: Tensor, name: str, values: Tensor, requirement: str) -> None:
    """Raises a ValueError about the first entry of `values` that `mask` marks."""
    place = first_place(mask)
    if place is not None:
        index = f"[{', '.join(map(str, place))}]" if place else ""
        raise ValueError(f"{name}{index} is {values[place].item():g}, but {name} must be {requirement}")


def whole_number(name: str, value: Any, minimum: int) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}")
    return operator.index(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
