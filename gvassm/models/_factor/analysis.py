"""A rough factor analysis of the returns, which counts the factors, names their leaders and starts a fit.

Nothing here depends on the order of the series or on their units. `scores` (T, n) are the returns less their
mean, scaled to a mean square of 1, with NaN where they are missing.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from gvassm._core.padding import pad

_MOST_FACTORS = 8  # unless the user asks for more; a gradient's cost grows as their square
_CLIP = 5.0  # sds, so that one devaluation does not make a factor
_LEAST_OWN_SHARE = 0.002  # of a series' variance. A pegged series' would go to zero.
_LEAST_STRENGTH = 0.05  # keeps a factor that the data do not need from vanishing
_LEAST_LEAD = 0.05  # of the leaders' loadings in any direction, since the others are divided by them
_STATIC_ITERATIONS, _MOVING_ITERATIONS = 50, 100
_REACH = 15  # rows each way, over which a volatility is nearly constant
_SHRINKAGE = 0.05  # of a local variance towards the overall one


class _Factors(NamedTuple):
    """For series with a mean square of 1, and independent factors whose typical variance is 1."""

    loadings: Tensor  # (n, k)
    own: Tensor  # (n,), the typical variances that the factors leave


def _correlation(scores: Tensor) -> Tensor:
    """(n, n), each pair's from the rows that have both. One row more tames a pair that has few."""
    filled = scores.clamp(-_CLIP, _CLIP).nan_to_num()
    squares = filled.square().T @ (~scores.isnan()).to(filled) + 1
    return (filled.T @ filled / (squares * squares.T).sqrt()).fill_diagonal_(1)


def _static(correlation: Tensor, factors: int) -> _Factors:
    """Lawley's iteration for the maximum likelihood factors."""
    own, first = torch.full_like(correlation[0], 0.5), len(correlation) - factors
    for _ in range(_STATIC_ITERATIONS):
        sd = own.sqrt()[:, None]
        values, vectors = torch.linalg.eigh(correlation / sd / sd.T)
        loadings = sd * vectors[:, first:] * (values[first:] - 1).clamp(min=_LEAST_STRENGTH).sqrt()
        own = (1 - loadings.square().sum(1)).clamp(min=_LEAST_OWN_SHARE)
    return _Factors(loadings, own)


def _count_factors(scores: Tensor) -> int:
    """At least one, if there are two series. More are added while Schwarz's criterion improves."""
    n, correlation = scores.shape[1], _correlation(scores)
    rows = max(float((~scores.isnan()).sum()) / n, 2)

    def criterion(k: int) -> float:
        loadings, own = _static(correlation, k)
        fitted = loadings @ loadings.T + own.diag()
        misfit = float(fitted.logdet() + torch.linalg.solve(fitted, correlation).trace())
        return rows * misfit + (n * k - k * (k - 1) / 2) * math.log(rows)

    count, best = min(1, n - 1), criterion(1)
    while count < min(_MOST_FACTORS, n - 1) and (found := criterion(count + 1)) < best:
        count, best = count + 1, found
    return count


def _local_mean(x: Tensor, weights: Tensor) -> Tensor:
    """(T, p): each column's weighted mean over nearby rows, shrunk a little towards its typical value."""
    both, width = torch.stack([(x * weights).T, weights.T]), 2 * _REACH + 1
    for _ in range(2):
        sums = pad(both, (_REACH + 1, _REACH)).cumsum(2)
        both = (sums[..., width:] - sums[..., :-width]) / width
    total, weight = both.mT
    logs = (total / weight).log().nan_to_num(0, 0, 0)
    typical = ((weights * logs).sum(0) / weights.sum(0).clamp(min=1)).exp()
    return (total + _SHRINKAGE * typical) / (weight + _SHRINKAGE)


def _unmixing(products: Tensor, variances: Tensor) -> Tensor:
    """(k, k): a step of Ono's iteration towards independent factors, from their `products` (T, k, k)."""
    k = variances.shape[1]
    identity = torch.eye(k).to(products)
    unmixing, weighted = identity.clone(), (1 / variances.T @ products.flatten(1)).view(k, k, k)
    for j, matrix in enumerate(weighted / len(products)):
        row = torch.linalg.solve(unmixing @ matrix, identity[j])
        unmixing[j] = row / (row @ matrix @ row).sqrt()
    return unmixing


def _outer(x: Tensor) -> Tensor:
    return x[:, :, None] * x[:, None, :]


def _moving(scores: Tensor, static: _Factors) -> _Factors:
    """EM from a static analysis, with moving averages for variances. Those settle the factors' rotation."""
    (loadings, own), factors = static, static.loadings.shape[1]
    y, seen, identity = scores.nan_to_num(), (~scores.isnan()).to(own), torch.eye(factors).to(own)
    own, common = own.expand_as(y), y.new_ones(len(y), factors)
    for _ in range(_MOVING_ITERATIONS):
        weights = seen / own
        precision = (weights @ _outer(loadings).flatten(1)).view(-1, factors, factors)
        spread = torch.linalg.inv(precision + identity / common[:, None])
        found = (spread * (weights * y @ loadings)[:, None]).sum(2)
        products = spread + _outer(found)
        information = (weights.T @ products.flatten(1)).view(-1, factors, factors) + identity
        loadings = torch.linalg.solve(information, ((weights * y).T @ found)[..., None])[..., 0]
        squares = (y - found @ loadings.T).square() + spread.flatten(1) @ _outer(loadings).flatten(1).T
        own = _local_mean(squares, seen).clamp(min=_LEAST_OWN_SHARE**2)
        unmixing = _unmixing(products, common)
        common = _local_mean(products.flatten(1) @ _outer(unmixing).flatten(1).T, torch.ones_like(common))
        typical = common.log().mean(0).exp()
        loadings, common = loadings @ torch.linalg.inv(unmixing) * typical.sqrt(), common / typical
    return _Factors(loadings, own.log().mean(0).exp())


def _clearest(found: _Factors) -> list[int]:
    """In turn, the series that shows most clearly some part of the factors that those before it do not."""
    unseen, leaders = found.loadings / found.own.sqrt()[:, None], list[int]()
    for _ in range(unseen.shape[1]):
        sizes = unseen.norm(dim=1)
        sizes[leaders] = -1
        leaders.append(int(sizes.argmax()))
        direction = normalize(unseen[leaders[-1]], dim=0)
        unseen = unseen - (unseen @ direction)[:, None] * direction
    return leaders


def _led_by(loadings: Tensor, leaders: list[int]) -> Tensor:
    """With each column matched to a leader, and the leaders' rows kept clear of being singular."""
    from scipy.optimize import linear_sum_assignment

    left, values, right = torch.linalg.svd(loadings[leaders])
    loadings[leaders] = left * values.clamp(min=_LEAST_LEAD) @ right
    sizes = loadings[leaders].abs().log().nan_to_num(neginf=-1e3)
    return loadings[:, linear_sum_assignment(sizes.numpy(), maximize=True)[1].tolist()]


def analyse(
    residuals: Tensor, unit: Tensor, factors: int | None, leaders: list[int] | None
) -> tuple[Tensor, Tensor, Tensor]:
    """The leaders (k,), and the loadings (n, k) and own variances (n,) in the returns' units.

    `unit` (n,) stands in for the size of a series that has no returns.
    """
    like, residuals = residuals, residuals.to("cpu", torch.float64)
    size = residuals.square().nanmean(0).sqrt()
    size = torch.where(size > 0, size, unit.to(size))
    scores = residuals / size
    found = _static(_correlation(scores), _count_factors(scores) if factors is None else factors)
    if found.loadings.shape[1] and scores.nan_to_num().any():
        found = _moving(scores, found)
    leaders = _clearest(found) if leaders is None else leaders
    loadings, own = _led_by(found.loadings, leaders) * size[:, None], found.own * size**2
    return torch.tensor(leaders, dtype=torch.int64), loadings.to(like), own.to(like)
