"""Numbers that a message does not hold as they are: the world's axes, and narrow fields."""

from types import SimpleNamespace as Message

import numpy as np
import pytest
from plants import example
from scipy.spatial.transform import Rotation

from safe_rlmpc_ros.errors import MessageError
from safe_rlmpc_ros.problem.signals.mapping import Signal
from safe_rlmpc_ros.problem.signals.reader import SignalReader
from safe_rlmpc_ros.problem.signals.rounding import Rounding
from safe_rlmpc_ros.problem.signals.writer import SignalWriter

VELOCITY = tuple(f"twist.twist.linear.world_{axis}" for axis in "xyz")
ORIENTATION = tuple(f"pose.pose.orientation.{part}" for part in "xyzw")
TURN = Rotation.from_euler("xyz", [0.4, -0.7, 2.5])


def odometry(quaternion=(0.0, 0.0, 0.0, 1.0), linear=(0.0, 0.0, 0.0)):
    orientation = Message(**dict(zip("xyzw", quaternion, strict=True)))
    twist = Message(linear=Message(**dict(zip("xyz", linear, strict=True))))
    return Message(pose=Message(pose=Message(orientation=orientation)), twist=Message(twist=twist))


def signal(*fields):
    return Signal("odom", "nav_msgs/msg/Odometry", fields)


def limits(low, high, *overrides):
    ends = (f"constraints.input_min=[{low}]", f"constraints.input_max=[{high}]")
    return example("double_integrator", *ends, *overrides).limits


@pytest.mark.parametrize("factor", [1, -1.1])
def test_a_twist_is_read_along_the_worlds_axes(factor):
    message = odometry(factor * TURN.as_quat(), (1.0, -2.0, 0.5))
    assert SignalReader(signal(*VELOCITY)).read(message) == pytest.approx(TURN.apply([1, -2, 0.5]))


def test_a_twist_is_written_in_the_bodys_frame_though_its_fields_come_first():
    message = SignalWriter(signal(*VELOCITY, *ORIENTATION)).write(
        odometry(), [1, -2, 0.5, *TURN.as_quat()]
    )
    body = list(vars(message.twist.twist.linear).values())
    assert body == pytest.approx(TURN.inv().apply([1, -2, 0.5]))


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        (odometry((0, 0, 0, 0)), "is no rotation"),
        (Message(twist=odometry().twist), r"need pose\.pose\.orientation"),
    ],
)
def test_the_worlds_axes_need_an_orientation(message, cause):
    with pytest.raises(MessageError, match=cause):
        SignalReader(signal(*VELOCITY)).read(message)


@pytest.mark.parametrize(("low", "high"), [(-0.6, 0.6), (0.7, 1.1), (-1.1, -0.7)])
def test_a_float32_keeps_the_limits(low, high):
    assert float(np.float32(high)) > high
    rounding = Rounding(["float"], limits(low, high))
    for command in np.linspace(low, high, 50).tolist():
        (sent,) = rounding([command])
        assert low <= float(np.float32(sent)) <= high
        assert sent == pytest.approx(command, abs=2e-7)


def test_a_float32_keeps_a_rate_and_an_idle_command_may_still_jump():
    rated = limits(-1, 1, "constraints.input_rate=[0.07]")
    step = rated.input_step[0]
    ramp = -0.9 + (1 - 1e-12) * step * np.arange(250)
    rounding = Rounding(["sequence<float>"], rated)
    sent = np.float32([rounding([command])[0] for command in ramp.tolist()]).astype(float)
    assert np.abs(np.diff(sent)).max() <= step < np.diff(np.float32(ramp).astype(float)).max()
    assert sent == pytest.approx(ramp, abs=1e-5)
    assert rounding([0.0]) == [0.0]


def test_an_integer_keeps_the_limits_and_a_double_is_left_alone():
    assert [Rounding(["int16"], limits(-2.6, 2.6))([u])[0] for u in (-2.6, 1.6, 2.6)] == [-2, 2, 2]
    assert Rounding(["double"], limits(-0.6, 0.6))([0.6]) == [0.6]
