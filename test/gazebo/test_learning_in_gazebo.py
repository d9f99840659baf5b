"""The nodes learn on the cart in real Gazebo. Limits and costs are judged on Gazebo's states."""

import numpy as np
import pytest

from safe_rlmpc_ros import load_parameters
from safe_rlmpc_ros.loop.recorder import COST_WINDOW
from safe_rlmpc_ros.nodes.processes import LOCKSTEP_OVERRIDE
from safe_rlmpc_ros.sets.polytope import Polytope
from safe_rlmpc_ros.simulation.closed_loop import baseline_cost

pytestmark = pytest.mark.gazebo

SAMPLES = 3000


def drive(rig, count=SAMPLES, before_sample=lambda sample: None):
    """Run in lockstep, with half of the commands a physics step late. Return the sampled states."""
    bridge, samples = rig.bridge, []
    lateness = np.random.default_rng(1).integers(2, size=count)
    for sample, late in enumerate(lateness.tolist()):
        before_sample(sample)
        samples.append(rig.gazebo.state[1:])
        before = bridge.force
        bridge.exchange()
        bridge.step(late, before)
        bridge.step(rig.steps_per_sample - late)
        # Nothing waits for the learner, so leave it some of the time that it has on a robot.
        bridge.spin(0.005)
    return np.array(samples)


@pytest.mark.parametrize("name", ["gazebo_cart", "gazebo_cart_mismatched"])
def test_the_cart_learns_to_ride_its_limit_without_breaking_it(start_rig, name):
    with start_rig(name, LOCKSTEP_OVERRIDE) as rig:
        samples = drive(rig)
        summary = rig.finish()
    problem, limits = rig.problem, rig.problem.limits
    commands = rig.table("trajectory.csv")["force"]
    disturbances = np.array(rig.bridge.forces[:SAMPLES]) - commands
    assert 0.49 < np.abs(disturbances).max() <= 0.5

    assert ((limits.state_min <= samples) & (samples <= limits.state_max)).all()
    assert ((limits.input_min <= commands) & (commands <= limits.input_max)).all()
    assert (summary["steps"], summary["transitions"]) == (SAMPLES, SAMPLES - 1)
    assert (summary["violations"], summary["breaches"]) == (0, 0)
    assert summary["updates_applied"] >= 10
    excursion = np.abs(np.array(rig.bridge.states)[:, 1:]).max(axis=0)
    assert excursion[0] < 1.05 - 1e-3, "the cart touched a hard stop"

    target = problem.cost.state_target
    costs = [
        problem.cost.stage(x, u, target) for x, u in zip(samples, commands[:, None], strict=True)
    ]
    first, last = baseline_cost(problem, None, SAMPLES, seed=0), np.mean(costs[-COST_WINDOW:])
    # No state within the limits costs less than rest at the nearest one.
    bound = problem.cost.stage(np.array([limits.state_min[0], 0.0]), np.zeros(1), target)
    removed = (first - last) / (first - bound)
    learned = load_parameters(rig.out / "parameters.json")
    noise = Polytope(learned.M, learned.m).bounds[1]
    print(
        f"\n{name}: {summary['updates_applied']} switches, cost {first:.3f} to {last:.3f}, bound "
        f"{bound:.3f}, {removed:.1%} removed; W reaches {noise}; largest |position| and |velocity| "
        f"{np.abs(samples).max(axis=0)} at samples, {excursion} at physics steps"
    )
    assert removed >= 0.9
    first_noise = Polytope(problem.noise.first.M, problem.noise.first.m).bounds[1]
    assert noise.prod() < 0.7 * first_noise.prod()


def test_the_mass_of_the_mismatched_cart_is_found(start_rig):
    from std_msgs.msg import Float64MultiArray  # here, so that collection needs no ROS

    name, world = "gazebo_cart_unknown_mass", "gazebo_cart_mismatched"
    with start_rig(name, LOCKSTEP_OVERRIDE, world=world) as rig:
        targets = rig.bridge.node.create_publisher(Float64MultiArray, "target", 10)
        assert rig.bridge.spin(30, lambda: targets.get_subscription_count() >= 2)

        def shuttle(sample):
            # Turning round at speed takes the most force. The last target stays.
            if sample % 10 == 0 and sample < 950:
                targets.publish(Float64MultiArray(data=[3.0 * (-1) ** (sample // 10), 0.0]))

        samples = drive(rig, 1000, shuttle)
        summary = rig.finish()
    (low, high), limits = summary["unknowns"]["mass"], rig.problem.limits
    print(
        f"\nmass {low:.4f} to {high:.4f}; largest |state| {np.abs(samples).max(axis=0)}; {summary}"
    )
    assert low <= 1.25 <= high < low + 0.55
    assert ((limits.state_min <= samples) & (samples <= limits.state_max)).all()
    assert np.abs(samples[-60:, 0]).max() > 0.9
    assert (summary["violations"], summary["breaches"], summary["reopenings"]) == (0, 0, 0)
