"""Pauses, resets and stopped nodes in gz-sim."""

import signal
import time

import numpy as np
import pytest

pytestmark = pytest.mark.gazebo

# Away from the start, so that the cart sets off hard, and a lost command would be a breach.
MOVING = ("mpc.state_reference=[-0.5, 0]", "learning.method=none")
RESETS = 20


def table(loop, name):
    """Return one of the supervisor's CSV files, with NaN for an empty cell."""
    return np.genfromtxt(loop.out / name, delimiter=",", names=True)


def test_pausing_and_resetting_a_running_world_is_no_breach(cart_loop):
    with cart_loop("gazebo_cart", *MOVING, is_lockstep=False) as loop:
        world = loop.world
        world.play()
        for count in range(RESETS):
            # Some resets find the cart at speed, and others after transitions have resumed.
            world.run_for(0.43 if count % 2 else 1.57)
            if count % 6 == 0:
                world.pause()
                time.sleep(0.7)
                world.play()
                world.run_for(0.25)
            world.reset()
        world.run_for(0.43)
        world.reset(pause=True)
        before = loop.figure("controller", "transitions")
        world.play()
        while loop.figure("controller", "transitions") < before + 5:
            assert world.state.nanoseconds < 60e9, "transitions did not resume"
        world.pause()
        summary = loop.finish()
    print(
        f"\n{summary['steps']} samples, {summary['transitions']} transitions, "
        f"{summary['breaches']} breaches, {summary['violations']} violations"
    )
    assert (np.diff(table(loop, "stability.csv")["time"]) < 0).sum() == RESETS + 1
    assert summary["breaches"] == 0
    assert world.state.position[0] == pytest.approx(-0.5, abs=0.1)


def test_a_pause_that_outlasts_the_state_timeout_makes_no_false_transition(cart_loop):
    from std_msgs.msg import Float64MultiArray  # here, so that collection needs no ROS

    timeouts = ("safety.state_timeout=1.0", "safety.command_timeout=2e9")
    with cart_loop("gazebo_cart", *MOVING, *timeouts, bound=0) as loop:
        forces = loop.bridge.commands["applied_force"]
        targets = loop.bridge.node.create_publisher(Float64MultiArray, "target", 10)
        loop.wait(lambda: targets.get_subscription_count() >= 2, "readers of the target")
        for sample in range(30):
            if sample % 5 == 0:
                targets.publish(Float64MultiArray(data=[0.5 * (-1) ** sample, 0.0]))
            seen = len(forces)
            loop.bridge.publish()
            # The idle command is no answer.
            loop.wait(lambda seen=seen: any(forces[seen:]), "a force", loop.bridge.publish)
            loop.world.step(7)
            if sample in (10, 20):
                loop.wait(lambda: forces[-1] == 0, "the idle command")
            loop.world.step(loop.steps_per_sample - 7)
        summary = loop.finish()
    residuals = table(loop, "stability.csv")["residual_velocity"]
    follows = np.isfinite(residuals)
    assert (np.abs(table(loop, "trajectory.csv")["force"][[10, 20]]) > 0.01).all()
    np.testing.assert_allclose(residuals[follows], 0, atol=1e-9)
    assert not follows[[11, 21]].any()
    assert follows[22:].any(), "transitions did not resume"
    assert summary["breaches"] == 0


def require_coasting(states):
    """Check Gazebo's own account: with no force, the frictionless cart keeps its speed."""
    velocities = [joints.velocity[0] for joints in states]
    assert abs(velocities[0]) > 1e-3
    np.testing.assert_allclose(velocities, velocities[0], atol=1e-9)


@pytest.mark.parametrize(
    ("node", "number"),
    [("controller", signal.SIGKILL), ("disturbance", signal.SIGTERM)],
    ids=lambda value: getattr(value, "name", value),
)
def test_a_stopped_node_leaves_no_force_even_without_a_watchdog(cart_loop, node, number):
    with cart_loop("gazebo_cart", *MOVING) as loop:
        world = loop.world
        forces = loop.bridge.commands["applied_force"]
        loop.exchange()
        assert abs(forces[-1]) > 1
        stopped = world.step(1).nanoseconds
        assert loop.stop(node, number) == (-number if number == signal.SIGKILL else 0)
        # Each step waits, so that a slow node is not mistaken for a long hold.
        while not loop.bridge.wait(lambda: forces[-1] == 0, 0.2):
            assert world.state.nanoseconds - stopped < 4e8, "the force is still applied"
            world.step(4)
            loop.bridge.publish()
        print(f"\nno force after {(world.state.nanoseconds - stopped) / 1e9} simulated seconds")
        world.step(20)
        require_coasting(world.states[-21:])


def test_a_controller_that_is_killed_in_real_time_leaves_no_force(cart_loop):
    # This is gentle enough for the cart to coast a while before it meets the stop.
    creeping = ("mpc.state_reference=[-0.03, 0]", "learning.method=none")
    with cart_loop("gazebo_cart", *creeping, is_lockstep=False, bound=0) as loop:
        world = loop.world
        forces = loop.bridge.commands["applied_force"]
        world.play()
        world.wait(lambda: abs(world.state.velocity[0]) > 0.005, "the cart to move")
        assert forces[-1] != 0
        loop.stop("controller", signal.SIGKILL)
        loop.wait(lambda: forces[-1] == 0, "the force to end")
        world.run_for(1.0)
        require_coasting(world.states[-100:])
