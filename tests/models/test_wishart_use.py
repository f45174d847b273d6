"""The Wishart model through the public interface."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch

import gvassm
from gvassm.models import WishartVolatility

pytestmark = pytest.mark.filterwarnings("ignore::gvassm.ConvergenceWarning")


def autoregressive(rows=41):
    shocks = np.random.default_rng(0).normal(size=(rows, 2)) @ [[1.0, 0.5], [0.0, 2.0]]
    for t in range(1, rows):
        shocks[t] += [3.0, -1.0] + [0.8, -0.5] * shocks[t - 1]
    return pd.DataFrame(shocks, pd.period_range("2001-01", periods=rows, freq="M"), ["oil", "gold"])


RETURNS = autoregressive()


@pytest.fixture(scope="module", params=["innovations", "cholesky"])
def posterior(request):
    model = WishartVolatility(RETURNS, request.param, prefilter=True, unit="sd", dof_prior=(3, 0.1))
    return gvassm.fit(model, steps=300, seed=0)


def test_draws_are_named_labelled_and_near_the_sample_covariance(posterior):
    shapes = {name: tuple(x.shape[1:]) for name, x in posterior.sample(2).items()}
    assert shapes == {
        "state": (40, 3),
        "covariance": (40, 2, 2),
        "sensitivity": (2, 2),
        "persistence": (),
        "dof": (),
    }
    assert "sensitivity[gold, oil]" in posterior.summary(draws=10).index
    assert posterior.summary("covariance", draws=10).index[1] == (RETURNS.index[1], "oil", "gold")
    ratio = posterior.mean("covariance").mean(0).diag() / posterior.model.residuals.var(0)
    assert ((ratio > 0.7) & (ratio < 1.6)).all()


def test_the_prefilter_is_least_squares_on_the_pairs_without_gaps():
    returns = RETURNS.to_numpy().copy()
    returns[0, 1] = returns[[10, 11], 0] = np.nan
    model = WishartVolatility(returns, prefilter=True)
    for i, series in enumerate(returns.T):
        whole = ~np.isnan(series[1:] + series[:-1])
        slope, intercept = np.polyfit(series[:-1][whole], series[1:][whole], 1)
        assert [model.intercept[i], model.slope[i]] == pytest.approx([intercept, slope])
        expected = series[1:] - intercept - slope * series[:-1]
        np.testing.assert_allclose(model.residuals[whole, i], expected[whole])
    mean = returns[9, 0]
    for _ in range(3):
        mean = model.intercept[0] + model.slope[0] * mean
    assert model.residuals[11, 0] == pytest.approx(returns[12, 0] - mean)
    assert torch.equal(model.residuals.isnan(), model.observations.isnan())


def test_a_prefiltered_model_is_the_plain_model_of_its_residuals(posterior):
    model = posterior.model
    plain = WishartVolatility(model.residuals, model.form, unit="sd", dof_prior=(3, 0.1))
    assert gvassm.Posterior(plain, posterior.approximation).elbo(seed=0) == pytest.approx(
        posterior.elbo(seed=0)
    )


def test_forecasts_are_of_returns_and_carry_the_autoregression_on(posterior):
    model, forecast = posterior.model, posterior.forecast(3, 150, seed=0)
    returns = forecast["observation"]
    lags = torch.cat([model.observations[-1].expand(150, 1, 2), returns[:, :-1]], 1)
    shocks = returns - model.intercept - model.slope * lags
    whitened = torch.linalg.solve(torch.linalg.cholesky(forecast["covariance"]), shocks[..., None])
    assert whitened.mean(0).abs().max() < 4 / 150**0.5
    assert whitened.std() == pytest.approx(1, abs=0.1)
    assert ("state" in forecast) == (model.form == "cholesky")
    replicated = posterior.predict(100, seed=0)["observation"].mean(0)
    assert (replicated - (model.observations - model.residuals)).abs().max() < 1


def test_portfolio_weights_go_by_name(posterior):
    forecast = posterior.forecast(2, 3, seed=0)
    made = posterior.model.portfolio(forecast, pd.Series({"gold": 2.0, "oil": 0.0}))
    torch.testing.assert_close(made["return"], 2 * forecast["observation"][..., 1])
    torch.testing.assert_close(made["volatility"], 2 * forecast["covariance"][..., 1, 1].sqrt())
    torch.testing.assert_close(
        posterior.model.portfolio(forecast)["return"], forecast["observation"].mean(-1)
    )
    with pytest.raises(ValueError, match=r"weights must be a number or have shape \(2,\)"):
        posterior.model.portfolio(forecast, [1, 2, 3])


def test_a_saved_fit_updates_with_raw_returns_and_fixed_coefficients(posterior, tmp_path):
    posterior.save(tmp_path)
    loaded, model = gvassm.load(tmp_path), posterior.model
    assert loaded.elbo(seed=0) == posterior.elbo(seed=0)
    torch.testing.assert_close(loaded.forecast(2, 2, seed=0), posterior.forecast(2, 2, seed=0))
    longer = loaded.update([[14.0, np.nan], [15.0, 1.0]], steps=20, seed=0)
    assert longer.times[-1] == RETURNS.index[-1] + 2
    for name in ("intercept", "slope", "unit", "initial_covariance"):
        assert torch.equal(getattr(longer.model, name), getattr(model, name))
    assert longer.model.residuals[-1, 0] == pytest.approx(15 - model.intercept[0] - 14 * model.slope[0])
    assert len(loaded.model.residuals) == 40
    assert abs(longer.elbo(seed=0)[0] - posterior.elbo(seed=0)[0]) < 20


def test_a_copy_fits_in_float32(posterior):
    single = gvassm.fit(copy.deepcopy(posterior.model).float(), steps=300, seed=0)
    assert single.forecast(1, 2)["covariance"].dtype == torch.float32
    assert single.elbo(500, seed=0)[0] == pytest.approx(posterior.elbo(500, seed=0)[0], abs=2)
    assert posterior.model.unit.dtype == torch.float64


def test_the_log_joint_runs_on_the_models_device(posterior, device):
    moved, draw = posterior.to(device).model, {name: x[0] for name, x in posterior.sample(1, seed=0).items()}
    there = {name: x.to(device) for name, x in draw.items()}
    expected = posterior.model.log_joint(draw["state"], draw)
    torch.testing.assert_close(moved.log_joint(there["state"], there).cpu(), expected)


def test_unit_makes_the_answer_follow_the_datas_units(posterior):
    factors = torch.tensor([0.01, 50.0], dtype=torch.float64)
    model = WishartVolatility(
        RETURNS * factors.numpy(), posterior.model.form, prefilter=True, unit="sd", dof_prior=(3, 0.1)
    )
    scaled = gvassm.Posterior(model, posterior.approximation)
    assert scaled.elbo(seed=0)[0] == pytest.approx(posterior.elbo(seed=0)[0] - 40 * factors.log().sum())
    ours, theirs = scaled.forecast(2, 2, seed=0), posterior.forecast(2, 2, seed=0)
    torch.testing.assert_close(ours["observation"], theirs["observation"] * factors)
    torch.testing.assert_close(ours["covariance"], theirs["covariance"] * factors * factors[:, None])


def test_the_initial_covariance_is_the_samples_or_goes_by_name():
    np.testing.assert_allclose(WishartVolatility(RETURNS).initial_covariance, RETURNS.cov())
    given = WishartVolatility(RETURNS, initial_covariance=RETURNS[["gold", "oil"]].cov())
    np.testing.assert_allclose(given.initial_covariance, RETURNS.cov())


@pytest.mark.parametrize("returns", [RETURNS["oil"] - 15, RETURNS[:1], np.full((4, 2), np.nan)])
def test_one_series_one_row_and_no_data_all_fit(returns):
    fitted = gvassm.fit(WishartVolatility(returns, initial_covariance=1.0), steps=50, seed=0)
    assert fitted.trace.isfinite().all()


@pytest.mark.parametrize(
    ("returns", "options", "message"),
    [
        (RETURNS.assign(cash=0.1), {}, "'cash' are constant"),
        (RETURNS.assign(both=RETURNS.sum(axis=1)), {}, "'oil', 'gold', 'both' are collinear"),
        (RETURNS.assign(twice=2 * RETURNS.oil.where(RETURNS.gold > 0)), {}, "'oil', 'twice' are collinear"),
        (RETURNS.assign(new=np.nan), {}, "'new' has fewer than 2"),
        (RETURNS[:2], {}, "give initial_covariance"),
        (RETURNS.to_numpy().T, {}, "series are the columns"),
        (RETURNS * 1e200, {}, "range of floating point"),
        (RETURNS[:3], {"prefilter": True}, "3 pairs"),
        (RETURNS.assign(trend=np.arange(41.0)), {"prefilter": True}, "'trend' are constant or follow"),
        (RETURNS, {"form": "bartlett"}, "form must be one of"),
        (RETURNS, {"unit": "percent"}, "unit must be 'sd'"),
        (RETURNS, {"unit": [1, 0]}, r"unit\[1\] is 0"),
        (RETURNS, {"initial_covariance": [[1, 2], [2, 1]]}, "initial_covariance must be positive definite"),
        (RETURNS, {"initial_covariance": [[1, 0.5], [0, 1]]}, "must be symmetric"),
        (RETURNS, {"sensitivity_scale": np.eye(3)}, r"shape \(2, 2\)"),
        (RETURNS, {"dof_prior": (2, 0)}, "dof_prior must be"),
    ],
)
def test_bad_input_is_named(returns, options, message):
    with pytest.raises(ValueError, match=message):
        WishartVolatility(returns, **options)


def test_the_innovations_form_refuses_another_transition():
    class Still(WishartVolatility):
        def transition(self, previous, params, t):
            return torch.distributions.Normal(previous, 0.1)

    with pytest.raises(ValueError, match="needs form='cholesky'"):
        Still(RETURNS)


def test_the_default_fit_of_twelve_industries(shared):
    from gvassm._app.readers import ReadOptions, read_panel

    path = shared / "data/french/12_Industry_Portfolios.CSV"
    returns = read_panel(path, ReadOptions(start="200905", end="201709")).values
    assert gvassm.fit(WishartVolatility(returns, prefilter=True), seed=0).elbo(200, seed=0)[0] > -2905
