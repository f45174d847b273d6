"""A model on a longer series: new rows, matched to the old by their labels."""

from collections.abc import Mapping
from typing import Any

import torch

from gvassm._modeling import labels as labelling
from gvassm._modeling.data import Panel, align_columns, as_panel, as_tensor, is_labelled, is_time_like
from gvassm._modeling.joint import Joint


def _new_panel(joint: Joint, new_rows: Any) -> Panel:
    n = joint.data.shape[1]
    if n > 1 and is_labelled(new_rows) and new_rows.ndim == 1:
        row = align_columns(new_rows, joint.panel.columns, "new_rows")
        new_rows = row.to_frame().T if row.name is not None else row.to_numpy()[None]
    elif not is_labelled(new_rows):
        new_rows = torch.atleast_1d(as_tensor(new_rows, "new_rows"))
        new_rows = new_rows[None] if n > 1 and new_rows.ndim == 1 else new_rows
    panel = as_panel(
        align_columns(new_rows, joint.panel.columns, "new_rows") if n > 1 else new_rows, "new_rows"
    )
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


def with_new_rows(joint: Joint, new_rows: Any, covariates: Mapping[str, Any]) -> Joint:
    new = _new_panel(joint, new_rows)
    values = torch.cat([joint.data, new.values.to(joint.data)])
    labels = _joined_labels(joint.panel.rows, new.rows, len(new.values))
    old, copies = len(joint.data), {}
    for name, lag in joint.copies_of_data().items():
        copies[name] = values[old - lag : len(values) - lag].reshape(
            -1, *getattr(joint.model, name).shape[1:]
        )
    extended = joint.with_covariates({**copies, **covariates}, len(new.values), observed=True)
    return extended.with_data(Panel(values, labels, joint.panel.columns))
