"""Writes out the keys that a problem with a `robot` may leave to its URDF."""

import math
from typing import Any

import numpy as np

from safe_rlmpc_ros.problem.parsing.document import Document
from safe_rlmpc_ros.problem.robot.description import EFFORT, POSITION, VELOCITY, Robot

# Keys whose content follows from the URDF, and so cannot be given.
DERIVED = ("states", "inputs", "angles", "sensors", "body")
# The noise set needs some width even for a perfect encoder.
LEAST_ERROR = 1e-7
VELOCITY_WEIGHT = 0.01
# In seconds: how much motion one step of learning looks at, besides the lags that it looks back.
LEARNING_TIME = 1.5
LAGS_REMEMBERED = 10
LARGEST_BATCH = 10_000


def with_defaults(document: Document, robot: Robot, sample_time: float) -> Document:
    """Return a copy of the document in which the robot's states, limits and signals are given."""
    _refuse_derived_keys(document)
    joints = list(robot.joints)
    speeds = [f"{joint}_velocity" for joint in joints]
    suffix = "effort" if robot.command == EFFORT else "command"
    inputs = [f"{joint}_{suffix}" for joint in joints]
    data = {**document.data, "states": joints + speeds, "inputs": inputs}
    if robot.velocity_error is None:
        errors = zip(joints, robot.position_error.tolist(), strict=True)
        data["sensors"] = {joint: {"noise": error} for joint, error in errors}
    # A position command must stay in the turn that the driver counts, so it is never unwrapped.
    if robot.command != POSITION:
        data["angles"] = [joints[index] for index in robot.continuous]
    aims = isinstance(data.get("cost"), dict) and data["cost"].get("state_target") is not None
    for name, defaults in _sections(robot, sample_time, aims).items():
        given = {} if data.get(name) is None else data[name]
        if isinstance(given, dict):
            data[name] = defaults | {key: each for key, each in given.items() if each is not None}
    if isinstance(data["signals"], dict):
        data["signals"]["state"] = _state_signal(data["signals"].get("state"), robot)
    _complete_states(data, speeds)
    return Document(data, document.source, document.lines)


def _refuse_derived_keys(document: Document) -> None:
    for key in DERIVED:
        if document.data.get(key) is not None:
            raise document.error(key, "with a robot, this follows from the URDF. Leave it out")
    allowed = {"model": ("delay",), "noise": ("margin", "confidence"), "safety": None}
    for name, keys in allowed.items():
        section = document.data.get(name)
        for key, value in section.items() if isinstance(section, dict) else ():
            is_refused = key == "lateness" if keys is None else key not in keys
            if is_refused and value:
                cause = "a robot does not use this key. Its bounds are under robot, and model.delay"
                raise document.error(f"{name}.{key}", cause)


def _sections(robot: Robot, sample_time: float, aims: bool) -> dict[str, dict[str, Any]]:
    n = len(robot.joints)
    velocity_error = np.zeros(n) if robot.velocity_error is None else robot.velocity_error
    error = np.maximum(np.append(robot.position_error, velocity_error), LEAST_ERROR)
    neutral = np.clip(0.0, robot.position.low, robot.position.high).tolist() + [0.0] * n
    samples, intervals = robot.knots(sample_time)
    lag = 0.0 if robot.command == EFFORT else float(robot.lag.high.max())
    batch = math.ceil((LEARNING_TIME + LAGS_REMEMBERED * lag) / sample_time)
    mpc: dict[str, Any] = {"horizon": samples * intervals + math.ceil(lag / sample_time)}
    if not aims:
        # This makes the arm wait for its first target. It waits wherever it is.
        mpc["state_reference"] = neutral
    return {
        "model": {},
        "constraints": {},
        "cost": {
            "state_weight": [1.0] * n + [VELOCITY_WEIGHT] * n,
            "input_weight": [0.0] * n,
            "state_target": neutral,
        },
        "noise": {"min": (-error).tolist(), "max": error.tolist(), "floor": error.tolist()},
        "mpc": mpc,
        "learning": {"batch": min(batch, LARGEST_BATCH)},
        "safety": {"idle_command": "hold"},
        "signals": {"command": f"/forward_{robot.command}_controller/commands"},
    }


def _state_signal(given: Any, robot: Robot) -> Any:
    """Return `signals.state`. A topic's name alone stands for the joint states on that topic."""
    arrays = (POSITION,) if robot.velocity_error is None else (POSITION, VELOCITY)
    signal = {
        "topic": "/joint_states",
        "type": "sensor_msgs/msg/JointState",
        "fields": [f'{array}["{joint}"]' for array in arrays for joint in robot.joints],
    }
    if isinstance(given, str):
        return signal | {"topic": given}
    if isinstance(given, dict) and set(given) == {"topic"}:
        return signal | given
    return signal if given is None else given


def _complete_states(data: dict[str, Any], speeds: list[str]) -> None:
    """Give speeds of zero to each state in the file that has joint positions alone."""

    def completed(state: Any) -> Any:
        if isinstance(state, dict):
            return dict.fromkeys(speeds, 0.0) | state
        is_listed = isinstance(state, (list, tuple, np.ndarray))
        return [*state, *[0.0] * len(speeds)] if is_listed and len(state) == len(speeds) else state

    def with_states(section: Any, key: str) -> Any:
        if not isinstance(section, dict) or section.get(key) is None:
            return section
        if key == "trajectory" and isinstance(section[key], (list, tuple, np.ndarray)):
            return section | {key: [completed(row) for row in section[key]]}
        return section | {key: completed(section[key])}

    data["cost"] = with_states(data["cost"], "state_target")
    simulation = with_states(data.get("simulation"), "initial_state")
    if isinstance(simulation, dict) and isinstance(simulation.get("schedule"), (list, tuple)):
        entries = [with_states(entry, "target") for entry in simulation["schedule"]]
        simulation = simulation | {"schedule": [with_states(e, "trajectory") for e in entries]}
    data["simulation"] = simulation
