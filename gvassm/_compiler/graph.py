"""The graph that a trace makes. Every number in it is a float64, and truth values are 0 and 1.

A `Node` computes an array. Its operands are `View`s of other nodes, so moving data about needs no node. The
reverse of a view is the node "scatter", which adds its operands into zeros: sums, joins and pads are that.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gvassm._compiler import indexing
from gvassm._compiler.indexing import Index, Shape

# Every other node is elementwise, and has its operands' shape.
STRUCTURAL = frozenset({"input", "constant", "scatter", "cholesky", "solve", "invert"})

_numbers = itertools.count()


class Unsupported(Exception):
    """The function cannot be compiled. The message completes "it ...", as in "calls .item()"."""


class Node:
    """`detail` is an input's position, a constant's array, or a scatter's (index, scale) for each operand.

    "cholesky" takes (..., n, n). "solve" takes a lower triangular (..., n, n) and a (..., n, m).
    "invert" gives (..., n, n + 2): the inverse, and columns that repeat log |det| and the determinant's sign.
    """

    __slots__ = ("detail", "number", "op", "operands", "shape")

    def __init__(self, op: str, shape: Shape, operands: Sequence["View"] = (), detail: Any = None) -> None:
        self.op, self.shape, self.operands, self.detail = op, shape, tuple(operands), detail
        self.number = next(_numbers)  # Operands are always older.

    def whole(self) -> "View":
        return View(self, self.shape, indexing.identity(self.shape))

    def terms(self) -> list["Term"]:
        return [Term(value, *place) for value, place in zip(self.operands, self.detail, strict=True)]


class View:
    """The entries of a node that an index picks. Arithmetic on views makes nodes."""

    __slots__ = ("index", "node", "shape")

    def __init__(self, node: Node, shape: Shape, index: Index) -> None:
        self.node, self.shape, self.index = node, shape, index

    @property
    def key(self) -> tuple[Node, Shape, Index]:
        return self.node, self.shape, self.index

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def is_whole(self) -> bool:
        return self.shape == self.node.shape and self.index == indexing.identity(self.shape)

    def pick(self, index: Index, shape: Shape) -> "View":
        if 0 in shape:
            return full(shape, 0.0)
        composed = indexing.compose(self.index, index, shape) if self.index else ()
        if composed is None:
            return View(Node("copy", self.shape, [self]), shape, index)
        return View(self.node, shape, composed)

    def spread(self, axes: Sequence[int], shape: Shape) -> "View":
        """With its own axes at these places in `shape`, and broadcast along the rest."""
        return self.pick(tuple(map(indexing.along, axes, self.shape)), shape)

    def expand(self, shape: Shape) -> "View":
        return self if shape == self.shape else self.spread(range(len(shape) - self.ndim, len(shape)), shape)

    def permute(self, order: Sequence[int]) -> "View":
        return self.spread(
            [order.index(axis) for axis in range(self.ndim)], tuple(self.shape[a] for a in order)
        )

    def transpose(self) -> "View":
        return self.permute([*range(self.ndim - 2), self.ndim - 1, self.ndim - 2])

    def unsqueeze(self, axis: int) -> "View":
        axis %= self.ndim + 1
        places = [a + (a >= axis) for a in range(self.ndim)]
        return self.spread(places, (*self.shape[:axis], 1, *self.shape[axis:]))

    def narrow(self, axis: int, start: int, length: int, stride: int = 1) -> "View":
        shape = resized(self.shape, axis, length)
        moved = indexing.along(axis, length, start, stride)
        return self.pick(indexing.replaced(indexing.identity(shape), axis, moved), shape)

    def flip(self, *axes: int) -> "View":
        for axis in axes:
            length = self.shape[axis]
            self = self.narrow(axis % self.ndim, length - 1, length, -1)
        return self

    def take(self, positions: np.ndarray) -> "View":
        """The entries at these row-major positions."""
        if not positions.size:
            return full(positions.shape, 0.0)
        if (index := indexing.from_positions(self.shape, positions)) is not None:
            return self.pick(index, positions.shape)
        return self.take(positions.ravel()).reshape(positions.shape)

    def strided(self, shape: Shape, strides: Sequence[int], offset: int = 0) -> "View":
        index = indexing.from_strides(self.shape, shape, strides, offset)
        return self.take(positions(shape, strides, offset)) if index is None else self.pick(index, shape)

    def reshape(self, shape: Shape) -> "View":
        if shape == self.shape or 0 in shape:
            return self if shape == self.shape else full(shape, 0.0)
        return self.strided(shape, row_major_strides(shape))

    def sum(self, axes: Iterable[int], keep: bool = False) -> "View":
        summed = {axis % self.ndim for axis in axes}
        kept = [(1 if a in summed else n, a) for a, n in enumerate(self.shape) if keep or a not in summed]
        return scatter(tuple(n for n, _ in kept), [Term(self, tuple(indexing.along(a, n) for n, a in kept))])

    def __matmul__(self, other: "View") -> "View":
        """The planner finds the products that are worth a kernel of their own."""
        return (self.unsqueeze(-1) * other.unsqueeze(-3)).sum([-2])

    def __neg__(self) -> "View":
        return apply("mul", self, -1.0)

    def __add__(self, other: "Operand") -> "View":
        return apply("add", self, other)

    def __sub__(self, other: "Operand") -> "View":
        return apply("sub", self, other)

    def __rsub__(self, other: float) -> "View":
        return apply("sub", other, self)

    def __mul__(self, other: "Operand") -> "View":
        return apply("mul", self, other)

    def __truediv__(self, other: "Operand") -> "View":
        return apply("div", self, other)

    def __rtruediv__(self, other: float) -> "View":
        return apply("div", other, self)

    __radd__, __rmul__ = __add__, __mul__


Operand = View | float


class Term(NamedTuple):
    """Adds `scale` times each entry of `value` to the entry of a scatter that `index` picks for it."""

    value: View
    place: Index
    scale: float = 1.0


def resized(shape: Shape, axis: int, length: int) -> Shape:
    return (*shape[:axis], length, *shape[axis + 1 :])


def row_major_strides(shape: Shape) -> list[int]:
    return [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]


def positions(shape: Shape, strides: Sequence[int], offset: int) -> np.ndarray:
    return np.asarray(sum(np.ix_(*map(indexing.positions_of, strides, shape)), offset))


def constant(array: Any) -> View:
    values = np.array(array, np.float64)
    return Node("constant", values.shape, detail=values).whole() if values.size else full(values.shape, 0.0)


def full(shape: Shape, value: float) -> View:
    return View(Node("constant", (), detail=np.array(value, np.float64)), shape, ())


def values_of(view: View) -> np.ndarray:
    """A view of a constant, with length 1 along the axes that it is broadcast over."""
    if view.is_whole:
        return view.node.detail
    if not view.index:
        return view.node.detail.reshape((1,) * view.ndim)
    return np.asarray(view.node.detail[indexing.grids(view.index, view.shape)])


def apply(op: str, *operands: Operand) -> View:
    """An elementwise node. The operands are broadcast together."""
    shapes = {x.shape for x in operands if isinstance(x, View)}
    shape = shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
    if 0 in shape:
        return full(shape, 0.0)
    return Node(
        op, shape, [x.expand(shape) if isinstance(x, View) else full(shape, x) for x in operands]
    ).whole()


def where(condition: Operand, chosen: Operand, otherwise: Operand) -> View:
    return apply("where", condition, chosen, otherwise)


def scatter(shape: Shape, terms: Iterable[Term]) -> View:
    kept = [term for term in terms if 0 not in term.value.shape]
    if not kept or 0 in shape:
        return full(shape, 0.0)
    return Node("scatter", shape, [x.value for x in kept], tuple((x.place, x.scale) for x in kept)).whole()


def placed(value: View, where_to: np.ndarray, shape: Shape) -> Term:
    """Sends each entry of `value` to its row-major position in an array of this shape."""
    if not where_to.size:
        return Term(full((0,), 0.0), ())
    if (index := indexing.from_positions(shape, where_to)) is None:
        return placed(value.expand(where_to.shape).reshape((where_to.size,)), where_to.ravel(), shape)
    return Term(value.expand(where_to.shape), index)


def cholesky(matrix: View) -> View:
    return matrix if 0 in matrix.shape else Node("cholesky", matrix.shape, [matrix]).whole()


def solve(lower: View, given: View) -> View:
    batch = np.broadcast_shapes(lower.shape[:-2], given.shape[:-2])
    operands = [x.expand(batch + x.shape[-2:]) for x in (lower, given)]
    return operands[1] if 0 in operands[1].shape else Node("solve", operands[1].shape, operands).whole()


def solve_upper(upper: View, given: View) -> View:
    return solve(upper.flip(-2, -1), given.flip(-2)).flip(-2)


class Inversion(NamedTuple):
    inverse: View  # (..., n, n)
    log_determinant: View  # (..., 1, 1), of its absolute value
    sign: View  # (..., 1, 1), and zero if the matrix is singular

    @classmethod
    def within(cls, packed: View) -> "Inversion":
        n, last = packed.shape[-2], packed.ndim - 1
        top = packed.narrow(last - 1, 0, 1)
        return cls(packed.narrow(last, 0, n), top.narrow(last, n, 1), top.narrow(last, n + 1, 1))


def invert(matrix: View) -> Inversion:
    *batch, n, _ = matrix.shape
    if 0 in matrix.shape:
        return Inversion(matrix, full((*batch, 1, 1), 0.0), full((*batch, 1, 1), 1.0))
    return Inversion.within(Node("invert", (*batch, n, n + 2), [matrix]).whole())


def joined(parts: Sequence[View], axis: int) -> View:
    terms, start = [], 0
    for part in parts:
        place = indexing.along(axis, part.shape[axis], start)
        terms.append(Term(part, indexing.replaced(indexing.identity(part.shape), axis, place)))
        start += part.shape[axis]
    return scatter(resized(parts[0].shape, axis, start), terms)


def lower_mask(shape: Shape, diagonal: int = 0) -> View:
    return constant(np.tri(shape[-2], shape[-1], diagonal))


def lower_triangle(matrix: View, diagonal: int = 0) -> View:
    return where(lower_mask(matrix.shape, diagonal), matrix, 0.0)


def ancestry(views: Iterable[View]) -> list[Node]:
    """Every node that these depend on, each after its operands."""
    pending = [view.node for view in views]
    found = set(pending)
    while pending:
        for operand in pending.pop().operands:
            if operand.node not in found:
                found.add(operand.node)
                pending.append(operand.node)
    return sorted(found, key=lambda node: node.number)
