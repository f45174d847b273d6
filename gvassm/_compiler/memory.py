"""Where each node's entries lie, and the steps that address them. csrc/replay/program.h is the contract."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from gvassm._compiler import graph, indexing
from gvassm._compiler.graph import Node, View
from gvassm._compiler.indexing import Index, Move, Shape
from gvassm._core.backend import native

SCRATCH, CONSTANTS, FIRST_INPUT = range(3)

LINE = 8  # entries in a cache line
# A row this long repays the cost of starting on it.
LONG_ROW = 32
# Rows this long get tiles to themselves, so padding them to whole cache lines does no harm.
_PADDED_ROW = 256
# The first axis is usually time. It is the fastest unless another is this many times as long.
_TIME_PREFERENCE = 4
# Sums up to this size lie together, and one step clears them all.
_SMALL_SUM = 64


@dataclass(eq=False)
class Buffer:
    strides: Sequence[int]
    size: int
    number: int = SCRATCH
    start: int = 0
    is_sum: bool = False  # whether it must be cleared before its first use


class Address(NamedTuple):
    """Where a view's entries lie: a start, and a move for each of its axes."""

    buffer: Buffer
    start: int
    moves: list[Move]
    shape: Shape

    def offsets(self, axes: Sequence[int]) -> np.ndarray:
        """Of every combination of these axes, with the last running fastest."""
        lines = [indexing.positions_of(self.moves[axis], self.shape[axis]) for axis in axes]
        return lines[0] if len(lines) == 1 else np.ravel(sum(np.ix_(*lines)))

    def access(self, batch: Sequence[int], rows: Sequence[int], columns: Sequence[int]) -> "Access":
        tables = [self.offsets(axes) if axes else _ORIGIN for axes in (batch, rows, columns)]
        return Access(self.buffer, self.start, *tables)

    def fastest_axis(self) -> int | None:
        return self.moves.index(1) if 1 in self.moves else None


class Access(NamedTuple):
    buffer: Buffer
    start: int
    batch: np.ndarray
    rows: np.ndarray
    columns: np.ndarray


_ORIGIN = np.zeros(1, np.int64)


@dataclass
class Step:
    kind: str
    accesses: list[Access]
    code: list[tuple[str, int, int, int, int, float]] = field(default_factory=list)
    bounds: Sequence[int] = ()
    splits_rows: bool = False
    scale: float = 1.0


def address(buffer: Buffer, index: Index, shape: Shape) -> Address:
    start, moves = 0, list[Any]([0] * len(shape))
    for stride, (offset, terms) in zip(buffer.strides, index, strict=True):
        start += stride * offset
        for axis, move in terms:
            if isinstance(move, int) and isinstance(moves[axis], int):
                moves[axis] += stride * move
            else:
                before, more = (indexing.positions_of(x, shape[axis]) for x in (moves[axis], move))
                moves[axis] = (before + stride * more).tobytes()
    return Address(buffer, start, moves, shape)


def row_major(shape: Shape, number: int = SCRATCH) -> Buffer:
    return Buffer(graph.row_major_strides(shape), math.prod(shape), number)


def _suits_row_major(index: Index, source: Shape, shape: Shape) -> bool:
    if len(shape) < 2 or math.prod(shape) < 2 * LONG_ROW:
        return True
    moves = address(row_major(source), index, shape).moves
    if shape[-1] >= LONG_ROW:
        return moves[-1] in (0, 1)
    return not any(moves) or moves == graph.row_major_strides(shape)


class Layout:
    """The order of every node's axes in memory.

    Row-major order spares transposing the inputs and outputs. But a column of a narrow panel, or the
    neighbours of a site, can be read with vector instructions only if time runs fastest.
    """

    def __init__(self, nodes: Sequence[Node]) -> None:
        uses = [(x.index, x.node.shape, x.shape) for node in nodes for x in node.operands if x.index]
        for node in nodes:
            if node.op == "scatter":
                uses += [(term.place, node.shape, term.value.shape) for term in node.terms()]
        self._row_major = all(_suits_row_major(*use) for use in set(uses))
        # Axes are known by their lengths. Those that are gathered from or to should not be the fastest.
        self._gathered = {
            length
            for index, source, shape in uses
            for own, (_, terms) in zip(source, index, strict=True)
            for axis, move in terms
            if isinstance(move, bytes) and len(source) > 1
            for length in (own, shape[axis])
        }

    def order(self, shape: Shape) -> list[int]:
        """The axes longer than 1, from the slowest to the fastest."""
        axes = [axis for axis, length in enumerate(shape) if length > 1]
        if self._row_major or len(axes) < 2:
            return axes

        def merit(axis: int) -> float:
            length = min(shape[axis], LINE) if shape[axis] in self._gathered else shape[axis]
            return length * (_TIME_PREFERENCE if axis == axes[0] else 1)

        fastest = max(axes, key=merit)
        return [*(axis for axis in reversed(axes) if axis != fastest), fastest]

    def is_row_major(self, shape: Shape) -> bool:
        return (order := self.order(shape)) == sorted(order)

    def buffer(self, shape: Shape, order: Sequence[int] | None = None) -> Buffer:
        strides, size = [0] * len(shape), 1
        for axis in reversed(self.order(shape) if order is None else order):
            strides[axis] = size
            size = (
                whole_lines(shape[axis]) if size == 1 and shape[axis] >= _PADDED_ROW else size * shape[axis]
            )
        return Buffer(strides, size)


def whole_lines(size: int) -> int:
    return -(-size // LINE) * LINE


class Memory:
    """Gives each node a buffer when it is first asked for."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.buffers: dict[Node, Buffer] = {}
        self._constants: list[np.ndarray] = []
        self._constants_size = 0

    def buffer(self, node: Node) -> Buffer:
        if node not in self.buffers:
            # The solver works along the right-hand sides.
            buffer = row_major(node.shape) if node.op == "solve" else self.layout.buffer(node.shape)
            self.buffers[node], buffer.is_sum = buffer, node.op == "scatter"
            if node.op == "constant":
                buffer.number, buffer.start = CONSTANTS, self._constants_size
                self._constants.append(block := np.zeros(whole_lines(buffer.size)))
                self._constants_size += len(block)
                strides = [block.itemsize * stride for stride in buffer.strides]
                np.ndarray(node.shape, block.dtype, block, strides=strides)[...] = node.detail
        return self.buffers[node]

    def address(self, view: View) -> Address:
        return address(self.buffer(view.node), view.index, view.shape)

    def program(self, steps: list[Step], inputs: Sequence[int], outputs: Sequence[int]) -> Any:
        """The native program, for inputs and outputs of these sizes."""
        steps = _with_clearing(steps)
        scratch = _allocate(steps)
        listed = [
            (x.kind, list(map(_listed, x.accesses)), x.code, _table(x.bounds), x.splits_rows, x.scale)
            for x in steps
        ]
        return native.Program(
            listed, scratch, b"".join(x.data for x in self._constants), _table(inputs), _table(outputs)
        )


def _table(offsets: Any) -> bytes:
    return np.asarray(offsets, np.int64).tobytes()


def _listed(access: Access) -> tuple[int, bytes, bytes, bytes]:
    buffer, start, batch, rows, columns = access
    return buffer.number, _table(batch + (buffer.start + start)), _table(rows), _table(columns)


def _clearing(buffer: Buffer) -> Step:
    return Step("zero", [Access(buffer, 0, _ORIGIN, _ORIGIN, np.array([0, buffer.size - 1]))])


def _with_clearing(steps: list[Step]) -> list[Step]:
    """Clears each large sum just before it is begun, and moves the small ones into one buffer."""
    shared, places, seen = Buffer((), 0), dict[Buffer, int](), set()
    cleared = []
    for step in steps:
        for number, (buffer, start, *tables) in enumerate(step.accesses):
            if buffer.is_sum and buffer.number == SCRATCH and buffer.size <= _SMALL_SUM:
                if buffer not in places:
                    places[buffer] = shared.size
                    shared.size += buffer.size
                step.accesses[number] = Access(shared, places[buffer] + start, *tables)
            elif buffer.is_sum and buffer not in seen:
                seen.add(buffer)
                cleared.append(_clearing(buffer))
        cleared.append(step)
    return [_clearing(shared), *cleared] if places else cleared


def _allocate(steps: list[Step]) -> int:
    """Places the scratch buffers, reusing spent ones of about their size. Returns the total."""
    used = [dict.fromkeys(x.buffer for x in step.accesses if x.buffer.number == SCRATCH) for step in steps]
    last_use = {buffer: number for number, buffers in enumerate(used) for buffer in buffers}
    spent: list[tuple[int, int]] = []  # (start, size), the most recent and so the warmest last
    held: dict[Buffer, tuple[int, int]] = {}
    total = 0
    for number, buffers in enumerate(used):
        for buffer in buffers:
            if buffer not in held:
                size = whole_lines(buffer.size)
                place = next((x for x in reversed(spent) if size <= x[1] < 2 * size), None)
                if place:
                    spent.remove(place)
                else:
                    place, total = (total, size), total + size
                held[buffer], buffer.start = place, place[0]
        spent += [held[buffer] for buffer in buffers if last_use[buffer] == number]
    return total
