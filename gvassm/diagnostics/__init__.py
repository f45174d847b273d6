"""Checks of a fit and of its model. Each returns a data frame; docs/diagnostics.md says how to read it.

`pareto_k` and `backtest` need the `diagnostics` extra.
"""

from gvassm.diagnostics._backtest import backtest
from gvassm.diagnostics._bound import compare_factors, pareto_k
from gvassm.diagnostics._error import variational_error
from gvassm.diagnostics._predictive import predictive_check

__all__ = ["backtest", "compare_factors", "pareto_k", "predictive_check", "variational_error"]
