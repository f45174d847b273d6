"""A model's joint distribution, as the rest of the package uses it.

`StateSpaceModel` shows users only what they write or call. All that follows from their methods is here.
"""

import copy
from collections.abc import Iterable, Iterator, Mapping
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Transform
from torch.distributions.transforms import identity_transform

from gvassm._core.backend import Launch, holds_data
from gvassm._modeling import noiseless, supports
from gvassm._modeling.data import Panel, align_columns, as_tensor, is_labelled, names_the_series
from gvassm._modeling.description import Description
from gvassm._modeling.distributions import cast, observed_log_prob, sample_rows, unvalidated
from gvassm._modeling.layout import Layout
from gvassm._modeling.priors import Params, Priors, support_of
from gvassm._modeling.shocks import Shocks, SingularCovariances

DATA_BUFFERS = _DATA, _OBSERVED = "_data", "_observed"
_DENSITY_METHODS = ("initial", "transition", "auxiliary", "observation", "log_prior", "log_joint")


def total(terms: Iterable[Tensor]) -> Tensor:
    """The sum of every entry of every term. There must be at least one."""
    first, *rest = (term.sum() if term.ndim else term for term in terms)
    return sum(rest, first)


@dataclass(frozen=True)
class Declaration:
    """All that a model holds for the package, besides its data."""

    sites: int
    presample: bool
    auxiliary: str | None
    ties: tuple[tuple[str, str], ...] | None
    priors: Priors
    lags: int = 1
    row_labels: Any = None  # a pandas index
    column_labels: Any = None
    was_fitted: bool = False  # if so, any point estimates have seen the data, which a backtest must know
    # Found by `Joint.prepare`, from the distributions that the model returns
    supports: dict[str, Any] = field(default_factory=dict)  # as in `Layout`
    fixed: Tensor | None = None  # (times, p): the state's entries that have no noise, if any
    singular: bool = False  # whether a covariance matrix is, which torch cannot factor


class Joint:
    """A view of `model` that holds nothing of its own. A built-in model has a subclass.

    `root` is the class `StateSpaceModel`, and `author` the class of the package that `model` derives from.
    """

    def __init__(self, model: Any, root: type, author: type) -> None:
        self.model, self._root, self._author = model, root, author

    @property
    def declaration(self) -> Declaration:
        return self.model._declaration  # noqa: SLF001

    def declare(self, **changes: Any) -> None:
        self.model._declaration = replace(self.declaration, **changes)  # noqa: SLF001

    @property
    def name(self) -> str:
        return type(self.model).__name__

    @property
    def data(self) -> Tensor:
        """(T, n), with NaN where they are missing."""
        return getattr(self.model, _DATA)

    @property
    def observed(self) -> Tensor | None:
        """(T, n), or None if nothing is missing."""
        return getattr(self.model, _OBSERVED)

    @property
    def panel(self) -> Panel:
        return Panel(self.data, self.declaration.row_labels, self.declaration.column_labels)

    @property
    def priors(self) -> Priors:
        return self.declaration.priors

    @property
    def layout(self) -> Layout:
        d = self.declaration
        return Layout(len(self.data), d.sites, d.presample, d.auxiliary, d.priors.statics, d.ties, d.supports)

    @property
    def point_estimates(self) -> list[Tensor]:
        return [parameter for parameter in self.model.parameters() if parameter.requires_grad]

    def defines(self, method: str) -> bool:
        """Whether the model has its own version of a method of `StateSpaceModel`."""
        return replaces(self.model, method, self._root)

    def is_as_shipped(self, methods: Iterable[str] = _DENSITY_METHODS) -> bool:
        """Whether a built-in model still has these methods, on which its kernel and description rest."""
        return not any(replaces(self.model, method, self._author) for method in methods)

    def prepare(self) -> None:
        """Layers and covariates are float32 unless asked, so they follow the data's dtype and device."""
        if self.data.dtype not in (torch.float32, torch.float64):
            raise TypeError(f"the model must be float32 or float64, not {self.data.dtype}")
        self.model.to(self.data.device, self.data.dtype)
        if holds_data(self.data) and not (
            self.defines("log_joint") or (self.has_kernel and self.is_as_shipped())
        ):
            # The checks before a fit name any mistake in the model's methods.
            with torch.no_grad(), unvalidated(), suppress(Exception):
                self._find_structure()

    def _find_structure(self) -> None:
        """Finds the panels' supports, and the entries that have no noise, at one ordinary point."""
        self.declare(supports={}, fixed=None, singular=False)
        params = self.priors.constrain({name: x.median + 0.1 for name, x in self.priors.bulk.items()})
        layout, lags = self.layout, self.declaration.lags
        free = torch.linspace(0.1, 0.9, layout.state_size).to(self.data).view(layout.panels["state"])
        numbers = self.row_numbers(0, layout.times)

        def first_and_later() -> list[Shocks | None]:
            self._note_support("state", self.call("initial", params))
            later = [(noiseless.windows(free, lags), numbers[lags:])] * (layout.times > lags)
            return [self.shocks(params, *given) for given in [(None, numbers[:lags]), *later]]

        try:
            shocks = first_and_later()
        except torch.linalg.LinAlgError:
            self.declare(singular=True)
            shocks = first_and_later()
        if layout.auxiliary:
            seen = self.transform("state")(free[layout.presample :])
            self._note_support(layout.auxiliary, self.call("auxiliary", seen, params, numbers[: layout.rows]))
        fixed = torch.zeros_like(free, dtype=torch.bool)
        for rows, found in zip((fixed[:lags], fixed[lags:]), shocks, strict=False):
            if found is not None:
                rows |= found.own == 0
        self.declare(
            fixed=fixed if fixed.any() else None, singular=self.declaration.singular and bool(fixed.any())
        )

    def _note_support(self, panel: str, distribution: Distribution) -> None:
        if (support := supports.describe_bounds(support_of(distribution))) is not None:
            self.declare(supports=self.declaration.supports | {panel: support})

    # Copies

    def set_data(self, panel: Panel) -> None:
        observed = ~panel.values.isnan()
        self.model.register_buffer(_DATA, panel.values, persistent=False)
        self.model.register_buffer(_OBSERVED, None if observed.all() else observed, persistent=False)
        self.declare(row_labels=panel.rows, column_labels=panel.columns)

    def copied(self, deep: bool = True) -> Self:
        """The joint of a copy of the model. Only a deep one has point estimates of its own."""
        return type(self)((copy.deepcopy if deep else copy.copy)(self.model), self._root, self._author)

    def with_data(self, panel: Panel) -> Self:
        """A copy on other rows of the same series, with its own point estimates."""
        other = self.copied()
        other.set_data(panel._replace(values=panel.values.to(self.data)))
        return other

    def with_first_rows(self, rows: int) -> Self:
        """A copy as it would have been built before the later rows were seen."""
        values, labels, columns = self.panel
        return self.with_data(
            Panel(values[:rows].clone(), None if labels is None else labels[:rows], columns)
        )

    def with_covariates(self, covariates: Mapping[str, Any], rows: int, observed: bool) -> Self:
        """A copy in which each named attribute, with one row a time, goes on for `rows` past the data.

        `observed` says whether data for those rows will follow, or only a forecast.
        """
        other, now, columns = self.copied(deep=False), len(self.data), self.panel.columns
        for name, values in covariates.items():
            known = getattr(self.model, name, None)
            if not isinstance(known, Tensor) or isinstance(known, nn.Parameter) or not known.ndim:
                raise ValueError(f"covariates names {name!r}, which is not a tensor that the model holds")
            if is_labelled(values) and values.ndim == 2 and names_the_series(values.columns, columns):
                values = align_columns(values, columns, name)
            later, shape = as_tensor(values, f"covariates[{name!r}]").to(known), (rows, *known.shape[1:])
            if later.shape != shape:
                raise ValueError(f"covariates[{name!r}] must have shape {shape}, not {tuple(later.shape)}")
            setattr(other.model, name, torch.cat([known[:now], later, known[now + rows :]]))
        return other

    # The density

    def call(self, method: str, *arguments: Any) -> Distribution:
        with (
            SingularCovariances() if self.declaration.singular and method != "observation" else nullcontext()
        ):
            return cast(getattr(self.model, method)(*arguments), self.data)

    def row_numbers(self, start: int, stop: int) -> Tensor:
        return torch.arange(start, stop, device=self.data.device)

    def transform(self, panel: str) -> Transform:
        """From the real numbers to the values that the state, or the auxiliary variables, can take."""
        support = self.declaration.supports.get(panel)
        return (
            identity_transform
            if support is None
            else supports.bijection(supports.rebuild(support, self.data))
        )

    def step(self, params: Params, before: Tensor | None, numbers: Tensor) -> Distribution:
        """The distribution of these numbered states, given the unconstrained (n, lags, p) before each.

        With None for those, it is `initial`.
        """
        if before is None:
            return self.call("initial", params)
        previous = self.transform("state")(before if self.declaration.lags > 1 else before[:, 0])
        return self.call("transition", previous, params, numbers - int(self.declaration.presample))

    def shocks(self, params: Params, before: Tensor | None, numbers: Tensor) -> Shocks | None:
        """`step`, if it is normal on the unconstrained scale."""
        shape = len(numbers), self.declaration.sites
        return Shocks.of(self.step(params, before, numbers), self.transform("state"), shape)

    def conditionals(
        self, state: Tensor, auxiliary: Tensor | None = None
    ) -> Iterator[tuple[str, Tensor, Tensor, Tensor]]:
        """Each method after `initial`, with what it is given, at which rows, and what it scores."""
        t, lags, presample = (
            self.row_numbers(0, len(self.data)),
            self.declaration.lags,
            self.declaration.presample,
        )
        if len(state) > lags:
            previous = state[:-1] if lags == 1 else noiseless.windows(state, lags)
            yield "transition", previous, t[lags - presample :], state[lags:]
        seen = state[1:] if presample else state
        if auxiliary is not None:
            yield "auxiliary", seen, t, auxiliary
        yield "observation", seen if auxiliary is None else auxiliary, t, self.data

    def terms(self, state: Tensor, params: Params, auxiliary: Tensor | None) -> dict[str, Tensor]:
        """Each method's log density. All but the first have one row a time."""
        lags, fixed = self.declaration.lags, self.declaration.fixed
        if fixed is None:
            terms = {
                "initial": self.call("initial", params).log_prob(state[0] if lags == 1 else state[:lags])
            }
        else:
            transform = self.transform("state")
            free = transform.inv(state)
            rows = noiseless.log_densities(free, fixed, lags, self._shocks_at(params))
            rows = rows - torch.where(fixed, 0.0, transform.log_abs_det_jacobian(free, state))
            terms = {"initial": rows[:lags], "transition": rows[lags:]}
        for method, given, t, values in self.conditionals(state, auxiliary):
            if method not in terms:
                observed = self.observed if method == "observation" else None
                terms[method] = observed_log_prob(self.call(method, given, params, t), values, observed)
        return terms

    def constrained(self, free: Mapping[str, Tensor]) -> tuple[Params, Params]:
        """The panels and the static parameters on the natural scale, from what `Layout.split` gives."""
        params, panels = self.priors.constrain(free), {name: free[name] for name in self.layout.panels}
        panels["state"] = self._filled_in(panels["state"], params)
        return {name: self.transform(name)(x) for name, x in panels.items()}, params

    def log_density(self, free: Mapping[str, Tensor]) -> Tensor:
        """The log joint of the unconstrained unknowns, as `Layout.split` gives them."""
        panels, params = self.constrained(free)
        state, *auxiliary = panels.values()
        terms = [self.model.log_joint(state, params, *auxiliary), *self.priors.log_jacobians(free, params)]
        for name in self.declaration.supports:
            stretch = self.transform(name).log_abs_det_jacobian(free[name], panels[name])
            fixed = self.declaration.fixed if name == "state" else None
            terms.append(stretch if fixed is None else torch.where(fixed, 0.0, stretch))
        return total(terms)

    def completed(self, unknowns: Tensor) -> Tensor:
        """`unknowns` (n, size), with any entries that have no noise worked out from the others."""
        if self.declaration.fixed is None:
            return unknowns
        layout = self.layout

        def state_of(row: Tensor) -> Tensor:
            free = layout.split(row)
            return self._filled_in(free["state"], self.priors.constrain(free)).flatten()

        with unvalidated():
            return torch.cat([torch.vmap(state_of)(unknowns), unknowns[:, layout.state_size :]], 1)

    def _shocks_at(self, params: Params) -> noiseless.ShocksAt:
        def shocks_at(before: Tensor | None, numbers: Tensor) -> Shocks:
            with unvalidated():
                shocks = self.shocks(params, before, numbers)
            if shocks is None:
                raise TypeError(
                    f"{self.name} has entries with no noise, so initial() and transition() must be normal"
                )
            return shocks

        return shocks_at

    def _filled_in(self, state: Tensor, params: Params) -> Tensor:
        fixed = self.declaration.fixed
        return (
            state
            if fixed is None
            else noiseless.filled_in(state, fixed, self.declaration.lags, self._shocks_at(params))
        )

    # Simulation

    def continued(self, state: Tensor, params: Params, start: int, stop: int) -> Tensor:
        """Draws the states (stop - start, p) of these rows, given those (lags, p) just before them."""
        path, lags = list(state[:, None]), self.declaration.lags
        for t in range(start, stop):
            previous = path[-1] if lags == 1 else torch.stack(path[-lags:][::-1], 1)
            moved = self.call("transition", previous, params, self.row_numbers(t, t + 1))
            path.append(sample_rows(moved, (1, self.declaration.sites)))
        return torch.cat(path)[lags:]

    def observe(self, state: Tensor, params: Params, t: Tensor) -> Params:
        """Draws any auxiliary variables, and the data, given the states (n_times, p) at the rows `t`."""
        drawn = {}
        if name := self.declaration.auxiliary:
            state = drawn[name] = sample_rows(self.call("auxiliary", state, params, t), state.shape)
        shape = (len(t), self.data.shape[1])
        return drawn | {"observation": sample_rows(self.call("observation", state, params, t), shape)}

    def named_path(self, states: Tensor, params: Params, start: int) -> Params:
        """A simulated path from row `start` on, by name, with data drawn for it."""
        seen = states[1:] if self.declaration.presample and start == 0 else states
        drawn = self.observe(seen, params, self.row_numbers(start, start + len(seen)))
        return self.finished_paths({"state": states} | drawn, start)

    # What a built-in model may replace

    has_kernel = False

    def bind_kernel(self, unknowns: Tensor, gradient: Tensor, value: Tensor) -> Launch | None:
        """A hand-written `log_density` that reads `unknowns` and fills the other two, if one serves them."""
        return None

    def describe(self) -> Description:
        return Description()

    def derived(self, draws: Params) -> Params:
        """More quantities to report, each (draws, T, ...), from a batch of draws."""
        return {}

    def series_axes(self) -> dict[str, tuple[int, ...]]:
        """For each quantity, the axes of one draw that run over the data's series."""
        layout, n = self.layout, self.data.shape[1]
        shapes = layout.panels | {static.name: static.shape for static in layout.statics}
        return {
            name: tuple(
                axis for axis, size in enumerate(shape) if size == n and axis >= (name in layout.panels)
            )
            for name, shape in shapes.items()
        }

    def markov_states(self, draw: Params) -> Tensor:
        """One draw's states as the three methods take them, for a model fitted in other coordinates."""
        return draw["state"]

    def finished_paths(self, paths: Params, start: int) -> Params:
        """What to report of simulated paths, each (..., times, ...), whose rows were drawn one by one."""
        return paths


def replaces(model: nn.Module, method: str, base: type) -> bool:
    """Whether a model has another version of this method than `base` has."""
    return method in vars(model) or getattr(type(model), method) is not getattr(base, method)
