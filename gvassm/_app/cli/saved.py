"""`gvassm forecast` and `gvassm update`, which go on from the fit in a folder."""

import dataclasses
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import torch

import gvassm
from gvassm import Posterior
from gvassm._app.cli import console, outputs
from gvassm._app.cli import folder as files
from gvassm._app.cli.console import Refusal, say, show_notes
from gvassm._app.cli.fitting import announce
from gvassm._app.cli.folder import Folder, Settings
from gvassm._app.cli.job import Job, Prepared, blamed, command_line, run
from gvassm._app.cli.own_model import OwnModel, added_rows, load_data
from gvassm._app.cli.refining import Refining
from gvassm._app.readers import ReadOptions, read_future_exposure, read_new_rows
from gvassm._app.report.page import convergence_verdict
from gvassm._modeling import labels as labelling
from gvassm._modeling.model import joint_of
from gvassm._posterior.posterior import result_of
from gvassm.models._registry import BUILT_IN

_BUILT_IN = [entry.command for entry in BUILT_IN.values()]
_OF_COUNTS = [entry.command for entry in BUILT_IN.values() if entry.reads_counts]


class Opened(NamedTuple):
    posterior: Posterior
    table: pd.DataFrame  # the data as they were read


def _checked_settings(folder: Folder, own: OwnModel | None, **count_files: str | None) -> Settings:
    settings = folder.settings()
    if settings.model in _BUILT_IN and own is not None:
        raise Refusal(f"{folder.path} holds a fit of the {settings.model} model, so leave out --model", 2)
    if settings.model not in _BUILT_IN and own is None:
        raise Refusal(
            f"{folder.path} holds a fit of your own model, whose code runs only if you name it: give --model "
            f"FILE.py:ClassName (the folder says {settings.model!r})",
            2,
        )
    for option, path in count_files.items():
        if path is not None and settings.model not in _OF_COUNTS:
            raise Refusal(f"--{option} serves the {' or '.join(_OF_COUNTS)} model only", 2)
    return settings


def _open(folder: Folder, settings: Settings, own: OwnModel | None) -> Opened:
    posterior = gvassm.load(folder / files.FIT)
    if own is None:
        return Opened(
            posterior, pd.DataFrame(posterior.observations.numpy(), posterior.times, posterior.series)
        )
    if (fitted := result_of(posterior).facts.class_name) != own.load().__name__:
        raise Refusal(f"{folder.path} holds a fit of {fitted}, not of {own.name}")
    table = load_data(folder / files.DATA)
    model = own.build(table, settings.fitting["seed"])
    if len(model.observations) != len(posterior.observations):
        raise Refusal(
            f"{own.name} makes other rows of {folder / files.DATA} than {folder / files.FIT} has: fit again"
        )
    with own.blamed():
        return Opened(gvassm.load(folder / files.FIT, model), table)


def forecast(
    directory: Path,
    own: OwnModel | None,
    horizon: int,
    draws: int | None,
    seed: int,
    show: tuple[str, ...],
    exposure: str | None,
) -> None:
    if console.rank():
        return
    folder = Folder(directory)
    _checked_settings(folder, own, exposure=exposure)
    with folder.locked():
        settings = folder.settings()
        posterior = _open(folder, settings, own).posterior
        assert posterior.model is not None
        notes: list[str] = []
        settings.forecast = {"horizon": horizon, "draws": draws, "seed": seed}
        settings.forecast |= {"commands": [command_line()], "notes": notes}
        settings.shown = list(show) or settings.shown
        outputs.check(posterior.model, settings)
        if not posterior.converged:
            say(f"warning: {convergence_verdict(posterior)}")
        covariates = None
        if exposure is not None:
            if not settings.has_exposure:
                raise Refusal("--exposure needs a fit that was made with exposures", 2)
            times, options = (
                labelling.extend(posterior.times, horizon),
                ReadOptions.from_dict(settings.reading),
            )
            covariates = {"exposure": read_future_exposure(exposure, times, posterior.series, options, notes)}
            show_notes(notes)
        with blamed(own):
            outputs.publish(folder, posterior, settings, only_forecast=True, covariates=covariates)
        outputs.announce(folder, dataclasses.replace(settings, files=[files.FORECASTS, files.REPORT]))


def update(
    directory: Path,
    new_rows: str,
    own: OwnModel | None,
    *,
    out: Path | None,
    overwrite: bool,
    exposure: str | None,
    coordinates: str | None,
    steps: int | None,
    time_limit: float | None,
    seed: int,
    device: torch.device,
    reading: ReadOptions,
) -> None:
    source = Folder(directory)
    _checked_settings(source, own, exposure=exposure, coordinates=coordinates)

    def prepare() -> Prepared:
        settings = source.settings()
        posterior, table = _open(source, settings, own)
        model, effort = posterior.model, None
        assert model is not None
        if settings.has_exposure and (intensity := joint_of(model).describe().intensity):
            effort = intensity.exposure.numpy()
        new = read_new_rows(
            new_rows,
            table,
            ReadOptions.from_dict(settings.reading).overridden_by(reading),
            counts=settings.model in _OF_COUNTS,
            previous_exposure=effort,
            exposure=exposure,
            coordinates=coordinates,
            last_levels=settings.last_levels,
            given=reading,
        )
        announce(new)
        rows: Any = new.values
        covariates: dict[str, Any] = {} if new.exposure is None else {"exposure": new.exposure}
        whole = None
        if own is not None:
            whole, first_seed = pd.concat([table, new.values]), settings.fitting["seed"]
            rows, covariates = added_rows(own.build(table, first_seed), own.build(whole, first_seed))
        settings.notes += new.notes
        settings.cautions += [caution for caution in new.cautions if caution not in settings.cautions]
        settings.last_levels = new.last_levels
        settings.commands.append(command_line())
        settings.forecast = {name: settings.forecast[name] for name in ("horizon", "draws", "seed")}
        fit = partial(
            posterior.variational.to(device).update, rows, covariates=covariates, steps=steps, seed=seed
        )
        return Prepared(settings, model, fit, Refining(time_limit, steps, seed), whole)

    def reopen() -> Posterior:
        return _open(source, source.settings(), own).posterior

    in_place = out is None or out.resolve() == directory.resolve()
    inputs: list[str | Path | None] = [new_rows, exposure, coordinates, own.file if own else None]
    options = {"update": "" if in_place else source.settings().job, "steps": steps, "seed": seed}
    job = Job(out or directory, overwrite, device, inputs, options | reading.to_dict(), own)
    run(dataclasses.replace(job, reopen=reopen) if in_place else job, prepare)
