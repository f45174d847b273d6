"""The dynamic-factor covariance Sigma, through Woodbury's identity.

Sigma is the covariance of the (T, p) panel

    x[t] = loadings @ z[t] + e[t],    z = C^-T noise,    e[t] = link[t] * e[t+1] + scale[t] * noise[t],

where C is block lower bidiagonal with blocks (diag, sub). Sigma is never formed: every function here takes
O(T p q^2 + T q^3) time. The backward passes factorise again and keep nothing but the inputs.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gvassm._core.padding import pad
from gvassm.linalg import _launch
from gvassm.linalg._arguments import check_arguments, raise_if_failed
from gvassm.linalg._autograd import FirstOrderOnly, Function, is_compiling, vmap_as_batch
from gvassm.linalg._reference import innovations

_RANKS = (2, 3, 3, 2, 2)  # of loadings, diag, sub, scale and link


def woodbury_solve(
    residual: Tensor, loadings: Tensor, diag: Tensor, sub: Tensor, scale: Tensor, link: Tensor | None = None
) -> Tensor:
    """Sigma^-1 residual, of shape (..., T, p).

    Args:
        residual: (..., T, p).
        loadings: (..., p, q), read in full. q may be zero.
        diag: (..., T, q, q), of which only the lower triangles are read.
        sub: (..., T-1, q, q).
        scale: (..., T, p), positive.
        link: (..., T-1, p), or None for independent residuals.
    """
    if is_compiling():
        return torch.ops.gvassm.woodbury_solve(residual, loadings, diag, sub, scale, link)
    return WoodburySolve.apply(residual, loadings, diag, sub, scale, link)


def woodbury_logdet(
    loadings: Tensor, diag: Tensor, sub: Tensor, scale: Tensor, link: Tensor | None = None
) -> Tensor:
    """log |Sigma|, of shape (...,). The arguments are those of `woodbury_solve`."""
    if is_compiling():
        return torch.ops.gvassm.woodbury_logdet(loadings, diag, sub, scale, link)
    return WoodburyLogdet.apply(loadings, diag, sub, scale, link)


def woodbury_log_density(
    residual: Tensor, loadings: Tensor, diag: Tensor, sub: Tensor, scale: Tensor, link: Tensor | None = None
) -> Tensor:
    """log N(residual; 0, Sigma), of shape (...,). The arguments are those of `woodbury_solve`."""
    if is_compiling():
        return torch.ops.gvassm.woodbury_log_density(residual, loadings, diag, sub, scale, link)
    return WoodburyLogDensity.apply(residual, loadings, diag, sub, scale, link)


class _Sigma(NamedTuple):
    """Sigma's parameters, or the gradient with respect to them."""

    loadings: Tensor
    diag: Tensor
    sub: Tensor
    scale: Tensor
    link: Tensor | None


def _checked(residual: Tensor | None, sigma: _Sigma) -> _launch.Woodbury:
    named = {"diag": sigma.diag} | sigma._asdict() | ({} if residual is None else {"residual": residual})
    check_arguments(**named)
    result = _launch.woodbury(torch.zeros_like(sigma.scale) if residual is None else residual, *sigma)
    raise_if_failed(result.failed, "the covariance is singular to working precision", True, **named)
    return result


def _factor_gradient(sigma: _Sigma, diag_bar: Tensor, sub_bar: Tensor) -> tuple[Tensor, Tensor]:
    """2 S C on C's pattern: the gradient for C of trace(S C C'), given the blocks of a symmetric S."""
    lower = sigma.diag.tril()
    own = diag_bar @ lower + pad(sub_bar.mT @ sigma.sub, (0, 0, 0, 0, 0, 1))
    return 2 * own.tril(), 2 * (sub_bar @ lower[..., :-1, :, :] + diag_bar[..., 1:, :, :] @ sigma.sub)


def _bilinear_gradient(
    sigma: _Sigma, left: Tensor, solved_left: _launch.Woodbury, right: Tensor, solved_right: _launch.Woodbury
) -> _Sigma:
    """The gradient of left' Sigma^-1 right."""
    u, v = solved_left.factor_mean, solved_right.factor_mean
    e, f = left - u @ sigma.loadings.mT, right - v @ sigma.loadings.mT
    e_standard, f_standard = (
        innovations(e, sigma.link) / sigma.scale,
        innovations(f, sigma.link) / sigma.scale,
    )
    outer = u[..., None] * v[..., None, :]
    below = u[..., 1:, :, None] * v[..., :-1, None, :] + v[..., 1:, :, None] * u[..., :-1, None, :]
    link_bar = None
    if sigma.link is not None:
        pulls = e_standard[..., :-1, :] * f[..., 1:, :] + f_standard[..., :-1, :] * e[..., 1:, :]
        link_bar = -pulls / sigma.scale[..., :-1, :]
    return _Sigma(
        -(solved_left.solution.mT @ v + solved_right.solution.mT @ u),
        *_factor_gradient(sigma, (outer + outer.mT) / 2, below / 2),
        -2 * e_standard * f_standard / sigma.scale,
        link_bar,
    )


def _logdet_gradient(sigma: _Sigma, solved: _launch.Woodbury) -> _Sigma:
    """The gradient of log |Sigma| = 2 sum log scale + log |K| - 2 log |C|, from the blocks of K^-1."""
    on, below, _ = _launch.map_blocks("inverse_blocks", solved.capacitance_diag, solved.capacitance_sub)
    loadings, weight = sigma.loadings[..., None, :, :], sigma.scale**-2
    # Row i of `spread` at time t is Var(z[t] - link z[t+1]) b_i, for site i's own link and loadings b_i.
    spread = loadings @ on
    link_bar = None
    if sigma.link is not None:
        link, after = sigma.link[..., None], spread[..., 1:, :, :]
        across = loadings @ (below + below.mT)
        link_bar = weight[..., :-1, :] * ((2 * link * after - across) * loadings).sum(-1)
        spread = spread + pad(link * (link * after - across), (0, 0, 0, 0, 0, 1))
    diag_bar, sub_bar = _factor_gradient(sigma, on, below)
    return _Sigma(
        2 * (weight[..., None] * spread).sum(-3),
        diag_bar - torch.diag_embed(2 / sigma.diag.diagonal(dim1=-2, dim2=-1)),
        sub_bar,
        2 * (1 - weight * (spread * loadings).sum(-1)) / sigma.scale,
        link_bar,
    )


def _times(gradient: Tensor, parts: Any, ranks: tuple[int, ...]) -> list[Tensor | None]:
    """Multiplies each part by its batch member's entry of `gradient` (...,)."""
    pairs = zip(parts, ranks, strict=True)
    return [None if part is None else gradient[(..., *[None] * rank)] * part for part, rank in pairs]


def _solve_backward(gradient: Tensor, residual: Tensor, *parameters: Any) -> list[Tensor | None]:
    sigma = _Sigma(*parameters)
    pulled = _launch.woodbury(gradient, *sigma)
    for part in (pulled.solution, pulled.factor_mean):
        _launch.nan_where_failed(part, pulled.failed)
    solved = _launch.woodbury(residual, *sigma)
    return [pulled.solution, *_bilinear_gradient(sigma, gradient, pulled, residual, solved)]


def _logdet_backward(gradient: Tensor, *parameters: Any) -> list[Tensor | None]:
    sigma = _Sigma(*parameters)
    solved = _launch.woodbury(torch.zeros_like(sigma.scale), *sigma)
    return _times(gradient, _logdet_gradient(sigma, solved), _RANKS)


def _density_backward(wants_sigma: bool, gradient: Tensor, residual: Tensor, *parameters: Any) -> list:
    sigma = _Sigma(*parameters)
    solved = _launch.woodbury(residual, *sigma)
    parts: list[Tensor | None] = [None] * len(sigma)
    if wants_sigma:
        quadratic = _bilinear_gradient(sigma, residual, solved, residual, solved)
        pairs = zip(quadratic, _logdet_gradient(sigma, solved), strict=True)
        parts = [None if one is None or other is None else -0.5 * (one + other) for one, other in pairs]
    return _times(gradient, [-solved.solution, *parts], (2, *_RANKS))


class _WoodburyFunction(Function):
    _ranks: tuple[int, ...] = (2, *_RANKS)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @classmethod
    def vmap(cls, info: Any, in_dims: tuple, *arguments: Any) -> Any:
        return vmap_as_batch(cls.apply, in_dims, arguments, cls._ranks)


class WoodburySolve(_WoodburyFunction):
    """`apply(residual, loadings, diag, sub, scale, link)`: see `woodbury_solve`."""

    @staticmethod
    def forward(
        residual: Tensor,
        loadings: Tensor,
        diag: Tensor,
        sub: Tensor,
        scale: Tensor,
        link: Tensor | None = None,
    ) -> Tensor:
        return _checked(residual, _Sigma(loadings, diag, sub, scale, link)).solution

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return FirstOrderOnly.apply(_solve_backward, (2, 2, *_RANKS), gradient, *ctx.saved_tensors)


class WoodburyLogdet(_WoodburyFunction):
    """`apply(loadings, diag, sub, scale, link)`: see `woodbury_logdet`."""

    _ranks = _RANKS

    @staticmethod
    def forward(
        loadings: Tensor, diag: Tensor, sub: Tensor, scale: Tensor, link: Tensor | None = None
    ) -> Tensor:
        return _checked(None, _Sigma(loadings, diag, sub, scale, link)).log_determinant

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return FirstOrderOnly.apply(_logdet_backward, (0, *_RANKS), gradient, *ctx.saved_tensors)


class WoodburyLogDensity(_WoodburyFunction):
    """`apply(residual, loadings, diag, sub, scale, link)`: see `woodbury_log_density`."""

    @staticmethod
    def forward(
        residual: Tensor,
        loadings: Tensor,
        diag: Tensor,
        sub: Tensor,
        scale: Tensor,
        link: Tensor | None = None,
    ) -> Tensor:
        solved = _checked(residual, _Sigma(loadings, diag, sub, scale, link))
        constant = scale.shape[-2] * scale.shape[-1] * math.log(2 * math.pi)
        return -0.5 * (solved.quadratic_form + solved.log_determinant + constant)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        backward = partial(_density_backward, any(ctx.needs_input_grad[1:]))
        return FirstOrderOnly.apply(backward, (0, 2, *_RANKS), gradient, *ctx.saved_tensors)
