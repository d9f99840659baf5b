"""A model with equations on the real nodes."""

import json
import os
import sys

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="needs ROS 2: install safe_rlmpc_ros[ros]")

from plants import ROOT
from ros_plant import ForeignPlant
from std_msgs.msg import Float64MultiArray
from visualization_msgs.msg import Marker, MarkerArray

pytestmark = pytest.mark.ros

SLIDER = str(ROOT / "test" / "data" / "nonlinear" / "slider.yaml")


class Slider(ForeignPlant):
    """The exact solution of 2.4 dv/dt = force + push - load - v."""

    load = 2.0

    def advance(self, command):
        position, velocity = self.state
        decay = np.exp(-0.05 / 2.4)
        final = command[0] + self.generator.uniform(-0.4, 0.4) - self.load
        moved = final * 0.05 + 2.4 * (velocity - final) * (1 - decay)
        self.state = np.array([position + moved, final + (velocity - final) * decay])
        self.states.append(self.state)
        self.time += 0.05


def range_of(rig, name):
    return json.loads(rig.health["controller"][f"unknown {name}"] or "[0, 100]")


def is_found(rig, name, truth, width):
    low, high = range_of(rig, name)
    return low <= truth <= high < low + width


@pytest.mark.sweep
def test_the_cart_pole_learns_against_mujoco_on_the_wall_clock(rig):
    """With FREE_RUNNING=1 the plant waits for nothing, which takes an otherwise idle machine."""
    pytest.importorskip("mujoco")
    pytest.importorskip("gymnasium")
    is_free = bool(os.environ.get("FREE_RUNNING"))
    mass = 12.566
    log = rig.folder / "plant.json"
    patient = [] if is_free else ["safety.state_timeout=2"]
    rig.load(*patient, problem=str(ROOT / "config" / "cart_pole.yaml"), lockstep=False)
    rig.start()
    rig.discover(lambda: rig.status and "no " not in rig.health["supervisor"]["message"] != "")
    script = str(ROOT / "test" / "support" / "ros" / "ros_mujoco.py")
    plant = rig.spawn(
        "plant", [sys.executable, script, str(mass), str(log), str(2 * (not is_free))]
    )
    assert rig.finish(plant) == 0
    rig.stop()
    rows = json.loads(log.read_text())
    limits = rig.problem.limits
    summary = rig.saved()
    states = np.array([row["state"] for row in rows])
    delays = [row["delay"] or 1.0 for row in rows]
    print(f"\nms to the command: {1e3 * np.percentile(delays, [50, 99, 100])}\n{summary}")
    assert ((limits.state_min <= states) & (states <= limits.state_max)).all()
    assert all(abs(row["command"]) <= 3 for row in rows)
    assert np.abs(states[99::100, 0] - [0.8, -0.8, 0.9, -0.9]).max() < 0.04
    low, high = summary["unknowns"]["cart"]
    assert low <= mass <= high < low + (13.1 - 7.85) / 4


@pytest.mark.sweep
def test_the_diagnostics_show_a_reopening_and_a_restart_resumes_from_the_ranges(rig):
    drawings = []
    rig.load(problem=SLIDER)
    rig.node.create_subscription(MarkerArray, "markers", drawings.append, 1)
    rig.start(markers=True)
    plant = Slider(rig, state=(0.0, 0.0))
    targets = rig.publisher(Float64MultiArray, "target")

    def shuttle():
        targets.publish(Float64MultiArray(data=[0.5 * (-1) ** (len(plant.states) // 20), 0.0]))
        plant.step()

    rig.wait(lambda: is_found(rig, "load", 2.0, 1.0) and is_found(rig, "mass", 2.4, 0.4), shuttle)
    plant.assert_within_limits()
    plant.load = 4.0
    rig.wait(rig.says("controller", "reopened"), shuttle)
    rig.wait(lambda: is_found(rig, "load", 4.0, 1.0) and drawings, shuttle)
    assert all(marker.action == Marker.ADD and marker.points for marker in drawings[-1].markers)
    rig.stop()
    saved = rig.saved("parameters.json")["unknowns"]
    assert (rig.saved()["reopenings"], rig.saved()["breaches"]) == (1, 0)
    assert saved == rig.saved()["unknowns"]
    rig.health.clear()
    rig.status = None
    rig.start("controller")
    rig.wait(
        lambda: (
            rig.status is not None
            and range_of(rig, "load") == pytest.approx(saved["load"], rel=1e-4)
        )
    )


@pytest.mark.slow
def test_shadow_mode_learns_the_unknowns_from_another_controller(rig):
    rig.load(problem=SLIDER)
    rig.start(shadow=True)
    plant = Slider(rig, state=(0.0, 0.0))
    advice = []
    rig.node.create_subscription(Float64MultiArray, "shadow_command", advice.append, 10)
    commands = rig.publisher(Float64MultiArray, "command", readers=2)
    rig.discover(lambda: plant.publisher.get_subscription_count() and rig.status)

    def drive():
        known = len(advice)
        plant.send_clock()
        plant.send_state()
        rig.pause(0.01)
        force = 2 + 6 * np.cos(0.4 * len(plant.states)) - 10 * plant.state[0] - 4 * plant.state[1]
        commands.publish(Float64MultiArray(data=[force]))
        for _ in range(50):
            if len(advice) == known:
                rig.pause(0.02)
        rig.pause(0.02)
        plant.advance([force])

    rig.wait(lambda: is_found(rig, "mass", 2.4, 0.5), drive)
    assert rig.node.count_publishers("command") == 1
