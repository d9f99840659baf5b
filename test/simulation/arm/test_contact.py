"""The judge of contact, on shapes whose distances are known."""

import numpy as np
import pytest
from plants import ROOT

pytest.importorskip("coal", reason="needs safe_rlmpc_ros[arm]")

from safe_rlmpc_ros.scene.shapes import Obstacle, Plane, Sphere
from safe_rlmpc_ros.simulation.arm.contact import ContactWatch, Shapes
from safe_rlmpc_ros.simulation.arm.mechanism import Mechanism
from safe_rlmpc_ros.simulation.arm.solids import link_solids

URDF = (ROOT / "test" / "data" / "crane.urdf").read_text()
LOWER = np.array([-np.inf, 0, -1.5])
UPPER = np.array([np.inf, 0.3, 2.8])
# Here the jib points along x, and the hook's centre is at (0.55, 0, 0.3).
START = np.array([-0.2, 0.0, 0.0])


def watch(*obstacles, urdf=URDF):
    mechanism = Mechanism(urdf, ["turret", "lift", "elbow"], "hook")
    shapes = Shapes(mechanism, link_solids(mechanism, str), LOWER, UPPER)
    return ContactWatch(shapes, obstacles, START)


def test_a_contact_is_seen_between_two_samples_that_are_clear():
    pin = Obstacle("pin", Sphere(np.array([0.0, 0.55, 0.3]), 0.005))
    floor = Obstacle("floor", Plane(np.zeros(3), np.array([0.0, 0.0, 1.0])))
    contacts = watch(pin, floor)
    quarter = np.array([np.pi / 2, 0, 0])
    assert not contacts.follow(np.linspace(START, START + 0.9 * quarter, 50))
    touched = contacts.follow(np.linspace(START + 0.9 * quarter, START + 1.1 * quarter, 9))
    assert touched == {("hook", "pin"), ("jib", "pin")}
    assert contacts.clearance("pin") > 0.04
    # The base stands on the floor, and does not count.
    assert contacts.clearance("floor") == pytest.approx(0.2)


def test_the_arm_can_hit_itself():
    contacts = watch()
    assert not contacts.follow(np.linspace(START, [-0.2, 0, 1.6], 50))
    assert ("base", "jib") in contacts.follow(np.linspace([-0.2, 0, 1.6], [-0.2, 0, 2.6], 50))


def test_a_mesh_is_judged_by_its_triangles_and_not_its_hull(tmp_path):
    # Two plates at y = ±0.1, with nothing between them.
    corners = [(x, y, z) for y in (-0.1, 0.1) for x, z in ((0, -0.1), (0, 0.1), (0.3, 0))]
    lines = [f"v {x} {y} {z}" for x, y, z in corners] + ["f 1 2 3", "f 4 5 6"]
    (tmp_path / "fork.obj").write_text("\n".join(lines) + "\n")
    urdf = URDF.replace('<sphere radius="0.03"/>', f'<mesh filename="{tmp_path}/fork.obj"/>')
    contacts = watch(Obstacle("ball", Sphere(np.array([0.65, 0.0, 0.3]), 0.02)), urdf=urdf)
    assert not contacts.follow(START[None])
    assert contacts.clearance("ball") == pytest.approx(0.08, abs=1e-6)
    assert contacts.follow(np.linspace(START, [0.0, 0, 0], 20)) == {("hook", "ball")}
