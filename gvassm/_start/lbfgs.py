"""A short L-BFGS ascent. torch's and SciPy's line searches cannot back out of a region of NaN."""

import math
from collections import deque
from collections.abc import Callable

from torch import Tensor

from gvassm._start import tuning


def _direction(slope: Tensor, history: deque[tuple[Tensor, Tensor, float]]) -> Tensor:
    """The two-loop recursion. `history` holds (step, fall in slope, their inner product)."""
    direction, weights = slope.clone(), []
    for step, fall, curvature in reversed(history):
        weights.append(float(step.dot(direction)) / curvature)
        direction.sub_(fall, alpha=weights[-1])
    if history:
        _, fall, curvature = history[-1]
        direction.mul_(curvature / fall.dot(fall))
    for step, fall, curvature in history:
        direction.add_(step, alpha=weights.pop() - float(fall.dot(direction)) / curvature)
    return direction


def maximise(
    objective: Callable[[Tensor], tuple[float, Tensor]],
    x: Tensor,
    steps: int,
    least_gain: float = tuning.LEAST_GAIN,
) -> tuple[Tensor, float]:
    """Returns the best point and the gain. `objective` gives a value and gradient, with curvature near 1."""
    value, slope = objective(x)
    first = value
    if not math.isfinite(first):
        return x, 0.0
    history: deque[tuple[Tensor, Tensor, float]] = deque(maxlen=tuning.LBFGS_MEMORY)
    for _ in range(steps):
        step = _direction(slope, history)
        promise = float(step.dot(slope))
        if not least_gain < promise < math.inf:
            break
        for _ in range(tuning.MOST_BACKTRACKS):
            new_value, new_slope = objective(x + step)
            if math.isfinite(new_value) and new_value >= value + 0.1 * promise:
                break
            shrink = 0.4 if new_value > value - promise else 0.1
            step.mul_(shrink)
            promise *= shrink
        else:
            break
        fall = slope.sub_(new_slope)
        curvature = float(step.dot(fall))
        if 0 < curvature < math.inf:
            history.append((step, fall, curvature))
        x, value, slope = x + step, new_value, new_slope
    return x, value - first
