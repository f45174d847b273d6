"""The torch operations that pick or place entries by index.

Run on an array of positions, such an operation shows where each entry comes from. So torch itself applies its
rules for indexing, and raises its own error for an index that is out of range.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gvassm._compiler import graph, indexing
from gvassm._compiler.graph import Term, Unsupported, View

Read = Callable[[Tensor], View]

PICKING = frozenset({"index", "index_select", "gather", "take", "masked_select", "flip", "roll", "repeat"})
# For each, the number of the argument that says where.
PLACING = {"index_put": 1, "index_add": 2, "index_copy": 2, "index_fill": 2, "scatter": 2, "scatter_add": 2}


def _positions(like: Tensor) -> Tensor:
    return torch.arange(like.numel(), device="cpu").view(like.shape)


def picked(
    operation: Callable[..., Tensor], read: Read, source: Tensor, *arguments: Any, **options: Any
) -> View:
    return read(source).take(operation(_positions(source), *arguments, **options).numpy())


def diagonal_embedded(
    read: Read, source: Tensor, result: Tensor, offset: int = 0, first: int = -2, second: int = -1
) -> View:
    targets, shape = _positions(result).diagonal(offset, first, second).numpy(), tuple(result.shape)
    return graph.scatter(shape, [graph.placed(read(source), targets, shape)])


def overwritten(old: View, targets: np.ndarray, values: View) -> View:
    """`old`, with `values` at these row-major positions."""
    counts = np.bincount(targets.ravel(), minlength=np.prod(old.shape, dtype=int)).reshape(old.shape)
    mask = graph.constant(counts > 0)
    if values.node.op == "constant" and not values.node.shape:
        return graph.where(mask, float(values.node.detail), old)
    if counts.max() > 1:
        raise Unsupported("writes twice to one entry in a single operation")
    return graph.where(mask, graph.scatter(old.shape, [graph.placed(values, targets, old.shape)]), old)


def _added(old: View, term: Term) -> View:
    """A run of additions makes one scatter."""
    earlier = (
        old.node.terms()
        if old.node.op == "scatter" and old.is_whole
        else [Term(old, indexing.identity(old.shape))]
    )
    return graph.scatter(old.shape, [*earlier, term])


def placed(name: str, read: Read, target: Tensor, *arguments: Any, alpha: float = 1, **options: Any) -> View:
    positions = _positions(target)
    if name == "index_put":
        indices, values, adds = (*arguments, False)[:3]
        targets = torch.ops.aten.index(positions, indices)
    else:
        (dim, index, values), adds = arguments, name.endswith("_add")
        targets = (
            positions.index_select(dim, index) if name.startswith("index") else positions.gather(dim, index)
        )
    if options:
        raise Unsupported(f"calls {name} with {', '.join(options)}")
    if not isinstance(values, Tensor):
        new = graph.full((), values)
    elif name.startswith("scatter") and values.ndim:
        new = read(values).pick(indexing.identity(tuple(targets.shape)), tuple(targets.shape))
    else:
        new = read(values)
    new = new.reshape(new.shape[max(0, new.ndim - targets.ndim) :])
    old = read(target)
    if not adds:
        return overwritten(old, targets.numpy(), new)
    value, place, _ = graph.placed(new, targets.numpy(), old.shape)
    return _added(old, Term(value, place, alpha) if alpha else Term(value * 0.0, place))
