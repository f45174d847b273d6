"""Arrays, tensors and data frames as float64 panels, with their labels."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gvassm._core.checks import refuse_where


class Panel(NamedTuple):
    values: Tensor  # (T, n); NaN is missing
    rows: Any  # a pandas index, or None
    columns: Any


def is_labelled(data: Any) -> bool:
    """Whether this is a pandas object, asked without importing pandas."""
    return hasattr(data, "iloc") and hasattr(data, "to_numpy")


def as_tensor(data: Any, name: str) -> Tensor:
    """A float64 copy. Masked entries and pandas' NA become NaN."""
    if isinstance(data, Tensor):
        if data.is_complex():
            raise TypeError(f"{name} must be real, not {data.dtype}")
        return data.detach().to(torch.float64, copy=True).contiguous()
    if is_labelled(data):
        frame = data.to_frame() if data.ndim == 1 else data
        for column, dtype in frame.dtypes.items():
            if dtype.kind not in "biuf" and not _holds_numbers(frame[column]):
                raise TypeError(f"{name} must hold numbers, but its column {column!r} has dtype {dtype}")
        return torch.from_numpy(np.array(data.to_numpy(dtype=float, na_value=np.nan), order="C"))
    try:
        array = np.ma.asarray(data)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"it has dtype {array.dtype}")
        return torch.from_numpy(np.ma.filled(array.astype(float), np.nan).copy())
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of real numbers: {error}") from None


def _holds_numbers(column: Any) -> bool:
    return column.dtype.kind == "O" and all(isinstance(x, int | float | np.number) for x in column.dropna())


def as_panel(data: Any, name: str) -> Panel:
    """A single series becomes one column."""
    values = as_tensor(data, name)
    if values.ndim not in (1, 2) or values.numel() == 0:
        raise ValueError(
            f"{name} must have shape (times, series) with neither empty, not {tuple(values.shape)}"
        )
    refuse_where(values.isinf(), name, values, "finite (NaN marks a missing value)")
    values = values.view(len(values), -1)
    if not is_labelled(data):
        return Panel(values, None, None)
    if (
        is_time_like(data.index)
        and len(data) > 1
        and data.index.is_monotonic_decreasing
        and data.index.is_unique
    ):
        raise ValueError(f"{name} runs from the newest date to the oldest: sort it with .sort_index()")
    return Panel(values, data.index, (data.to_frame() if data.ndim == 1 else data).columns)


def is_time_like(index: Any) -> bool:
    return index.dtype.kind == "M" or type(index).__name__ == "PeriodIndex"


def names_the_series(labels: Any, columns: Any) -> bool:
    return columns is not None and labels.is_unique and set(labels) == set(columns)


def align_columns(data: Any, columns: Any, name: str) -> Any:
    """Puts a frame's columns, or a series' entries, in the order of `columns`. Other data just pass."""
    if columns is None or not is_labelled(data):
        return data
    labels = data.index if data.ndim == 1 else data.columns
    if labels.equals(columns):
        return data
    absent, unknown = columns.difference(labels, sort=False), labels.difference(columns, sort=False)
    if len(absent) or len(unknown) or not labels.is_unique:
        raise ValueError(
            f"{name} must name each of the model's series once: it lacks {list(absent[:5])} "
            f"and adds {list(unknown[:5])}"
        )
    return data.loc[columns] if data.ndim == 1 else data.loc[:, columns]
