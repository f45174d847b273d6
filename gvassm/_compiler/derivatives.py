"""Derivatives that a bound function may take, whether it runs eagerly or is being traced."""

from collections.abc import Sequence

import torch
from torch import Tensor

from gvassm._compiler.tracer import current_tracer


def gradients(scalar: Tensor, leaves: Sequence[Tensor]) -> list[Tensor]:
    """The gradient of `scalar` () in each leaf. They can be differentiated again."""
    if tracer := current_tracer():
        return tracer.gradients(scalar, leaves)
    if not scalar.requires_grad:
        return [torch.zeros_like(leaf) for leaf in leaves]
    return list(torch.autograd.grad(scalar, list(leaves), create_graph=True, materialize_grads=True))


def tangents(values: Sequence[Tensor], leaf: Tensor, directions: Tensor) -> list[Tensor]:
    """Each value's Jacobian-vector products (k, *value.shape), for constant `directions` (k, *leaf.shape).

    They are detached.
    """
    if tracer := current_tracer():
        return tracer.tangents(values, leaf, directions)
    products = [value.new_zeros(len(directions), *value.shape) for value in values]
    # A vector-Jacobian product is linear in its vector, so its own gradient is the Jacobian-vector product.
    # Each is the gradient of a scalar, because torch imports SymPy if it is handed the vector.
    weights = [torch.ones_like(value, requires_grad=True) for value in values]
    total = sum((weight * value).sum() for weight, value in zip(weights, values, strict=True))
    if not isinstance(total, Tensor):
        return products
    (pulled,) = gradients(total, [leaf])
    for row, direction in enumerate(directions.detach() if pulled.requires_grad else ()):
        pushed = torch.autograd.grad(
            (pulled * direction).sum(), weights, retain_graph=True, allow_unused=True
        )
        for product, found in zip(products, pushed, strict=True):
            if found is not None:
                product[row] = found
    return products
