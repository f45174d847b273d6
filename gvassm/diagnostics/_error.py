"""How far a variational fit was from the exact draws that refined it."""

from typing import TYPE_CHECKING

from gvassm._posterior.posterior import Posterior, result_of

if TYPE_CHECKING:
    import pandas as pd


def variational_error(posterior: Posterior) -> "pd.DataFrame":
    """Sets the variational fit behind a refined posterior against the exact draws.

    Returns:
        A row for the state, any auxiliary variables and each static parameter, on the natural scale. `error`
        is the root mean square over the entries of (variational mean - exact mean) / exact sd, and
        `largest_error` its largest size. `spread` is the median of variational sd / exact sd, and
        `least_spread` its least. The chains' own noise puts about 1 / sqrt(ess) into an error.
    """
    import pandas as pd

    layout = result_of(posterior).layout
    if not posterior.refined:
        raise ValueError("variational_error needs exact draws to compare with: pass it posterior.refine()")
    fit, rows = posterior.variational, {}
    for name in [*layout.panels, *(static.name for static in layout.statics)]:
        mean, sd = posterior.mean(name), posterior.sd(name)
        varies = sd > 1e-12 * mean.abs()
        error, spread = ((fit.mean(name) - mean) / sd)[varies], (fit.sd(name) / sd)[varies]
        if len(error):
            figures = error.square().mean().sqrt(), error.abs().max(), spread.median(), spread.min()
            rows[name] = [float(x) for x in figures]
    columns = ["error", "largest_error", "spread", "least_spread"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("quantity")
