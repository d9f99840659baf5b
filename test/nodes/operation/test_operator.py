"""What an operator does to running nodes: targets, pauses, rollbacks, parameters and shadowing."""

import os
from pathlib import Path

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="needs ROS 2: install safe_rlmpc_ros[ros]")

from rcl_interfaces.srv import DescribeParameters
from ros_plant import ForeignPlant
from ros_rig import UNHURRIED
from std_msgs.msg import Float64MultiArray
from std_srvs.srv import SetBool, Trigger
from visualization_msgs.msg import MarkerArray

from safe_rlmpc_ros import TubeMpc

pytestmark = pytest.mark.ros


def test_pause_and_rollback_pass_the_gate(rig):
    rig.load()
    plant = ForeignPlant(rig)
    rig.start()
    plant.learn(8)
    assert rig.call(SetBool, "/supervisor/pause_learning", data=True).success
    plant.run_until(lambda: rig.status.orders.paused)
    plant.run(100)
    paused = rig.status
    plant.run(200)
    assert rig.status.version == paused.version

    for service in ("roll_back", "roll_back_to_first"):
        version = rig.status.version
        assert rig.call(Trigger, f"/supervisor/{service}").success
        plant.run_until(lambda v=version: rig.status.version > v and not rig.status.orders.restore)
        assert rig.status.parameters.x_r[0] > paused.parameters.x_r[0]
    assert rig.status.parameters.has_policy_of(TubeMpc(rig.problem).parameters)

    assert rig.call(SetBool, "/supervisor/pause_learning", data=False).success
    plant.learn()
    plant.assert_within_limits()


@pytest.mark.sweep
def test_targets_that_jump_between_the_limits_with_a_delay_and_the_worst_noise(rig):
    rig.load(
        "model.delay=2", "learning.method=none", "noise.min=[-0.02,-0.02]", "noise.max=[0.02,0.02]"
    )
    plant = ForeignPlant(rig, state=(0.0, 0.0))
    rig.start()
    target = rig.publisher(Float64MultiArray, "/target")
    plant.run_until(
        lambda: "no controller" not in (rig.health["supervisor"]["message"] or "no controller")
    )
    plant.run_until(lambda: rig.status)
    for side in (1, -1, 1):
        plant.noise = lambda side=side: np.full(2, 0.02 * side)
        target.publish(Float64MultiArray(data=[3.0 * side, 0.0]))
        plant.run_until(lambda side=side: rig.status.served.state[0] == 3 * side)
        plant.run(60)
        assert plant.state[0] * side > 0.9
    plant.assert_within_limits()
    assert {tick.mode for tick in rig.ticks} == {"optimal"}


def test_parameters_are_described_checked_and_read_as_numbers(rig):
    rig.load()
    rig.start("supervisor", ros_arguments=["-p", "checkpoint_period:=1"])
    for value in (2, 0.5, "2e-1"):
        assert rig.set_parameter("supervisor", "checkpoint_period", value).successful
    for value in (0, -1.0, "soon", True, float("nan")):
        assert not rig.set_parameter("supervisor", "checkpoint_period", value).successful
    assert not rig.set_parameter("supervisor", "problem", "scalar").successful
    (described,) = rig.call(
        DescribeParameters, "/supervisor/describe_parameters", names=["checkpoint_period"]
    ).descriptors
    assert described.description and described.floating_point_range[0].from_value == 0.1

    rig.start("learner", ros_arguments=["-p", "seed:=1.5"])
    assert rig.finish(rig.children["learner"]) == 2
    assert "seed: expected a whole number" in rig.children["learner"].output


def test_every_thread_of_the_supervisor_yields_to_the_controller(rig):
    rig.load()
    rig.start("supervisor")
    rig.wait(lambda: rig.health["supervisor"]["message"])
    threads = Path(f"/proc/{rig.children['supervisor'].pid}/task").iterdir()
    policies = [os.sched_getscheduler(int(thread.name)) for thread in threads]
    assert len(policies) > 1 and set(policies) == {os.SCHED_BATCH}


def test_markers_are_off_until_asked_for(rig):
    rig.load()
    plant = ForeignPlant(rig)
    drawings = []
    rig.node.create_subscription(MarkerArray, "/markers", drawings.append, 1)
    rig.start("controller")
    plant.run_until(lambda: rig.count("controller", "ticks") > 500)
    assert not drawings
    plant.state = np.array([0.8, 0.0])
    plant.ask()
    assert rig.set_parameter("controller", "markers", True).successful
    rig.wait(lambda: drawings)
    points = {m.ns: np.array([(p.x, p.y) for p in m.points]) for m in drawings[0].markers}
    assert points["plan"][0] == pytest.approx([0.8, 0.0])
    assert np.ptp(points["noise set"], axis=0) == pytest.approx([0.08, 0.08])
    assert np.abs(points["limits"]).max() == 1
    assert 0.9 < np.abs(points["tube"]).max() <= 1
    assert 0 < np.abs(points["terminal set"]).max() < 1


def test_two_robots_in_two_namespaces_do_not_meet(rig):
    rig.load(lockstep=False, namespace="/left")
    rig.settings["overrides"] = ["safety.state_timeout=1000", UNHURRIED]
    plants = {
        side: ForeignPlant(rig, f"/{side}", (x, 0.0))
        for side, x in (("left", 0.5), ("right", -0.5))
    }
    for side in plants:
        rig.start("controller", ros_arguments=["-r", f"__ns:=/{side}"])
    for plant in plants.values():
        assert plant.ask() == pytest.approx(TubeMpc(rig.problem).solve(plant.state).action)
    rig.wait(
        lambda: rig.health["left/controller"]["mode"] and rig.health["right/controller"]["mode"]
    )
    shared = {name for name, _ in rig.node.get_topic_names_and_types() if name.count("/") == 1}
    assert shared <= {"/diagnostics", "/rosout", "/parameter_events"}
