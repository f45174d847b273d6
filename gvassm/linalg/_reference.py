"""Each kernel in plain torch: the reference in tests, and the fallback on a device that has no kernel.

They take tensors with equal batch shapes. A breakdown gives NaN, and `failed` is the time at which it began.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from gvassm._core.padding import pad


def _failure(rows: Tensor, backwards: bool = False) -> Tensor:
    """The first time, in the recursion's direction, at which `rows` (..., T, n) is not finite."""
    broken = (~rows.isfinite()).any(-1).long()
    time = rows.shape[-2] - 1 - broken.flip(-1).argmax(-1) if backwards else broken.argmax(-1)
    return torch.where(broken.sum(-1) > 0, time, -1)


def _diagonal(blocks: Tensor) -> Tensor:
    return blocks.diagonal(dim1=-2, dim2=-1)


def _stack(blocks: list[Tensor], empty: Tensor) -> Tensor:
    return torch.stack(blocks, -3) if blocks else empty.clone()


def bidiagonal_solve(diag: Tensor, sub: Tensor, rhs: Tensor, transpose: bool) -> tuple[Tensor, ...]:
    diags, subs, rows = diag.unbind(-3), sub.unbind(-3), list(rhs[..., None].unbind(-3))
    times = len(rows)
    for t in reversed(range(times)) if transpose else range(times):
        if transpose and t + 1 < times:
            rows[t] = rows[t] - subs[t].mT @ rows[t + 1]
        elif not transpose and t > 0:
            rows[t] = rows[t] - subs[t - 1] @ rows[t - 1]
        rows[t] = solve_triangular(diags[t].mT if transpose else diags[t], rows[t], upper=transpose)
    solution = torch.stack(rows, -3)[..., 0]
    return solution, _failure(solution + _diagonal(diag), transpose)


def tridiagonal_cholesky(diag: Tensor, sub: Tensor) -> tuple[Tensor, ...]:
    root = _diagonal(diag).abs().sqrt()
    asymmetric = ((diag - diag.mT).abs() > 1e-3 * root[..., None] * root[..., None, :]).flatten(-2).any(-1)
    lowers: list[Tensor] = []
    belows: list[Tensor] = []
    for t, block in enumerate(((diag + diag.mT) / 2).unbind(-3)):
        lower, info = torch.linalg.cholesky_ex(block - belows[-1] @ belows[-1].mT if t else block)
        lowers.append(torch.where(((info > 0) | asymmetric[..., t])[..., None, None], torch.nan, lower))
        if t < sub.shape[-3]:
            belows.append(solve_triangular(lowers[t].mT, sub[..., t, :, :], upper=True, left=False))
    factor = torch.stack(lowers, -3)
    return factor, _stack(belows, sub), _failure(factor.flatten(-2))


def inverse_blocks(diag: Tensor, sub: Tensor) -> tuple[Tensor, ...]:
    identity = torch.eye(diag.shape[-1], dtype=diag.dtype, device=diag.device)
    inverse = solve_triangular(diag, identity, upper=False)
    blocks, gains = list((inverse.mT @ inverse).unbind(-3)), (sub @ inverse[..., :-1, :, :]).unbind(-3)
    belows: list[Tensor] = []
    for t in reversed(range(len(gains))):
        belows.append(-blocks[t + 1] @ gains[t])
        blocks[t] = blocks[t] - gains[t].mT @ belows[-1]
    result = torch.stack(blocks, -3)
    return result, _stack(belows[::-1], sub), _failure(_diagonal(result) + _diagonal(diag), True)


def _pull_back(reference: Callable, point: tuple[Tensor, Tensor], cotangents: tuple[Tensor, Tensor]) -> tuple:
    return torch.func.vjp(lambda diag, sub: reference(diag, sub)[:2], *point)[1](cotangents)


def precision_blocks(diag: Tensor, sub: Tensor) -> tuple[Tensor, Tensor]:
    """The blocks of C C'."""
    lower = diag.tril()
    return lower @ lower.mT + pad(sub @ sub.mT, (0, 0, 0, 0, 1, 0)), sub @ lower[..., :-1, :, :].mT


def cholesky_backward(diag: Tensor, sub: Tensor, diag_bar: Tensor, sub_bar: Tensor) -> tuple[Tensor, ...]:
    return _pull_back(tridiagonal_cholesky, precision_blocks(diag, sub), (diag_bar, sub_bar))


def inverse_backward(
    diag: Tensor, sub: Tensor, inverse_diag: Tensor, inverse_sub: Tensor, diag_bar: Tensor, sub_bar: Tensor
) -> tuple[Tensor, ...]:
    return _pull_back(inverse_blocks, (diag, sub), (diag_bar, sub_bar))


def innovations(rows: Tensor, link: Tensor | None) -> Tensor:
    """rows[t] - link[t] * rows[t+1], for rows (..., T, p)."""
    return rows if link is None else rows - pad(link * rows[..., 1:, :], (0, 0, 0, 1))


def woodbury(
    residual: Tensor, loadings: Tensor, diag: Tensor, sub: Tensor, scale: Tensor, link: Tensor | None
) -> tuple[Tensor, ...]:
    tie = torch.zeros_like(scale[..., 1:, :]) if link is None else link
    weight = scale**-2

    def gram(weights: Tensor) -> Tensor:
        return torch.einsum("...ti,...ij,...ik->...tjk", weights, loadings, loadings)

    def residual_precision(rows: Tensor) -> Tensor:
        weighted = weight * innovations(rows, tie)
        return weighted - pad(tie * weighted[..., :-1, :], (0, 0, 1, 0))

    omega_diag, omega_sub = precision_blocks(diag, sub)
    tied = tie * weight[..., :-1, :]
    k_diag, k_sub, _ = tridiagonal_cholesky(
        omega_diag + gram(weight + pad(tie * tied, (0, 0, 1, 0))), omega_sub - gram(tied)
    )
    halfway = bidiagonal_solve(k_diag, k_sub, residual_precision(residual) @ loadings, False)[0]
    factor_mean = bidiagonal_solve(k_diag, k_sub, halfway, True)[0]
    leftover = residual - factor_mean @ loadings.mT
    rows = factor_mean[..., None, :]
    whitened = (rows @ diag.tril())[..., 0, :] + pad((rows[..., 1:, :, :] @ sub)[..., 0, :], (0, 0, 0, 1))
    quadratic = (innovations(leftover, tie) / scale).square().sum(-1) + whitened.square().sum(-1)
    log_determinant = 2 * (scale.log().sum(-1) + (_diagonal(k_diag) / _diagonal(diag)).abs().log().sum(-1))
    failed = _failure(torch.stack([log_determinant, quadratic], -1))
    solution = residual_precision(leftover)
    return solution, factor_mean, k_diag, k_sub, log_determinant.sum(-1), quadratic.sum(-1), failed
