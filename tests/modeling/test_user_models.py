"""What a user may write, and the message for what they may not."""

import numpy as np
import pandas as pd
import pytest
import torch
import torch.distributions as td
from cases import Counts, counts, quick_fit
from scipy import stats
from torch import nn
from torch.testing import assert_close

import gvassm
from gvassm._modeling import supports
from gvassm._modeling.distributions import sample_rows
from gvassm._modeling.model import joint_of


def model_with(y=None, priors=None, sites=3, **methods):
    """Counts, with some methods replaced."""

    def initialise(self):
        data = counts() if y is None else y
        defaults = {"phi": td.Uniform(0.0, 1.0), "sigma": td.HalfNormal(1.0)}
        gvassm.StateSpaceModel.__init__(self, data, sites, defaults | (priors or {}))

    return type("Mine", (Counts,), {"__init__": initialise, **methods})()


def point(model, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return 0.5 * torch.randn(joint_of(model).layout.size, dtype=torch.float64, generator=generator)


def test_log_density_against_scipy_with_jacobians_and_gaps():
    y = counts()
    y[2], y[:, 1], y[5, 0] = np.nan, np.nan, np.nan
    model = Counts(y)
    free = joint_of(model).layout.split(point(model))
    x, phi, sigma = free["state"].numpy(), free["phi"].sigmoid().item(), free["sigma"].exp().item()
    expected = stats.norm.logpdf(x[0], 0, 3).sum() + stats.norm.logpdf(x[1:], phi * x[:-1], sigma).sum()
    expected += np.nansum(stats.poisson.logpmf(y, np.exp(x))) + stats.halfnorm.logpdf(sigma)
    assert joint_of(model).log_density(free).item() == pytest.approx(
        expected + np.log(phi * (1 - phi) * sigma), abs=1e-10
    )


PRIORS = {
    "vector": td.Normal(torch.zeros(3), 1.0),
    "matrix": td.Gamma(torch.full((2, 3), 3.0), 2.0),
    "joint": td.MultivariateNormal(torch.zeros(2), torch.eye(2)),
    "interval": td.Uniform(torch.tensor([2.0, -1.0]), torch.tensor([5.0, 0.0])),
    "shifted": td.TransformedDistribution(td.Gamma(3.0, 1.0), td.AffineTransform(2.0, 1.0)),
    "stretched": td.TransformedDistribution(td.Beta(20.0, 3.0), td.AffineTransform(-1.0, 2.0)),
    "logged": td.TransformedDistribution(td.Gamma(5.0, 2.0), td.ExpTransform().inv),
    "bounded": td.Pareto(2.0, 6.0),
    "simplex": td.Dirichlet(torch.full((3,), 4.0)),
    "correlation": td.LKJCholesky(3, 3.0),
    "covariance": td.Wishart(torch.tensor(12.0), torch.eye(2)),
}


@pytest.mark.filterwarnings("ignore:Singular sample")
def test_parameters_that_the_data_ignore_keep_their_priors(tmp_path):
    posterior = quick_fit(model_with(priors=PRIORS), steps=700)
    posterior.save(tmp_path / "fit")
    draws = gvassm.load(tmp_path / "fit").sample(3000, seed=0)
    assert_close(draws, posterior.to("cpu").sample(3000, seed=0))
    torch.manual_seed(0)
    # Each LKJ correlation has variance 1 / (2 concentration + k - 1). torch's sampler misses that.
    correlations = (draws["correlation"] @ draws["correlation"].mT)[:, *torch.tril_indices(3, 3, -1)]
    np.testing.assert_allclose(correlations.std(0), 8**-0.5, rtol=0.1)
    for name in sorted(PRIORS.keys() - {"correlation"}):
        prior = PRIORS[name]
        expected = prior.sample((3000,)).double()
        assert draws[name].shape == expected.shape
        assert prior.log_prob(draws[name].float()).isfinite().all()
        assert ((draws[name].mean(0) - expected.mean(0)).abs() <= 0.25 * expected.std(0) + 1e-6).all(), name


@pytest.mark.skipif(not hasattr(td, "GeneralizedPareto"), reason="this torch has no generalised Pareto")
def test_an_interval_with_no_upper_end_is_a_half_line():
    prior = td.GeneralizedPareto(1.0, 2.0, 0.2)
    drawn = quick_fit(model_with(priors={"tail": prior}).float(), steps=400).sample(seed=0)["tail"]
    assert drawn.min() > 1
    assert drawn.median() == pytest.approx(stats.genpareto(0.2, 1, 2).median(), rel=0.2)


ROOT = torch.tensor([[1.0, 0.0], [2.0, 0.5]])


@pytest.mark.parametrize(
    "normal",
    [
        lambda mean: td.MultivariateNormal(mean, scale_tril=ROOT, validate_args=False),
        lambda mean: td.LowRankMultivariateNormal(mean, ROOT[:, :1], ROOT[1], validate_args=False),
    ],
)
def test_multivariate_normals_are_drawn_under_vmap_with_independent_rows(normal):
    torch.manual_seed(0)
    mean = torch.tensor([3.0, -1.0])
    draw = torch.vmap(lambda centre: sample_rows(normal(centre), (2, 2)), randomness="different")
    drawn, block = draw(mean.expand(20_000, 2)).flatten(1), normal(mean).covariance_matrix
    assert_close(drawn.mean(0), mean.repeat(2), rtol=0, atol=0.06)
    assert_close(drawn.T.cov(), torch.block_diag(block, block), rtol=0, atol=0.15)


@pytest.mark.parametrize("transform", [supports.CholeskyTransform(), supports.CovarianceTransform()])
def test_matrix_transforms_against_autograd(transform):
    x = torch.linspace(-1, 1, 6, dtype=torch.float64)
    jacobian = torch.autograd.functional.jacobian(lambda x: transform(x)[*torch.tril_indices(3, 3)], x)
    assert_close(transform.log_abs_det_jacobian(x, transform(x)), jacobian.slogdet()[1])
    assert_close(transform.inv(transform(x)), x)


GAPPY = np.array([[1.0, np.nan, 2.0], [np.nan] * 3, [3.0, 1.0, 1.0], [np.nan, np.nan, 2.0]])


@pytest.mark.parametrize(
    "observation",
    [
        lambda x: td.LogNormal(x, 1.0),
        lambda x: td.Gamma(x.exp(), 1.0),
        lambda x: td.Binomial(5, logits=x),
        lambda x: td.Independent(td.Exponential(x.exp()), 1),
        lambda x: td.Poisson(x.exp() * torch.tensor(~np.isnan(GAPPY))),
    ],
)
def test_gaps_leave_no_trace_in_value_or_gradient(observation):
    model = model_with(GAPPY, observation=lambda self, state, params, t: observation(state))
    state = torch.linspace(-1, 1, 12, dtype=torch.float64).view(4, 3).requires_grad_()
    params, seen = {"phi": torch.tensor(0.5), "sigma": torch.tensor(1.0)}, torch.tensor(~np.isnan(GAPPY))
    term = joint_of(model).terms(state, params, None)["observation"].sum()
    plain = observation(state)
    plain = plain.base_dist if isinstance(plain, td.Independent) else plain
    assert_close(term, plain.log_prob(model.observations.nan_to_num(1))[seen].sum())
    assert torch.equal(torch.autograd.grad(term, state)[0].nan_to_num(1) != 0, seen)


@pytest.mark.parametrize("low_rank", [False, True])
def test_a_joint_normal_is_marginalised(low_rank):
    factor, diagonal = torch.tensor([[1.0], [0.5], [-1.0]]), torch.tensor([1.0, 2.0, 0.5])
    covariance = factor @ factor.T + diagonal.diag()

    def observation(self, state, params, t):
        mean = state.float() * 0
        return (
            td.LowRankMultivariateNormal(mean, factor, diagonal)
            if low_rank
            else td.MultivariateNormal(mean, covariance)
        )

    model = model_with(GAPPY, observation=observation)
    params = {"phi": torch.tensor(0.5), "sigma": torch.tensor(1.0)}
    expected = [
        stats.multivariate_normal.logpdf(row[seen], cov=covariance.numpy()[seen][:, seen])
        if seen.any()
        else 0.0
        for row, seen in zip(GAPPY, ~np.isnan(GAPPY), strict=True)
    ]
    np.testing.assert_allclose(
        joint_of(model).terms(torch.ones(4, 3).double(), params, None)["observation"], expected, atol=1e-6
    )


def normal_rows(self, state, params, t):
    return td.Normal(state, 1.0)


MISTAKES = [
    ({"initial": lambda s, p: td.Normal(torch.zeros(2), 1.0)}, r"Mine\.initial\(\).*shape \(2,\)"),
    ({"initial": lambda s, p: 0.0}, r"initial\(\) must return a torch distribution"),
    ({"transition": lambda s, x, p, t: td.Normal(x[:, :2], 1.0)}, r"transition\(\).*\(7, 2\).*\(7, 3\)"),
    ({"transition": lambda s, x, p, t: td.Normal(x[:, :1], 1.0)}, r"transition\(\).*broadcast"),
    ({"transition": lambda s, x, p, t: td.Normal(x[-1], 1.0)}, r"transition\(\).*broadcast"),
    ({"transition": lambda s, x, p, t: td.Normal(x.cumsum(0), 1.0)}, r"transition\(\).*each row on its own"),
    ({"transition": lambda s, x, p, t: td.LogNormal(x, 1.0)}, r"transition\(\).*real numbers"),
    ({"transition": lambda s, x, p, t: td.Normal(x, p["tau"])}, r"transition\(\) failed with KeyError"),
    ({"observation": lambda s, x, p, t: td.Poisson(x.exp()[..., None])}, r"observation\(\).*\(8, 3, 1\)"),
    ({"y": np.ones(8), "sites": 1, "observation": lambda s, x, p, t: td.Normal(x[:, 0], 1.0)}, "observation"),
    ({"y": np.array([[1, 2, 3], [1, -2, 3]])}, r"data\[1, 1\] is -2.0, outside .* Mine\.observation\(\)"),
    ({"y": np.array([[1, 2.5, 3]])}, r"data\[0, 1\] is 2.5"),
    ({"y": GAPPY, "observation": lambda s, x, p, t: td.Dirichlet(x.exp())}, "row 0 .* partly missing"),
    ({"y": np.array([[1, np.inf, 3]])}, r"data\[0, 1\] is inf"),
    ({"y": np.ones((2, 2, 2))}, "data must have shape"),
    ({"y": pd.DataFrame({"when": ["a", "b"]})}, "column 'when'"),
    ({"priors": {"k": td.Poisson(3.0)}}, r"priors\['k'\] is discrete"),
    ({"priors": {"k": 3.0}}, r"priors\['k'\] must be a torch distribution"),
    ({"priors": {"state": td.Normal(0.0, 1.0)}}, "cannot name a parameter 'state'"),
    ({"priors": {"k": lambda p: td.Normal(p["later"], 1.0)}}, "declared before it"),
    ({"priors": {"k": lambda p: td.Uniform(0.0, p["sigma"])}}, "depends on another parameter"),
    ({"start": lambda s: {"tau": 1}}, r"start\(\) names 'tau'"),
    ({"log_joint": lambda s, x, p: s.log_prior(p) - x.square()}, r"log_joint\(\) must return a scalar"),
    (
        {"observation": lambda s, x, p, t: td.Normal(x, -p["sigma"])},
        r"observation\(\) is nan at time index 0.*its Normal the scale -0",
    ),
    ({"y": np.zeros((8, 3)), "observation": lambda s, x, p, t: td.Poisson(x)}, r"observation\(\) .* rate -"),
    ({"y": np.eye(3), "observation": lambda s, x, p, t: td.Bernoulli(x)}, r"observation\(\) .* probs"),
    ({"transition": lambda s, x, p, t: td.Normal(1e-3 * x.roll(1, 0), 1.0)}, "each row on its own"),
]


def test_a_gap_in_a_covariate_is_named_but_not_one_in_a_copy_of_the_data():
    y = np.array(counts(), float)
    y[1, 0] = np.nan
    model = model_with(y, observation=lambda s, x, p, t: td.Poisson((x + s.rain[t, None]).exp()))
    model.y, model.rain = torch.tensor(y), torch.zeros(len(y), dtype=torch.float64)
    model.rain[4] = torch.nan
    with pytest.raises(ValueError, match=r"the rate nan at time index 4[^;]*; [^;]* self.rain\[4\]\. Mend"):
        gvassm.fit(model)


@pytest.mark.parametrize(("changes", "message"), MISTAKES)
def test_mistakes_are_caught_before_the_first_step(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gvassm.Family().build(model_with(**changes))


def test_a_missing_method_is_named():
    with pytest.raises(NotImplementedError, match=r"does not define initial\(\)"):
        gvassm.fit(gvassm.StateSpaceModel(counts(), 3))


def test_a_direct_log_joint_gives_the_same_fit():
    reference = Counts(counts())
    with pytest.warns(UserWarning, match="never calls self.log_prior"):
        gvassm.Family().build(model_with(log_joint=lambda self, state, p: -state.square().sum() - p["sigma"]))
    direct = model_with(log_joint=lambda self, state, params: Counts.log_joint(self, state, params))
    assert quick_fit(direct, steps=400).elbo(300, seed=0)[0] == pytest.approx(
        quick_fit(reference, steps=400).elbo(300, seed=0)[0], abs=0.5
    )


def test_auxiliary_variables_by_method():
    model = model_with(auxiliary=normal_rows)
    posterior = quick_fit(model)
    assert posterior.sample(2)["auxiliary"].shape == (2, 8, 3)
    assert posterior.forecast(4, 2)["auxiliary"].shape == (2, 4, 3)
    assert posterior.approximation.auxiliary_link.mean() > 0


@pytest.mark.parametrize("shape", [(1, 1), (1, 3), (2, 1)])
def test_the_smallest_panels(shape):
    posterior = quick_fit(Counts(np.full(shape, 20.0)), steps=300)
    assert (posterior.mean() - np.log(20)).abs().max() < 0.3


class Regression(gvassm.StateSpaceModel):
    """A float32 network and covariate, as torch makes them by default."""

    def __init__(self, y, covariate):
        super().__init__(y, 1, {"noise": td.HalfNormal(1.0)})
        self.covariate = torch.tensor(covariate, dtype=torch.float32)
        self.network = nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 1))

    def initial(self, params):
        return td.Normal(0.0, 0.1)

    def transition(self, previous, params, t):
        return td.Normal(0.5 * previous, 0.1)

    def observation(self, state, params, t):
        return td.Normal(state + self.network(self.covariate[t]), params["noise"])


def test_covariates_and_a_network_are_trained_forecast_updated_and_saved(tmp_path):
    random = np.random.default_rng(0)
    x = random.uniform(-2, 2, (83, 1))
    y = x**2 + 0.2 * random.normal(size=x.shape)
    torch.manual_seed(0)
    posterior = quick_fit(Regression(y[:80], x[:80]), steps=1200)
    assert posterior.mean("noise") < 0.3
    with pytest.raises(ValueError, match=r"observation\(\) failed with IndexError.*covariates"):
        posterior.forecast(3)
    ahead = posterior.forecast(3, 400, covariates={"covariate": x[80:]}, seed=0)["observation"]
    np.testing.assert_allclose(ahead.mean(0), x[80:] ** 2, atol=0.3)

    weights = posterior.model.network[0].weight.clone()
    with pytest.warns(gvassm.ConvergenceWarning):
        posterior.update(y[80:], covariates={"covariate": x[80:]}, steps=10).save(tmp_path / "fit")
    assert torch.equal(posterior.model.network[0].weight, weights)
    loaded = gvassm.load(tmp_path / "fit", model=Regression(y[:80], x[:80]))
    np.testing.assert_allclose(loaded.predict(200, seed=0)["observation"].mean(0)[80:], y[80:], atol=0.5)


def test_simulate():
    model = Counts(np.full((4000, 2), np.nan))
    drawn = model.simulate({"phi": 0.6, "sigma": 0.4}, seed=0)
    state = drawn["state"][50:]
    assert (state[1:] * state[:-1]).mean() / state.var() == pytest.approx(0.6, abs=0.04)
    assert (drawn["observation"][50:].mean() / state.exp().mean()).item() == pytest.approx(1, abs=0.04)
    with pytest.raises(ValueError, match=r"params\['phi'\] lies outside"):
        model.simulate({"phi": 2})


def test_a_count_beyond_64_bits_stays_positive():
    model = model_with(observation=lambda self, state, params, t: td.Poisson(1e30 + state.exp()))
    assert (model.simulate(seed=0)["observation"] >= 1e30).all()


def test_a_mixture_can_be_forecast():
    def zero_inflated(self, state, params, t):
        rates = torch.stack([0 * state + 1e-9, state.exp()], -1)
        return td.MixtureSameFamily(td.Categorical(state.new_tensor([0.3, 0.7])), td.Poisson(rates))

    ahead = quick_fit(model_with(observation=zero_inflated)).forecast(1, 200, seed=0)["observation"]
    assert 0.25 < (ahead == 0).double().mean() < 0.7


class LearnedPrior(Counts):
    def __init__(self, y):
        priors = {
            "phi": td.Uniform(0.0, 1.0),
            "sigma": lambda _: td.LogNormal(getattr(self, "centre", 0.0), 0.1),
        }
        gvassm.StateSpaceModel.__init__(self, y, 3, priors)
        self.centre = nn.Parameter(torch.tensor(2.0))


def test_a_posterior_keeps_its_own_point_estimates(tmp_path):
    model = LearnedPrior(counts())
    first = quick_fit(model)
    before = first.elbo(5, seed=0)
    quick_fit(model, steps=100)
    first.save(tmp_path / "fit")
    assert model.centre != first.model.centre
    assert (
        first.elbo(5, seed=0)
        == before
        == gvassm.load(tmp_path / "fit", LearnedPrior(counts())).elbo(5, seed=0)
    )
