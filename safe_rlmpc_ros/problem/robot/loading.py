"""The parts of a problem that a robot supplies, once its outline is known."""

from dataclasses import replace

import numpy as np

from safe_rlmpc_ros.arrays import frozen
from safe_rlmpc_ros.problem.limits import Limits
from safe_rlmpc_ros.problem.parsing.limits import signal_range
from safe_rlmpc_ros.problem.parsing.scene import parse_shape
from safe_rlmpc_ros.problem.parsing.section import Section
from safe_rlmpc_ros.problem.robot.description import Robot
from safe_rlmpc_ros.problem.robot.model import RobotModel
from safe_rlmpc_ros.problem.robot.parsing import KEYS, PAYLOAD_KEYS
from safe_rlmpc_ros.problem.schema import Outline


def with_payload_shape(robot: Robot, top: Section) -> Robot:
    """Return the robot with `robot.payload.shape`, which is written as an obstacle is."""
    payload = top.section("robot", KEYS).section("payload", PAYLOAD_KEYS)
    if "shape" not in payload:
        return robot
    shape = parse_shape(payload.section("shape", ("sphere", "box")), 3)
    return replace(robot, payload=replace(robot.payload, shape=shape))


def robot_limits(constraints: Section, outline: Outline, model: RobotModel) -> Limits:
    """Return the URDF's limits, narrowed by any that `constraints` gives under a signal's name."""
    names = (*outline.states, *outline.inputs)
    lower, upper = model.box
    for name in constraints:
        if name not in names:
            cause = f"a robot's limits are narrowed by name, as in {{{names[0]}: [-1, 1]}}"
            raise constraints.error(name, cause)
        index = names.index(name)
        low, high = signal_range(constraints, name)
        if max(low, lower[index]) >= min(high, upper[index]):
            cause = f"this leaves nothing of the robot's {lower[index]:g} to {upper[index]:g}"
            raise constraints.error(name, cause)
        lower[index] = max(low, lower[index])
        upper[index] = min(high, upper[index])
    n = len(outline.states)
    kept = np.isfinite(lower) | np.isfinite(upper)
    rows = np.eye(len(names))[kept]
    return Limits(
        names=tuple(name for name, keep in zip(names, kept, strict=True) if keep),
        C=frozen(rows[:, :n]),
        D=frozen(rows[:, n:]),
        lower=frozen(lower[kept]),
        upper=frozen(upper[kept]),
        state_min=frozen(lower[:n]),
        state_max=frozen(upper[:n]),
        input_min=frozen(lower[n:]),
        input_max=frozen(upper[n:]),
        input_step=frozen(np.full(len(outline.inputs), np.inf)),
    )
