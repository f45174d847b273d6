"""Lagged data, totals that vary, bounded states, and the refusals that go with them."""

import numpy as np
import pytest
import torch
import torch.distributions as td
from scipy import stats
from textbook import model_of, tensor

import gvassm
from gvassm._modeling.model import joint_of

WALK = {
    "initial": lambda self, params: td.Normal(0.0, 1e-3),
    "transition": lambda self, x, params, t: td.Normal(x, 1e-3),
}
READERS = {
    "observations": lambda self, t: torch.where(t[:, None] > 0, self.observations[t - 1], 0.0),
    "copy": lambda self, t: torch.where(t > 0, self.y[t - 1], 0.0)[:, None],
    "shifted copy": lambda self, t: self.before[t],
}


def lagged(y, read):
    """y[t] = 0.8 y[t-1] + N(0, 1), to within the state's tiny noise."""
    attributes = {"y": tensor(y), "before": tensor(np.r_[0, y[:-1]])[:, None]}
    return model_of(
        y,
        1,
        None,
        attributes,
        observation=lambda self, x, params, t: td.Normal(x + 0.8 * read(self, t), 1.0),
        **WALK,
    )


@pytest.mark.parametrize("read", READERS.values(), ids=READERS)
def test_forecasts_feed_their_own_draws_back(read):
    y = np.array([0.3, -1, 0.5, 2, 1, 3, 4, 5.0])
    posterior = gvassm.fit(lagged(y[:6], read), seed=0).update(y[6:], seed=0)
    ahead, steps = posterior.forecast(4, 4000, seed=0)["observation"][..., 0], np.arange(1, 5)
    np.testing.assert_allclose(ahead.mean(0), 5 * 0.8**steps, atol=0.08)
    np.testing.assert_allclose(ahead.var(0), (1 - 0.64**steps) / 0.36, rtol=0.08)


def test_simulation_feeds_back_too():
    y = lagged(np.full(600, np.nan), READERS["observations"]).simulate(seed=0)["observation"][:, 0]
    assert np.corrcoef(y[1:], y[:-1])[0, 1] == pytest.approx(0.8, abs=0.06)


def test_a_backtest_cannot_read_a_shifted_copy_ahead():
    y = np.array([0.3, -1, 0.5, 2, 1, 0, 50, 50])
    table = gvassm.diagnostics.backtest(lagged(y, READERS["shifted copy"]), [6], 2, by_series=True, seed=0)
    assert table["median"].abs().max() < 0.3


POLLS = np.array([[5, 3, 2], [40, 45, 15], [np.nan] * 3, [0, 0, 0], [300, 150, 50]])


def polls(distribution):
    def observation(self, state, params, t):
        return distribution(self.totals[t], torch.nn.functional.pad(state, (0, 1)))

    return model_of(
        POLLS,
        2,
        attributes={"totals": tensor([10, 100, 7, 0, 500])},
        initial=lambda self, params: td.Normal(0.0, 1.0),
        transition=lambda self, x, params, t: td.Normal(x, 0.2),
        observation=observation,
    )


def test_multinomial_totals_vary_in_fits_predictions_and_forecasts():
    posterior = gvassm.fit(polls(lambda n, x: gvassm.Multinomial(n, logits=x)), seed=0)
    drawn = posterior.predict(500, seed=0)["observation"]
    assert (drawn.sum(-1) == tensor([10, 100, 7, 0, 500])).all()
    np.testing.assert_allclose(drawn[:, -1].mean(0), POLLS[-1], rtol=0.1)
    assert (
        posterior.forecast(2, 5, covariates={"totals": [3, 9]})["observation"].sum(-1) == tensor([3, 9])
    ).all()


def test_torchs_multinomial_takes_the_datas_totals_where_it_can():
    posterior = gvassm.fit(polls(lambda n, x: td.Multinomial(logits=x)), seed=0)
    assert (posterior.predict(5, seed=0)["observation"].sum(-1) == tensor([10, 100, 1, 0, 500])).all()
    with pytest.raises(ValueError, match=r"totals are unknown.*gvassm\.Multinomial"):
        posterior.forecast(covariates={"totals": [3]})
    with pytest.raises(ValueError, match=r"return gvassm\.Multinomial in its place"):
        gvassm.fit(polls(lambda n, x: td.Multinomial(n, logits=x)))
    with pytest.raises(ValueError, match=r"data\[0\].*add up to total_count"):
        gvassm.fit(polls(lambda n, x: gvassm.Multinomial(n + 1, logits=x)))


def test_our_multinomial_against_scipy():
    ours, value = gvassm.Multinomial(tensor([4, 9]), tensor([2, 0, 6])), tensor([[1, 0, 3], [9, 0, 0]])
    np.testing.assert_allclose(ours.log_prob(value), stats.binom.logpmf([1, 9], [4, 9], 0.25))
    torch.manual_seed(0)
    np.testing.assert_allclose(ours.sample((4000,)).var(0)[1], [9 * 3 / 16, 0, 9 * 3 / 16], rtol=0.08)


def test_a_positive_state_has_its_jacobian_under_any_family():
    model = model_of(
        np.array([3.0, 5]),
        1,
        initial=lambda self, params: td.Gamma(2.0, 1.0),
        transition=lambda self, x, params, t: td.LogNormal(x.log(), 0.5),
        observation=lambda self, x, params, t: td.Poisson(x),
    )
    q, x = gvassm.Family().build(model), np.array([2.5, 4.0])
    terms = (
        stats.gamma.logpdf(x[0], 2),
        stats.lognorm.logpdf(x[1], 0.5, 0, x[0]),
        *stats.poisson.logpmf([3, 5], x),
    )
    assert joint_of(model).log_density(q.split(tensor(x).log())).item() == pytest.approx(
        sum(terms) + np.log(x).sum()
    )
    assert gvassm.Posterior(model, q).sample(20)["state"].min() > 0


@pytest.mark.parametrize(
    ("first", "message"),
    [
        (td.Bernoulli(0.5), "must be continuous, and no transform.*MixtureSameFamily"),
        (td.Poisson(3.0), "must be continuous"),
        (td.Dirichlet(torch.ones(2)), "log ratios"),
    ],
)
def test_a_state_that_no_transform_serves_is_refused(first, message):
    model = model_of(np.ones((3, 2)), 2, initial=lambda self, params: first)
    with pytest.raises(ValueError, match=message):
        gvassm.fit(model)
