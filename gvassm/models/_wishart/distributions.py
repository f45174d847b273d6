"""The distributions of the Wishart model that torch lacks."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Gamma, MultivariateNormal, constraints

from gvassm._modeling.supports import CovarianceTransform
from gvassm.models._wishart.matrices import (
    diagonal_places,
    factor_of_inverse,
    invert_lower,
    log_diagonal,
    pack,
    unpack,
)

_COVARIANCE = CovarianceTransform()


def bartlett_shapes(dof: Tensor, k: int) -> Tensor:
    """(..., k): h, where half the square of a Bartlett factor's i-th diagonal entry is Gamma(h_i, 1)."""
    return (dof[..., None] - torch.arange(k, dtype=dof.dtype, device=dof.device)) / 2


def bartlett_factors(innovations: Tensor, dof: Tensor, k: int) -> Tensor:
    """(..., k, k), from innovations (..., k (k+1) / 2), which are nearly standard normal at any `dof`."""
    places, shapes = diagonal_places(k, dof.device), bartlett_shapes(dof, k)
    logs = ((2 * shapes).log() + innovations[..., places] / shapes.sqrt()) / 2
    return unpack(innovations.index_copy(-1, places, logs))


def innovations_of(bartlett: Tensor, dof: Tensor) -> Tensor:
    """The inverse of `bartlett_factors`."""
    k = bartlett.shape[-1]
    shapes = bartlett_shapes(dof, k)
    standardised = (2 * log_diagonal(bartlett) - (2 * shapes).log()) * shapes.sqrt()
    return pack(bartlett).index_copy(-1, diagonal_places(k, dof.device), standardised)


def innovations_log_density(innovations: Tensor, dof: Tensor, k: int) -> Tensor:
    """Of all the rows of `innovations` (T, k (k+1) / 2) together."""
    places, shapes = diagonal_places(k, dof.device), bartlett_shapes(dof, k)
    logs = shapes.log() + innovations[:, places] / shapes.sqrt()
    on_diagonal = shapes * logs - logs.exp() - shapes.lgamma() - shapes.log() / 2
    below = innovations.index_fill(-1, places, 0).square().sum()
    return on_diagonal.sum() - (below + len(innovations) * k * (k - 1) / 2 * math.log(2 * math.pi)) / 2


class InverseWishart(Distribution):
    """A matrix whose inverse is Wishart(dof, root root'), for a scalar `dof` and lower triangular roots."""

    arg_constraints: Any = {}  # noqa: RUF012
    support: Any = constraints.positive_definite

    def __init__(self, dof: Tensor, root: Tensor) -> None:
        self.dof, self.root = dof, root
        super().__init__(root.shape[:-2], self._event_shape_for(root.shape[-1]), validate_args=False)

    @staticmethod
    def _event_shape_for(k: int) -> torch.Size:
        return torch.Size((k, k))

    def expand(self, batch_shape: Any, _instance: Any = None) -> Distribution:
        return type(self)(self.dof, self.root.expand(*batch_shape, -1, -1))

    def sample(self, sample_shape: Any = ()) -> Tensor:
        factor = self._sample_factor(sample_shape)
        return factor @ factor.mT

    def log_prob(self, value: Tensor) -> Tensor:
        return self._log_prob_at_factor(torch.linalg.cholesky(value))

    @torch.no_grad()
    def _sample_factor(self, sample_shape: Any) -> Tensor:
        shape = (*sample_shape, *self.root.shape)
        shapes = bartlett_shapes(self.dof, shape[-1]).expand(shape[:-1])
        diagonal = Gamma(shapes, 0.5, validate_args=False).sample().sqrt()
        bartlett = (
            torch.randn(shape, dtype=shapes.dtype, device=shapes.device).tril(-1) + diagonal.diag_embed()
        )
        return factor_of_inverse(self.root @ bartlett)

    def _log_prob_at_factor(self, factor: Tensor) -> Tensor:
        k, dof = factor.shape[-1], self.dof
        whitened = torch.linalg.solve_triangular(self.root, invert_lower(factor).mT, upper=False)
        return (
            -(dof + k + 1) * log_diagonal(factor).sum(-1)
            - dof * (log_diagonal(self.root).sum(-1) + k * math.log(2) / 2)
            - whitened.square().sum((-2, -1)) / 2
            - bartlett_shapes(dof, k).lgamma().sum(-1)
            - k * (k - 1) / 4 * math.log(math.pi)
        )


class PackedInverseWishart(InverseWishart):
    """The Cholesky factor of an inverse Wishart matrix, packed by rows with a log diagonal."""

    support: Any = constraints.real_vector

    @staticmethod
    def _event_shape_for(k: int) -> torch.Size:
        return torch.Size((k * (k + 1) // 2,))

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return pack(self._sample_factor(sample_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        factor = unpack(value)
        return self._log_prob_at_factor(factor) + _COVARIANCE.log_abs_det_jacobian(value, factor)


class MappableNormal(MultivariateNormal):
    """torch's own fills its noise in place, which keeps forecasts from using `torch.vmap`."""

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        noise = torch.randn(
            *self._extended_shape(sample_shape), 1, dtype=self.loc.dtype, device=self.loc.device
        )
        return self.loc + (self.scale_tril @ noise)[..., 0]


class ShiftedGamma(Distribution):
    """`shift` plus a Gamma(shape, rate) variable."""

    arg_constraints: Any = {}  # noqa: RUF012

    def __init__(self, shift: float, shape: float, rate: float) -> None:
        self.shift = float(shift)
        pair = torch.tensor([shape, rate], dtype=torch.float64)
        self.excess = Gamma(pair[0], pair[1], validate_args=False)
        super().__init__(validate_args=False)

    @property
    def support(self) -> Any:
        return constraints.greater_than(self.shift)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.shift + self.excess.sample(sample_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        return self.excess.log_prob(value - self.shift)
