"""The dynamic-factor family as a module that holds exactly the numbers that are trained."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from gvassm._core.backend import Launch
from gvassm._core.random import noise_source
from gvassm._family.arrow import Arrow
from gvassm._family.gaussian import Covariance, Gaussian, Structure
from gvassm._family.kernel import DrawWithDensity, bind_noise, draw_without_density
from gvassm._family.transport import Transport, factors_for
from gvassm._modeling.layout import Layout
from gvassm._start.search import Start

# At the start, the factors add this much of a site's own variance: enough to leave the saddle at zero.
_FIRST_FACTOR_SHARE = 0.1


class Pattern(NamedTuple):
    """Boolean masks of the free entries."""

    loadings: Tensor  # (p, q)
    diag: Tensor  # (T, q, q)
    sub: Tensor  # (T-1, q, q)


class DynamicFactors(Transport):
    """The state is a few dynamic factors plus residuals; `gaussian.py` has the equations."""

    _blocks = {  # noqa: RUF012
        "location": "mu",
        "factor_mean": "mu",
        "loadings": "B",
        "log_scale": "D",
        "time_link": "D",
        "auxiliary_link": "D",
        "factor_diag": "C1",
        "factor_sub": "C1",
        "static_log_scale": "C2",
        "ties": "C2",
    }
    loading_unit: Tensor
    factor_unit: Tensor

    def __init__(self, family: Any, layout: Layout, like: Tensor) -> None:
        super().__init__(family, layout, like)
        self.factors = factors_for(family, layout)
        # The unknowns before `_factored` get factors, and those from `_tied` on are in C2.
        self._factored = layout.static_start if family.structure == "LR-SA" else layout.state_size
        self.tied_from = layout.state_size if family.structure == "LR-S" else layout.static_start
        pattern = self._pattern()
        for name, mask in pattern._asdict().items():
            self.register_buffer(
                f"_{name}_free", mask.flatten().nonzero()[:, 0].to(like.device), persistent=False
            )
        for name, index in Arrow.of(layout, self.tied_from)._asdict().items():
            self.register_buffer(f"_tie_{name}", index.to(like.device), persistent=False)
        self._shapes = [mask.shape for mask in pattern]
        self.register_buffer("loading_unit", like.new_ones(len(pattern.loadings)))
        self.register_buffer("factor_unit", like.new_ones(()))

        def zeros(*shape: int) -> nn.Parameter:
            return nn.Parameter(like.new_zeros(shape))

        self.factor_mean = None
        if family.mean == "LD-SM":
            self.location = zeros(layout.size - self._factored)
            self.factor_mean = zeros(self._factored // layout.sites, self.factors)
        self.loadings, self.factor_diag, self.factor_sub = (zeros(int(mask.sum())) for mask in pattern)
        self.log_scale = zeros(self.tied_from)
        self.time_link = zeros(layout.times - 1, layout.sites) if family.linked else None
        self.auxiliary_link = zeros(layout.rows, layout.sites) if family.linked and layout.auxiliary else None
        self.static_log_scale = zeros(layout.size - self.tied_from)
        self.ties = zeros(len(self.get_buffer("_tie_rows")))

    def _pattern(self) -> Pattern:
        times, q = self.layout.times, self.factors
        block = torch.ones(q, q, dtype=torch.bool)
        sub = block if self.family.structure == "dynamic" else block.triu()
        loadings = torch.ones(self.layout.sites, q, dtype=torch.bool).tril()
        return Pattern(loadings, block.tril().expand(times, q, q), sub.expand(times - 1, q, q))

    def _free(self) -> list[Tensor]:
        return [self.get_buffer(f"_{name}_free") for name in Pattern._fields]

    def scattered(self, number: int, packed: Tensor) -> Tensor:
        shape = self._shapes[number]
        return packed.new_zeros(math.prod(shape)).index_copy(0, self._free()[number], packed).view(shape)

    def structure(self) -> Structure:
        auxiliary_times = self.layout.auxiliary_times if self.family.structure == "dynamic" else 0
        arrow = Arrow(*(self.get_buffer(f"_tie_{name}") for name in Arrow._fields))
        return Structure(auxiliary_times, self.loading_unit, arrow)

    def covariance(self) -> Covariance:
        loadings, diag, sub = map(
            self.scattered, range(3), (self.loadings, self.factor_diag, self.factor_sub)
        )
        if self.factor_mean is not None:
            diag, sub = diag + (self.factor_unit - 1) * diag.tril(-1), self.factor_unit * sub
        log_scale = torch.cat([self.log_scale, self.static_log_scale])
        return Covariance(log_scale, self.time_link, self.auxiliary_link, loadings, diag, sub, self.ties)

    def panel_sized(self, covariance: Covariance) -> tuple[list[Tensor], list[Tensor]]:
        """The parameters that are as large as the data, and the parts of `covariance` that match them."""
        pairs = [
            (self.log_scale, covariance.log_scale[: self.tied_from]),
            (self.time_link, covariance.time_link),
            (self.auxiliary_link, covariance.auxiliary_link),
        ]
        return [own for own, _ in pairs if own is not None], [part for _, part in pairs if part is not None]

    @torch.no_grad()
    def assign(self, mean: Tensor, covariance: Covariance) -> None:
        """The inverse of `mean` and `_covariance`, for a free mean and the kernels' own order of unknowns."""
        self.origin.copy_(mean)
        self.location.zero_()
        self.log_scale.copy_(covariance.log_scale[: self.tied_from])
        self.static_log_scale.copy_(covariance.log_scale[self.tied_from :])
        packed = self.loadings, self.factor_diag, self.factor_sub
        for parameter, free, full in zip(packed, self._free(), covariance[3:6], strict=True):
            parameter.copy_(full.flatten()[free])
        for name in ("time_link", "auxiliary_link", "ties"):
            if getattr(self, name) is not None:
                getattr(self, name).copy_(getattr(covariance, name))

    @property
    def basis(self) -> Tensor:
        """The paper's B, (p, q), in the state's units. Under LR-SA it is block diagonal, (2 p, 2 q)."""
        return self.loading_unit[:, None] * self.scattered(0, self.loadings)

    def _mean_parts(self) -> list[tuple[slice, slice, slice]]:
        """For each panel with a low-dimensional mean: its rows of factor_mean, and its block of the basis."""
        return [(slice(self.layout.times), slice(self.layout.sites), slice(self.factors))]

    @property
    def mean(self) -> Tensor:
        if self.factor_mean is None:
            return super().mean
        basis, rest = self.basis, slice(self._factored, None)
        low = [
            self.factor_mean[rows] @ basis[sites, factors].mT for rows, sites, factors in self._mean_parts()
        ]
        return torch.cat(
            [*(x.flatten() for x in low), torch.addcmul(self.origin[rest], self.unit[rest], self.location)]
        )

    @property
    def noise_size(self) -> int:
        return self.layout.size + self.layout.times * self.factors

    @property
    def stddev(self) -> Tensor:
        return Gaussian(self.structure(), self.covariance()).stddev()

    def _log_prob(self, unknowns: Tensor) -> Tensor:
        return Gaussian(self.structure(), self.covariance()).log_prob(unknowns - self.mean)

    def draw(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        return DrawWithDensity.apply(self.structure(), noise, self.mean, *self.covariance())

    def draw_without_density(self, noise: Tensor) -> Tensor:
        return draw_without_density(self.structure(), noise, self.mean, self.covariance())

    @torch.no_grad()
    def bind_noise(
        self, noise: Tensor, unknowns: Tensor, log_density: Tensor, slope: Tensor, noise_slope: Tensor
    ) -> tuple[Launch, Launch]:
        buffers = noise, unknowns, log_density, slope, noise_slope
        return bind_noise(self.structure(), self.mean, self.covariance(), *buffers)

    def sample_statics(self, draws: int, seed: int) -> Tensor | None:
        if self.tied_from != self.layout.static_start:
            return None
        noise = self.origin.new_empty(draws, len(self.static_log_scale))
        noise_source(noise.view(-1), seed)(0)
        return self.mean[self.tied_from :] + self.static_log_scale.exp() * self.structure().arrow.colour(
            self.ties, noise
        )

    def _set_scales(self, start: Start) -> None:
        self._centre(start)
        self.log_scale.copy_(start.scale[: self.tied_from].log())
        self.static_log_scale.copy_(start.scale[self.tied_from :].log())

    def _set_basis(self, loadings: Tensor) -> None:
        """Sets the loadings (p, q), in their own unit, and a mean as near to the origin as they allow."""
        self.loadings.copy_(loadings.flatten()[self._free()[0]])
        if self.factor_mean is not None:
            panel = self.origin[: self._factored].view(-1, self.layout.sites)
            for rows, sites, factors in self._mean_parts():
                self.factor_mean[rows] = panel[rows] @ torch.linalg.pinv(self.basis[sites, factors]).mT

    def initialise(self, start: Start) -> None:
        self._set_scales(start)
        p, q = self.layout.sites, self.factors
        means, scales = (x[: self._factored].view(-1, p) for x in (start.mean, start.scale))
        loadings = self.origin.new_zeros(self._shapes[0])
        if self.factor_mean is None:
            jitter = self.origin.new_empty(loadings.numel())
            noise_source(jitter, 0)(0)
            for rows, sites, factors in self._mean_parts():
                # In this unit a loading's Fisher information is about 1.
                self.loading_unit[sites] = scales[rows].pow(-2).sum(0).rsqrt()
                spread = math.sqrt(_FIRST_FACTOR_SHARE * len(scales[rows]) / max(q, 1))
                loadings[sites, factors] = spread * jitter.view_as(loadings)[sites, factors]
        else:
            # The loadings carry the mean, so they are large, and the factors' noise must be small.
            size = (means.square() + scales.square()).mean().sqrt()
            self.loading_unit.fill_(size)
            self.factor_unit.copy_(size / scales.median() / math.sqrt(_FIRST_FACTOR_SHARE))
            for rows, sites, factors in self._mean_parts():
                padded = torch.cat([means[rows], means.new_zeros(q, p)])
                directions = torch.linalg.svd(padded, full_matrices=False).Vh[:q]
                loadings[sites, factors] = torch.linalg.qr(directions).R.mT * math.sqrt(p / q)
            diag = self.factor_unit.log().expand(self._shapes[1][:2]).diag_embed()
            self.factor_diag.copy_(diag.flatten()[self._free()[1]])
        self._set_basis(loadings)

    def initialise_as_paper(self, start: Start) -> None:
        """B, C1 and C2 are unit diagonals, and every parameter is in the data's own units."""
        self._set_scales(start)
        self.unit.fill_(1)
        self.static_log_scale.zero_()
        loadings = self.origin.new_zeros(self._shapes[0])
        for _, sites, factors in self._mean_parts():
            loadings[sites, factors].fill_diagonal_(1)
        self._set_basis(loadings)

    def _take_ties_from(self, shorter: "DynamicFactors") -> None:
        """Under LR-S the new rows' auxiliary variables join the tied unknowns. Their ties stay at zero."""
        first, stop = (q.layout.static_start - q.tied_from for q in (shorter, self))
        ends = torch.stack(self.structure().arrow[:2])
        carried = ((ends < first) | (ends >= stop)).all(0)
        if int(carried.sum()) == len(shorter.ties):
            self.ties[carried] = shorter.ties

    def extend_from(self, shorter: Transport, start: Start) -> None:
        assert isinstance(shorter, DynamicFactors)
        self.initialise(start)
        before, old = shorter.layout, shorter.covariance()
        added = self.layout.rows - before.rows
        self.loading_unit.copy_(shorter.loading_unit)
        self.factor_unit.copy_(shorter.factor_unit)
        self.static_log_scale[len(self.static_log_scale) - before.size + before.static_start :] = (
            old.log_scale[len(old.log_scale) - before.size + before.static_start :]
        )
        self._take_ties_from(shorter)
        self._set_basis(old.loadings)
        if before.times < 3:
            return

        def stretched(rows: Tensor, keep_last: bool) -> Tensor:
            """The recursions run backwards from a last row unlike the rest, so new rows go in before it."""
            cut = len(rows) - keep_last
            return torch.cat([rows[:cut], rows[cut - 1].expand(added, *rows.shape[1:]), rows[cut:]])

        raw_diag, raw_sub = (
            shorter.scattered(1, shorter.factor_diag),
            shorter.scattered(2, shorter.factor_sub),
        )
        self.factor_diag.copy_(stretched(raw_diag, True).flatten()[self._free()[1]])
        self.factor_sub.copy_(stretched(raw_sub, False).flatten()[self._free()[2]])
        scales = torch.cat([shorter.log_scale, shorter.static_log_scale])
        longer = torch.cat([stretched(before.split(scales)[name], True).flatten() for name in before.panels])
        self.log_scale.copy_(longer[: self.tied_from])
        self.static_log_scale[: len(longer) - self.tied_from] = longer[self.tied_from :]
        for name in ("time_link", "auxiliary_link"):
            if getattr(self, name) is not None:
                getattr(self, name).copy_(stretched(getattr(shorter, name), False))
