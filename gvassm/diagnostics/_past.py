"""A model as it would have stood before its later rows were seen."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from gvassm._core.random import seeded
from gvassm._modeling.joint import DATA_BUFFERS, Joint
from gvassm._modeling.model import StateSpaceModel

Builder = Callable[[Any], StateSpaceModel]


def rows_of(joint: Joint, start: int, stop: int) -> Any:
    """A copy of these rows of the data: a data frame if they have labels, and otherwise a tensor."""
    values = joint.data[start:stop].clone()
    if joint.panel.rows is None:
        return values
    import pandas as pd

    return pd.DataFrame(values.cpu().numpy(), joint.panel.rows[start:stop], joint.panel.columns)


def copies_of_data(joint: Joint) -> dict[str, Tensor]:
    """The attributes in which a model keeps its data a second time, as in `self.y = y`."""
    data = joint.data
    held = vars(joint.model) | dict(joint.model.named_buffers(recurse=False))
    return {
        name: x
        for name, x in held.items()
        if isinstance(x, Tensor)
        and name not in DATA_BUFFERS
        and x.shape in (data.shape, data.squeeze(1).shape)
        and torch.allclose(x.to(data).reshape(data.shape), data, rtol=1e-6, atol=0, equal_nan=True)
    }


def cut(joint: Joint, rows: int) -> StateSpaceModel:
    """A copy on the first rows. Covariates stay whole, since a fit reads only its own rows of them."""
    past = joint.with_first_rows(rows).model
    for name, x in copies_of_data(joint).items():
        setattr(past, name, x[:rows].clone())
    return past


def rebuilt(joint: Joint, rows: int, rebuild: Builder, seed: int) -> StateSpaceModel:
    """What `rebuild` makes of the first rows, on the model's device and dtype."""
    like = joint.data
    with seeded(seed, like.device):  # layers draw their first weights
        past = rebuild(rows_of(joint, 0, rows))
    if not isinstance(past, StateSpaceModel):
        raise TypeError(f"rebuild must return a gvassm.StateSpaceModel, not {type(past).__name__}")
    if past.observations.shape != like[:rows].shape:
        raise ValueError(
            f"rebuild was given data of shape {tuple(like[:rows].shape)}, "
            f"but its model has {tuple(past.observations.shape)}"
        )
    return past.to(like.device, like.dtype)
