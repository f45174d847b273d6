"""The options that several commands share."""

import dataclasses
import math
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import click
import torch

from gvassm._app.cli import checking
from gvassm._app.cli.own_model import OwnModel
from gvassm._app.cli.refining import DEFAULT_SECONDS
from gvassm._app.readers import ReadOptions

Decorator = Callable[[Any], Any]

_READING = {field.name: field.metadata for field in dataclasses.fields(ReadOptions)}
_COMMON = ("start", "end", "cumulative", "prices", "blank", "where")
_METAVARS = {"start": "TIME", "end": "TIME", "where": "COLUMN=VALUE"}
ONLY_FOR_COUNTS = ("exposure_column", "latitude_column", "longitude_column", "cell_size", "nearest")


def _reading_option(name: str) -> click.Option:
    about, names = _READING[name], [ReadOptions.flag(name), name]
    if about["type"] is bool:  # click 8.2.0 ignores a flag that is given a type.
        return click.Option(names, is_flag=True, help=about["help"])
    kind = click.Choice(about["choices"]) if about["choices"] else about["type"]
    return click.Option(
        names, type=kind, multiple=about["multiple"], metavar=_METAVARS.get(name), help=about["help"]
    )


class ReadingCommand(click.Command):
    """Takes the options of `ReadOptions`, less those in `without`, and passes them on as one, `reading`."""

    def __init__(self, *args: Any, without: tuple[str, ...] = (), **settings: Any) -> None:
        super().__init__(*args, **settings)
        self.params += [_reading_option(name) for name in _READING if name not in without]

    def invoke(self, ctx: click.Context) -> Any:
        given = {name: ctx.params.pop(name) for name in _READING if name in ctx.params}
        ctx.params["reading"] = ReadOptions(**given)
        return super().invoke(ctx)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        options = [option for option in self.get_params(ctx) if isinstance(option, click.Option)]
        records = [(option.name, option.get_help_record(ctx)) for option in options]
        rare = _READING.keys() - set(_COMMON)
        for title, is_rare in (
            ("Options", False),
            ("Reading the files (an ambiguous file's error names the one to give)", True),
        ):
            with formatter.section(title):
                formatter.write_dl(
                    [record for name, record in records if record and (name in rare) == is_rare]
                )


class _Whole(click.IntRange):
    name = "integer"


def _device(_: click.Context, __: click.Parameter, name: str) -> torch.device:
    try:
        device = torch.device(name)
    except RuntimeError:
        device = None
    if device is None or device.type not in ("cpu", "cuda"):
        raise click.BadParameter(f"{name!r} is not cpu, cuda or cuda:N.")
    if device.type == "cpu":
        return torch.device("cpu")
    index = int(os.environ.get("LOCAL_RANK", "0")) if device.index is None else device.index
    if index >= torch.cuda.device_count():
        raise click.BadParameter(f"torch sees {torch.cuda.device_count()} CUDA devices.")
    torch.cuda.set_device(index)
    return torch.device("cuda", index)


def _unit(_: click.Context, __: click.Parameter, text: str | None) -> float | str | None:
    if text is None or text == "sd":
        return text
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise click.BadParameter(f"{text!r} is neither a positive number nor 'sd'.")


def _seconds(_: click.Context, __: click.Parameter, seconds: float | None) -> float | None:
    if seconds is not None and not 0 <= seconds < math.inf:
        raise click.BadParameter(f"{seconds:g} is not a number of seconds, zero or more.")
    return seconds


def _periods(_: click.Context, __: click.Parameter, texts: tuple[str, ...]) -> tuple[float, ...] | str:
    if texts in ((), ("auto",), ("none",)):
        return () if "none" in texts else "auto"
    with suppress(ValueError):
        if all(2 <= float(text) < math.inf for text in texts):
            return tuple(map(float, texts))
    raise click.BadParameter(f"{', '.join(texts)!r} is not 'auto', 'none', or a number of rows from 2 up.")


def seconds(flag: str, help: str) -> Decorator:
    return click.option(flag, type=float, metavar="SECONDS", callback=_seconds, help=help)


def whole(flag: str, least: int, help: str, *name: str) -> Decorator:
    return click.option(flag, *name, type=_Whole(least), help=help)


def together(*options: Decorator) -> Decorator:
    def decorate(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def file(flag: str, help: str, multiple: bool = False) -> Decorator:
    """The reader checks the path, since "book.xlsx#sheet" is one too."""
    return click.option(flag, metavar="FILE", help=help, multiple=multiple)


def out(help: str, **settings: Any) -> Decorator:
    return together(
        click.option("--out", type=click.Path(path_type=Path), metavar="DIR", help=help, **settings),
        click.option("--overwrite", is_flag=True, help="Replace an earlier run in DIR. Other files stay."),
    )


def horizon(**settings: Any) -> Decorator:
    return together(
        click.option("--horizon", type=_Whole(1), help="Rows to forecast.", show_default=True, **settings),
        click.option("--draws", type=_Whole(2), help="Forecast paths (1,000; fewer for a large panel)."),
        click.option(
            "--show", multiple=True, metavar="NAME", help="A series to draw in the report; repeatable."
        ),
    )


directory = click.argument("directory", metavar="DIR", type=click.Path(True, file_okay=False, path_type=Path))
factors = click.option("--factors", type=_Whole(0), help="Dynamic factors in the approximation (4).")
steps = click.option("--steps", type=_Whole(1), help="Run this many steps, and not until the ELBO settles.")
time_limits = together(
    seconds(
        "--time-limit",
        f"For refining the fit to exact draws ({DEFAULT_SECONDS}, or 0 with --steps). 0 does not refine.",
    ),
    seconds(
        "--check-limit",
        f"For the out-of-sample check ({checking.DEFAULT_SECONDS}, or 0 with --steps). 0 makes none.",
    ),
)
period = click.option(
    "--period",
    multiple=True,
    metavar="ROWS|none",
    callback=_periods,
    help="The rows in a season's cycle, such as 52; repeatable. By default it comes from the dates.",
)
weights = file("--weights", "A portfolio's weight for each series, for its risk (by default, equal weights).")
seed = click.option("--seed", type=_Whole(0), default=0, show_default=True, help="Fixes the result.")
device = click.option("--device", default="cpu", callback=_device, help="cpu (the default), cuda or cuda:N.")
unit = click.option(
    "--unit",
    metavar="NUMBER|sd",
    callback=_unit,
    help="One percent in the file's units: 0.01 for decimal returns. 'sd' takes each series' own sd.",
)
model = click.option(
    "--model",
    "own",
    metavar="FILE.py:CLASS",
    callback=lambda _, __, spelling: None if spelling is None else OwnModel(spelling),
    help="Your own model, if the fit is of one. The file is run.",
)
