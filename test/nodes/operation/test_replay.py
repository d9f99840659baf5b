"""A bag's messages, published over real ROS 2 to the nodes that the replay launch file starts."""

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="needs ROS 2: install safe_rlmpc_ros[ros]")

from ros_plant import stamp_of
from rosbags.rosbag2 import Reader, Writer
from rosbags.typesys import Stores, get_typestore
from rosgraph_msgs.msg import Clock
from std_msgs.msg import Float64MultiArray

from safe_rlmpc_ros import TubeMpc, load_parameters

pytestmark = pytest.mark.ros
KIND = "std_msgs/msg/Float64MultiArray"
NOISE = 0.01


def write_bag(path, problem, steps):
    """Record a hand-tuned controller that answers each state after 2 ms; return its commands."""
    store = get_typestore(Stores.ROS2_HUMBLE)
    generator = np.random.default_rng(1)
    layout = store.types["std_msgs/msg/MultiArrayLayout"]([], 0)
    state = np.array([0.5, 0.0])
    commands = []
    with Writer(path, version=8) as writer:
        topics = [writer.add_connection(t, KIND, typestore=store) for t in ("/state", "/command")]
        for step in range(steps):
            commands.append(np.array([-1.5, -2.0]) @ state + generator.uniform(-0.5, 0.5, 1))
            for topic, values, lag in zip(topics, (state, commands[-1]), (0, 2), strict=True):
                data = store.serialize_cdr(store.types[KIND](layout, values), KIND)
                writer.write(topic, (1000 + 100 * step + lag) * 10**6, data)
            state = problem.model.predict(state, commands[-1]) + generator.uniform(-NOISE, NOISE, 2)
    return commands


@pytest.mark.sweep
def test_a_shadow_learns_from_what_the_plant_really_got(rig):
    rig.load()
    commands = write_bag(rig.folder / "bag", rig.problem, 200)
    advice = []
    rig.node.create_subscription(Float64MultiArray, "/shadow_command", advice.append, 100)
    rig.start(shadow=True)
    clock = rig.publisher(Clock, "/clock")
    players = {topic: rig.publisher(Float64MultiArray, topic) for topic in ("/state", "/command")}
    rig.wait(rig.says("controller", "shadow mode has heard no command"))
    rig.wait(rig.says("controller", "clock stands"))
    rig.wait(lambda: rig.health["learner"]["message"] and rig.health["supervisor"]["message"])
    assert rig.node.count_publishers("/command") == 1

    with Reader(rig.folder / "bag") as reader:
        for connection, nanoseconds, data in reader.messages():
            answered = len(advice)
            clock.publish(Clock(clock=stamp_of(nanoseconds / 1e9)))
            rig.pause(0.01)
            players[connection.topic].publish(bytes(data))
            rig.pause(0.01)
            if connection.topic == "/state":
                rig.wait(lambda answered=answered: len(advice) > answered)
    rig.stop()

    for tick in rig.ticks:
        assert tick.action == commands[round(tick.time * 10) - 10]
    saved = rig.saved("parameters.json")
    assert saved["version"] >= 1 and saved["evidence"]["count"] >= 50
    assert np.abs(saved["evidence"]["extremes"]).max() <= NOISE
    assert TubeMpc(rig.problem, load_parameters(rig.out / "parameters.json")).parameters.x_r[0] < 0
