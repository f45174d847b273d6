"""The paper's LR-SA: the same family on the state and auxiliary variables side by side, with 2 q factors."""

from typing import Any

import torch
from torch import Tensor

from gvassm._core.backend import Launch
from gvassm._core.padding import pad
from gvassm._family.dynamic import DynamicFactors, Pattern
from gvassm._family.gaussian import Covariance, Gaussian
from gvassm._family.kernel import DrawWithDensity, bind_noise, draw_without_density
from gvassm._family.transport import LOG_TWO_PI
from gvassm._modeling.layout import Layout

# A presample state has no auxiliary variables beside it. Placeholders with this log scale, held at their
# mean, tell nothing of the factors and add a constant to the log density. The variance fits in float32.
_PLACEHOLDER_LOG_SCALE = 40.0


class StackedFactors(DynamicFactors):
    def __init__(self, family: Any, layout: Layout, like: Tensor) -> None:
        super().__init__(family, layout, like)
        self._placeholders = layout.presample * layout.sites

    def _pattern(self) -> Pattern:
        single = super()._pattern()
        q, first = self.factors, int(self.layout.presample)
        diag, sub = pad(single.diag, (0, q, 0, q)), pad(single.sub, (0, q, 0, q))
        diag[first:, q:, q:] = single.diag[0]
        diag[first:, q:, :q] = single.diag[0].mT
        return Pattern(torch.block_diag(single.loadings, single.loadings), diag, sub)

    def _mean_parts(self) -> list[tuple[slice, slice, slice]]:
        times, p, q = self.layout.times, self.layout.sites, self.factors
        return [*super()._mean_parts(), (slice(times, None), slice(p, None), slice(q, None))]

    def _stack(self, vector: Tensor, placeholder: float = 0.0) -> Tensor:
        """From the model's order of unknowns to the kernels'."""
        layout = self.layout
        state, auxiliary, static = vector.tensor_split([layout.state_size, layout.static_start], -1)
        auxiliary = pad(auxiliary, (self._placeholders, 0), value=placeholder)
        panels = [x.unflatten(-1, (layout.times, layout.sites)) for x in (state, auxiliary)]
        return torch.cat([torch.cat(panels, -1).flatten(-2), static], -1)

    def _unstack(self, vector: Tensor) -> Tensor:
        layout = self.layout
        panel, static = vector.tensor_split([2 * layout.state_size], -1)
        state, auxiliary = (
            x.flatten(-2) for x in panel.unflatten(-1, (layout.times, 2, layout.sites)).unbind(-2)
        )
        return torch.cat([state, auxiliary[..., self._placeholders :], static], -1)

    def covariance(self) -> Covariance:
        covariance = super().covariance()
        return covariance._replace(log_scale=self._stack(covariance.log_scale, _PLACEHOLDER_LOG_SCALE))

    def _without_placeholders(self, log_density: Tensor) -> Tensor:
        return log_density + self._placeholders * (_PLACEHOLDER_LOG_SCALE + LOG_TWO_PI / 2)

    @property
    def noise_size(self) -> int:
        return super().noise_size + self.layout.times * self.factors

    @property
    def stddev(self) -> Tensor:
        return self._unstack(super().stddev)

    def _log_prob(self, unknowns: Tensor) -> Tensor:
        gaussian = Gaussian(self.structure(), self.covariance())
        return self._without_placeholders(gaussian.log_prob(self._stack(unknowns - self.mean)))

    def draw(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        stacked, density = DrawWithDensity.apply(
            self.structure(), self._stack(noise), self._stack(self.mean), *self.covariance()
        )
        return self._unstack(stacked), self._without_placeholders(density)

    def draw_without_density(self, noise: Tensor) -> Tensor:
        noise, mean = self._stack(noise), self._stack(self.mean)
        return self._unstack(draw_without_density(self.structure(), noise, mean, self.covariance()))

    @torch.no_grad()
    def bind_noise(
        self, noise: Tensor, unknowns: Tensor, log_density: Tensor, slope: Tensor, noise_slope: Tensor
    ) -> tuple[Launch, Launch]:
        wide_noise, wide, wide_slope, pulled = map(self._stack, (noise, unknowns, slope, noise_slope))
        buffers = wide_noise, wide, log_density, wide_slope, pulled
        push_wide, pull_wide = bind_noise(
            self.structure(), self._stack(self.mean), self.covariance(), *buffers
        )

        def push() -> None:
            wide_noise.copy_(self._stack(noise))
            push_wide()
            unknowns.copy_(self._unstack(wide))
            log_density.copy_(self._without_placeholders(log_density))

        def pull() -> None:
            wide_slope.copy_(self._stack(slope))
            pull_wide()
            noise_slope.copy_(self._unstack(pulled))

        return push, pull
