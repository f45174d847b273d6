"""The report's pictures: grids of the public plots, as SVG that a page can embed."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from gvassm import plots
from gvassm._posterior.summaries import axes_of
from gvassm.plots._axes import INK
from gvassm.plots._digest import Digest
from gvassm.plots._panels import Rings, add_colour_bar, area_map

Plot = Callable[..., object]

_WIDTH = 10.0  # inches
_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,  # which spares matplotlib a slow search
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#7d8590",
    "text.color": INK,
    "svg.fonttype": "none",  # the browser sets the text, so any script shows
    "svg.hashsalt": "gvassm",  # the same fit gives the same page
}


@contextmanager
def styled() -> Iterator[None]:
    """The same look whatever the user's matplotlibrc says."""
    with mpl.rc_context(), warnings.catch_warnings():
        mpl.rcdefaults()
        mpl.rcParams.update(_STYLE)
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def as_uri(figure: Figure) -> str:
    file = io.BytesIO()
    if engine := figure.get_layout_engine():  # savefig would draw everything once more to run it
        engine.execute(figure)
        figure.set_layout_engine(None)
    figure.savefig(file, format="svg", dpi=150, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return "data:image/svg+xml;base64," + base64.b64encode(file.getvalue()).decode()


def grid(drawings: Sequence[Plot], columns: int, height: float, legend: bool = False) -> Figure:
    """`height` is that of a row, in inches."""
    columns = min(columns, len(drawings))
    rows = -(-len(drawings) // columns)
    figure = Figure((_WIDTH, height * rows + 0.3 * legend + 0.2), layout="constrained")
    for k, draw in enumerate(drawings):
        draw(ax=(ax := figure.add_subplot(rows, columns, k + 1)))
        if legend and k + columns < len(drawings):
            ax.set_xlabel("")
        if legend and k % columns:
            ax.set_ylabel("")
    if legend:
        entries = figure.axes[0].get_legend_handles_labels()
        figure.legend(*entries, loc="outside upper right", ncols=4, frameon=False)
    return figure


def convergence(digest: Digest) -> Figure:
    starts = [0, digest.steps // 2] if digest.steps >= 20 else [0]
    figure = grid([partial(plots.trace, digest, start=start) for start in starts], 2, 2.6)
    for ax, title in zip(figure.axes, ("All steps", "The second half"), strict=False):
        ax.set_title(title)
    for ax in figure.axes[1:]:
        ax.legend().remove()
    return figure


def scalars(digest: Digest, names: Sequence[str]) -> Figure:
    figure = grid([partial(plots.parameters, digest, name) for name in names], 5, 1.4)
    figure.set_layout_engine("constrained", wspace=0.1)
    for ax in figure.axes:
        ax.spines["left"].set_visible(False)
    return figure


def vectors(digest: Digest, sizes: dict[str, int]) -> Figure:
    height = float(np.clip(0.17 * max(sizes.values()) + 0.6, 1.5, 4.2 if min(sizes.values()) > 40 else 7))
    return grid([partial(plots.parameters, digest, name) for name in sizes], 2, height)


def each_series(plot: Plot, digest: Digest, shown: Sequence[int], *arguments: dict[str, Tensor]) -> Figure:
    drawings = [partial(plot, digest, digest.series[k], *arguments) for k in shown]
    columns = 2 if len(shown) == 4 or (len(digest.times) > 150 and not arguments) else 3
    return grid(drawings, columns, 1.8 if len(shown) > 1 else 3, legend=True)


def states(digest: Digest) -> Figure:
    entries = axes_of(digest.result, "state", digest.layout.panels["state"])[1]
    drawings = [partial(plots.state, digest, entry) for entry in entries]
    return grid(drawings, 2, 1.8 if len(drawings) > 1 else 3, legend=True)


def scatter(digest: Digest) -> Figure:
    figure = grid([partial(plots.fitted_against_observed, digest)], 1, 3.6)
    figure.axes[0].set_box_aspect(0.8)
    return figure


def heat_map(digest: Digest, rows: int) -> Figure:
    return grid([partial(plots.heat_map, digest)], 1, float(np.clip(0.17 * rows + 0.8, 1.6, 5.2)))


def spread_rows(count: int, most: int) -> list[int]:
    """Evenly spaced row numbers, the last among them."""
    return sorted({round(x) for x in np.linspace(count - 1, 0, most)})


def maps(digest: Digest, degrees: bool, outlines: Sequence[Rings] = ()) -> Figure:
    rows = spread_rows(len(digest.times), 6)
    draw: Plot = partial(plots.intensity_map, digest, degrees=degrees, colorbar=False)
    if outlines:
        draw = partial(area_map, digest, outlines=outlines, degrees=degrees)
    figure = grid([partial(draw, digest.times[row]) for row in rows], 3, 3.1)
    shape = figure.axes[0].get_data_ratio() * float(figure.axes[0].get_aspect())
    if shape < 0.7:  # a wide map would leave its rows far apart
        figure.set_figheight(figure.get_figheight() * (0.3 + shape))
    add_colour_bar(figure.axes[0].collections[0], figure.axes, "intensity")
    return figure


def correlation_matrix(digest: Digest) -> Figure:
    height = float(np.clip(0.35 * len(digest.series) + 1.5, 3, 6.5))
    figure = grid([partial(plots.correlation_matrix, digest)], 1, height)
    figure.set_layout_engine("compressed")
    return figure


def correlations(digest: Digest, pairs: Sequence[tuple[int, int]]) -> Figure:
    drawings = [partial(plots.correlation, digest, *digest.series[list(pair)]) for pair in pairs]
    return grid(drawings, 2 if len(digest.times) > 150 else 3, 1.8 if len(pairs) > 1 else 3, legend=True)
