"""The result of a fit."""

import copy
import math
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from gvassm._core.checks import one_of, whole_number
from gvassm._core.random import resolve_seed, seeded
from gvassm._family.base import Approximation
from gvassm._inference.variational.loop import Record, optimise
from gvassm._inference.variational.objective import check_pair, log_joints
from gvassm._inference.variational.options import Options
from gvassm._modeling import extension as update
from gvassm._modeling.distributions import unvalidated
from gvassm._modeling.explanation import explain_invalid
from gvassm._modeling.model import StateSpaceModel
from gvassm._modeling.target import point_estimates
from gvassm._posterior import prediction, storage
from gvassm._posterior.draws import Draws, gather, moments, natural_batches, noise_batches
from gvassm._posterior.response import response_sd

if TYPE_CHECKING:
    import pandas as pd

_DRAWS_FOR_MOMENTS = 2000
_SKIPPED_SHARE_THAT_BIASES = 0.02


class ConvergenceWarning(UserWarning):
    """A fit ended before its ELBO had settled, or skipped many steps."""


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
        check_pair(model, approximation)
        record = Record(torch.empty(0, dtype=torch.float64), False, "not fitted by gvassm.fit")
        self._fit = storage.Fit(model, approximation, record, storage.Subject.of(model))

    @classmethod
    def _of(cls, fit: storage.Fit) -> "Posterior":
        posterior = cls.__new__(cls)
        posterior._fit = fit
        return posterior

    @property
    def model(self) -> StateSpaceModel | None:
        """None if the fit of a user's model was loaded without one."""
        return self._fit.model

    @property
    def approximation(self) -> Approximation:
        return self._fit.approximation

    @property
    def observations(self) -> Tensor:
        """The data (T, n), with NaN where they are missing."""
        return self._fit.subject.data.values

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
        return self._fit.record.trace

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
        return self._fit.record.converged

    @property
    def stop_reason(self) -> str:
        """One of "converged", "step limit", "interrupted", "non-finite steps" and "error"."""
        return self._fit.record.stop_reason

    def __repr__(self) -> str:
        layout, name = self.approximation._layout, self._fit.subject.class_name
        size = f"{layout.times} x {layout.sites} states"
        return f"<Posterior of {name}: {size}, {self.steps:,} steps, {self.stop_reason}>"

    @torch.no_grad()
    def sample(
        self, draws: int = 1000, *, names: Sequence[str] | None = None, seed: int | None = None
    ) -> Draws:
        """Independent draws (draws, ...) of every unknown, or of those in `names`, on the natural scale."""
        return gather(self._batches(draws, seed, [names] if isinstance(names, str) else names), draws)

    def mean(self, name: str = "state") -> Tensor:
        """A quantity's mean. It is exact for the state and auxiliary variables, and otherwise from draws."""
        return self._moment(name, 0)

    def sd(self, name: str = "state") -> Tensor:
        """A quantity's standard deviation, found like `mean`. For static parameters see `corrected_sd`."""
        return self._moment(name, 1)

    def corrected_sd(self, name: str, *, unconstrained: bool = False, seed: int | None = None) -> Tensor:
        """A static parameter's sd with the states free to follow it, which mends most of `sd`'s shortfall.

        Each entry of the parameter costs 4,500 steps. With `unconstrained`, the sd is on the scale that the
        family works on: that of the logarithm, for a variance. docs/accuracy.md has the method.
        """
        model, q = self._needs_model("corrected_sd"), self.approximation
        one_of("name", name, model._priors.transforms)
        transform, place, seed = model._priors.transforms[name], q._layout.slices[name], resolve_seed(seed)
        if transform.domain.event_dim and not unconstrained:
            raise ValueError(f"the entries of {name!r} constrain one another, so pass unconstrained=True")
        sds = [response_sd(model, q, index, seed) for index in range(place.start, place.stop)]
        sd = q.origin.new_tensor(sds).view(q._layout.shapes[name])
        if unconstrained:
            return sd
        normal = torch.special.ndtri((torch.arange(1000).to(sd) + 0.5) / 1000).view(-1, *[1] * sd.ndim)
        return transform(q.split(q.mean.detach())[name] + sd * normal).std(0)

    def elbo(self, draws: int = 100, *, seed: int | None = None) -> tuple[float, float]:
        """The evidence lower bound, with every constant, and its Monte Carlo standard error."""
        ratios = self._log_ratios(whole_number("draws", draws, 2), seed)
        return float(ratios.mean()), float(ratios.std()) / math.sqrt(draws)

    @torch.no_grad()
    def predict(self, draws: int = 1000, *, seed: int | None = None) -> Draws:
        """In-sample predictive draws: "observation" (draws, T, n), at missing entries too."""
        model, seed = self._needs_model("predict"), resolve_seed(seed)
        with seeded(seed, model._data.device), unvalidated():
            return gather(prediction.replicate(model, self._batches(draws, seed)), draws)

    @torch.no_grad()
    def forecast(
        self,
        horizon: int = 1,
        draws: int = 1000,
        *,
        covariates: Mapping[str, Any] | None = None,
        seed: int | None = None,
    ) -> Draws:
        """Draws of the next rows: "observation" (draws, horizon, n), and the states and others behind them.

        `covariates` gives the next `horizon` rows of tensors that the model holds as attributes and indexes
        by `t`, such as a `PoissonDiffusion`'s "exposure". It is not needed if they already reach that far.
        """
        horizon, seed = whole_number("horizon", horizon, 1), resolve_seed(seed)
        model = self._needs_model("forecast")._with_covariates(covariates or {}, horizon, observed=False)
        with seeded(seed, model._data.device), unvalidated():
            return gather(prediction.carry_on(model, self._batches(draws, seed), horizon), draws)

    def update(
        self, new_rows: Any, *, covariates: Mapping[str, Any] | None = None, **options: Any
    ) -> "Posterior":
        """A fit of the series with `new_rows` (k, n) added, started from this one, which stays as it is.

        `covariates` is as in `forecast`. `options` are those of `fit`, other than `family`.
        """
        settings = Options(**options)
        model = update.longer_model(self._needs_model("update"), new_rows, covariates or {})
        q = update.warm_approximation(model, self.approximation)
        # Only a fit that had settled has old rows worth keeping still.
        return fitted(model, q, settings, (len(model._data) - len(self.observations)) * self.converged)

    def summary(self, name: str | None = None, *, draws: int = 2000, seed: int = 0) -> "pd.DataFrame":
        """The mean, sd and 5%, 50% and 95% quantiles, under the data's own labels.

        With no `name`, there is a row for each entry of each static parameter. With one, such as "state",
        there is a row for each entry of that quantity.
        """
        from gvassm._posterior.summaries import summary

        return summary(self, name, draws, seed)

    def to_arviz(
        self, draws: int = 1000, *, names: Sequence[str] | None = None, seed: int | None = None
    ) -> Any:
        """The draws as one chain in ArviZ's container, with the data and replicates of them."""
        from gvassm._posterior.summaries import to_arviz

        return to_arviz(self, draws, names, resolve_seed(seed))

    def save(self, path: str | os.PathLike) -> None:
        """Writes one file, atomically. If `path` is a folder, the file is fit.safetensors in it."""
        storage.save(self._fit, path)

    def to(self, device: str | torch.device) -> "Posterior":
        """A copy on another device."""
        model = None if self.model is None else copy.deepcopy(self.model).to(device)
        q = copy.deepcopy(self.approximation).to(device)
        return self._of(self._fit._replace(model=model, approximation=q))

    def _labels(self, axis: int) -> "pd.Index":
        import pandas as pd

        labels = self._fit.subject.data[1 + axis]
        return pd.RangeIndex(self.observations.shape[axis]) if labels is None else labels

    def _needs_model(self, action: str) -> StateSpaceModel:
        if self.model is None:
            raise ValueError(
                f"{action}() needs the model, and a saved fit holds no code: use "
                f"gvassm.load(path, model={self._fit.subject.class_name}(...))"
            )
        return self.model

    def _batches(self, draws: int, seed: int | None, names: Sequence[str] | None = None) -> Iterator[Draws]:
        draws = whole_number("draws", draws, 1)
        return natural_batches(self.model, self.approximation, draws, resolve_seed(seed), names)

    @torch.no_grad()
    def _moment(self, name: str, order: int) -> Tensor:
        q = self.approximation
        if name in q._layout.panels:
            return q.split(q.stddev if order else q.mean)[name]
        return moments(batch[name] for batch in self._batches(_DRAWS_FOR_MOMENTS, 0, [name]))[order]

    @torch.no_grad()
    def _log_ratios(self, draws: int, seed: int | None) -> Tensor:
        """(draws,): log p(data, unknowns) - log q(unknowns)."""
        model, q = self._needs_model("elbo"), self.approximation
        batches = map(q._draw, noise_batches(q, draws, resolve_seed(seed)))
        with unvalidated():
            return torch.cat([log_joints(model, unknowns) - log_density for unknowns, log_density in batches])


def fitted(model: StateSpaceModel, q: Approximation, options: Options, new_rows: int = 0) -> Posterior:
    """Runs the loop, and says whatever the user must know of how it ended."""
    record = optimise(model, q, options, new_rows)
    if point_estimates(model):
        model = copy.deepcopy(model)  # Another fit of the caller's model must not change this posterior.
    posterior = Posterior._of(storage.Fit(model, q, record, storage.Subject.of(model)))
    steps, skipped = posterior.steps, posterior.skipped_steps
    if record.failure:
        raise FitError(
            f"the fit stopped at step {steps:,} with {skipped:,} non-finite steps skipped: "
            f"{record.failure}. This error's `posterior` is the last good fit.",
            posterior,
        ) from record.error
    if cause := explain_invalid(model, lambda: q.sample(seed=0)):
        warnings.warn(f"in a draw from this fit, {cause}. The fit cannot be trusted", RuntimeWarning, 3)
    if record.stop_reason == "interrupted":
        warnings.warn(f"interrupted after {steps:,} steps: this is the fit so far", ConvergenceWarning, 3)
    elif not record.converged:
        remedy = "raise max_steps" if options.steps is None else "leave `steps` out to run until it settles"
        warnings.warn(
            f"the ELBO had not settled at the limit of {steps:,} steps: {remedy}", ConvergenceWarning, 3
        )
    if skipped > _SKIPPED_SHARE_THAT_BIASES * steps:
        warnings.warn(
            f"{skipped:,} of {steps:,} steps were not finite and were skipped, which may bias the fit",
            ConvergenceWarning,
            3,
        )
    return posterior


def load(path: str | os.PathLike, model: StateSpaceModel | None = None) -> Posterior:
    """Opens a saved fit, or the folder that `gvassm fit` wrote, on the CPU. No code in the file is run.

    A built-in model comes back whole. The fit of your own model samples and summarises as it is; to forecast
    or update, pass `model`, built on the same data. The posterior gets a copy with the saved point estimates.
    """
    return Posterior._of(storage.load(path, model))
