"""The figures of doves.py. `draws` maps each method's name to its draws, with MCMC first."""

import numpy as np
import pandas as pd
from matplotlib.colors import CenteredNorm, LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.stats import gaussian_kde

COLOURS = {
    "MCMC": "#444444",
    "LR-S + LD-SM": "#D55E00",
    "LR-S + HD-SM": "#E69F00",
    "LR-SA + LD-SM": "#CC79A7",
    "LR-SA + HD-SM": "#009E73",
    "default": "#0072B2",
}


def panels(rows, columns, size, **options):
    figure = Figure(size, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def legend_above(figure, ax):
    handles, labels = ax.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=len(labels), frameon=False)


def densities(ax, samples):
    low, high = np.quantile(np.concatenate(list(samples.values())), [0.0005, 0.9995])
    grid = np.linspace(1.08 * low - 0.08 * high, 1.08 * high - 0.08 * low, 300)
    for name, x in samples.items():
        if name == "MCMC":
            ax.fill_between(grid, gaussian_kde(x)(grid), color="0.8", linewidth=0, label=name)
        else:
            style = "-" if name == "default" else "--"
            ax.plot(grid, gaussian_kde(x)(grid), style, color=COLOURS[name], label=name)
    ax.set_ylim(bottom=0)


def cell_map(ax, values, coordinates, **options):
    places = [np.unique(axis) for axis in coordinates.T]
    side = min(np.diff(axis).min(initial=np.inf) for axis in places)
    column, row = np.rint((coordinates - coordinates.min(0)) / side).astype(int).T
    grid = np.full((row.max() + 1, column.max() + 1), np.nan)
    grid[row, column] = values
    ax.set(xticks=[], yticks=[], frame_on=False)
    return ax.imshow(grid, origin="lower", **options)


def years(counts):
    """The times as numbers, whatever their labels are."""
    return counts.index.to_numpy() if counts.index.dtype.kind in "iuf" else np.arange(1, len(counts) + 1)


def traces(posteriors):
    figure, [[ax]] = panels(1, 1, (7, 3.8))
    smooth = {
        name: pd.Series(x.trace.numpy()).rolling(50, min_periods=1).median() for name, x in posteriors.items()
    }
    for name, trace in smooth.items():
        ax.plot(trace.index + 1, trace, color=COLOURS[name], linewidth=1, label=name)
    ends = [trace.iloc[-1] for trace in smooth.values()]
    ax.set(ylim=(min(ends) - 1.5 * np.ptp(ends), max(ends) + 0.1 * np.ptp(ends)))
    ax.set(xlabel="Step", ylabel="ELBO (median of 50 steps)")
    figure.legend(loc="outside right center", frameon=False)
    return figure


def diffusion(draws, counts):
    """Two cells each with the lowest, middling and highest counts."""
    figure, axes = panels(2, 3, (9, 5))
    order, middle = np.argsort(counts.sum().to_numpy(), kind="stable"), counts.shape[1] // 2
    for ax, cell in zip(axes.T.flat, order[[0, 1, middle - 1, middle, -2, -1]], strict=True):
        densities(ax, {name: x["diffusion"][:, cell].numpy() for name, x in draws.items()})
        ax.set_title(f"{counts.columns[cell]}: {counts.iloc[:, cell].sum():,.0f} counted", size="medium")
    figure.supxlabel(r"Diffusion coefficient $\psi_i$", size="medium")
    figure.supylabel("Posterior density", size="medium")
    legend_above(figure, axes[0, 0])
    return figure


def totals(draws, counts, exposure):
    figure, [axes] = panels(1, len(draws), (9, 3.4), sharey=True)
    for ax, (name, x) in zip(axes, draws.items(), strict=True):
        some = x["log_intensity"][:: -(-len(x["log_intensity"]) // 100)]
        expected = (exposure * some.exp()).sum(-1).numpy()
        ax.plot(years(counts), expected.T, color=COLOURS[name], alpha=0.15, lw=0.7)
        ax.plot(years(counts), counts.sum(axis=1), "o", ms=3, mfc="white", color="black", label="counted")
        ax.set_title(name, size="medium")
        ax.set_xlabel("Year")
        ax.xaxis.set_major_locator(MaxNLocator(4, integer=True, steps=[1, 2, 5, 10]))
    axes[0].set_ylabel("Expected total, 100 posterior draws")
    axes[0].legend(frameon=False, loc="upper left")
    return figure


def intensity_maps(draws, counts, coordinates):
    shown = min(5, len(counts))
    means = {name: x["log_intensity"][:, -shown:].exp().mean(0).numpy() for name, x in draws.items()}
    figure, axes = panels(len(draws), shown, (9, 5.2))
    norm = LogNorm(means["MCMC"].min(), means["MCMC"].max())
    for row, (name, mean) in zip(axes, means.items(), strict=True):
        for ax, values in zip(row, mean, strict=True):
            image = cell_map(ax, values, coordinates, norm=norm, cmap="YlOrRd")
        row[0].set_ylabel(name)
    for ax, year in zip(axes[0], counts.index[-shown:], strict=True):
        ax.set_title(year, size="medium")
    figure.colorbar(image, ax=axes, shrink=0.7, extend="both", label=r"Posterior mean of $\exp(v_{it})$")
    return figure


def forecasts(draws, counts):
    """The two cells with the highest counts, in the last year and the next."""
    figure, axes = panels(2, 2, (7.5, 5))
    for (last, following), cell in zip(axes.T, np.argsort(-counts.sum().to_numpy())[:2], strict=True):
        densities(last, {name: x["log_intensity"][:, -1, cell].numpy() for name, x in draws.items()})
        densities(following, {name: x["next"][:, cell].numpy() for name, x in draws.items()})
        last.set_title(f"{counts.columns[cell]}, {counts.index[-1]} (in sample)", size="medium")
        following.set_title(f"{counts.columns[cell]}, a year later (forecast)", size="medium")
    figure.supxlabel(r"Log intensity $v_{it}$", size="medium")
    figure.supylabel("Density", size="medium")
    legend_above(figure, axes[0, 0])
    return figure


def basis(loadings, weights, counts, coordinates):
    """The columns of B (p, q) and their weights (T+1, q), whose product is the state's mean."""
    figure, (maps, lines) = panels(2, loadings.shape[1], (10, 4.4))
    times = years(counts)
    for j, (above, below) in enumerate(zip(maps, lines, strict=True)):
        image = cell_map(above, loadings[:, j], coordinates, norm=CenteredNorm(), cmap="RdBu_r")
        figure.colorbar(image, ax=above, shrink=0.8)
        above.set_title(f"Basis function {j + 1}", size="medium")
        below.axhline(0, color="0.8", linewidth=0.8)
        below.plot([2 * times[0] - times[1], *times], weights[:, j], "o-", ms=3, color="0.2")
        below.xaxis.set_major_locator(MaxNLocator(3, integer=True, steps=[1, 2, 5, 10]))
        below.set_xlabel("Year")
    lines[0].set_ylabel(r"Weight $\mu_{tj}$")
    return figure
