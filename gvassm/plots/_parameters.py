"""How the fit went, and its static parameters."""

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from gvassm._family.conditional import ConditionalStates
from gvassm._family.propagated import PropagatedStates
from gvassm._posterior.posterior import Posterior, result_of
from gvassm._posterior.summaries import axes_of
from gvassm.plots._axes import BLUE, GREY, INK, axes, name_ticks, plain, spell, zero_line
from gvassm.plots._digest import Band, Digest

_DRAWS = 2000
_MOST_NAMED = 40


def trace(posterior: Posterior, *, start: int = 0, ax: Axes | None = None) -> Axes:
    """Each step's estimate of the ELBO from step `start` on, with a running median.

    The conditional family and expectation propagation give their estimates of the log evidence instead.
    """
    steps = Digest.of(posterior).steps
    if not 0 <= start < steps:
        raise ValueError(f"start is {start}, but the posterior records {steps:,} steps")
    values = pd.Series(posterior.trace.cpu().numpy(), np.arange(1, steps + 1)).iloc[start:]
    values = values.where(np.isfinite(values))
    ax = axes(ax)
    running = values.rolling(max(5, len(values) // 40), center=True, min_periods=1).median()
    ax.plot(values.index, values, color=GREY, linewidth=0.5, label="each step", rasterized=len(values) > 5000)
    ax.plot(values.index, running, color=BLUE, linewidth=1.8, label="running median")
    # A few wild steps would flatten all the rest.
    low, high = min(running.min(), values.quantile(0.01)), values.max()
    if low < high:
        ax.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
    has_evidence = isinstance(posterior.approximation, ConditionalStates | PropagatedStates)
    ax.set(xlabel="step", ylabel="log evidence" if has_evidence else "ELBO")
    ax.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(lambda x, _: ticker.Formatter.fix_minus(f"{x:,.9g}"))
    ax.legend(loc="lower right", edgecolor="none", framealpha=0.9)
    return ax


def parameters(posterior: Posterior, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Medians with 50% and 90% intervals.

    With no `name`, there is a row for each scalar parameter. A named scalar gets a histogram, and any other
    named parameter a row for each entry, sorted if there are over 40.
    """
    statics = {static.name: static for static in Digest.of(posterior).layout.statics}
    names = [key for key in statics if np.prod(statics[key].shape) == 1] if name is None else [name]
    if not names or not set(names) <= statics.keys():
        problem = "there is no scalar parameter" if name is None else f"there is no static parameter {name!r}"
        raise ValueError(f"{problem}: name must be one of {list(statics)}")
    drawn = posterior.sample(_DRAWS, names=names, seed=0)
    values = np.concatenate([drawn[key].cpu().numpy().reshape(_DRAWS, -1) for key in names], axis=1)
    ax = axes(ax)
    if name is None:
        _intervals(ax, values, names)
        if values.min() > 0 and values.max() > 100 * values.min():
            ax.set_xscale("log")
    elif values.shape[1] == 1:
        _histogram(ax, values[:, 0])
    else:
        entries = pd.MultiIndex.from_product(axes_of(result_of(posterior), name, statics[name].shape))
        _intervals(ax, values, [", ".join(map(spell, entry)) for entry in entries])
    zero_line(ax, "x")
    if name is not None:
        ax.set_title(plain(name))
    return ax


def _histogram(ax: Axes, values: np.ndarray) -> None:
    low, high = np.quantile(values, (0.001, 0.999))
    ax.hist(values, 30, range=(low, high), density=True, color=BLUE, alpha=0.55)
    ax.axvline(float(np.median(values)), color=INK, linewidth=1)
    ax.set_yticks([])
    ax.xaxis.set_major_locator(ticker.MaxNLocator(3))
    ax.xaxis.set_major_formatter(lambda x, _: ticker.Formatter.fix_minus(f"{round(x, 12) + 0:,.6g}"))


def _intervals(ax: Axes, values: np.ndarray, labels: list[str]) -> None:
    quantiles, rows, crowded = Band.of(values).quantiles, np.arange(len(labels)), len(labels) > _MOST_NAMED
    order = np.argsort(-quantiles[2]) if crowded else rows
    lowest, low, middle, high, highest = quantiles[:, order]
    ax.hlines(rows, lowest, highest, color=BLUE, linewidth=1, alpha=0.5 if crowded else 1)
    ax.hlines(rows, low, high, color=BLUE, linewidth=1 if crowded else 3)
    ax.plot(middle, rows, "o", color=INK, markersize=1.5 if crowded else 4)
    name_ticks(ax.yaxis, [labels[k] for k in order], _MOST_NAMED // 2 if crowded else _MOST_NAMED)
    ax.set_ylim(len(rows) - 0.3, -0.7)
