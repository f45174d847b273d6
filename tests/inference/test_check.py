"""A fit by dynamic factors says when it is wrong, and not when it is right."""

import numpy as np
import pandas as pd
import pytest
import torch
from textbook import model_of, tensor
from torch.distributions import Normal

import gvassm


def regression(covariate):
    return model_of(
        np.random.default_rng(0).normal(size=24),
        1,
        {"effect": Normal(0.0, 1.0), "idle": Normal(0.0, 1.0)},
        {"x": tensor(covariate)[:, None]},
        initial=lambda self, params: Normal(0.0, 10.0),
        transition=lambda self, x, params, t: Normal(x, 0.2),
        observation=lambda self, x, params, t: Normal(x + params["effect"] * self.x[t], 1.0),
    )


def test_a_parameter_on_a_ridge_is_named_and_the_verdict_is_saved(tmp_path):
    with pytest.warns(gvassm.ConvergenceWarning, match=r"the sd of effect may be far too small.*refine\(\)"):
        posterior = gvassm.fit(regression(3 + (-1) ** np.arange(24) / 2), gvassm.Family(), seed=0)
    posterior.save(tmp_path)
    assert posterior.converged
    assert gvassm.load(tmp_path).doubts == posterior.doubts
    assert repr(posterior).endswith("in doubt>")


@pytest.mark.filterwarnings("error")
def test_the_same_model_with_a_centred_covariate_passes():
    assert gvassm.fit(regression((-1) ** np.arange(24) / 2), gvassm.Family(), seed=0).doubts == ()


def test_a_ridge_that_many_parameters_share_is_found():
    model = model_of(
        np.random.default_rng(0).normal(size=(6, 20)),
        1,
        {"levels": Normal(torch.zeros(20), 2.0)},
        initial=lambda self, params: Normal(0.0, 2.0),
        transition=lambda self, x, params, t: Normal(x, 0.5),
        observation=lambda self, x, params, t: Normal(x + params["levels"], 1.0),
    )
    with pytest.warns(gvassm.ConvergenceWarning, match="the sd of levels may be far too small"):
        gvassm.fit(model, gvassm.Family(), seed=0)


@pytest.mark.filterwarnings("ignore:Converting a tensor", "ignore:the ELBO had not settled")
def test_a_lost_gradient_is_named():
    model = model_of(
        np.arange(5.0),
        1,
        {"memory": Normal(0.5, 1.0), "level": Normal(0.0, 1.0)},
        initial=lambda self, params: Normal(params["level"], 1.0),
        transition=lambda self, x, params, t: Normal(x @ x.new_tensor([[params["memory"]]]), 1.0),
        observation=lambda self, x, params, t: Normal(x, 1.0),
    )
    with pytest.warns(gvassm.ConvergenceWarning, match="loses part of the gradient for memory, so"):
        gvassm.fit(model, seed=0, max_steps=20)


def test_states_whose_links_the_family_lacks_are_named():
    model = model_of(
        pd.DataFrame(np.zeros((30, 2)), columns=["smooth", "rough"]),
        2,
        initial=lambda self, params: Normal(0.0, 1.0),
        transition=lambda self, x, params, t: Normal(x * torch.tensor([1, 0]), 0.1),
        observation=lambda self, x, params, t: Normal(x, 1.0),
    )
    with pytest.warns(gvassm.ConvergenceWarning, match=r"sds of state\[smooth\] may be off"):
        gvassm.fit(model, gvassm.Family(0, linked=False), seed=0)
