"""A plan that is drafted before its knot is the one that the knot would have made alone."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from small_arm import HOME, small_arm, tip

from safe_rlmpc_ros.mpc.arm.planning.planner import MOST_STEPS, Planner
from safe_rlmpc_ros.mpc.arm.planning.program import Program
from safe_rlmpc_ros.mpc.arm.policy import ArmPolicy

for library in ("coal", "pinocchio", "mujoco"):
    pytest.importorskip(library)

from scenarios.arms import Day  # noqa: E402

AWAY = np.array([2.0, 0.6, 0.9])
UNDER_THE_TABLE = np.array([0.5, 1.7, 0.9])
# From one knot of the small arm to the next.
SAMPLES = 4
BALL = {"ball": {"sphere": {"center": tip([0.55, 0.6, 0.9]).tolist(), "radius": 0.05}}}
EVENTS = {
    "target": lambda agent: agent.set_target([-1.0, 0.3, 1.2]),
    "stop": lambda agent: agent.stop(),
    "obstacle": lambda agent: agent.set_obstacles(BALL),
    "points": lambda agent: agent.set_points([tip([0.45, 0.6, 0.9])]),
    "limit": lambda agent: agent.set_limits({"pan_velocity": [-0.5, 0.5]}),
}


def plan_at_the_knots(monkeypatch):
    monkeypatch.setattr(ArmPolicy, "_drafting", lambda self, progress, *_: progress)


def plan_of(day):
    return day.agent.controller.decision.progress.plan


def run(day, samples, desired=None):
    """Return each sample's mode, and its reference with the upper side of its tube."""
    modes = []
    plans = []
    for _ in range(samples):
        day.step(desired)
        plan = plan_of(day)
        modes.append(day.agent.mode)
        plans.append(np.vstack([plan.reference.positions, plan.tube.above[[0, -1]]]))
    return modes, np.array(plans)


def moving(problem, phase):
    """Return an arm on its way, whose next sample is so many after a knot."""
    day = Day(problem)
    day.agent.set_target(AWAY)
    run(day, 4 * SAMPLES + phase)
    assert day.agent.controller.decision.sample == (phase - 1) % SAMPLES
    return day


def assert_same(drafted, alone):
    assert drafted[0] == alone[0]
    np.testing.assert_array_equal(drafted[1], alone[1])


@pytest.fixture(scope="module")
def servo_arm():
    return small_arm("position", "learning.method=none")


@pytest.mark.parametrize("event", EVENTS)
def test_what_changes_in_any_sample_counts_from_the_next_knot(servo_arm, event, monkeypatch):
    def after_the_event(phase):
        day = moving(servo_arm, phase)
        EVENTS[event](day.agent)
        return run(day, 2 * SAMPLES)

    drafted = [after_the_event(phase) for phase in range(SAMPLES)]
    undisturbed = run(moving(servo_arm, 0), 1)
    assert not np.allclose(drafted[0][1][0], undisturbed[1][0])
    plan_at_the_knots(monkeypatch)
    for phase in range(SAMPLES):
        assert_same(drafted[phase], after_the_event(phase))


def test_a_trajectory_that_departs_only_later_replaces_the_draft(servo_arm, monkeypatch):
    def after_the_change():
        day = Day(servo_arm)
        day.agent.set_trajectory(np.tile(HOME, (100, 1)))
        run(day, SAMPLES)
        angles = np.append(np.zeros(16), 0.02 * np.arange(60))
        day.agent.set_trajectory(HOME + np.outer(angles, [1, 0, 0]))
        return run(day, 1)

    drafted = after_the_change()
    assert drafted[1][0, :, 0].max() > 0.02
    plan_at_the_knots(monkeypatch)
    assert_same(drafted, after_the_change())


def test_switches_and_reopened_ranges_change_no_plan(monkeypatch):
    problem = small_arm("effort")

    def learning_day():
        day = Day(problem)
        day.agent.set_target(UNDER_THE_TABLE)
        modes, plans = run(day, 40 * SAMPLES)
        assert day.agent.controller.version > 1
        assert day.agent.unknowns["payload_mass"] != (0, 1)
        day.agent.expect_change(0.1)
        later_modes, later_plans = run(day, 10 * SAMPLES)
        assert not day.broken
        return modes + later_modes, np.vstack([plans, later_plans])

    drafted = learning_day()
    plan_at_the_knots(monkeypatch)
    assert_same(drafted, learning_day())


def test_an_arm_that_leaves_its_tube_brakes_in_place_of_its_draft(servo_arm):
    day = moving(servo_arm, SAMPLES - 1)
    day.agent.step(day.plant.measurement + np.array([0, 0.02, 0]))
    assert day.agent.mode == "recovery"
    day.step()
    speeds = plan_of(day).reference.planned_velocities[:, 0]
    assert speeds[0] > 1
    assert speeds[1] == pytest.approx(speeds[0] - 8 * 0.04)


def test_an_operator_is_answered_as_soon_as_without_drafts(servo_arm, monkeypatch):
    def steered():
        day = Day(servo_arm)
        # The command changes at every sample, then at every third, and then the operator lets go.
        angles = np.append(np.linspace(0, 0.3, 12), np.repeat([0.2, 0.5, 0.1, 0.6], 3))
        wishes = [HOME + np.array([angle, 0, 0]) for angle in angles] + [None] * SAMPLES
        modes, plans = zip(*(run(day, 1, wish) for wish in wishes), strict=True)
        return modes, np.vstack(plans)

    drafted = steered()
    plan_at_the_knots(monkeypatch)
    assert_same(drafted, steered())


def test_the_drift_of_a_velocity_servo_is_bounded_no_tighter_for_being_measured_early():
    day = moving(small_arm("velocity", "learning.method=none"), 1)
    plan = plan_of(day)
    tracker = plan.check.tracker
    tube = plan.tube
    middle = (tube.above[0] - tube.below[0]) / 2
    # With so loose a memory, the measurement gives the better bound.
    tube = replace(tube, memory=tube.memory + 1, above=tube.above + 1, below=tube.below + 1)
    bounds = [
        tracker.remembered(tube, sample, tube.centre_now(sample / SAMPLES) + middle)
        for sample in (1, SAMPLES)
    ]
    # The drift can grow by `servo.error` a second, for three samples more.
    assert bounds[0] - bounds[1] == pytest.approx(np.full(3, 0.002 * 0.03))


def test_a_torque_tube_that_goes_on_is_the_one_that_would_be_made_afresh():
    plan = plan_of(moving(small_arm("effort", "learning.method=none"), 1))
    tracker = plan.check.tracker
    reference = plan.reference
    tube = plan.tube
    assert reference.planned_velocities.any()
    for _ in range(tracker.intervals):
        reference = reference.advanced()
        memory = tracker.remembered(tube, SAMPLES, np.zeros(6))
        tube = tracker.advanced(tube, reference, memory)
        afresh = tracker.tube(reference, memory)
        for name in ("above", "speed_error", "low", "high"):
            assert getattr(tube, name) == pytest.approx(getattr(afresh, name), rel=1e-12)
        assert tube.torques.high == pytest.approx(afresh.torques.high, rel=1e-12)


def test_no_sample_takes_more_than_its_share_of_the_steps(servo_arm, monkeypatch):
    day = Day(servo_arm)
    steps = Counter()
    totals = []
    planning = Planner.planning

    def counted(*arguments):
        inner = planning(*arguments)
        totals.append(0)
        while True:
            totals[-1] += 1
            steps[day.modes.total()] += 1
            try:
                next(inner)
            except StopIteration as end:
                return end.value
            yield

    monkeypatch.setattr(Planner, "planning", counted)
    day.agent.set_target(UNDER_THE_TABLE)
    day.wait(1.6)
    assert max(totals) == MOST_STEPS
    assert max(steps.values()) <= MOST_STEPS / SAMPLES
    assert not day.broken


def test_a_draft_that_was_interrupted_is_made_again(servo_arm, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    day = moving(servo_arm, 1)
    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(Program, "_minimise", interrupt)
        day.step()
    assert day.move(AWAY).seconds < 2
    assert not day.broken
