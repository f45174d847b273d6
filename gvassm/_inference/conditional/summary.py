"""Turns the explored marginal into a family that needs no model, and checks that little was lost."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gvassm._core.padding import pad
from gvassm._family.chain import LinearModel
from gvassm._family.conditional import Coefficients, ConditionalStates, features
from gvassm._family.family import CONDITIONAL
from gvassm._family.statics import Statics, Warp, bend
from gvassm._inference.conditional import tuning
from gvassm._inference.conditional.departure import Departure, in_the_shocks_tails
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


def distribution_of(warp: Warp, normal: Normal, draws: np.ndarray, effective: float) -> Statics:
    """From the moments and `draws` (n, P) of v, which are worth this many independent ones."""
    centre, root, count = torch.from_numpy(normal.centre), torch.from_numpy(normal.root), len(draws)
    if count < tuning.BATCH:
        return Statics(warp, centre, root, torch.zeros_like(centre))
    centred = torch.from_numpy(draws - draws.mean(0))
    scores = torch.special.ndtri((torch.arange(count).to(root) + 0.5) / count)

    def skew_of(values: Tensor) -> Tensor:
        features = torch.stack([scores, bend(scores) - bend(scores).mean()], 1)
        straight, bent = torch.linalg.pinv(features) @ values.sort(0).values
        return (bent / straight).nan_to_num()

    # The most skewed parameters come first, so that each has a noise of its own.
    order = skew_of(centred).abs().argsort(descending=True, stable=True)
    lower = torch.linalg.qr(root[order].T).R.T
    root = (lower * lower.diagonal().sign())[order.argsort()]
    skew = skew_of(torch.linalg.solve(root, centred.T).T)
    # A skew's standard error is about 1.5 over the root of the draws, so what is within that is dropped.
    skew = skew * (1 - 2.25 / max(effective, 1.0) / skew.square()).clamp(min=0).nan_to_num()
    return Statics(warp, centre, root, skew.clamp(-tuning.MOST_SKEW, tuning.MOST_SKEW))


def _about(marginal: Marginal, centre: Tensor, concave: bool) -> Coefficients:
    """The marginal's latest linear model, with its states measured from `centre`."""
    chain = marginal.chain
    offset, slope, jacobian, root, curvature = chain.model
    groups, shift = chain.groups, centre - chain.moments.centre
    slope = slope + chain.moments.tilt - groups.product(curvature, shift)
    offset = offset - shift + groups.product(jacobian, pad(shift[:-1], (0, 0, 1, 0)))
    return Coefficients.of(LinearModel(offset, slope, jacobian.clone(), root, curvature), groups, concave)


def _regressed(given: Tensor, products: Tensor) -> Tensor:
    """Least squares on `given` (n, k), from its products (k, m) with the responses. Units do not matter."""
    size = given.norm(dim=0).clamp(min=1e-300)
    return torch.linalg.pinv((given / size).T @ (given / size)) / size / size[:, None] @ products


class _Sweep:
    """Solves the marginal at each point of a design, and regresses its linear model on those points."""

    def __init__(self, marginal: Marginal, middle: Tensor) -> None:
        self._marginal, self._middle = marginal, middle
        if not np.isfinite(marginal(middle.numpy())[0]):
            marginal(marginal.snapshot()[0])
        self.centre, self._start = marginal.state_mean, marginal.snapshot()
        diagonal = marginal.chain.model.curvature * marginal.chain.groups.diagonal
        self._concave = bool(diagonal.min() >= -1e-9 * diagonal.max())
        self._base = _about(marginal, self.centre, self._concave)
        self._products: dict[str, Tensor] = {}  # for those coefficients that move
        self.mean, self.square = torch.zeros_like(self.centre), torch.zeros_like(self.centre)
        self.points: list[Tensor] = []

    def visit(self, statics: Tensor) -> bool:
        marginal = self._marginal
        marginal.restore(self._start)
        # With no static parameters this is the only solution, so it is found to the last digits.
        if not np.isfinite(
            marginal(statics.numpy(), tuning.TOLERANCE if len(statics) else tuning.FINE_TOLERANCE)[0]
        ):
            return False
        self.points.append(statics)
        given = features(marginal.joint.layout, statics[None], self._middle)
        found = zip(
            Coefficients._fields, given, _about(marginal, self.centre, self._concave), self._base, strict=True
        )
        for name, (row,), now, base in found:
            change = (now - base).flatten()
            if name not in self._products and change.abs().max() > 1e-12 * (1 + base.abs().max()):
                self._products[name] = change.new_zeros(len(row), len(change))
            if name in self._products:
                self._products[name].addr_(row, change)
        self.mean += (step := marginal.state_mean - self.centre)
        self.square += step.square() + marginal.chain.variance
        return True

    def coefficients(self) -> dict[str, Tensor]:
        found = {name: base[None] for name, base in self._base._asdict().items()}
        for name, products in self._products.items():
            given = getattr(
                features(self._marginal.joint.layout, torch.stack(self.points), self._middle), name
            )
            fit = _regressed(given, products).view(-1, *found[name].shape[1:])
            found[name] = fit.index_add_(0, torch.tensor([0]), found[name])
        return found


def summarise(
    marginal: Marginal, target: Target | None, statics: Statics
) -> tuple[ConditionalStates, Evidence | None]:
    """The family, in float64 on the CPU. The marginal must have been solved at least once.

    With no `target`, it is made in haste: the states follow no static parameter, and nothing is checked.
    """
    layout, size = marginal.joint.layout, len(statics.centre)
    middle, root, design = statics.centre, statics.root, statics.centre[None]
    if size:
        many = statics.push(normal_design(tuning.MOMENT_PAIRS, size))[0]
        middle = many.mean(0)
        root = torch.linalg.qr((many - middle) / len(many) ** 0.5).R.T
        root = root * root.diagonal().sign()
        # A small model can afford twice the points.
        fewest = tuning.FEWEST_DESIGN_PAIRS * (1 + (marginal.chain.link.numel() < tuning.SMALL_CHAIN))
        design = statics.push(normal_design(max(fewest, 2 * size), size))[0]
    sweep, gaps, tails = _Sweep(marginal, middle), [], []
    departure = None if target is None or marginal.is_linear else Departure(marginal, target)
    solved = torch.zeros(len(design), dtype=torch.bool)
    for number, point in enumerate(design if target else ()):
        solved[number] = sweep.visit(point)
        if solved[number]:
            gaps.append(departure(point) if departure else 0.0)
            tails.append(in_the_shocks_tails(marginal))
    origin, unit = (pad(x, (layout.static_start, 0)) for x in (middle, root.norm(dim=1)))
    tensors = {"origin": origin, "unit": unit, "static_root": root, "statics": statics.packed()}
    tensors |= {"centre": sweep.centre, "labels": marginal.chain.groups.labels} | sweep.coefficients()
    q = ConditionalStates(CONDITIONAL, layout, origin, tensors)
    q.find_moments(design[solved] if gaps else middle[None])
    if not gaps:
        ones = middle.new_ones(layout.sites)
        return q, None if target is None else Evidence(0 * ones, ones, 0 * middle, 0.0, 1.0)

    step, square = (x[:, : layout.sites] / len(gaps) for x in (sweep.mean, sweep.square))
    mean, sd = sweep.centre[:, : layout.sites] + step, (square - step.square()).clamp(min=0).sqrt()
    ours, our_sd = (layout.split(x)["state"] for x in (q.origin, q.unit))
    varies = sd > 1e-6 * sd.amax(0) + 1e-9 * mean.abs()
    error = torch.where(varies, (ours - mean) / sd, 0).square().mean(0).sqrt()
    ratio = torch.where(varies, our_sd / sd, 1).median(0).values
    given = pad(design[solved] - middle, (1, 0), value=1.0)
    tilt = _regressed(given, given.T @ (middle.new_tensor(gaps) + middle.new_tensor(tails)))[1:]
    shift, gap = (root @ root.T @ tilt).abs() / root.norm(dim=1), float(np.median(gaps)) / layout.state_size
    pairs = min(tuning.MOST_DESIGN_PAIRS, tuning.DESIGN_ENTRIES // q.root[0].numel())
    if size and 2 * pairs > len(design):
        q.find_moments(statics.push(normal_design(pairs, size))[0])
    return q, Evidence(error, ratio, shift, gap, 1 - len(gaps) / len(design))
