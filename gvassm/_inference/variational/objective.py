"""The evidence lower bound, with the paper's two gradient estimators."""

from torch import Tensor, nn

from gvassm._core.checks import one_of, whole_number
from gvassm._core.random import resolve_seed
from gvassm._family.approximation import Approximation
from gvassm._family.family import transport_for
from gvassm._family.transport import Transport
from gvassm._modeling.model import StateSpaceModel, joint_of
from gvassm._modeling.target import Target

ESTIMATORS = ("roeder", "standard")


def negative_elbo(
    target: Target, q: Transport, noise: Tensor, estimator: str, repeatedly: bool = False
) -> Tensor:
    """The estimate () from `noise` (draws, noise_size), with that estimator's gradient."""
    unknowns, log_density = q.draw(noise)
    if estimator == "standard":
        # The total derivative is the one along the draw, plus this one with the draw held still.
        still = q.log_prob(unknowns.detach())
        log_density = log_density + (still - still.detach())
    return (log_density - target.log_densities(unknowns, repeatedly)).mean()


class NegativeELBO(nn.Module):
    """The loss for a loop of your own: call it, call `backward()` on the result, and step an optimiser.

    Its `parameters()` are the approximation's and the model's own point estimates.

    Args:
        model: the model.
        approximation: what `Family.build(model)` returned.
        estimator: "roeder" (the paper's Lemma A2) drops the score term, so its gradient vanishes at an exact
            fit. "standard" (Lemma A1) keeps it. Their values are the same.
        draws: the number of draws averaged in each call.
        seed: fixes the sequence of draws. By default each call takes a seed from torch's generator.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        approximation: Approximation,
        estimator: str = "roeder",
        *,
        draws: int = 1,
        seed: int | None = None,
    ) -> None:
        super().__init__()
        q = transport_for(joint_of(model), approximation)
        one_of("estimator", estimator, ESTIMATORS)
        self.model, self.approximation, self.estimator = model, q, estimator
        self.draws = whole_number("draws", draws, 1)
        self._seed = None if seed is None else resolve_seed(seed)
        self._streams_used = 0

    def forward(self, noise: Tensor | None = None) -> Tensor:
        """An unbiased estimate of minus the ELBO. `noise` (draws, noise_size) replaces the random numbers."""
        q, data = self.approximation, self.model.observations
        if q.origin.dtype != data.dtype or q.origin.device != data.device:
            raise ValueError("the model and the approximation differ in dtype or device: move them together")
        if noise is None:
            noise = q.noise(
                self.draws, resolve_seed(self._seed), self._streams_used * (self._seed is not None)
            )
            self._streams_used += self.draws
        elif noise.ndim != 2 or noise.shape[1] != q.noise_size or not len(noise):
            raise ValueError(f"noise must have shape (draws, {q.noise_size}), not {tuple(noise.shape)}")
        # The model may have been moved or changed since the last call.
        return negative_elbo(Target(joint_of(self.model)), q, noise.to(q.origin), self.estimator)
