"""Where each unknown sits in the flat, unconstrained vector that a family approximates."""

import math
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

from torch import Tensor


@dataclass(frozen=True)
class Static:
    name: str
    shape: tuple[int, ...]  # on the natural scale
    free_shape: tuple[int, ...]  # on the unconstrained scale
    support: dict[str, Any] | None  # from supports.describe

    @property
    def size(self) -> int:
        return math.prod(self.free_shape)


@dataclass(frozen=True)
class Layout:
    """All that a family knows of a model. The vector is [state | auxiliary variables | static parameters].

    Static parameters go from the largest to the smallest, so that ties to the small ones form an arrow.
    """

    rows: int  # of data
    sites: int  # entries in a state
    presample: bool  # whether there is a state before the first row
    auxiliary: str | None  # the name of the (rows, sites) auxiliary variables
    statics: tuple[Static, ...]  # in the order declared
    ties: tuple[tuple[str, str], ...] | None
    # Of each positive or bounded panel, from `supports.describe`. The vector holds its unconstrained values.
    supports: dict[str, Any] = field(default_factory=dict)

    @property
    def times(self) -> int:
        return self.rows + self.presample

    @property
    def auxiliary_times(self) -> int:
        return self.rows if self.auxiliary else 0

    @property
    def state_size(self) -> int:
        return self.times * self.sites

    @property
    def static_start(self) -> int:
        return self.state_size + self.auxiliary_times * self.sites

    @property
    def size(self) -> int:
        return self.static_start + sum(static.size for static in self.statics)

    @cached_property
    def panels(self) -> dict[str, tuple[int, ...]]:
        """The shapes of the unknowns that vary in time."""
        auxiliary = {self.auxiliary: (self.rows, self.sites)} if self.auxiliary else {}
        return {"state": (self.times, self.sites), **auxiliary}

    @cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The unconstrained shape of each unknown, in the vector's order."""
        by_size = sorted(self.statics, key=lambda static: -static.size)
        return self.panels | {static.name: static.free_shape for static in by_size}

    @cached_property
    def slices(self) -> dict[str, slice]:
        places, start = {}, 0
        for name, shape in self.shapes.items():
            places[name] = slice(start, start := start + math.prod(shape))
        return places

    def split(self, vector: Tensor) -> dict[str, Tensor]:
        """Views of `vector` (..., size), by name."""
        return _split(vector, self.shapes)

    def split_statics(self, vector: Tensor) -> dict[str, Tensor]:
        """The same for the vector's last part (..., size - static_start)."""
        return _split(vector, {name: shape for name, shape in self.shapes.items() if name not in self.panels})

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Layout":
        statics = tuple(
            Static(entry["name"], tuple(entry["shape"]), tuple(entry["free_shape"]), entry["support"])
            for entry in saved["statics"]
        )
        ties = None if saved["ties"] is None else tuple((one, other) for one, other in saved["ties"])
        return cls(
            saved["rows"],
            saved["sites"],
            saved["presample"],
            saved["auxiliary"],
            statics,
            ties,
            saved.get("supports", {}),
        )


def _split(vector: Tensor, shapes: dict[str, tuple[int, ...]]) -> dict[str, Tensor]:
    pieces = vector.split([math.prod(shape) for shape in shapes.values()], -1) if shapes else ()
    pairs = zip(shapes.items(), pieces, strict=True)
    return {name: piece.view((*vector.shape[:-1], *shape)) for (name, shape), piece in pairs}
