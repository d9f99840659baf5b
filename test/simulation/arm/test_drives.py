"""The simulated arm against Pinocchio's dynamics, and its servos against their definition."""

import numpy as np
import pytest
from plants import ROOT

pin = pytest.importorskip("pinocchio", reason="needs safe_rlmpc_ros[arm]")

from safe_rlmpc_ros.simulation.arm.drives import ServoDrive, TorqueDrive  # noqa: E402
from safe_rlmpc_ros.simulation.arm.mechanism import Mechanism  # noqa: E402

URDF = (ROOT / "test" / "data" / "crane.urdf").read_text()
START = np.array([0.4, 0.1, 0.6])
# From the three driven joints to all four.
COUPLING = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [0, 0, -1.0]])
NONE = np.zeros(3)


def crane():
    return Mechanism(URDF, ["turret", "lift", "elbow"], "hook")


def rigid_torque(q, v, a, payload=None):
    model = pin.buildModelFromXML(URDF)
    if payload is not None:
        model.inertias[4] += payload
    place = np.array([np.cos(q[0]), np.sin(q[0]), q[1], q[2], 0.1 - q[2]])
    return COUPLING.T @ pin.rnea(model, model.createData(), place, COUPLING @ v, COUPLING @ a)


def test_the_torques_explain_the_motion_with_a_payload_friction_and_a_mimic_joint():
    period = 0.002
    rotor = np.array([0.1, 0.5, 0.05])
    dry = np.array([0.3, 1.0, 0.2])
    viscous = np.array([0.5, 2.0, 0.1])
    center = np.array([0.02, -0.01, 0.03])
    drive = TorqueDrive(crane(), period, START, rotor)
    drive.set_friction(dry, viscous)
    drive.set_payload(1.5, center, radius=0.05)
    ball = pin.Inertia(1.5, center, 0.4 * 1.5 * 0.05**2 * np.eye(3))
    torque = rigid_torque(START, NONE, NONE, ball) + np.array([2.0, 6.0, -1.5])
    ends = [drive.advance(torque - 0.1, NONE + 0.1) for _ in range(150)][-3:]
    q = ends[1].positions[-1]
    v = ends[1].velocities[-1]
    a = (ends[2].velocities[-1] - ends[0].velocities[-1]) / (2 * period)
    rigid = rigid_torque(q, v, a, ball)
    assert np.abs(v).min() > 0.02
    assert rigid + rotor * a + dry * np.sign(v) + viscous * v == pytest.approx(torque, abs=5e-3)


def test_dry_friction_sticks():
    drive = TorqueDrive(crane(), 0.01, START, NONE)
    drive.set_friction(NONE + 0.5, NONE)
    torque = rigid_torque(START, NONE, NONE) + 0.4
    for _ in range(100):
        motion = drive.advance(torque, NONE)
    assert motion.positions[-1] == pytest.approx(START, abs=1e-4)


@pytest.mark.parametrize("takes_velocity", [False, True])
def test_a_servo_trails_a_ramp_by_its_mean_delay(takes_velocity):
    period = 0.01
    lag = np.array([0.0, 0.033, 0.15])
    drive = ServoDrive(period, START, lag, takes_velocity)
    for sample in range(300):
        # Held from the middle of the sample, so that holding adds no delay.
        command = NONE + 1.996 if takes_velocity else START + 2.0 * (sample + 0.5) * period
        motion = drive.advance(command, NONE + 0.004)
    expected = START + 2.0 * (3.0 - lag) + (0 if takes_velocity else 0.004)
    assert motion.positions[-1, 1:] == pytest.approx(expected[1:], abs=5e-4)
    assert motion.velocities == pytest.approx(2.0, abs=1e-4)
