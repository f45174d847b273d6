import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Dirichlet, HalfNormal, MultivariateNormal, Normal, Uniform

import gvassm
from gvassm._modeling.model import joint_of
from gvassm.models import PoissonDiffusion, WishartVolatility

MOVE, NOISE = np.array([[0.8, 0.2], [-0.1, 0.6]]), np.array([[1.0, 0.4], [0.4, 0.8]])
DRIFT = np.sin(np.arange(20.0))
DATA = 1.3 * np.random.default_rng(0).normal(size=(12, 2))
DATA[3, 0] = DATA[6] = np.nan
PARAMS = {"sd": 0.7}


class Linear(gvassm.StateSpaceModel):
    def __init__(self, data, presample=False):
        super().__init__(data, 2, {"sd": HalfNormal(1.0)}, presample=presample)
        self.drift = torch.tensor(DRIFT[: len(data)])

    def initial(self, params):
        return Normal(1.0, 1.5)

    def transition(self, previous, params, t):
        return Normal(previous @ previous.new_tensor(MOVE).T + self.drift[t, None], params["sd"])

    def observation(self, state, params, t):
        return MultivariateNormal(state, state.new_tensor(NOISE))


class Layered(Linear):
    """The same distribution of the data, through auxiliary variables and an elementwise density."""

    def auxiliary(self, state, params, t):
        return MultivariateNormal(state, state.new_tensor(NOISE - 0.4 * np.eye(2)))

    def observation(self, state, params, t):
        return Normal(state, 0.4**0.5)


def kalman(data, presample):
    """Each row's log likelihood, and the last state's mean and covariance."""
    mean, covariance, terms = np.ones(2), 2.25 * np.eye(2), []
    for t, row in enumerate(data):
        if t or presample:
            mean, covariance = MOVE @ mean + DRIFT[t], MOVE @ covariance @ MOVE.T + 0.49 * np.eye(2)
        seen = ~np.isnan(row)
        total = (covariance + NOISE)[np.ix_(seen, seen)]
        terms.append(stats.multivariate_normal(mean[seen], total).logpdf(row[seen]) if seen.any() else 0.0)
        gain = covariance[:, seen] @ np.linalg.inv(total)
        mean, covariance = mean + gain @ (row - mean)[seen], covariance - gain @ covariance[seen]
    return np.array(terms), mean, covariance


@pytest.mark.parametrize(("kind", "presample"), [(Linear, False), (Linear, True), (Layered, True)])
def test_the_likelihood_agrees_with_a_kalman_filter(kind, presample):
    runs = [gvassm.particle_filter(kind(DATA, presample), PARAMS, particles=4000, seed=n) for n in range(12)]
    exact = kalman(DATA, presample)[0]
    totals = np.array([run.log_likelihood for run in runs])
    assert stats.sem(totals) < 0.08
    assert abs(totals.mean() - exact.sum()) < 3.5 * stats.sem(totals)
    np.testing.assert_allclose(np.mean([run.row_log_likelihoods for run in runs], 0), exact, atol=0.1)
    assert runs[0].effective_sizes[6] == pytest.approx(4000)
    assert 10 < runs[0].effective_sizes.min() < 2000


def test_an_updated_filter_forecasts_as_a_kalman_filter_does():
    early = gvassm.particle_filter(Linear(DATA[:9]), PARAMS, particles=20_000, seed=0)
    late = early.update(DATA[9:], covariates={"drift": DRIFT[9:12]}, seed=1)
    assert len(early.row_log_likelihoods) == 9
    assert late.log_likelihood == pytest.approx(kalman(DATA, False)[0].sum(), abs=0.2)
    np.testing.assert_allclose(late.weights @ late.states, kalman(DATA, False)[1], atol=0.05)
    drawn = late.forecast(2, 20_000, covariates={"drift": DRIFT[12:14]}, seed=0)["observation"][:, 1].numpy()
    _, mean, covariance = kalman(np.vstack([DATA, np.full((2, 2), np.nan)]), False)
    np.testing.assert_allclose(drawn.mean(0), mean, atol=0.05)
    np.testing.assert_allclose(np.cov(drawn.T), covariance + NOISE, atol=0.07)
    with pytest.raises(ValueError, match="covariates"):
        late.forecast()


def test_a_seed_fixes_the_result_and_spares_the_global_generator(device):
    model, before = Linear(DATA).to(device, torch.float32), torch.get_rng_state()
    one, same, other = (gvassm.particle_filter(model, PARAMS, particles=500, seed=n) for n in (1, 1, 2))
    assert one.log_likelihood == same.log_likelihood != other.log_likelihood
    assert (one.states.dtype, one.states.device.type) == (torch.float32, device)
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize("form", ["innovations", "cholesky"])
def test_one_wishart_row_has_a_student_likelihood(form):
    model = WishartVolatility([[0.5, -2.0]], form, initial_covariance=1.0)
    params = {"sensitivity": np.linalg.inv(NOISE), "persistence": 0.5, "dof": 6.0}
    result = gvassm.particle_filter(model, params, particles=20_000, seed=0)
    exact = stats.multivariate_t(shape=NOISE * 6 / 5, df=5).logpdf([0.5, -2.0])
    assert result.log_likelihood == pytest.approx(exact, abs=0.03)
    assert result.forecast(3, 4)["covariance"].shape == (4, 3, 2, 2)


def test_the_oracle_of_a_prefiltered_model_forecasts_returns():
    returns = 10 + np.random.default_rng(0).normal(size=(30, 1)).cumsum(0)
    model = WishartVolatility(returns, prefilter=True)
    params = {"sensitivity": [[1.0]], "persistence": 0.2, "dof": 30.0}
    drawn = gvassm.particle_filter(model, params, particles=200, seed=0).forecast(3, 4000, seed=0)
    mean = returns[-1]
    for row in drawn["observation"].unbind(1):
        mean = model.intercept.numpy() + model.slope.numpy() * mean
        np.testing.assert_allclose(row.mean(0), mean, atol=0.1)
    assert drawn["observation"][:, 2].var() > 1.5 * drawn["observation"][:, 0].var()


def test_the_diffusion_model_forecasts_at_a_given_exposure():
    model = PoissonDiffusion([[1, 2], [2, 1], [3, 2]], [(0, 1)])
    params = {static.name: 0.1 for static in joint_of(model).layout.statics}
    result = gvassm.particle_filter(model, params, particles=3000, seed=0)
    drawn = result.forecast(1, 2000, covariates={"exposure": [100.0, 0.0]}, seed=0)
    ratio = drawn["observation"][..., 0].mean() / drawn["log_intensity"][..., 0].exp().mean()
    assert float(ratio) == pytest.approx(100, abs=1)
    assert not drawn["observation"][..., 1].any()


def test_a_collapse_is_reported_at_the_callers_line():
    with pytest.warns(RuntimeWarning, match="at row 1,") as caught:
        result = gvassm.particle_filter(Linear([[0.0, 0.0], [90.0, 90.0]]), PARAMS, particles=200, seed=0)
    with pytest.warns(RuntimeWarning, match="at row 2,") as later:
        result.update([-90.0, -90.0], covariates={"drift": [0.0]}, seed=0)
    assert caught[0].filename == later[0].filename == __file__


class Narrow(Linear):
    def observation(self, state, params, t):
        return Uniform(state - 5, state + 5)


class Shares(Linear):
    def observation(self, state, params, t):
        return Dirichlet(state.exp())


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="params lacks 'sd'"):
        gvassm.particle_filter(Linear(DATA))
    with pytest.raises(ValueError, match="particles must be at least 1"):
        gvassm.particle_filter(Linear(DATA), PARAMS, particles=0)
    with pytest.raises(MemoryError, match="fewer particles"):
        gvassm.particle_filter(Linear(DATA), PARAMS, particles=10**13)
    for model, row, message in [
        (Narrow([[0.0, 0.0]]), [99.0, 0.0], "row 1 a density of zero"),
        (Shares([[0.5, 0.5]]), [0.5, np.nan], "partly missing"),
    ]:
        result = gvassm.particle_filter(model, PARAMS, particles=100, seed=0)
        with pytest.raises(ValueError, match=message):
            result.update(row, covariates={"drift": [0.0]})
