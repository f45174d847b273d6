"""The dynamic-factor Gaussian in the form that the kernels take, with its density and marginal sds.

    state[t]     = mean + loadings @ z[t] + e[t],     z = C^-T noise
    e[t]         = time_link[t] * e[t+1] + scale[t] * noise[t]
    auxiliary[t] = mean + auxiliary_link[t] * (state[t] - its mean) + scale[t] * noise[t]
    static       = mean + scale * L^-T noise

A vector of noise has one entry for each unknown, then (T, q) for the factors.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from gvassm import linalg
from gvassm._family.arrow import Arrow
from gvassm._family.transport import LOG_TWO_PI


class Structure(NamedTuple):
    """What is fixed during a fit."""

    auxiliary_times: int
    loading_unit: Tensor  # (p,)
    arrow: Arrow


class Covariance(NamedTuple):
    """What is trained, besides the mean; or the gradient for it."""

    log_scale: Tensor  # (size,)
    time_link: Tensor | None  # (T-1, p)
    auxiliary_link: Tensor | None  # (auxiliary_times, p)
    loadings: Tensor  # (p, q), in units of loading_unit
    diag: Tensor  # (T, q, q), lower triangular, with the logarithm of its diagonal
    sub: Tensor  # (T-1, q, q)
    ties: Tensor  # (ties,)


def with_positive_diagonal(raw: Tensor) -> Tensor:
    """The lower triangles of `raw` (..., q, q), with the diagonal exponentiated."""
    return raw.tril(-1) + raw.diagonal(dim1=-2, dim2=-1).exp().diag_embed()


def with_trapezoidal_loadings(covariance: Covariance) -> Covariance:
    """The same distribution, with the factors rotated so that the loadings are lower trapezoidal."""
    rotation, upper = torch.linalg.qr(covariance.loadings.mT)
    # C C' is unchanged if each block column of C is turned too, to make its diagonal block triangular.
    turn, diag = torch.linalg.qr(with_positive_diagonal(covariance.diag).mT @ rotation)
    diagonal = diag.diagonal(dim1=-2, dim2=-1)
    signs = diagonal.sign()[:, None, :]
    raw = (diag.mT * signs).tril(-1) + diagonal.abs().log().diag_embed()
    sub = rotation.mT @ covariance.sub @ (turn * signs)[:-1]
    return covariance._replace(loadings=upper.mT, diag=raw, sub=sub)


class Gaussian:
    """The covariance on its natural scale."""

    def __init__(self, structure: Structure, covariance: Covariance) -> None:
        self.structure, self.covariance = structure, covariance
        self.times, self.sites = len(covariance.diag), len(covariance.loadings)
        self.loadings = structure.loading_unit[:, None] * covariance.loadings
        self.factor = with_positive_diagonal(covariance.diag), covariance.sub
        self.state_scale, self.auxiliary_scale, self.static_scale = self.split(covariance.log_scale.exp())

    def split(self, vector: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """(..., size) as the state (..., T, p), auxiliary variables (..., A, p) and static parameters."""
        rows = self.times + self.structure.auxiliary_times
        panel = vector[..., : rows * self.sites].unflatten(-1, (rows, self.sites))
        return panel[..., : self.times, :], panel[..., self.times :, :], vector[..., rows * self.sites :]

    def beside_auxiliary(self, state: Tensor) -> Tensor:
        return state[..., self.times - self.structure.auxiliary_times :, :]

    def linked_part(self, state: Tensor, power: int = 1) -> Tensor | float:
        """What the auxiliary variables take from the state's deviation or, with power 2, its variance."""
        link = self.covariance.auxiliary_link
        return 0.0 if link is None else link**power * self.beside_auxiliary(state)

    def accumulate(self, innovations: Tensor, power: int = 1) -> Tensor:
        """x[t] = time_link[t]^power * x[t+1] + innovations[t]: one scalar bidiagonal solve for each site."""
        if self.covariance.time_link is None:
            return innovations
        sub = -(self.covariance.time_link**power).mT[..., None, None]
        ones = innovations.new_ones(self.times, 1, 1)
        return linalg.bidiagonal_solve(ones, sub, innovations.mT[..., None], transpose=True)[..., 0].mT

    def log_prob(self, deviation: Tensor) -> Tensor:
        """The log density (...,) of a deviation (..., size) from the mean."""
        state, auxiliary, static = self.split(deviation)
        c = self.covariance
        standard = torch.cat(
            [
                ((auxiliary - self.linked_part(state)) / self.auxiliary_scale).flatten(-2),
                self.structure.arrow.whiten(c.ties, static / self.static_scale),
            ],
            -1,
        )
        rest = -(0.5 * (standard.square() + LOG_TWO_PI) + c.log_scale[self.times * self.sites :]).sum(-1)
        return rest + linalg.woodbury_log_density(
            state, self.loadings, *self.factor, self.state_scale, c.time_link
        )

    def stddev(self) -> Tensor:
        """(size,), in time linear in T."""
        factor_variance = linalg.inverse_blocks(*self.factor)[0]
        state = ((self.loadings @ factor_variance) * self.loadings).sum(-1)
        state = state + self.accumulate(self.state_scale.square(), 2)
        auxiliary = self.auxiliary_scale.square() + self.linked_part(state, 2)
        static = self.structure.arrow.variance(self.covariance.ties, len(self.static_scale))
        return torch.cat([state.flatten(), auxiliary.flatten(), self.static_scale.square() * static]).sqrt()
