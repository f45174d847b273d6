"""The posterior of a linear Gaussian model as a Markov chain. `csrc/chain/contract.h` has the equations."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from gvassm._core.backend import Launch, context, export, native


class Groups:
    """Columns that have nothing to do with one another fall into groups, whose matrices are kept as blocks.

    In blocks (width, T, p), entry [i, t, c] is in column c and in the row of its group's i-th member.

    Attributes:
        labels: (p,), each column's group, numbered from 0.
        rank: (p,), each column's place in its group.
        member: (width, p), the row that goes with each entry of a block. Beyond a group's size it is 0.
        valid, diagonal: (width, 1, p), whether an entry is within its group, and whether on the diagonal.
    """

    def __init__(self, labels: Tensor) -> None:
        self.labels, sizes = labels, labels.bincount()
        self.order = labels.argsort(stable=True)
        self.starts = torch.cat([sizes.new_zeros(1), sizes.cumsum(0)])
        self.width = int(sizes.max())
        self.rank = self.order.argsort() - self.starts[labels]
        rows = torch.arange(self.width, device=labels.device)[:, None]
        self.valid, self.diagonal = (rows < sizes[labels])[:, None], (rows == self.rank)[:, None]
        self.member = self.order[(self.starts[labels] + rows) * self.valid[:, 0]] * self.valid[:, 0]

    def product(self, blocks: Tensor, vectors: Tensor) -> Tensor:
        """Each time's matrix times its vector, (T, p)."""
        terms = (blocks * self.valid * vectors).transpose(0, 1).flatten(1)
        return torch.zeros_like(vectors).index_add(1, self.member.flatten(), terms)

    def gathered(self, matrices: Tensor, p: int) -> Tensor:
        """The first p columns (width, n, p) of the blocks of matrices that are zero beyond (p, p).

        They are given as (n, p, p), or as (n, p) if they are diagonal.
        """
        if matrices.ndim == 2:
            return torch.where(self.diagonal[..., :p], matrices, 0.0)
        rows, columns = self.member[:, :p], torch.arange(p, device=matrices.device)
        entries = matrices.flatten(1).index_select(1, (rows % p * p + columns).flatten())
        kept = self.valid[..., :p] & (rows < p)[:, None]
        return torch.where(kept, entries.unflatten(1, (self.width, p)).transpose(0, 1), 0.0)


class LinearModel(NamedTuple):
    offset: Tensor  # (T, p)
    slope: Tensor  # (T, p)
    jacobian: Tensor  # blocks, like the next two
    root: Tensor
    curvature: Tensor


class Moments(NamedTuple):
    """`ChainMoments` of the contract. The first four are read, and the rest written."""

    centre: Tensor
    tilt: Tensor
    spread: Tensor
    response: Tensor
    covariance: Tensor
    next_spread: Tensor
    shock_mean: Tensor
    shock_variance: Tensor
    jacobian_weight: Tensor
    root_weight: Tensor


class Sums(NamedTuple):
    """`ChainSum` of the contract."""

    log_narrowing: float
    divergence: float
    slope_gain: float
    tilt_gain: float
    curvature_loss: float
    variance_loss: float
    change: float


class Chain:
    """The kernels, bound to buffers of their own in float64 on the CPU. Fill `model`, then call `solve`.

    Attributes:
        mean: (T, p), after `solve`.
        moments: given if `separable` is, which also has `solve` find the model's curvature from them.
    """

    def __init__(self, groups: Groups, times: int, separable: bool | None = None) -> None:
        self.groups = groups

        def panel() -> Tensor:
            return torch.zeros(times, len(groups.labels), dtype=torch.float64, device="cpu")

        def blocks() -> Tensor:
            return panel().repeat(groups.width, 1, 1)

        self.model = LinearModel(panel(), panel(), blocks(), blocks(), blocks())
        self.link, self.noise_root, self.mean, self.offset_weight = blocks(), blocks(), panel(), panel()
        sums = self.mean.new_zeros(len(Sums._fields))
        self._sums = sums.numpy()
        self._call = context(sums), (export(groups.starts), export(groups.order))
        self._workspace = export(sums.new_empty(native.chain_workspace(*self._call, export(self.link))))
        more: tuple = ()
        if separable is not None:
            kinds = panel, panel, blocks, blocks, blocks, blocks, panel, panel, blocks, blocks
            self.moments = Moments(*(make() for make in kinds))
            more = (separable, *map(export, self.moments))
        arrays = (*self.model, self.link, self.noise_root, self.mean, self.offset_weight, sums)
        self._solve = partial(
            native.chain_solve, *self._call, tuple(map(export, arrays)), more, self._workspace
        )

    def solve(self) -> Sums:
        self._solve()
        return Sums(*self._sums.tolist())

    @property
    def variance(self) -> Tensor:
        """(T, p), after `solve` with moments."""
        return (self.moments.covariance * self.groups.diagonal).sum(0)

    def bind_push(self, noise: Tensor, deviation: Tensor) -> Launch:
        """Maps standard normal `noise` (T, p) to the states' `deviation` (T, p) from their mean."""
        return self._bind_map(False, noise, deviation)

    def bind_pull(self, gradient: Tensor, noise_gradient: Tensor) -> Launch:
        """The transposed map, from a gradient for the states to one for the noise."""
        return self._bind_map(True, gradient, noise_gradient)

    def _bind_map(self, transposed: bool, given: Tensor, out: Tensor) -> Launch:
        matrices = export(self.link), export(self.noise_root)
        return partial(
            native.chain_map, *self._call, *matrices, transposed, export(given), export(out), self._workspace
        )
