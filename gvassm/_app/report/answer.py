"""The top of the report: the answer in a few sentences, how far to trust it, and what was read."""

from typing import NamedTuple

import numpy as np

import gvassm
from gvassm._app.readers.weights import ROUNDING_OF_WEIGHTS
from gvassm._app.report import scoring
from gvassm._app.report.parts import About, Forecast, listed, number, sentence
from gvassm._app.report.scoring import Finding
from gvassm._posterior.chains import ChainDraws
from gvassm._posterior.posterior import result_of
from gvassm.plots._axes import spell
from gvassm.plots._digest import Digest

SURE = 0.95  # the chance from which a series is said to rise, or to fall
_LIKELY = 0.8
_FEWEST_PATHS = 1000  # which leave ten beyond the 99% value at risk
_FEWEST_RETURNS, _UNDERSTATED = 30, 1.1
_BEYOND_THE_DATA = 10  # times the largest total that was observed


class Trust(NamedTuple):
    heading: str
    is_good: bool
    findings: list[Finding]


def kind_of_answer(posterior: gvassm.Posterior) -> str:
    if isinstance(draws := result_of(posterior).draws, ChainDraws):
        chains = "{} Markov chains of {:,} each".format(*draws.chains.statics.shape[:2])
        return (
            f"These are exact draws: {chains}." if posterior.converged else f"These are draws from {chains}."
        )
    verdict = " It passed its own check." if posterior.doubts == () else ""
    return f"This is an approximation, not exact draws.{verdict}"


def convergence_verdict(posterior: gvassm.Posterior) -> str:
    if posterior.refined:
        if posterior.converged:
            return "The chains agree, and reached their target of effective draws."
        return "The chains fell short of their checks, so the estimates are rough."
    steps = f"{posterior.steps:,} steps"
    if posterior.converged:
        return f"The fit settled within {steps}."
    return {
        "interrupted": f"The fit was interrupted after {steps}, so its estimates may be far off.",
        "non-finite steps": f"The fit failed after {steps}. This is the last good fit, and may be far off.",
    }.get(posterior.stop_reason, f"The fit had not settled after {steps}, so its estimates may be far off.")


def noun(digest: Digest) -> str:
    """What the columns are."""
    return "sites" if digest.intensity else "series"


def _percent(chance: float) -> str:
    return "over 99%" if chance > 0.99 else f"{chance:.0%}"


def explodes(forecast: Forecast) -> bool:
    """Whether a few paths of returns make up most of their sd, which is 0.3 of a normal's 90% interval."""
    return bool((forecast.totals["sd"] > forecast.totals["95%"] - forecast.totals["5%"]).any())


def _adds_to_one(digest: Digest) -> bool:
    return bool(abs(digest.weights.sum() - 1) <= ROUNDING_OF_WEIGHTS)


def _forecast(digest: Digest, forecast: Forecast) -> list[str]:
    rows, n = [row for _, row in forecast.totals.iterrows()], len(digest.series)
    first, step = rows[0], digest.step.name
    if forecast.risk is not None:
        risk = forecast.risk.iloc[0]
        what = digest.total_name if n == 1 else f"the {digest.total_name.lower()}"
        when = f"For the next {step} ({first['time']}), {what} has"
        at_risk = f"a 5% chance of losing more than {number(risk['value_at_risk'])} (the value at risk)"
        if explodes(forecast):
            return [f"{when} {at_risk}. Its volatility and expected shortfall cannot be given."]
        usual = number(np.median(digest.band("overall").quantiles[2]))
        unit = "in the returns' own units" if _adds_to_one(digest) else "on the scale of your weights"
        return [
            f"{when} a volatility of {number(first['sd'])}, {unit}; its typical value in "
            f"the data was {usual}.",
            f"There is {at_risk}, and such a loss would average {number(risk['expected_shortfall'])} (the "
            "expected shortfall).",
        ]
    what = f"the {'total over' if digest.holds_counts else 'mean of'} all {n:,} {noun(digest)}"
    spread = first["95%"] - first["5%"]
    figures = [
        "{} (90% interval {} to {})".format(*(number(x[level], spread) for level in ("50%", "5%", "95%")))
        for x in rows
    ]
    text = (
        f"For the next {step} ({first['time']}), the forecast of "
        f"{what if n > 1 else spell(digest.series[0])} "
    )
    said = [f"{text}is {figures[0]}."]
    if len(rows) > 1:
        said.append(f"For {rows[-1]['time']}, {digest.step.several(len(rows))} ahead, it is {figures[-1]}.")
    totals, complete = digest.observed_total
    if np.isfinite(totals[-1]):
        lacking = (
            "" if complete[-1] else f", with {int(np.isnan(digest.observed[-1]).sum()):,} of them missing"
        )
        said.append(f"The latest, for {spell(digest.times[-1])}, was {number(totals[-1], spread)}{lacking}.")
    return said


def _direction(digest: Digest) -> list[str]:
    chances, n = (digest.changes > 0).mean(0), len(digest.series)
    falls, level = (digest.changes < 0).mean(0), digest.level_name
    stretch, overall = digest.step.several(digest.span), "overall " * (n > 1)
    if max(chances[-1], falls[-1]) < _LIKELY:
        said = [f"The {overall}{level} shows no clear change over the last {stretch}."]
    else:
        verb, chance = ("rose", chances[-1]) if chances[-1] > falls[-1] else ("fell", falls[-1])
        size = float(np.median(digest.changes[:, -1]))
        amount = f"{abs(np.expm1(size)):,.0%}" if digest.changes_are_ratios else number(abs(size))
        if digest.changes_are_ratios and size > np.log(2):
            amount = f"a factor of {np.exp(size):,.{int(size < 2)}f}"
        said = [
            f"Over the last {stretch} the {overall}{level} {'probably ' * bool(chance < SURE)}{verb} by "
            f"about {amount} ({_percent(chance)} sure of the direction)."
        ]
    if n > 1:
        rising = [spell(digest.series[k]) for k in digest.surest_rises if chances[k] >= SURE]
        falling = [spell(digest.series[k]) for k in digest.surest_rises[::-1] if falls[k] >= SURE]
        moves = [f"{verb} in {listed(x, 4)}" for verb, x in (("rose", rising), ("fell", falling)) if x]
        none = f"None of the {noun(digest)} shows a clear change of its own."
        said.append(f"Taken one by one, it clearly {'; and it clearly '.join(moves)}." if moves else none)
    return said


def summary(digest: Digest, forecast: Forecast | None, has_changes: bool) -> list[str]:
    """Paragraphs."""
    ahead = ["There is no forecast: a warning says why."] if forecast is None else _forecast(digest, forecast)
    return [" ".join(said) for said in (ahead, _direction(digest) if has_changes else []) if said]


def _runaway(digest: Digest, forecast: Forecast | None) -> list[Finding]:
    if forecast is None or not digest.holds_counts:
        return []
    largest = max(np.nan_to_num(digest.observed_total[0]).max(), len(digest.series))
    beyond = forecast.totals[forecast.totals["95%"] > _BEYOND_THE_DATA * largest]
    text = (
        "From {} on, the forecast's interval reaches over ten times the largest total in the data. "
        "Do not rely on it that far ahead."
    )
    return [Finding(text.format(time), True) for time in beyond["time"][:1]]


def _of_portfolio(digest: Digest, forecast: Forecast | None) -> list[Finding]:
    """The headline is the portfolio's risk, which a model can get wrong with each series' own right."""
    if not digest.has_covariance:
        return []
    found, returns = [], digest.observed_total[0]
    if not _adds_to_one(digest):
        text = (
            "The weights do not add up to 1, so the portfolio's figures are on their scale. The notes say "
            "how they were read."
        )
        found.append(Finding(text))
    if forecast is not None and explodes(forecast):
        text = (
            "A few simulated paths are absurdly large, so the forecast's means, sds, covariances and "
            "expected shortfall say nothing. Use its quantiles and value at risk."
        )
        found.append(Finding(text, True))
    if forecast is not None and len(forecast.draws) < _FEWEST_PATHS:
        found.append(
            Finding(f"The risk figures rest on only {len(forecast.draws):,} paths: give more --draws.", True)
        )
    if (seen := np.isfinite(returns)).sum() >= _FEWEST_RETURNS:
        band = digest.band("overall")
        fitted, actual = np.sqrt(np.mean((band.mean**2 + band.sd**2)[seen])), returns[seen].std()
        if actual > _UNDERSTATED * fitted:
            text = (
                f"Over the data, the portfolio's returns had an sd of {number(actual)}, but the fit gives it "
                f"{number(fitted)}. So its risk is likely to be understated."
            )
            found.append(Finding(text, True))
    return found


def trust(digest: Digest, about: About, forecast: Forecast | None) -> Trust:
    is_sound = digest.converged and digest.doubts == ()
    found = [Finding(f"{kind_of_answer(digest)} {convergence_verdict(digest)}", not is_sound)]
    found += [Finding(sentence(f"in doubt: {doubt}"), True) for doubt in digest.doubts or ()]
    found += [Finding(caution, True) for caution in about.cautions] + _runaway(digest, forecast)
    found += _of_portfolio(digest, forecast)
    if about.backtest is not None:
        found += scoring.findings(about.backtest, digest)
    is_good = not any(finding.is_bad for finding in found)
    if about.backtest is None:
        found.append(Finding(f"The forecasts were not checked out of sample. {about.why_no_backtest}", True))
        if is_good:
            return Trust("The fit is sound, but its forecasts are untested", False, found)
    return Trust("The checks found nothing wrong" if is_good else "Use this answer with care", is_good, found)


def facts(digest: Digest, about: About) -> dict[str, str]:
    times, described, missing = digest.times, digest.description, int(np.isnan(digest.observed).sum())
    known = {
        noun(digest).capitalize(): f"{len(digest.series):,}",
        "Times": f"{len(times):,}, from {spell(times[0])} to {spell(times[-1])}",
        "Missing cells": f"{missing:,} of {digest.observed.size:,}",
    }
    if described.edges is not None:
        known["Edges between neighbours"] = f"{described.edges:,}"
    if digest.intensity:
        known["Exposure"] = "given" if about.has_exposure else "none"
        known["Season"] = f"{described.period:.4g} {digest.step.name}s" if described.period else "none"
    if digest.has_covariance and len(digest.series) > 1:
        held = f"{np.count_nonzero(digest.weights):,} series, with your weights"
        known["Portfolio"] = held if np.ptp(digest.weights) else "equal weights"
    if about.covariates:
        known["Covariates"] = listed(about.covariates)
    return known | {
        "Model": digest.result.facts.class_name,
        "Answer": "exact draws" if digest.refined else "approximation",
    }
