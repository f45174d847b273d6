"""Rewrites a differentiated graph to do less work, with the same infinities and NaNs.

It folds constants, shares equal nodes, and computes each node over only the axes along which it varies.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import torch

from gvassm._compiler import graph, indexing
from gvassm._compiler.graph import Node, Term, View
from gvassm._compiler.indexing import Shape, moving_axes

_JUMPS = frozenset({"eq", "ne", "lt", "le", "floor", "round", "sign"})
_FOLDS: dict[str, Callable[..., torch.Tensor]] = {
    "where": lambda condition, a, b: torch.where(condition != 0, a, b),
    "trigamma": partial(torch.polygamma, 1),
}
# A way of making nodes is passed as `make`. These need no instruction of their own.
_EXPANSIONS: dict[str, Callable[..., View]] = {
    **dict.fromkeys(("copy", "stop", "leaf"), lambda make, x: x),
    "passing": lambda make, value, like: value,
    "square": lambda make, x: make("mul", x, x),
    "reciprocal": lambda make, x: make("pow", x, -1.0),
    "rsqrt": lambda make, x: make("pow", x, -0.5),
    "clamp_min": lambda make, x, low: make("maximum", x, low),
    "sigmoid": lambda make, x: make("div", 1.0, make("add", make("exp", make("mul", x, -1.0)), 1.0)),
    "softplus": lambda make, x: make(
        "add", make("maximum", x, 0.0), make("log1p", make("exp", make("mul", make("abs", x), -1.0)))
    ),
}
_POWERS: dict[float | None, Callable[..., View]] = {
    0: lambda make, x: make("copy", graph.full(x.shape, 1.0)),
    1: lambda make, x: x,
    2: lambda make, x: make("mul", x, x),
    3: lambda make, x: make("mul", make("mul", x, x), x),
    0.5: lambda make, x: make("sqrt", x),
    -0.5: lambda make, x: make("div", 1.0, make("sqrt", x)),
    -1: lambda make, x: make("div", 1.0, x),
    -2: lambda make, x: make("div", 1.0, make("mul", x, x)),
}


def _literal(view: View) -> float | None:
    return float(view.node.detail) if view.node.op == "constant" and not view.node.shape else None


def _size(*views: View) -> int:
    """How many different entries an elementwise function of these can have."""
    return math.prod(
        views[0].shape[axis] for axis in frozenset().union(*(moving_axes(x.index) for x in views))
    )


def _operands_if(view: View, *ops: str) -> list[View]:
    """The operands of the node behind `view`, in its shape, if that is one of `ops` and is seen whole."""
    node = view.node
    if node.op not in ops or indexing.whole_axes(view.index, node.shape, view.shape) is None:
        return []
    return list(node.operands) if view.is_whole else [x.pick(view.index, view.shape) for x in node.operands]


def _is_outer_product(view: View) -> bool:
    factors = _operands_if(view, "mul")
    return bool(factors) and max(map(_size, factors)) < _size(view)


def _over(view: View, axes: Sequence[int]) -> View:
    return View(view.node, tuple(view.shape[axis] for axis in axes), indexing.renumbered(view.index, axes))


class _Simplifier:
    def __init__(self) -> None:
        self._made: dict[Any, Node] = {}
        self._constants: dict[Any, View] = {}
        # Whether the node in hand feeds a comparison or the like, where the last bit can decide the answer.
        self.exact = False

    def _node(self, op: str, shape: Shape, operands: Sequence[View], detail: Any = None) -> View:
        key = op, shape, tuple(x.key for x in operands), detail
        if key not in self._made:
            self._made[key] = Node(op, shape, operands, detail)
        return self._made[key].whole()

    def _constant(self, values: np.ndarray, shape: Shape) -> View:
        """`values` has the axes of `shape`, or 1. It is kept only along those where it varies."""
        for axis, length in enumerate(values.shape):
            if length > 1:
                bits = values.view(np.int64)
                if (bits == bits.take([0], axis)).all():
                    values = values.take([0], axis)
        axes = [axis for axis, length in enumerate(values.shape) if length > 1]
        values = values.squeeze()
        key = values.shape, values.tobytes()
        if key not in self._made:
            self._made[key] = Node(
                "constant", values.shape, detail=np.frombuffer(key[1]).reshape(values.shape)
            )
        return self._made[key].whole().spread(axes, shape)

    def settled(self, view: View) -> View:
        """A view of a constant becomes a constant of its own, so that no indexing is left to run."""
        if view.node.op != "constant":
            return view
        if view.key not in self._constants:
            found = self._constants[view.key] = self._constant(graph.values_of(view), view.shape)
            self._constants[found.key] = found
        return self._constants[view.key]

    def elementwise(self, op: str, *operands: View | float) -> View:
        shape = next(x.shape for x in operands if isinstance(x, View))
        views = [
            self.settled(x) if isinstance(x, View) else self._constant(np.array(x), shape) for x in operands
        ]
        if op in _EXPANSIONS:
            return _EXPANSIONS[op](self.elementwise, *views)
        if all(x.node.op == "constant" for x in views):
            fold = _FOLDS.get(op) or getattr(torch, op)
            folded = fold(*(torch.from_numpy(graph.values_of(x).copy()) for x in views))
            return self._constant(folded.double().numpy(), shape)
        axes = sorted(frozenset().union(*(moving_axes(x.index) for x in views)))
        if len(axes) < len(shape):
            return self.elementwise(op, *(_over(x, axes) for x in views)).spread(axes, shape)
        if op in ("add", "mul"):  # the larger first, and otherwise any fixed order
            views.sort(key=lambda x: (-_size(x), x.node.op == "constant", x.node.number))
        return self._rewritten(op, views) or self._node(op, shape, views)

    def _rewritten(self, op: str, views: list[View]) -> View | None:
        make, first, last = self.elementwise, views[0], views[-1]
        if op == "where":
            if (condition := _literal(first)) is not None:
                return views[1] if condition else last
            return last if views[1].key == last.key else None
        if op == "pow" and _literal(last) in _POWERS:
            return _POWERS[_literal(last)](make, first)
        if (op, _literal(last)) in (("mul", 1), ("div", 1), ("add", 0), ("sub", 0)):
            return first
        if op in ("add", "sub"):
            if (negated := self._negated(last)) is not None:
                return make("sub" if op == "add" else "add", first, negated)
            if op == "add" and (negated := self._negated(first)) is not None:
                return make("sub", last, negated)
        if self.exact:
            return None
        if op == "div" and (_size(last) < _size(first) or last.node.op == "constant"):
            return make("mul", first, make("div", 1.0, last))
        if op == "mul" and (factors := _operands_if(first, "mul")):
            both_constant = factors[1].node.op == last.node.op == "constant"
            if both_constant or _size(factors[1], last) < _size(first):
                return make("mul", factors[0], make("mul", factors[1], last))
        return None

    @staticmethod
    def _negated(view: View) -> View | None:
        factors = _operands_if(view, "mul")
        return factors[0] if factors and _literal(factors[1]) == -1 else None

    def _compact(self, term: Term) -> Term:
        """Without the axes that only repeat it, and with the rest in its node's order, so that it fuses."""
        value = self.settled(term.value)
        used = moving_axes(value.index) | moving_axes(term.place)
        own = indexing.whole_axes(value.index, value.node.shape, value.shape) or []
        axes = own if len(own) == len(used) else sorted(used)
        repeats = math.prod(length for axis, length in enumerate(value.shape) if axis not in used)
        return Term(_over(value, axes), indexing.renumbered(term.place, axes), term.scale * repeats)

    def _split(self, terms: list[Term]) -> list[Term]:
        """Moves sums inside additions, wherever a part then costs less or becomes a matrix product."""
        done, pending = [], terms[::-1]
        while pending:
            value, place, scale = term = self._compact(pending.pop())
            factors, parts = _operands_if(value, "mul"), _operands_if(value, "add", "sub")
            factor = _literal(factors[1]) if factors else None
            sums = len(moving_axes(place)) < value.ndim
            if self.exact:
                done.append(term)
            elif factor and math.isfinite(factor):
                pending.append(Term(factors[0], place, scale * factor))
            elif sums and any(
                _size(x) < _size(value) or x.node.op == "constant" or _is_outer_product(x) for x in parts
            ):
                sign = -1 if value.node.op == "sub" else 1
                pending += [Term(parts[1], place, sign * scale), Term(parts[0], place, scale)]
            else:
                done.append(term)
        return done

    def scatter(self, shape: Shape, terms: list[Term]) -> View:
        parts, rest, fixed = [], list[Term](), list[Term]()
        for term in self._split(terms):
            value, place, scale = term
            axes = indexing.whole_axes(place, shape, value.shape)
            if axes is not None and len(axes) == value.ndim:  # It only reorders.
                long = [axis for axis, length in enumerate(shape) if length > 1]
                spread = value.spread([long[axes.index(axis)] for axis in range(value.ndim)], shape)
                parts.append(self.elementwise("mul", spread, float(scale)))
            elif _literal(value) != 0:
                (fixed if value.node.op == "constant" else rest).append(term)
        if rest:
            places = tuple((term.place, term.scale) for term in rest)
            parts.append(self._node("scatter", shape, [term.value for term in rest], places))
        if fixed or not parts:
            parts.append(self._constant(_added_up(shape, fixed), shape))
        return reduce(partial(self.elementwise, "add"), parts)

    def rebuilt(self, node: Node, operands: list[View]) -> View:
        if node.op in ("input", "constant"):
            return node.whole()
        if node.op == "scatter":
            return self.scatter(
                node.shape, [Term(x, *rest) for x, rest in zip(operands, node.detail, strict=True)]
            )
        if node.op in graph.STRUCTURAL:
            return self._node(node.op, node.shape, [self.settled(x) for x in operands])
        return self.elementwise(node.op, *operands)


def _added_up(shape: Shape, terms: list[Term]) -> np.ndarray:
    total = np.zeros(math.prod(shape))
    for value, place, scale in terms:
        grids, strides = indexing.grids(place, value.shape), graph.row_major_strides(shape)
        targets = np.broadcast_to(sum(map(np.multiply, grids, strides)), value.shape)
        weights = np.broadcast_to(graph.values_of(value), value.shape)
        with np.errstate(all="ignore"):
            total += scale * np.bincount(targets.ravel(), weights.ravel(), len(total))
    return total.reshape(shape)


def simplify(views: Sequence[View]) -> list[View]:
    """The same values, from a graph that has only the nodes that the planner knows."""
    nodes, simplifier = graph.ancestry(views), _Simplifier()
    exact = set(graph.ancestry(x for node in nodes if node.op in _JUMPS for x in node.operands))
    new: dict[Node, View] = {}

    def moved(view: View) -> View:
        return new[view.node] if view.is_whole else new[view.node].pick(view.index, view.shape)

    for node in nodes:
        simplifier.exact = node in exact
        new[node] = simplifier.rebuilt(node, [moved(x) for x in node.operands])
    return [simplifier.settled(moved(view)) for view in views]
