"""The family in which the states are conditional on the static parameters.

    static ~ a bent normal, as in statics.py
    state  ~ the posterior of a linear Gaussian model whose coefficients are linear in `static`

Scales are linear in their logarithms. So the states' links and sds follow a variance, stay stable however
far it moves, and need no code of the user's to be drawn. docs/fitting.md has the method.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from gvassm._core.backend import has_kernels
from gvassm._core.padding import pad
from gvassm._core.random import noise_source
from gvassm._family.chain import Chain, Groups, LinearModel
from gvassm._family.chain_reference import ReferenceChain
from gvassm._family.statics import Statics
from gvassm._family.transport import LOG_TWO_PI, Transport
from gvassm._modeling import supports
from gvassm._modeling.layout import Layout
from gvassm._modeling.noiseless import windows

_NUMBERS_A_BATCH = 2**20


class Coefficients(NamedTuple):
    """A linear model, with its scales taken out as logarithms. Leading dimensions are allowed."""

    offset: Tensor
    slope: Tensor
    jacobian: Tensor
    root: Tensor
    curvature: Tensor
    log_root: Tensor  # (T, p): the length of each column of the root
    log_curvature: Tensor  # (T, p): the size of its diagonal

    @classmethod
    def of(cls, model: LinearModel, groups: Groups, concave: bool) -> "Coefficients":
        """Unless the likelihood is log-`concave`, a curvature may be zero, so takes its column's size."""
        root = model.root.square().sum(0).sqrt()
        size = (model.curvature * groups.diagonal).abs().sum(0)
        # Any less than this is rounding.
        size = size + size.mean(0) * (1e-6 if concave else 1) + 1e-12 * size.max()
        root, size = torch.where(root > 0, root, 1.0), torch.where(size > 0, size, 1.0)
        curvature = model.curvature / _outer_root(size, groups)
        scaled = (
            model.offset,
            model.slope / size,
            model.jacobian,
            model.root / root[..., None, :, :],
            curvature,
        )
        return cls(*scaled, root.log(), size.log())

    def model(self, groups: Groups) -> LinearModel:
        size = self.log_curvature.exp()
        root, curvature = (
            self.root * self.log_root.exp()[..., None, :, :],
            self.curvature * _outer_root(size, groups),
        )
        return LinearModel(self.offset, self.slope * size, self.jacobian, root, curvature)


def _outer_root(size: Tensor, groups: Groups) -> Tensor:
    """The blocks (..., width, T, p) of the square roots of size[i] * size[j], for `size` (..., T, p)."""
    root = size.sqrt()
    return root[..., groups.member].transpose(-3, -2) * root[..., None, :, :]


def features(layout: Layout, statics: Tensor, middle: Tensor) -> Coefficients:
    """What each coefficient is linear in, (n, 1 + P), for `statics` (n, P) near `middle` (P,).

    A model's means are mostly linear in its parameters' own values, and its log scales in their logarithms.
    """
    free = torch.cat([middle[None], statics])
    natural = free.clone()
    for static in layout.statics:
        if supports.is_bounded(static.support):
            transform = supports.bijection(supports.rebuild(static.support or {}, free))
            at = layout.slices[static.name]
            at = slice(at.start - layout.static_start, at.stop - layout.static_start)
            natural[:, at] = transform(free[:, at].view(len(free), *static.free_shape)).view(len(free), -1)
    own, logs = (pad(x[1:] - x[0], (1, 0), value=1.0) for x in (natural, free))
    return Coefficients(own, own, own, own, own, logs, logs)


class ConditionalStates(Transport):
    """Built from `tensors`, which are its `state_dict`. With lags, the chain holds each state's lags too.

    Attributes:
        origin, unit: (size,), the mean and sd, as averages over a design of static values.
        static_root: (P, P), with the static parameters' covariance as its square.
        statics: their distribution, as `Statics.packed` gives it.
        centre: (times, lags * p), the path from which the linear model measures the states.
        labels: (lags * p,), each column's group.
    """

    _blocks = {"location": "mu"}  # noqa: RUF012
    static_root: Tensor
    statics: Tensor
    centre: Tensor
    labels: Tensor

    def __init__(self, family: Any, layout: Layout, like: Tensor, tensors: Mapping[str, Tensor]) -> None:
        super().__init__(family, layout, like)
        # Each coefficient is (1 + P, ...), an intercept and slopes; or (1, ...) if nothing moves it.
        for name in ("origin", "unit", "static_root", "statics", "centre", *Coefficients._fields):
            self.register_buffer(name, tensors[name].to(like))
        self.register_buffer("labels", tensors["labels"].to(like.device))
        self.location = nn.Parameter(tensors.get("location", self.location).detach().to(like))

    @property
    def stddev(self) -> Tensor:
        return self.unit

    def parameter_counts(self) -> dict[str, int]:
        chain = sum(self.get_buffer(name).numel() for name in Coefficients._fields)
        return {"mu": self.layout.size, "B": 0, "D": 0, "C1": chain, "C2": self.statics.numel()}

    def __getattr__(self, name: str) -> Any:
        """The dynamic-factor family's documented parameters, as they are for this one: it has no factors."""
        if name in ("log_scale", "time_link"):
            chain, sites = self._chain_at_centre(), self.layout.sites
            if name == "time_link":
                return (chain.link * chain.groups.diagonal).sum(0)[1:, :sites].to(self.origin)
            return chain.noise_root.square().sum(0)[:, :sites].log().flatten().to(self.origin) / 2
        return self._absent_parameter(name)

    def draw(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        # Only a shift is trained, and that leaves the density of a draw as it is.
        unknowns, density = self._push(noise)
        return unknowns + self.unit * self.location, density

    def sample_statics(self, draws: int, seed: int) -> Tensor | None:
        noise = self.origin.new_empty(draws, len(self.static_root))
        noise_source(noise.view(-1), seed)(0)
        shift = (self.unit * self.location)[self.layout.static_start :]
        return Statics.unpacked(self.statics).push(noise)[0] + shift

    def linear_models(self, statics: Tensor) -> LinearModel:
        """The models (n, ...) at these static parameters (n, P)."""
        given = features(self.layout, statics, self.origin[self.layout.static_start :].to(statics))
        arrays = [self.get_buffer(name).to(statics) for name in Coefficients._fields]
        coefficients = Coefficients(
            *(torch.tensordot(x[:, : len(y)], y, 1) for x, y in zip(given, arrays, strict=True))
        )
        return coefficients.model(Groups(self.labels.to(statics.device)))

    @property
    def _batch(self) -> int:
        return max(1, _NUMBERS_A_BATCH // self.root[0].numel())

    def _chain_at_centre(self) -> Chain:
        chain = Chain(Groups(self.labels.cpu()), self.layout.times)
        _load(chain, self.linear_models(self.origin[None, self.layout.static_start :].to(chain.mean)), 0)
        chain.solve()
        return chain

    def _push(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        layout = self.layout
        own, static = noise[:, : layout.state_size], noise[:, layout.static_start :]
        own = pad(own.unflatten(1, (layout.times, layout.sites)), (0, len(self.labels) - layout.sites))
        (statics, static_density), pieces = Statics.unpacked(self.statics).push(static), []
        by_kernel = noise.is_cpu and has_kernels(noise) and not noise.requires_grad
        for part, rows in zip(statics.split(self._batch), own.split(self._batch), strict=True):
            models = self.linear_models(part.double() if by_kernel else part)
            states, log_narrowing = (self._by_kernel if by_kernel else self._by_reference)(models, rows)
            density = self._state_density(models, rows, log_narrowing)
            pieces.append(
                ((self.centre + states)[..., : layout.sites].flatten(1).to(noise), density.to(noise))
            )
        states, density = map(torch.cat, zip(*pieces, strict=True))
        return torch.cat([states, statics], 1), density + static_density

    def _by_kernel(self, models: LinearModel, noise: Tensor) -> tuple[Tensor, Tensor]:
        chain = Chain(Groups(self.labels), self.layout.times)
        row, deviation = torch.empty_like(chain.mean), torch.empty_like(chain.mean)
        push, states, log_narrowing = chain.bind_push(row, deviation), torch.empty_like(models.offset), []
        for number, own in enumerate(noise):
            if not number or len(self.static_root):
                _load(chain, models, number)
                sums = chain.solve()
            row.copy_(own)
            push()
            torch.add(chain.mean, deviation, out=states[number])
            log_narrowing.append(sums.log_narrowing)
        return states, states.new_tensor(log_narrowing)

    def _by_reference(self, models: LinearModel, noise: Tensor) -> tuple[Tensor, Tensor]:
        chain = ReferenceChain(Groups(self.labels), models)
        states = chain.push(noise)
        return states, chain.whiten(states)[1]

    def _state_density(self, models: LinearModel, noise: Tensor, log_narrowing: Tensor) -> Tensor:
        """Of the entries that have noise, as the model's own density is."""
        own = (models.root * Groups(self.labels).diagonal).sum(1).abs()
        terms = (noise.square() + LOG_TWO_PI) / 2 + torch.where(own > 0, own, 1.0).log()
        return log_narrowing - (terms * (own > 0)).sum((1, 2))

    def _log_prob(self, unknowns: Tensor) -> Tensor:
        layout = self.layout
        flat = (unknowns - self.unit * self.location).reshape(-1, layout.size)
        statics = flat[:, layout.static_start :]
        states = flat[:, : layout.state_size].unflatten(1, (layout.times, layout.sites))
        models = self.linear_models(statics)
        wide = with_lags(states.movedim(0, -1), len(self.labels) // layout.sites).movedim(-1, 0)
        noise, log_narrowing = ReferenceChain(Groups(self.labels), models).whiten(wide - self.centre)
        density = self._state_density(models, noise, log_narrowing) + Statics.unpacked(self.statics).log_prob(
            statics
        )
        return density.view(unknowns.shape[:-1])

    @torch.no_grad()
    def find_moments(self, design: Tensor) -> None:
        """Sets the states' mean and sd, as averages over a `design` (n, P) of static parameters."""
        chain = Chain(Groups(self.labels), self.layout.times, separable=False)
        chain.moments.spread.copy_(chain.groups.diagonal)
        mean, square = torch.zeros_like(chain.mean), torch.zeros_like(chain.mean)
        for part in design.split(self._batch):
            models = self.linear_models(part)
            for number in range(len(part)):
                _load(chain, models, number)
                torch.neg(chain.model.curvature, out=chain.moments.response)  # as a unit spread would give
                chain.solve()
                mean += chain.mean
                square += chain.variance.addcmul_(chain.mean, chain.mean)
        mean, square = mean / len(design), square / len(design)
        figures = self.centre + mean, (square - mean.square()).clamp(min=0).sqrt()
        for vector, figure in zip((self.origin, self.unit), figures, strict=True):
            vector[: self.layout.state_size] = figure[:, : self.layout.sites].flatten()


def _load(chain: Chain, models: LinearModel, number: int) -> None:
    for buffer, batch in zip(chain.model, models, strict=True):
        buffer.copy_(batch[number])


def with_lags(state: Tensor, lags: int) -> Tensor:
    """From (times, p, ...) to (times, lags * p, ...): each state, then those before it, or zeros."""
    padded = torch.cat([state.new_zeros(lags - 1, *state.shape[1:]), state, state[:1]])
    return windows(padded, lags).flatten(1, 2)
