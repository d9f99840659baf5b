"""JointTrajectory and Path messages as plain objects, and plants to read them for."""

import math
from types import SimpleNamespace as Message

import numpy as np
from plants import ROOT

from safe_rlmpc_ros import load_problem
from safe_rlmpc_ros.timing.frames.locator import Locator
from safe_rlmpc_ros.timing.trajectory import read_trajectory

NOW = 1.7e9


def bundled(name, *overrides, trajectory="{}"):
    path = ROOT / "config" / f"{name}.yaml"
    return load_problem(
        path, ["signals.trajectory=null", f"signals.trajectory={trajectory}", *overrides]
    )


def integrators(states, **more):
    """Return a plant whose inputs are its states' rates, each within ±1."""
    n = len(states)
    return load_problem(
        {
            "version": 1,
            "sample_time": 0.1,
            "states": states,
            "inputs": [f"{name}_rate" for name in states],
            "model": {"A": np.eye(n), "B": 0.1 * np.eye(n)},
            "constraints": {"input_min": [-1] * n, "input_max": [1] * n},
            "cost": {"state_weight": [1] * n, "input_weight": [1] * n},
            "noise": {"min": [-0.001] * n, "max": [0.001] * n},
            "mpc": {"horizon": 20},
            "signals": {"trajectory": {}},
            **more,
        }
    )


SLIDER = bundled("forward_command")
BASE = integrators(
    ["x", "y", "heading"], angles=["heading"], signals={"trajectory": {"speed": 0.5}}
)


def time(seconds):
    sec, nanosec = divmod(round(seconds * 1e9), 10**9)
    return Message(sec=sec, nanosec=nanosec)


def header(stamp=0.0, frame=""):
    return Message(stamp=time(stamp), frame_id=frame)


def joints(times, names=("slider",), stamp=0.0, **arrays):
    def point(index):
        empty = dict.fromkeys(("positions", "velocities", "accelerations", "effort"), ())
        given = {name: np.atleast_1d(values[index]) for name, values in arrays.items()}
        return Message(time_from_start=time(times[index]), **(empty | given))

    points = [point(index) for index in range(len(times))]
    return Message(header=header(stamp), joint_names=list(names), points=points)


def path(points, yaws=None, stamps=None, frame="odom"):
    def pose(index):
        x, y = points[index]
        yaw = 0.0 if yaws is None else yaws[index]
        z, w = (0.0, 0.0) if yaw is None else (math.sin(yaw / 2), math.cos(yaw / 2))
        body = Message(position=Message(x=x, y=y, z=0.0), orientation=Message(x=0, y=0, z=z, w=w))
        return Message(header=header(0.0 if stamps is None else stamps[index]), pose=body)

    return Message(header=header(NOW - 5, frame), poses=[pose(i) for i in range(len(points))])


def rows_of(message, problem=SLIDER, present=None, frame="odom", lookup=None):
    present = np.zeros(len(problem.states)) if present is None else np.array(present, dtype=float)
    locator = Locator(problem)
    locator.state_frame = frame
    locator.lookup = lookup
    return read_trajectory(message, problem).rows(present, NOW, locator)
