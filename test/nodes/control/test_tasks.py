"""Trajectories, the safety filter, sensors and late commands, between real processes."""

import math

import numpy as np
import pytest
from plants import ROOT

pytest.importorskip("rclpy", reason="needs ROS 2: install safe_rlmpc_ros[ros]")

from rclpy.duration import Duration
from ros_rig import UNHURRIED
from ros_robots import LateSlider, Slider
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray
from trajectory_msgs.msg import JointTrajectory, JointTrajectoryPoint

pytestmark = pytest.mark.ros

SLIDER = str(ROOT / "config" / "forward_command.yaml")
ENCODER = [
    "sensors={position: {noise: 0.0005}}",
    "signals.state.fields=['position[slider]']",
    "noise={min: [-0.0002, -0.008], max: [0.0002, 0.008]}",
]


def trajectory(times, positions, joint="slider"):
    points = [
        JointTrajectoryPoint(positions=[position], time_from_start=Duration(seconds=time).to_msg())
        for time, position in zip(times, positions, strict=True)
    ]
    return JointTrajectory(joint_names=[joint], points=points)


def deliver(rig, publisher, message):
    """Publish, and return once the message has arrived, so that it counts in the next sample."""
    publisher.publish(message)
    assert publisher.wait_for_all_acked(Duration(seconds=30))


def positions(plant, steps):
    """Run, and return the position at which each sample began."""
    return np.array([(plant.state[0], plant.step())[0] for _ in range(steps)])


@pytest.mark.slow
@pytest.mark.parametrize("nodes", [("controller",), ()], ids=["alone", "while learning"])
def test_a_joint_trajectory_is_followed_until_it_is_replaced(rig, nodes):
    rig.load("signals.trajectory={topic: joint_trajectory}", problem=SLIDER)
    omega = 2 * math.pi * 0.3
    plant = Slider(rig, state=(0.0, 0.3 * omega))
    rig.start(*nodes)
    publisher = rig.publisher(JointTrajectory, "joint_trajectory")
    times = 0.05 * np.arange(400)
    deliver(rig, publisher, trajectory(times, 0.3 * np.sin(omega * times)))
    followed = [positions(plant, 100)]
    for bad, cause in [
        (trajectory([1.0], [math.nan]), "points[0].positions holds a number that is not finite"),
        (trajectory([1.0], [0.0], joint="elbow"), "unknown joints: elbow"),
    ]:
        deliver(rig, publisher, bad)
        rig.wait(rig.says("controller", cause))
        followed.append(positions(plant, 200))
    error = np.concatenate(followed) - 0.3 * np.sin(omega * 0.02 * np.arange(500))
    print(f"rms {np.sqrt(np.mean(error**2)):.4f} m")
    assert np.sqrt(np.mean(error**2)) < 0.01
    rig.wait(lambda: rig.health["controller"]["task"] == "trajectory")

    deliver(rig, publisher, JointTrajectory())
    assert np.ptp(positions(plant, 200)[100:]) < 0.02
    rig.wait(lambda: rig.health["controller"]["task"] == "target")

    # A trajectory that was under way does not resume when the controller is activated again.
    deliver(rig, publisher, trajectory([0.5, 3.0, 3.5], [0.0, 0.0, 0.3]))
    plant.run(100)
    assert rig.transition("deactivate")
    assert rig.transition("activate")
    assert np.abs(positions(plant, 200)).max() < 0.05
    plant.assert_within_limits()


@pytest.mark.slow
def test_the_filter_passes_safe_commands_and_rests_when_they_stop(rig):
    rig.load("signals.desired={topic: joystick}", "safety.desired_timeout=0.1", problem=SLIDER)
    plant = Slider(rig, state=(-0.2, 0.0))
    rig.start()
    joystick = rig.publisher(Float64MultiArray, "joystick")
    # The file's target is zero, and nobody has asked for it.
    assert np.abs(positions(plant, 100) + 0.2).max() < 0.03

    def push(force, steps):
        for _ in range(steps):
            joystick.publish(Float64MultiArray(data=[force]))
            plant.step()

    push(0.5, 10)
    assert np.ravel(plant.commands[-5:]) == pytest.approx(0.5, abs=1e-6)
    push(20.0, 200)
    assert plant.state[0] > 0.32
    rig.wait(lambda: rig.count("controller", "filtered") > 200)
    health = rig.health["controller"]
    assert health["task"] == "filter"
    assert 0.8 < float(health["intervention share"]) < 0.98
    push(-20.0, 15)
    assert plant.state[1] < -0.5
    rest = positions(plant, 200)[100:]
    assert np.ptp(rest) < 0.02
    rig.wait(lambda: rig.health["controller"]["task"] == "target")

    # A target that comes after the last desired command outlasts it.
    push(0.0, 5)
    deliver(
        rig,
        rig.publisher(Float64MultiArray, "target", readers=2),
        Float64MultiArray(data=[-0.3, 0.0]),
    )
    assert positions(plant, 100)[-1] == pytest.approx(-0.3, abs=0.02)
    plant.assert_within_limits()


def test_a_desired_topic_that_is_remapped_onto_the_command_is_refused(rig):
    rig.load("signals.desired={topic: joystick}", problem=SLIDER)
    rig.start("controller", ros_arguments=["-r", "joystick:=forward_command_controller/commands"])
    assert rig.finish(rig.children["controller"]) == 2
    assert "is the command's topic" in rig.children["controller"].output


@pytest.mark.sweep
def test_an_encoder_alone_keeps_the_true_state_within_its_limits(rig):
    rig.load(*ENCODER, problem=SLIDER)
    plant = Slider(rig, state=(0.2, 0.0), encoder=0.001)
    rig.start()
    targets = rig.publisher(Float64MultiArray, "target", readers=2)
    targets.publish(Float64MultiArray(data=[-1.0, 0.0]))
    assert positions(plant, 300).min() < -0.33
    targets.publish(Float64MultiArray(data=[0.1, 0.0]))
    assert positions(plant, 500)[200:].mean() == pytest.approx(0.1, abs=0.003)
    plant.assert_within_limits()
    rig.stop()
    assert rig.saved()["breaches"] == rig.count("controller", "refused") == 0
    assert np.mean([tick.follows for tick in rig.ticks]) > 0.9


@pytest.mark.sweep
def test_the_simulated_plant_sends_its_sensors_readings_and_plays_the_schedule(rig):
    schedule = (
        "simulation.schedule=[{duration: 3, target: [-0.2, 0]},"
        " {duration: 2, trajectory: [[-0.2, 0.1], [0, 0.1]]}, {duration: 1, desired: [0.25]}]"
    )
    rig.load(*ENCODER, schedule, "signals.desired={}", problem=SLIDER)
    heard = []
    rig.node.create_subscription(JointState, "joint_states", heard.append, 10)
    rig.start()
    # The plant would not wait for this test to find the controller.
    rig.discover(lambda: rig.status is not None and rig.node.count_publishers("transition"))
    rig.start("plant", speed=3.0)
    rig.wait(lambda: len(rig.ticks) >= 300 and heard)
    ticks = {round(tick.time / 0.02) - 1: tick for tick in rig.ticks}
    assert [ticks[k].state[0] for k in (149, 200)] == pytest.approx([-0.2, -0.1], abs=0.03)
    assert (ticks[240].desired, ticks[260].desired) == (None, [0.25])
    assert (len(heard[-1].position), len(heard[-1].velocity)) == (1, 0)


@pytest.mark.sweep
@pytest.mark.parametrize("is_declared", [True, False], ids=["declared", "undeclared"])
def test_late_commands_break_a_limit_unless_their_lateness_is_declared(rig, is_declared):
    """A command may be a sample and a half late. The noise is small, so that W leaves no room."""
    lateness = 0.03
    noise = "noise={min: [-5.0e-5, -0.002], max: [5.0e-5, 0.002]}"
    overrides = ["constraints.input_rate=[100]", noise, "safety.state_timeout=60", UNHURRIED]
    overrides += [f"safety.lateness={lateness}"] * is_declared
    rig.load(*overrides, problem=SLIDER, lockstep=False)
    plant = LateSlider(rig, lateness, noise=(2e-5, 0.001))
    rig.start("controller", "learner", "supervisor")
    targets = rig.publisher(Float64MultiArray, "target", readers=2)
    plant.start()
    for side in (1.0, -1.0, 1.0, -1.0):
        targets.publish(Float64MultiArray(data=[side, 0.0]))
        plant.run(100)
    reached = np.abs(plant.states).max(axis=0)
    print(f"reached {reached}, stalls {plant.stalls}, mean delay {np.mean(plant.delays):.4f} s")
    assert 0.9 * lateness < max(plant.delays) < lateness + 1e-5
    if is_declared:
        plant.assert_within_limits()
        assert (reached > [0.33, 0.72]).all()
        assert not any(tick.breach for tick in rig.ticks)
    else:
        assert (reached > [0.4, 0.8]).any()
