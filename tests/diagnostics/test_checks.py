import math
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch import nn
from torch.distributions import MultivariateNormal, Normal, Poisson

import gvassm
from gvassm._posterior.result import Result
from gvassm.diagnostics import _bound, _predictive, compare_factors, pareto_k, predictive_check

pytestmark = pytest.mark.filterwarnings("ignore:the ELBO had not settled")


class Shared(gvassm.StateSpaceModel):
    """Independent rows, whose states share one shock."""

    covariance = 0.9 + 0.1 * torch.eye(3, dtype=torch.float64)

    def __init__(self, y):
        super().__init__(y, state_dim=3)

    def initial(self, params):
        return MultivariateNormal(torch.zeros(3, dtype=torch.float64), self.covariance)

    def transition(self, previous, params, t):
        return MultivariateNormal(0 * previous, self.covariance)

    def observation(self, state, params, t):
        return Normal(state, 2.0)


class Constant(gvassm.StateSpaceModel):
    """The data are Poisson(2), whatever the state is, so their replicates have a known distribution."""

    def __init__(self, y):
        super().__init__(y, state_dim=1)

    def initial(self, params):
        return Normal(0.0, 1.0)

    def transition(self, previous, params, t):
        return Normal(0 * previous, 1.0)

    def observation(self, state, params, t):
        return Poisson(2 + 0 * state.expand(-1, self.observations.shape[1]))


@pytest.fixture(scope="module")
def posterior():
    y = pd.DataFrame(
        {"calm": [2, 1, 3, 2, 0, 4], "gappy": [np.nan, np.nan, np.nan, 9, 0, 3], "empty": np.nan}
    )
    return gvassm.fit(Constant(y), steps=5, seed=0)


def test_p_values_match_the_poisson_distribution_and_respect_gaps(posterior, monkeypatch):
    monkeypatch.setattr(_predictive, "_NUMBERS_A_BATCH", 18 * 70)
    totals = {"sum": lambda y: np.nansum(y, 0), "all": np.nansum}
    table = predictive_check(posterior, totals, draws=1500, seed=0)
    for row, total, mean in [(("sum", "calm"), 12, 12), (("sum", "gappy"), 12, 6), (("all", "all"), 24, 18)]:
        exact = stats.poisson(mean)
        assert table.loc[row, "observed"] == total
        assert table.loc[row, "p_value"] == pytest.approx(exact.sf(total) + exact.pmf(total) / 2, abs=0.03)
        np.testing.assert_allclose(table.loc[row, ["5%", "95%"]], exact.ppf([0.05, 0.95]), atol=1)


@pytest.mark.filterwarnings("error")
def test_the_usual_statistics(posterior):
    table = predictive_check(posterior, draws=200, seed=0)
    observed = table["observed"].xs("calm", level="series")
    expected = {"mean": 2, "sd": 2**0.5, "min": 0, "max": 4, "autocorrelation": -0.6, "share_of_zeros": 1 / 6}
    assert observed.to_dict() == pytest.approx(expected)
    assert table.loc[("max", "gappy"), "p_value"] < 0.01
    assert table.xs("empty", level="series").isna().all(axis=None)


def test_a_statistic_cannot_change_the_data(posterior):
    before = posterior.observations.clone()
    predictive_check(posterior, {"sorted": lambda y: y.sort(0) or y[0]}, draws=2)
    torch.testing.assert_close(posterior.observations, before, equal_nan=True)


def test_one_factor_reaches_the_evidence_and_none_falls_short_by_the_known_gap():
    y = np.random.default_rng(0).normal(0, 2, (6, 3))
    table = compare_factors(Shared(y), [1, 0], steps=500, elbo_draws=400, seed=0)
    prior = Shared.covariance.numpy()
    evidence = stats.multivariate_normal(cov=prior + 4 * np.eye(3)).logpdf(y).sum()
    precision = np.linalg.inv(prior) + np.eye(3) / 4
    gap = len(y) / 2 * (np.log(precision.diagonal()).sum() - np.linalg.slogdet(precision)[1])
    assert list(table.index) == [0, 1]
    assert table.loc[1, "elbo"] == pytest.approx(evidence, abs=0.3)
    assert table.loc[0, "below_best"] == pytest.approx(gap, abs=0.5)
    assert table.loc[0, "parameters"] < table.loc[1, "parameters"]


def test_the_comparison_fits_copies_and_picks_factors_that_the_state_allows():
    class Shifted(Constant):
        def __init__(self, y):
            super().__init__(y)
            self.shift = nn.Parameter(torch.ones((), dtype=torch.float64))

        def observation(self, state, params, t):
            return Normal(state + self.shift, 1.0)

    model = Shifted(np.arange(5.0))
    assert list(compare_factors(model, steps=5, elbo_draws=2).index) == [0, 1]
    assert model.shift.item() == 1
    with pytest.raises(ValueError, match="allows at most 1"):
        compare_factors(model, [1, 4])
    with pytest.raises(ValueError, match="no factors to vary"):
        compare_factors(model, family=gvassm.Family.full_cholesky())


@pytest.mark.parametrize("shape", [0.2, 1.0])
def test_k_hat_recovers_a_pareto_tail(posterior, monkeypatch, shape):
    pytest.importorskip("arviz")
    ratios = -500 - shape * np.log(np.random.default_rng(0).random(20_000))
    monkeypatch.setattr(Result, "log_ratios", lambda result, draws, seed: torch.from_numpy(ratios))
    row = pareto_k(posterior, len(ratios)).iloc[0]
    assert row["k_hat"] == pytest.approx(shape, abs=0.15)
    assert row["log_ratio_sd"] == pytest.approx(shape, rel=0.03)
    if shape < 0.5:
        assert row["effective_draws"] / len(ratios) == pytest.approx(
            (1 - 2 * shape) / (1 - shape) ** 2, rel=0.03
        )


def test_k_hat_at_the_extremes():
    arviz = pytest.importorskip("arviz")
    assert _bound._smoothed(arviz, np.full(1000, -7.0))[1] == -math.inf
    for sd in (30, 1e3, 1e5):
        log_weights, k_hat = _bound._smoothed(arviz, np.random.default_rng(0).normal(0, sd, 1000))
        assert k_hat > 2
        assert not np.isnan(log_weights).any()


def test_k_hat_of_a_real_fit(posterior):
    pytest.importorskip("arviz")
    row = pareto_k(posterior, 100, seed=3).iloc[0]
    assert row["log_ratio_sd"] == pytest.approx(10 * posterior.elbo(100, seed=3)[1])
    assert (row["threshold"], row["unknowns"]) == (0.5, 6)


def test_bad_arguments(posterior):
    with pytest.raises(TypeError, match=r"what gvassm\.fit returns"):
        pareto_k(posterior.model)
    with pytest.raises(TypeError, match="dict of functions"):
        predictive_check(posterior, [np.mean])
    with pytest.raises(ValueError, match=r"statistics\['rows'\] must give one number"):
        predictive_check(posterior, {"rows": lambda y: y.sum(1)})


def test_importing_loads_no_heavy_library():
    heavy = "{'pandas', 'arviz', 'scoringrules'}"
    code = (
        f"import sys, gvassm; gvassm.diagnostics.backtest; sys.exit(sorted({heavy} & set(sys.modules)) or 0)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
