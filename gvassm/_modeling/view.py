"""What a model declared and holds, and copies of it on other data."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from gvassm._compiler.side_effects import Unwatched
from gvassm._modeling.data import Panel, align_columns, as_tensor, is_labelled, names_the_series
from gvassm._modeling.layout import Layout
from gvassm._modeling.priors import Priors

DATA_BUFFERS = _DATA, _OBSERVED = "_data", "_observed"
_DENSITY_METHODS = ("initial", "transition", "auxiliary", "observation", "log_prior", "log_joint")
_LONGEST_LAG = 60  # rows, among the copies of its data that a model may keep: a year of weeks


@dataclass(frozen=True)
class Declaration(Unwatched):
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
    cut_gradients: tuple[
        str, ...
    ] = ()  # the unknowns whose gradients the model's code loses, found by its check
    has_side_effects: bool = False  # whether a call changes some Python variable, so that two may differ


class ModelView:
    """A view of `model` that holds nothing of its own.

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

    def set_data(self, panel: Panel) -> None:
        observed = ~panel.values.isnan()
        self.model.register_buffer(_DATA, panel.values, persistent=False)
        self.model.register_buffer(_OBSERVED, None if observed.all() else observed, persistent=False)
        self.declare(row_labels=panel.rows, column_labels=panel.columns)

    def replace_values(self, values: Tensor) -> None:
        """Sets what the model's methods read as its data, in a copy that only simulates."""
        setattr(self.model, _DATA, values)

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
        past = self.with_data(
            Panel(values[:rows].clone(), None if labels is None else labels[:rows], columns)
        )
        for name in self.copies_of_data():
            setattr(past.model, name, getattr(self.model, name)[:rows].clone())
        return past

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

    def _held(self) -> dict[str, Tensor]:
        """The model's own tensors with an axis, other than the data."""
        held = vars(self.model) | dict(self.model.named_buffers(recurse=False))
        return {k: x for k, x in held.items() if k not in DATA_BUFFERS and isinstance(x, Tensor) and x.ndim}

    def covariates(self) -> dict[str, Tensor]:
        """The tensors that the model holds, but for the data and its copies."""
        copies = self.copies_of_data()
        return {name: x for name, x in self._held().items() if name not in copies}

    def copies_of_data(self) -> dict[str, int]:
        """The attributes that hold the data again, as in `self.y = y`, each with its lag in rows."""
        data, found = self.data, {}
        for name, x in self._held().items():
            if x[:1].numel() != data.shape[1]:
                continue
            rows = x.reshape(len(x), -1).to(data)
            for lag in (
                range(len(x) - len(data), min(_LONGEST_LAG, len(x) // 2)) if len(x) >= len(data) else ()
            ):
                later, earlier = rows[lag:], data[: len(x) - lag]
                varies = (earlier.nan_to_num() != earlier[0].nan_to_num()).any()
                if varies and all(torch.allclose(later[:n], earlier[:n], 1e-6, 0, True) for n in (2, len(x))):
                    found[name] = lag
                    break
        return found


def replaces(model: nn.Module, method: str, base: type) -> bool:
    """Whether a model has another version of this method than `base` has."""
    return method in vars(model) or getattr(type(model), method) is not getattr(base, method)
