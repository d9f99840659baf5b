"""Nodes that die, freeze or lose their link, and a plant that is shoved."""

import signal

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="needs ROS 2: install safe_rlmpc_ros[ros]")

from ros_network import ip, two_machines
from ros_plant import ForeignPlant
from std_srvs.srv import Trigger

pytestmark = pytest.mark.ros


@pytest.mark.sweep
def test_control_outlasts_the_learner_and_the_supervisor(rig):
    rig.load()
    plant = ForeignPlant(rig)
    rig.start()
    plant.learn()
    for name in ("learner", "supervisor"):
        rig.children[name].signal(signal.SIGSTOP)
        # More than any queue holds.
        plant.run(1200)
        rig.children[name].signal(signal.SIGCONT)
        plant.learn()
        rig.children[name].kill()
        plant.run(100)
        rig.start(name)
        plant.learn()
    rig.wait(lambda: rig.count("controller", "ticks") == len(plant.states))
    transitions = rig.count("controller", "transitions")
    rig.stop()
    plant.assert_within_limits()
    assert {tick.mode for tick in rig.ticks} == {"optimal"}
    # No residual was missed, although the supervisor saw only some of the transitions.
    assert rig.saved("parameters.json")["evidence"]["count"] == transitions


@pytest.mark.sweep
def test_a_restarted_controller_rejoins_and_nothing_learned_is_overwritten(rig):
    rig.load()
    plant = ForeignPlant(rig)
    rig.start(checkpoint_period=0.1)
    plant.run_until(lambda: rig.status and rig.status.parameters.x_r[0] < -0.7)
    assert rig.call(Trigger, "/supervisor/save").success
    checkpoint = rig.saved("parameters.json")
    session = rig.status.session

    rig.children["controller"].kill()
    rig.start("controller")
    rig.wait(lambda: rig.status.session != session)
    assert rig.status.version >= checkpoint["version"]
    plant.learn()

    # Everything restarts, and the controller is on a machine that lacks the folder.
    rig.stop()
    checkpoint = rig.saved("parameters.json")
    session = rig.status.session
    rig.start("supervisor", checkpoint_period=0.1)
    rig.start("controller", out="")
    rig.wait(lambda: rig.status.session != session)
    plant.run_until(lambda: rig.health["supervisor"]["errand"] == "rejoin")
    assert rig.status.version == 0
    assert rig.call(Trigger, "/supervisor/save").success
    assert rig.saved("parameters.json") == checkpoint
    rig.start("learner")
    plant.run_until(lambda: rig.status.version and not rig.status.orders.restore)
    assert rig.status.parameters.x_r[0] < -0.7
    assert rig.status.evidence.count >= checkpoint["evidence"]["count"]
    plant.assert_within_limits()


def test_a_shove_is_reported_survived_and_can_be_dismissed(rig):
    rig.load()
    plant = ForeignPlant(rig)
    rig.start()
    plant.learn()
    assert not rig.call(Trigger, "/supervisor/dismiss_breach").success
    # Across a gap it is no transition, so it must stay out of the evidence.
    plant.time += rig.problem.sample_time
    assert not _shove(plant).breach
    # The timing of about one sample in a hundred is in doubt, with the same result.
    rig.wait(lambda: _shove(plant).follows)
    plant.run_until(lambda: rig.count("controller", "breaches") == 1)
    plant.run_until(rig.says("learner", "no tube holds"))
    plant.run_until(lambda: rig.ticks[-1].mode == "optimal")
    assert "recovery" in {tick.mode for tick in rig.ticks}
    assert rig.health["controller"]["level"] == 2
    plant.assert_inputs_within_limits()

    assert rig.call(Trigger, "/supervisor/dismiss_breach").success
    plant.learn()
    plant.run_until(lambda: "breach" not in rig.health["controller"]["message"])
    assert not rig.status.evidence.breaches
    assert np.abs(rig.status.evidence.points).max() <= 0.018


@pytest.mark.sweep
def test_a_cut_link_to_the_learner_leaves_control_untouched(rig):
    robot, desk = two_machines(rig)
    # The namespaces reach only each other, and only by the link, since the nodes use UDP.
    rig.environment["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "SUBNET"
    rig.load()
    rig.start("learner", prefix=desk)
    rig.start("controller", "supervisor", "plant", prefix=robot, checkpoint_period=0.1, speed=15.0)

    def progress(key):
        return rig.saved()[key] if (rig.out / "summary.json").exists() else 0

    def run(steps):
        goal = progress("steps") + steps
        rig.wait(lambda: progress("steps") >= goal)

    rig.wait(lambda: progress("version") >= 2)
    ip(desk, "link set desk down")
    run(200)
    version = progress("version")
    run(1000)
    assert progress("version") == version
    ip(desk, "link set desk up")
    rig.wait(lambda: progress("version") >= version + 2)
    summary = rig.saved()
    assert (summary["violations"], summary["ticks_lost"]) == (0, 0)
    assert summary["modes"].keys() == {"optimal"}


def _shove(plant):
    """Push the plant out of the feasible set, let it recover, and return the tick that saw it."""
    ticks = plant.rig.ticks
    start = len(plant.rig.ticks)
    shoved = plant.state + np.array([0.3, 2.5])
    plant.state = shoved
    plant.run_until(lambda: any(np.array_equal(tick.state, shoved) for tick in ticks[start:]))
    plant.run(100)
    return next(tick for tick in ticks[start:] if np.array_equal(tick.state, shoved))
