"""FollowJointTrajectory on a stand-in arm, which follows its rows late and may be blocked."""

import math
from types import SimpleNamespace as Message

import numpy as np
import pytest
from scipy.interpolate import BPoly
from trajectory_messages import NOW, joints, time

from safe_rlmpc_ros.timing.action.follower import GoalFollower
from safe_rlmpc_ros.timing.action.goal import Joints

PERIOD = 0.01
NAMES = ("shoulder", "turret")
JOINTS = Joints(NAMES, PERIOD, np.array([False, True]), np.full(2, 1e-4), np.zeros(2))
# The constants of control_msgs/action/FollowJointTrajectory.
SUCCESSFUL, INVALID_GOAL, INVALID_JOINTS, OLD_STAMP, PATH_VIOLATED, GOAL_VIOLATED = range(0, -6, -1)


class LateArm:
    def __init__(self, lag=0.05, wall=math.inf, start=(0.0, 0.0)):
        self.lag = lag
        self.wall = wall
        self.positions = np.array(start)
        self.rows = [self.positions]
        self.stops = 0
        self.now = NOW
        self.results = []
        self.follower = GoalFollower(JOINTS, self, hindrance=lambda: "a wall is in the way")

    def set_trajectory(self, rows):
        self.given = np.array(rows)
        self.rows = list(rows)

    def stop(self):
        self.stops += 1
        self.rows = [self.positions]

    def send(self, message):
        return self.follower.submit(message, self.now, self.results.append)

    def run(self, seconds):
        """Run for that long, or until a goal ends. Return the time that has passed."""
        before = len(self.results)
        for sample in range(round(seconds / PERIOD)):
            self.follower.on_sample(self.positions, self.now)
            if len(self.results) > before:
                return sample * PERIOD
            wanted = self.rows.pop(0) if len(self.rows) > 1 else self.rows[0]
            self.positions = self.positions + PERIOD / self.lag * (wanted - self.positions)
            self.positions[0] = min(self.positions[0], self.wall)
            self.now += PERIOD
        return seconds


def goal(times=(1.0,), names=NAMES, stamp=0.0, path=(), end=(), late=0.0, **arrays):
    def tolerances(entries):
        return [Message(name=name, position=p, velocity=v) for name, p, v in entries]

    return Message(
        trajectory=joints(times, names, stamp, **(arrays or {"positions": [[1.0, 0.5]]})),
        multi_dof_trajectory=Message(points=[]),
        path_tolerance=tolerances(path),
        goal_tolerance=tolerances(end),
        goal_time_tolerance=time(late),
    )


def test_a_goal_succeeds_only_once_the_arm_rests_there():
    arm = LateArm(lag=0.2)
    arm.send(goal(names=NAMES[::-1], positions=[[0.5, 1.0]]))
    assert arm.run(5) > 1.7
    assert [result.code for result in arm.results] == [SUCCESSFUL]
    assert arm.positions == pytest.approx([1.0, 0.5], abs=0.01)
    assert not arm.stops and not arm.follower.is_busy


@pytest.mark.parametrize("given", [1, 2, 3], ids=["linear", "cubic", "quintic"])
def test_points_are_joined_by_the_polynomial_that_their_derivatives_determine(given):
    times = [0.3, 0.7, 1.5]
    knots = np.random.default_rng(0).uniform(-1, 1, (3, 3, 2))
    knots[1, -1] = 0.0
    arrays = dict(zip(["positions", "velocities", "accelerations"][:given], knots, strict=False))
    arm = LateArm()
    arm.send(goal(times, **arrays))
    arm.run(PERIOD)
    from_rest = np.concatenate([np.zeros((1, given, 2)), knots[:given].swapaxes(0, 1)])
    expected = BPoly.from_derivatives([0, *times], from_rest)(PERIOD * np.arange(151))
    assert arm.given == pytest.approx(expected, abs=1e-6)


def test_an_omitted_joint_stays_and_a_continuous_one_keeps_its_turn():
    arm = LateArm(start=(0.3, 2 * math.tau + 3.0))
    arm.send(goal(names=["turret"], positions=[[-3.0]]))
    arm.run(3)
    assert arm.results[0].code == SUCCESSFUL
    assert arm.given[-1] == pytest.approx([0.3, 3 * math.tau - 3.0])


def test_a_stamp_sets_the_start():
    arm = LateArm()
    arm.send(goal([0.0, 2.0], stamp=NOW - 1.5, positions=[[0, 0], [0.2, 0]]))
    arm.run(PERIOD)
    assert arm.given[:, 0] == pytest.approx(np.linspace(0.15, 0.2, 51), abs=1e-6)
    arm.send(goal(stamp=NOW + 2))
    assert arm.run(9) > 3


@pytest.mark.parametrize(
    ("message", "code", "words"),
    [
        (goal(names=["shoulder", "elbow"]), INVALID_JOINTS, "unknown joints: elbow"),
        (goal(names=["turret", "turret"]), INVALID_JOINTS, "twice"),
        (goal(names=[]), INVALID_JOINTS, "empty"),
        (goal(path=[("elbow", 0.1, 0)]), INVALID_JOINTS, "path_tolerance names"),
        (goal(times=[]), INVALID_GOAL, "no points"),
        (goal([1, 1], positions=[[0, 0], [1, 1]]), INVALID_GOAL, "does not rise at point 1"),
        (goal(positions=[[1.0]]), INVALID_GOAL, "1 positions for 2 joints"),
        (goal(positions=[[math.nan, 0]]), INVALID_GOAL, "not finite"),
        (goal(velocities=[[0, 0]]), INVALID_GOAL, "no positions"),
        (goal(positions=[[1, 1]], velocities=[[0, 0.1]]), INVALID_GOAL, "turret ends with"),
        (goal(end=[("turret", -0.5, 0)]), INVALID_GOAL, "turret's goal_tolerance"),
        (goal(times=[1e6]), INVALID_GOAL, "in parts"),
        (goal(stamp=NOW - 5), OLD_STAMP, "ago"),
    ],
)
def test_an_invalid_goal_gets_its_code_and_leaves_the_last_one_running(message, code, words):
    arm = LateArm()
    arm.send(goal())
    arm.run(0.5)
    arm.send(message)
    arm.run(3)
    refused, first = arm.results
    assert refused.code == code and words in refused.text
    assert first.code == SUCCESSFUL


@pytest.mark.parametrize(
    ("tolerance", "code"),
    [((0.1, 0), PATH_VIOLATED), ((0.25, 0), SUCCESSFUL), ((-1, 0.3), PATH_VIOLATED)],
)
def test_the_path_tolerance_bounds_the_error_on_the_way(tolerance, code):
    # At a speed of 1, this arm falls nearly 0.2 behind.
    arm = LateArm(lag=0.2)
    arm.send(goal(path=[("shoulder", *tolerance)]))
    arm.run(5)
    assert arm.results[0].code == code
    assert arm.stops == (code == PATH_VIOLATED)


@pytest.mark.parametrize(("late", "code"), [(0.3, GOAL_VIOLATED), (2.0, SUCCESSFUL)])
def test_the_time_tolerance_bounds_the_wait_at_the_end(late, code):
    arm = LateArm(lag=0.2)
    arm.send(goal(late=late))
    assert arm.run(5) <= 1 + late + 2 * PERIOD
    assert arm.results[0].code == code


def test_a_blocked_arm_fails_its_goal_but_a_slow_one_does_not():
    blocked = LateArm(wall=0.9)
    blocked.send(goal())
    blocked.run(20)
    (result,) = blocked.results
    assert result.code == GOAL_VIOLATED and blocked.stops == 1
    assert "position of shoulder is off by 0.1," in result.text and "a wall" in result.text

    slow = LateArm(lag=2.0)
    slow.send(goal())
    assert slow.run(20) > 8 and slow.results[0].code == SUCCESSFUL


@pytest.mark.parametrize("tolerance", [0.15, -1])
def test_a_goal_may_widen_or_erase_its_tolerance(tolerance):
    arm = LateArm(wall=0.9)
    arm.send(goal(end=[("shoulder", tolerance, 0)]))
    arm.run(5)
    assert arm.results[0].code == SUCCESSFUL


def test_feedback_gives_the_desired_and_the_actual_state():
    arm = LateArm()
    arm.send(goal([0.2, 1.0], positions=[[0.2, 0.1], [1.0, 0.5]]))
    arm.run(0.61)
    feedback = arm.follower.feedback
    assert (feedback.elapsed, feedback.index) == (pytest.approx(0.6, abs=1e-4), 1)
    assert feedback.desired == pytest.approx(np.array([[0.6, 0.3], [1, 0.5]]), abs=1e-3)
    assert feedback.actual == pytest.approx(np.array([[0.55, 0.275], [1, 0.5]]), abs=1e-3)
    assert feedback.error == pytest.approx(feedback.desired - feedback.actual)


def test_a_newer_goal_preempts_and_only_the_one_under_way_can_be_cancelled():
    arm = LateArm()
    first = arm.send(goal())
    arm.run(0.5)
    second = arm.send(goal(positions=[[-1.0, 0.0]]))
    arm.follower.cancel(first)
    assert [result.code for result in arm.results] == [INVALID_GOAL] and not arm.stops
    arm.run(0.5)
    arm.follower.cancel(second)
    where = arm.positions
    arm.run(1)
    assert arm.results[1].is_cancelled and len(arm.results) == 2
    assert arm.positions == pytest.approx(where) and where[0] < 0


def test_an_aborted_goal_does_not_resume():
    arm = LateArm()
    arm.send(goal())
    arm.run(0.3)
    arm.follower.abort("the controller was deactivated")
    arm.run(2)
    assert [result.code for result in arm.results] == [PATH_VIOLATED]
    assert arm.positions[0] < 0.3
