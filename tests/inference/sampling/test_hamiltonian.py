"""One kind of move, on densities whose moments are known."""

import numpy as np
import pytest

from gvassm._inference.sampling import tuning
from gvassm._inference.sampling.hamiltonian import Dynamics, Point, move
from gvassm._inference.sampling.metric import Metric


class Wall:
    """The logarithm of an exponential variable, over 3: one side is far too steep for long steps."""

    def slope(self, position):
        return 3 * (1 - np.exp(3 * position))

    def point(self, position):
        return Point(position, float((3 * position - np.exp(3 * position))[0]), self.slope(position), None)


@np.errstate(all="ignore")
def test_retried_moves_keep_the_density():
    random, wall = np.random.default_rng(0), Wall()
    dynamics = Dynamics(1.2, 2.0, Metric.identity(1))
    starts = np.log(random.standard_exponential((3000, 1))) / 3
    moves = [move(wall, wall.point(start), dynamics, random) for start in starts]
    retried = np.array([x.steps > 3 for x in moves])
    jumps = np.array([x.point.position[0] for x in moves]) - starts[:, 0]
    assert (jumps[retried] != 0).sum() > 150
    # Under detailed balance a jump is as likely as its opposite, among the retried moves too.
    for chosen in (jumps[retried], jumps[~retried]):
        assert abs(chosen.sum()) < 3 * np.linalg.norm(chosen)


def test_the_metric_finds_a_ridge_and_leaves_a_standard_normal_alone():
    random = np.random.default_rng(0)
    white, ridge = random.normal(size=(160, 500)), np.full(500, 500**-0.5)
    plain = Metric.learnt(white, -white)
    assert (len(plain.stretch), plain.scale, plain.centre) == (0, pytest.approx(1), pytest.approx(0))
    along = np.outer(white @ ridge, ridge)
    metric = Metric.learnt(white + 9 * along, -white + 0.9 * along)
    assert abs(metric.directions[0] @ ridge) > 0.9
    assert metric.widening_over(plain) > tuning.STILL_WIDENING
    assert metric.whitened(metric.coloured(white[0])) == pytest.approx(white[0])
