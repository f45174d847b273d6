"""All that a posterior does, on one of exact draws."""

import level
import numpy as np
import pandas as pd
import pytest
import torch
from cases import diffusion, quick_fit

import gvassm
from gvassm._inference.sampling import tuning

pytestmark = pytest.mark.filterwarnings("ignore::gvassm.ConvergenceWarning")


@pytest.fixture(scope="module", autouse=True)
def _short():
    with pytest.MonkeyPatch.context() as patch:
        for name, value in {
            "MOST_STEPS": 3,
            "WARM_UP": (1, 8),
            "SHORT_WARM_UP": (1, 4),
        }.items():
            patch.setattr(tuning, name, value)
        patch.setattr("gvassm._inference.variational.tuning.COUPLING_STEPS", 50)
        yield


@pytest.fixture(scope="module")
def refined():
    return quick_fit(level.Level(level.series()), gvassm.Family(1), steps=200).refine(60, chains=2, seed=0)


def test_draws_are_whole_and_none_repeats_until_all_have_come(refined):
    kept, drawn = refined._result.draws.chains.kept.flatten(0, 1), refined.sample(120, seed=0)
    rows = torch.cat([drawn["state"][..., 0], drawn["sd"].log()[:, None]], 1)
    torch.testing.assert_close(rows[rows[:, 0].argsort()], kept[kept[:, 0].argsort()])
    torch.testing.assert_close(refined.mean("sd"), drawn["sd"].mean())
    torch.testing.assert_close(refined.corrected_sd("sd", unconstrained=True), rows[:, -1].std())
    assert refined.summary("state")["95%"].tolist() == pytest.approx(rows[:, :-1].quantile(0.95, 0).tolist())
    assert refined.forecast(2, 300, seed=0)["observation"].shape == (300, 2, 1)
    assert "refined by 2 chains of 60 draws" in repr(refined)


def test_arviz_gets_the_chains_and_agrees_with_the_summary(refined):
    arviz = pytest.importorskip("arviz")
    data, row = refined.to_arviz(seed=0), refined.summary().loc["sd"]
    assert row["ess"] == pytest.approx(float(arviz.ess(data)["sd"]), rel=0.02)
    assert row["r_hat"] == pytest.approx(float(arviz.rhat(data)["sd"]))
    y, state = level.series()[:, 0], data.posterior["state"].values[..., 0]
    expected = -((y - state) ** 2) / (2 * level.NOISE**2) - np.log(2 * np.pi * level.NOISE**2) / 2
    assert data.log_likelihood["observation"].values == pytest.approx(expected[..., ~np.isnan(y)])
    assert (data.posterior_predictive["observation"].values[..., 0] - state).std() == pytest.approx(
        0.5, rel=0.1
    )
    fewer = refined.to_arviz(25, names="sd")
    assert np.array_equal(fewer.sample_stats["lp"], data.sample_stats["lp"][:, ::3])
    assert np.array_equal(fewer.posterior["sd"], data.posterior["sd"][:, ::3])


def test_it_is_saved_with_the_fit_behind_it(refined, tmp_path):
    refined.save(tmp_path)
    loaded = gvassm.load(tmp_path)
    pd.testing.assert_frame_equal(loaded.summary(), refined.summary())
    assert (repr(loaded), loaded.doubts) == (repr(refined), refined.doubts)
    assert repr(loaded.variational) == repr(refined.variational) != repr(refined)
    with pytest.raises(ValueError, match=r"refine\(\) needs the model"):
        loaded.refine()


def test_an_update_is_refined_too(refined):
    longer = refined.update([[2.5]], steps=20, seed=0)
    assert "9 x 1 states, refined by 2 chains of 60 draws" in repr(longer)


def test_the_variational_error_is_in_exact_sds(refined):
    table, fit = gvassm.diagnostics.variational_error(refined), refined.variational
    assert table.loc["sd", "spread"] == pytest.approx(float(fit.sd("sd") / refined.sd("sd")))
    worst = ((fit.mean() - refined.mean()) / refined.sd()).abs().max()
    assert table.loc["state", "largest_error"] == pytest.approx(float(worst))
    with pytest.raises(ValueError, match="needs exact draws"):
        gvassm.diagnostics.variational_error(fit)


@pytest.mark.parametrize(
    "family",
    [gvassm.Family.paper("LR-SA", factors=1), gvassm.Family.full_cholesky(), gvassm.Family(1)],
    ids=["stacked", "dense", "default"],
)
def test_other_families_and_float32(family):
    posterior = quick_fit(diffusion(3, 1, 2).float(), family, steps=30).refine(60, chains=1, seed=0)
    assert posterior.sample(2)["state"].dtype == posterior.model.observations.dtype == torch.float32
    assert len(posterior.sample(60, names=["alpha"])["alpha"].unique()) > 20
    assert gvassm.diagnostics.predictive_check(posterior, draws=20)["p_value"].between(0, 1).any()
    if family == gvassm.Family(1):
        pytest.importorskip("matplotlib")
        assert gvassm.plots.fitted(posterior, 0).collections
