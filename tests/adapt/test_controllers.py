"""Each controller on made-up windows. Nothing here runs a chain."""

import jax
import numpy as np
import pytest

from jax_plmc._adapt import Aim, Budget, Curvature, Fixed, Mixing, Population, Setup, Window
from jax_plmc._adapt.controllers import ball, coupling, preconditioner, schedule, step, trajectory
from jax_plmc._adapt.coupling.frames import Refitted
from jax_plmc._adapt.coupling.walk import full_reach
from jax_plmc._adapt.evidence import Evidence, Verdict
from jax_plmc._space import Coupling, Geometry, Maps, projection_radius
from jax_plmc.kernels import PROJECTED_LM, PROJECTED_MALA, PROJECTED_MALT, Trajectory, Tuning

CHAINS, DIM = 64, 4
UNIT = Geometry(np.zeros(DIM), np.ones(DIM))
MALT = Tuning(PROJECTED_MALT, UNIT, 0.2, parameters=Trajectory(2, 30.0))
MALA = Tuning(PROJECTED_MALA, UNIT, 0.2)
LM = Tuning(PROJECTED_LM, UNIT, 0.2)
BUDGET = Budget(run=100_000, warm_up=200_000)
SLOW = Mixing(time=np.float64(50), width=np.float64(1))
SETTLED = Mixing(np.True_, time=np.float64(2))
YES, NO = np.True_, np.False_


def seen(tuning=MALT, accepted=0.75, lost=0, projected=0.0, level=10.0, **others):
    """A window of chains that have arrived, in which all is well unless an argument says not."""
    window = Window(
        draws=np.zeros((CHAINS, 0, DIM)),
        x=np.zeros((CHAINS, DIM)),
        value=level + np.tile([-1.0, 1], CHAINS // 2),
        sound=np.arange(CHAINS) >= lost,
        accepted=np.broadcast_to(accepted, CHAINS),
        projected=np.full(CHAINS, projected),
    )
    usual = Evidence(tuning, Curvature(), window, SLOW, 32, number=5, arrived=YES, gradients=1000)
    return usual._replace(**others)


def next_step(evidence, state=None, **fixed):
    return step.update(state or step.init(evidence.tuning.scheme), evidence, Fixed(**fixed))


class TestStep:
    def test_it_finds_the_step_that_is_accepted_three_times_in_four(self):
        tuning = MALA
        for _ in range(30):
            state = next_step(seen(tuning, accepted=np.exp(-10 * tuning.step_size)))
            tuning = step.applied(state, tuning, Curvature(), Fixed())
        assert tuning.step_size == pytest.approx(-np.log(0.75) / 10) and state.steady

    @pytest.mark.parametrize(("accepted", "steady"), [(0.4, False), (0.75, True), (1.0, False)])
    def test_it_is_steady_only_near_that_rate(self, accepted, steady):
        assert next_step(seen(accepted=accepted)).steady == steady

    def test_a_new_curvature_leaves_the_step_times_the_curvature(self):
        state = next_step(seen(MALA, curvature=Curvature(typical=2.0)))
        tuning = step.applied(state, MALA, Curvature(typical=8.0), Fixed())
        assert tuning.step_size == pytest.approx(0.2 * 2 / 8)

    def test_with_no_test_it_grows_to_stability_at_the_high_curvature(self):
        curvature, tuning = Curvature(typical=1.0, high=3.0), LM
        for _ in range(5):
            state = next_step(seen(tuning, accepted=1.0, curvature=curvature))
            tuning = step.applied(state, tuning, curvature, Fixed())
        assert tuning.step_size * 3 == pytest.approx(step.STABLE) and state.steady

    @pytest.mark.parametrize(
        ("trouble", "factor"), [({"lost": 1}, 1.5), ({"lost": 8}, 4), ({"projected": 0.01}, 1.5)]
    )
    def test_a_step_that_proved_too_long_is_not_tried_again(self, trouble, factor):
        state = next_step(seen(LM, accepted=1.0, **trouble))
        assert state.wanted == pytest.approx(0.2 / factor) and not state.steady
        calm = seen(LM.but(step_size=state.wanted), accepted=1.0)
        assert next_step(calm, state).wanted == pytest.approx(state.wanted)

    def test_the_users_own_ball_may_project(self):
        assert next_step(seen(LM, accepted=1.0, projected=0.01), theta=1.0).wanted > 0.2

    def test_one_stuck_chain_shortens_a_single_step_and_not_a_trajectory(self):
        accepted = np.append(0, np.full(CHAINS - 1, 0.76))
        assert next_step(seen(MALA, accepted)).wanted == pytest.approx(0.2 / 1.5)
        assert next_step(seen(MALT, accepted)).steady

    def test_a_trajectory_stops_at_a_quarter_turn_however_often_it_is_accepted(self):
        tuning = MALT
        for _ in range(10):
            state = next_step(seen(tuning, accepted=1.0))
            tuning = step.applied(state, tuning, Curvature(), Fixed())
        middling_leapfrog = np.sqrt(2 * tuning.step_size / np.sqrt(30))
        assert 2 * middling_leapfrog == pytest.approx(np.pi / 2) and state.steady

    def test_a_fixed_step_stays(self):
        state = next_step(seen(LM, lost=60), step_size=0.2)
        tuning = step.applied(state, LM, Curvature(9.0, 9.0), Fixed(step_size=0.2))
        assert state.steady and tuning.step_size == 0.2


class TestTrajectory:
    def test_it_doubles_for_slow_chains_that_it_does_not_take_across(self):
        assert trajectory.should_double(seen(), BUDGET)
        assert trajectory.applied(MALT, Curvature(), YES).gradients == 4

    def test_it_stays_short_if_the_draws_need_no_thinning_for_the_request(self):
        assert not trajectory.should_double(seen(), BUDGET._replace(aim=Aim(16, 10_000, 400)))

    @pytest.mark.parametrize(
        "evidence",
        [
            seen(mixing=SETTLED),
            seen(MALT.but(parameters=Trajectory(16, 30.0))),
            seen(MALT.but(step_size=1e-3)),
            seen(lost=40),
            seen(arrived=NO),
            seen(MALT.but(step_size=1e-9, parameters=Trajectory(256, 30.0)), accepted=1.0),
            seen(MALA),
        ],
        ids=["quick", "across", "at a wall", "failed", "on the way", "longest", "single step"],
    )
    def test_it_does_not_double_otherwise(self, evidence):
        assert not trajectory.should_double(evidence, BUDGET)

    def test_a_short_step_that_is_accepted_is_no_wall(self):
        assert trajectory.should_double(seen(MALT.but(step_size=1e-3), accepted=0.95), BUDGET)

    def test_chains_that_are_slow_to_arrive_get_a_longer_one_now_and_then(self):
        doubles = [trajectory.should_double(seen(arrived=NO, number=n), BUDGET) for n in range(8)]
        assert np.flatnonzero(doubles).tolist() == [3, 7]

    def test_the_budget_must_pay_for_it_and_the_answer_need_it(self):
        assert not trajectory.should_double(seen(), Budget(run=400, warm_up=800))
        middling = seen(mixing=SLOW._replace(time=np.float64(12)))
        assert trajectory.should_double(middling, BUDGET)
        assert not trajectory.should_double(middling, BUDGET._replace(cheap=1.0))

    def test_a_slow_direction_that_shows_in_no_entry_counts_for_half(self):
        costly = BUDGET._replace(cheap=1.0)  # The draws need thinning from a time of 23 on.
        slow, hidden = (SLOW._replace(time=30.0, entry_time=time) for time in (30.0, 8.0))
        assert trajectory.should_double(seen(mixing=slow), costly)
        assert not trajectory.should_double(seen(mixing=hidden), costly)

    def test_its_range_of_steps_allows_for_the_square_of_the_curvatures_variation(self):
        tuning = trajectory.applied(MALT, Curvature(typical=1.0, high=5.0, highest=10.0))
        assert tuning.step_size / tuning.parameters.step_range == pytest.approx(1 / 100)
        assert trajectory.applied(MALT, Curvature()).parameters.step_range == 2


def advanced(evidence, steady=YES, lengthen=NO, change=1.0, level=10.0, patience=np.inf):
    verdict = schedule.judge(evidence, steady, lengthen, BUDGET, patience)
    return schedule.update(schedule.Schedule(level=level), evidence, verdict, change, BUDGET)


class TestSchedule:
    def test_chains_have_arrived_once_the_level_and_the_scales_hold_still(self):
        on_the_way = seen(arrived=NO)
        assert advanced(on_the_way).arrived
        assert not advanced(on_the_way, level=13.0).arrived
        assert not advanced(on_the_way, change=2.0).arrived
        assert not advanced(seen(arrived=NO, lost=10)).arrived

    @pytest.mark.parametrize("late", [{"number": 40}, {"gradients": 40_000}])
    def test_they_are_not_waited_for_without_end(self, late):
        assert advanced(seen(arrived=NO, **late), level=1e3).arrived

    def test_a_failed_window_does_not_move_the_level(self):
        assert advanced(seen(level=99.0, lost=40)).level == 10
        assert advanced(seen(level=99.0)).level == 99

    def test_the_window_doubles_only_when_nothing_else_changes(self):
        assert advanced(seen()).length == 64
        assert advanced(seen(), steady=NO).length == 32
        assert advanced(seen(), lengthen=YES).length == 32
        assert advanced(seen(arrived=NO)).length == 32

    def test_with_no_test_it_waits_a_few_windows_for_the_scales(self):
        assert [advanced(seen(LM, number=n), change=2.0).length for n in (3, 4)] == [32, 64]
        assert advanced(seen(number=0), change=2.0).length == 64

    def test_it_ends_with_settled_chains_and_steady_settings(self):
        assert advanced(seen(mixing=SETTLED)).done
        assert not advanced(seen()).done
        assert not advanced(seen(mixing=SETTLED), steady=NO).done
        assert not advanced(seen(mixing=SETTLED), lengthen=YES).done
        assert not advanced(seen(mixing=SETTLED, arrived=NO)).done

    def test_it_ends_when_it_can_do_no_more(self):
        assert advanced(seen(), patience=127).done and not advanced(seen(), patience=128).done
        assert advanced(seen(gradients=199_900)).done
        assert advanced(seen(number=80)).done
        assert advanced(seen(lost=40)).done and not advanced(seen(lost=40), steady=NO).done


def test_the_traceable_controllers_agree_under_jit():
    def decide(evidence):
        state = step.update(step.init(PROJECTED_MALT), evidence, Fixed())
        lengthen = state.steady & trajectory.should_double(evidence, BUDGET)
        return state, lengthen, advanced(evidence, state.steady, lengthen)

    for evidence in (seen(), seen(accepted=0.3), seen(mixing=SETTLED), seen(lost=40)):
        pairs = zip(
            *map(jax.tree.leaves, (decide(evidence), jax.jit(decide)(evidence))), strict=True
        )
        assert all(float(eager) == pytest.approx(float(traced), 1e-5) for eager, traced in pairs)


class TestBall:
    DRAWS = np.random.default_rng(0).normal(size=(512, DIM))

    def radius(self, tuning):
        tuning = ball.around(tuning.but(gamma=3.0), 10 * self.DRAWS, None)
        return projection_radius(DIM, tuning.step_size, 3.0, tuning.theta)

    def test_it_holds_the_draws_with_a_margin_in_the_preconditioned_variables(self):
        farthest = np.linalg.norm(self.DRAWS, axis=1).max()
        scaled = LM.but(geometry=Geometry(np.zeros(DIM), np.full(DIM, 10.0)))
        assert 1.3 * farthest < self.radius(scaled) < 2 * farthest

    def test_a_trajectory_gets_a_wider_one(self):
        assert self.radius(MALT) == pytest.approx(ball.EXACT_BALL * self.radius(LM))

    def test_the_users_stays(self):
        assert ball.around(LM, self.DRAWS, 0.5).theta == 0.5


class Gaussian:
    """Stands in for an evaluator, in NumPy."""

    xp, epsilon = np, 1e-7
    SD = np.array([0.1, 1, 10, 100])

    def __call__(self, x):
        return np.sum((x / self.SD) ** 2, axis=-1) / 2, x / self.SD**2

    where_valid = __call__

    def through(self, maps):
        return self

    def repeat(self, going, step, state):
        while going(state):
            state = step(state)
        return state


def setup_with(**fixed):
    return Setup(Gaussian(), None, np.random.default_rng(0), None, BUDGET, Fixed(**fixed))


class TestPreconditioner:
    CLOUD = Gaussian.SD * np.random.default_rng(0).normal(size=(1024, DIM))
    DENSE = MALT.but(geometry=UNIT.as_dense())

    def test_it_is_exact_on_a_gaussian_even_from_a_cloud_that_is_too_narrow(self):
        fit = preconditioner.update(setup_with(), self.DENSE, 0.7 * self.CLOUD)
        np.testing.assert_allclose(fit.geometry.widths, Gaussian.SD, rtol=1e-3)
        assert fit.change > 50

    def test_a_good_fit_leaves_unit_curvature_and_then_stays(self):
        first = preconditioner.update(setup_with(), self.DENSE, self.CLOUD)
        assert first.curvature.highest == pytest.approx(1, rel=1e-2)
        again = preconditioner.update(setup_with(), MALT.but(geometry=first.geometry), self.CLOUD)
        assert again.change < 1.01

    def test_with_no_refit_it_measures_the_curvature_of_the_old(self):
        fit = preconditioner.update(setup_with(), self.DENSE, self.CLOUD, refitting=NO)
        assert fit.geometry.scale is self.DENSE.geometry.scale and fit.change == 1
        assert fit.curvature.typical == pytest.approx(100, rel=1e-3)

    def test_the_users_scales_stay_and_the_centre_is_fitted(self):
        setup = setup_with(geometry=Geometry(None, np.full(DIM, 3.0)))
        fit = preconditioner.update(setup, MALT, self.CLOUD + 5)
        np.testing.assert_array_equal(fit.geometry.scale, 3)
        np.testing.assert_allclose(fit.geometry.centre, self.CLOUD.mean(axis=0) + 5)


class TestCoupling:
    CHAINS = Population(*np.zeros((3, 1, DIM)))
    OLD = MALT.but(maps=Maps((Coupling("old", None, full_reach(1), *[None] * 4),)))
    NEW = MALT.but(maps=Maps((Coupling("new", *[None] * 6),)))

    def decided(self, monkeypatch, evidence, verdict, much_better=False, allowed=None):
        refitted = Refitted(self.NEW, self.CHAINS, much_better)
        monkeypatch.setattr(coupling, "recoupled", lambda *_, last: refitted)
        tuning, _, verdict = coupling.update(setup_with(coupling=allowed), evidence, None, verdict)
        return tuning.coupling and tuning.coupling.origin, verdict

    def test_a_much_better_map_voids_the_verdict(self, monkeypatch):
        last = Verdict(steady=YES, done=YES)
        assert self.decided(monkeypatch, seen(self.OLD), last, True) == ("new", Verdict())

    def test_a_like_map_is_taken_unless_the_window_was_the_last(self, monkeypatch):
        going, last = Verdict(steady=YES, lengthen=YES), Verdict(steady=YES, done=YES)
        assert self.decided(monkeypatch, seen(self.OLD), going) == ("new", going)
        assert self.decided(monkeypatch, seen(self.OLD), last) == ("old", last)

    @pytest.mark.parametrize(("reach", "before", "after"), [(1, 2, 2), (3, 2, 6), (3, 16, 16)])
    def test_a_long_tail_sets_the_least_trajectory(self, monkeypatch, reach, before, after):
        far = self.OLD.coupling._replace(knots=full_reach(1) * [[reach], [1]])
        trajectory = MALT.parameters._replace(num_leapfrogs=before)
        tuning = MALT.but(maps=Maps((far,)), parameters=trajectory)
        monkeypatch.setattr(coupling, "recoupled", lambda *_, last: Refitted(tuning, self.CHAINS))
        last = Verdict(steady=YES, done=YES)
        final, *_ = coupling.update(setup_with(coupling=None), seen(tuning), None, last)
        assert final.gradients == after

    @pytest.mark.parametrize(
        ("evidence", "verdict", "allowed"),
        [
            (seen(), Verdict(), False),
            (seen(arrived=NO), Verdict(), None),
            (seen(lost=40), Verdict(), None),
            (seen(), Verdict(out_of_budget=YES), None),
            (seen(), Verdict(steady=YES, done=YES), None),
        ],
    )
    def test_none_is_sought_when_it_could_not_help(self, monkeypatch, evidence, verdict, allowed):
        assert self.decided(monkeypatch, evidence, verdict, True, allowed) == (None, verdict)
