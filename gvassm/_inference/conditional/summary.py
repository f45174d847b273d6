"""Turns the explored marginal into a family that needs no model, and checks that little was lost."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from gvassm._family.chain import LinearModel
from gvassm._family.conditional import Coefficients, ConditionalStates, bend, skewed
from gvassm._family.family import CONDITIONAL
from gvassm._inference.conditional import tuning
from gvassm._inference.conditional.linearisation import normal_design
from gvassm._inference.conditional.marginal import Marginal
from gvassm._inference.conditional.mode import Normal
from gvassm._modeling.target import Target


class Evidence(NamedTuple):
    """What the design showed of the family's faults."""

    state_error: Tensor  # (p,): each column's root mean square distance from the model's own conditionals
    state_ratio: Tensor  # (p,): its median ratio of sds
    shift: Tensor  # (P,): how far, in sds, the states' departure from a Gaussian may move each parameter
    gap: float  # that departure, in nats an entry
    failed_share: float  # of the design's points, at which the states could not be found


def _shape(normal: Normal, draws: np.ndarray, effective: float) -> tuple[Tensor, Tensor]:
    """The static root (P, P) and skew (P,). The most skewed parameters come first, for their own noise."""
    root, count = torch.from_numpy(normal.root), len(draws)
    if count < tuning.BATCH:
        return root, root.new_zeros(len(root))
    centred = torch.from_numpy(draws - draws.mean(0))
    scores = torch.special.ndtri((torch.arange(count).to(root) + 0.5) / count)

    def skew_of(values: Tensor) -> Tensor:
        features = torch.stack([scores, bend(scores) - bend(scores).mean()], 1)
        straight, bent = torch.linalg.pinv(features) @ values.sort(0).values
        return (bent / straight).nan_to_num()

    order = skew_of(centred).abs().argsort(descending=True, stable=True)
    lower = torch.linalg.qr(root[order].T).R.T
    root = (lower * lower.diagonal().sign())[order.argsort()]
    skew = skew_of(torch.linalg.solve(root, centred.T).T)
    # A skew's standard error is about 1.5 over the root of the draws, so what is within that is dropped.
    skew = skew * (1 - 2.25 / max(effective, 1.0) / skew.square()).clamp(min=0).nan_to_num()
    return root, skew.clamp(-tuning.MOST_SKEW, tuning.MOST_SKEW)


def _about(marginal: Marginal, centre: Tensor) -> Coefficients:
    """The marginal's latest linear model, with its states measured from `centre`."""
    chain = marginal.chain
    offset, slope, jacobian, root, curvature = chain.model
    groups, shift = chain.groups, centre - chain.moments.centre
    slope = slope + chain.moments.tilt - groups.product(curvature, shift)
    offset = offset - shift + groups.product(jacobian, pad(shift[:-1], (0, 0, 1, 0)))
    return Coefficients.of(LinearModel(offset, slope, jacobian.clone(), root, curvature), groups)


class _Departure:
    """Half the variance of log p - log q over the states: about the nats that the Gaussian falls short by."""

    def __init__(self, marginal: Marginal, target: Target) -> None:
        self._marginal, self._layout = marginal, marginal.joint.layout
        mean, like = marginal.chain.mean, target.joint.data
        self._noise, self._deviation = torch.zeros_like(mean), torch.zeros_like(mean)
        self._push = marginal.chain.bind_push(self._noise, self._deviation)
        self._point, self._value = marginal.guess.mean.to(like, copy=True), like.new_zeros(())
        self._evaluate = target.bind(self._point, torch.empty_like(self._point), self._value)

    def __call__(self, statics: Tensor) -> float:
        layout, mean, ratios = self._layout, self._marginal.state_mean, []
        generator, fixed = torch.Generator().manual_seed(0), self._marginal.joint.declaration.fixed
        self._point[layout.static_start :] = statics
        for _ in range(tuning.CHECK_DRAWS):
            noise = self._noise[:, : layout.sites]
            noise.copy_(torch.randn(noise.shape, generator=generator))
            if fixed is not None:
                noise.masked_fill_(fixed, 0)
            self._push()
            self._point[: layout.state_size] = (mean + self._deviation)[:, : layout.sites].flatten()
            self._evaluate()
            ratios.append(float(self._value) + float(noise.square().sum()) / 2)
        return float(np.var(ratios, ddof=1)) / 2


def summarise(
    marginal: Marginal, target: Target | None, normal: Normal, draws: np.ndarray, effective: float
) -> tuple[ConditionalStates, Evidence | None]:
    """The family, in float64 on the CPU. The marginal must have been solved at least once.

    With no `target`, it is made in haste: the states follow no static parameter, and nothing is checked.
    """
    layout, middle = marginal.joint.layout, torch.from_numpy(normal.centre)
    root, skew = _shape(normal, draws, effective)
    size, white = len(middle), middle.new_zeros(1, len(middle))
    if not np.isfinite(marginal(normal.centre)[0]):
        marginal(marginal.snapshot()[0])
    centre = marginal.state_mean
    base = _about(marginal, centre)
    arrays = [x[None] for x in base]
    evidence = None
    if size and target is not None:
        white = skewed(normal_design(max(tuning.FEWEST_DESIGN_PAIRS, 2 * size), size), skew)
    if target is not None:
        arrays, mean, sd, gaps, white, failed = _regress(marginal, target, middle, root, white, centre, base)
    tensors = dict(zip(Coefficients._fields, arrays, strict=True))
    origin, unit = (pad(x, (layout.static_start, 0)) for x in (middle, root.norm(dim=1)))
    tensors |= {"origin": origin, "unit": unit, "static_root": root, "skew": skew, "centre": centre}
    q = ConditionalStates(CONDITIONAL, layout, origin, tensors | {"labels": marginal.chain.groups.labels})
    q.find_moments(white)
    if target is not None:
        mean, sd = mean[:, : layout.sites], sd[:, : layout.sites]
        ours, our_sd = (layout.split(x)["state"] for x in (q.origin, q.unit))
        varies = sd > 1e-6 * sd.amax(0) + 1e-9 * mean.abs()
        error = torch.where(varies, (ours - mean) / sd, 0).square().mean(0).sqrt()
        ratio = torch.where(varies, our_sd / sd, 1).median(0).values
        tilt = (torch.linalg.pinv(pad(white, (1, 0), value=1.0)) @ gaps)[1:]
        shift = (root @ tilt).abs() / root.norm(dim=1)
        evidence = Evidence(error, ratio, shift, float(gaps.median()) / layout.state_size, failed)
    return q, evidence


def _regress(
    marginal: Marginal,
    target: Target,
    middle: Tensor,
    root: Tensor,
    white: Tensor,
    centre: Tensor,
    base: Coefficients,
) -> tuple[list[Tensor], Tensor, Tensor, Tensor, Tensor, float]:
    """Each coefficient's intercept and slopes over the design `white` (n, P); and there, the states' mean
    and sd, the departures (n,), the points that could be solved, and the share that could not."""
    departure = None if marginal.is_linear else _Departure(marginal, target)
    products: list[Tensor | None] = [None] * len(base)
    start, solved, gaps = marginal.snapshot(), [], []
    mean, square = torch.zeros_like(centre), torch.zeros_like(centre)
    for row in white:
        marginal.restore(start)
        statics = middle + root @ row
        if not np.isfinite(
            marginal(statics.numpy(), tuning.TOLERANCE if len(row) else 0.1 * tuning.LINEAR_CHANGE)[0]
        ):
            continue
        solved.append(row)
        features = pad(row, (1, 0), value=1.0)
        for number, (now, first) in enumerate(zip(_about(marginal, centre), base, strict=True)):
            change, product = now - first, products[number]
            if product is None and change.abs().max() > 1e-12 * (1 + first.abs().max()):
                product = products[number] = first.new_zeros(len(features), first.numel())
            if product is not None:
                product.addr_(features, change.flatten())
        mean += (step := marginal.state_mean - centre)
        square += step.square() + marginal.chain.variance
        gaps.append(departure(statics) if departure else 0.0)
    failed, count = 1 - len(solved) / len(white), max(1, len(solved))
    white = torch.stack(solved) if solved else 0 * white[:1]
    features = pad(white, (1, 0), value=1.0)
    inverse, arrays = torch.linalg.pinv(features.T @ features), []
    for first, product in zip(base, products, strict=True):
        arrays.append(
            first.new_zeros(1, *first.shape)
            if product is None
            else (inverse @ product).view(-1, *first.shape)
        )
        arrays[-1][0] += first
    sd = (square / count - (mean / count).square()).clamp(min=0).sqrt()
    return arrays, centre + mean / count, sd, centre.new_tensor(gaps or [0.0]), white, failed
