"""The stand-in bridge follows its file, and the rig takes an arm as well as the cart."""

import numpy as np
import pytest
from plants import ROOT

from gazebo.rig.server import WORLDS, RigError
from gazebo.rig.urdf import write_arm_world
from gazebo.rig.world import World

pytestmark = pytest.mark.gazebo

DATA = ROOT / "test" / "gazebo"


@pytest.mark.parametrize(
    ("right", "wrong", "cause"),
    [
        ("cart/joint_state", "cart/joint_states", "a message on /model/cart/joint_states"),
        ("slider/cmd_force", "slider/force", "a subscriber to /model/cart/joint/slider/force"),
        ("msg/Float64", "msg/Float64MultiArray", "no conversion ROS_TO_GZ between gz.msgs.Double"),
        ("gz.msgs.Model", "gz.msgs.Joint", "no conversion GZ_TO_ROS between gz.msgs.Joint"),
        ("direction: ROS_TO_GZ", "direction: GZ_TO_ROS", "applied_force: there is no conversion"),
    ],
    ids=["state topic", "command topic", "ROS type", "Gazebo type", "direction"],
)
def test_a_wrong_entry_in_the_bridge_file_is_named(tmp_path, right, wrong, cause):
    bridge_file = tmp_path / "bridge.yaml"
    bridge_file.write_text((WORLDS / "bridge.yaml").read_text().replace(right, wrong))
    with pytest.raises(RigError, match=cause):
        World(WORLDS / "gazebo_cart.sdf", tmp_path, bridge_file, patience=3.0)


def test_the_nodes_drive_an_arm_from_its_urdf(tmp_path):
    from gazebo.rig.loop import Loop  # here, so that collection needs no ROS

    joints = ["turn", "lift"]
    sdf, bridge_file = write_arm_world(DATA / "turret.urdf", joints, tmp_path, step_size=0.005)
    with (
        World(sdf, tmp_path, bridge_file) as world,
        Loop(world, DATA / "turret.yaml", tmp_path / "out") as loop,
    ):
        for _ in range(50):
            loop.run_sample()
        summary = loop.finish()
    positions = dict(zip(world.state.name, world.state.position, strict=True))
    np.testing.assert_allclose([positions[joint] for joint in joints], [0.5, 0.3], atol=0.02)
    assert (summary["transitions"], summary["breaches"], summary["violations"]) == (49, 0, 0)
