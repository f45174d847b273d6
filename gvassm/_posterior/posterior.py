"""The result of a fit."""

import math
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from gvassm._core.checks import one_of, whole_number
from gvassm._core.random import resolve_seed
from gvassm._family.approximation import Approximation
from gvassm._family.conditional import ConditionalStates
from gvassm._family.coupled import uncoupled
from gvassm._family.family import transport_for
from gvassm._family.propagated import PropagatedStates
from gvassm._family.transport import Transport
from gvassm._inference.agreement import require_agreement
from gvassm._inference.record import ConvergenceWarning, Record
from gvassm._inference.route import fit_longer
from gvassm._inference.sampling.options import SamplerOptions
from gvassm._inference.sampling.tuning import EFFECTIVE_DRAWS, MEMORY
from gvassm._inference.variational.options import Options
from gvassm._inference.variational.outcome import reviewed
from gvassm._inference.variational.response import response_sd
from gvassm._modeling.extension import with_new_rows
from gvassm._modeling.joint import Joint
from gvassm._modeling.model import StateSpaceModel, joint_of
from gvassm._modeling.target import Target
from gvassm._posterior import prediction, refinement, storage
from gvassm._posterior.chains import ChainDraws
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
    """A posterior: variational as `fit` returns it, or of exact draws as `refine` does.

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
        """(steps,): each step's estimate of the ELBO, NaN where the step was skipped.

        The conditional family and expectation propagation give their estimates of the log evidence instead.
        """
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
        """Whether the ELBO had stopped rising; or if refined, whether the chains met their targets."""
        return self._result.record.converged

    @property
    def stop_reason(self) -> str:
        """One of "converged", "step limit", "interrupted", "non-finite steps" and "error".

        If refined, it is why the chains stopped, which may also be "draw limit" or "time limit".
        """
        return self._result.record.stop_reason

    @property
    def notes(self) -> tuple[str, ...]:
        """A sentence for each choice that the fit made for itself, such as a slower path."""
        return self._result.record.notes

    @property
    def doubts(self) -> tuple[str, ...] | None:
        """What the fit's check of itself found: empty if it passed, and None if no check was made."""
        return self._result.record.doubts

    @property
    def refined(self) -> bool:
        """Whether the draws are those of Markov chains, and not of the variational approximation."""
        return isinstance(self._result.draws, ChainDraws)

    @property
    def variational(self) -> "Posterior":
        """The fit that was refined, or else this one."""
        return posterior_of(refinement.variational(self._result)) if self.refined else self

    def __repr__(self) -> str:
        layout, name = self._result.layout, self._result.facts.class_name
        size = f"{layout.times} x {layout.sites} states"
        work = f"{self.steps:,} steps"
        if isinstance(draws := self._result.draws, ChainDraws):
            work = "refined by {} chains of {:,} draws".format(*draws.chains.statics.shape[:2])
        how = f"{work}, {self.stop_reason}, {self._result.record.verdict}"
        return f"<Posterior of {name}: {size}, {how}>"

    def refine(
        self,
        draws: int | None = None,
        *,
        chains: int = 4,
        ess: int = EFFECTIVE_DRAWS,
        time_limit: float | None = None,
        memory: int = MEMORY,
        threads: int | None = None,
        seed: int | None = None,
        progress: bool | None = None,
        checkpoint: str | os.PathLike | None = None,
    ) -> "Posterior":
        """A new posterior of exact draws, from Markov chains that this fit guides. See docs/exact.md.

        Ctrl-C returns the draws so far. If there are none yet, the result is this fit, with `refined` false.

        Args:
            draws: take exactly this many in each chain. By default the chains stop at their target.
            chains: how many. Under torchrun they are shared out among the ranks.
            ess: the bulk effective sample size to reach for each static parameter, with R-hat below 1.01.
            time_limit: the seconds after which to stop, tuning included.
            memory: the most bytes of state draws to keep. Beyond that they are thinned.
            threads: how many chains run at once. By default that is one, unless the panel is large.
            seed: fixes the draws, whatever the threads and ranks, unless the time limit cuts in.
            progress: whether to show a progress bar. By default it shows in a terminal or a notebook.
            checkpoint: a file in which to keep the running chains. If it exists, they go on from there.

        Warns:
            ConvergenceWarning: of too few effective draws, chains that disagree, or divergences.
        """
        options = SamplerOptions(draws, chains, ess, time_limit, memory, threads, seed, progress, checkpoint)
        return _refined(self._result, options)

    def sample(
        self, draws: int = 1000, *, names: Sequence[str] | None = None, seed: int | None = None
    ) -> dict[str, Tensor]:
        """Draws (draws, ...) of every unknown, or of those in `names`, on the natural scale.

        A variational fit's are independent. A refined one's are shuffled, and repeated if too few.
        """
        return self._result.sample(draws, seed, names)

    def mean(self, name: str = "state") -> Tensor:
        """A quantity's mean: a variational fit's own for its states, and otherwise from draws."""
        return self._result.moment(name, 0)

    def sd(self, name: str = "state") -> Tensor:
        """A quantity's standard deviation, found like `mean`. For static parameters see `corrected_sd`."""
        return self._result.moment(name, 1)

    def corrected_sd(self, name: str, *, unconstrained: bool = False, seed: int | None = None) -> Tensor:
        """A static parameter's sd with the states free to follow it, which mends most of `sd`'s shortfall.

        Each entry of the parameter costs 4,500 steps. With `unconstrained`, the sd is on the scale that the
        family works on: that of the logarithm, for a variance. docs/accuracy.md has the method. A refined
        or conditional posterior has no shortfall, and gives its own sd.
        """
        joint, q = self._result.joint_for("corrected_sd"), uncoupled(self._result.approximation)
        one_of("name", name, joint.priors.transforms)
        transform, place, seed = joint.priors.transforms[name], q.layout.slices[name], resolve_seed(seed)
        if transform.domain.event_dim and not unconstrained:
            raise ValueError(f"the entries of {name!r} constrain one another, so pass unconstrained=True")
        if isinstance(draws := self._result.draws, ChainDraws):
            free = q.layout.split_statics(draws.chains.statics.flatten(0, 1))[name]
            return free.std(0) if unconstrained else self.sd(name)
        if isinstance(q, ConditionalStates | PropagatedStates) and not unconstrained:
            return self.sd(name)
        require_agreement("corrected_sd", joint, {"name": name}, fit=q)
        sds = [response_sd(joint, q, index, seed) for index in range(place.start, place.stop)]
        sd = q.origin.new_tensor(sds).view(q.layout.shapes[name])
        if unconstrained:
            return sd
        normal = torch.special.ndtri((torch.arange(1000).to(sd) + 0.5) / 1000).view(-1, *[1] * sd.ndim)
        return transform(q.split(q.mean.detach())[name] + sd * normal).std(0)

    def elbo(self, draws: int = 100, *, seed: int | None = None) -> tuple[float, float]:
        """The variational fit's ELBO, with every constant, and its Monte Carlo standard error."""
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

        `covariates` is as in `forecast`. `options` are those of `fit`, other than `family`. If this
        posterior is refined, so is the new one, with the same settings: `variational.update` is quicker.
        """
        settings = Options(**options)
        joint = with_new_rows(self._result.joint_for("update"), new_rows, covariates or {})
        fit, draws = refinement.variational(self._result), self._result.draws
        require_agreement("update", joint, settings, {"refined": self.refined}, fit=fit.approximation)
        q, record = fit_longer(Target(joint, settings.compile), fit.approximation, fit.record, settings)
        if not isinstance(draws, ChainDraws) or record.failure or record.stop_reason == "interrupted":
            return concluded(joint, q, record, settings)
        longer = Result(joint, FamilyDraws(q), record, ModelFacts.of(joint))
        return _refined(longer, replace(draws.options, seed=settings.seed, progress=settings.progress))

    def summary(self, name: str | None = None, *, draws: int = 2000, seed: int = 0) -> "pd.DataFrame":
        """The mean, sd and 5%, 50% and 95% quantiles, under the data's own labels.

        With no `name`, there is a row for each entry of each static parameter. With one, such as "state",
        there is a row for each entry of that quantity. A refined posterior uses all its draws, and adds
        their bulk `ess` and `r_hat`.
        """
        from gvassm._posterior.summaries import summary

        return summary(self._result, name, draws, seed)

    def to_arviz(
        self, draws: int = 1000, *, names: Sequence[str] | None = None, seed: int | None = None
    ) -> Any:
        """The draws in ArviZ's container, with the data and replicates of them.

        A variational fit gives one chain. A refined one gives its own, thinned to at most `draws` each, with
        the sampler's statistics and the pointwise log likelihood.
        """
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


def _refined(fit: Result, options: SamplerOptions) -> Posterior:
    result, doubts = refinement.refined(fit, options)
    for doubt in doubts:
        warnings.warn(doubt, ConvergenceWarning, stacklevel=3)
    return posterior_of(result)


def concluded(joint: Joint, q: Transport, record: Record, options: Options) -> Posterior:
    """The posterior of a fit that has just ended, with whatever the user must know of how it did."""
    if joint.point_estimates:
        joint = joint.copied()  # Another fit of the caller's model must not change this posterior.
    record, complaints = (record, []) if record.failure else reviewed(joint, q, record, options)
    posterior = posterior_of(Result(joint, FamilyDraws(q), record, ModelFacts.of(joint)))
    if record.failure:
        raise FitError(
            f"the fit stopped at step {posterior.steps:,} with {posterior.skipped_steps:,} non-finite steps "
            f"skipped: {record.failure}. This error's `posterior` is the last good fit.",
            posterior,
        ) from record.error
    for complaint in complaints:
        warnings.warn(complaint, stacklevel=3)
    return posterior


def load(path: str | os.PathLike, model: StateSpaceModel | None = None) -> Posterior:
    """Opens a saved fit, or the folder that `gvassm fit` wrote, on the CPU. No code in the file is run.

    A built-in model comes back whole. The fit of your own model samples and summarises as it is; to forecast
    or update, pass `model`, built on the same data. The posterior gets a copy with the saved point estimates.
    """
    return posterior_of(storage.load(path, model))
