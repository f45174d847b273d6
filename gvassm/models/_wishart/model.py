"""Philipov and Glickman's model of a covariance matrix that moves in time (the paper's Section 6)."""

import math
from collections.abc import Callable, Mapping
from typing import Any, Self

import torch
from torch import Tensor
from torch.distributions import Distribution, Uniform

from gvassm._core.checks import one_of
from gvassm._modeling.data import Panel, as_panel, as_tensor
from gvassm._modeling.distributions import observed_log_prob
from gvassm._modeling.model import StateSpaceModel
from gvassm._modeling.priors import Params
from gvassm.models._wishart import kernel as _kernel
from gvassm.models._wishart import returns as _returns
from gvassm.models._wishart.distributions import (
    InverseWishart,
    MappableNormal,
    PackedInverseWishart,
    ShiftedGamma,
    bartlett_factors,
    innovations_log_density,
    innovations_of,
)
from gvassm.models._wishart.matrices import factor_of_inverse, factor_of_power, invert_lower, pack, unpack

_FORMS = ("innovations", "cholesky")
_TIES = (("sensitivity", "persistence"), ("sensitivity", "dof"), ("persistence", "dof"))
_FIXED = ("initial_covariance", "unit", "sensitivity_scale", "intercept", "slope", "_lag")
_FIRST_PERSISTENCE = 0.25


def _checked_dof_prior(dof_prior: Any) -> tuple[float, float]:
    pair = as_tensor(dof_prior, "dof_prior")
    if pair.shape != (2,) or not ((pair > 0) & (pair < math.inf)).all():
        raise ValueError(f"dof_prior must be a positive and finite (shape, rate), not {dof_prior!r}")
    return float(pair[0]), float(pair[1])


class WishartVolatility(StateSpaceModel):
    """Returns whose precision matrix follows a Wishart process.

        returns[t]       ~ Normal(0, covariance[t])
        covariance[t]^-1 ~ Wishart(dof, H covariance[t-1]^-persistence H' / dof),    H H' = sensitivity

    Draws have `covariance` (T, k, k), `state` (T, k (k+1) / 2), `sensitivity` (k, k), `persistence` and
    `dof`. Forecasts have `observation` and `covariance`. The priors are persistence ~ Uniform(0, 1),
    sensitivity ~ InverseWishart(k + 1, sensitivity_scale) and dof - k ~ Gamma(*dof_prior).

    Args:
        returns: (T, k). NaN is missing.
        form: the coordinates of `state`. "innovations" are the standardised Bartlett factors that drive the
            process. "cholesky" is the paper's factor of the covariance, by rows with a log diagonal. The
            model is the same, but a Gaussian fits the first far better.
        prefilter: whether to give each series the mean of a least-squares AR(1), whose coefficients then stay
            fixed. The first row serves only as a lag. Predictions and new rows are returns, not residuals.
        initial_covariance: (k, k), the known covariance before the first row. By default the sample's.
        unit: the model is for `returns / unit`. This matters, as the prior of `sensitivity` has a scale. Give
            a number (0.01 treats decimal returns as percentages), one a series, or "sd" for the sample sds.
            Covariances, predictions and the ELBO stay in the units of `returns`.
        sensitivity_scale: (k, k), or a multiple of the identity.
        dof_prior: the gamma's shape and rate.
    """

    initial_covariance: Tensor
    unit: Tensor
    sensitivity_scale: Tensor
    intercept: Tensor
    slope: Tensor
    _lag: Tensor
    _means: Tensor

    def __init__(
        self,
        returns: Any,
        form: str = "innovations",
        *,
        prefilter: bool = False,
        initial_covariance: Any = None,
        unit: Any = 1.0,
        sensitivity_scale: Any = 1.0,
        dof_prior: tuple[float, float] = (2.0, 0.1),
    ) -> None:
        panel = as_panel(returns, "returns")
        values, rows, columns = panel
        _returns.check_variation(values, columns)
        intercept, slope, lag = (values.new_zeros(values.shape[1]) for _ in range(3))
        if prefilter:
            intercept, slope = _returns.autoregression(values, columns)
            lag = torch.where(values[0].isnan(), values.nanmean(0), values[0])
            panel = Panel(values[1:].clone(), None if rows is None else rows[1:], columns)
            values = panel.values - _returns.conditional_means(panel.values, intercept, slope, lag)[:-1]
        fixed = (
            _returns.sample_covariance(values, columns)
            if initial_covariance is None
            else _returns.checked_matrix(initial_covariance, "initial_covariance", panel),
            _returns.checked_unit(unit, values, columns),
            _returns.checked_matrix(sensitivity_scale, "sensitivity_scale", panel),
            intercept,
            slope,
            lag,
        )
        self._assemble(panel, dict(zip(_FIXED, fixed, strict=True)), form, prefilter, dof_prior)

    def _assemble(
        self, panel: Panel, fixed: Mapping[str, Tensor], form: str, prefilter: bool, dof_prior: Any
    ) -> None:
        one_of("form", form, _FORMS)
        k, dof_prior = panel.values.shape[1], _checked_dof_prior(dof_prior)
        root = factor_of_inverse(torch.linalg.cholesky(fixed["sensitivity_scale"]))
        priors = {
            "sensitivity": InverseWishart(root.new_tensor(k + 1), root),
            "persistence": Uniform(0.0, 1.0),
            "dof": ShiftedGamma(k, *dof_prior),
        }
        StateSpaceModel.__init__(self, panel, k * (k + 1) // 2, priors, ties=_TIES)
        self.form, self.prefilter, self.dof_prior = form, bool(prefilter), dof_prior
        for name in _FIXED:
            self.register_buffer(name, fixed[name], persistent=False)
        self._set_means()
        for method in ("initial", "transition"):
            if form == "innovations" and self._defines(method, WishartVolatility):
                raise ValueError(f"{type(self).__name__} changes {method}(), so it needs form='cholesky'")

    @property
    def residuals(self) -> Tensor:
        """(T, k): the returns less the prefilter's mean, or as they are if there is no prefilter."""
        return self._data - self._means[:-1]

    def initial(self, params: Params) -> Distribution:
        """In either form, this and the next two methods take the Cholesky state, which is Markov."""
        return self._step_from(self._initial_factor(), params)

    def transition(self, previous: Tensor, params: Params, t: Tensor) -> Distribution:
        return self._step_from(unpack(previous), params)

    def observation(self, state: Tensor, params: Params, t: Tensor) -> Distribution:
        mean = self._means[t.clamp(max=len(self._data))]
        return MappableNormal(mean, scale_tril=self.unit[:, None] * unpack(state), validate_args=False)

    def log_joint(self, state: Tensor, params: Params, auxiliary: Tensor | None = None) -> Tensor:
        """log p(returns, state, params), for a `state` (T, k (k+1) / 2) in this model's form."""
        if self.form == "cholesky":
            return super().log_joint(state, params)
        markov = pack(self._factors(state, params))
        observation = self._call("observation", markov, params, self._row_numbers(0, len(state)))
        return (
            observed_log_prob(observation, self._data, self._observed).sum()
            + innovations_log_density(state, params["dof"], len(self.unit))
            + self.log_prior(params)
        )

    def start(self) -> dict[str, Any]:
        """A process that rests at the returns' overall covariance."""
        covariance = _returns.typical_covariance(self.residuals, self.initial_covariance)
        factor = torch.linalg.cholesky(covariance) / self.unit[:, None]
        persistence, (shape, rate) = factor.new_tensor(_FIRST_PERSISTENCE), self.dof_prior
        root = factor_of_inverse(factor) @ invert_lower(factor_of_power(factor, -persistence))
        return {
            "state": pack(factor) if self.form == "cholesky" else 0.0,
            "sensitivity": root @ root.T,
            "persistence": persistence,
            "dof": len(factor) + shape / rate,
        }

    def simulate(
        self, params: Mapping[str, Any] | None = None, *, seed: int | None = None
    ) -> dict[str, Tensor]:
        try:
            return super().simulate(params, seed=seed)
        except torch.linalg.LinAlgError as error:
            raise ValueError(
                "a simulated covariance became singular in floating point. Its size goes as sensitivity to "
                "the power -1 / (1 - persistence), so give params a lower persistence, or a sensitivity "
                "nearer the identity"
            ) from error

    def portfolio(self, draws: Mapping[str, Tensor], weights: Any = None) -> dict[str, Tensor]:
        """A portfolio's "return" and "volatility" (draws, times), from "observation" and "covariance".

        Args:
            draws: a forecast, which has both, or the result of `predict` or `sample`, which have one each.
            weights: (k,), or a series labelled like the returns. By default each is 1 / k.
        """
        k, result = len(self.unit), {}
        w = _returns.checked_vector(1 / k if weights is None else weights, "weights", k, self._columns)
        if (returns := draws.get("observation")) is not None:
            result["return"] = returns @ w.to(returns)
        if (covariance := draws.get("covariance")) is not None:
            result["volatility"] = (covariance @ w.to(covariance) @ w.to(covariance)).sqrt()
        if not result:
            raise ValueError(f"draws must hold 'observation' or 'covariance', but it has {list(draws)}")
        return result

    def _set_means(self) -> None:
        means = _returns.conditional_means(self._data, self.intercept, self.slope, self._lag)
        self.register_buffer("_means", means, persistent=False)

    def _with_data(self, panel: Panel) -> Self:
        model = super()._with_data(panel)
        model._set_means()
        return model

    def _initial_factor(self) -> Tensor:
        return torch.linalg.cholesky(self.initial_covariance) / self.unit[:, None]

    def _step_from(self, factor: Tensor, params: Params) -> PackedInverseWishart:
        """The next Cholesky state, given factors (..., k, k) of the covariance."""
        root = torch.linalg.cholesky(params["sensitivity"]) @ factor_of_power(factor, -params["persistence"])
        return PackedInverseWishart(params["dof"], root / params["dof"].sqrt())

    def _factors(self, state: Tensor, params: Params) -> Tensor:
        """(..., T, k, k): the Cholesky factors of the covariances, in units of `unit`."""
        if self.form == "cholesky":
            return unpack(state)
        dof = params["dof"]
        root = torch.linalg.cholesky(params["sensitivity"]) / dof.sqrt()[..., None, None]
        precisions = [factor_of_inverse(self._initial_factor())]
        for bartlett in bartlett_factors(state, dof[..., None], len(self.unit)).unbind(-3):
            precisions.append(root @ factor_of_power(precisions[-1], params["persistence"]) @ bartlett)
        return factor_of_inverse(torch.stack(precisions[1:], -3))

    def _covariances(self, factors: Tensor) -> Tensor:
        scaled = self.unit[:, None] * factors
        return scaled @ scaled.mT

    def _bind_kernel(self, unknowns: Tensor, gradient: Tensor, value: Tensor) -> Callable[[], None] | None:
        methods = ("initial", "transition", "observation", "log_prior", "log_joint")
        if not _kernel.serves(unknowns) or any(self._defines(m, WishartVolatility) for m in methods):
            return None
        return _kernel.bind_log_joint(self, unknowns, gradient, value)

    def _derived(self, draws: Params) -> Params:
        if self.form == "innovations" and _kernel.serves(draws["state"]):
            return {"covariance": _kernel.covariances(self, draws)}
        return {"covariance": self._covariances(self._factors(draws["state"], draws))}

    def _markov_states(self, draw: Params) -> Tensor:
        if self.form == "cholesky":
            return draw["state"]
        if "covariance" in draw:  # which spares a second pass through time
            return pack(torch.linalg.cholesky(draw["covariance"]) / self.unit[:, None])
        return pack(self._factors(draw["state"], draw))

    def _name_path(self, states: Tensor, params: Params, start: int) -> Params:
        path = super()._name_path(states, params, start)
        if self.form == "cholesky" or start:
            return path
        factors = unpack(states)
        roots = self._step_from(torch.cat([self._initial_factor()[None], factors[:-1]]), params).root
        bartlett = torch.linalg.solve_triangular(roots, factor_of_inverse(factors), upper=False)
        return {"state": innovations_of(bartlett, params["dof"])} | path

    def _finish_paths(self, paths: Params, start: int) -> Params:
        """Adds the covariances, and makes each simulated return follow the simulated one before it."""
        returns = paths["observation"]
        if self.prefilter:
            t = self._row_numbers(start, start + returns.shape[-2])
            returns, mean = returns - self._means[t.clamp(max=len(self._data))], self._means[start]
            for row in returns.unbind(-2):
                mean = self.intercept + self.slope * row.add_(mean)
        named = {"covariance": self._covariances(unpack(paths["state"])), "observation": returns}
        return paths | named if self.form == "cholesky" else named

    def _series_axes(self) -> dict[str, tuple[int, ...]]:
        return {"state": (), "covariance": (1, 2), "sensitivity": (0, 1), "persistence": (), "dof": ()}

    def _saved(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        settings = {"form": self.form, "prefilter": self.prefilter, "dof_prior": list(self.dof_prior)}
        return {name: getattr(self, name) for name in _FIXED}, settings

    @classmethod
    def _restored(cls, panel: Panel, tensors: dict[str, Tensor], settings: dict[str, Any]) -> Self:
        model = cls.__new__(cls)
        model._assemble(panel, tensors, **settings)
        return model
