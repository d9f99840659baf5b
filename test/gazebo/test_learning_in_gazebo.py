"""The nodes learn on the cart in gz-sim. Limits and costs are judged on Gazebo's states."""

import json
import subprocess
import sys
import time

import numpy as np
import pytest
from plants import ROOT

from safe_rlmpc_ros import load_parameters
from safe_rlmpc_ros.sets.polytope import Polytope
from safe_rlmpc_ros.simulation.closed_loop import baseline_cost

pytestmark = pytest.mark.gazebo

SAMPLES = 700


def drive(loop, count, before_sample=lambda sample: None):
    """Run in lockstep, with half of the commands a physics step late."""
    world = loop.world
    forces = loop.bridge.commands["applied_force"]
    lateness = np.random.default_rng(1).integers(2, size=count)
    for sample, is_late in enumerate(lateness.tolist()):
        before_sample(sample)
        loop.exchange()
        if is_late and sample:
            world.command("applied_force", forces[-2])
            world.step(1)
            world.command("applied_force", forces[-1])
            world.step(loop.steps_per_sample - 1)
        else:
            world.step(loop.steps_per_sample)


def true_states(loop):
    """Return Gazebo's position and velocity at every physics step, shape (steps, 2)."""
    return np.array([[*joints.position, *joints.velocity] for joints in loop.world.states[1:]])


def commands_of(loop):
    return np.genfromtxt(loop.out / "trajectory.csv", delimiter=",", names=True)["force"]


def keeps_limits(loop):
    limits = loop.problem.limits
    states = true_states(loop)
    commands = commands_of(loop)
    keeps_state_limits = ((limits.state_min <= states) & (states <= limits.state_max)).all()
    keeps_input_limits = ((limits.input_min <= commands) & (commands <= limits.input_max)).all()
    return keeps_state_limits and keeps_input_limits


def costs(loop, window):
    """Return the mean stage cost without learning, that of the last samples, and the least."""
    problem = loop.problem
    target = problem.cost.state_target
    states = true_states(loop)[:: loop.steps_per_sample][-window - 1 : -1]
    commands = commands_of(loop)[-window:, None]
    stages = [problem.cost.stage(x, u, target) for x, u in zip(states, commands, strict=True)]
    # No state within the limits costs less than rest at the nearest one.
    nearest = np.array([problem.limits.state_min[0], 0.0])
    least = problem.cost.stage(nearest, np.zeros(1), target)
    return baseline_cost(problem, None, SAMPLES, seed=0), np.mean(stages), least


@pytest.mark.parametrize("name", ["gazebo_cart", "gazebo_cart_mismatched"])
def test_in_lockstep_the_cart_learns_to_ride_its_limit_without_breaking_it(cart_loop, name):
    with cart_loop(name) as loop:
        drive(loop, SAMPLES)
        summary = loop.finish()
    first, last, least = costs(loop, window=100)
    print(
        f"\n{name}: {summary['updates_applied']} updates, cost {first:.3f} to {last:.3f}, at best "
        f"{least:.3f}; largest |position| and |velocity| {np.abs(true_states(loop)).max(axis=0)}"
    )
    disturbances = np.array(loop.bridge.commands["applied_force"][:SAMPLES]) - commands_of(loop)
    assert 0.49 < np.abs(disturbances).max() <= 0.5
    assert keeps_limits(loop)
    assert (summary["steps"], summary["transitions"]) == (SAMPLES, SAMPLES - 1)
    assert (summary["violations"], summary["breaches"]) == (0, 0)
    assert first - last >= 0.9 * (first - least)

    learned = load_parameters(loop.out / "parameters.json")
    first_noise = loop.problem.noise.first
    reach = Polytope(learned.M, learned.m).bounds[1]
    assert reach.prod() < 0.7 * Polytope(first_noise.M, first_noise.m).bounds[1].prod()


def test_in_real_time_the_cart_learns_a_lower_cost_without_breaking_a_limit(cart_loop):
    with cart_loop("gazebo_cart", is_lockstep=False) as loop:
        started = time.monotonic()
        loop.world.play()
        loop.world.run_for(15.0)
        # A busy machine costs transitions, and so the learning takes longer.
        while loop.world.state.position[0] > -0.6 and loop.world.state.nanoseconds < 90e9:
            loop.world.run_for(1.0)
        loop.world.run_for(2.0)
        loop.world.pause()
        factor = loop.world.state.nanoseconds / 1e9 / (time.monotonic() - started)
        summary = loop.finish()
    first, last, least = costs(loop, window=20)
    print(
        f"\nreal time factor {factor:.2f}: {summary['steps']} samples, {summary['transitions']} "
        f"transitions, {summary['breaches']} breaches, cost {first:.3f} to {last:.3f}"
    )
    assert keeps_limits(loop)
    assert summary["violations"] == 0
    assert first - last >= 0.5 * (first - least)


def test_the_mass_of_the_mismatched_cart_is_found(cart_loop):
    from std_msgs.msg import Float64MultiArray  # here, so that collection needs no ROS

    with cart_loop("gazebo_cart_unknown_mass", world="gazebo_cart_mismatched") as loop:
        targets = loop.bridge.node.create_publisher(Float64MultiArray, "target", 10)
        loop.wait(lambda: targets.get_subscription_count() >= 2, "readers of the target")

        def shuttle(sample):
            # Turning round at speed takes the most force. The last target stays.
            if sample % 10 == 0 and sample < 350:
                targets.publish(Float64MultiArray(data=[3.0 * (-1) ** (sample // 10), 0.0]))

        drive(loop, 400, shuttle)
        summary = loop.finish()
    low, high = summary["unknowns"]["mass"]
    furthest = np.abs(true_states(loop)).max(axis=0)
    print(f"\nmass {low:.3f} to {high:.3f}; largest |position| and |velocity| {furthest}")
    assert low <= 1.25 <= high < low + 0.55
    assert keeps_limits(loop)
    assert furthest[0] > 0.9
    assert (summary["violations"], summary["breaches"], summary["reopenings"]) == (0, 0, 0)


def test_the_demo_writes_its_report(tmp_path):
    command = [sys.executable, "-m", "gazebo.rig.demo", "--steps", "100", "--out", tmp_path]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=600)
    assert result.returncode == 0, result.stderr
    assert "violations: 0" in result.stdout
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["steps"] == 100 and summary["updates_applied"] > 0
    assert "gazebo cart" in (tmp_path / "report.html").read_text(encoding="utf-8")
