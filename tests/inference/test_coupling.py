import numpy as np
import pytest
import torch
from cases import diffusion, error_and_spread, quick_fit

import gvassm
from gvassm._app import readers
from gvassm._inference.coupling import couple
from gvassm._modeling.model import joint_of
from gvassm._modeling.target import Target


def test_coupling_gives_the_doves_variances_their_sds(shared):
    options = readers.ReadOptions(cell_size=1, start="1998")
    read = readers.read_counts(shared / "data/doves/utah_routes.csv", options)
    model = gvassm.models.PoissonDiffusion(read.values, np.asarray(read.edges), read.exposure)
    plain, exact = (
        gvassm.fit(model, gvassm.Family(), seed=0).approximation,
        np.load(shared / "reference/doves.npz"),
    )
    q, note = couple(Target(joint_of(model)), plain, 0)
    assert "noise_variance" in note
    with torch.no_grad():
        assert plain.stddev[-5] < 0.3 * exact["log_variances_sd"][0]
        assert q.stddev[-5:-1].numpy() == pytest.approx(exact["log_variances_sd"], rel=0.2)
        state = [q.split(x)["state"] for x in (q.mean, q.stddev)]
    error, spread = error_and_spread(*state, exact["state_mean"], exact["state_sd"])
    assert error < 0.16
    assert 0.93 < spread < 1.05


def test_it_declines_what_is_too_large_and_passes_over_other_families():
    model = diffusion()
    target, plain = Target(joint_of(model)), quick_fit(model, gvassm.Family()).approximation
    q, note = couple(target, plain, 0, most_unknowns=10)
    assert q is plain
    assert "sds are too small" in note
    dense = gvassm.Family.full_cholesky().build(model)
    assert couple(target, dense, 0) == (dense, None)
