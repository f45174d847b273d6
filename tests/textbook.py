"""Models as textbooks write them, and exact answers that share no code with gvassm."""

import numpy as np
import torch
from torch.distributions import MultivariateNormal, Normal

import gvassm


def tensor(values):
    return torch.as_tensor(np.asarray(values, dtype=float))


def model_of(y, state_dim, priors=None, attributes=None, **parts):
    """A model whose methods are those of `parts` that are functions. The others go to the constructor."""
    methods = {name: x for name, x in parts.items() if callable(x)}
    options = {name: x for name, x in parts.items() if name not in methods}
    model = type("Textbook", (gvassm.StateSpaceModel,), methods)(y, state_dim, priors, **options)
    for name, value in (attributes or {}).items():
        setattr(model, name, value)
    return model


def linear_model(y, move, roots, see, noise, first):
    """x[t] = move[t] x[t-1] + roots[t] shocks, y[t] = see x[t] + N(0, noise^2), x[0] ~ N(0, first^2)."""
    diagonal = not np.tril(roots, -1).any()
    move, roots, see, first = map(tensor, (move, roots, see, first))

    def transition(self, previous, params, t):
        mean = (move[t] @ previous[..., None])[..., 0]
        return (
            Normal(mean, roots[t].diagonal(0, 1, 2))
            if diagonal
            else MultivariateNormal(mean, scale_tril=roots[t])
        )

    return model_of(
        y,
        len(first),
        initial=lambda self, params: Normal(0.0, first),
        transition=transition,
        observation=lambda self, state, params, t: Normal(state @ see.T, tensor(noise)),
    )


def smoothed(y, move, roots, see, noise, first):
    """The means and sds (T, p) and the log evidence of `linear_model`, by Durbin and Koopman's smoother."""
    y, see = np.reshape(y, (len(y), -1)), np.asarray(see, float)
    mean, variance, evidence, steps = np.zeros(len(first)), np.diag(np.square(first)).astype(float), 0.0, []
    for t, row in enumerate(y):
        if t:
            mean, variance = move[t] @ mean, move[t] @ variance @ move[t].T + roots[t] @ roots[t].T
        z = see[~np.isnan(row)]
        surprise, spread = row[~np.isnan(row)] - z @ mean, z @ variance @ z.T + noise**2 * np.eye(len(z))
        inverse = np.linalg.inv(spread)
        evidence -= (np.linalg.slogdet(2 * np.pi * spread)[1] + surprise @ inverse @ surprise) / 2
        kept = np.eye(len(mean)) - variance @ z.T @ inverse @ z
        steps.append((mean, variance, z.T @ inverse @ surprise, z.T @ inverse @ z, kept))
        mean, variance = mean + variance @ steps[-1][2], kept @ variance
    score, information, means, variances = 0 * mean, 0 * variance, [], []
    for t, (mean, variance, own_score, own_information, kept) in reversed(list(enumerate(steps))):
        score, information = own_score + kept.T @ score, own_information + kept.T @ information @ kept
        means.append(mean + variance @ score)
        variances.append(np.diag(variance - variance @ information @ variance))
        score, information = move[t].T @ score, move[t].T @ information @ move[t]
    return np.array(means[::-1]), np.sqrt(np.maximum(variances[::-1], 0)), evidence


def on_a_grid(states, first, move, likelihoods):
    """The same for a scalar state on a fine, even grid. Densities are `first` (G,), `move` (to, from) and
    `likelihoods` (T, G)."""
    width, forward, evidence = states[1] - states[0], [], 0.0
    for t, likelihood in enumerate(likelihoods):
        joint = (move @ forward[-1] if t else first) * likelihood * width
        evidence += np.log(joint.sum())
        forward.append(joint / joint.sum())
    later, weights = np.ones(len(states)), []
    for filtered, likelihood in zip(forward[::-1], likelihoods[::-1], strict=True):
        weights.append(filtered * later / (filtered @ later))
        later = (likelihood * later) @ move
        later /= later.max()
    mean = np.array(weights[::-1]) @ states
    return mean, np.sqrt(np.array(weights[::-1]) @ states**2 - mean**2), evidence


def mixed(values, results):
    """Averages `results`, which have the log prior in their evidence, over a grid (n, P) of parameters.

    Returns the states' means and sds, and the parameters'.
    """
    means, sds, evidence = map(np.array, zip(*results, strict=True))
    weights = np.exp(evidence - evidence.max()) / np.exp(evidence - evidence.max()).sum()
    mean, centre = np.tensordot(weights, means, 1), weights @ values
    sd = np.sqrt(np.tensordot(weights, sds**2 + means**2, 1) - mean**2)
    return (mean, sd), (centre, np.sqrt(weights @ values**2 - centre**2))


def assert_good(posterior, names, states, statics):
    """Means within a fifth of an sd for states and a half for parameters, and sds near the right ones."""
    mean, sd = (x.numpy().reshape(states[0].shape) for x in (posterior.mean(), posterior.sd()))
    assert np.sqrt(np.mean(((mean - states[0]) / states[1]) ** 2)) < 0.2
    assert np.abs(np.log(np.median(sd / states[1], 0))).max() < 0.14
    for name, centre, spread in zip(names, *statics, strict=True):
        assert abs(posterior.mean(name) - centre) < 0.5 * spread
        assert 0.7 < posterior.sd(name) / spread < 1.4
    assert posterior.doubts == ()
