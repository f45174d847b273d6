"""All the series at once: heat maps, maps and correlation matrices."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import Collection, PathCollection, PolyCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.path import Path

from gvassm._modeling.data import align_columns, as_tensor, is_labelled
from gvassm._posterior.posterior import Posterior
from gvassm._posterior.summaries import axes_of
from gvassm.plots._axes import axes, name_ticks, plain, position, time_axis
from gvassm.plots._digest import Digest

Rings = list[list[list[float]]]  # an area's shells and holes, which run opposite ways

_MOST_NAMED = 30
_MOST_VECTOR_CORNERS = 5000
_INTENSITY_COLOURS = "magma_r"


def add_colour_bar(shown: ScalarMappable, beside: Any, label: str) -> None:
    """`beside` is one axes, or a list of them."""
    figure, extend = np.ravel(beside)[0].figure, "min" if label == "intensity" else "neither"
    bar = figure.colorbar(shown, ax=beside, label=label, extend=extend, fraction=0.05, pad=0.02)
    if isinstance(shown.norm, LogNorm):
        decades = np.log10(shown.norm.vmax / shown.norm.vmin)  # type: ignore[operator]
        bar.locator = ticker.LogLocator(subs=(1,) if decades > 2 else (1, 2, 5))
        bar.formatter = ticker.StrMethodFormatter("{x:,.7g}")
        bar.minorticks_off()


def _intensity(digest: Digest) -> tuple[np.ndarray, LogNorm]:
    """(T, p) medians, and one colour scale for all times."""
    values = np.exp(digest.log_intensity.mean.clip(-300, 300))
    # Rates that would almost never give a count all look alike to the data, and need no colours of their own.
    unseen = min(0.05 / np.nanmedian(digest.exposure), values.max() / 100)
    low = max(np.quantile(values, 0.02), unseen)
    return values, LogNorm(low, max(values.max(), 2 * low))


def heat_map(posterior: Posterior, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """The posterior mean of "state", or of the auxiliary variables, with a row for each entry.

    With no `name`, a diffusion model shows its median intensity, a volatility model its median volatility,
    and any other its state.
    """
    digest = Digest.of(posterior)
    times, rows, norm, colours = digest.times, digest.series, Normalize(), "viridis"
    if name is None and digest.intensity is not None:
        (values, norm), colours, label = _intensity(digest), _INTENSITY_COLOURS, "intensity"
    elif name is None and digest.has_covariance:
        values, norm, label = digest.volatilities.quantiles[2], LogNorm(), "volatility"
        colours = _INTENSITY_COLOURS
    else:
        label = name or "state"
        values = digest.exact(label).mean
        times, rows = axes_of(digest.result, label, values.shape)
    ax = axes(ax)
    x = time_axis(ax, times.rename(digest.times.name))
    step = (x[-1] - x[0]) / (len(x) - 1) if len(x) > 1 else 1.0
    shown: ScalarMappable
    if np.abs(x - x[0] - step * np.arange(len(x))).max() <= 0.004 * abs(x[-1] - x[0]):
        # An image is smoothed where it has more cells than pixels, and a mesh would drop some.
        extent = (x[0] - step / 2, x[-1] + step / 2, len(rows) - 0.5, -0.5)
        smoothing = "nearest" if max(values.shape) < 600 else "hanning"
        shown = ax.imshow(
            values.T, colours, norm, aspect="auto", interpolation=smoothing, origin="upper", extent=extent
        )
    else:
        y = np.arange(len(rows))
        shown = ax.pcolormesh(x, y, values.T, cmap=colours, norm=norm, shading="nearest", rasterized=True)
        ax.set_ylim(len(rows) - 0.5, -0.5)
    name_ticks(ax.yaxis, list(rows), _MOST_NAMED)
    ax.grid(False)
    add_colour_bar(shown, ax, plain(label))
    return ax


def _cell_sides(points: np.ndarray) -> np.ndarray | None:
    """(2,), if the points fill a fair part of a regular grid."""
    gaps = [np.diff(np.unique(values)) for values in points.T]
    if not all(map(len, gaps)):
        return None
    sides = np.array([gap.min() for gap in gaps])
    cells = (points - points.min(0)) / sides
    on_grid = np.abs(cells - cells.round()).max() < 0.1
    return sides if on_grid and np.prod(cells.max(0) + 1) <= 6 * len(points) else None


def draw_map(ax: Axes, points: np.ndarray, values: np.ndarray, norm: Normalize, degrees: bool) -> Collection:
    """Colours `points` (p, 2) by `values` (p,): as cells if they form a grid, and otherwise as dots."""
    style: dict[str, Any] = {"cmap": _INTENSITY_COLOURS, "norm": norm, "edgecolors": "#00000030"}
    shown: Collection
    if (sides := _cell_sides(points)) is None:
        order, size = np.argsort(values), float(np.clip(6000 / len(points), 4, 110))
        shown = ax.scatter(points[order, 0], points[order, 1], size, values[order], linewidths=0.4, **style)
        ax.margins(0.07)
    else:
        corners = points[:, None] + sides * np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]) / 2
        ax.add_collection(shown := PolyCollection(list(corners), array=values, linewidths=0.4, **style))
        ax.autoscale_view()
    _frame_map(ax, points, degrees)
    return shown


def _frame_map(ax: Axes, points: np.ndarray, degrees: bool) -> None:
    ax.set_aspect(1 / max(0.1, np.cos(np.radians(points[:, 1].mean()))) if degrees else 1)
    ax.locator_params(nbins=4)
    ax.grid(False)


def area_map(digest: Digest, time: Any, *, outlines: Sequence[Rings], degrees: bool, ax: Axes) -> None:
    """As `intensity_map`, with each site's own shape."""
    paths = [Path.make_compound_path(*(Path(ring, closed=True) for ring in rings)) for rings in outlines]
    corners = np.concatenate([path.vertices for path in paths])
    if degrees and np.ptp(corners[:, 0] % 360) < np.ptp(corners[:, 0]) - 90:  # astride longitude 180
        paths = [
            Path(path.vertices - 360 * np.greater(path.vertices, (0, np.inf)), path.codes) for path in paths
        ]
    row, (values, norm) = position(digest.times, time, "time"), _intensity(digest)
    style: dict[str, Any] = {"cmap": _INTENSITY_COLOURS, "norm": norm, "edgecolors": "#00000050"}
    areas = PathCollection(paths, array=values[row], linewidths=0.3, **style)
    areas.set_rasterized(len(corners) > _MOST_VECTOR_CORNERS)
    ax.add_collection(areas)
    ax.autoscale_view()
    _frame_map(ax, corners, degrees)
    ax.set_title(plain(digest.times[row]))


def intensity_map(
    posterior: Posterior,
    time: Any = -1,
    *,
    coordinates: Any = None,
    degrees: bool = False,
    colorbar: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """A diffusion model's median intensity at one time. All times share one colour scale.

    `coordinates` (p, 2) are x then y, and by default the model's own. With `degrees` they are longitude and
    latitude, and the map keeps distances in proportion.
    """
    digest = Digest.of(posterior)
    if digest.intensity is None:
        raise ValueError("intensity_map needs the fit of a PoissonDiffusion model: heat_map draws any state")
    if coordinates is None and (coordinates := digest.intensity.coordinates) is None:
        raise ValueError("the model has no coordinates: pass coordinates=, or use heat_map")
    if is_labelled(coordinates) and coordinates.index.dtype.kind != "i":
        coordinates = align_columns(coordinates.T, digest.result.facts.data.columns, "coordinates").T
    points = as_tensor(coordinates, "coordinates").cpu()
    if points.shape != (len(digest.series), 2) or not torch.isfinite(points).all():
        raise ValueError(
            f"coordinates must be ({len(digest.series)}, 2) finite numbers; they are {tuple(points.shape)}"
        )
    row, (values, norm), ax = position(digest.times, time, "time"), _intensity(digest), axes(ax)
    shown = draw_map(ax, points.numpy(), values[row], norm, degrees)
    ax.set_title(plain(digest.times[row]))
    if colorbar:
        add_colour_bar(shown, ax, "intensity")
    return ax


def correlation_matrix(posterior: Posterior, time: Any = -1, *, ax: Axes | None = None) -> Axes:
    """A volatility model's mean correlations at one time."""
    digest = Digest.of(posterior)
    row, (one, other) = position(digest.times, time, "time"), digest.pairs
    matrix = np.eye(len(digest.series))
    matrix[one, other] = matrix[other, one] = digest.correlations.mean[row]
    ax = axes(ax)
    shown = ax.imshow(matrix, "RdBu_r", vmin=-1, vmax=1, interpolation="nearest", origin="upper")
    if len(matrix) <= 12:
        for (i, j), value in np.ndenumerate(matrix):
            colour = "white" if abs(value) > 0.6 else "black"
            ax.text(j, i, f"{value:.2f}", ha="center", va="center", color=colour, fontsize="x-small")
    for axis in (ax.xaxis, ax.yaxis):
        name_ticks(axis, list(digest.series), _MOST_NAMED)
    ax.tick_params("x", labelrotation=90)
    ax.set_title(plain(digest.times[row]))
    ax.grid(False)
    add_colour_bar(shown, ax, "correlation")
    return ax
