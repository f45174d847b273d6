"""A model as it would have stood before its later rows were seen."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from gvassm._core.random import seeded
from gvassm._modeling.data import Panel
from gvassm._modeling.model import StateSpaceModel
from gvassm.models import WishartVolatility
from gvassm.models._wishart import returns as _wishart_returns

Builder = Callable[[Any], StateSpaceModel]


def rows_of(model: StateSpaceModel, start: int, stop: int) -> Any:
    """A copy of these rows of the data: a data frame if they have labels, and otherwise a tensor."""
    values = model.observations[start:stop].clone()
    if model._rows is None:
        return values
    import pandas as pd

    return pd.DataFrame(values.cpu().numpy(), model._rows[start:stop], model._columns)


def copies_of_data(model: StateSpaceModel) -> dict[str, Tensor]:
    """The attributes in which a model keeps its data a second time, as in `self.y = y`."""
    data = model.observations
    held = vars(model) | dict(model.named_buffers(recurse=False))
    return {
        name: x
        for name, x in held.items()
        if isinstance(x, Tensor)
        and name not in ("_data", "_observed")
        and x.shape in (data.shape, data.squeeze(1).shape)
        and torch.allclose(x.to(data).reshape(data.shape), data, rtol=1e-6, atol=0, equal_nan=True)
    }


def cut(model: StateSpaceModel, rows: int) -> StateSpaceModel:
    """A copy on the first rows. Covariates stay whole, since a fit reads only its own rows of them."""
    labels = None if model._rows is None else model._rows[:rows]
    past = model._with_data(Panel(model.observations[:rows].clone(), labels, model._columns))
    for name, x in copies_of_data(model).items():
        setattr(past, name, x[:rows].clone())
    if isinstance(model, WishartVolatility) and isinstance(past, WishartVolatility):
        _estimate_again(model, past)
    return past


def _estimate_again(whole: WishartVolatility, past: WishartVolatility) -> None:
    """Replaces in `past` what the constructor took from the whole sample. What the user gave stands."""
    columns = whole._columns
    if whole.prefilter:
        was_missing = torch.isclose(whole._lag, whole.observations.nanmean(0), atol=0)
        past._lag = torch.where(was_missing, past.observations.nanmean(0), whole._lag)
        lagged = torch.cat([whole._lag.masked_fill(was_missing, torch.nan)[None], past.observations])
        past.intercept, past.slope = _wishart_returns.autoregression(lagged, columns)
        past._set_means()
    estimators: dict[str, Callable[[Tensor], Tensor]] = {
        "initial_covariance": lambda values: _wishart_returns.sample_covariance(values, columns),
        "unit": lambda values: _wishart_returns.checked_unit("sd", values, columns),
    }
    for name, estimate in estimators.items():
        try:
            was_estimated = torch.allclose(getattr(whole, name), estimate(whole.residuals), 1e-4, 0)
        except ValueError:
            continue  # the sample cannot give it, so the user did
        if was_estimated:
            setattr(past, name, estimate(past.residuals))


def rebuilt(model: StateSpaceModel, rows: int, rebuild: Builder, seed: int) -> StateSpaceModel:
    """What `rebuild` makes of the first rows, on the model's device and dtype."""
    like = model.observations
    with seeded(seed, like.device):  # layers draw their first weights
        past = rebuild(rows_of(model, 0, rows))
    if not isinstance(past, StateSpaceModel):
        raise TypeError(f"rebuild must return a gvassm.StateSpaceModel, not {type(past).__name__}")
    if past.observations.shape != like[:rows].shape:
        raise ValueError(
            f"rebuild was given data of shape {tuple(like[:rows].shape)}, "
            f"but its model has {tuple(past.observations.shape)}"
        )
    return past.to(like.device, like.dtype)
