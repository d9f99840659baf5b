"""Moving targets, stalls and a plant that ignores its commands, between real processes."""

import signal

import numpy as np
import pytest
from plants import ROOT

pytest.importorskip("rclpy", reason="needs ROS 2: install safe_rlmpc_ros[ros]")

from ros_plant import ForeignPlant
from std_msgs.msg import Float64MultiArray
from std_srvs.srv import Trigger

pytestmark = pytest.mark.ros

PLAIN_TOPICS = "signals=null"


def load(rig, name, *overrides):
    rig.load(PLAIN_TOPICS, *overrides, problem=str(ROOT / "config" / f"{name}.yaml"))


def follow_a_sine(rig, plant, target, hertz, every=1):
    """Return the rms error over one period of a sine of 0.2, given as a stream of targets."""
    sine = 0.2 * np.sin(np.arange(0, 2 * np.pi, 2 * np.pi * hertz * rig.problem.sample_time))
    positions = []
    for step, position in enumerate(sine):
        if step % every == 0:
            target.publish(Float64MultiArray(data=[position, 0.0]))
        positions.append(plant.state[0])
        plant.step()
    return np.sqrt(np.mean((positions - sine) ** 2))


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("name", "hertz", "noise", "ending"),
    [
        ("forward_command", 0.2, (2e-4, 0.008), signal.SIGKILL),
        ("gazebo_cart", 0.04, (0.001, 0.02), signal.SIGSTOP),
    ],
)
def test_a_stream_of_targets_needs_neither_learner_nor_supervisor(rig, name, hertz, noise, ending):
    load(rig, name, "cost.state_target=[0, 0]")
    plant = ForeignPlant(rig, state=(0.0, 0.0))
    plant.noise = lambda: plant.generator.uniform(-1, 1, 2) * noise
    rig.start()
    target = rig.publisher(Float64MultiArray, "/target", readers=2)
    plant.learn(1)
    assert follow_a_sine(rig, plant, target, hertz) < 0.05
    assert follow_a_sine(rig, plant, target, hertz, every=2) < 0.05
    for node in ("learner", "supervisor"):
        rig.children[node].signal(ending)
    assert follow_a_sine(rig, plant, target, hertz) < 0.05
    plant.assert_within_limits()
    assert {tick.mode for tick in rig.ticks} == {"optimal"}
    for node in ("learner", "supervisor"):
        rig.children[node].kill()


@pytest.mark.slow
@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "frozen"])
def test_the_last_of_a_stream_is_reached_by_a_controller_that_missed_it(rig, fault):
    load(rig, "double_integrator", "cost.state_target=[0, 0]")
    plant = ForeignPlant(rig, state=(0.0, 0.0))
    rig.start("controller", "learner", "supervisor")
    target = rig.publisher(Float64MultiArray, "/target", readers=2)
    follow_a_sine(rig, plant, target, 0.2)
    rig.children["controller"].signal(fault)
    for position in np.linspace(0, 0.6, 20):
        target.publish(Float64MultiArray(data=[position, 0.0]))
        rig.pause(0.02)
    rig.wait(lambda: rig.health["supervisor"]["target"] == "[0.6, 0.0]")
    if fault == signal.SIGKILL:
        rig.start("controller")
    else:
        rig.children["controller"].signal(signal.SIGCONT)
    plant.run_until(lambda: rig.health["controller"]["target"] == "[0.6, 0.0]")
    plant.run(80)
    assert np.mean(plant.states[-40:], axis=0)[0] == pytest.approx(0.6, abs=0.05)
    plant.assert_within_limits()


@pytest.mark.sweep
def test_a_rollback_that_no_learner_serves_is_reported_as_a_stall(rig):
    rig.load()
    plant = ForeignPlant(rig)
    rig.start()
    plant.learn()
    rig.children["learner"].signal(signal.SIGSTOP)
    assert rig.call(Trigger, "/supervisor/roll_back_to_first").success
    plant.run_until(rig.says("supervisor", "stalled: the rollback"))
    rig.children["learner"].signal(signal.SIGCONT)
    plant.run_until(lambda: rig.health["supervisor"]["message"] == "learning is paused")


@pytest.mark.sweep
@pytest.mark.parametrize(("name", "flicker"), [("forward_command", 0.0), ("mobile_base", 1e-5)])
def test_a_subscriber_that_ignores_commands_is_named_and_ruins_no_checkpoint(rig, name, flicker):
    load(rig, name)
    rest = rig.problem.simulation.initial_state
    plant = ForeignPlant(rig, state=rest)
    rig.start()
    for _ in range(300):
        plant.ask()
        plant.state = rest + flicker * plant.generator.uniform(-1, 1, 2)
        plant.time += rig.problem.sample_time
    rig.wait(rig.says("controller", "The plant does not respond to commands"))
    rig.stop()
    assert rig.saved()["breaches"] == rig.status.evidence.count == 0
    np.testing.assert_array_equal(rig.status.parameters.m, rig.problem.noise.first.m)
