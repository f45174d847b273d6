"""The chain in plain torch, for a batch of linear models: differentiable, and on any device, but slow."""

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from gvassm._family.chain import Groups, LinearModel
from gvassm._modeling.shocks import semidefinite_cholesky


class ReferenceChain:
    """Each array of `model` has one more leading dimension, n. Inside, groups are padded to one width."""

    def __init__(self, groups: Groups, model: LinearModel) -> None:
        leaders = groups.order[groups.starts[:-1]]
        self._columns, self._valid = groups.member[:, leaders].T, groups.valid[:, 0, leaders].T
        self._places = groups.labels * groups.width + groups.rank
        offset, slope = map(self._grouped, model[:2])
        mask = self._valid[:, :, None] & self._valid[:, None]
        jacobian, root, curvature = (x[..., self._columns].permute(2, 0, 3, 1, 4) * mask for x in model[2:])
        identity = torch.eye(groups.width, dtype=root.dtype, device=root.device)
        carried, carried_slope, self._steps = torch.zeros_like(root[0]), torch.zeros_like(slope[0]), []
        for t in reversed(range(len(root))):
            upper = semidefinite_cholesky(curvature[t] + carried).mT
            seen = upper @ root[t]
            narrowing = torch.linalg.cholesky(identity + seen.mT @ seen).mT
            half = solve_triangular(torch.linalg.cholesky(identity + seen @ seen.mT), upper, upper=False)
            information, total = half.mT @ half, slope[t] + carried_slope
            weight = total - information @ (root[t] @ (root[t].mT @ total) + offset[t])
            link = jacobian[t] - root[t] @ root[t].mT @ information @ jacobian[t]
            pull = root[t].mT @ (total - upper.mT @ upper @ offset[t])
            mean = offset[t] + root[t] @ torch.cholesky_solve(pull, narrowing, upper=True)
            self._steps.append((mean, link, root[t], narrowing))
            carried, carried_slope = jacobian[t].mT @ information @ jacobian[t], jacobian[t].mT @ weight
        self._steps.reverse()

    def push(self, noise: Tensor) -> Tensor:
        """The states (n, T, p) for standard normal `noise` (n, T, p)."""
        grouped = self._grouped(noise)
        states = [torch.zeros_like(grouped[0])]
        for (offset, link, root, narrowing), own in zip(self._steps, grouped, strict=True):
            states.append(offset + link @ states[-1] + root @ solve_triangular(narrowing, own, upper=True))
        return self._ungrouped(states[1:])

    def whiten(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """The noise (n, T, p) behind `states`, zero where there is none; and log |S| - log |R| (n,)."""
        grouped, noises, log_narrowing = self._grouped(states), [], states.new_zeros(())
        for t, (offset, link, root, narrowing) in enumerate(self._steps):
            fixed = root.diagonal(0, -2, -1) == 0
            residual = grouped[t] - offset - (link @ grouped[t - 1] if t else 0)
            shock = solve_triangular(root + fixed.to(root).diag_embed(), residual, upper=False)
            noises.append(narrowing @ (shock * ~fixed[..., None]))
            log_narrowing = log_narrowing + narrowing.diagonal(0, -2, -1).log().sum((1, 2))
        return self._ungrouped(noises), log_narrowing

    def _grouped(self, panel: Tensor) -> Tensor:
        """From (n, T, p) to (T, n, groups, width, 1)."""
        return (panel[..., self._columns] * self._valid).transpose(0, 1)[..., None]

    def _ungrouped(self, rows: list[Tensor]) -> Tensor:
        return torch.stack(rows, 1).flatten(2)[..., self._places]
