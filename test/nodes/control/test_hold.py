"""`idle_command: hold` between real processes, above position servos that run in real time."""

import math
import signal

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="needs ROS 2: install safe_rlmpc_ros[ros]")

from plants import example
from ros_rig import ROOT
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray

from safe_rlmpc_ros.errors import MessageError
from safe_rlmpc_ros.nodes.common.heartbeat import Beat
from safe_rlmpc_ros.nodes.common.last_seen import LastSeen

pytestmark = pytest.mark.ros

JOINT = str(ROOT / "test" / "data" / "position_joint.yaml")
SIGNALS = "signals.state={topic: joint_states, type: sensor_msgs/msg/JointState, fields: [%s]}"
SETTINGS = ("safety.idle_command=hold", SIGNALS % "'position[shoulder]'")
# A joint with a weight, which turns further than its encoder counts.
TURNING = (
    "model={continuous: true, equations: {shoulder: 8*(goal - shoulder) - 0.01*sin(shoulder)}}",
    "angles=[shoulder]",
    "constraints.shoulder=[-7, 7]",
    "constraints.goal=[-7, 7]",
    "noise={min: [-0.01], max: [0.01]}",
    "mpc.horizon=15",
)


class Servo:
    """Keeps to its last goal for ever. It is slower than the model, and sags by 0.002 rad.

    Attributes:
        reading: Takes the position to what is published, or to `None` for no message.
    """

    def __init__(self, rig, position):
        self._node = rig.node
        self.positions = [position]
        self.goals = []
        self.reading = lambda position: math.remainder(position, math.tau)
        self._publisher = rig.node.create_publisher(JointState, "joint_states", 10)
        rig.node.create_timer(rig.problem.sample_time, self._step)

    def connect(self):
        self._node.create_subscription(
            Float64MultiArray, "command", lambda message: self.goals.append(message.data[0]), 100
        )

    def _step(self):
        position = self.positions[-1]
        if self.goals:
            position += 0.32 * (self.goals[-1] - 0.002 - position)
        self.positions.append(position)
        reading = self.reading(position)
        if reading is not None:
            message = JointState(name=["shoulder"], position=[reading])
            message.header.stamp = self._node.get_clock().now().to_msg()
            self._publisher.publish(message)


def run(rig, servo, samples):
    end = len(servo.positions) + samples
    rig.wait(lambda: len(servo.positions) >= end)


def await_control(rig, servo):
    rig.wait(lambda: rig.health["watchdog"]["armed"] == "True")
    ticks = len(rig.ticks)
    goals = len(servo.goals)
    rig.wait(lambda: len(rig.ticks) > ticks + 10 and len(servo.goals) > goals + 10)


def await_idling(rig, servo, cause):
    cause()
    rig.wait(lambda: rig.health["controller"]["mode"] == "idle")
    run(rig, servo, 15)


def kill_controller(rig, servo):
    trips = rig.count("watchdog", "trips")
    rig.children["controller"].signal(signal.SIGKILL)
    rig.wait(lambda: rig.count("watchdog", "trips") > trips)
    goals = len(servo.goals)
    rig.wait(lambda: len(servo.goals) >= goals + 4)


@pytest.mark.parametrize(
    "model", [(), pytest.param(TURNING, marks=pytest.mark.slow)], ids=["linear", "equations"]
)
def test_a_joint_stays_through_every_interruption(rig, model):
    rig.load(*SETTINGS, *model, problem=JOINT, lockstep=False)
    servo = Servo(rig, 0.8)
    servo.connect()
    healthy = servo.reading
    servo.reading = lambda _: math.nan
    rig.start("controller", "watchdog")
    rig.wait(lambda: rig.health["watchdog"]["armed"] == "True")
    run(rig, servo, 10)
    assert not servo.goals

    servo.reading = healthy
    await_control(rig, servo)
    for reading in (lambda _: math.nan, lambda _: None):
        await_idling(rig, servo, lambda reading=reading: setattr(servo, "reading", reading))
        servo.reading = healthy
        await_control(rig, servo)
        rig.wait(lambda: rig.health["controller"]["mode"] != "idle")
    await_idling(rig, servo, lambda: rig.transition("deactivate"))
    assert rig.transition("activate")
    await_control(rig, servo)
    kill_controller(rig, servo)
    assert np.abs(np.array(servo.positions) - 0.8).max() < 0.01


@pytest.mark.sweep
def test_a_late_driver_gets_no_jump_and_a_killed_move_ends_where_it_got_to(rig):
    # In this time-out the servo reaches its last goal, however busy the machine is.
    overrides = ("cost.state_target=[6.5]", "safety.command_timeout=3")
    rig.load(*SETTINGS, *TURNING, *overrides, problem=JOINT, lockstep=False)
    servo = Servo(rig, 2.5)
    rig.start("controller", "watchdog")
    rig.wait(lambda: len(rig.ticks) > 30 and rig.health["watchdog"]["message"])
    # No command has run ahead towards the target, so the driver's first one is a small step.
    assert max(tick.action[0] for tick in rig.ticks) < 2.5 + 0.35
    servo.connect()
    rig.wait(lambda: servo.positions[-1] > 4 and rig.health["watchdog"]["armed"] == "True")

    kill_controller(rig, servo)
    # The encoder has wrapped, and the joint has gone on since the last beat. It is held there.
    assert servo.positions[-1] == pytest.approx(max(servo.positions), abs=0.02)


def test_the_controller_warns_if_zero_would_move_the_joint(rig):
    rig.load(SETTINGS[1], problem=JOINT, lockstep=False)
    Servo(rig, 0.8).connect()
    rig.start("controller")
    rig.wait(rig.says("controller", "safety.idle_command: hold"))
    assert "safety.idle_command: hold" in rig.children["controller"].output


def test_the_watchdog_joins_parts_of_the_state_to_the_unknowns_of_the_last_beat():
    seen = LastSeen(example("nonlinear/joint", SETTINGS[0]))
    seen.on_state({0: 0.5}, None)
    assert seen.holding_input() is None
    seen.on_beat(Beat.decode(Beat("a", True, "", [0.4, 1.0], [0.8, 0.2]).encode()))
    seen.on_state({0: 1e30}, None)
    assert seen.holding_input() == pytest.approx([0.8 * 9.81 * 0.4 * math.sin(0.5)])
    with pytest.raises(MessageError, match="expected 2 numbers"):
        seen.on_beat(Beat("a", True, "", [0.4]))
    with pytest.raises(MessageError):
        Beat.decode(Beat("a", True, "", [math.nan, 0.0]).encode())
