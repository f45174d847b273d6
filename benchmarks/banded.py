"""The block recursions against LAPACK's banded routines, and against a torch loop over time."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from scipy.linalg import lapack
from timing import report, seconds

from gvassm import linalg
from gvassm.linalg import _reference

TIMES, Q = 10_000, 4


def _lower_band(diag: torch.Tensor, sub: torch.Tensor) -> np.ndarray:
    columns = torch.cat([diag, torch.cat([sub, 0 * sub[:1]]), 0 * diag], 1).numpy()
    band = np.stack([columns[:, j : j + 2 * Q, j] for j in range(Q)], 1)
    return np.asfortranarray(band.reshape(-1, 2 * Q).T)


def _with_backward(function: Callable, *inputs: torch.Tensor) -> None:
    leaves = [x.detach().requires_grad_() for x in inputs]
    outputs = function(*leaves)
    (outputs[0] if isinstance(outputs, tuple) else outputs).sum().backward()


def _looped_solve(diag: torch.Tensor, sub: torch.Tensor, rhs: torch.Tensor) -> torch.Tensor:
    return _reference.bidiagonal_solve(diag, sub, rhs, False)[0]


def _looped_cholesky(diag: torch.Tensor, sub: torch.Tensor) -> torch.Tensor:
    blocks = diag.unbind()
    lowers = [torch.linalg.cholesky(blocks[0])]
    for block, below in zip(blocks[1:], sub.unbind(), strict=True):
        gain = torch.linalg.solve_triangular(lowers[-1], below.mT, upper=False)
        lowers.append(torch.linalg.cholesky(block - gain.mT @ gain))
    return torch.stack(lowers)


def recursions() -> None:
    generator = torch.Generator().manual_seed(0)
    diag, sub, rhs = (
        0.2 * torch.randn(shape, dtype=torch.float64, generator=generator)
        for shape in ((TIMES, Q, Q), (TIMES - 1, Q, Q), (TIMES, Q))
    )
    diag = diag.tril(-1) + torch.eye(Q)
    matrix = _reference.precision_blocks(diag, sub)
    solve = partial(lapack.dtbtrs, _lower_band(diag, sub), rhs.numpy().reshape(-1, 1), uplo="L")
    cholesky = partial(lapack.dpbtrf, _lower_band(*matrix), lower=1)
    np.testing.assert_allclose(solve()[0].ravel(), linalg.bidiagonal_solve(diag, sub, rhs).ravel(), atol=1e-9)
    np.testing.assert_allclose(cholesky()[0], _lower_band(*linalg.tridiagonal_cholesky(*matrix)), atol=1e-9)
    for ours, inputs, banded, looped in (
        (linalg.bidiagonal_solve, (diag, sub, rhs), solve, _looped_solve),
        (linalg.tridiagonal_cholesky, matrix, cholesky, _looped_cholesky),
    ):
        forward = seconds(partial(ours, *inputs), 100)
        both = seconds(partial(_with_backward, ours, *inputs), 30)
        loop = seconds(partial(_with_backward, looped, *inputs), 2)
        report(
            f"{ours.__name__}: against LAPACK",
            f"{1e6 * forward:,.0f} us, {seconds(banded, 100) / forward:.1f} x",
        )
        report(
            f"{ours.__name__} with backward: against a torch loop",
            f"{1e6 * both:,.0f} us, {loop / both:.0f} x",
        )
