"""Reverse and forward differentiation of the graph. Each rule has torch's answers at kinks and poles."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import reduce
from operator import add

import numpy as np

from gvassm._compiler import graph, indexing
from gvassm._compiler.graph import Node, Term, Unsupported, View, apply, where

_ERF_SLOPE = 2 / math.sqrt(math.pi)


def _share_of_maximum(g: View, own: View, other: View) -> View:
    return where(apply("lt", own, other), 0.0, where(apply("eq", own, other), g * 0.5, g))


def _beyond_trigamma(*_: View) -> View:
    raise Unsupported("needs a third derivative of lgamma")


# For each operand: (a change g, the result y, *operands) -> g times the partial derivative. The Jacobian of
# an elementwise node is diagonal, so one rule serves both directions. A node with no rule is flat.
_SLOPES: dict[str, tuple[Callable[..., View] | None, ...]] = {
    "copy": (lambda g, y, x: g,),
    "add": (lambda g, y, a, b: g, lambda g, y, a, b: g),
    "sub": (lambda g, y, a, b: g, lambda g, y, a, b: -g),
    "mul": (lambda g, y, a, b: g * b, lambda g, y, a, b: g * a),
    "div": (lambda g, y, a, b: g / b, lambda g, y, a, b: -g * (y / b)),
    "pow": (
        lambda g, y, a, b: where(b, g * (b * apply("pow", a, b - 1)), 0.0),
        lambda g, y, a, b: g * where(apply("eq", a, 0) * apply("le", 0, b), 0.0, y * apply("log", a)),
    ),
    "square": (lambda g, y, x: g * 2 * x,),
    "xlogy": (
        lambda g, y, a, b: where(apply("eq", a, 0) * apply("le", b, 0), 0.0, apply("xlogy", g, b)),
        lambda g, y, a, b: g * a / b,
    ),
    "maximum": (
        lambda g, y, a, b: _share_of_maximum(g, a, b),
        lambda g, y, a, b: _share_of_maximum(g, b, a),
    ),
    "clamp_min": (
        lambda g, y, x, low: where(apply("le", low, x), g, 0.0),
        lambda g, y, x, low: where(apply("lt", x, low), g, 0.0),
    ),
    "where": (None, lambda g, y, c, a, b: where(c, g, 0.0), lambda g, y, c, a, b: where(c, 0.0, g)),
    "passing": (None, lambda g, y, value, like: g),  # one operand's value, and the other's derivatives
    "abs": (lambda g, y, x: g * apply("sign", x),),
    "sqrt": (lambda g, y, x: g / (2 * y),),
    "rsqrt": (lambda g, y, x: -0.5 * g * apply("pow", y, 3),),
    "reciprocal": (lambda g, y, x: -g * (y * y),),
    "exp": (lambda g, y, x: g * y,),
    "expm1": (lambda g, y, x: g * (y + 1),),
    "log": (lambda g, y, x: g / x,),
    "log1p": (lambda g, y, x: g / (x + 1),),
    "sigmoid": (lambda g, y, x: g * (1 - y) * y,),
    "softplus": (lambda g, y, x: g * apply("sigmoid", x),),
    "tanh": (lambda g, y, x: g * (1 - y * y),),
    "lgamma": (lambda g, y, x: g * apply("digamma", x),),
    "digamma": (lambda g, y, x: g * apply("trigamma", x),),
    "trigamma": (_beyond_trigamma,),
    "sin": (lambda g, y, x: g * apply("cos", x),),
    "cos": (lambda g, y, x: -g * apply("sin", x),),
    "tan": (lambda g, y, x: g * (1 + y * y),),
    "asin": (lambda g, y, x: g / apply("sqrt", 1 - x * x),),
    "acos": (lambda g, y, x: -g / apply("sqrt", 1 - x * x),),
    "atan": (lambda g, y, x: g / (1 + x * x),),
    "sinh": (lambda g, y, x: g * apply("cosh", x),),
    "cosh": (lambda g, y, x: g * apply("sinh", x),),
    "asinh": (lambda g, y, x: g / apply("sqrt", 1 + x * x),),
    "erf": (lambda g, y, x: g * _ERF_SLOPE * apply("exp", -(x * x)),),
    "erfc": (lambda g, y, x: g * -_ERF_SLOPE * apply("exp", -(x * x)),),
    # Unlike a comparison, these pass on a zero, which an infinite slope further back turns into NaN.
    **dict.fromkeys(("sign", "floor", "round"), (lambda g, y, x: graph.full(g.shape, 0.0),)),
}


def _moved_by(leaves: Sequence[Node], values: Sequence[View]) -> dict[Node, list[int]]:
    """The nodes by which the leaves move the values, in order, with the operands that carry the change."""
    moved: dict[Node, list[int]] = {leaf: [] for leaf in leaves}
    for node in graph.ancestry(values):
        rules = _SLOPES.get(node.op)
        if rules or node.op in graph.STRUCTURAL:
            places = [n for n, x in enumerate(node.operands) if x.node in moved and (not rules or rules[n])]
            if places:
                moved[node] = places
    return moved


def _slope(node: Node, place: int, change: View, primal: Sequence[View]) -> View:
    rule = _SLOPES[node.op][place]
    assert rule is not None
    return rule(change, *primal)


def _halved_triangle(matrix: View) -> View:
    """The lower triangle, with half of the diagonal."""
    return graph.lower_triangle(matrix) * graph.constant(1 - np.eye(matrix.shape[-1]) / 2)


def _pull_back(node: Node, places: list[int], adjoint: View) -> list[View]:
    """The adjoints of the operands at these places."""
    result = node.whole()
    if node.op == "scatter":
        terms = [term for place, term in enumerate(node.terms()) if place in places]
        picked = [(adjoint.pick(term.place, term.value.shape), term.scale) for term in terms]
        return [x if scale == 1 else x * scale for x, scale in picked]
    if node.op == "cholesky":
        upper = result.transpose()
        half = _halved_triangle(upper @ adjoint)
        once = graph.solve_upper(upper, (half + half.transpose()) * 0.5)
        return [graph.solve_upper(upper, once.transpose())]
    if node.op == "invert":
        turned, incoming = graph.Inversion.within(result).inverse.transpose(), graph.Inversion.within(adjoint)
        return [incoming.log_determinant * turned - turned @ incoming.inverse @ turned]
    if node.op == "solve":
        given = graph.solve_upper(node.operands[0].transpose(), adjoint)
        return [given if place else graph.lower_triangle(-(given @ result.transpose())) for place in places]
    return [_slope(node, place, adjoint, [result, *node.operands]) for place in places]


def reverse(scalar: View, leaves: Sequence[Node]) -> list[View]:
    """The gradient of `scalar` in each leaf."""
    uses: dict[Node, list[tuple[View, View]]] = defaultdict(list)  # (a view of the node, its adjoint)
    uses[scalar.node].append((scalar, graph.full(scalar.shape, 1.0)))

    def total(node: Node) -> View:
        parts = [adjoint for view, adjoint in uses[node] if view.is_whole]
        terms = [Term(adjoint, view.index) for view, adjoint in uses[node] if not view.is_whole]
        return reduce(add, [*parts, graph.scatter(node.shape, terms)] if terms or not parts else parts)

    for node, places in reversed(_moved_by(leaves, [scalar]).items()):
        if places and node in uses:
            for place, adjoint in zip(places, _pull_back(node, places, total(node)), strict=True):
                uses[node.operands[place].node].append((node.operands[place], adjoint))
    return [total(leaf) for leaf in leaves]


def _to_front(view: View) -> View:
    return view.permute([view.ndim - 1, *range(view.ndim - 1)])


def _to_back(view: View) -> View:
    return view.permute([*range(1, view.ndim), 0])


def _push_through_matrices(node: Node, changes: dict[int, View]) -> View:
    """With the directions as a leading batch axis."""
    result = node.whole()
    if node.op == "cholesky":
        symmetric = (changes[0] + changes[0].transpose()) * 0.5
        return result @ _halved_triangle(graph.solve(result, graph.solve(result, symmetric).transpose()))
    if node.op == "invert":
        inverse = graph.Inversion.within(result).inverse
        trace = (inverse.transpose() * changes[0]).sum([-2, -1], keep=True)
        columns = trace.expand((*changes[0].shape[:-1], 2))
        return graph.joined([-(inverse @ changes[0] @ inverse), columns], trace.ndim - 1)
    parts = [x if place else -(graph.lower_triangle(x) @ result) for place, x in changes.items()]
    return graph.solve(node.operands[0], reduce(add, parts))


def forward(values: Sequence[View], leaf: Node, directions: View) -> list[View]:
    """Each value's Jacobian-vector products (k, *shape), for `directions` (k, *leaf.shape).

    In between, the directions are the last axis, so that time stays the first.
    """
    count = directions.shape[0]
    pushed = {leaf: _to_back(directions)}

    def with_directions(index: indexing.Index, ndim: int) -> indexing.Index:
        return (*index, indexing.along(ndim, count))

    def change_of(view: View) -> View:
        if view.node not in pushed:
            return graph.full((*view.shape, count), 0.0)
        return pushed[view.node].pick(with_directions(view.index, view.ndim), (*view.shape, count))

    for node, places in _moved_by([leaf], values).items():
        changes = {place: change_of(node.operands[place]) for place in places}
        if node is leaf:
            continue
        if node.op == "scatter":
            old = node.terms()
            terms = [
                Term(x, with_directions(old[n].place, x.ndim - 1), old[n].scale) for n, x in changes.items()
            ]
            pushed[node] = graph.scatter((*node.shape, count), terms)
        elif node.op in graph.STRUCTURAL:
            pushed[node] = _to_back(
                _push_through_matrices(node, {n: _to_front(x) for n, x in changes.items()})
            )
        else:
            primal = [x.unsqueeze(-1) for x in (node.whole(), *node.operands)]
            pushed[node] = reduce(add, [_slope(node, place, x, primal) for place, x in changes.items()])
    return [_to_front(change_of(value)) for value in values]
