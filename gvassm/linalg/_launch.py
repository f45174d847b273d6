"""Broadcasts a kernel's inputs, allocates its outputs, and runs it or its reference. No autograd here."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gvassm._core.backend import context, export, has_kernels, holds_data, native, readable
from gvassm.linalg import _reference
from gvassm.linalg._arguments import batch_shape


def _run(
    name: str,
    diag: Tensor,
    inputs: Sequence[tuple[Any, int]],
    outputs: Sequence[tuple[int, ...]],
    *,
    can_fail: bool = True,
    sites: int = 0,
) -> tuple[Tensor, ...]:
    """`inputs` pairs each argument with its number of trailing dimensions; `outputs` are trailing shapes."""
    batch = batch_shape(*(tuple(x.shape[: x.ndim - rank]) for x, rank in inputs if isinstance(x, Tensor)))
    count = math.prod(batch)

    def flattened(x: Tensor, rank: int) -> Tensor:
        trailing = x.shape[-rank:]
        # Each skipped call counts: torch's overhead rivals a solve over thousands of times.
        if x.shape[:-rank] != batch or not x.is_contiguous() or x.is_neg():
            x = readable(x.expand(*batch, *trailing))
        return x if len(batch) == 1 else x.view(count, *trailing)

    arguments = [flattened(x, rank) if isinstance(x, Tensor) else x for x, rank in inputs]
    if not (has_kernels(diag) and all(holds_data(x) for x in arguments if isinstance(x, Tensor))):
        return tuple(x.reshape((*batch, *x.shape[1:])).clone() for x in getattr(_reference, name)(*arguments))

    # The results are not views, so callers may change them in place.
    results = [diag.new_empty((*batch, *shape)) for shape in outputs]
    if can_fail:
        results.append(diag.new_empty(batch, dtype=torch.int64))
    if count:
        launch = context(diag)
        lead = export(next(x for x, (given, _) in zip(arguments, inputs, strict=True) if given is diag))
        workspace = diag.new_empty(native.linalg_workspace(launch, lead, sites))
        arguments += [x.view(count, *x.shape[len(batch) :]) for x in results] + [workspace]
        getattr(native, name)(launch, *(export(x) if isinstance(x, Tensor) else x for x in arguments))
    return tuple(results)


def _block_shapes(diag: Tensor) -> list[tuple[int, ...]]:
    times, q, _ = diag.shape[-3:]
    return [(times, q, q), (times - 1, q, q)]


def bidiagonal_solve(diag: Tensor, sub: Tensor, rhs: Tensor, transpose: bool) -> tuple[Tensor, ...]:
    """Returns (solution, failed)."""
    return _run("bidiagonal_solve", diag, [(diag, 3), (sub, 3), (rhs, 2), (transpose, 0)], [rhs.shape[-2:]])


def map_blocks(name: str, *blocks: Tensor) -> tuple[Tensor, ...]:
    """A kernel from pairs of (diag, sub) to one such pair. A forward kernel also returns `failed`."""
    inputs = [(block, 3) for block in blocks]
    return _run(name, blocks[0], inputs, _block_shapes(blocks[0]), can_fail=not name.endswith("_backward"))


class Woodbury(NamedTuple):
    solution: Tensor  # (..., T, p)
    factor_mean: Tensor  # (..., T, q): the factors' conditional mean given the residual
    capacitance_diag: Tensor  # with the next, the Cholesky factor of their conditional precision
    capacitance_sub: Tensor
    log_determinant: Tensor  # (...,)
    quadratic_form: Tensor
    failed: Tensor


def woodbury(
    residual: Tensor, loadings: Tensor, diag: Tensor, sub: Tensor, scale: Tensor, link: Tensor | None
) -> Woodbury:
    times, sites = scale.shape[-2:]
    inputs = [(residual, 2), (loadings, 2), (diag, 3), (sub, 3), (scale, 2), (link, 2)]
    outputs = [(times, sites), (times, diag.shape[-1]), *_block_shapes(diag), (), ()]
    return Woodbury(*_run("woodbury", diag, inputs, outputs, sites=sites))


def nan_where_failed(result: Tensor, failed: Tensor) -> Tensor:
    """A gradient that is not finite passes on as NaN, as elsewhere in torch, and raises nothing."""
    return result.masked_fill_((failed >= 0)[..., None, None], torch.nan)
