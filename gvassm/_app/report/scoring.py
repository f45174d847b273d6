"""A backtest's table in words, as a short table and as a picture."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import stats

from gvassm._app.report.parts import number
from gvassm.plots._axes import INK, ORANGE, count_scale, time_axis
from gvassm.plots._digest import Digest
from gvassm.plots._series import label_values

_BASELINES = {
    "crps_last_value": "last value",
    "crps_seasonal_naive": "last season",
    "crps_past": "past values",
}
_FEWEST_ORIGINS = 4  # to judge by
_FEWEST_ONE_SIDED = 3  # origins
_FEWEST_FOR_RISK = 100
_LEAST_COVERAGE = 0.8  # of 90% intervals
_SIGNIFICANCE = 0.05


class Finding(NamedTuple):
    text: str
    is_bad: bool = False


def _scored(table: pd.DataFrame) -> pd.DataFrame:
    return table[table["scored"] > 0]


def _mean(table: pd.DataFrame, column: str) -> float:
    """Over observations, of which some rows have fewer."""
    return float(np.average(table[column], weights=table["scored"]))


def _baselines(table: pd.DataFrame) -> list[str]:
    """Those that forecast everything that the model did."""
    return [name for name in _BASELINES if name in table and table[name].notna().all()]


def by_horizon(table: pd.DataFrame) -> pd.DataFrame:
    table = _scored(table)
    titles = {"crps": "model"} | {name: _BASELINES[name] for name in _baselines(table)}
    logs = {"log_score": "log score"} if np.isfinite(table["log_score"]).all() else {}
    rows = [
        {"ahead": str(ahead)}
        | {title: _mean(part, name) for name, title in titles.items()}
        | {"inside": f"{_mean(part, 'coverage_90'):.0%}"}
        | {title: _mean(part, name) for name, title in logs.items()}
        for ahead, part in table.groupby("horizon")
    ]
    return pd.DataFrame(rows)


def _against_baseline(table: pd.DataFrame) -> Finding:
    best = min(_baselines(table), key=lambda name: _mean(table, name))
    ours, theirs = _mean(table, "crps"), _mean(table, best)
    rule = f"the best simple rule (from the {_BASELINES[best]})"
    if not theirs or not ours < 3 * theirs:
        return Finding(f"its error was {number(ours)}, against {number(theirs)} for {rule}", ours > theirs)
    change = ours / theirs - 1
    text = f"its error was {abs(change):.0%} {'higher' if change > 0 else 'lower'} than that of {rule}"
    # An origin's series and horizons err together, so each counts once, and less where forecasts overlap.
    gaps = ((table["crps"] - table[best]) * table["scored"]).groupby(table["origin"]).sum()
    apart = min(len(gaps), (table["origin"] + table["horizon"]).nunique() / table["horizon"].max())
    is_clear = apart >= _FEWEST_ORIGINS and (
        abs(gaps.mean()) > stats.t.isf(_SIGNIFICANCE / 2, apart - 1) * gaps.std() / np.sqrt(apart)
    )
    return Finding(text if is_clear else f"{text}, which may be chance", change > (0 if is_clear else 0.1))


def findings(table: pd.DataFrame, digest: Digest) -> list[Finding]:
    """The first is of the error, and the second of the intervals."""
    table = _scored(table)
    if table.empty or not _baselines(table):
        return [
            Finding("The out-of-sample check had nothing to compare: the rows held out are missing.", True)
        ]
    origins, ahead = table["origin"].nunique(), int(table["horizon"].max())
    error = _against_baseline(table)
    dates = f"{origins:,} past date{'s' * (origins > 1)}"
    reach = f"{'up to ' * (ahead > 1)}{ahead:,} {digest.step.name}{'s' * (ahead > 1)} ahead"
    found = [
        Finding(f"Forecasting {reach} from {dates}, without the later data, {error.text}.", error.is_bad)
    ]

    covered = _mean(table, "coverage_90")
    text = f"Its 90% intervals held {covered:.0%} of the {int(table['scored'].sum()):,} values"
    fault = "they may be too narrow" if covered < _LEAST_COVERAGE else ""
    if len(digest.series) > 1 and "total_observed" in table:
        held = int(table["total_coverage_90"].sum())
        sums = "portfolio returns" if digest.has_covariance else "totals" if digest.holds_counts else "means"
        text += f", and {held:,} of the {len(table):,} {sums}"
        if held < _LEAST_COVERAGE * len(table):
            fault = _one_sided(table, sums) or fault or f"those of the {sums} may be too narrow"
    found.append(Finding(f"{text}, so {fault}." if fault else f"{text}.", bool(fault)))
    if digest.has_covariance and "total_observed" in table:
        found.append(_breaches(table))
    if origins < _FEWEST_ORIGINS:
        found.append(Finding("The check had too few dates to judge by: gvassm backtest takes more.", True))
    if unsettled := table.loc[~table["converged"].astype(bool), "origin"].nunique():
        found.append(Finding(f"{unsettled:,} of the check's {origins:,} fits had not settled.", True))
    return found


def _one_sided(table: pd.DataFrame, sums: str) -> str:
    """A clause, if the totals' intervals missed at several origins and always on one side."""
    seen = table["total_observed"]
    high, low = table["total_low_90"] > seen, table["total_high_90"] < seen
    if high.any() == low.any() or table.loc[high | low, "origin"].nunique() < _FEWEST_ONE_SIDED:
        return ""
    return f"its forecasts of the {sums} run too {'high' if high.any() else 'low'}"


def _breaches(table: pd.DataFrame) -> Finding:
    """How often the portfolio lost more than its 5% value at risk, one row ahead."""
    first = table.query("horizon == 1")
    count, rows = int((first["total_observed"] < first["total_low_90"]).sum()), len(first)
    text = f"One row ahead, the loss passed its 5% value at risk in {count:,} of {rows:,} forecasts."
    if rows < _FEWEST_FOR_RISK:
        return Finding(f"{text} Testing it takes more: gvassm backtest DIR --origins 250 --horizon 1.")
    is_off = bool(stats.binomtest(count, rows, 0.05).pvalue < _SIGNIFICANCE)
    return Finding(
        f"{text} That {'does not agree' if is_off else 'agrees'} with 5%, by an exact binomial test.", is_off
    )


def plot(table: pd.DataFrame, digest: Digest, ahead: int, *, ax: Axes) -> None:
    """The forecasts of the total, this many rows ahead, beside what then happened."""
    part = _scored(table).query("horizon == @ahead")
    first = max(int(table["origin"].min()) - 1, 0)
    x = time_axis(ax, digest.times[first:])
    totals, complete = digest.observed_total
    at = x[part["origin"].to_numpy() + ahead - 1 - first]
    ax.plot(x, np.where(complete, totals, np.nan)[first:], color=INK, linewidth=0.6)
    width = float(np.clip(150 / len(x), 0.6, 6))
    ax.vlines(at, part["total_low_90"], part["total_high_90"], color=ORANGE, alpha=0.4, linewidth=width)
    ax.plot(at, part["total_median"], "_", color=ORANGE, markersize=width + 2)
    ax.plot(at, part["total_observed"], ".", color=INK, markersize=min(width + 1.5, 5))
    label_values(ax, digest, digest.total_name)
    ax.set_title(f"{ax.get_title('left')}, {ahead:,} ahead")
    top = float(part["total_high_90"].max())
    if digest.holds_counts and np.isfinite(top) and top > 5 * max(part["total_observed"].max(), 3):
        count_scale(ax, "y", top)
        ax.set(ylabel="count (log scale)", ylim=(-0.2, 1.5 * top))
