"""A posterior under the data's own labels: as data frames, and in ArviZ's container."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from torch import Tensor

from gvassm._core.optional import require
from gvassm._modeling import labels as labelling

if TYPE_CHECKING:
    from gvassm._posterior.posterior import Posterior

QUANTILES = {"5%": 0.05, "50%": 0.5, "95%": 0.95}


def _with_presample(times: pd.Index) -> pd.Index:
    """The time labels with one more, a step before the first if they have a step."""
    before = labelling.extend(times[::-1], 1)
    if len(times) > 1 and not str(before[0]).endswith("+1"):
        return before.append(times)
    return pd.Index(["initial", *map(str, times)])


def axes_of(posterior: "Posterior", name: str, shape: Sequence[int]) -> list[pd.Index]:
    """The named labels along each axis of one draw of a quantity."""
    layout = posterior.approximation._layout
    along_series = (1,) if name == "observation" else posterior._fit.subject.series_axes.get(name, ())
    varies_in_time = name not in {static.name for static in layout.statics}
    axes = []
    for axis, size in enumerate(shape):
        if axis == 0 and varies_in_time:
            early = size > layout.rows
            labels, title = (
                (_with_presample(posterior.times), "state_time") if early else (posterior.times, "time")
            )
        elif axis in along_series:
            labels, title = (
                posterior.series,
                "series" + (f"_{n + 1}" if (n := along_series.index(axis)) else ""),
            )
        else:
            labels, title = pd.RangeIndex(size), f"{name}_dim_{axis - varies_in_time}"
        axes.append(labels.to_flat_index().rename(title))
    return axes


def describe(draws: Tensor) -> dict[str, np.ndarray]:
    """The columns of a summary of `draws` (n, ...), with the entries flattened."""
    values = draws.cpu().numpy().reshape(len(draws), -1)
    quantiles = np.quantile(values, list(QUANTILES.values()), axis=0)
    return {
        "mean": values.mean(0),
        "sd": values.std(0, ddof=1),
        **dict(zip(QUANTILES, quantiles, strict=True)),
    }


def _entry_names(name: str, axes: list[pd.Index]) -> list[str]:
    if not axes:
        return [name]
    return [f"{name}[{', '.join(map(str, labels))}]" for labels in pd.MultiIndex.from_product(axes)]


def summary(posterior: "Posterior", name: str | None, draws: int, seed: int) -> pd.DataFrame:
    layout = posterior.approximation._layout
    if name is None:
        names = [static.name for static in layout.statics]
        frames = [
            pd.DataFrame(describe(x), _entry_names(key, axes_of(posterior, key, x.shape[1:])))
            for key, x in posterior.sample(draws, names=names, seed=seed).items()
        ]
        table = pd.concat(frames) if frames else pd.DataFrame(columns=["mean", "sd", *QUANTILES], dtype=float)
        return table.rename_axis("parameter")
    if name in layout.panels:
        shape = layout.panels[name]
        mean, sd = (x.flatten().cpu().numpy() for x in (posterior.mean(name), posterior.sd(name)))
        quantiles = {title: mean + NormalDist().inv_cdf(level) * sd for title, level in QUANTILES.items()}
        columns = {"mean": mean, "sd": sd, **quantiles}
    else:
        values = posterior.sample(draws, names=[name], seed=seed)[name]
        shape, columns = tuple(values.shape[1:]), describe(values)
    axes = axes_of(posterior, name, shape) or [pd.Index([name], name="parameter")]
    return pd.DataFrame(columns, pd.MultiIndex.from_product(axes) if len(axes) > 1 else axes[0])


def to_arviz(posterior: "Posterior", draws: int, names: Sequence[str] | None, seed: int) -> Any:
    arviz, xarray = require("arviz", "diagnostics"), require("xarray", "diagnostics")

    def dataset(arrays: dict[str, Tensor], drawn: bool) -> Any:
        variables = {}
        for name, x in arrays.items():
            axes = axes_of(posterior, name, x.shape[drawn:])
            if drawn:
                axes = [pd.RangeIndex(1, name="chain"), pd.RangeIndex(len(x), name="draw"), *axes]
            coordinates = [(axis.name, _storable(axis)) for axis in axes]
            variables[name] = xarray.DataArray((x[None] if drawn else x).cpu().numpy(), coordinates)
        return xarray.Dataset(variables, attrs={"inference_library": "gvassm"})

    groups = {
        "posterior": dataset(posterior.sample(draws, names=names, seed=seed), True),
        "observed_data": dataset({"observation": posterior.observations}, False),
    }
    if posterior.model is not None and names is None and posterior.model._defines("observation"):
        groups["posterior_predictive"] = dataset(posterior.predict(draws, seed=seed), True)
    # ArviZ 1 replaced its own container with xarray's.
    return (
        arviz.InferenceData(**groups)
        if arviz.__version__.startswith("0.")
        else xarray.DataTree.from_dict(groups)
    )


def _storable(labels: pd.Index) -> np.ndarray:
    """Labels that netCDF can hold."""
    if isinstance(labels, pd.PeriodIndex):
        labels = labels.to_timestamp()
    if isinstance(labels, pd.DatetimeIndex):
        return labels.tz_localize(None).to_numpy()
    return labels.to_numpy() if labels.dtype.kind in "iufb" else np.array(list(map(str, labels)))
