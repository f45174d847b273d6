"""Signs that the numbers are not what the model is for, and options that changed nothing."""

import shlex

import numpy as np
import pandas as pd

from .dates import show
from .read_options import ReadOptions, listing
from .source import Log, Source

_ROWS_THAT_SHOW_PRICES = 20
_RISES_THAT_SHOW_TOTALS = 10
_WHY_IDLE = {
    "delimiter": "the file is not text",
    "encoding": "the files are Unicode",
    "decimal": "no number leaves the decimal mark open",
    "date_order": "no date leaves the order open",
    "weeks": "the times are not numbered weeks",
    "blank": "no value is an empty cell",
    "absent": "no row is absent from a long table (--blank settles empty cells)",
    "repeats": "no row is repeated",
    "gaps": "no time is skipped",
    "unmatched": "every site is matched",
    "nearest": "the neighbours do not come from distances",
    "latitude_column": "no coordinates are read from columns",
    "longitude_column": "no coordinates are read from columns",
    "exposure_column": "no column of exposures is read",
}


def note_idle_options(given: ReadOptions, log: Log) -> None:
    for option, why in _WHY_IDLE.items():
        if getattr(given, option) is not None and option not in log.used:
            log.notes.append(f"{ReadOptions.flag(option)} has no effect, since {why}.")
    if idle := [marker for marker in given.missing if f"missing {marker}" not in log.used]:
        log.notes.append(f"--missing {listing(idle)} has no effect, since no value is spelt so.")


def doubt_running_totals(counts: pd.DataFrame, source: Source) -> None:
    steps = counts.diff().to_numpy()
    rises, falls = int((steps > 0).sum()), int((steps < 0).sum())
    if not source.options.cumulative and rises >= _RISES_THAT_SHOW_TOTALS and falls <= rises / 8:
        source.caution(
            f"the counts rise {rises:,} times and fall {falls:,} times, as running totals do, but the model "
            "is for new cases; if they are running totals, give --cumulative"
        )


def doubt_sums(values: np.ndarray, keys: np.ndarray, source: Source) -> None:
    """Rows that include their own total add up to a multiple of the largest."""
    parts = pd.DataFrame(values).groupby(keys)
    most, least, total = (x.to_numpy() for x in (parts.max(), parts.min(), parts.sum()))
    telling = (most > 5) & (least < most) & (total > most)
    if telling.sum() > 2 and (total[telling] % most[telling] == 0).mean() > 0.8:
        source.caution(
            "some rows seem to be the totals of others, so --repeats sum counts them twice; keep one kind "
            "with --where COLUMN=VALUE"
        )


def doubt_prices(returns: pd.DataFrame, source: Source) -> None:
    if source.options.prices:
        return
    returns = returns.loc[:, returns.notna().any()]
    positive = ~(returns <= 0).any()
    prices = returns.columns[positive & (positive.all() | (returns.count() >= _ROWS_THAT_SHOW_PRICES))]
    if len(prices):
        which = "" if positive.all() else f" of {listing(prices)}"
        source.caution(
            f"every value{which} is positive, as prices are, but the model is for returns; if they are "
            "prices, give --prices"
        )


def usable_returns(returns: pd.DataFrame, source: Source) -> pd.DataFrame:
    """Without the series that have no volatility. Only --prices leaves them out unasked."""
    number = returns.count()
    kinds = {
        "no values": number == 0,
        "only one value": number == 1,
        "constant values": (number > 1) & (returns.max() == returns.min()),
    }
    bad = returns.columns[np.any(list(kinds.values()), axis=0)]
    if len(returns) < 2 or not len(bad):
        return returns
    found = (f"{kind} for {listing(returns.columns[has], 100)}" for kind, has in kinds.items() if has.any())
    problem = f"has {', and '.join(found)}, from {show(returns.index[0])} to {show(returns.index[-1])}"
    if len(bad) == returns.shape[1]:
        raise source.error(problem)
    if not source.options.prices:
        names = list(bad) if any("," in name for name in bad) else [",".join(bad)]
        fix = " ".join(f"--skip-column {shlex.quote(name)}" for name in names)
        raise source.error(f"{problem}; {fix} leaves them out, as --prices does for a file of prices")
    source.caution(f"{problem}, so these series are left out")
    source.settled["skip_column"] = (*source.options.skip_column, *bad)  # for an update
    return returns.drop(columns=bad)
