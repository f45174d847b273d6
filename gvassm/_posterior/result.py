"""All that a `Posterior` holds, as the package itself uses it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Transform

from gvassm._core.checks import whole_number
from gvassm._core.random import resolve_seed
from gvassm._family.transport import Transport
from gvassm._inference.record import Record
from gvassm._modeling import supports
from gvassm._modeling.data import Panel
from gvassm._modeling.distributions import unvalidated
from gvassm._modeling.joint import Joint
from gvassm._modeling.layout import Layout
from gvassm._modeling.priors import Params
from gvassm._modeling.target import Target
from gvassm._posterior.batches import gather, moments
from gvassm._posterior.draws import Draws, noise_batches

_DRAWS_FOR_MOMENTS = 2000


class ModelFacts(NamedTuple):
    """What a posterior knows of its model even without the model's class."""

    class_name: str
    data: Panel
    series_axes: dict[str, tuple[int, ...]]
    state: dict[str, Tensor]  # point estimates, and the tensors that `update` may have lengthened
    fingerprint: float | None = None  # the log joint at the mean when it was saved

    @classmethod
    def of(cls, joint: Joint) -> "ModelFacts":
        held = vars(joint.model) | joint.model.state_dict()
        state = {name: x for name, x in held.items() if isinstance(x, Tensor) and x.layout == torch.strided}
        return cls(joint.name, joint.panel, joint.series_axes(), state)


class Result(NamedTuple):
    joint: Joint | None  # None if the fit of a user's model was loaded without one
    draws: Draws
    record: Record
    facts: ModelFacts

    @property
    def approximation(self) -> Transport:
        return self.draws.approximation

    @property
    def layout(self) -> Layout:
        return self.approximation.layout

    def joint_for(self, action: str) -> Joint:
        if self.joint is None:
            raise ValueError(
                f"{action}() needs the model, and a saved fit holds no code: use "
                f"gvassm.load(path, model={self.facts.class_name}(...))"
            )
        return self.joint

    def batches(self, draws: int, seed: int | None, names: Sequence[str] | None = None) -> Iterator[Params]:
        """Draws by name and on the natural scale: of every quantity, or of those in `names`."""
        return self._batches(whole_number("draws", draws, 1), resolve_seed(seed), names)

    @torch.no_grad()
    def sample(self, draws: int, seed: int | None, names: Sequence[str] | None = None) -> Params:
        return gather(self.batches(draws, seed, [names] if isinstance(names, str) else names), draws)

    @torch.no_grad()
    def moment(self, name: str, order: int) -> Tensor:
        """A quantity's mean (0) or sd (1), on the natural scale."""
        if name in self.layout.panels and name not in self.layout.supports:
            return self.draws.sd(name) if order else self.draws.mean(name)
        draws = self.draws.held(self.are_static([name])) or _DRAWS_FOR_MOMENTS
        return moments(batch[name] for batch in self.batches(draws, 0, [name]))[order]

    @torch.no_grad()
    def quantiles(self, panel: str, levels: Sequence[float]) -> Tensor:
        """(levels, times, p), on the natural scale."""
        free = self.draws.quantiles(panel, levels)
        return self._constrained(panel, free).sort(0).values if panel in self.layout.supports else free

    def _constrained(self, panel: str, free: Tensor) -> Tensor:
        support = self.layout.supports.get(panel)
        return free if support is None else supports.bijection(supports.rebuild(support, free))(free)

    @torch.no_grad()
    def log_ratios(self, draws: int, seed: int | None) -> Tensor:
        """(draws,): log p(data, unknowns) - log q(unknowns), under the approximation q."""
        target, q = Target(self.joint_for("elbo")), self.approximation
        batches = map(q.draw, noise_batches(q, draws, resolve_seed(seed)))
        with unvalidated():
            return torch.cat([target.log_densities(unknowns) - density for unknowns, density in batches])

    def are_static(self, names: Sequence[str] | None) -> bool:
        return names is not None and set(names) <= {static.name for static in self.layout.statics}

    def natural_statics(self, statics: Tensor, names: Sequence[str]) -> Params:
        """The named parameters on the natural scale, from `statics` (n, P)."""
        free, transforms = self.layout.split_statics(statics), self._transforms()
        return {name: transforms[name](free[name]) for name in names}

    def natural(self, unknowns: Tensor, names: Sequence[str] | None) -> Params:
        """Every quantity on the natural scale, or those in `names`, from `unknowns` (n, size)."""
        free = self.layout.split(unknowns)
        batch = {name: self._constrained(name, free[name]) for name in self.layout.panels}
        batch |= {name: transform(free[name]) for name, transform in self._transforms().items()}
        if self.joint is not None and (names is None or not set(names) <= batch.keys()):
            batch |= self.joint.derived(batch)
        for name in set(names or ()) - batch.keys():
            raise ValueError(f"there is no quantity {name!r}: the posterior has {list(batch)}")
        return batch if names is None else {name: batch[name] for name in names}

    def _batches(self, draws: int, seed: int, names: Sequence[str] | None) -> Iterator[Params]:
        if self.are_static(names) and (statics := self.draws.statics(draws, seed)) is not None:
            yield self.natural_statics(statics, names or ())
        else:
            yield from (self.natural(unknowns, names) for unknowns in self.draws.batches(draws, seed))

    def _transforms(self) -> dict[str, Transform]:
        if self.joint is not None:
            return self.joint.priors.transforms
        transforms, like = {}, self.approximation.origin
        for static in self.layout.statics:
            if static.support is None:
                raise ValueError(
                    f"the prior of {static.name!r} has a support that the model defines, "
                    "so sampling needs the model: use gvassm.load(path, model=...)"
                )
            transforms[static.name] = supports.bijection(supports.rebuild(static.support, like))
        return transforms
