"""The earlier families of the paper's Section 3, for comparison on the same models."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, LowRankMultivariateNormal, MultivariateNormal

from gvassm import linalg
from gvassm._core.padding import pad
from gvassm._core.random import noise_source
from gvassm._family.arrow import Arrow
from gvassm._family.gaussian import with_positive_diagonal
from gvassm._family.transport import LOG_TWO_PI, Transport, factors_for
from gvassm._modeling.layout import Layout
from gvassm._start.search import Start


def _lower(packed: Tensor, rows: int, columns: int, offset: int = 0) -> Tensor:
    """The matrices (..., rows, columns) whose entries on and below diagonal `offset` are `packed`."""
    matrix = packed.new_zeros(*packed.shape[:-1], rows, columns)
    matrix[..., *torch.tril_indices(rows, columns, offset, device=packed.device)] = packed
    return matrix


class _Classical(Transport):
    """Each has one log scale an unknown, which carries the units."""

    def __init__(self, family: Any, layout: Layout, like: Tensor) -> None:
        super().__init__(family, layout, like)
        self.log_scale = nn.Parameter(like.new_zeros(layout.size))

    def initialise(self, start: Start) -> None:
        self._centre(start)
        self.log_scale.copy_(start.scale.log())

    def _standard_draw(self, noise: Tensor) -> Tensor:
        """A draw less its mean, over its scale."""
        raise NotImplementedError

    def _standard_log_prob(self, standard: Tensor, detached: bool) -> Tensor:
        raise NotImplementedError

    def _log_prob(self, unknowns: Tensor, detached: bool = False) -> Tensor:
        mean, log_scale = (x.detach() if detached else x for x in (self.mean, self.log_scale))
        return self._standard_log_prob((unknowns - mean) / log_scale.exp(), detached) - log_scale.sum()

    def draw(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        unknowns = self.mean + self.log_scale.exp() * self._standard_draw(noise)
        return unknowns, self._log_prob(unknowns, detached=True)


class FullCholesky(_Classical):
    """A dense Cholesky factor of the covariance (Titsias and Lazaro-Gredilla): quadratic in the unknowns."""

    _blocks = {"location": "mu", "log_scale": "C1", "below": "C1"}  # noqa: RUF012

    def __init__(self, family: Any, layout: Layout, like: Tensor) -> None:
        super().__init__(family, layout, like)
        self.below = nn.Parameter(like.new_zeros(layout.size * (layout.size - 1) // 2))

    def _factor(self, detached: bool = False) -> Tensor:
        # The noise in a row's many entries adds up, so they are trained in a smaller unit.
        size = self.layout.size
        below = _lower(self.below.detach() if detached else self.below, size, size, -1)
        return with_positive_diagonal(below / math.sqrt(size))

    def _standard_draw(self, noise: Tensor) -> Tensor:
        return noise @ self._factor().mT

    def _standard_log_prob(self, standard: Tensor, detached: bool) -> Tensor:
        zero = torch.zeros_like(self.origin)
        return MultivariateNormal(zero, scale_tril=self._factor(detached), validate_args=False).log_prob(
            standard
        )

    @property
    def stddev(self) -> Tensor:
        return self.log_scale.exp() * self._factor().norm(dim=-1)


class FactorCovariance(_Classical):
    """Static factors across all the unknowns, plus a diagonal (Ong, Nott and Smith)."""

    _blocks = {"location": "mu", "log_scale": "D", "loadings": "B"}  # noqa: RUF012

    def __init__(self, family: Any, layout: Layout, like: Tensor) -> None:
        super().__init__(family, layout, like)
        q = self.factors = factors_for(family, layout)
        self.loadings = nn.Parameter(like.new_zeros(layout.size * q - q * (q - 1) // 2))

    def initialise(self, start: Start) -> None:
        super().initialise(start)
        noise_source(self.loadings.detach(), 0)(0)
        self.loadings.mul_(self.layout.size**-0.5)

    def _factor(self, detached: bool = False) -> Tensor:
        return _lower(self.loadings.detach() if detached else self.loadings, self.layout.size, self.factors)

    @property
    def noise_size(self) -> int:
        return self.layout.size + self.factors

    def _standard_draw(self, noise: Tensor) -> Tensor:
        own, common = noise.tensor_split([self.layout.size], -1)
        return own + common @ self._factor().mT

    def _standard_log_prob(self, standard: Tensor, detached: bool) -> Tensor:
        zero = torch.zeros_like(self.origin)
        normal: Distribution = LowRankMultivariateNormal(
            zero, self._factor(detached), zero + 1, validate_args=False
        )
        return normal.log_prob(standard)

    @property
    def stddev(self) -> Tensor:
        return self.log_scale.exp() * (1 + self._factor().square().sum(-1)).sqrt()


class SparsePrecision(_Classical):
    """A block-bidiagonal Cholesky factor of the states' precision, with p x p blocks (Tan and Nott).

    Each auxiliary variable is tied to its own site's state, and the static parameters form the usual arrow.
    """

    _blocks = {  # noqa: RUF012
        "location": "mu",
        "log_scale": "C1",
        "below": "C1",
        "sub": "C1",
        "auxiliary_link": "C1",
        "ties": "C2",
    }

    def __init__(self, family: Any, layout: Layout, like: Tensor) -> None:
        super().__init__(family, layout, like)
        times, p = layout.times, layout.sites
        for name, index in Arrow.of(layout, layout.static_start)._asdict().items():
            self.register_buffer(f"_tie_{name}", index.to(like.device), persistent=False)
        self.below = nn.Parameter(like.new_zeros(times, p * (p - 1) // 2))
        self.sub = nn.Parameter(like.new_zeros(times - 1, p, p))
        self.auxiliary_link = nn.Parameter(like.new_zeros(layout.auxiliary_times, p))
        self.ties = nn.Parameter(like.new_zeros(len(self._arrow().rows)))

    def parameter_counts(self) -> dict[str, int]:
        counts, statics = super().parameter_counts(), self.layout.size - self.layout.static_start
        return counts | {"C1": counts["C1"] - statics, "C2": counts["C2"] + statics}

    def _arrow(self) -> Arrow:
        return Arrow(*(self.get_buffer(f"_tie_{name}") for name in Arrow._fields))

    def _parts(self, detached: bool = False) -> tuple[Tensor, ...]:
        """The factor's (diag, sub) with a unit diagonal, the auxiliary link and the ties."""
        below, sub, link, ties = (
            x.detach() if detached else x for x in (self.below, self.sub, self.auxiliary_link, self.ties)
        )
        # Ties across sites are many and mostly small, so they are trained in a smaller unit.
        p = self.layout.sites
        own_site = sub.diagonal(dim1=-2, dim2=-1).diag_embed()
        diag = with_positive_diagonal(_lower(below, p, p, -1) / math.sqrt(p))
        return diag, own_site + (sub - own_site) / math.sqrt(p), link, ties

    def _split(self, vector: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        layout = self.layout
        rows = layout.times + layout.auxiliary_times
        panel = vector[..., : layout.static_start].unflatten(-1, (rows, layout.sites))
        return (
            panel[..., : layout.times, :],
            panel[..., layout.times :, :],
            vector[..., layout.static_start :],
        )

    def _beside_auxiliary(self, state: Tensor) -> Tensor:
        return state[..., self.layout.times - self.layout.auxiliary_times :, :]

    def _standard_draw(self, noise: Tensor) -> Tensor:
        diag, sub, link, ties = self._parts()
        state, auxiliary, static = self._split(noise)
        state = linalg.bidiagonal_solve(diag, sub, state, transpose=True)
        auxiliary = auxiliary + link * self._beside_auxiliary(state)
        return torch.cat([state.flatten(-2), auxiliary.flatten(-2), self._arrow().colour(ties, static)], -1)

    def _standard_log_prob(self, standard: Tensor, detached: bool) -> Tensor:
        diag, sub, link, ties = self._parts(detached)
        state, auxiliary, static = self._split(standard)
        later = torch.einsum("...ti,tij->...tj", state[..., 1:, :], sub)
        white = torch.einsum("...ti,tij->...tj", state, diag) + pad(later, (0, 0, 0, 1))
        auxiliary = auxiliary - link * self._beside_auxiliary(state)
        noise = torch.cat([white.flatten(-2), auxiliary.flatten(-2), self._arrow().whiten(ties, static)], -1)
        return -0.5 * (noise.square() + LOG_TWO_PI).sum(-1)

    @property
    def stddev(self) -> Tensor:
        diag, sub, link, ties = self._parts()
        state = linalg.inverse_blocks(diag, sub)[0].diagonal(dim1=-2, dim2=-1)
        auxiliary = 1 + link.square() * self._beside_auxiliary(state)
        static = self._arrow().variance(ties, self.layout.size - self.layout.static_start)
        return self.log_scale.exp() * torch.cat([state.flatten(), auxiliary.flatten(), static]).sqrt()
