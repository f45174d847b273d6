"""What a saved fit holds. docs/saving.md describes the format, which every later version must still read."""

import math
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gvassm._core import container
from gvassm._family.base import Approximation
from gvassm._family.choice import Family
from gvassm._inference.variational.loop import Record
from gvassm._inference.variational.objective import check_pair, log_joints
from gvassm._modeling import labels as labelling
from gvassm._modeling.data import Panel
from gvassm._modeling.distributions import unvalidated
from gvassm._modeling.layout import Layout
from gvassm._modeling.model import StateSpaceModel
from gvassm.models import _BUILT_IN

NAME_IN_FOLDER = "fit.safetensors"


class Subject(NamedTuple):
    """What a posterior knows of its model even without the model's class."""

    class_name: str
    data: Panel
    series_axes: dict[str, tuple[int, ...]]
    state: dict[str, Tensor]  # point estimates, and the tensors that `update` may have lengthened
    probe: float | None = (
        None  # the log joint at the mean when it was saved, by which to know the model again
    )

    @classmethod
    def of(cls, model: StateSpaceModel) -> "Subject":
        tensors = {name: x for name, x in vars(model).items() if isinstance(x, Tensor)} | model.state_dict()
        state = {
            name: x for name, x in tensors.items() if isinstance(x, Tensor) and x.layout == torch.strided
        }
        return cls(
            type(model).__name__, Panel(model._data, model._rows, model._columns), model._series_axes(), state
        )


class Fit(NamedTuple):
    model: StateSpaceModel | None
    approximation: Approximation
    record: Record
    subject: Subject


def _file(path: str | os.PathLike) -> Path:
    return Path(path) / NAME_IN_FOLDER if Path(path).is_dir() else Path(path)


@torch.no_grad()
def _probe(model: StateSpaceModel, q: Approximation) -> float | None:
    with unvalidated():
        value = float(log_joints(model, q.mean[None].to(model._data)))
    return value if math.isfinite(value) else None


def save(fit: Fit, path: str | os.PathLike) -> None:
    model, q, record, subject = fit
    built_in = next((name for name, cls in _BUILT_IN.items() if type(model) is cls), None)
    own, settings = _BUILT_IN[built_in]._saved(model) if built_in else (subject.state, {})
    probe = subject.probe if model is None else _probe(model, q)
    description = {
        "model": {"class": subject.class_name, "built_in": built_in, "settings": settings, "probe": probe},
        "family": asdict(q.family),
        "layout": q._layout.to_json(),
        "labels": [None if index is None else labelling.encode(index) for index in subject.data[1:]],
        "series_axes": subject.series_axes,
        "record": {name: getattr(record, name) for name in ("converged", "stop_reason", "seed", "failure")},
    }
    tensors = {"data": subject.data.values, "trace": record.trace}
    tensors |= container.under("approximation", q.state_dict()) | container.under("model", own)
    container.write(_file(path), "fit", description, tensors)


def load(path: str | os.PathLike, model: StateSpaceModel | None) -> Fit:
    description, tensors = container.read(_file(path), "fit")
    try:
        fit = _rebuild(description, tensors)
    except (KeyError, TypeError, RuntimeError, IndexError) as error:
        raise ValueError(
            f"{_file(path)} is not a whole gvassm fit ({type(error).__name__}: {error})"
        ) from error
    return fit if model is None else _with_model(fit, model)


def _rebuild(description: dict[str, Any], tensors: dict[str, Tensor]) -> Fit:
    labels = [None if index is None else labelling.decode(index) for index in description["labels"]]
    data, own, about = (
        Panel(tensors["data"], *labels),
        container.within("model", tensors),
        description["model"],
    )
    q = Family(**description["family"])._allocate(
        Layout.from_json(description["layout"]), data.values, fitting=False
    )
    q.load_state_dict(container.within("approximation", tensors))
    model = None
    if about["built_in"]:
        model = _BUILT_IN[about["built_in"]]._restored(data, own, about["settings"])
        model._prepare()
        check_pair(model, q)
    axes = {name: tuple(listed) for name, listed in description["series_axes"].items()}
    record = Record(tensors["trace"], **description["record"])
    return Fit(model, q, record, Subject(about["class"], data, axes, {} if model else own, about["probe"]))


def _with_model(fit: Fit, given: StateSpaceModel) -> Fit:
    """Attaches a copy of the user's model, with the saved data and point estimates."""
    if not isinstance(given, StateSpaceModel):
        raise TypeError(f"model must be an instance of a gvassm.StateSpaceModel, not {given!r}")
    saved = fit.subject.data
    ours = given._data.to(saved.values).nan_to_num(math.inf)
    if not torch.equal(ours, saved.values[: len(ours)].nan_to_num(math.inf)):
        raise ValueError(
            "model holds other data than the fit was made from: build it on those, or their first rows"
        )
    added = len(saved.values) - len(ours)
    model = given._with_covariates({}, added, observed=False) if added else given
    model = model._with_data(saved).to(dtype=saved.values.dtype)
    check_pair(model, fit.approximation)
    _restore_state(model, fit.subject.state)
    then, now = fit.subject.probe, _probe(model, fit.approximation)
    if then is not None and (now is None or not math.isclose(now, then, rel_tol=1e-4, abs_tol=1e-2)):
        raise ValueError(
            f"model is not the one that was fitted: its log joint at the posterior mean is {now}, "
            f"and was {then}. Its priors, code or covariates have changed"
        )
    model._was_fitted = True
    return fit._replace(model=model, approximation=fit.approximation.to(model._data.device))


@torch.no_grad()
def _restore_state(model: StateSpaceModel, state: dict[str, Tensor]) -> None:
    parameters = dict(model.named_parameters())
    for name in parameters.keys() - state.keys():
        raise ValueError(f"model has a parameter {name!r} that the saved fit lacks")
    current, rows = Subject.of(model).state, len(model._data)
    for name, saved in state.items():
        now = current.get(name)
        if now is None:
            continue
        runs_on = (
            now.ndim > 0 and now.shape[1:] == saved.shape[1:] and name not in parameters and "." not in name
        )
        if runs_on and len(now) > rows and len(saved) >= rows:
            # A covariate's rows beyond the data are the user's to revise.
            now[:rows] = saved[:rows]
        elif now.shape == saved.shape:
            now.copy_(saved)
        elif runs_on:
            setattr(model, name, saved.to(now))
        else:
            raise ValueError(f"model's tensor {name!r} must have the saved shape {tuple(saved.shape)}")
