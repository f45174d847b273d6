"""The matrix functions of the Wishart model. All take leading batch dimensions."""

from typing import Any

import torch
from torch import Tensor

from gvassm._modeling.supports import CholeskyTransform

_CHOLESKY = CholeskyTransform()


def unpack(state: Tensor) -> Tensor:
    """From (..., k (k+1) / 2), the rows of a lower triangle with a log diagonal, to that matrix."""
    return _CHOLESKY(state)


def pack(factor: Tensor) -> Tensor:
    """The inverse of `unpack`."""
    return _CHOLESKY.inv(factor)


def diagonal_places(k: int, device: torch.device) -> Tensor:
    """(k,): where a packed triangle holds its diagonal."""
    row = torch.arange(k, device=device)
    return row * (row + 3) // 2


def log_diagonal(factor: Tensor) -> Tensor:
    return factor.diagonal(dim1=-2, dim2=-1).log()


def invert_lower(factor: Tensor) -> Tensor:
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    return torch.linalg.solve_triangular(factor, identity, upper=False)


def factor_of_inverse(factor: Tensor) -> Tensor:
    """The Cholesky factor of a matrix's inverse, from its own. QR does not square the condition number."""
    upper = torch.linalg.qr(invert_lower(factor), mode="reduced" if torch.is_grad_enabled() else "r").R
    return upper.mT * upper.diagonal(dim1=-2, dim2=-1).sign()[..., None, :]


class _PowerSlopes(torch.autograd.Function):
    """Takes the matrix only to stand in the way of a Hessian, which would slip past `once_differentiable`."""

    generate_vmap_rule = True

    @staticmethod
    def forward(
        slope: Tensor, values: Tensor, vectors: Tensor, matrix: Tensor, exponent: Tensor
    ) -> tuple[Tensor, Tensor]:
        logs, turned = values.log(), vectors.mT @ (slope + slope.mT) @ vectors / 2
        by_exponent = turned.diagonal(dim1=-2, dim2=-1) * logs * (exponent[..., None] * logs).exp()
        # Daleckii and Krein's (a^d - b^d) / (a - b), written so that nothing cancels as b nears a.
        d, one, other = exponent[..., None, None], logs[..., :, None], logs[..., None, :]
        gap = -(one - other).abs()
        ratio = torch.where(gap < 0, (d * gap).expm1() / gap.expm1(), d)
        differences = ((d - 1) * torch.maximum(one, other)).exp() * ratio
        return vectors @ (differences * turned) @ vectors.mT, by_exponent.sum(-1).sum_to_size(exponent.shape)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *slopes: Tensor) -> None:
        raise NotImplementedError("the Wishart model's matrix power has first derivatives only")


class _Power(torch.autograd.Function):
    """The derivative of `torch.linalg.eigh` is NaN at repeated eigenvalues, though that of a power exists."""

    generate_vmap_rule = True

    @staticmethod
    def forward(matrix: Tensor, exponent: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        values, vectors = torch.linalg.eigh(matrix)
        return (vectors * (values ** exponent[..., None])[..., None, :]) @ vectors.mT, values, vectors

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: tuple) -> None:
        ctx.mark_non_differentiable(*output[1:])
        ctx.save_for_backward(*output[1:], *inputs)

    @staticmethod
    def backward(ctx: Any, slope: Tensor, *_: Tensor) -> tuple[Tensor, Tensor]:
        return _PowerSlopes.apply(slope, *ctx.saved_tensors)


def factor_of_power(factor: Tensor, exponent: Tensor) -> Tensor:
    """The Cholesky factor of (factor factor')^exponent. It has first derivatives only."""
    return torch.linalg.cholesky(_Power.apply(factor @ factor.mT, exponent)[0])
