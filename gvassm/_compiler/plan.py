"""From a simplified graph to a native program."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from gvassm._compiler import graph, indexing, memory
from gvassm._compiler.graph import Node, View
from gvassm._compiler.indexing import Shape
from gvassm._compiler.loops import loop_steps
from gvassm._compiler.memory import Address, Layout, Memory, Step
from gvassm._compiler.schedule import Loop, Write, fuses, schedule

# Below this many multiplications, a matrix product is cheaper inside a loop that is running anyway.
_SMALLEST_PRODUCT = 64


class _Product(NamedTuple):
    """A write that is a matrix product, and the roles of its axes. Only `wide` varies along `column`."""

    wide: View
    narrow: View
    batch: list[int]
    rows: list[int]
    depth: list[int]
    column: int


def _other_axes(shape: Shape, *taken: int) -> list[int]:
    return [axis for axis, length in enumerate(shape) if length > 1 and axis not in taken]


def _copying(to: Address, source: Address) -> Step:
    along, across = to.fastest_axis(), source.fastest_axis()
    if along is not None and across is not None and along != across:
        batch = _other_axes(to.shape, along, across)
        return Step(
            "transpose", [to.access(batch, [across], [along]), source.access(batch, [along], [across])]
        )
    columns = [] if along is None else [along]
    accesses = [x.access([], _other_axes(to.shape, *columns), columns) for x in (source, to)]
    code = [("load", 0, 0, 0, 0, 1.0), ("store", 1, 0, 0, 0, 1.0)]
    return Step("loop", accesses, code, [0, len(accesses[0].columns)])


class _Planner:
    def __init__(self, nodes: list[Node]) -> None:
        self.memory = Memory(Layout(nodes))
        self.steps: list[Step] = []

    def place_input(self, node: Node) -> None:
        given = memory.row_major(node.shape, memory.FIRST_INPUT + node.detail)
        if self.memory.layout.is_row_major(node.shape):
            self.memory.buffers[node] = given
        else:
            whole = node.whole()
            self.steps.append(
                _copying(self.memory.address(whole), memory.address(given, whole.index, node.shape))
            )

    def place_output(self, view: View, number: int) -> Write | None:
        """Has the view's node live in the output if it can, and otherwise gives the copy that is needed."""
        node, axes = view.node, _other_axes(view.shape)
        if (
            node.operands
            and node not in self.memory.buffers
            and indexing.whole_axes(view.index, node.shape, view.shape) == axes
            and self.memory.layout.is_row_major(node.shape)
        ):
            buffer = self.memory.buffers[node] = memory.row_major(node.shape, number)
            buffer.is_sum = node.op == "scatter"
            return None
        target = Node("output", tuple(view.shape[axis] for axis in axes))
        self.memory.buffers[target] = memory.row_major(target.shape, number)
        value = View(node, target.shape, indexing.renumbered(view.index, axes))
        return Write(value, target, indexing.identity(target.shape))

    def _target(self, write: Write) -> Address:
        return memory.address(self.memory.buffer(write.target), write.place, write.value.shape)

    def _as_product(self, write: Write) -> _Product | None:
        value = write.value
        if (
            value.node.op != "mul"
            or not fuses(value)
            or value.ndim < 3
            or math.prod(value.shape) < _SMALLEST_PRODUCT
        ):
            return None
        target = self._target(write)
        column = target.fastest_axis()
        # Threads take different columns, so no other axis may move along the same axis of the target.
        if column is None or not any(terms == ((column, 1),) for _, terms in write.place):
            return None
        narrow, wide = sorted(value.node.operands, key=lambda x: column in indexing.moving_axes(x.index))
        across, along = self.memory.address(narrow).moves, self.memory.address(wide).moves
        others = _other_axes(value.shape, column)
        depth = [axis for axis in others if not target.moves[axis]]
        rows = [axis for axis in others if target.moves[axis] and not along[axis]]
        if across[column] or not along[column] or not depth or not rows:
            return None
        # A sum over a long series is better done as dot products.
        long = max(memory.LONG_ROW, 2 * value.shape[column])
        if any(across[axis] == along[axis] == 1 and value.shape[axis] >= long for axis in depth):
            return None
        return _Product(wide, narrow, [x for x in others if x not in depth + rows], rows, depth, column)

    def own_kernel(self, write: Write) -> Sequence[View]:
        if write.scale is not None:
            product = self._as_product(write)
            return product[:2] if product else ()
        value = write.value
        transposes = value.ndim > 1 and self.memory.address(value).fastest_axis() not in (
            None,
            value.ndim - 1,
        )
        return [value] if transposes else ()

    def add_write(self, write: Write) -> None:
        if write.scale is None:
            return self.steps.append(_copying(self._target(write), self.memory.address(write.value)))
        product = self._as_product(write)
        assert product is not None
        wide, narrow, batch, rows, depth, column = product
        source = self.memory.address(wide)
        if source.moves[column] != 1:
            shape = tuple(
                length if move else 1 for length, move in zip(wide.shape, source.moves, strict=True)
            )
            copy = self.memory.layout.buffer(shape, [*_other_axes(shape, column), column])
            to = Address(copy, 0, list(copy.strides), shape)
            self.steps.append(_copying(to, Address(source.buffer, source.start, source.moves, shape)))
            source = Address(copy, 0, to.moves, wide.shape)
        accesses = [
            self._target(write).access(batch, rows, [column]),
            source.access(batch, depth, [column]),
            self.memory.address(narrow).access(batch, rows, depth),
        ]
        self.steps.append(Step("contract", accesses, scale=write.scale))

    def add_matrices(self, node: Node) -> None:
        addresses = [self.memory.address(x) for x in (node.whole(), *node.operands)]
        *batch, row, column = range(len(node.shape))
        if node.op == "cholesky":
            return self.steps.append(Step("cholesky", [x.access(batch, [column], [row]) for x in addresses]))
        if node.op == "invert":
            return self.steps.append(Step("invert", [x.access(batch, [row], [column]) for x in addresses]))
        # Right-hand sides that share a matrix are solved together.
        solution, lower, given = addresses
        shared = [axis for axis in batch if not lower.moves[axis]]
        batch = [axis for axis in batch if axis not in shared]
        sides = [x.access(batch, [row], [*shared, column]) for x in (solution, given)]
        self.steps.append(Step("solve", [sides[0], lower.access(batch, [row], [column]), sides[1]]))


def plan(inputs: Sequence[Shape], outputs: Sequence[View], conditions: Sequence[View]) -> Any:
    """A program that fills the outputs with NaN if a factorisation fails or a scalar condition is not zero.

    A condition that is not a scalar is only evaluated.
    """
    nodes = graph.ancestry([*outputs, *conditions])
    planner = _Planner(nodes)
    for node in nodes:
        if node.op == "input":
            planner.place_input(node)
    first = memory.FIRST_INPUT + len(inputs)
    placed = [(x, planner.place_output(x, n)) for n, x in enumerate(outputs, first) if 0 not in x.shape]
    kept = [*conditions, *(view for view, copy in placed if copy is None)]
    for job in schedule(kept, [copy for _, copy in placed if copy], planner.own_kernel):
        if isinstance(job, Loop):
            planner.steps += loop_steps(job, planner.memory)
        elif isinstance(job, Write):
            planner.add_write(job)
        else:
            planner.add_matrices(job)
    for condition in conditions:
        if not condition.shape:
            planner.steps.append(Step("require", [planner.memory.address(condition).access([], [], [])]))
    sizes = [list(map(math.prod, shapes)) for shapes in (inputs, [view.shape for view in outputs])]
    return planner.memory.program(planner.steps, *sizes)
