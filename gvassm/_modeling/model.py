"""The class that users' models derive from."""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from gvassm._core.checks import whole_number
from gvassm._core.random import seeded
from gvassm._modeling.data import Panel, align_columns, as_panel, as_tensor, is_labelled, names_the_series
from gvassm._modeling.distributions import cast, observed_log_prob, sample_rows
from gvassm._modeling.layout import Layout
from gvassm._modeling.priors import Params, Prior, Priors, rebound, support_of


def total(terms: Iterable[Tensor]) -> Tensor:
    """The sum of every entry of every term. There must be at least one."""
    first, *rest = (term.sum() if term.ndim else term for term in terms)
    return sum(rest, first)


class StateSpaceModel(nn.Module):
    """A Bayesian state space model, given by three methods that return torch distributions.

    Subclasses define `initial`, `transition` and `observation`. Each sees one draw of the unknowns and many
    times at once, as rows, and must treat each row on its own. The log joint, simulation, forecasts and the
    particle filter follow. A subclass's own `nn.Parameter`s are trained as point estimates.

    Args:
        data: (T, n) or (T,), as an array, tensor or data frame. NaN is missing.
        state_dim: p, the number of entries in the state. They are real numbers.
        priors: a distribution for each static parameter, or a function that makes one from the parameters
            declared before it. Its support gives the transform to the real numbers.
        presample: if true, `initial` describes a state one step before the first row, so there are T+1.
        auxiliary: a name for (T, p) auxiliary variables that stand between the state and the data.
            Defining the method `auxiliary` declares them too, under that name.
        ties: the pairs of static parameters whose posterior dependence is to be kept. A name paired with
            itself ties its own entries. By default the smallest, up to 16 numbers, are tied to all.
    """

    _data: Tensor
    _observed: Tensor | None
    _was_fitted = False  # if so, any point estimates have seen the data, which a backtest must know

    def __init__(
        self,
        data: Any,
        state_dim: int,
        priors: Mapping[str, Prior] | None = None,
        *,
        presample: bool = False,
        auxiliary: str | None = None,
        ties: Iterable[tuple[str, str]] | None = None,
    ) -> None:
        super().__init__()
        self._set_data(data if isinstance(data, Panel) else as_panel(data, "data"))
        self._sites = whole_number("state_dim", state_dim, 1)
        self._presample = bool(presample)
        self._auxiliary = auxiliary or ("auxiliary" if self._defines("auxiliary") else None)
        self._declared_priors = dict(priors or {})
        self._ties = None if ties is None else tuple((one, other) for one, other in ties)
        self._check_names()
        self._priors = Priors(self._declared_priors, self._data)

    def initial(self, params: Params) -> Distribution:
        """The distribution of the first state, of shape (p,) or scalar."""
        raise NotImplementedError(f"{type(self).__name__} does not define initial()")

    def transition(self, previous: Tensor, params: Params, t: Tensor) -> Distribution:
        """The states (n_times, p) at the row numbers `t` (n_times,), given those one step before."""
        raise NotImplementedError(f"{type(self).__name__} does not define transition()")

    def auxiliary(self, state: Tensor, params: Params, t: Tensor) -> Distribution:
        """Optional: the auxiliary variables (n_times, p), which `observation` then gets as its state."""
        raise NotImplementedError(f"{type(self).__name__} does not define auxiliary()")

    def observation(self, state: Tensor, params: Params, t: Tensor) -> Distribution:
        """The data (n_times, n) at the row numbers `t`, given the states (n_times, p) there."""
        raise NotImplementedError(f"{type(self).__name__} does not define observation()")

    def start(self) -> dict[str, Any]:
        """Optional: rough starting values, by name and on the natural scale, for any of the unknowns."""
        return {}

    def log_prior(self, params: Params) -> Tensor:
        """The log prior density of the static parameters, on the natural scale."""
        densities = self._priors.log_densities(params)
        return total(densities.values()) if densities else self._data.new_zeros(())

    def log_joint(self, state: Tensor, params: Params, auxiliary: Tensor | None = None) -> Tensor:
        """log p(data, state, auxiliary, params) on the natural scale, with every constant.

        Override it, in place of the three methods or beside them, to give the density directly. It must then
        add `self.log_prior(params)` itself, and need take `auxiliary` only if the model declares some.
        """
        terms = self._terms(state, params, auxiliary).values()
        return total([*terms, self.log_prior(params)] if params else terms)

    @property
    def observations(self) -> Tensor:
        """The data (T, n), with NaN where they are missing."""
        return self._data

    def simulate(
        self, params: Mapping[str, Any] | None = None, *, seed: int | None = None
    ) -> dict[str, Tensor]:
        """Draws a new data set, as long as the model's own and with no gaps.

        Static parameters not given in `params` come from their priors. The result has them, the unknowns that
        `Posterior.sample` names, and "observation" (T, n).
        """
        self._prepare()
        with torch.no_grad(), seeded(seed, self._data.device):
            values = self._complete_params(params or {}, sample=True)
            first = sample_rows(self._call("initial", values), (1, self._sites))
            later = self._continue(first[0], values, 0 if self._presample else 1, len(self._data))
            states = torch.cat([first, later])
            return self._name_path(states, values, 0) | values

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Shares the priors' distributions, as some do not survive copying, and rebinds their closures."""
        clone = memo[id(self)] = type(self).__new__(type(self))
        shared = [self._priors, *(x for x in self._declared_priors.values() if isinstance(x, Distribution))]
        memo.update({id(x): x for x in shared})
        clone.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        clone._declared_priors = {name: rebound(x, self, clone) for name, x in clone._declared_priors.items()}
        clone._priors = self._priors.to(clone._data, clone._declared_priors)
        return clone

    def _set_data(self, panel: Panel) -> None:
        observed = ~panel.values.isnan()
        self.register_buffer("_data", panel.values, persistent=False)
        self.register_buffer("_observed", None if observed.all() else observed, persistent=False)
        self._rows, self._columns = panel.rows, panel.columns

    def _with_data(self, panel: Panel) -> Self:
        """A copy on other rows of the same series, with its own point estimates."""
        model = copy.deepcopy(self)
        model._set_data(panel._replace(values=panel.values.to(self._data)))
        return model

    def _with_covariates(self, covariates: Mapping[str, Any], rows: int, observed: bool) -> Self:
        """A copy in which each named attribute, with one row a time, goes on for `rows` past the data.

        `observed` says whether data for those rows will follow, or only a forecast.
        """
        model = copy.copy(self)
        model._buffers = dict(self._buffers)
        for name, values in covariates.items():
            known = getattr(self, name, None)
            if not isinstance(known, Tensor) or isinstance(known, nn.Parameter) or not known.ndim:
                raise ValueError(f"covariates names {name!r}, which is not a tensor that the model holds")
            if is_labelled(values) and values.ndim == 2 and names_the_series(values.columns, self._columns):
                values = align_columns(values, self._columns, name)
            later, shape = as_tensor(values, f"covariates[{name!r}]").to(known), (rows, *known.shape[1:])
            if later.shape != shape:
                raise ValueError(f"covariates[{name!r}] must have shape {shape}, not {tuple(later.shape)}")
            setattr(
                model, name, torch.cat([known[: len(self._data)], later, known[len(self._data) + rows :]])
            )
        return model

    def _check_names(self) -> None:
        taken = {"state", "observation", self._auxiliary}
        if self._auxiliary in ("state", "observation"):
            raise ValueError(f"auxiliary cannot be named {self._auxiliary!r}")
        for name in self._declared_priors:
            if not isinstance(name, str) or name in taken:
                raise ValueError(f"priors cannot name a parameter {name!r}")
        for name in {name for pair in self._ties or () for name in pair}:
            if name not in self._declared_priors and name != self._auxiliary:
                raise ValueError(f"ties names {name!r}, which is not in priors")

    def _defines(self, method: str, base: type | None = None) -> bool:
        """Whether this model replaces a method of `base`, by default StateSpaceModel."""
        inherited = getattr(base or StateSpaceModel, method)
        return method in vars(self) or getattr(type(self), method) is not inherited

    @property
    def _layout(self) -> Layout:
        rows = len(self._data)
        return Layout(rows, self._sites, self._presample, self._auxiliary, self._priors.statics, self._ties)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Lets `to` move the priors, and tensors that were kept as plain attributes."""
        before = self._data
        super()._apply(fn, recurse)
        vars(self).update({name: fn(x) for name, x in vars(self).items() if isinstance(x, Tensor)})
        if self._data is not before:
            self._priors = self._priors.to(self._data, self._declared_priors)
        return self

    def _prepare(self) -> None:
        """Layers and covariates are float32 unless asked, so they follow the data's dtype and device."""
        if self._data.dtype not in (torch.float32, torch.float64):
            raise TypeError(f"the model must be float32 or float64, not {self._data.dtype}")
        self.to(self._data.device, self._data.dtype)

    def _call(self, method: str, *arguments: Any) -> Distribution:
        return cast(getattr(self, method)(*arguments), self._data)

    def _row_numbers(self, start: int, stop: int) -> Tensor:
        return torch.arange(start, stop, device=self._data.device)

    def _conditionals(
        self, state: Tensor, auxiliary: Tensor | None = None
    ) -> Iterator[tuple[str, Tensor, Tensor, Tensor]]:
        """Each method after `initial`, with what it is given, at which rows, and what it scores."""
        t, later = self._row_numbers(0, len(self._data)), state[1:]
        if len(later):
            yield "transition", state[:-1], t if self._presample else t[1:], later
        seen = later if self._presample else state
        if auxiliary is not None:
            yield "auxiliary", seen, t, auxiliary
        yield "observation", seen if auxiliary is None else auxiliary, t, self._data

    def _terms(self, state: Tensor, params: Params, auxiliary: Tensor | None) -> dict[str, Tensor]:
        """Each method's log density. All but the first have one row a time."""
        terms = {"initial": self._call("initial", params).log_prob(state[0])}
        for method, given, t, values in self._conditionals(state, auxiliary):
            observed = self._observed if method == "observation" else None
            terms[method] = observed_log_prob(self._call(method, given, params, t), values, observed)
        return terms

    def _log_density(self, free: Mapping[str, Tensor]) -> Tensor:
        """The log joint of the unconstrained unknowns, as `Layout.split` gives them."""
        params = self._priors.constrain(free)
        auxiliary = [free[self._auxiliary]] if self._auxiliary else []
        return total(
            [self.log_joint(free["state"], params, *auxiliary), *self._priors.log_jacobians(free, params)]
        )

    def _bind_kernel(self, unknowns: Tensor, gradient: Tensor, value: Tensor) -> Callable[[], None] | None:
        """A compiled `_log_density` that reads `unknowns` and fills the other two, if the model has one."""
        return None

    def _derived(self, draws: Params) -> Params:
        """More quantities to report, each (draws, T, ...), from a batch of draws."""
        return {}

    def _series_axes(self) -> dict[str, tuple[int, ...]]:
        """For each quantity, the axes of one draw that run over the data's series."""
        layout, n = self._layout, self._data.shape[1]
        shapes = layout.panels | {static.name: static.shape for static in layout.statics}
        return {
            name: tuple(
                axis for axis, size in enumerate(shape) if size == n and axis >= (name in layout.panels)
            )
            for name, shape in shapes.items()
        }

    def _markov_states(self, draw: Params) -> Tensor:
        """One draw's states as the three methods take them, for a model fitted in other coordinates."""
        return draw["state"]

    def _complete_params(self, given: Mapping[str, Any], sample: bool) -> Params:
        if unknown := set(given) - set(self._declared_priors):
            raise ValueError(
                f"params names {sorted(unknown)}, but the model has {list(self._declared_priors)}"
            )
        params: Params = {}
        for static in self._priors.statics:
            name, prior = static.name, self._priors.given(static.name, params)
            if name not in given and not sample:
                raise ValueError(f"params lacks {name!r}")
            value = (
                as_tensor(given[name], f"params[{name!r}]").to(self._data)
                if name in given
                else prior.sample()
            )
            if value.ndim and value.shape != static.shape:
                raise ValueError(f"params[{name!r}] must have shape {static.shape}, not {tuple(value.shape)}")
            params[name] = value.expand(static.shape)
            if not (support := cast(support_of(prior), value)).check(params[name]).all():
                raise ValueError(f"params[{name!r}] lies outside its prior's support, {support}")
        return params

    def _continue(self, state: Tensor, params: Params, start: int, stop: int) -> Tensor:
        """Draws the states (stop - start, p) of these rows, given the one (p,) before them."""
        path = [state[None]]
        for t in range(start, stop):
            moved = self._call("transition", path[-1], params, self._row_numbers(t, t + 1))
            path.append(sample_rows(moved, (1, self._sites)))
        return torch.cat(path)[1:]

    def _observe(self, state: Tensor, params: Params, t: Tensor) -> Params:
        """Draws any auxiliary variables, and the data, given the states (n_times, p) at the rows `t`."""
        drawn = {}
        if self._auxiliary:
            state = drawn[self._auxiliary] = sample_rows(
                self._call("auxiliary", state, params, t), state.shape
            )
        shape = (len(t), self._data.shape[1])
        return drawn | {"observation": sample_rows(self._call("observation", state, params, t), shape)}

    def _name_path(self, states: Tensor, params: Params, start: int) -> Params:
        """A simulated path from row `start` on, by name, with data drawn for it."""
        seen = states[1:] if self._presample and start == 0 else states
        drawn = self._observe(seen, params, self._row_numbers(start, start + len(seen)))
        return self._finish_paths({"state": states} | drawn, start)

    def _finish_paths(self, paths: Params, start: int) -> Params:
        """What to report of simulated paths, each (..., times, ...), whose rows were drawn one by one."""
        return paths
