"""Pauses, resets and stopped nodes in real Gazebo, with a state at every physics step."""

import signal

import numpy as np
import pytest

from safe_rlmpc_ros.nodes.processes import LOCKSTEP_OVERRIDE

pytestmark = pytest.mark.gazebo

# Away from the start, so that the cart is moving, and every command differs from the idle one.
MOVING = ("mpc.state_reference=[-0.5, 0]", "learning.method=none")


def pause(rig, until_idle):
    """Pause within a sample, for longer than the default state timeout, and finish the sample."""
    bridge = rig.bridge
    rig.stream(7)
    rig.gazebo.pause()
    paused, force = rig.gazebo.state, bridge.force
    for _ in range(20):
        bridge.publish()
        bridge.spin(0.05)
    if until_idle:
        bridge.publish_until(lambda: bridge.force == 0, "idle command")
    else:
        assert bridge.force == force != 0
    assert rig.gazebo.read() == paused
    rig.stream(rig.steps_per_sample - 7)
    bridge.exchange()


def reset(rig, while_paused):
    """Reset within a sample, and have the clock's jump overtake the last state before it."""
    bridge = rig.bridge
    rig.stream(7)
    last, seen = rig.gazebo.state, len(bridge.forces)
    assert last.position < -0.1
    if while_paused:
        rig.gazebo.pause()
    rig.gazebo.reset()
    assert rig.gazebo.state == (0, 0, 0)
    # Only a world that stays paused publishes time zero, which ROS takes for no stamp.
    bridge.step(0 if while_paused else 1)
    for _ in range(5):
        bridge.publish_clock()
        bridge.spin(0.02)
    bridge.publish_state(last)
    assert not bridge.spin(0.2, lambda: any(bridge.forces[seen:])), "an old state was answered"
    bridge.exchange()


@pytest.mark.parametrize("goes_idle", [False, True], ids=["as launched", "default timeout"])
def test_pauses_and_resets_make_no_false_transition(start_rig, goes_idle):
    overrides = MOVING if goes_idle else (*MOVING, LOCKSTEP_OVERRIDE)
    with start_rig("gazebo_cart", *overrides, bound=0) as rig:
        rig.bridge.exchange()
        for while_paused in (False, True):
            pause(rig, until_idle=goes_idle)
            rig.run(8)
            reset(rig, while_paused)
            rig.run(1)
        rig.run(8)
        summary = rig.finish()
    table, commands = rig.table("stability.csv"), rig.table("trajectory.csv")["force"]
    follows = np.isfinite(table["residual_velocity"])
    # With no disturbance, a true transition leaves only the integrator's half step.
    lead = np.roll(commands, 1) * rig.problem.sample_time * rig.gazebo.step_size / 2
    np.testing.assert_allclose(table["residual_velocity"][follows], 0, atol=1e-9)
    np.testing.assert_allclose(table["residual_position"][follows], lead[follows], atol=1e-9)
    assert (np.diff(table["time"]) < 0).sum() == 2
    assert follows[-8:].sum() >= 4, "control did not resume"
    assert summary["breaches"] == 0
    print(f"\n{summary['steps']} samples, {summary['transitions']} transitions")


@pytest.mark.parametrize(
    ("node", "number"),
    [
        ("controller", signal.SIGINT),
        ("controller", signal.SIGKILL),
        ("disturbance", signal.SIGTERM),
    ],
    ids=lambda value: getattr(value, "name", value),
)
def test_a_stopped_node_leaves_no_force(start_rig, node, number):
    with start_rig("gazebo_cart", *MOVING, LOCKSTEP_OVERRIDE) as rig:
        bridge = rig.bridge
        bridge.exchange()
        assert abs(bridge.force) > 1
        assert rig.stop(node, number) == (-number if number == signal.SIGKILL else 0)
        stopped = rig.gazebo.state.nanoseconds
        # Each step waits, so that a slow node is not mistaken for a long hold.
        while not bridge.spin(0.1, lambda: bridge.force == 0):
            assert rig.gazebo.state.nanoseconds - stopped < 3e8, "the force is still applied"
            bridge.step(1)
            bridge.publish()
        released = rig.gazebo.state
        rig.stream(2 * rig.steps_per_sample)
        assert rig.gazebo.state.velocity == pytest.approx(released.velocity, abs=1e-9)
        assert bridge.force == 0
    print(f"\nno force after {(released.nanoseconds - stopped) / 1e9} simulated seconds")
