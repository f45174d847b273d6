"""Effective sample sizes and R-hat, against ArviZ."""

import numpy as np
import pytest
import torch

from gvassm._inference.sampling import convergence
from gvassm._inference.sampling.tally import Tally


def chains(count, length):
    """Independent, sticky, antithetic, heavy-tailed, offset, unequally wide and tied draws."""
    random = np.random.default_rng(length)
    x = random.normal(size=(count, length, 7))
    for t in range(1, length):
        x[:, t, 1:3] += [0.9, -0.4] * x[:, t - 1, 1:3]
        x[:, t, 6] = np.where(random.random(count) < 0.5, x[:, t - 1, 6], x[:, t, 6])
    x[..., 3] /= random.normal(size=(count, length))
    x[0, :, 4] += 1
    x[0, :, 5] *= 3
    return x


@pytest.mark.parametrize("shape", [(4, 500), (2, 101)])
def test_against_arviz(shape):
    arviz = pytest.importorskip("arviz")
    x = chains(*shape)
    columns = np.moveaxis(x, 2, 0)
    for ours, method in ((convergence.bulk_ess, "bulk"), (convergence.tail_ess, "tail")):
        expected = [float(arviz.ess(column, method=method)) for column in columns]
        assert ours(torch.tensor(x)).numpy() == pytest.approx(expected, rel=0.01)
    expected = [float(arviz.rhat(column)) for column in columns]
    assert convergence.r_hat(torch.tensor(x)).numpy() == pytest.approx(expected, rel=1e-6)


def test_a_tally_keeps_the_moments_of_all_draws_and_an_even_share_of_them():
    x, tally = chains(3, 103), Tally.empty(3, 7)
    for first in range(0, 103, 25):
        part = x[:, first : first + 25]
        tally = tally.after(part, part[..., :5], np.arange(2), room=15)
    assert np.stack(tally.moments()) == pytest.approx(np.stack([x.mean((0, 1)), x.std((0, 1), ddof=1)]))
    assert np.array_equal(np.stack(tally.kept, 1), x[:, ::8])
    assert (tally.r_hat() > 1.05).tolist() == [False, True, False, False, True, False, False]
