"""The tuning of a ladder's rungs, on made-up traffic."""

import numpy as np
import pytest

from jax_plmc._modes import rungs
from jax_plmc.kernels import NO_TRAFFIC, Ladder, Rungs

LADDER = Ladder(np.linspace(0, 1, 5), np.ones(4), np.array([1.0, 2, 3, 4]), None, None)
RUNGS = Rungs(np.arange(3.0).reshape(1, 3, 1), np.ones((1, 4)), np.zeros(1), NO_TRAFFIC)


def traffic(swapped, accepted=0.75):
    return NO_TRAFFIC._replace(swapped=np.array(swapped), accepted=np.broadcast_to(accepted, 4))


def test_they_move_until_all_pairs_swap_equally_often():
    """The swaps fail with the square of the distance in β^¼, where the even places are known."""
    ladder = LADDER
    for _ in range(30):
        seen = traffic(np.exp(-8 * np.diff(ladder.betas**0.25) ** 2))
        ladder, _ = rungs.respaced(ladder, RUNGS, seen, double=False)
    np.testing.assert_allclose(ladder.betas**0.25, np.linspace(0, 1, 5), atol=0.01)
    assert ladder.offsets.sum() == pytest.approx(LADDER.offsets.sum())


def test_doubling_halves_each_gap_and_copies_the_nearest_rungs():
    ladder, moved = rungs.respaced(LADDER, RUNGS, traffic([0.1] * 4), double=True)
    np.testing.assert_allclose(ladder.betas, np.linspace(0, 1, 9), atol=1e-4)
    np.testing.assert_allclose(ladder.offsets, LADDER.offsets.repeat(2) / 2)
    assert moved.y[0, 1::2, 0].tolist() == [0, 1, 2] and moved.rising.shape == (1, 8)


def test_each_rungs_step_follows_its_own_acceptance():
    seen = traffic([0.5] * 4, accepted=[0.75, 0.2, 1, 0.75])
    factors = rungs.respaced(LADDER, RUNGS, seen, double=False)[0].step_factors
    assert np.sign(np.log(factors).round(6)).tolist() == [0, -1, 1, 0]


@pytest.mark.parametrize(
    ("swapped", "more", "even"),
    [
        ([0.5, 0.5, 0.5, 0.5], False, True),
        ([0.3, 0.3, 0.3, 0.3], True, True),
        ([0.9, 0.9, 0.1, 0.9], False, False),
        ([0.1, 0.9, 0.9, 0.9], False, True),  # As at a wall.
    ],
)
def test_the_verdicts_on_the_swaps(swapped, more, even):
    assert (rungs.needs_more(traffic(swapped)), rungs.are_even(traffic(swapped))) == (more, even)


@np.errstate(divide="ignore")
def test_an_offset_follows_its_bridge_and_stays_finite_where_that_underflows():
    seen = NO_TRAFFIC._replace(upward=np.array([1, np.e, 1, 1]), downward=np.ones(4))
    ladder, bridged = rungs.with_new_offsets(LADDER, seen)
    assert bridged and ladder.offsets.tolist() == pytest.approx([1, 3, 3, 4])
    ladder, bridged = rungs.with_new_offsets(LADDER, seen._replace(upward=np.arange(4.0)))
    assert not bridged and -np.inf < ladder.offsets[0] < -10
