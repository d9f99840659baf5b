"""A UR5 in gz-sim, driven by torque with a load that its controller is not told of."""

import xml.etree.ElementTree as ET

import numpy as np
import pytest

pytest.importorskip("pinocchio", reason="needs safe_rlmpc_ros[arm]")

from scenarios.arms import NO_SHIFT, arm

from gazebo.rig.urdf import write_arm_world
from gazebo.rig.world import World
from safe_rlmpc_ros import SafeAgent
from safe_rlmpc_ros.simulation.plant import Plant

pytestmark = pytest.mark.gazebo

MASS = 1.5
LOAD = f"""<robot>
  <link name="load"><inertial>
    <mass value="{MASS}"/><inertia ixx="1e-4" iyy="1e-4" izz="1e-4" ixy="0" ixz="0" iyz="0"/>
  </inertial></link>
  <joint name="grip" type="fixed"><parent link="tool0"/><child link="load"/></joint>
</robot>"""
TORQUE_DRIVEN = (
    "sample_time=0.004",
    "robot.command=effort",
    "robot.servo=null",
    "robot.payload={mass: {min: 0, max: 2}, radius: 0.02}",
    "robot.disturbance=[0.5, 0.5, 0.5, 0.05, 0.05, 0.01]",
    "robot.encoder={position: 1.0e-5, velocity: 0.002}",
    "robot.max_acceleration=4",
    "obstacles={table: {plane: {point: [0, 0, -0.25], normal: [0, 0, 1]}}}",
)


def loaded_urdf(problem, path):
    """Write the URDF with the load, and with no shapes, so that nothing holds the arm up."""
    robot = ET.fromstring(problem.robot.urdf)
    for link in robot.findall("link"):
        link[:] = link.findall("inertial")
    robot[:] = [*robot.findall("link"), *robot.findall("joint"), *ET.fromstring(LOAD)]
    ET.ElementTree(robot).write(path)
    return path


def test_the_arm_learns_its_load_and_stops_above_the_table(tmp_path):
    problem = arm("ur5", *TORQUE_DRIVEN)
    robot = problem.robot
    agent = SafeAgent(problem)
    # Gazebo starts it stretched out, and this would swing it down through the table.
    agent.set_target([0.5, 0.8, 0, 0, 0, 0])
    urdf = loaded_urdf(problem, tmp_path / "loaded.urdf")
    sdf, bridge_file = write_arm_world(urdf, robot.joints, tmp_path)
    states = []
    with World(sdf, tmp_path, bridge_file) as world:
        order = [world.state.name.index(joint) for joint in robot.joints]
        for _ in range(800):
            state = np.array([world.state.position, world.state.velocity])[:, order].ravel()
            states.append(state)
            torques = agent.step(state)
            assert agent.mode.has_plan and (np.abs(torques) <= robot.max_effort).all()
            for joint, torque in zip(robot.joints, torques, strict=True):
                world.command(f"{joint}/effort", torque)
            world.step(4)

    states = np.array(states)
    judge = Plant(problem).physics
    heights = judge.distances(states, problem.obstacles[0].shape, NO_SHIFT.repeat(len(states), 0))
    assert heights.min() > 0 and heights[-1] < 0.06
    assert states[-1, 0] > 0.4
    assert (np.abs(states[:, 6:]) <= robot.max_velocity).all()
    low, high = agent.unknowns["payload_mass"]
    assert low <= MASS <= high < low + 0.6
