"""The HTML report. Every text passes through the template's escaping."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jinja2
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from torch import Tensor

import gvassm
from gvassm import plots
from gvassm._app.report import figures, tables
from gvassm._family.conditional import ConditionalStates
from gvassm._family.coupled import CoupledFactors
from gvassm._family.dynamic import DynamicFactors
from gvassm._posterior.chains import ChainDraws
from gvassm._posterior.posterior import result_of
from gvassm.plots._axes import spell
from gvassm.plots._digest import Digest
from gvassm.plots._panels import Rings

_MOST_SERIES, _MOST_PAIRS, _MOST_PARAMETERS, _MOST_TABLE_ROWS = 12, 6, 20, 1000


class Forecast(NamedTuple):
    draws: Tensor  # (draws, horizon, n) observations
    table: pd.DataFrame


@dataclass(frozen=True)
class About:
    """What the report says that the posterior does not know."""

    title: str
    commands: Sequence[str] = ()
    notes: Sequence[str] = ()
    cautions: Sequence[str] = ()
    shown: Sequence[str] = ()  # the series to draw; by default the report chooses
    degrees: bool = False
    has_exposure: bool = False
    outlines: Sequence[Rings] = ()  # of each site, if a map was given


@dataclass(frozen=True)
class Block:
    """A paragraph, with the picture or the table that it explains."""

    text: str
    picture: str | None = None
    table: pd.DataFrame | None = field(default=None, compare=False)
    kind: str = ""  # "caveat", or "folded" for a table that opens on a click


def number(value: float) -> str:
    if math.isnan(value):
        return ""
    return f"{value:,.0f}" if 100 <= abs(value) < 1e9 else f"{value:.3g}"


def kind_of_answer(posterior: gvassm.Posterior) -> str:
    if isinstance(draws := result_of(posterior).draws, ChainDraws):
        return "These are exact draws: {} Markov chains of {:,} each.".format(*draws.chains.statics.shape[:2])
    checked = " It passed its own check." if posterior.doubts == () else ""
    return f"This is a variational approximation, not exact draws.{checked}"


def sds_are_too_small(posterior: gvassm.Posterior) -> bool:
    """Whether the static parameters are independent of the states."""
    return not (posterior.refined or isinstance(posterior.approximation, CoupledFactors | ConditionalStates))


def convergence_verdict(posterior: gvassm.Posterior) -> str:
    if posterior.refined:
        if posterior.converged:
            return "The chains agree, and reached their target of effective draws."
        return "The chains did not pass their checks, so the estimates are rough."
    steps = f"{posterior.steps:,} steps"
    if posterior.converged:
        return f"The ELBO settled within {steps}."
    return {
        "interrupted": f"The fit was interrupted after {steps}, so its estimates may be far off.",
        "non-finite steps": f"The fit failed after {steps}. This is the last good fit, and may be far off.",
    }.get(posterior.stop_reason, f"The ELBO had not settled after {steps}, so the estimates may be far off.")


def scalar_parameters(table: pd.DataFrame) -> pd.DataFrame:
    """The rows of `tables.parameters` that are a whole parameter each."""
    alone = table[~table["parameter"].duplicated(keep=False)]
    return alone.drop(columns=[title for title in table if title.startswith("entry")])


class _Sections:
    def __init__(self, digest: Digest, about: About, forecast: Forecast | None) -> None:
        self.digest, self.about, self.forecast = digest, about, forecast
        self.shown, self.choice = self._choose_series()

    def _choose_series(self) -> tuple[list[int], str]:
        digest, n = self.digest, len(self.digest.series)
        if self.about.shown:
            names = list(map(spell, digest.series))
            return [names.index(name) for name in self.about.shown], ""
        if n <= _MOST_SERIES:
            return list(range(n)), ""
        order, which = np.arange(n), f"the first {_MOST_SERIES} of the {n:,} series"
        if digest.holds_counts:
            order = np.argsort(-np.nansum(digest.observed, 0), kind="stable")
            which = f"the {_MOST_SERIES} of the {n:,} series with the highest totals"
        return order[:_MOST_SERIES].tolist(), f" These are {which}; --show NAME picks others."

    def _picture(self, text: str, draw: Callable[..., Figure], *arguments: object) -> Block:
        return Block(text, figures.as_uri(draw(self.digest, *arguments)))

    def _each_series(self, text: str, plot: figures.Plot, *arguments: object) -> Block:
        return self._picture(text + self.choice, partial(figures.each_series, plot), self.shown, *arguments)

    def convergence(self) -> list[Block]:
        digest = self.digest
        text = (
            "The fit raises the ELBO, a lower bound on the log evidence. A level trace shows that the "
            "optimiser is done, not that the model or the approximation is right."
        )
        if digest.refined:
            text = (
                "A variational fit guided the chains, and its errors do not carry over to them. "
                "A parameter's ess is its effective number of draws, and an r_hat near 1 shows that the "
                "chains agree. Neither shows that the model is right. The plot is of that fit's ELBO."
            )
        if digest.skipped_steps:
            text += f" {digest.skipped_steps:,} steps gave an unusable gradient, and were skipped."
        drawable = bool(digest.trace.isfinite().any())
        return [self._picture(text, figures.convergence) if drawable else Block(text)]

    def parameters(self) -> list[Block]:
        table = tables.parameters(self.digest)
        if table.empty:
            return [Block("The model has no static parameters.")]
        caveat = (
            "The standard deviations of static parameters are too small, at times tenfold or more, and their "
            "intervals too narrow: the approximation treats them as independent of the states. Read them as "
            "rough point estimates, and test no hypothesis with them. In Python, "
            "posterior.corrected_sd(name) gives a better sd."
        )
        if not sds_are_too_small(self.digest):
            caveat = ""
        if not self.digest.refined and isinstance(self.digest.approximation, CoupledFactors):
            caveat = (
                "The approximation ties the states to a few small parameters, named at the foot of this "
                "page. Their means can still be off by more than an sd, and the other parameters' sds are "
                "too small."
            )
        blocks, scalars = [Block(caveat, kind="caveat")] * bool(caveat), scalar_parameters(table)
        if meanings := self.digest.description.meanings:
            scalars = scalars.assign(meaning=scalars["parameter"].map(meanings).fillna(""))
        if len(scalars):
            points = " A row with only a mean is a point estimate." if scalars["sd"].isna().any() else ""
            blocks.append(Block(f"parameters.csv has every entry of every parameter.{points}", table=scalars))
        statics = self.digest.layout.statics
        if names := [static.name for static in statics if math.prod(static.shape) == 1][:_MOST_PARAMETERS]:
            blocks.append(self._picture("", figures.scalars, names))
        sizes = [(static.name, static.shape[0]) for static in statics if len(static.shape) == 1]
        if vectors := dict([pair for pair in sizes if pair[1] > 1][:4]):
            text = "Medians, with 50% and 90% intervals."
            if max(vectors.values()) > 40:
                text += " Long vectors are sorted, and only some of their entries are named."
            blocks.append(self._picture(text, figures.vectors, vectors))
        return blocks

    def states(self) -> list[Block]:
        digest, entries = self.digest, self.digest.layout.sites
        if digest.intensity is None and entries <= _MOST_SERIES:
            return [self._picture("Each entry of the state, given all the data.", figures.states)]
        if digest.intensity is None:
            text = "The posterior mean of each entry of the state. states.csv has the intervals."
            return [self._picture(text, figures.heat_map, entries)]
        unit = " for each unit of exposure" if self.about.has_exposure else ""
        text = f"Intensity is the expected count{unit}. These are posterior medians, on a logarithmic scale."
        blocks = [self._picture(text, figures.heat_map, len(digest.series))]
        if digest.intensity.coordinates is not None:
            text = "The same at evenly spaced times, from the first to the last."
            blocks.append(self._picture(text, figures.maps, self.about.degrees, self.about.outlines))
        return blocks

    def volatilities(self) -> list[Block]:
        text = (
            "Each return's standard deviation, in the file's own units and for one row's length of time, "
            f"from {self.digest.covariance_draws:,} draws."
        )
        return [self._each_series(text, plots.volatility)]

    def correlations(self) -> list[Block]:
        pairs = itertools.combinations(self.shown if len(self.shown) > 1 else range(2), 2)
        text = "Some pairs through time. correlations.csv has them all."
        return [
            self._picture("Posterior means at the last time.", figures.correlation_matrix),
            self._picture(text, figures.correlations, list(itertools.islice(pairs, _MOST_PAIRS))),
        ]

    def fitted(self) -> list[Block]:
        digest = self.digest
        text = (
            f"The bands hold 50% and 90% of {digest.replicate_draws:,} replicates. The fit has seen "
            "these data, so a close match does not show that it forecasts well."
        )
        blocks = [self._each_series(text, plots.fitted)]
        if not digest.has_covariance:
            fit = "their median expected counts" if digest.intensity else "the means of their replicates"
            text = f"Observations of all series (20,000 at most) against {fit}."
            blocks.append(self._picture(text, figures.scatter))
        return blocks

    def forecasts(self) -> list[Block]:
        if self.forecast is None:
            return [Block("There is no forecast: the caution at the top says why.")]
        draws, table = self.forecast
        text = f"From {len(draws):,} simulated paths."
        if caveat := self.digest.description.forecast_caveat:
            text += f" {caveat}"
        first = table.head(_MOST_TABLE_ROWS)
        title = "The table" + (
            f": the first {len(first):,} rows of forecasts.csv" if len(first) < len(table) else ""
        )
        return [
            self._each_series(text, plots.forecast, {"observation": draws}),
            Block(title, table=first.astype({"horizon": str}), kind="folded"),
        ]


def _sentence(text: str) -> str:
    return f"{text[:1].upper()}{text[1:].rstrip('.')}."


def _facts(digest: Digest) -> dict[str, str]:
    times, layout, q = digest.times, digest.layout, digest.approximation
    factors = {"Factors": str(q.factors)} if isinstance(q, DynamicFactors) else {}
    return {
        "Model": digest.result.facts.class_name,
        "Times": f"{len(times):,}, from {spell(times[0])} to {spell(times[-1])}",
        "Series": f"{len(digest.series):,}",
        "Missing values": f"{int(np.isnan(digest.observed).sum()):,}",
        "Unknowns": f"{layout.size:,}",
        "Answer": "exact draws" if digest.refined else "approximation",
    } | factors


def render(digest: Digest, about: About, forecast: Forecast | None, can_replicate: bool) -> str:
    make = _Sections(digest, about, forecast)
    wanted = {"Convergence": make.convergence, "Parameters": make.parameters}
    if not digest.has_covariance:
        wanted["Intensity" if digest.intensity else "State"] = make.states
    else:
        wanted["Volatilities"] = make.volatilities
        if len(digest.series) > 1:
            wanted["Correlations"] = make.correlations
    if can_replicate:
        wanted["Fitted against observed"] = make.fitted
    wanted["Forecasts"] = make.forecasts
    with figures.styled():
        sections = {title: blocks() for title, blocks in wanted.items()}
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("gvassm._app.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = number
    return environment.get_template("report.html").render(
        about=about,
        facts=_facts(digest),
        verdict=f"{kind_of_answer(digest)} {convergence_verdict(digest)}",
        converged=digest.converged and not digest.doubts,
        doubts=[_sentence(f"in doubt: {doubt}") for doubt in digest.doubts or ()],
        notes=[_sentence(note) for note in dict.fromkeys([*digest.variational.notes, *digest.notes])],
        refined=digest.refined,
        sections=sections,
        version=gvassm.__version__,
    )
