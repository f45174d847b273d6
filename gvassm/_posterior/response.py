"""A static parameter's sd by linear response (Giordano, Broderick and Jordan, 2015).

The family keeps static parameters independent of the states, so its sd is the one with the states held still.
Here a spring pulls the parameter each way, and everything else is fitted again around it. The force that
holds it there, over the distance that it moved, is the ELBO's curvature with the states free to follow.
"""

import copy
import math
from collections.abc import Callable

import torch
from torch import Tensor

from gvassm._family.base import Approximation
from gvassm._inference.variational.loop import optimise
from gvassm._inference.variational.options import Options
from gvassm._modeling.model import StateSpaceModel
from gvassm._modeling.target import bind_gradient

_STEPS = 1500
_SPRING_WIDTH = 3.0  # in the family's own sds: stiff enough to stop the slow drift, and no stiffer


def _with_spring(model: StateSpaceModel, index: int, anchor: float, stiffness: float) -> StateSpaceModel:
    def bind(unknowns: Tensor, gradient: Tensor, value: Tensor) -> Callable[[], None]:
        evaluate, entry, slope = (
            bind_gradient(model, unknowns, gradient, value),
            unknowns[index],
            gradient[index],
        )

        def pulled() -> None:
            evaluate()
            stretch = entry - anchor
            slope.sub_(stretch, alpha=stiffness)
            value.addcmul_(stretch, stretch, value=-stiffness / 2)

        return pulled

    tilted = copy.copy(model)
    vars(tilted)["_bind_kernel"] = bind
    return tilted


@torch.no_grad()
def response_sd(model: StateSpaceModel, q: Approximation, index: int, seed: int) -> float:
    """The sd of one unconstrained unknown, or NaN if the ELBO shows no curvature along it."""
    model = copy.deepcopy(model).requires_grad_(False)
    centre, own = float(q.mean[index]), float(q.stddev[index])
    width = _SPRING_WIDTH * own
    sd = own
    # The first pass finds the scale, so that the second pulls the parameter about 1.5 sds each way.
    for steps in (_STEPS // 2, _STEPS):
        reach, ends = 1.5 * sd * (1 + (width / sd) ** 2), []
        for anchor in (centre + reach, centre - reach):
            pulled = copy.deepcopy(q)
            # Both directions see the same noise, which cancels from their difference.
            options = Options(steps=steps, seed=seed, progress=False)
            record = optimise(_with_spring(model, index, anchor, width**-2), pulled, options)
            if record.stop_reason == "interrupted":
                raise KeyboardInterrupt
            ends.append(math.nan if record.failure else float(pulled.mean[index]))
        moved = ends[0] - ends[1]
        if not 0 < moved < 2 * reach:
            return math.nan
        sd = width * math.sqrt(moved / (2 * reach - moved))
    return sd
