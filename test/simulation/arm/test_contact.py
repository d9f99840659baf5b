"""The judge of contact, on shapes whose distances are known."""

import numpy as np
import pytest
from plants import ROOT

pytest.importorskip("coal", reason="needs safe_rlmpc_ros[arm]")

from safe_rlmpc_ros.scene.shapes import Plane, Sphere
from safe_rlmpc_ros.simulation.arm.contact import ObstacleDistance, SelfContact, Shapes
from safe_rlmpc_ros.simulation.arm.mechanism import Mechanism
from safe_rlmpc_ros.simulation.arm.solids import link_solids

URDF = (ROOT / "test" / "data" / "crane.urdf").read_text()
LOWER = np.array([-np.inf, 0, -1.5])
UPPER = np.array([np.inf, 0.3, 2.8])
# Here the jib points along x, and the hook's centre is at (0.55, 0, 0.3).
START = np.array([-0.2, 0.0, 0.0])
STILL = np.zeros(3)


def shapes(urdf=URDF):
    mechanism = Mechanism(urdf, ["turret", "lift", "elbow"], "hook")
    return Shapes(mechanism, link_solids(mechanism), LOWER, UPPER)


def test_the_distance_is_that_of_the_nearest_moving_link_wherever_the_arm_was_before():
    # The base stands on the floor, and does not count.
    floor = ObstacleDistance(shapes(), Plane(np.zeros(3), np.array([0.0, 0.0, 1.0])))
    for turret, lift, elbow in np.random.default_rng(0).uniform([-3, 0, -1], [3, 0.3, 2], (50, 3)):
        hook = 0.3 + lift - 0.3 * np.sin(elbow) - 0.03
        found = floor.at(np.array([turret, lift, elbow]), shift=np.array([0, 0, -0.01]))
        assert found == pytest.approx(min(hook, 0.2) + 0.01)


def test_a_contact_with_itself_is_seen_between_two_poses_that_are_clear():
    contacts = SelfContact(shapes(), START)
    assert not contacts.follow(np.linspace(START, [-0.2, 0, 1.6], 50))
    assert ("base", "jib") in contacts.follow(np.array([[-0.2, 0, 2.3], [-0.2, 0, 1.6]]))


def test_a_mesh_is_judged_by_its_triangles_and_not_its_hull(tmp_path):
    # Two plates at y = ±0.1, with nothing between them.
    corners = [(x, y, z) for y in (-0.1, 0.1) for x, z in ((0, -0.1), (0, 0.1), (0.3, 0))]
    lines = [f"v {x} {y} {z}" for x, y, z in corners] + ["f 1 2 3", "f 4 5 6"]
    (tmp_path / "fork.obj").write_text("\n".join(lines) + "\n")
    urdf = URDF.replace('<sphere radius="0.03"/>', f'<mesh filename="{tmp_path}/fork.obj"/>')
    ball = ObstacleDistance(shapes(urdf), Sphere(np.array([0.65, 0.0, 0.3]), 0.02))
    assert ball.at(START, STILL) == pytest.approx(0.08, abs=1e-6)
    assert ball.at(START, np.array([0, 0.09, 0])) < 0
