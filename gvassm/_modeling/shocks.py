"""A normal state as a mean plus shocks, a form that holds even where some entries have no noise."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import (
    Distribution,
    LowRankMultivariateNormal,
    MultivariateNormal,
    Normal,
    Transform,
    TransformedDistribution,
)
from torch.distributions.transforms import identity_transform
from torch.overrides import TorchFunctionMode

from gvassm._modeling.distributions import without_regrouping

_ROUNDING = 1e-13  # of a diagonal entry: what is left of it beyond this is no variance at all


class Shocks(NamedTuple):
    """Unconstrained states (n, p) are `mean` plus `root` times standard normal noise."""

    mean: Tensor
    root: Tensor  # (n, p) for independent entries, or lower triangular: (n, p, p) or (1, p, p)

    @classmethod
    def of(cls, distribution: Distribution, transform: Transform, shape: tuple[int, int]) -> "Shocks | None":
        """None unless the distribution is `transform` of a normal one."""
        core = without_regrouping(distribution)
        if transform is not identity_transform:
            if not (isinstance(core, TransformedDistribution) and list(core.transforms) == [transform]):
                return None
            core = without_regrouping(core.base_dist)
        if type(core) is Normal:
            return cls(core.loc.expand(shape), core.scale.expand(shape))
        if type(core) is MultivariateNormal:
            root = core.scale_tril.reshape(-1, shape[1], shape[1])
            return cls(core.loc.expand(shape), root[:1] if root.stride(0) == 0 else root)
        if type(core) is LowRankMultivariateNormal:
            root = torch.linalg.cholesky(core.covariance_matrix)
            return cls(core.loc.expand(shape), root.reshape(-1, shape[1], shape[1]))
        return None

    @property
    def own(self) -> Tensor:
        """(n, p): each entry's sd given those before it in its row."""
        return self.root if self.root.ndim == 2 else self.root.diagonal(0, -2, -1).expand(self.mean.shape)

    def whitened(self, values: Tensor, fixed: Tensor) -> Tensor:
        """The noise (n, p) behind `values`. It is zero for the entries that `fixed` marks."""
        if self.root.ndim == 2:
            noise = (values - self.mean) / (self.root + fixed)
        else:
            root = self.root + fixed.to(values).diag_embed()
            noise = torch.linalg.solve_triangular(root, (values - self.mean)[..., None], upper=False)[..., 0]
        return torch.where(fixed, 0.0, noise)

    def settled(self, values: Tensor, fixed: Tensor) -> Tensor:
        """`values`, with the fixed entries set as the others imply."""
        if self.root.ndim == 2 or fixed.all():
            return torch.where(fixed, self.mean, values)
        return torch.where(
            fixed, self.mean + (self.root * self.whitened(values, fixed)[:, None]).sum(-1), values
        )

    def log_prob(self, values: Tensor, fixed: Tensor) -> Tensor:
        """(n, p): the log density of the entries that have noise."""
        squares = self.whitened(values, fixed).square() + math.log(2 * math.pi)
        return torch.where(fixed, 0.0, -squares / 2 - (self.own + fixed).log())


def semidefinite_cholesky(matrix: Tensor) -> Tensor:
    """A lower triangular factor (..., p, p), with a column of zeros for each pivot that is zero.

    A matrix that is not even semidefinite has its pivots raised, as in the chain's kernel.
    """
    diagonal, columns = matrix.diagonal(0, -2, -1).abs(), []
    order = torch.arange(matrix.shape[-1], device=matrix.device)
    for j in range(len(order)):
        column, below = matrix[..., j], (order > j) & (diagonal > 0)
        needed = torch.where(below, column.square() / torch.where(below, diagonal, 1.0), 0.0)
        pivot = torch.maximum(column[..., j], needed.amax(-1))[..., None]
        kept = (column[..., j] > _ROUNDING * diagonal[..., j])[..., None]
        root = torch.where(kept, pivot, 1.0).sqrt()
        columns.append(torch.where(kept & (order >= j), torch.where(order == j, root, column / root), 0.0))
        matrix = matrix - columns[-1][..., None] * columns[-1][..., None, :]
    return torch.stack(columns, -1)


class SingularCovariances(TorchFunctionMode):
    """Within it, a `MultivariateNormal` may have a singular covariance, which torch would refuse."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function is not torch.linalg.cholesky or kwargs:
            return function(*args, **kwargs or {})
        (matrix,), root = args, semidefinite_cholesky(*args)
        variance = matrix.diagonal(0, -2, -1)
        wrong = (root.square().sum(-1) - variance).abs() > 1e-8 * variance
        return torch.where(wrong[..., None], torch.nan, root)
