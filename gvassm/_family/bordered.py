"""A Gaussian over a chain of wide states and the regression coefficients beside it, by dense blocks.

Each of m cells in a row reads one predictor: that entry of the row's state, plus `design` times the
coefficients. A cell's evidence is a site, exp(slope * predictor - precision * predictor^2 / 2). So the
precision matrix is block tridiagonal with a border. Everything is in float64 on the CPU.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gvassm._core.padding import pad


class Dynamics(NamedTuple):
    """The prior: first_white @ (y[0] - first_mean) and white @ (y[t] - link @ y[t-1] - offset) are noise."""

    first_mean: Tensor  # (p,)
    first_white: Tensor  # (p, p)
    link: Tensor  # (p, p)
    offset: Tensor  # (T-1, p)
    white: Tensor  # (p, p)
    coefficient_mean: Tensor  # (P,)
    coefficient_sd: Tensor

    def noise(self, states: Tensor, coefficients: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Of the first state (p,), the later ones (T-1, p) and the coefficients (P,)."""
        return (
            self.first_white @ (states[0] - self.first_mean),
            (states[1:] - states[:-1] @ self.link.T - self.offset) @ self.white.T,
            (coefficients - self.coefficient_mean) / self.coefficient_sd,
        )

    def slopes(self, states: Tensor, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """The log density's gradients (T, p) and (P,)."""
        first, later, own = self.noise(states, coefficients)
        pulls = torch.cat([(first @ self.first_white)[None], later @ self.white])
        return pad(pulls[1:] @ self.link, (0, 0, 0, 1)) - pulls, -own / self.coefficient_sd

    def covariance_times(self, states: Tensor, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """The prior's covariance times columns (T, p, k) and (P, k)."""
        out = states.clone()
        rows, first, later = out.unbind(), self.first_white.inverse(), self.white.inverse()
        for t in reversed(range(len(rows) - 1)):
            rows[t].addmm_(self.link.T, rows[t + 1])
        out[0], out[1:] = first @ first.T @ out[0], later @ later.T @ out[1:]
        for t in range(1, len(rows)):
            rows[t].addmm_(self.link, rows[t - 1])
        return out, coefficients * self.coefficient_sd[:, None].square()


class Spread(NamedTuple):
    """The covariances that the prior's expected log density needs."""

    cells: Tensor  # (T, m): the predictors' variances
    first: Tensor  # (p, p)
    last: Tensor
    total: Tensor  # over all the rows
    lagged: Tensor  # the total for y[t] with y[t+1]
    coefficients: Tensor  # (P,): their variances

    def expected_log_prior(self, prior: Dynamics, states: Tensor, coefficients: Tensor) -> Tensor:
        """About these means, and without the powers of 2 pi."""
        carried = prior.link @ ((self.total - self.last) @ prior.link.T - 2 * self.lagged)
        squares = (
            sum(x.square().sum() for x in prior.noise(states, coefficients))
            + (prior.first_white @ self.first * prior.first_white).sum()
            + (prior.white @ (self.total - self.first + carried) * prior.white).sum()
            + (self.coefficients / prior.coefficient_sd.square()).sum()
        )
        volume = prior.first_white.slogdet()[1] + (len(states) - 1) * prior.white.slogdet()[1]
        return volume - prior.coefficient_sd.log().sum() - squares / 2


class BorderedChain:
    """Buffers for `times` states of `width` entries, and a SciPy sparse `design` (times * m, P).

    After `factor`, a deviation from the mean is, for standard normal z (T, p) and e (P,):

        coefficients = root @ e
        y[t]         = own[t] + effects[t] @ e        own[t] = gains[t] @ own[t+1] + factors[t]^-T z[t]
    """

    def __init__(self, times: int, width: int, design: Any) -> None:
        self.design, self.cells = design, design.shape[0] // times

        def blocks(columns: int) -> Tensor:
            return torch.empty(times, width, columns, dtype=torch.float64, device="cpu")

        self.factors, self._inverses, self.gains = blocks(width), blocks(width), blocks(width)
        self.effects, self._scratch = blocks(design.shape[1]), blocks(design.shape[1])

    def factor(self, prior: Dynamics, precision: Tensor) -> None:
        """For the sites' `precision` (T, m). Raises LinAlgError if the matrix is not positive definite."""
        self._precision, times, m = precision, len(precision), self.cells
        shock = prior.white.T @ prior.white
        pull = shock @ prior.link
        ahead = prior.link.T @ pull
        blocks = self.factors.copy_(shock + ahead)
        blocks[0] = prior.first_white.T @ prior.first_white + ahead
        blocks[-1] -= ahead
        blocks.diagonal(0, 1, 2)[:, :m] += precision
        gains = self.gains.unbind()
        for t, (block, inverse) in enumerate(zip(blocks, self._inverses, strict=True)):
            if t:
                block.addmm_(pull, gains[t - 1], alpha=-1)
            factor = torch.linalg.cholesky(block)
            block.copy_(factor)
            torch.mm(inverse.copy_(torch.cholesky_inverse(factor)), pull.T, out=gains[t])

        weighted = self.design.multiply(precision.reshape(-1, 1).numpy()).tocoo()
        rows, columns = torch.from_numpy(weighted.row).long(), torch.from_numpy(weighted.col).long()
        self.effects.zero_()[rows // m, rows % m, columns] = -torch.from_numpy(weighted.data)
        moved = self._solve_chain(self.effects, self._scratch)
        schur = torch.from_numpy((self.design.T @ weighted).toarray()) + prior.coefficient_sd.pow(-2).diag()
        # The design's rows are spread out to the chain's width, which spares a copy of `moved`.
        places = (rows // m * moved.shape[1] + rows % m).numpy()
        wide = type(weighted)((weighted.data, (weighted.col, places)), (len(schur), times * moved.shape[1]))
        schur += torch.from_numpy(wide.tocsc() @ moved.flatten(0, 1).numpy())
        self._corner = torch.linalg.cholesky((schur + schur.T) / 2)
        self.root = torch.linalg.solve_triangular(self._corner.T, torch.eye(len(schur)).to(schur), upper=True)
        torch.matmul(moved, self.root, out=self.effects)

    def _solve_chain(self, given: Tensor, out: Tensor) -> Tensor:
        """With the coefficients held. Both are (T, p, k), and `given` is overwritten."""
        gains, rows = self.gains.unbind(), given.unbind()
        for t in range(1, len(rows)):
            rows[t].addmm_(gains[t - 1].T, rows[t - 1])
        rows = torch.bmm(self._inverses, given, out=out).unbind()
        for t in reversed(range(len(rows) - 1)):
            rows[t].addmm_(gains[t], rows[t + 1])
        return out

    def regressed(self, coefficients: Tensor) -> Tensor:
        """The design times `coefficients` (P, k), as (T, m, k)."""
        product = torch.from_numpy(self.design @ coefficients.numpy())
        return product.view(len(self.gains), self.cells, coefficients.shape[1])

    def _gathered(self, cells: Tensor) -> Tensor:
        return torch.from_numpy(self.design.T @ cells.flatten(0, 1).numpy())

    def forces(self, cells: Tensor) -> tuple[Tensor, Tensor]:
        """Those on the states (T, p, k) and coefficients (P, k), from those on the predictors (T, m, k)."""
        return pad(cells, (0, 0, 0, self.gains.shape[1] - self.cells)), self._gathered(cells)

    def solve(self, states: Tensor, coefficients: Tensor, cells: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The covariance times forces on the states (T, p, k), coefficients (P, k) and predictors (T, m, k).

        The result has the same three parts.
        """
        given = states.clone(memory_format=torch.contiguous_format)
        given[:, : self.cells] += cells
        own = self._solve_chain(given, torch.empty_like(given))
        left = cells - self._precision[..., None] * own[:, : self.cells]
        noise = self.root.T @ (coefficients + self._gathered(left))
        states, coefficients = own + self.effects @ noise, self.root @ noise
        return states, coefficients, states[:, : self.cells] + self.regressed(coefficients)

    def spread(self) -> Spread:
        times, m = len(self.gains), self.cells
        cells, effects = self.gains.new_empty(times, m), self.effects.unbind()
        own = self._inverses[-1]
        total, lagged = torch.zeros_like(own), torch.zeros_like(own)
        for t in reversed(range(times)):
            if t < times - 1:
                gain = self.gains[t]
                cross = gain @ own
                own = torch.addmm(self._inverses[t], cross, gain.T)
                lagged.add_(cross).addmm_(effects[t], effects[t + 1].T)
            total.add_(own).addmm_(effects[t], effects[t].T)
            cells[t] = own.diagonal()[:m]
        cells += torch.linalg.vector_norm(
            self.regressed(self.root).add_(self.effects[:, :m]), dim=-1
        ).square()
        first, last = own + effects[0] @ effects[0].T, self._inverses[-1] + effects[-1] @ effects[-1].T
        return Spread(cells, first, last, total, lagged, self.root.square().sum(1))

    def variances(self, view: Tensor) -> Tensor:
        """(T, k): those of `view` (k, p) times each state."""
        rows, own = [], torch.zeros_like(self.gains[0])
        for t in reversed(range(len(self.gains))):
            own = torch.addmm(self._inverses[t], self.gains[t] @ own, self.gains[t].T)
            rows.append((view @ own * view).sum(1) + (view @ self.effects[t]).square().sum(1))
        return torch.stack(rows[::-1])

    @property
    def log_volume(self) -> float:
        """The log determinant of the map from noise."""
        return -float(self.factors.diagonal(0, 1, 2).log().sum() + self._corner.diagonal().log().sum())

    @property
    def entropy(self) -> float:
        """Without the powers of 2 pi."""
        return self.log_volume + (math.prod(self.gains.shape[:2]) + len(self.root)) / 2

    def push(self, z: Tensor, e: Tensor) -> tuple[Tensor, Tensor]:
        """Deviations (T, p, k) and (P, k), for noise of those shapes."""
        own = torch.linalg.solve_triangular(self.factors.mT, z, upper=True).contiguous()
        rows, gains = own.unbind(), self.gains.unbind()
        for t in reversed(range(len(rows) - 1)):
            rows[t].addmm_(gains[t], rows[t + 1])
        return own + self.effects @ e, self.root @ e

    def pull(self, states: Tensor, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """The transpose of `push`."""
        own = states.clone(memory_format=torch.contiguous_format)
        rows, gains = own.unbind(), self.gains.unbind()
        for t in range(1, len(rows)):
            rows[t].addmm_(gains[t - 1].T, rows[t - 1])
        e = self.effects.flatten(0, 1).T @ states.flatten(0, 1) + self.root.T @ coefficients
        return torch.linalg.solve_triangular(self.factors, own, upper=False), e

    def whiten(self, states: Tensor, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """The inverse of `push`."""
        e = self._corner.T @ coefficients
        own = states - self.effects @ e
        return self.factors.mT @ (own - pad(self.gains[:-1] @ own[1:], (0, 0, 0, 0, 0, 1))), e
