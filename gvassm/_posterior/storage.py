"""What a saved fit holds. docs/saving.md describes the format, which every later version must still read."""

import math
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from gvassm._core import container
from gvassm._family.family import Family, restore_family, transport_for
from gvassm._family.transport import Transport
from gvassm._inference.record import Record
from gvassm._modeling import labels as labelling
from gvassm._modeling.data import Panel
from gvassm._modeling.joint import Joint
from gvassm._modeling.layout import Layout
from gvassm._modeling.model import StateSpaceModel, joint_of
from gvassm._modeling.target import Target
from gvassm._posterior.chains import ChainDraws
from gvassm._posterior.draws import Draws, FamilyDraws
from gvassm._posterior.result import ModelFacts, Result
from gvassm.models._registry import BUILT_IN

NAME_IN_FOLDER = "fit.safetensors"
_SAVED_RECORD = ("converged", "stop_reason", "seed", "failure", "notes", "doubts")


def _file(path: str | os.PathLike) -> Path:
    return Path(path) / NAME_IN_FOLDER if Path(path).is_dir() else Path(path)


def _fingerprint(joint: Joint, q: Transport) -> float | None:
    value = Target(joint).fingerprint(q.mean)
    return value if math.isfinite(value) else None


def _entries(record: Record) -> dict[str, Any]:
    return {name: getattr(record, name) for name in _SAVED_RECORD}


def _record(entries: dict[str, Any], trace: Tensor) -> Record:
    fields: Any = {name: tuple(x) if isinstance(x, list) else x for name, x in entries.items()}
    return Record(trace, **fields)


def save(result: Result, path: str | os.PathLike) -> None:
    joint, draws, record, facts = result
    q, (more, more_tensors) = result.approximation, draws.stored()
    built_in = next((name for name, x in BUILT_IN.items() if joint and type(joint.model) is x.model), None)
    own, settings = BUILT_IN[built_in].saved(joint.model) if joint and built_in else (facts.state, {})
    probe = facts.fingerprint if joint is None else _fingerprint(joint, q)
    description = {
        "model": {"class": facts.class_name, "built_in": built_in, "settings": settings, "probe": probe},
        "family": asdict(q.family),
        "layout": q.layout.to_json(),
        "labels": [None if index is None else labelling.encode(index) for index in facts.data[1:]],
        "series_axes": facts.series_axes,
        "record": _entries(record),
    }
    if isinstance(draws, ChainDraws):
        description["fit_record"] = _entries(draws.fit_record)
    tensors = {"data": facts.data.values, "trace": record.trace}
    tensors |= container.under("approximation", q.state_dict()) | container.under("model", own)
    container.write(_file(path), "fit", description | more, tensors | more_tensors)


def load(path: str | os.PathLike, model: StateSpaceModel | None) -> Result:
    description, tensors = container.read(_file(path), "fit")
    try:
        fit = _rebuild(description, tensors)
    except (KeyError, TypeError, RuntimeError, IndexError) as error:
        raise ValueError(
            f"{_file(path)} is not a whole gvassm fit ({type(error).__name__}: {error})"
        ) from error
    return fit if model is None else _with_model(fit, model)


def _rebuild(description: dict[str, Any], tensors: dict[str, Tensor]) -> Result:
    labels = [None if index is None else labelling.decode(index) for index in description["labels"]]
    data, own, about = (
        Panel(tensors["data"], *labels),
        container.within("model", tensors),
        description["model"],
    )
    family, layout = Family(**description["family"]), Layout.from_json(description["layout"])
    q = restore_family(family, layout, data.values, container.within("approximation", tensors))
    joint = None
    if about["built_in"]:
        joint = joint_of(BUILT_IN[about["built_in"]].restored(data, own, about["settings"]))
        joint.prepare()
        transport_for(joint, q)
    axes = {name: tuple(listed) for name, listed in description["series_axes"].items()}
    facts = ModelFacts(about["class"], data, axes, {} if joint else own, about["probe"])
    draws: Draws = FamilyDraws(q)
    if "chains" in description:
        fit_record = _record(description["fit_record"], tensors["trace"])
        draws = ChainDraws.restored(q, description["chains"], tensors, fit_record)
    return Result(joint, draws, _record(description["record"], tensors["trace"]), facts)


def _with_model(fit: Result, model: StateSpaceModel) -> Result:
    """Attaches a copy of the user's model, with the saved data and point estimates."""
    if not isinstance(model, StateSpaceModel):
        raise TypeError(f"model must be an instance of a gvassm.StateSpaceModel, not {model!r}")
    given = joint_of(model)
    saved = fit.facts.data
    ours = given.data.to(saved.values).nan_to_num(math.inf)
    if not torch.equal(ours, saved.values[: len(ours)].nan_to_num(math.inf)):
        raise ValueError(
            "model holds other data than the fit was made from: build it on those, or their first rows"
        )
    added = len(saved.values) - len(ours)
    joint = (given.with_covariates({}, added, observed=False) if added else given).with_data(saved)
    joint.model.to(dtype=saved.values.dtype)
    joint.prepare()
    transport_for(joint, fit.approximation)
    _restore_state(joint, fit.facts.state)
    then, now = fit.facts.fingerprint, _fingerprint(joint, fit.approximation)
    if then is not None and (now is None or not math.isclose(now, then, rel_tol=1e-4, abs_tol=1e-2)):
        raise ValueError(
            f"model is not the one that was fitted: its log joint at the posterior mean is {now}, "
            f"and was {then}. Its priors, code or covariates have changed"
        )
    joint.declare(was_fitted=True)
    return fit._replace(joint=joint, draws=fit.draws.to(joint.data.device))


@torch.no_grad()
def _restore_state(joint: Joint, state: dict[str, Tensor]) -> None:
    model = joint.model
    parameters = dict(model.named_parameters())
    for name in parameters.keys() - state.keys():
        raise ValueError(f"model has a parameter {name!r} that the saved fit lacks")
    current, rows = ModelFacts.of(joint).state, len(joint.data)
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
