"""Logs for tests, written with rosbags' own writers and a plant that shares no code with ours."""

import argparse
import importlib
from functools import cache

import numpy as np
import pytest
import yaml
from plants import ROOT
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore

from safe_rlmpc_ros.problem.parsing.document import read_document
from safe_rlmpc_ros.problem.parsing.outline import parse_outline

DOUBLE_INTEGRATOR = ROOT / "config" / "double_integrator.yaml"
A = np.array([[1.0, 0.1], [0.0, 1.0]])
B = np.array([0.05, 0.1])
PERIOD = 0.1
WALL = 1_700_000_000.0
SIGNALS = {
    "state": {
        "topic": "joint_states",
        "type": "sensor_msgs/msg/JointState",
        "fields": ["position[slider]", "velocity[slider]"],
    },
    "command": {"topic": "force", "type": "std_msgs/msg/Float64"},
}


def shared_data(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the public log ../shared/data/{name} is absent")
    return path


def problem_data(**changes):
    data = {**yaml.safe_load(DOUBLE_INTEGRATOR.read_text()), "signals": SIGNALS, **changes}
    return {key: value for key, value in data.items() if value is not None}


def outline(**changes):
    return parse_outline(read_document(problem_data(**changes)))


def write_problem(path, **changes):
    path.write_text(yaml.safe_dump(problem_data(**changes)))
    return path


def command(name, *words):
    """Run one subcommand, and let its errors through."""
    module = importlib.import_module(f"safe_rlmpc_ros.cli.{name}")
    parser = argparse.ArgumentParser()
    module.add_arguments(parser)
    return module.run(parser.parse_args([str(word) for word in words]))


def octagon_noise(generator):
    """Return a uniform point of the regular octagon of circumradius 0.02."""
    while True:
        w = generator.uniform(-0.018478, 0.018478, 2)
        if np.abs(w).sum() <= 0.026132:
            return w


def rollout(steps, policy=None, seed=0, delay=0):
    """Return states (steps, 2) and forces (steps,). The default is feedback plus random pushes."""
    generator = np.random.default_rng(seed)
    state = np.array([0.8, 0.0]) if policy else np.zeros(2)
    states = []
    forces = [0.0] * delay
    for _ in range(steps):
        states.append(state)
        forces.append(policy(state) if policy else generator.uniform(-1, 1) - state.sum())
        state = A @ state + B * forces[-1 - delay] + octagon_noise(generator)
    return np.array(states), np.array(forces[delay:])


def write_csv(path, states, forces, times=None):
    times = PERIOD * np.arange(len(states)) if times is None else times
    rows = (",".join(map(repr, row)) for row in np.column_stack([times, states, forces]).tolist())
    path.write_text("\n".join(["time,position,velocity,force", *rows]) + "\n")
    return path


@cache
def store(is_ros1=False):
    return get_typestore(Stores.ROS1_NOETIC if is_ros1 else Stores.ROS2_HUMBLE)


def message(type_name, *fields, is_ros1=False):
    return store(is_ros1).types[type_name.replace("/", "/msg/")](*fields)


def moment(seconds, is_ros1=False):
    return message("builtin_interfaces/Time", *divmod(round(seconds * 1e9), 10**9), is_ros1=is_ros1)


def header(stamp, is_ros1=False):
    sequence = [0] if is_ros1 else []
    return message("std_msgs/Header", *sequence, moment(stamp, is_ros1), "", is_ros1=is_ros1)


def joints(stamp, is_ros1=False, **named):
    positions, velocities = np.array(list(named.values()), dtype=float).T.copy()
    fields = (header(stamp, is_ros1), list(named), positions, velocities, np.zeros(0))
    return message("sensor_msgs/JointState", *fields, is_ros1=is_ros1)


def number(value, is_ros1=False):
    return message("std_msgs/Float64", float(value), is_ros1=is_ros1)


def numbers(values):
    layout = message("std_msgs/MultiArrayLayout", [], 0)
    return message("std_msgs/Float64MultiArray", layout, np.array(values, dtype=float))


def robot_events(
    states, forces, *, start=WALL, stamps=None, speed=1.0, latency=0.004, is_ros1=False, skip=()
):
    """Return (time, topic, message) for a controller that answers each state, with jitter."""
    generator = np.random.default_rng(1)
    events = []
    for k, (state, force) in enumerate(zip(states, forces, strict=True)):
        if k in skip:
            continue
        elapsed = k * PERIOD + generator.uniform(-0.004, 0.004)
        received = start + elapsed / speed + generator.uniform(0.001, 0.008)
        named = [("slider", state), ("wheel", (7, 7)), ("arm", (-7, -7))]
        generator.shuffle(named)
        stamp = start + elapsed if stamps is None else stamps[k]
        events.append((received, "/joint_states", joints(stamp, is_ros1, **dict(named))))
        events.append((received + latency, "/force", number(force, is_ros1)))
    return events


def write_bag(path, events, storage="sqlite3", compression=None):
    """Write the events in their order, and return the path."""
    is_ros1 = storage == "ros1"
    if is_ros1:
        writer = rosbag1.Writer(path)
    else:
        plugin = rosbag2.StoragePlugin[storage.upper()]
        writer = rosbag2.Writer(path, version=9, storage_plugin=plugin)
    if compression:
        writer.set_compression(rosbag2.CompressionMode[compression], rosbag2.CompressionFormat.ZSTD)
    types = store(is_ros1)
    connections = {}
    serialize = types.serialize_ros1 if is_ros1 else types.serialize_cdr
    with writer:
        for time, topic, content in events:
            kind = content.__msgtype__
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, kind, typestore=types)
            writer.write(connections[topic], round(time * 1e9), serialize(content, kind))
    return path


def assert_true_transitions(recording, states, forces, count):
    """Every transition is one that the plant made, to the last bit, and there are `count`."""
    real = {tuple(row) for row in np.column_stack([states[:-1], forces[:-1], states[1:]])}
    k = np.flatnonzero(recording.follows)
    read = np.hstack([recording.states[k - 1], recording.actions[k - 1], recording.states[k]])
    assert {tuple(row) for row in read} <= real
    assert len(np.unique(read, axis=0)) == len(read) == count
