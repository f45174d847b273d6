"""Draws, predictions, updates and tables."""

import numpy as np
import pandas as pd
import pytest
import torch
from cases import Counts, LinearGaussian, common_shock_panel, counts, diffusion, error_and_spread, quick_fit
from torch.testing import assert_close

import gvassm
from gvassm._family.family import continue_family
from gvassm._modeling.extension import with_new_rows
from gvassm._modeling.model import joint_of
from gvassm._modeling.target import Target
from gvassm._posterior.posterior import result_of

WEEKS = pd.date_range("2020-01-06", periods=9, freq="W-MON")
FRAME = pd.DataFrame(counts(9), WEEKS, ["north", "east", "<south>"])


@pytest.fixture(scope="module")
def gaussian():
    return quick_fit(common_shock_panel(12, 2, 1), steps=1000)


@pytest.fixture(scope="module")
def labelled():
    return gvassm.fit(gvassm.models.PoissonDiffusion(FRAME[:8], [("north", "east")]), seed=0)


def test_draws_have_the_exact_moments(gaussian):
    state = gaussian.sample(4000, seed=0)["state"]
    scores = error_and_spread(state.mean(0), state.std(0), gaussian.mean().numpy(), gaussian.sd().numpy())
    assert scores == pytest.approx((0, 1), abs=0.04)


def test_predictions_and_forecasts_match_the_kalman_filter(gaussian):
    old = gaussian.model
    padded = np.vstack([old.observations, np.full((3, 2), np.nan)])
    mean, sd, _ = LinearGaussian(padded, old.slope, old.root @ old.root.T, old.noise, old.first).smooth()
    ahead = gaussian.forecast(3, 1500, seed=0)["observation"]
    y = torch.cat([gaussian.predict(1500, seed=0)["observation"], ahead], 1)
    for rows in (slice(12), slice(12, 15)):
        scores = error_and_spread(y.mean(0)[rows], y.std(0)[rows], mean[rows], np.hypot(sd, old.noise)[rows])
        assert scores == pytest.approx((0, 1), abs=0.06)


def test_mapped_forecasts_are_independent_and_seeded(labelled):
    ahead = labelled.forecast(2, 2000, seed=0)
    assert_close(ahead, labelled.forecast(2, 2000, seed=0))
    noise = (ahead["log_intensity"] - ahead["state"]).flatten(1)
    assert_close(noise.T.cov(), labelled.mean("noise_variance") * torch.eye(6).double(), rtol=0.15, atol=0.01)


def test_update_nears_a_cold_fit_in_a_fifth_of_its_steps(device):
    y, edges = counts(21, 12), gvassm.models.grid_edges(3, 4)
    models = (gvassm.models.PoissonDiffusion(x, edges).to(device) for x in (y, y[:-1]))
    # Uncoupled, since the coupling's refits add noise of their own to each ELBO.
    cold, old = (gvassm.fit(model, gvassm.Family(), seed=0) for model in models)
    before = old.mean().clone()
    warm = old.update(y[-1], seed=0)
    assert warm.converged
    assert 5 * warm.steps <= cold.steps
    assert warm.elbo(1000, seed=0)[0] > cold.elbo(1000, seed=0)[0] - 2
    assert torch.equal(old.mean(), before)


def test_an_update_starts_with_the_old_ties_among_new_ones():
    old = quick_fit(diffusion(), gvassm.Family.paper("LR-S", "HD-SM", factors=2))
    longer = with_new_rows(joint_of(old.model), counts(1, 6), {})
    ties = continue_family(old.approximation, Target(longer)).ties
    assert len(ties) == len(old.approximation.ties) + 6
    assert torch.equal(ties[ties != 0], old.approximation.ties)


def test_update_follows_labels(labelled):
    longer = labelled.update(FRAME[8:].iloc[:, ::-1], seed=0)
    assert longer.times.equals(WEEKS)
    np.testing.assert_array_equal(longer.observations, FRAME)
    assert labelled.update(FRAME.to_numpy()[8], seed=0).times.equals(WEEKS)
    assert labelled.update(FRAME.iloc[8], seed=0).times.equals(WEEKS)
    for rows, message in [
        (FRAME[7:], "must follow the data's last row"),
        (FRAME[8:].rename(columns={"east": "west"}), r"lacks \['east'\] and adds \['west'\]"),
        (FRAME[8:].shift(3, freq="W-MON"), "skip some times"),
        (np.ones((1, 4)), "must have 3 columns"),
        (-np.ones((1, 3)), r"counts\[8, 0\] is -1"),
    ]:
        with pytest.raises(ValueError, match=message):
            labelled.update(rows)


def test_summary_keeps_labels(labelled):
    table = labelled.summary()
    assert table.loc["diffusion[<south>]", "mean"] == pytest.approx(labelled.mean("diffusion")[2].item())
    assert (table["5%"] < table["50%"]).all()
    states = labelled.summary("state")
    assert states.index[0] == (pd.Timestamp("2019-12-30"), "north")
    assert states.loc[(WEEKS[2], "east"), "sd"] == labelled.sd()[3, 1]
    assert labelled.summary("log_intensity").index.names == ["time", "series"]
    with pytest.raises(ValueError, match="no quantity 'rate'"):
        labelled.summary("rate")


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_has_named_dimensions(labelled):
    data = labelled.to_arviz(20, seed=0)
    assert data.posterior["log_intensity"].dims == ("chain", "draw", "time", "series")
    picked = data.posterior["log_intensity"].sel(time=WEEKS[1], series="east", chain=0)
    np.testing.assert_array_equal(picked, labelled.sample(20, seed=0)["log_intensity"][:, 1, 1])
    assert data.posterior_predictive["observation"].shape == (1, 20, 8, 3)
    np.testing.assert_array_equal(data.observed_data["observation"], FRAME[:8])


def test_too_many_draws_are_refused_at_once(labelled):
    with pytest.raises(MemoryError, match="needs about"):
        labelled.sample(10**11)


class Following(Counts):
    def initial(self, params):
        return torch.distributions.Normal(0.0, 3 * params["sigma"])


@pytest.mark.parametrize("make", [diffusion, lambda: Following(np.where(counts() > 6, np.nan, counts()))])
@pytest.mark.parametrize("options", [{}, {"estimator": "standard"}])
def test_nothing_is_made_on_the_default_device(make, options, tmp_path):
    """With meta as the default, a tensor that does not follow the model spoils the result."""

    def use(model):
        posterior = quick_fit(model, steps=20, **options)
        vars(result_of(posterior).record)["converged"] = True  # or the update would be a plain fit
        with pytest.warns(gvassm.ConvergenceWarning):
            longer = posterior.update(model.observations[-1:], steps=5, seed=0)
        longer.save(tmp_path / "fit")
        drawn = longer.sample(2, seed=0), longer.forecast(2, 2, seed=0), longer.predict(2, seed=0)
        return longer.sd(), longer.elbo(2, seed=0), *drawn

    model = make()
    expected = use(model)
    with torch.device("meta"):
        actual = use(model)
    assert_close(actual, expected, rtol=0, atol=0)


@pytest.mark.parametrize(
    "family", [gvassm.Family(), gvassm.Family.paper("LR-SA"), gvassm.Family.sparse_precision()]
)
def test_the_loss_follows_the_model_to_another_device(family):
    model = diffusion()
    loss = gvassm.NegativeELBO(model, family.build(model), "standard", seed=0).to("meta")
    with gvassm._modeling.distributions.unvalidated():
        loss().backward()
    assert all(x.grad.is_meta for x in loss.parameters() if x.numel())


class Offset(gvassm.StateSpaceModel):
    """Jointly Gaussian, with a level that the states can largely stand in for."""

    def __init__(self, y):
        super().__init__(y, 1, {"level": torch.distributions.Normal(0.0, 2.0)})

    def log_joint(self, state, params):
        return (
            self.log_prior(params)
            - ((self.observations - state - params["level"]) ** 2 / 0.04 + state**2).sum() / 2
        )


def test_corrected_sd_recovers_the_exact_one():
    posterior = gvassm.fit(Offset(np.random.default_rng(0).normal(size=10)), gvassm.Family(), seed=0)
    exact = (1 / 4 + 10 / 1.04) ** -0.5
    assert posterior.sd("level") < 0.3 * exact
    assert posterior.corrected_sd("level", seed=0).item() == pytest.approx(exact, rel=0.05)
