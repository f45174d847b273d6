"""Wikle and Hooten's model of counts that spread over a map (the paper's Section 5)."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor
from torch.distributions import Distribution, InverseGamma, Normal, Poisson

from gvassm._core.backend import context, export, has_kernels, native
from gvassm._core.checks import refuse_where, whole_number
from gvassm._modeling.data import Panel, align_columns, as_panel, as_tensor, is_labelled, names_the_series
from gvassm._modeling.model import StateSpaceModel
from gvassm._modeling.priors import Params
from gvassm.models._graph import clean_edges, compressed_rows, spatial_basis

_INITIAL_VARIANCE = 10.0
# Inverse-gamma shape and scale, in the order that the kernel reads them.
_VARIANCE_PRIORS = {
    "noise_variance": (2.8, 0.28),
    "process_variance": (2.9, 0.175),
    "diffusion_variance": (2.8, 0.28),
    "alpha_variance": (2.8, 0.28),
}
_TIES = (
    ("log_intensity", "noise_variance"),
    ("diffusion", "alpha"),
    ("diffusion", "process_variance"),
    ("diffusion", "diffusion_variance"),
    ("alpha", "diffusion_variance"),
    ("alpha", "alpha_variance"),
)


def _alpha_prior(eigenvalues: Tensor, params: Params) -> Distribution:
    return Normal(torch.zeros_like(eigenvalues), (params["alpha_variance"] * eigenvalues).sqrt())


def _diffusion_prior(basis: Tensor, params: Params) -> Distribution:
    return Normal(basis @ params["alpha"], params["diffusion_variance"].sqrt())


def _checked_counts(counts: Tensor, name: str) -> Tensor:
    refuse_where((counts < 0) | (counts.frac().abs() > 0), name, counts, "whole numbers, zero or more")
    return counts


def _checked_exposure(exposure: Any, shape: tuple[int, ...], columns: Any) -> Tensor:
    values = as_tensor(align_columns(exposure, columns, "exposure"), "exposure")
    if tuple(values.shape) not in ((), shape[1:], (1, shape[1]), (shape[0], 1), shape):
        raise ValueError(f"exposure must have shape {shape} or {shape[1:]}, not {tuple(values.shape)}")
    refuse_where((values < 0) | values.isinf(), "exposure", values, "finite and zero or more")
    return values.expand(shape).contiguous()


class PoissonDiffusion(StateSpaceModel):
    """Counts whose log intensity diffuses over a neighbour graph.

        counts[t]        ~ Poisson(exposure[t] * exp(log_intensity[t]))
        log_intensity[t] ~ Normal(state[t+1], noise_variance)
        state[t+1][i]    ~ Normal(state[t][i] + the sum over neighbours j of
                                  (diffusion[i] + diffusion[j]) / 2 * (state[t][j] - state[t][i]),
                                  process_variance)

    Draws have `state` (T+1, p), `log_intensity` (T, p), `diffusion` (p,), `alpha` (basis_size,), and
    `noise_variance`, `process_variance`, `diffusion_variance` and `alpha_variance`. Priors are the paper's.

    Args:
        counts: (T, p), whole numbers. NaN is missing.
        edges: (E, 2) pairs of neighbouring sites, as column numbers from 0 or as a data frame's column names.
            Direction and repeats do not matter. `grid_edges` makes those of a grid. None means no neighbours.
        exposure: (T, p) or (p,): the effort or population behind each count. Zero means not observed.
        coordinates: (p, d). The prior of `diffusion` then uses Euclidean distance, and otherwise hops.
        decay: c in the prior's spatial correlation, exp(-c * distance).
        basis_size: how many of that correlation's eigenvectors shape the prior mean of `diffusion`.
    """

    edges: Tensor
    exposure: Tensor
    coordinates: Tensor | None
    basis: Tensor
    eigenvalues: Tensor

    def __init__(
        self,
        counts: Any,
        edges: Any = None,
        exposure: Any = None,
        *,
        coordinates: Any = None,
        decay: float = 4.0,
        basis_size: int = 1,
    ) -> None:
        panel = as_panel(counts, "counts")
        shape, p = tuple(_checked_counts(panel.values, "counts").shape), panel.values.shape[1]
        pairs = clean_edges(() if edges is None else edges, p, panel.columns)
        if is_labelled(exposure) and exposure.ndim == 2 and panel.rows is not None:
            _check_same_rows(exposure.index, panel.rows)
        effort = _checked_exposure(1.0 if exposure is None else exposure, shape, panel.columns)
        if coordinates is not None:
            if is_labelled(coordinates) and (
                coordinates.index.dtype.kind != "i" or names_the_series(coordinates.index, panel.columns)
            ):
                coordinates = align_columns(coordinates.T, panel.columns, "coordinates").T
            coordinates = as_tensor(coordinates, "coordinates")
            if coordinates.ndim != 2 or len(coordinates) != p:
                raise ValueError(f"coordinates must have shape ({p}, d), not {tuple(coordinates.shape)}")
            refuse_where(~coordinates.isfinite(), "coordinates", coordinates, "finite")
        if not 0 < decay < math.inf:
            raise ValueError(f"decay must be positive and finite, not {decay}")
        if whole_number("basis_size", basis_size, 1) > p:
            raise ValueError(f"basis_size is {basis_size}, but there are only {p} sites")
        basis, eigenvalues = spatial_basis(pairs, p, coordinates, decay, basis_size)
        self._assemble(panel, pairs, effort, basis, eigenvalues, coordinates)

    def _assemble(
        self,
        panel: Panel,
        edges: Tensor,
        exposure: Tensor,
        basis: Tensor,
        eigenvalues: Tensor,
        coordinates: Tensor | None = None,
    ) -> None:
        p, device = panel.values.shape[1], panel.values.device
        priors: dict[str, Any] = {
            name: InverseGamma(*torch.tensor(pair, dtype=torch.float64))
            for name, pair in _VARIANCE_PRIORS.items()
        }
        priors |= {"alpha": partial(_alpha_prior, eigenvalues), "diffusion": partial(_diffusion_prior, basis)}
        masked = _masked(panel, exposure.to(device))
        StateSpaceModel.__init__(
            self, masked, p, priors, presample=True, auxiliary="log_intensity", ties=_TIES
        )
        start, neighbours = compressed_rows(edges, p)
        fixed = {"edges": edges, "exposure": exposure, "basis": basis, "eigenvalues": eigenvalues}
        for name, tensor in (fixed | {"_neighbour_start": start, "_neighbours": neighbours}).items():
            self.register_buffer(name, tensor.to(device), persistent=False)
        self.register_buffer("coordinates", coordinates, persistent=False)

    def initial(self, params: Params) -> Distribution:
        zero = self._data.new_zeros(self._sites)
        return Normal(zero, zero + math.sqrt(_INITIAL_VARIANCE))

    def transition(self, previous: Tensor, params: Params, t: Tensor) -> Distribution:
        one, other = self.edges.unbind(1)
        rate = (params["diffusion"][one] + params["diffusion"][other]) / 2
        flux = rate * (previous[:, other] - previous[:, one])
        mean = previous.index_add(1, one, flux).index_add(1, other, flux, alpha=-1)
        return Normal(mean, params["process_variance"].sqrt())

    def auxiliary(self, state: Tensor, params: Params, t: Tensor) -> Distribution:
        return Normal(state, params["noise_variance"].sqrt())

    def observation(self, state: Tensor, params: Params, t: Tensor) -> Distribution:
        return Poisson(self.exposure[t].nan_to_num() * state.exp())

    def start(self) -> dict[str, Any]:
        """The observed log rates, with each gap filled from the same site's latest or first observation."""
        rates = ((self._data + 0.5) / self.exposure[: len(self._data)]).log()
        seen, t = ~rates.isnan(), self._row_numbers(0, len(rates))[:, None]
        latest = torch.where(seen, t, seen.long().argmax(0)).cummax(0).values
        rates = rates.gather(0, latest)
        rates = torch.where(rates.isnan(), rates.nanmean(1, keepdim=True), rates).nan_to_num()
        flat = {"diffusion": 0.0, "alpha": 0.0}
        return {"state": torch.cat([rates[:1], rates]), "log_intensity": rates, **flat}

    def _with_data(self, panel: Panel) -> Self:
        _checked_counts(panel.values, "counts")
        return super()._with_data(_masked(panel, self.exposure[: len(panel.values)].to(panel.values.device)))

    def _with_covariates(self, covariates: Mapping[str, Any], rows: int, observed: bool) -> Self:
        """Exposure that is not given goes on at each site's latest positive value, if that is safe."""
        now, known = len(self._data), self.exposure
        if "exposure" in covariates:
            later = _checked_exposure(covariates["exposure"], (rows, self._sites), self._columns)
        elif len(known) >= now + rows:
            later = known[now : now + rows]
        else:
            latest = torch.where(known > 0, self._row_numbers(0, len(known))[:, None], 0).amax(
                0, keepdim=True
            )
            later = known.gather(0, latest)
            if observed and ((known > 0) & (known != later)).any():
                raise ValueError(
                    "exposure varies in time, so pass the new rows' as covariates={'exposure': ...}"
                )
            later = torch.where(later > 0, later, 1.0).expand(rows, -1)
        return super()._with_covariates({**covariates, "exposure": later}, rows, observed)

    def _series_axes(self) -> dict[str, tuple[int, ...]]:
        return super()._series_axes() | {"alpha": ()}

    def _saved(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        names = ("edges", "exposure", "basis", "eigenvalues", "coordinates")
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}, {}

    @classmethod
    def _restored(cls, panel: Panel, tensors: dict[str, Tensor], settings: dict[str, Any]) -> Self:
        """The basis is read back and not found again, since tied eigenvalues leave it open."""
        model = cls.__new__(cls)
        edges = clean_edges(tensors["edges"], panel.values.shape[1], None)
        model._assemble(panel, **(tensors | {"edges": edges}))
        return model

    def _bind_kernel(self, unknowns: Tensor, gradient: Tensor, value: Tensor) -> Callable[[], None] | None:
        methods = ("initial", "transition", "auxiliary", "observation", "log_prior", "log_joint")
        if not (unknowns.is_cpu and has_kernels(unknowns)) or any(
            self._defines(m, PoissonDiffusion) for m in methods
        ):
            return None
        counts = self._data.nan_to_num()
        exposure = torch.where(self._data.isnan(), 0.0, self.exposure[: len(counts)])
        shapes, scales = priors = counts.double().new_tensor(list(_VARIANCE_PRIORS.values())).T
        constant = (shapes * scales.log() - shapes.lgamma()).sum() + _poisson_constant(
            counts.double(), exposure
        )
        launch, places = context(unknowns), self._layout.slices
        workspace = unknowns.new_empty(native.diffusion_workspace(launch, export(counts)))
        graph = self.get_buffer("_neighbour_start"), self.get_buffer("_neighbours")
        fixed = counts, exposure, *graph, self.basis, self.eigenvalues, priors.to(counts).contiguous()
        return partial(
            native.diffusion,
            launch,
            export(unknowns),
            *(places[name].start for name in ("diffusion", "alpha", "noise_variance")),
            *map(export, fixed),
            _INITIAL_VARIANCE,
            float(constant),
            *map(export, (gradient, value, workspace)),
        )


def _poisson_constant(counts: Tensor, exposure: Tensor) -> Tensor:
    return (torch.xlogy(counts, exposure) - (counts + 1).lgamma()).sum()


def _check_same_rows(rows: Any, expected: Any) -> None:
    if len(rows) == len(expected) and rows.dtype.kind == expected.dtype.kind and list(rows) != list(expected):
        raise ValueError("exposure and counts must have the same index, in the same order")


def _masked(panel: Panel, exposure: Tensor) -> Panel:
    """Marks as missing whatever had no exposure."""
    unexposed = ~(exposure > 0)
    refuse_where(unexposed & (panel.values > 0), "exposure", exposure, "positive wherever a count is")
    return panel._replace(values=panel.values.masked_fill(unexposed, torch.nan))
