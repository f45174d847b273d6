"""Turns a scheduled loop into instructions, and decides how to run through its entries."""

import math
from collections import Counter, defaultdict
from typing import Any

import numpy as np

from gvassm._compiler import graph, memory
from gvassm._compiler.graph import Node, View
from gvassm._compiler.memory import Access, Address, Buffer, Memory, Step
from gvassm._compiler.schedule import Loop, Write, fuses

# Rough costs, in cycles, of reaching one entry that does not follow the last, and of starting on a row.
_SCATTERED_COST, _ROW_COST = 1.5, 10.0
# Threads share a loop in parts of at least this many entries, and with rows no shorter than this.
_SMALLEST_PART, _SHORTEST_SHARED_ROW = 1 << 14, 128
# Only every other part runs at once, so fewer than four are of no use.
_FEWEST_PARTS, _MOST_PARTS = 4, 64

_ONE = graph.full((), 1.0).node


class _Code:
    """A loop's instructions, first on numbered values and then on as few slots as will hold them."""

    def __init__(self, loop: Loop, store: Memory) -> None:
        self._loop, self._memory = loop, store
        self._values: dict[Any, int] = {}
        self._lines: list[tuple[str, int, list[int], float]] = []  # (op, access, operands, scale)
        self.addresses: list[Address] = []
        self.written: dict[int, Write] = {}
        views = [x for node in loop.computed for x in node.operands]
        self._uses = Counter(x.node for x in [*views, *(write.value for write in loop.writes)])
        self._sums = Counter(write.value.node for write in loop.writes if write.scale is not None)
        # In the graph's order, which is close to the order of use.
        for write in sorted(loop.writes, key=lambda write: write.value.node.number):
            self._write(write)

    def _is_product(self, view: View) -> bool:
        return view.node.op == "mul" and fuses(view) and view.node in self._loop.computed

    def _form(self, node: Node) -> tuple[str, tuple[View, ...]]:
        if node.op == "add":
            for product, other in (node.operands, node.operands[::-1]):
                if self._is_product(product) and self._uses[product.node] == 1:
                    return "multiply_add", (*product.node.operands, other)
        return node.op, node.operands

    def _line(self, op: str, access: Address | None, operands: list[int], scale: float = 1.0) -> int:
        if access is not None:
            self.addresses.append(access)
        self._lines.append((op, len(self.addresses) - 1, operands, scale))
        return len(self._lines) - 1

    def _value(self, wanted: View) -> int:
        pending = [wanted]
        while pending:
            view = pending[-1]
            if view.key in self._values:
                pending.pop()
            elif not (fuses(view) and view.node in self._loop.computed):
                self._values[view.key] = self._line("load", self._memory.address(view), [])
            else:
                op, operands = self._form(view.node)
                if missing := [x for x in operands if x.key not in self._values]:
                    pending += sorted(missing, key=fuses)  # Loads come last, so that they are held briefly.
                else:
                    operand_values = [self._values[x.key] for x in operands]
                    self._values[view.key] = (
                        operand_values[0] if op == "copy" else self._line(op, None, operand_values)
                    )
        return self._values[wanted.key]

    def _write(self, write: Write) -> None:
        value = write.value
        if write.scale is None:
            operands = [self._value(value)]
        elif self._is_product(value) and self._uses[value.node] == self._sums[value.node]:
            operands = [self._value(factor) for factor in value.node.operands]
        else:
            operands = [self._value(value), self._value(View(_ONE, value.shape, ()))]
        target = memory.address(self._memory.buffer(write.target), write.place, value.shape)
        self.written[len(self.addresses)] = write
        self._line("store" if write.scale is None else "accumulate", target, operands, write.scale or 0.0)

    def instructions(self) -> list[tuple[str, int, int, int, int, float]]:
        last_use = {value: number for number, line in enumerate(self._lines) for value in line[2]}
        slots: dict[int, int] = {}
        free: list[int] = []
        code, count = [], 0
        for number, (op, access, operands, scale) in enumerate(self._lines):
            a, b, c = [*(slots[value] for value in operands), 0, 0, 0][:3]
            if op in ("store", "accumulate"):
                code.append((op, access, a, b, c, scale))
            else:
                slots[number], count = (free.pop(), count) if free else (count, count + 1)
                code.append((op, slots[number], access if op == "load" else a, b, c, scale))
            free += [slots[value] for value in dict.fromkeys(operands) if last_use[value] == number]
        return code


def _cost(addresses: list[Address], order: list[int]) -> float:
    """For each entry, if the axes run in this order."""
    shape, cost = addresses[0].shape, 0.0
    dense = graph.row_major_strides(tuple(shape[axis] for axis in order))
    for address in addresses:
        moves = [address.moves[axis] for axis in order]
        if any(moves) and moves != dense:
            cost += _ROW_COST / shape[order[-1]] + (moves[-1] not in (0, 1)) * _SCATTERED_COST
    return cost


def _keeps_parts_apart(writes: list[Write], axis: int, length: int) -> bool:
    """Whether parts of this length along `axis` share entries of one target with their neighbours at most."""
    for coordinates in zip(*(write.place for write in writes), strict=True):
        offsets = [offset for offset, _ in coordinates]
        if all(terms == ((axis, 1),) for _, terms in coordinates) and max(offsets) - min(offsets) <= length:
            return True
    return False


def _sharing(loop: Loop, order: list[int], store: Memory) -> tuple[int, int, list[Node]] | None:
    """The axis to split, the number of parts, and the targets of which each part needs its own copy."""
    size = math.prod(loop.shape)
    if size < _FEWEST_PARTS * _SMALLEST_PART:
        return None
    by_target = defaultdict(list)
    for write in loop.writes:
        by_target[write.target].append(write)
    for axis in sorted({order[0], order[-1]}, key=lambda axis: -loop.shape[axis]):
        length = loop.shape[axis]
        parts = min(
            size // _SMALLEST_PART, _MOST_PARTS, length // (_SHORTEST_SHARED_ROW if axis == order[-1] else 1)
        )
        if parts >= _FEWEST_PARTS:
            shortest = length // parts - (memory.LINE if axis == order[-1] else 0)
            private = [x for x, writes in by_target.items() if not _keeps_parts_apart(writes, axis, shortest)]
            if sum(store.buffer(x).size for x in private) * parts <= size // 4:
                return axis, parts, private
    return None


def _copies(total: Buffer, parts: int) -> Buffer:
    """Each on cache lines of its own."""
    stride = memory.whole_lines(total.size)
    return Buffer([stride, 1], parts * stride, is_sum=True)


def _adding_up(copies: Buffer, total: Buffer, parts: int, store: Memory) -> Step:
    shape = parts, total.size
    addresses = [
        Address(copies, 0, list(copies.strides), shape),
        store.address(View(_ONE, shape, ())),
        Address(total, 0, [0, 1], shape),
    ]
    code = [("load", 0, 0, 0, 0, 1.0), ("load", 1, 1, 0, 0, 1.0), ("accumulate", 2, 0, 1, 0, 1.0)]
    return Step("loop", [address.access([], [0], [1]) for address in addresses], code, [0, total.size])


def loop_steps(loop: Loop, store: Memory) -> list[Step]:
    code, usual = _Code(loop, store), store.layout.order(loop.shape)
    order = usual
    if len(usual) > 1:
        orders = [[*(other for other in usual if other != axis), axis] for axis in reversed(usual)]
        order = min(orders, key=lambda order: _cost(code.addresses, order))
    accesses = [address.access([], order[:-1], order[-1:]) for address in code.addresses]
    step = Step("loop", accesses, code.instructions(), [0, len(accesses[0].columns)])
    if (sharing := _sharing(loop, order, store)) is None:
        return [step]

    axis, parts, private = sharing
    length, step.splits_rows = loop.shape[axis], axis != order[-1]
    cuts = [length * part // parts for part in range(parts)]
    if step.splits_rows:
        step.bounds = [cut * len(accesses[0].rows) // length for cut in [*cuts, length]]
    else:
        step.bounds = [*(cut - cut % memory.LINE for cut in cuts), length]
    copies = {target: _copies(store.buffer(target), parts) for target in private}
    for number, (buffer, start, _, rows, columns) in enumerate(accesses):
        own = copies.get(code.written[number].target) if number in code.written else None
        batch = np.arange(parts) * (own.strides[0] if own else 0)
        accesses[number] = Access(own or buffer, start, batch, rows, columns)
    return [step, *(_adding_up(own, store.buffer(target), parts, store) for target, own in copies.items())]
