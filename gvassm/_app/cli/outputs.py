"""Everything that follows from a saved fit: the forecast, the tables, the report and the printed summary."""

import json
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import click
import pandas as pd
import torch

from gvassm import Posterior, StateSpaceModel
from gvassm._app.cli import folder as files
from gvassm._app.cli.console import Refusal, describe, one_line, say
from gvassm._app.cli.folder import Folder, Settings
from gvassm._app.readers.read_options import listing, quote
from gvassm._app.report import page, tables
from gvassm._core.memory import require_memory
from gvassm._modeling import labels as labelling
from gvassm._modeling.model import joint_of
from gvassm.plots._axes import spell
from gvassm.plots._digest import Band, Digest, forecast_draws

_BYTES_A_TABLE_ROW = 300
_MOST_PRINTED_ROWS = 20
_LARGEST_COUNT = 2.0**63


def _draws(model: StateSpaceModel, settings: Settings) -> int:
    return settings.forecast["draws"] or forecast_draws(joint_of(model).layout.size)


def check(model: StateSpaceModel, settings: Settings) -> None:
    """Refuses now what would otherwise fail only after the fit."""
    joint = joint_of(model)
    layout, n, columns = joint.layout, joint.data.shape[1], joint.panel.columns
    horizon, draws = settings.forecast["horizon"], _draws(model, settings)
    numbers = n + layout.sites * len(layout.panels) + n * n * joint.describe().has_covariance
    needed = horizon * (2 * draws * numbers * joint.data.element_size() + n * _BYTES_A_TABLE_ROW)
    job = f"forecasting {horizon:,} rows with {draws:,} draws"
    require_memory(needed, job, torch.device("cpu"), "Give a smaller --horizon, or fewer --draws")
    names = list(map(spell, range(n) if columns is None else columns))
    for name in settings.shown:
        if name not in names:
            raise Refusal(f"--show names {quote(name)}, but the series are {listing(names)}")


def _forecast(
    digest: Digest, settings: Settings, covariates: Mapping[str, Any] | None, cautions: list[str]
) -> page.Forecast:
    assert digest.model is not None
    horizon, draws = settings.forecast["horizon"], _draws(digest.model, settings)
    say(f"Forecasting {horizon:,} ahead with {draws:,} draws")
    paths = digest.forecast(horizon, draws, covariates=covariates, seed=settings.forecast["seed"])
    observations = paths["observation"]
    if digest.intensity is not None and (huge := observations >= _LARGEST_COUNT).any():
        observations = observations.masked_fill(huge, _LARGEST_COUNT)
        cautions.append(
            f"{int(huge.flatten(1).any(1).sum()):,} of the forecast's {draws:,} paths grow beyond any count, "
            "so its later means and sds say nothing. Use its quantiles, or a shorter horizon."
        )
        say(f"warning: {cautions[-1]}")
    if (lost := ~observations.isfinite()).any():
        first = int(lost.any(2).any(0).nonzero()[0]) + 1
        remedy = f"give a --horizon below {first}" if first > 1 else "fit for longer"
        raise Refusal(f"some simulated paths overflow {first:,} ahead: {remedy}")
    table = tables.forecasts(digest, labelling.extend(digest.times, horizon), Band.of(observations))
    return page.Forecast(observations, table)


def publish(
    folder: Folder,
    posterior: Posterior,
    settings: Settings,
    *,
    only_forecast: bool = False,
    covariates: Mapping[str, Any] | None = None,
) -> None:
    """Writes the tables and the report. `only_forecast` keeps the other tables, and needs a forecast."""
    digest = Digest.of(posterior if posterior.observations.is_cpu else posterior.to("cpu"))
    cautions, notes = list(settings.cautions), [*settings.notes, *settings.forecast.get("notes", ())]

    def attempt(work: Callable[[], Any], lack: str) -> Any:
        """A model that cannot simulate still deserves the rest of its report."""
        try:
            return work()
        except Exception as error:
            cautions.append(one_line(f"There is no {lack}: {describe(error)}"))
            say(f"warning: there is no {lack}: {describe(error)}")
            return None

    predict = partial(_forecast, digest, settings, covariates, cautions)
    forecast = predict() if only_forecast else attempt(predict, "forecast")
    say("Writing the tables and the report")
    can_replicate = attempt(lambda: digest.replicated(0), "comparison with the data") is not None
    if settings.has_exposure and covariates is None:
        notes.append("The forecast takes each site's exposure to stay at its latest positive value.")

    wanted = {files.PARAMETERS: tables.parameters, files.STATES: tables.states}
    if digest.has_covariance and len(digest.series) > 1:
        wanted[files.CORRELATIONS] = tables.correlations
    if can_replicate and not digest.has_covariance:
        wanted[files.FITTED] = tables.fitted
    for name, make in wanted.items():
        if not (only_forecast and (folder / name).exists()):
            _write(folder, settings, name, partial(tables.write_csv, make(digest)))
    if forecast is not None:
        _write(folder, settings, files.FORECASTS, partial(tables.write_csv, forecast.table))

    commands = [*settings.commands, *settings.forecast.get("commands", ())]
    outlines = [json.loads(rings) for rings in settings.outlines]
    about = page.About(
        settings.title,
        commands,
        notes,
        cautions,
        settings.shown,
        settings.degrees,
        settings.has_exposure,
        outlines,
    )
    html = page.render(digest, about, forecast, can_replicate)
    _write(folder, settings, files.REPORT, lambda path: path.write_text(html, "utf-8", "replace"))

    if only_forecast:
        _print_table(forecast.table.drop(columns="horizon"))
    else:
        click.echo(f"{page.kind_of_answer(digest)} {page.convergence_verdict(digest)}")
        scalars = page.scalar_parameters(tables.parameters(digest))
        if len(scalars):
            _print_table(scalars)
            if page.sds_are_too_small(digest):
                click.echo("The sds of these parameters are too small, and their intervals too narrow.")


def _write(folder: Folder, settings: Settings, name: str, writer: Callable[[Path], object]) -> None:
    if name not in settings.files and (folder / name).exists():
        raise Refusal(f"{folder / name} is not gvassm's, and is in the way: move it")
    settings.files = sorted({*settings.files, name})
    folder.save(settings)
    folder.write(name, writer)


def _print_table(table: pd.DataFrame) -> None:
    shown = table.head(_MOST_PRINTED_ROWS).map(
        lambda x: page.number(x) if isinstance(x, float) else one_line(x)
    )
    click.echo(shown.to_string(index=False))
    if len(table) > len(shown):
        click.echo(f"... and {len(table) - len(shown):,} more rows")


def announce(folder: Folder, settings: Settings) -> None:
    click.echo(one_line(f"Wrote {', '.join(settings.files)} in {folder.path}"))
    click.echo(f"Report: {(folder / files.REPORT).resolve().as_uri()}")
