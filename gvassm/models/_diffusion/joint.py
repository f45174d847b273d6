"""What the package needs of the diffusion model beyond its three methods: exposure, kernel and meanings."""

from functools import partial

import torch
from torch import Tensor

from gvassm._core.backend import Launch, context, export, has_kernels, native
from gvassm._core.devices import on_gpu
from gvassm._modeling.description import Description, Intensity
from gvassm.models._exposure import ExposedJoint
from gvassm.models._graph import compressed_rows

INITIAL_VARIANCE = 10.0
# Inverse-gamma shape and scale, in the order that the kernel reads them.
VARIANCE_PRIORS = {
    "noise_variance": (2.8, 0.28),
    "process_variance": (2.9, 0.175),
    "diffusion_variance": (2.8, 0.28),
    "alpha_variance": (2.8, 0.28),
}
_MEANINGS = {
    "noise_variance": "passing variation in log intensity, beyond the Poisson's",
    "process_variance": "lasting change in log intensity from one time to the next",
    "diffusion_variance": "how much the rate of diffusion differs between sites",
    "alpha_variance": "the prior variance of alpha",
    "diffusion": "how fast each site's log intensity moves towards its neighbours'",
    "alpha": "the weight of the smooth spatial pattern in the rates of diffusion",
}
_FORECAST_CAVEAT = (
    "The model knows no season and no trend: it carries the last level on, and spreads it. "
    "That spread raises the total. Its means are swayed by a few large draws, so prefer the medians."
)


class DiffusionJoint(ExposedJoint):
    has_kernel = True

    def series_axes(self) -> dict[str, tuple[int, ...]]:
        return super().series_axes() | {"alpha": ()}

    def describe(self) -> Description:
        if not self.is_as_shipped(["observation"]):
            return Description(_MEANINGS)
        intensity = Intensity("log_intensity", self.model.exposure[: len(self.data)], self.model.coordinates)
        return Description(
            _MEANINGS, intensity, forecast_caveat=_FORECAST_CAVEAT, edges=len(self.model.edges)
        )

    def bind_kernel(self, unknowns: Tensor, gradient: Tensor, value: Tensor) -> Launch | None:
        if on_gpu(unknowns) or not (has_kernels(unknowns) and self.is_as_shipped()):
            return None
        counts = self.data.nan_to_num()
        exposure = torch.where(self.data.isnan(), 0.0, self.model.exposure[: len(counts)])
        shapes, scales = priors = counts.double().new_tensor(list(VARIANCE_PRIORS.values())).T
        constant = (shapes * scales.log() - shapes.lgamma()).sum() + _poisson_constant(
            counts.double(), exposure
        )
        launch, places = context(unknowns), self.layout.slices
        workspace = unknowns.new_empty(native.diffusion_workspace(launch, export(counts)))
        graph = compressed_rows(self.model.edges, counts.shape[1])
        fixed = (
            counts,
            exposure,
            *graph,
            self.model.basis,
            self.model.eigenvalues,
            priors.to(counts).contiguous(),
        )
        return partial(
            native.diffusion,
            launch,
            export(unknowns),
            *(places[name].start for name in ("diffusion", "alpha", "noise_variance")),
            *map(export, fixed),
            INITIAL_VARIANCE,
            float(constant),
            *map(export, (gradient, value, workspace)),
        )


def _poisson_constant(counts: Tensor, exposure: Tensor) -> Tensor:
    return (torch.xlogy(counts, exposure) - (counts + 1).lgamma()).sum()
