"""What the package needs of the diffusion model beyond its three methods: exposure, kernel and meanings."""

from collections.abc import Mapping
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from gvassm._core.backend import Launch, context, export, has_kernels, native
from gvassm._core.checks import refuse_where
from gvassm._modeling.data import Panel, align_columns, as_tensor
from gvassm._modeling.description import Description, Intensity
from gvassm._modeling.joint import Joint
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
    "alpha": "the weight of the smooth spatial pattern in the rates of diffusion",
}
_FORECAST_CAVEAT = (
    "The model knows no season and no trend: it carries the last level on, and spreads it. "
    "Its means are swayed by a few large draws, so prefer the medians."
)


def checked_counts(counts: Tensor, name: str) -> Tensor:
    refuse_where((counts < 0) | (counts.frac().abs() > 0), name, counts, "whole numbers, zero or more")
    return counts


def checked_exposure(exposure: Any, shape: tuple[int, ...], columns: Any) -> Tensor:
    values = as_tensor(align_columns(exposure, columns, "exposure"), "exposure")
    if tuple(values.shape) not in ((), shape[1:], (1, shape[1]), (shape[0], 1), shape):
        raise ValueError(f"exposure must have shape {shape} or {shape[1:]}, not {tuple(values.shape)}")
    refuse_where((values < 0) | values.isinf(), "exposure", values, "finite and zero or more")
    return values.expand(shape).contiguous()


def masked(panel: Panel, exposure: Tensor) -> Panel:
    """Marks as missing whatever had no exposure."""
    unexposed = ~(exposure > 0)
    refuse_where(unexposed & (panel.values > 0), "exposure", exposure, "positive wherever a count is")
    return panel._replace(values=panel.values.masked_fill(unexposed, torch.nan))


class DiffusionJoint(Joint):
    has_kernel = True

    def with_data(self, panel: Panel) -> Self:
        checked_counts(panel.values, "counts")
        return super().with_data(
            masked(panel, self.model.exposure[: len(panel.values)].to(panel.values.device))
        )

    def with_covariates(self, covariates: Mapping[str, Any], rows: int, observed: bool) -> Self:
        """Exposure that is not given goes on at each site's latest positive value, if that is safe."""
        now, known = len(self.data), self.model.exposure
        if "exposure" in covariates:
            later = checked_exposure(covariates["exposure"], (rows, self.layout.sites), self.panel.columns)
        elif len(known) >= now + rows:
            later = known[now : now + rows]
        else:
            latest = torch.where(known > 0, self.row_numbers(0, len(known))[:, None], 0).amax(0, keepdim=True)
            later = known.gather(0, latest)
            if observed and ((known > 0) & (known != later)).any():
                raise ValueError(
                    "exposure varies in time, so pass the new rows' as covariates={'exposure': ...}"
                )
            later = torch.where(later > 0, later, 1.0).expand(rows, -1)
        return super().with_covariates({**covariates, "exposure": later}, rows, observed)

    def series_axes(self) -> dict[str, tuple[int, ...]]:
        return super().series_axes() | {"alpha": ()}

    def describe(self) -> Description:
        if not self.is_as_shipped(["observation"]):
            return Description(_MEANINGS)
        intensity = Intensity("log_intensity", self.model.exposure[: len(self.data)], self.model.coordinates)
        return Description(_MEANINGS, intensity, forecast_caveat=_FORECAST_CAVEAT)

    def bind_kernel(self, unknowns: Tensor, gradient: Tensor, value: Tensor) -> Launch | None:
        if not (unknowns.is_cpu and has_kernels(unknowns) and self.is_as_shipped()):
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
