"""The linear Gaussian model that stands in for a user's model, near a Gaussian for its states.

The transition's mean is linearised at the states' mean. The log likelihood becomes the quadratic with the
same expected gradient and curvature under the Gaussian, and so does the density of a shock that is not
normal. Where that model's posterior is the Gaussian itself, it is the variational optimum. So the evidence's
gradient for the static parameters needs no derivative of the states.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from gvassm._compiler import gradients
from gvassm._core.padding import pad
from gvassm._family.chain import Groups
from gvassm._inference.conditional import tuning
from gvassm._modeling.distributions import observed_log_prob, without_regrouping
from gvassm._modeling.joint import Joint, total
from gvassm._modeling.noiseless import windows
from gvassm._modeling.priors import Params
from gvassm._modeling.shocks import Shocks


def observation_terms(joint: Joint, params: Params, seen: Tensor, t: Tensor) -> Tensor:
    """The log likelihood (n, ...) of the data's rows `t`, at unconstrained states `seen` (n, p)."""
    distribution = joint.call("observation", joint.transform("state")(seen), params, t)
    return observed_log_prob(
        distribution, joint.data[t], None if joint.observed is None else joint.observed[t]
    )


def _standardised(joint: Joint, distribution: Distribution, shape: tuple[int, int]) -> Shocks:
    """A centre and a scale on the unconstrained scale. If it is not normal, they need only be rough."""
    transform = joint.transform("state")
    if (normal := Shocks.of(distribution, transform, shape)) is not None:
        return normal
    core = without_regrouping(distribution)
    if core.event_shape:
        raise NotImplementedError(f"its state has a joint {type(core).__name__} distribution")
    if not joint.declaration.supports and hasattr(core, "loc") and hasattr(core, "scale"):
        return Shocks(core.loc.expand(shape), core.scale.expand(shape))
    centre = transform.inv(core.mean)
    stretch = transform.log_abs_det_jacobian(centre, core.mean).exp()
    return Shocks(centre.expand(shape), (core.stddev / stretch).expand(shape))


def _shock_density(joint: Joint, distribution: Distribution, standard: Shocks, shocks: Tensor) -> Tensor:
    """The log density (..., n, p) of `shocks`, which are in the units of `standard`."""
    free, transform = standard.mean + standard.root * shocks, joint.transform("state")
    density = without_regrouping(distribution).log_prob(transform(free))
    return density + transform.log_abs_det_jacobian(free, transform(free)) + standard.root.log()


def shock_densities(
    joint: Joint, statics: Tensor, state: Tensor, shocks: Tensor
) -> Iterator[tuple[Tensor, Tensor]]:
    """The n rows whose shocks are not normal, and the log density (k, n, p) of `shocks` (k, times, p)."""
    params, lags = joint.priors.constrain(joint.layout.split_statics(statics)), joint.declaration.lags
    numbers = joint.row_numbers(0, len(state))
    for before, rows in ((None, numbers[:lags]), (windows(state, lags), numbers[lags:])):
        if len(rows) and joint.shocks(params, before, rows) is None:
            distribution = joint.step(params, before, rows)
            standard = _standardised(joint, distribution, (len(rows), state.shape[1]))
            yield rows, _shock_density(joint, distribution, standard, shocks[:, rows])


def location(joint: Joint, params: Params, before: Tensor, numbers: Tensor) -> Tensor:
    """(n, p): the centre of the states with these numbers, given the (n, lags, p) before each."""
    return _standardised(joint, joint.step(params, before, numbers), (len(numbers), before.shape[-1])).mean


def normal_design(pairs: int, dimensions: int) -> Tensor:
    """(2 pairs, dimensions): fixed points whose first three moments are exactly the standard normal's."""
    points = torch.special.ndtri(
        torch.quasirandom.SobolEngine(dimensions, True, 0).draw(pairs, dtype=torch.float64)
    )
    left, _, right = torch.linalg.svd(points, full_matrices=False)
    return pairs**0.5 * torch.cat([left @ right, -left @ right])


class Inputs(NamedTuple):
    """P static parameters, and a chain of T x p states. The weights are from the chain's last solution."""

    statics: Tensor  # (P,), unconstrained
    centre: Tensor  # (T, p)
    spread: Tensor  # blocks
    shock_mean: Tensor  # (T, p): of each shock that is not normal, in units of its scale
    shock_sd: Tensor
    offset_weight: Tensor
    jacobian_weight: Tensor
    root_weight: Tensor


class Outputs(NamedTuple):
    offset: Tensor
    slope: Tensor
    jacobian: Tensor
    root: Tensor
    tilt: Tensor  # how the evidence gains if a move of the centre changes the Jacobian or the root
    response: Tensor
    site_mean: Tensor  # (T, p): the normal that stands in for each shock
    site_sd: Tensor
    values: Tensor  # (2,): the expected log likelihood; and the log prior, with what the sites leave out
    statics_slope: Tensor


class _Rows(NamedTuple):
    """The shocks of consecutive states, each (n, p) but for the root's blocks."""

    mean: Tensor
    root: Tensor
    site_mean: Tensor
    site_sd: Tensor


class Linearisation:
    """A function from `Inputs` to `Outputs` in plain torch, to be compiled.

    With lags, the chain's state is the model's and then its lags. `groups` are of those wider columns.
    `params` and `state` are any point, at which to learn whether it `has_sites`: shocks that are not normal.
    """

    def __init__(self, joint: Joint, groups: Groups, separable: bool, params: Params, state: Tensor) -> None:
        self.joint, self.groups, self.separable = joint, groups, separable
        self.layout, self.lags = joint.layout, joint.declaration.lags
        nodes, weights = np.polynomial.hermite_e.hermegauss(tuning.HERMITE_POINTS)
        self._nodes, self._node_weights = torch.from_numpy(nodes), torch.from_numpy(weights / weights.sum())
        self._points, self._weights = self._nodes[:, None], self._node_weights
        if not separable:
            count = max(tuning.FEWEST_POINTS, tuning.POINTS_A_DIMENSION * groups.width)
            self._points = normal_design(count // 2, groups.width)
            self._weights = self._points.new_full((len(self._points),), 1 / len(self._points))
        self.points, p, wide = len(self._points), self.layout.sites, len(groups.labels)
        self._shift = torch.ones(1, self.layout.times, 1) * (
            groups.valid & (groups.member == torch.arange(p, wide + p))[:, None]
        ).to(self._nodes)
        self._shift[:, 0] = 0
        numbers = joint.row_numbers(0, len(state))
        steps = [(None, numbers[: self.lags]), (windows(state, self.lags), numbers[self.lags :])]
        self.has_sites = any(joint.shocks(params, *step) is None for step in steps if len(step[1]))

    def __call__(self, *tensors: Tensor) -> Outputs:
        given, priors = Inputs(*tensors), self.joint.priors
        free = self.layout.split_statics(given.statics)
        params = priors.constrain(free)
        prior = total([self.joint.model.log_prior(params), *priors.log_jacobians(free, params)])
        likelihood, slope, response = self._likelihood(params, given)

        (times, wide), p, lags = given.centre.shape, self.layout.sites, self.lags
        centre, numbers = given.centre.detach(), self.joint.row_numbers(0, times)
        left_out: list[Tensor] = [prior]
        parts = [self._shocks(params, None, numbers[:lags], given, left_out)]
        jacobian, tilt, means = self._shift, torch.zeros_like(centre), parts[0].mean
        before = centre[lags - 1 : -1].unflatten(1, (lags, p)).clone().requires_grad_()
        # One copy of the rows for each member of a group gives every row of every Jacobian in one gradient.
        copies = before.detach().repeat(self.groups.width, 1, 1).requires_grad_()
        if times > lags:
            moved = location(self.joint, params, copies, numbers[lags:].repeat(self.groups.width))
            moved = moved.view(self.groups.width, -1, p)
            (rows,) = gradients((moved * self.groups.diagonal[..., :p]).sum(), [copies])
            jacobian = jacobian + pad(rows.reshape(self.groups.width, -1, wide), (0, 0, lags, 0))
            parts.append(self._later_shocks(params, before, numbers[lags:], given, left_out))
            means = torch.cat([means, moved[0]])
        sites = _Rows(*(torch.cat(x, -2) for x in zip(*parts, strict=True)))

        # The sites' means are in units of the scale, which the root holds too.
        shifted = (sites.root * self.groups.diagonal[..., :p]).sum(0) * sites.site_mean
        root = pad(sites.root * sites.site_sd, (0, wide - p))
        offset_weight = given.offset_weight.detach()[:, :p]
        gain = total([*left_out, offset_weight * shifted, given.root_weight.detach() * root])
        gain = gain + (given.jacobian_weight.detach() * jacobian).sum()
        if times > lags:
            direct, through_copies = gradients(gain, [before, copies])
            moves = direct + through_copies.view(self.groups.width, *before.shape).sum(0)
            tilt = pad(moves.flatten(1), (0, 0, lags - 1, 1))
        (statics_slope,) = gradients(gain + likelihood + (offset_weight * means).sum(), [given.statics])
        offset = torch.cat([means + shifted, pad(centre[:-1, : wide - p], (0, 0, 1, 0))], 1) - centre
        values = torch.stack([likelihood, total(left_out)])
        site_mean, site_sd = pad(sites.site_mean, (0, wide - p)), pad(sites.site_sd, (0, wide - p), value=1.0)
        return Outputs(
            offset, slope, jacobian, root, tilt, response, site_mean, site_sd, values, statics_slope
        )

    def _likelihood(self, params: Params, given: Inputs) -> tuple[Tensor, Tensor, Tensor]:
        """Its expected value, its expected gradient (T, p), and the blocks of the chain's `response`."""
        layout, spread = self.layout, given.spread
        if self.separable:
            deviations = self._points[:, None] * spread.sum(0)
        else:
            deviations = (self._points @ spread.flatten(1)).unflatten(1, spread.shape[1:])
        points = (given.centre + deviations)[:, layout.presample :, : layout.sites]
        seen = points.detach().flatten(0, 1).clone().requires_grad_()
        t = self.joint.row_numbers(0, layout.rows).repeat(len(points))
        terms = observation_terms(self.joint, params, seen, t)
        weights = self._weights.repeat_interleave(layout.rows)
        expected = (terms * weights.view(-1, *[1] * (terms.ndim - 1))).sum()
        slopes = gradients(expected, [seen])[0].view(points.shape)
        if self.separable:
            response = (self._points[:, None] * slopes).sum(0) * self.groups.diagonal[..., : layout.sites]
        else:
            response = (self._points.T @ slopes.flatten(1)).unflatten(1, points.shape[1:])
        margins = 0, spread.shape[-1] - layout.sites, int(layout.presample), 0
        return expected, pad(slopes.sum(0), margins), pad(response, margins)

    def _later_shocks(
        self, params: Params, before: Tensor, numbers: Tensor, given: Inputs, left_out: list[Tensor]
    ) -> _Rows:
        fixed = self.joint.declaration.fixed
        if fixed is None or not fixed[self.lags :].all(1).any():
            return self._shocks(params, before, numbers, given, left_out)
        # A row with no noise at all is left out, since a root of zero has no gradient.
        noisy, zeros = (~fixed[self.lags :]).any(1).nonzero()[:, 0], torch.zeros_like(before[:, 0])
        root = zeros.expand(self.groups.width, -1, -1)
        if len(noisy):
            root = root.index_add(
                1, noisy, self._shocks(params, before[noisy], numbers[noisy], given, left_out).root
            )
        return _Rows(zeros, root, zeros, zeros + 1)

    def _shocks(
        self, params: Params, before: Tensor | None, numbers: Tensor, given: Inputs, left_out: list[Tensor]
    ) -> _Rows:
        """Adds to `left_out` the expected log density of shocks that are not normal, less their sites'."""
        joint, p = self.joint, self.layout.sites
        distribution, transform, shape = (
            joint.step(params, before, numbers),
            joint.transform("state"),
            (len(numbers), p),
        )
        mean, root = _standardised(joint, distribution, shape)
        blocks = self.groups.gathered(root, p).expand(-1, len(numbers), -1)
        zeros = torch.zeros_like(mean).detach()
        if Shocks.of(distribution, transform, shape) is not None:
            return _Rows(mean, blocks, zeros, zeros + 1)
        centre, sd = given.shock_mean.detach()[numbers, :p], given.shock_sd.detach()[numbers, :p]
        nodes, weights = self._nodes[:, None, None], self._node_weights[:, None, None]
        shocks = (centre + sd * nodes).requires_grad_()
        expected = (weights * _shock_density(joint, distribution, Shocks(mean, root), shocks)).sum()
        slopes = gradients(expected, [shocks])[0].detach()
        precision = (-(nodes * slopes).sum(0) / sd).clamp(min=tuning.LEAST_SHOCK_PRECISION)
        site_mean = centre + slopes.sum(0) / precision
        squares = precision * ((centre - site_mean).square() + sd.square())
        left_out += [expected, (squares - (precision / (2 * torch.pi)).log()) / 2]
        return _Rows(mean, blocks, site_mean, precision.rsqrt())
