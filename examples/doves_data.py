"""The counts of the dove study: real surveys added up in cells, or the invasion of `gvassm demo`."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from gvassm.models import PoissonDiffusion


def shared_sides(centres, size):
    """(E, 2): the pairs of cells whose centres (p, 2) lie one side apart."""
    steps = np.abs(centres[:, None] - centres).sum(-1) / size
    return np.argwhere(np.triu(np.isclose(steps, 1)))


def surveyed(path, start, size):
    """The model and its cells' centres, from a table of year, count, latitude and longitude."""
    table = pd.read_csv(path).rename(columns=str.lower)
    table = table[table["year"] >= (start or 0)]
    cells = {name: (np.floor(table[name] / size) + 0.5) * size for name in ("latitude", "longitude")}
    surveys = table.assign(**cells).groupby(["year", *cells])["count"]
    counts, effort = (x.unstack(list(cells)).sort_index(axis=1) for x in (surveys.sum(), surveys.count()))
    centres = np.array([(x, y) for y, x in counts.columns])
    counts.columns = effort.columns = [f"{y:g}N {-x:g}W" for x, y in centres]
    return PoissonDiffusion(counts, shared_sides(centres, size), effort.fillna(0)), centres


def simulated(seed, first_cell):
    """The same for the demo's invasion, from this cell on."""
    with tempfile.TemporaryDirectory() as folder:
        options = ["--steps", "1", "--seed", str(seed), "--out", folder]
        subprocess.run([sys.executable, "-m", "gvassm", "demo", *options], check=True, capture_output=True)
        counts, cells = (
            pd.read_csv(Path(folder, f"simulated_{x}.csv"), index_col=0) for x in ("counts", "cells")
        )
    centres = cells.to_numpy()[first_cell:]
    return PoissonDiffusion(
        counts.iloc[:, first_cell:], shared_sides(centres, 1), coordinates=centres
    ), centres
