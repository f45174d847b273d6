"""Maps between a prior's support and the real numbers, and describes a support without code."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Transform, biject_to, constraints
from torch.distributions.constraints import Constraint


class CholeskyTransform(Transform):
    """From (..., k (k+1) / 2), the rows of a lower triangle with a log diagonal, to that matrix."""

    domain = constraints.real_vector
    codomain: Any = constraints.lower_cholesky
    bijective = True

    def _call(self, x: Tensor) -> Tensor:
        shape = self.forward_shape(x.shape)
        rows, columns = torch.tril_indices(shape[-1], shape[-1], device=x.device)
        matrix = x.new_zeros(shape)
        matrix[..., rows, columns] = x
        return matrix.tril(-1) + matrix.diagonal(dim1=-2, dim2=-1).exp().diag_embed()

    def _inverse(self, y: Tensor) -> Tensor:
        rows, columns = torch.tril_indices(y.shape[-1], y.shape[-1], device=y.device)
        return (y.tril(-1) + y.diagonal(dim1=-2, dim2=-1).log().diag_embed())[..., rows, columns]

    def _log_diagonal(self, x: Tensor) -> Tensor:
        row = torch.arange(self.forward_shape(x.shape)[-1], device=x.device)
        return x[..., row * (row + 3) // 2]

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return self._log_diagonal(x).sum(-1)

    def forward_shape(self, shape: Any) -> torch.Size:
        k = math.isqrt(2 * shape[-1])
        return torch.Size((*shape[:-1], k, k))

    def inverse_shape(self, shape: Any) -> torch.Size:
        return torch.Size((*shape[:-2], shape[-1] * (shape[-1] + 1) // 2))


class CovarianceTransform(CholeskyTransform):
    """As `CholeskyTransform`, but on to the positive definite matrix that has that factor."""

    codomain = constraints.positive_definite

    def _call(self, x: Tensor) -> Tensor:
        factor = super()._call(x)
        return factor @ factor.mT

    def _inverse(self, y: Tensor) -> Tensor:
        return super()._inverse(torch.linalg.cholesky(y))

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        k = y.shape[-1]
        return k * math.log(2) + self._log_diagonal(x) @ torch.arange(
            k + 1, 1, -1, dtype=x.dtype, device=x.device
        )


def elementwise(support: Any) -> Constraint:
    """The support without the wrappers that only regroup dimensions."""
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return support


def bijection(support: Constraint | None) -> Transform:
    """From the real numbers to the support. Raises NotImplementedError if there is none."""
    core = elementwise(support)
    if isinstance(core, type(constraints.lower_cholesky)):
        return CholeskyTransform()
    if isinstance(core, type(constraints.positive_definite) | type(constraints.positive_semidefinite)):
        return CovarianceTransform()
    # The general route to a lower bound adds an affine map, which would cost time in every step.
    if core is constraints.positive or core is constraints.nonnegative:
        return torch.distributions.ExpTransform()
    if core is constraints.unit_interval:
        return torch.distributions.SigmoidTransform()
    return biject_to(core)


_PLAIN = (
    "real",
    "positive",
    "nonnegative",
    "unit_interval",
    "simplex",
    "corr_cholesky",
    "lower_cholesky",
    "positive_definite",
    "positive_semidefinite",
)
_BOUNDED = {
    "greater_than": ("lower_bound",),
    "greater_than_eq": ("lower_bound",),
    "less_than": ("upper_bound",),
    "interval": ("lower_bound", "upper_bound"),
    "half_open_interval": ("lower_bound", "upper_bound"),
}


def describe(support: Constraint | None) -> dict[str, Any] | None:
    """The support as JSON, or None for one that a user defined."""
    core = None if support is None else elementwise(support)
    for name in _PLAIN:
        if core is getattr(constraints, name):
            return {"name": name}
    for name, bounds in _BOUNDED.items():
        if type(core) is getattr(constraints, name):
            values = [torch.as_tensor(getattr(core, bound), dtype=torch.float64).tolist() for bound in bounds]
            return {"name": name, "bounds": values}
    if type(core) is constraints.cat or type(core) is constraints.stack:
        parts = [describe(part) for part in core.cseq]
        name = "cat" if type(core) is constraints.cat else "stack"
        lengths = [list(core.lengths)] if isinstance(core, constraints.cat) else []
        return None if None in parts else {"name": name, "parts": parts, "arguments": [core.dim, *lengths]}
    return None


def is_bounded(description: dict[str, Any] | None) -> bool:
    """Whether what `describe` gave bounds each entry on its own."""
    return bool(
        description and description["name"] in (*_BOUNDED, "positive", "nonnegative", "unit_interval")
    )


def describe_bounds(support: Constraint | None) -> dict[str, Any] | None:
    """`describe`, for a support that bounds each entry on its own and alike at every time. Otherwise None."""
    described = describe(support)
    if described is None or not is_bounded(described):
        return None
    bounds = [torch.tensor(bound, dtype=torch.float64, device="cpu") for bound in described.get("bounds", ())]
    if not bounds:
        return described
    rows = [bound.reshape(-1, bound.shape[-1] if bound.ndim else 1) for bound in bounds]
    if any((x != x[0]).any() for x in rows):
        return None
    return described | {
        "bounds": [x[0].unique().item() if (x == x[0, 0]).all() else x[0].tolist() for x in rows]
    }


def rebuild(description: dict[str, Any], like: Tensor) -> Constraint:
    """The inverse of `describe`, with the bounds on the dtype and device of `like`."""
    name = description["name"]
    if name in _PLAIN:
        return getattr(constraints, name)
    if name in _BOUNDED:
        return getattr(constraints, name)(*(like.new_tensor(bound) for bound in description["bounds"]))
    if name in ("cat", "stack"):
        parts = [rebuild(part, like) for part in description["parts"]]
        return getattr(constraints, name)(parts, *description["arguments"])
    raise ValueError(f"unknown support {name!r}")
