"""Trajectories and poses for a plant whose attitude is a quaternion."""

import numpy as np
import pytest
from scenarios.attitude import FILE, hovering
from scipy.spatial.transform import Rotation
from trajectory_messages import NOW, joints, path, rows_of

from safe_rlmpc_ros import load_problem
from safe_rlmpc_ros.timing.frames.robot_poses import RobotPoses

PARTS = ("qw", "qx", "qy", "qz")
START = hovering((0, 0, 0), 2.0)
JOINTS = "signals.trajectory={type: JointTrajectory}"
BY_FIELDS = ", ".join(f"{name}: pose.orientation.{name[1]}" for name in PARTS)


def yaws_of(rows):
    return np.unwrap(Rotation.from_quat(rows[:, [7, 8, 9, 6]]).as_euler("xyz")[:, 2])


def assert_turns_evenly_from_2_to_4(rows):
    assert yaws_of(rows[:101]) == pytest.approx(np.linspace(2, 4, 101), abs=0.01)


@pytest.mark.parametrize("trajectory", ["{}", f"{{fields: {{{BY_FIELDS}}}}}"])
def test_a_path_turns_the_quaternion_from_where_it_is_through_pi(trajectory):
    problem = load_problem(FILE, ["signals.trajectory=null", f"signals.trajectory={trajectory}"])
    message = path([(0.2, 0), (0.4, 0)], yaws=[3, 4 - 2 * np.pi], stamps=[NOW + 1, NOW + 2])
    assert_turns_evenly_from_2_to_4(rows_of(message, problem, START))


def test_a_joint_trajectory_may_change_the_sign_from_point_to_point():
    problem = load_problem(FILE, ["signals.state=null", "signals.trajectory=null", JOINTS])
    positions = [-hovering((0, 0, 0), 3)[6:], hovering((0, 0, 0), 4)[6:]]
    rows = rows_of(joints([1, 2], PARTS, positions=positions), problem, START)
    assert_turns_evenly_from_2_to_4(rows)


def test_the_robots_pose_has_the_angles_of_its_quaternion():
    poses = RobotPoses(load_problem(FILE, ["body={position: [x, y, z], radius: 0.2}"]))
    for time, yaw, sign in ((1.0, 3.1, 1), (1.02, 3.2, -1)):
        x, y, z, w = sign * Rotation.from_euler("xyz", [0.1, -0.2, yaw]).as_quat()
        poses.add(dict(enumerate([1, 2, 3, 0, 0, 0, w, x, y, z])), time)
    assert poses.can_turn
    assert poses.at(1.005) == pytest.approx([1, 2, 3, 0.1, -0.2, 3.125])
