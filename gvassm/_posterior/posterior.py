"""The result of a fit."""

import math
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from gvassm._core.checks import one_of, whole_number
from gvassm._core.random import resolve_seed
from gvassm._family.approximation import Approximation
from gvassm._family.coupled import uncoupled
from gvassm._family.family import transport_for
from gvassm._family.transport import Transport
from gvassm._inference.record import Record
from gvassm._inference.route import fit_longer
from gvassm._inference.variational.options import Options
from gvassm._inference.variational.outcome import complaints
from gvassm._inference.variational.response import response_sd
from gvassm._modeling.extension import with_new_rows
from gvassm._modeling.joint import Joint
from gvassm._modeling.model import StateSpaceModel, joint_of
from gvassm._modeling.target import Target
from gvassm._posterior import prediction, storage
from gvassm._posterior.draws import FamilyDraws
from gvassm._posterior.result import ModelFacts, Result

if TYPE_CHECKING:
    import pandas as pd


class FitError(RuntimeError):
    """A fit could not go on. `posterior` is the last good fit."""

    def __init__(self, message: str, posterior: "Posterior | None" = None) -> None:
        super().__init__(message)
        self.posterior = posterior


class Posterior:
    """An approximate posterior, as `fit` and `load` return it.

    After a loop of your own, make one as `Posterior(model, approximation)`. Every method that draws takes a
    `seed`, and without one follows `torch.manual_seed`.
    """

    def __init__(self, model: StateSpaceModel, approximation: Approximation) -> None:
        joint = joint_of(model)
        draws = FamilyDraws(transport_for(joint, approximation))
        record = Record(torch.empty(0, dtype=torch.float64), False, "not fitted by gvassm.fit")
        self._result = Result(joint, draws, record, ModelFacts.of(joint))

    @property
    def model(self) -> StateSpaceModel | None:
        """None if the fit of a user's model was loaded without one."""
        return None if self._result.joint is None else self._result.joint.model

    @property
    def approximation(self) -> Approximation:
        return self._result.approximation

    @property
    def observations(self) -> Tensor:
        """The data (T, n), with NaN where they are missing."""
        return self._result.facts.data.values

    @property
    def times(self) -> "pd.Index":
        """The data's row labels, or else their numbers."""
        return self._labels(0)

    @property
    def series(self) -> "pd.Index":
        """The data's column labels, or else their numbers."""
        return self._labels(1)

    @property
    def trace(self) -> Tensor:
        """(steps,): each step's estimate of the ELBO, NaN where the step was skipped."""
        return self._result.record.trace

    @property
    def steps(self) -> int:
        return len(self.trace)

    @property
    def skipped_steps(self) -> int:
        """The steps that changed nothing because their ELBO or gradient was not finite."""
        return int(self.trace.isnan().sum())

    @property
    def converged(self) -> bool:
        """Whether the ELBO had stopped rising, beyond its own noise."""
        return self._result.record.converged

    @property
    def stop_reason(self) -> str:
        """One of "converged", "step limit", "interrupted", "non-finite steps" and "error"."""
        return self._result.record.stop_reason

    @property
    def notes(self) -> tuple[str, ...]:
        """A sentence for each choice that the fit made for itself, such as a slower path."""
        return self._result.record.notes

    @property
    def doubts(self) -> tuple[str, ...] | None:
        """What the fit's check of itself found: empty if it passed, and None if no check was made."""
        return self._result.record.doubts

    def __repr__(self) -> str:
        layout, name = self._result.layout, self._result.facts.class_name
        size = f"{layout.times} x {layout.sites} states"
        how = f"{self.steps:,} steps, {self.stop_reason}, {self._result.record.verdict}"
        return f"<Posterior of {name}: {size}, {how}>"

    def sample(
        self, draws: int = 1000, *, names: Sequence[str] | None = None, seed: int | None = None
    ) -> dict[str, Tensor]:
        """Independent draws (draws, ...) of every unknown, or of those in `names`, on the natural scale."""
        return self._result.sample(draws, seed, names)

    def mean(self, name: str = "state") -> Tensor:
        """A quantity's mean. It is exact for the state and auxiliary variables, and otherwise from draws."""
        return self._result.moment(name, 0)

    def sd(self, name: str = "state") -> Tensor:
        """A quantity's standard deviation, found like `mean`. For static parameters see `corrected_sd`."""
        return self._result.moment(name, 1)

    def corrected_sd(self, name: str, *, unconstrained: bool = False, seed: int | None = None) -> Tensor:
        """A static parameter's sd with the states free to follow it, which mends most of `sd`'s shortfall.

        Each entry of the parameter costs 4,500 steps. With `unconstrained`, the sd is on the scale that the
        family works on: that of the logarithm, for a variance. docs/accuracy.md has the method.
        """
        joint, q = self._result.joint_for("corrected_sd"), uncoupled(self._result.approximation)
        one_of("name", name, joint.priors.transforms)
        transform, place, seed = joint.priors.transforms[name], q.layout.slices[name], resolve_seed(seed)
        if transform.domain.event_dim and not unconstrained:
            raise ValueError(f"the entries of {name!r} constrain one another, so pass unconstrained=True")
        sds = [response_sd(joint, q, index, seed) for index in range(place.start, place.stop)]
        sd = q.origin.new_tensor(sds).view(q.layout.shapes[name])
        if unconstrained:
            return sd
        normal = torch.special.ndtri((torch.arange(1000).to(sd) + 0.5) / 1000).view(-1, *[1] * sd.ndim)
        return transform(q.split(q.mean.detach())[name] + sd * normal).std(0)

    def elbo(self, draws: int = 100, *, seed: int | None = None) -> tuple[float, float]:
        """The evidence lower bound, with every constant, and its Monte Carlo standard error."""
        ratios = self._result.log_ratios(whole_number("draws", draws, 2), seed)
        return float(ratios.mean()), float(ratios.std()) / math.sqrt(draws)

    def predict(self, draws: int = 1000, *, seed: int | None = None) -> dict[str, Tensor]:
        """In-sample predictive draws: "observation" (draws, T, n), at missing entries too."""
        return prediction.predict(self._result, draws, resolve_seed(seed))

    def forecast(
        self,
        horizon: int = 1,
        draws: int = 1000,
        *,
        covariates: Mapping[str, Any] | None = None,
        seed: int | None = None,
    ) -> dict[str, Tensor]:
        """Draws of the next rows: "observation" (draws, horizon, n), and the states and others behind them.

        `covariates` gives the next `horizon` rows of tensors that the model holds as attributes and indexes
        by `t`, such as a `PoissonDiffusion`'s "exposure". It is not needed if they already reach that far.
        """
        horizon, seed = whole_number("horizon", horizon, 1), resolve_seed(seed)
        return prediction.forecast(self._result, horizon, draws, covariates or {}, seed)

    def update(
        self, new_rows: Any, *, covariates: Mapping[str, Any] | None = None, **options: Any
    ) -> "Posterior":
        """A fit of the series with `new_rows` (k, n) added, started from this one, which stays as it is.

        `covariates` is as in `forecast`. `options` are those of `fit`, other than `family`.
        """
        settings = Options(**options)
        joint = with_new_rows(self._result.joint_for("update"), new_rows, covariates or {})
        q, record = fit_longer(
            Target(joint, settings.compile), self._result.approximation, self._result.record, settings
        )
        return concluded(joint, q, record, settings)

    def summary(self, name: str | None = None, *, draws: int = 2000, seed: int = 0) -> "pd.DataFrame":
        """The mean, sd and 5%, 50% and 95% quantiles, under the data's own labels.

        With no `name`, there is a row for each entry of each static parameter. With one, such as "state",
        there is a row for each entry of that quantity.
        """
        from gvassm._posterior.summaries import summary

        return summary(self._result, name, draws, seed)

    def to_arviz(
        self, draws: int = 1000, *, names: Sequence[str] | None = None, seed: int | None = None
    ) -> Any:
        """The draws as one chain in ArviZ's container, with the data and replicates of them."""
        from gvassm._posterior.summaries import to_arviz

        return to_arviz(self._result, draws, names, resolve_seed(seed))

    def save(self, path: str | os.PathLike) -> None:
        """Writes one file, atomically. If `path` is a folder, the file is fit.safetensors in it."""
        storage.save(self._result, path)

    def to(self, device: str | torch.device) -> "Posterior":
        """A copy on another device."""
        joint = self._result.joint and self._result.joint.copied()
        if joint:
            joint.model.to(device)
        return posterior_of(self._result._replace(joint=joint, draws=self._result.draws.to(device)))

    def _labels(self, axis: int) -> "pd.Index":
        from gvassm._posterior.summaries import labels_of

        return labels_of(self._result, axis)


def result_of(posterior: object) -> Result:
    """The package's one way into a posterior. Raises TypeError for anything else."""
    if not isinstance(posterior, Posterior):
        raise TypeError(
            f"posterior must be a gvassm.Posterior, what gvassm.fit returns, not {type(posterior).__name__}"
        )
    return posterior._result  # noqa: SLF001


def posterior_of(result: Result) -> Posterior:
    posterior = Posterior.__new__(Posterior)
    posterior._result = result  # noqa: SLF001
    return posterior


def concluded(joint: Joint, q: Transport, record: Record, options: Options) -> Posterior:
    """The posterior of a fit that has just ended, with whatever the user must know of how it did."""
    if joint.point_estimates:
        joint = joint.copied()  # Another fit of the caller's model must not change this posterior.
    posterior = posterior_of(Result(joint, FamilyDraws(q), record, ModelFacts.of(joint)))
    if record.failure:
        raise FitError(
            f"the fit stopped at step {posterior.steps:,} with {posterior.skipped_steps:,} non-finite steps "
            f"skipped: {record.failure}. This error's `posterior` is the last good fit.",
            posterior,
        ) from record.error
    for complaint in complaints(joint, q, record, options):
        warnings.warn(complaint, stacklevel=3)
    return posterior


def load(path: str | os.PathLike, model: StateSpaceModel | None = None) -> Posterior:
    """Opens a saved fit, or the folder that `gvassm fit` wrote, on the CPU. No code in the file is run.

    A built-in model comes back whole. The fit of your own model samples and summarises as it is; to forecast
    or update, pass `model`, built on the same data. The posterior gets a copy with the saved point estimates.
    """
    return posterior_of(storage.load(path, model))
