"""The efforts in an arm's joint states, which stand in for commands that a bag lacks."""

from safe_rlmpc_ros.problem.robot.description import EFFORT
from safe_rlmpc_ros.problem.schema import Outline
from safe_rlmpc_ros.problem.signals.mapping import Signal

JOINT_STATE = "sensor_msgs/msg/JointState"


def measured_efforts(outline: Outline) -> tuple[Signal, ...]:
    """Return where the inputs are measured, or nothing unless they are an arm's efforts."""
    robot = outline.robot
    if robot is None or robot.command != EFFORT:
        return ()
    fields = tuple(f'effort["{joint}"]' for joint in robot.joints)
    topics = [signal.topic for signal in outline.signals.state if signal.type == JOINT_STATE]
    return tuple(Signal(topic, JOINT_STATE, fields) for topic in topics[:1])
