"""Dynamic factors whose means, scales and links follow the few static parameters that govern them.

    departure = shift + root @ noise          of the K governing parameters from the plain fit's mean
    rest      = a draw of the plain family, taken apart into its innovations and put together again with
                means, log scales and links that are linear in the departure

That second map is triangular, so its log Jacobian is the sum of the changes in the log scales.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gvassm import linalg
from gvassm._core.backend import Launch, holds_data
from gvassm._core.random import noise_source
from gvassm._family.arrow import Arrow
from gvassm._family.dynamic import DynamicFactors
from gvassm._family.gaussian import Covariance, Gaussian, Structure
from gvassm._family.kernel import DrawWithDensity, bind_noise, family_kernel
from gvassm._family.transport import Transport


class Following(NamedTuple):
    """What follows the governing parameters. Each part may have leading dimensions."""

    mean: Tensor  # (size,)
    log_scale: Tensor  # (size,)
    time_link: Tensor  # (T-1, p)
    auxiliary_link: Tensor  # (auxiliary_times, p)

    @classmethod
    def of(cls, mean: Tensor, covariance: Covariance) -> "Following":
        assert covariance.time_link is not None
        none = covariance.time_link[:0]
        auxiliary = none if covariance.auxiliary_link is None else covariance.auxiliary_link
        return cls(mean, covariance.log_scale, covariance.time_link, auxiliary)

    def flat(self) -> Tensor:
        return torch.cat([part.flatten() for part in self])

    def views_of(self, flat: Tensor) -> "Following":
        """`flat` (..., numbers) cut into parts of these shapes."""
        pieces = zip(flat.split([part.numel() for part in self], -1), self, strict=True)
        return Following(*(piece.view(*flat.shape[:-1], *part.shape) for piece, part in pieces))


def untied(q: DynamicFactors, governing: Tensor) -> Tensor:
    """`q.ties`, with zeros for those of the unknowns numbered `governing` (K,)."""
    arrow, places = q.structure().arrow, governing - q.tied_from
    return q.ties.masked_fill(torch.isin(arrow.rows, places) | torch.isin(arrow.columns, places), 0)


class CoupledFactors(DynamicFactors):
    """Its parameters are those of the plain fit. The coupling is in buffers, and is not trained."""

    governing: Tensor  # (K,): places among the unknowns
    shift: Tensor  # (K,)
    root: Tensor  # (K, K), lower triangular
    slopes: Tensor  # (K, numbers): of `Following.flat`

    @classmethod
    def of(
        cls, plain: DynamicFactors, governing: Tensor, shift: Tensor, root: Tensor, slopes: Tensor
    ) -> "CoupledFactors":
        with torch.device("cpu"):
            q = cls(plain.family, plain.layout, plain.origin)
        q.load_state_dict(plain.state_dict())
        q.register_buffer("governing", governing.to(plain.origin.device))
        for name, value in {"shift": shift, "root": root, "slopes": slopes}.items():
            q.register_buffer(name, value.to(plain.origin).contiguous())
        return q

    @classmethod
    def restored(cls, plain: DynamicFactors, state: dict[str, Tensor]) -> "CoupledFactors":
        """The module that has this `state_dict`. `plain` is any of its family and layout."""
        q = cls.of(plain, *(state[name] for name in ("governing", "shift", "root", "slopes")))
        q.load_state_dict(state)
        return q

    def uncoupled(self) -> DynamicFactors:
        """A copy of the plain fit."""
        with torch.device("cpu"):
            plain = DynamicFactors(self.family, self.layout, self.origin)
        plain.load_state_dict({name: self.state_dict()[name] for name in plain.state_dict()})
        return plain

    def _plain(self) -> tuple[Covariance, Following]:
        """The covariance of the draw to be taken apart, and what puts it together at no departure."""
        covariance = self.covariance()._replace(ties=untied(self, self.governing))
        centre = Following.of(super().mean, covariance)
        return covariance, centre._replace(log_scale=torch.zeros_like(centre.mean))

    def _followed(self, centre: Following, departure: Tensor) -> Following:
        return centre.views_of(centre.flat() + departure @ self.slopes)

    def _panels(self, vector: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Views of (..., size): the state, the auxiliary variables, and the state's rows beside those."""
        times, more, sites = self.layout.times, self.layout.auxiliary_times, self.layout.sites
        panel = vector[..., : self.layout.static_start].unflatten(-1, (times + more, sites))
        return panel[..., :times, :], panel[..., times:, :], panel[..., times - more : times, :]

    def _joined(self, state: Tensor, auxiliary: Tensor, vector: Tensor) -> Tensor:
        return torch.cat(
            [state.flatten(-2), auxiliary.flatten(-2), vector[..., self.layout.static_start :]], -1
        )

    def _innovations(self, deviation: Tensor, links: Following) -> Tensor:
        state, auxiliary, beside = self._panels(deviation)
        early = state[..., :-1, :] - links.time_link * state[..., 1:, :]
        own = torch.cat([early, state[..., -1:, :]], -2)
        return self._joined(own, auxiliary - links.auxiliary_link * beside, deviation)

    def _accumulated(self, innovations: Tensor, links: Following, power: int = 1) -> Tensor:
        """The inverse of `_innovations`; or with power 2, the same for their variances."""
        own, auxiliary, _ = self._panels(innovations)
        sub, ones = -(links.time_link**power).mT[..., None, None], own.new_ones(self.layout.times, 1, 1)
        state = linalg.bidiagonal_solve(ones, sub, own.mT[..., None], transpose=True)[..., 0].mT
        beside = state[..., self.layout.times - self.layout.auxiliary_times :, :]
        return self._joined(state, auxiliary + links.auxiliary_link**power * beside, innovations)

    def _log_widening(self, covariance: Covariance) -> Tensor:
        return self.root.diagonal().log().sum() - covariance.log_scale[self.governing].sum()

    @property
    def mean(self) -> Tensor:
        return super().mean + self.shift @ self.slopes[:, : self.layout.size]

    @property
    def stddev(self) -> Tensor:
        """Exact at each departure, and averaged over those by a rule that is exact for cubics."""
        covariance, centre = self._plain()
        gaussian, reach = Gaussian(self.structure(), covariance), math.sqrt(len(self.root)) * self.root.mT
        moved = self._followed(centre, self.shift + torch.cat([reach, -reach]))
        statics = gaussian.structure.arrow.variance(covariance.ties, len(gaussian.static_scale))
        own = (2 * covariance.log_scale).exp() * torch.cat([self.unit.new_ones(self.tied_from), statics])
        variance = self._accumulated(own * (2 * moved.log_scale).exp(), moved, 2)
        shared = _factor_variance(gaussian, self._panels(moved.log_scale)[0].exp(), moved.time_link)
        beside = moved.auxiliary_link.square() * gaussian.beside_auxiliary(shared)
        variance = variance + self._joined(shared, beside, torch.zeros_like(variance))
        following = (self.root.mT @ self.slopes[:, : self.layout.size]).square().sum(0)
        return (variance.mean(0).index_fill(0, self.governing, 0) + following).sqrt()

    def _density(self, unknowns: Tensor, covariance: Covariance, centre: Following) -> Tensor:
        departure = (unknowns - centre.mean)[..., self.governing]
        moved = self._followed(centre, departure)
        innovations = self._innovations(unknowns - moved.mean, moved) / moved.log_scale.exp()
        noise = torch.linalg.solve_triangular(self.root, (departure - self.shift)[..., None], upper=False)
        own = noise[..., 0] * covariance.log_scale[self.governing].exp()
        deviation = self._accumulated(innovations.index_copy(-1, self.governing, own), centre)
        plain = Gaussian(self.structure(), covariance).log_prob(deviation)
        return plain - self._log_widening(covariance) - moved.log_scale.sum(-1)

    def _log_prob(self, unknowns: Tensor) -> Tensor:
        return self._density(unknowns, *self._plain())

    def draw(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        covariance, centre = self._plain()
        deviation = DrawWithDensity.apply(self.structure(), noise, centre.log_scale, *covariance)[0]
        moved = self._followed(centre, self.shift + noise[:, self.governing] @ self.root.mT)
        innovations = self._innovations(deviation, centre).index_fill(-1, self.governing, 0)
        unknowns = moved.mean + self._accumulated(innovations * moved.log_scale.exp(), moved)
        held: list = [None if part is None else part.detach() for part in covariance]
        return unknowns, self._density(unknowns, Covariance(*held), Following(*map(Tensor.detach, centre)))

    @torch.no_grad()
    def draw_without_density(self, noise: Tensor) -> Tensor:
        one, drawn = noise.new_empty(self.noise_size), noise.new_empty(self.layout.size)
        push = self.bind_noise(one, drawn, noise.new_empty(()), drawn.clone(), one.clone())[0]
        unknowns = noise.new_empty(len(noise), self.layout.size)
        for number, row in enumerate(noise):
            one.copy_(row)
            push()
            unknowns[number] = drawn
        return unknowns

    def sample_statics(self, draws: int, seed: int) -> Tensor:
        (covariance, centre), first = self._plain(), self.tied_from
        noise = self.origin.new_empty(draws, len(self.static_log_scale))
        noise_source(noise.view(-1), seed)(0)
        departure = self.shift + noise[:, self.governing - first] @ self.root.mT
        slopes = centre.views_of(self.slopes)
        scale = (self.static_log_scale + departure @ slopes.log_scale[:, first:]).exp()
        own = self.structure().arrow.colour(covariance.ties, noise).index_fill(1, self.governing - first, 0)
        return centre.mean[first:] + departure @ slopes.mean[:, first:] + scale * own

    @torch.no_grad()
    def bind_noise(
        self, noise: Tensor, unknowns: Tensor, log_density: Tensor, slope: Tensor, noise_slope: Tensor
    ) -> tuple[Launch, Launch]:
        """The family's kernels serve twice: for the plain draw, and with no factors to put it together."""
        covariance, centre = self._plain()
        deviation, back, innovations = (torch.empty_like(unknowns) for _ in range(3))
        push_plain, pull_plain = bind_noise(
            self.structure(), centre.log_scale, covariance, noise, deviation, log_density, back, noise_slope
        )
        at_centre, slopes = centre.flat(), self.slopes
        flat, flat_slope = torch.empty_like(at_centre), torch.empty_like(at_centre)
        moved, moved_slope = centre.views_of(flat), centre.views_of(flat_slope)
        structure = Structure(
            self.layout.auxiliary_times, self.loading_unit, Arrow(*[self.governing[:0]] * 3)
        )
        kernel = family_kernel(structure, self._without_factors(moved), innovations)
        rebuild = kernel.bind_draw(moved.mean, None, unknowns, slope.new_empty(()))
        zero, gradient, unused = slope.new_zeros(()), self._without_factors(moved_slope), slope.new_zeros(())
        pull_innovations = kernel.bind_gradient(slope, zero, True, back, gradient, unused)
        pull_following = kernel.bind_gradient(slope, zero, False, moved_slope.mean, gradient, unused)
        volume, widening = centre.views_of(slopes).log_scale.sum(1), self._log_widening(covariance)
        (state, _, beside), (own, own_auxiliary, _) = self._panels(deviation), self._panels(innovations)
        back_state, back_auxiliary, back_beside = self._panels(back)
        places, shift, root, slopes, volume, widening, at_centre, time_link, auxiliary_link = _quick(
            self.governing, self.shift, self.root, slopes, volume, widening, at_centre, *centre[2:]
        )
        e, log_q, parts, plain, fresh, later, early, beside, own_auxiliary = _quick(
            noise, log_density, flat, deviation, innovations, state[1:], own[:-1], beside, own_auxiliary
        )
        e_slope, parts_slope, pulled, back_later, back_early, back_beside, back_auxiliary = _quick(
            noise_slope, flat_slope, back, back_state[1:], back_state[:-1], back_beside, back_auxiliary
        )

        def push() -> None:
            push_plain()
            departure = shift + root @ e[places]
            parts[...] = at_centre + departure @ slopes
            fresh[...] = plain
            fresh[places] = 0
            early[...] -= time_link * later
            own_auxiliary[...] -= auxiliary_link * beside
            rebuild()
            log_q[...] -= volume @ departure + widening

        def pull() -> None:
            pull_innovations()
            pull_following()
            back_later[...] -= time_link * back_early
            back_beside[...] -= auxiliary_link * back_auxiliary
            pulled[places] = 0
            pull_plain()
            e_slope[places] += (volume + slopes @ parts_slope) @ root

        return push, pull

    def _without_factors(self, parts: Following) -> Covariance:
        times, empty = self.layout.times, self.origin.new_empty
        auxiliary = parts.auxiliary_link if self.layout.auxiliary else None
        factors = empty(self.layout.sites, 0), empty(times, 0, 0), empty(times - 1, 0, 0)
        return Covariance(parts.log_scale, parts.time_link, auxiliary, *factors, empty(0))


def _quick(*tensors: Tensor) -> list[Any]:
    """Views by NumPy where that can be, since its small operations take a fifth of torch's time."""
    return [x.detach().numpy() if x.is_cpu and holds_data(x) else x.detach() for x in tensors]


def uncoupled(q: Transport) -> Transport:
    """The plain fit behind a coupled one, or else `q` itself."""
    return q.uncoupled() if isinstance(q, CoupledFactors) else q


def _factor_variance(plain: Gaussian, stretch: Tensor, link: Tensor) -> Tensor:
    """(n, T, p): the variance of the factors' part of the state, once it is put together again.

    That part is y[t] = link[t] y[t+1] + stretch[t] (f[t] - old link[t] f[t+1]), for f = loadings @ z.
    """
    loadings, (diag, sub), old = plain.loadings, plain.factor, plain.covariance.time_link
    if not loadings.shape[1]:
        return torch.zeros_like(stretch)
    assert old is not None
    with_z = loadings @ linalg.inverse_blocks(diag, sub)[0]  # (T, p, q): the covariance of f and z
    own = (with_z * loadings).sum(-1)
    carried = -torch.linalg.solve_triangular(diag[:-1].mT, sub.mT, upper=True)  # z[t] on z[t+1]
    variances, covariance = [stretch[:, -1].square() * own[-1]], stretch[:, -1, :, None] * with_z[-1]
    for t in reversed(range(len(old))):
        now, kept, dropped = stretch[:, t], link[:, t], stretch[:, t] * old[t]
        past = kept.square() * variances[-1] + dropped.square() * own[t + 1]
        past = past - 2 * kept * dropped * (covariance * loadings).sum(-1)
        crossed = (kept[..., None] * covariance - dropped[..., None] * with_z[t + 1]) @ carried[t].mT
        variances.append(past + 2 * now * (crossed * loadings).sum(-1) + now.square() * own[t])
        covariance = crossed + now[..., None] * with_z[t]
    return torch.stack(variances[::-1], 1)
