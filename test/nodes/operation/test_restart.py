"""What a folder brings back after every node has ended, and what it must not."""

import json

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="needs ROS 2: install safe_rlmpc_ros[ros]")

from ros_plant import ForeignPlant
from std_msgs.msg import Float64MultiArray
from std_srvs.srv import SetBool

pytestmark = pytest.mark.ros


def pause(rig):
    # The supervisor takes orders once it has heard a controller.
    rig.wait(lambda: rig.call(SetBool, "supervisor/pause_learning", data=True).success)


def test_the_target_and_the_pause_survive_a_full_restart(rig):
    rig.load()
    plant = ForeignPlant(rig)
    rig.start("controller", "supervisor")
    plant.run(20)
    rig.publisher(Float64MultiArray, "target", readers=2).publish(
        Float64MultiArray(data=[0.5, 0.0])
    )
    rig.wait(lambda: "0.5" in rig.health["supervisor"]["target"])
    pause(rig)
    plant.run(20)
    rig.stop("controller", "supervisor")
    session = rig.status.session
    rig.start("controller")
    rig.wait(lambda: rig.status.session != session)
    plant.run(150)
    assert rig.status.orders.paused
    assert np.mean(np.array(plant.states)[-50:, 0]) == pytest.approx(0.5, abs=0.05)


@pytest.mark.sweep
def test_a_robot_inherits_neither_evidence_nor_orders_from_a_simulation(rig):
    rig.load()
    plant = ForeignPlant(rig)
    rig.start("controller", "supervisor")
    plant.run(60)
    plant.run_until(lambda: rig.status and rig.status.evidence.count > 10)
    pause(rig)
    rig.stop("controller", "supervisor")
    simulated = rig.saved("parameters.json")
    assert simulated["evidence"]["simulated"] and rig.saved("orders.json")["paused"]
    rig.settings["use_sim_time"] = False
    rig.start("controller", "supervisor")
    rig.wait(lambda: (rig.out / "earlier_runs" / "0001").exists())
    rig.wait(lambda: not rig.status.evidence.is_simulated)
    rig.stop("controller", "supervisor")
    assert "learned on a simulated plant" in rig.children["controller"].output
    assert not rig.status.orders.paused and rig.status.evidence.count == 0
    assert not rig.saved()["simulated"] and rig.saved()["steps"] == 0
    assert "simulated" not in rig.saved("parameters.json")["evidence"]
    kept = json.loads((rig.out / "earlier_runs" / "0001" / "parameters.json").read_text())
    assert kept["parameters"] == simulated["parameters"]


@pytest.mark.sweep
def test_a_killed_supervisor_counts_the_samples_that_it_missed(rig):
    rig.load()
    plant = ForeignPlant(rig)
    rig.start("controller", "supervisor", checkpoint_period=0.1)
    plant.run_until(lambda: (rig.out / "summary.json").exists() and rig.saved()["steps"] > 20)
    rig.children["supervisor"].kill()
    plant.run(163)
    (rig.out / "summary.json").write_text('{\n "problem": "double integ')
    rig.start("supervisor")
    plant.run_until(lambda: rig.count("supervisor", "ticks lost") > 0)
    rig.wait(lambda: rig.count("supervisor", "summaries lost") == 1)
    rig.stop("controller", "supervisor")
    summary = rig.saved()
    times = np.loadtxt(rig.out / "trajectory.csv", delimiter=",", skiprows=1, usecols=0)
    assert summary["steps"] == len(times) and summary["supervisor_kills"] == 1
    assert summary["ticks_lost"] == round(np.ptp(times) / 0.1) + 1 - len(times) >= 163
    assert "summary.json could not be read" in rig.children["supervisor"].output
