"""`gvassm fit`: from files to each kind of model."""

import json
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

import gvassm
from gvassm._app.cli.console import say, show_cautions, show_notes
from gvassm._app.cli.folder import Settings
from gvassm._app.cli.job import Job, Prepared, command_line, run
from gvassm._app.cli.own_model import OwnModel
from gvassm._app.cli.refining import Refining
from gvassm._app.readers import Dataset, ReadOptions, read_counts, read_panel
from gvassm._app.readers.read_options import count
from gvassm.models import PoissonDiffusion, WishartVolatility
from gvassm.plots._axes import spell

DEFAULT_HORIZON = 4
_DECAY_BETWEEN_NEIGHBOURS = 4.0  # the paper's, whose cells lie one unit apart
_PERCENT_SDS = (0.2, 100.0)


@dataclass(frozen=True)
class Request:
    """The options that every kind of fit takes."""

    out: Path
    overwrite: bool = False
    factors: int | None = None
    steps: int | None = None
    time_limit: float | None = None
    seed: int = 0
    device: torch.device = torch.device("cpu")  # noqa: RUF009
    horizon: int = DEFAULT_HORIZON
    draws: int | None = None
    show: tuple[str, ...] = ()
    reading: ReadOptions = ReadOptions()  # noqa: RUF009

    def fitting(self, **more: Any) -> dict[str, Any]:
        return {"factors": self.factors, "steps": self.steps, "seed": self.seed, **more}

    def job(
        self, model: str, inputs: list[str | Path | None], own: OwnModel | None = None, **more: Any
    ) -> Job:
        options = {"model": model, **self.fitting(**more), **self.reading.to_dict()}
        return Job(self.out, self.overwrite, self.device, inputs, options, own)

    def prepared(
        self, model: gvassm.StateSpaceModel, settings: Settings, table: pd.DataFrame | None = None
    ) -> Prepared:
        settings.commands, settings.shown = [command_line()], list(self.show)
        settings.fitting |= self.fitting(device=str(self.device))
        settings.forecast = {"horizon": self.horizon, "draws": self.draws, "seed": self.seed}
        family = None if self.factors is None else gvassm.Family(self.factors)
        fit = partial(gvassm.fit, model.to(self.device), family, steps=self.steps, seed=self.seed)
        return Prepared(settings, model, fit, Refining(self.time_limit, self.steps, self.seed), table)


def announce(data: Dataset) -> None:
    show_notes(data.notes)
    show_cautions(data.cautions)
    times, series = data.values.index, data.values.shape[1]
    missing = int(data.values.isna().to_numpy().sum())
    span = f"{count(len(times), 'time')} from {spell(times[0])} to {spell(times[-1])}"
    say(
        f"Read {series:,} series at {span}" + (f", with {count(missing, 'missing value')}" if missing else "")
    )


def _settings(model: str, title: str, data: Dataset) -> Settings:
    return Settings(
        model,
        title,
        reading=data.options.to_dict(),
        notes=list(data.notes),
        cautions=list(data.cautions),
        last_levels=data.last_levels,
        outlines=[json.dumps(rings, separators=(",", ":")) for rings in data.outlines or ()],
        degrees=data.geographic,
        has_exposure=data.exposure is not None,
    )


def _decay(data: Dataset) -> float:
    """Measures distance in typical steps between neighbours, so that metres and miles give the same fit."""
    if data.coordinates is None or data.edges is None:
        return _DECAY_BETWEEN_NEIGHBOURS
    lengths = np.linalg.norm(np.diff(data.coordinates[data.edges], axis=1), axis=-1)
    return _DECAY_BETWEEN_NEIGHBOURS / (float(np.median(lengths[lengths > 0])) if lengths.any() else 1.0)


def diffusion(
    request: Request, counts: str, neighbours: str | None, coordinates: str | None, exposure: str | None
) -> None:
    def prepare() -> Prepared:
        data = read_counts(
            counts, request.reading, neighbours=neighbours, coordinates=coordinates, exposure=exposure
        )
        announce(data)
        model = PoissonDiffusion(
            data.values, data.edges, data.exposure, coordinates=data.coordinates, decay=_decay(data)
        )
        settings = _settings("diffusion", f"Diffusion of the counts in {Path(counts).name}", data)
        settings.fitting = {"decay": _decay(data)}
        return request.prepared(model, settings)

    run(request.job("diffusion", [counts, neighbours, coordinates, exposure]), prepare)


def _doubt_unit(returns: pd.DataFrame, unit: float | str | None, from_prices: bool) -> list[str]:
    """Whether the returns look like the percentages for which the prior is meant."""
    if from_prices or not (returns <= 0).any(axis=None):  # the reader makes percentages, or warns of prices
        return []
    typical = float(returns.std().median())
    if unit is None and (typical < _PERCENT_SDS[0] or typical > _PERCENT_SDS[1]):
        return [
            f"The returns have a typical sd of {typical:.3g}, and the model's prior is for percentages. "
            "Give --unit 0.01 for decimal returns, or --unit sd for any others."
        ]
    return []


def volatility(request: Request, returns: str, prefilter: bool, unit: float | str | None) -> None:
    def prepare() -> Prepared:
        data = read_panel(returns, request.reading, returns=True)
        announce(data)
        model = WishartVolatility(data.values, prefilter=prefilter, unit=unit or 1.0)
        settings = _settings("volatility", f"Volatility of the returns in {Path(returns).name}", data)
        settings.fitting = {"prefilter": prefilter, "unit": unit}
        show_cautions(doubts := _doubt_unit(data.values, unit, bool(request.reading.prices)))
        settings.cautions += doubts
        if unit != "sd":
            settings.notes.append(
                "The paper's prior can understate the volatility of a portfolio of strongly correlated "
                "returns. Compare a fit with --unit sd before you rely on it."
            )
        if prefilter:
            settings.notes.append("Each series has an AR(1) mean, so the first row serves only as a lag.")
        return request.prepared(model, settings)

    run(request.job("volatility", [returns], prefilter=prefilter, unit=unit), prepare)


def own_model(request: Request, own: OwnModel, path: str) -> None:
    def prepare() -> Prepared:
        own.load()
        data = read_panel(path, request.reading)
        announce(data)
        settings = _settings(f"{own.file}:{own.name}", f"{own.name} fitted to {Path(path).name}", data)
        return request.prepared(own.build(data.values, request.seed), settings, data.values)

    run(request.job(own.name, [path, own.file], own), prepare)
