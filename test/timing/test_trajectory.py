"""JointTrajectory and Path messages to one state a sample. The messages are plain objects."""

import math

import numpy as np
import pytest
from scipy.interpolate import BPoly
from trajectory_messages import BASE, NOW, SLIDER, bundled, integrators, joints, path, rows_of

from safe_rlmpc_ros.errors import MessageError
from safe_rlmpc_ros.timing.trajectory import read_trajectory
from safe_rlmpc_ros.timing.trajectory.motion import rates_of

ENCODER = [
    "sensors={position: {noise: 0.0005}}",
    "signals.state.fields=['position[slider]']",
]


@pytest.mark.parametrize("order", [1, 2, 3], ids=["linear", "cubic", "quintic"])
def test_points_are_joined_by_the_polynomial_that_their_derivatives_define(order):
    times = [0.0, 0.5, 1.3, 2.0]
    knots = np.random.default_rng(0).normal(size=(4, 3))[:, :order]
    arrays = dict(zip(("positions", "velocities", "accelerations"), knots.T, strict=False))
    rows = rows_of(joints(times, **arrays))
    spline = BPoly.from_derivatives(times, knots)
    at = 0.02 * np.arange(101)
    np.testing.assert_allclose(rows[:101, 0], spline(at), atol=1e-9)
    inner = np.abs(at[:, None] - times).min(axis=1) > 0.01
    np.testing.assert_allclose(rows[:101, 1][inner], spline.derivative()(at[inner]), atol=0.05)
    assert rows[-1] == pytest.approx([knots[-1, 0], 0.0])


def test_a_first_point_in_the_future_is_approached_from_the_present_state():
    rows = rows_of(joints([1.0], positions=[0.3], velocities=[0.0]), present=[0.1, -0.2])
    expected = BPoly.from_derivatives([0, 1], [[0.1, -0.2], [0.3, 0.0]])(0.02 * np.arange(51))
    np.testing.assert_allclose(rows[:51, 0], expected, atol=1e-9)


@pytest.mark.parametrize(("stamp", "due"), [(0.0, 1.0), (NOW + 1, 2.0)])
def test_a_first_point_with_accelerations_is_approached_by_a_quintic(stamp, due):
    message = joints([1.0], stamp=stamp, positions=[0.3], velocities=[0.0], accelerations=[-0.5])
    rows = rows_of(message, present=[0.1, -0.2])
    spline = BPoly.from_derivatives([0, due], [[0.1, -0.2, 0.0], [0.3, 0.0, -0.5]])
    np.testing.assert_allclose(rows[:-1, 0], spline(0.02 * np.arange(len(rows) - 1)), atol=1e-6)


def test_each_joint_of_an_arm_is_approached_by_its_own_quintic():
    fields = "{fields: ['positions[a]', 'positions[b]', 'velocities[a]', 'velocities[b]']}"
    arm = bundled("two_link_arm", trajectory=fields)
    point = {"positions": [[0.5, -0.2]], "velocities": [[0, 0]], "accelerations": [[1, 0]]}
    rows = rows_of(joints([1.0], ["b", "a"], **point), arm, [0.1, 0.2, 0.3, 0.0])
    at = arm.sample_time * np.arange(len(rows) - 1)
    for joint, ends in enumerate([[[0.1, 0.3, 0], [-0.2, 0, 0]], [[0.2, 0, 0], [0.5, 0, 1]]]):
        expected = BPoly.from_derivatives([0, 1], ends)(at)
        np.testing.assert_allclose(rows[:-1, joint], expected, atol=1e-9)


def test_a_trajectory_that_ends_with_a_velocity_is_followed_and_then_held():
    rows = rows_of(joints([0.0, 1.0], positions=[0.0, 0.2], velocities=[0.2, 0.2]))
    assert rows[[25, -1]] == pytest.approx(np.array([[0.1, 0.2], [0.2, 0.0]]))


@pytest.mark.parametrize(
    ("stamp", "first", "at_one"), [(0, 0.1, 0.2), (NOW - 1, 0.2, 0.3), (NOW + 2, 0.0, 0.05)]
)
def test_the_stamp_is_the_start_and_zero_is_now(stamp, first, at_one):
    rows = rows_of(joints([0.0, 3.0], stamp=stamp, positions=[0.1, 0.4]))
    assert rows[[0, 50], 0] == pytest.approx([first, at_one], abs=1e-6)


@pytest.mark.parametrize(
    ("problem", "names", "speed"),
    [
        (bundled("forward_command", *ENCODER), ["slider"], 0.1),
        (bundled("forward_command", "signals.state=null"), ["position"], 0.1),
        (
            bundled("forward_command", trajectory="{fields: ['positions[0]', 'velocities[0]']}"),
            [],
            0.1,
        ),
        (bundled("forward_command", trajectory="{fields: ['positions[a]', null]}"), ["a"], 0.0),
    ],
    ids=["unmeasured", "by name", "by index", "null"],
)
def test_a_missing_velocity_is_the_slope_unless_its_field_is_null(problem, names, speed):
    rows = rows_of(joints([0.0, 2.0], names, positions=[0.0, 0.2]), problem)
    assert rows[50] == pytest.approx([0.1, speed])


@pytest.mark.parametrize("arrays", [{"velocities": [0.1, 0.3]}, {"positions": [0.0, 0.4]}])
def test_a_velocity_alone_can_be_followed(arrays):
    problem = bundled("forward_command", trajectory="{fields: {velocity: 'velocities[slider]'}}")
    assert rows_of(joints([0.0, 2.0], **arrays), problem)[50] == pytest.approx([0.0, 0.2])


@pytest.mark.parametrize(
    ("name", "rates"),
    [
        ("two_link_arm", {2: 0, 3: 1}),
        ("afti16", {2: 3}),
        ("gazebo_cart_unknown_mass", {1: 0}),
        ("diff_drive", {}),
    ],
)
def test_the_model_tells_which_states_are_the_rates_of_others(name, rates):
    assert rates_of(bundled(name)) == rates


def test_joints_are_matched_by_name_and_an_omitted_one_stays():
    arm = integrators(
        ["a", "b"], signals={"trajectory": {"fields": ["position[p]", "position[q]"]}}
    )
    whole = joints([0.0], ["other", "q", "p"], positions=[[9.0, 2.0, 1.0]])
    assert rows_of(whole, arm)[-1] == pytest.approx([1.0, 2.0])
    assert rows_of(joints([0.0], ["q"], positions=[2.0]), arm, [0.7, 0])[-1] == pytest.approx(
        [0.7, 2]
    )


def test_a_joint_that_wraps_goes_the_short_way_unless_a_limit_is_in_it():
    message = joints([1.0, 2.0], ["angle"], positions=[-3.0, 2.9])
    free = rows_of(message, integrators(["angle"], angles=["angle"]), [3.0])
    assert free[[0, 10, 20], 0] == pytest.approx([3.0, 2 * math.pi - 3.0, 2.9])
    limits = {"input_min": [-1], "input_max": [1], "state_min": [-3.1], "state_max": [3.1]}
    limited = rows_of(message, integrators(["angle"], angles=["angle"], constraints=limits), [3.0])
    assert limited[[0, 5, 10, 20], 0] == pytest.approx([3.0, 0.0, -3.0, 2.9])


def test_an_empty_message_is_a_stop():
    assert read_trajectory(joints([], names=[]), SLIDER) is None
    assert read_trajectory(path([]), BASE) is None


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        (
            joints([0, 1], positions=[0, math.nan]),
            r"points\[1\].positions holds a number that is not",
        ),
        (joints([1], positions=[0], velocities=[math.inf]), r"points\[0\].velocities holds"),
        (joints([1], ["slide"], positions=[0]), "unknown joints: slide. The problem's are slider"),
        (joints([1], [], positions=[0]), "joint_names is empty"),
        (joints([1], ["slider"] * 2, positions=[[0, 0]]), "a name twice"),
        (joints([0, 2, 1], positions=[0, 0, 0]), "from 2 s to 1 s at point 2"),
        (joints([0, 0], positions=[0, 0]), "must rise"),
        (joints([1], positions=[[0, 0]]), "point 0 has 2 positions for 1 joints"),
        (joints([1], velocities=[0]), "point 0 has no positions"),
        (joints([1e9], positions=[0]), "over this plant's limit of 2000 s"),
        (joints([1], stamp=NOW - 60, positions=[0]), "ended 59 s ago"),
    ],
)
def test_a_bad_joint_trajectory_is_refused_with_its_cause(message, cause):
    with pytest.raises(MessageError, match=f"^trajectory: .*{cause}"):
        rows_of(message)


CORNER = [(0.0, 0.0), (0.0, 1.0), (-1.0, 1.0)]


@pytest.mark.parametrize(
    "stamps",
    [None, [NOW] * 3, NOW + 1e-4 * np.arange(3), [NOW, 0, 0], [NOW, NOW, NOW - 1e-3]],
    ids=["none", "equal", "as written", "first only", "a little back"],
)
@pytest.mark.parametrize("yaws", [None, [None] * 3], ids=["identity", "zero"])
def test_a_path_without_times_is_driven_at_the_speed_facing_forwards(stamps, yaws):
    rows = rows_of(path(CORNER, yaws, stamps), BASE)
    # The identity is a goal's yaw of zero, and a quaternion of zeros is no yaw at all.
    expected = [(0, 0.5, math.pi / 2), (-0.5, 1, math.pi), (-1, 1, math.pi if yaws else 0.0)]
    np.testing.assert_allclose(rows[[10, 30, -1]], expected, atol=1e-9)


def test_a_path_that_is_sent_again_goes_on_from_the_nearest_point():
    rows = rows_of(path(CORNER), BASE, present=[-0.4, 1.3, 0.0])
    np.testing.assert_allclose(rows[:2, :2], [(-0.4, 1), (-0.45, 1)], atol=1e-9)


@pytest.mark.parametrize(
    "points",
    [
        [(math.sin(a), 1 - math.cos(a)) for a in np.linspace(0, 2 * math.pi, 100)],
        [(0.0, 0.0), (3.0, 0.0), (-0.02, 0.01)],
    ],
    ids=["circle", "there and back"],
)
def test_a_loop_is_not_skipped_although_its_end_is_nearer(points):
    assert len(rows_of(path(points), BASE, present=[-0.02, 0.01, 0.0])) > 120


def test_a_goals_orientation_is_taken_at_the_end():
    rows = rows_of(path(CORNER, [0.0, 0.0, -3.0]), BASE)
    assert rows[[30, -1], 2] == pytest.approx([math.pi, 2 * math.pi - 3.0])
    assert rows_of(path([(1.0, 2.0)], [0.0]), BASE, [0, 0, 1.0])[-1] == pytest.approx([1, 2, 0])


def test_given_orientations_turn_the_short_way_and_take_their_time():
    rows = rows_of(path([(0.0, 0.0), (0.0, 0.0), (1.0, 0.0)], [2.5, -2.5, -2.5]), BASE)
    turn = 2 * math.pi - 5.0
    assert rows[10] == pytest.approx([0.0, 0.0, 3.5])
    assert rows[20] == pytest.approx([0.5 * (2.0 - turn), 0.0, 2.5 + turn])


@pytest.mark.parametrize(
    ("start", "y"), [(NOW, 0.25), (0.0, 0.25), (NOW - 2, 0.75), (NOW + 2, -0.5)]
)
def test_a_path_with_rising_stamps_is_timed_by_them(start, y):
    rows = rows_of(path(CORNER, stamps=start + np.array([0, 4, 5])), BASE, [0.0, -1.0, 0.0])
    assert rows[10, :2] == pytest.approx([0.0, y], abs=1e-6)


def test_the_default_speed_is_half_the_limit_and_a_speed_state_gets_it():
    rows = rows_of(path([(0.0, 0.0), (1.0, 5.0)]), bundled("mobile_base"))
    assert rows[[10, -1]] == pytest.approx(np.array([[0.2, 0.2], [1.0, 0.0]]))


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        (path(CORNER, frame="map"), "in the frame map, and the state in odom"),
        (path([(0.0, 0.0), (math.nan, 0.0)]), "pose 1 holds a number that is not finite"),
        (path(CORNER, [0.0, math.nan, 0.0]), "pose 1 holds"),
        (path(CORNER, stamps=NOW + np.array([0, 4, 3])), "go back by 1 s at pose 2"),
        (path(CORNER, stamps=NOW - np.array([30, 20, 10])), "ended 10 s ago"),
        (path([(0.0, 0.0), (1e12, 0.0)]), "over this plant's limit"),
    ],
)
def test_a_bad_path_is_refused_with_its_cause(message, cause):
    with pytest.raises(MessageError, match=f"^trajectory: .*{cause}"):
        rows_of(message, BASE)


@pytest.mark.parametrize(("ours", "theirs"), [("odom", "/odom"), ("odom", ""), ("", "map")])
def test_a_frame_that_is_not_named_is_taken_on_trust(ours, theirs):
    assert len(rows_of(path(CORNER, frame=theirs), BASE, frame=ours)) == 42
