"""`identify` and `learn` on logs of simulated arms, which a controller of the test's own moves."""

import json
import re

import log_writing as logs
import numpy as np
import pytest
import yaml

pytest.importorskip("pinocchio", reason="needs safe_rlmpc_ros[arm]")

from scenarios.arms import ROOT, arm, drawn_unknowns

from safe_rlmpc_ros import load_problem
from safe_rlmpc_ros.errors import LogError
from safe_rlmpc_ros.simulation.plant import Plant

PANDA = ROOT / "config" / "arms" / "panda.yaml"
MASS = 1.0
# The standard deviation of a measured current, as a share of the joint's effort limit.
CURRENT_NOISE = 0.004


def waves(problem, seconds, amplitude):
    """Return positions, speeds and accelerations that start at rest, each (samples, n)."""
    n = len(problem.robot.joints)
    rates = np.linspace(1.1, 2.3, n)
    phases = np.outer(np.arange(0, seconds, problem.sample_time), rates)
    size = amplitude * (-1) ** np.arange(n)
    start = problem.simulation.initial_state[:n]
    return (
        start + size * (1 - np.cos(phases)),
        size * rates * np.sin(phases),
        size * rates**2 * np.cos(phases),
    )


def write_csv(path, problem, measurements, inputs):
    times = problem.sample_time * np.arange(len(inputs))
    header = ",".join(["time", *problem.sensed, *problem.inputs])
    rows = np.column_stack([times, measurements, inputs])
    np.savetxt(path, rows, delimiter=",", header=header, comments="")
    return path


@pytest.fixture(scope="module")
def panda():
    """A Panda whose links are up to 4 % off the URDF's masses, and 12 s of its currents."""
    generator = np.random.default_rng(0)
    nominal = arm("panda")

    def wrong_mass(match):
        return f'<mass value="{float(match[1]) * generator.uniform(0.96, 1.04)}"'

    data = yaml.safe_load(PANDA.read_text())
    data["robot"]["urdf"] = re.sub(r'<mass value="([^"]*)"', wrong_mass, nominal.robot.urdf)
    data["robot"]["disturbance"] = 0.02
    true = load_problem(data)
    unknowns = drawn_unknowns(true, generator)
    plant = Plant(true, unknowns=unknowns)
    dynamics = nominal.model.dynamics
    parameters = dynamics.parameters(np.array([MASS]))
    stiffness = np.array([200, 200, 200, 200, 40, 40, 40])
    measurements = []
    commands = []
    for q, v, a in zip(*waves(true, 12, 0.4), strict=True):
        measurements.append(plant.measurement)
        position, velocity = np.split(measurements[-1], 2)
        feedback = stiffness * (q - position + 0.1 * (v - velocity))
        commands.append(dynamics.regressor(q, v, a) @ parameters + feedback)
        plant.step(commands[-1])
    # A current is measured while it flows, which is after the model's delay and the sample.
    noise = CURRENT_NOISE * true.robot.max_effort * generator.normal(size=(len(commands) - 2, 7))
    return true, unknowns, np.array(measurements[2:]), commands[:-2] + noise


@pytest.mark.sweep
def test_identify_finds_the_payload_and_bounds_what_wrong_links_leave(panda, tmp_path):
    true, unknowns, measurements, currents = panda
    log = write_csv(tmp_path / "log.csv", true, measurements, currents)
    out = tmp_path / "identified.yaml"
    logs.command("identify", PANDA, log, "--out", out, "--set", "robot.disturbance=null")
    found = load_problem(out)
    assert found.robot.payload.mass == pytest.approx(MASS, abs=0.08)

    poses = np.random.default_rng(1).uniform(*vars(true.robot.position).values(), (200, 7))
    missed = [true.model.rest(q, unknowns)[1] - found.model.rest(q, unknowns)[1] for q in poses]
    worst = np.abs(missed).max(axis=0)
    assert worst.max() > 0.3
    assert (worst <= found.robot.disturbance).all()
    assert (found.robot.disturbance < 0.025 * true.robot.max_effort).all()

    logs.command("learn", out, log, "--out", tmp_path / "learned")
    summary = json.loads((tmp_path / "learned" / "summary.json").read_text())
    low, high = summary["unknowns"]["payload_mass"]
    assert low <= MASS <= high < low + 1.0 and not summary["breaches"]


def test_a_bag_of_joint_states_alone_is_enough(panda, tmp_path):
    true, _, measurements, currents = panda
    names = ["finger", *true.robot.joints[::-1]]
    events = []
    for sample in range(1200):
        stamp = logs.WALL + sample * true.sample_time
        rows = (*np.split(measurements[sample], 2), currents[sample])
        arrays = [np.append(0.0, row[::-1]) for row in rows]
        message = logs.message("sensor_msgs/JointState", logs.header(stamp), names, *arrays)
        events.append((stamp + 0.001, "/joint_states", message))
    logs.write_bag(tmp_path / "bag", events, "mcap")
    out = tmp_path / "identified.yaml"
    logs.command("identify", PANDA, tmp_path / "bag", "--out", out)
    assert yaml.safe_load(out.read_text())["robot"]["payload"]["mass"] == {
        "min": 0,
        "max": 2,
        "value": pytest.approx(MASS, abs=0.1),
    }


def test_a_log_that_is_too_short_is_refused(panda, tmp_path):
    true, _, measurements, currents = panda
    log = write_csv(tmp_path / "log.csv", true, measurements[:100], currents[:100])
    with pytest.raises(LogError, match="too short"):
        logs.command("identify", PANDA, log, "--out", tmp_path / "identified.yaml")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ur5", "kinova"])
def test_identify_finds_each_servo_s_lag(name, tmp_path):
    true = arm(name)
    lags = drawn_unknowns(true, np.random.default_rng(0))
    plant = Plant(true, unknowns=lags)
    positions, velocities, _ = waves(true, 8, 0.2)
    commands = positions if true.robot.command == "position" else velocities
    measurements = []
    for command in commands:
        measurements.append(plant.measurement)
        plant.step(command)
    log = write_csv(tmp_path / "log.csv", true, measurements, commands)
    out = tmp_path / "identified.yaml"
    file = ROOT / "config" / "arms" / f"{name}.yaml"
    logs.command("identify", file, log, "--out", out, "--set", "robot.servo=null")
    found = load_problem(out).robot
    assert (found.lag.low < lags).all() and (lags < found.lag.high).all()
    assert (found.lag.high < 1.5 * lags + 0.02).all()
    assert (found.servo_error < 2 * true.robot.servo_error).all()
