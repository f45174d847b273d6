"""A longer model, and an approximation for it that starts from the shorter one's optimum."""

from collections.abc import Mapping
from typing import Any

import torch

from gvassm._family.base import Approximation
from gvassm._modeling import labels as labelling
from gvassm._modeling.data import Panel, align_columns, as_panel, as_tensor, is_labelled, is_time_like
from gvassm._modeling.model import StateSpaceModel
from gvassm._posterior.prediction import FUTURE_HINT
from gvassm._start.find import continue_start


def _new_panel(model: StateSpaceModel, new_rows: Any) -> Panel:
    n = model._data.shape[1]
    if n > 1 and is_labelled(new_rows) and new_rows.ndim == 1:
        row = align_columns(new_rows, model._columns, "new_rows")
        new_rows = row.to_frame().T if row.name is not None else row.to_numpy()[None]
    elif not is_labelled(new_rows):
        new_rows = torch.atleast_1d(as_tensor(new_rows, "new_rows"))
        new_rows = new_rows[None] if n > 1 and new_rows.ndim == 1 else new_rows
    panel = as_panel(align_columns(new_rows, model._columns, "new_rows") if n > 1 else new_rows, "new_rows")
    if panel.values.shape[1] != n:
        raise ValueError(
            f"new_rows must have {n} columns, like the model's data, not {panel.values.shape[1]}"
        )
    return panel


def _joined_labels(old: Any, new: Any, count: int) -> Any:
    if old is None:
        return None
    unlabelled = new is None or (type(new).__name__ == "RangeIndex" and new.start == 0)
    joined = old.append(labelling.extend(old, count) if unlabelled else new)
    has_order = old.dtype.kind in "iuf" or is_time_like(old)
    if old.is_unique and (
        not joined.is_unique or (has_order and old.is_monotonic_increasing > joined.is_monotonic_increasing)
    ):
        raise ValueError(
            f"new_rows must follow the data's last row, {old[-1]}, in order; they start at {new[0]}"
        )
    if has_order and len(old) > 2 and joined.is_monotonic_increasing and joined.is_unique:
        steps, unit = labelling.steps_between(joined)
        # Trading days skip holidays, so they have no regular step to break.
        if unit != "weekday" and steps[len(old) - 1 :].max() > steps[: len(old) - 1].max() + 0.5:
            raise ValueError(f"new_rows skip some times after {old[-1]}: add rows of NaN for them")
    return joined


def longer_model(model: StateSpaceModel, new_rows: Any, covariates: Mapping[str, Any]) -> StateSpaceModel:
    new = _new_panel(model, new_rows)
    values = torch.cat([model._data, new.values.to(model._data)])
    labels = _joined_labels(model._rows, new.rows, len(new.values))
    extended = model._with_covariates(covariates, len(new.values), observed=True)
    return extended._with_data(Panel(values, labels, model._columns))


@torch.no_grad()
def warm_approximation(longer: StateSpaceModel, shorter: Approximation) -> Approximation:
    q = shorter.family._allocate(longer._layout, longer._data)
    try:
        start = continue_start(longer, shorter.split(shorter.mean), shorter.split(shorter.stddev))
    except (ValueError, IndexError) as error:
        raise ValueError(f"{error}. {FUTURE_HINT}. Read the data from self.observations") from error
    q._extend_from(shorter, start)
    return q
