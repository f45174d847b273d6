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
    moving = [number for number, value in enumerate(values) if value.requires_grad]
    # A vector-Jacobian product is linear in its vector, so its own gradient is the Jacobian-vector product.
    weights = [torch.ones_like(values[number], requires_grad=True) for number in moving]
    if not moving:
        return products
    (pulled,) = torch.autograd.grad(
        [values[number] for number in moving], leaf, weights, create_graph=True, allow_unused=True
    )
    if pulled is None or not pulled.requires_grad:
        return products
    for row, direction in enumerate(directions):
        pushed = torch.autograd.grad(pulled, weights, direction, retain_graph=True, materialize_grads=True)
        for number, product in zip(moving, pushed, strict=True):
            products[number][row] = product.detach()
    return products
