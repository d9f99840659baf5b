"""A run that tests what is learned about the unknowns: that it is true, and safe to act on."""

from collections.abc import Iterator

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.loop.agent import SafeAgent
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.simulation.closed_loop import run_agent, verifies_each_plan
from safe_rlmpc_ros.simulation.plant import Plant

# A target whose mirror image is nearer than this share of every range would hardly move the plant.
LEAST_REVERSAL = 0.1


def run_learning_trial(agent: SafeAgent, plant: Plant, steps: int) -> list[str]:
    """Run the loop, and return the unknowns whose range at some sample lacked the true value.

    A range that is too narrow shows only in a hard move after it was learned. So without a
    schedule, the middle third of the run has the target reversed.
    """
    problem = agent.problem
    targets = {}
    if verifies_each_plan(problem) and not problem.simulation.schedule:
        targets[steps // 3] = reversed_target(problem)
        targets[2 * steps // 3] = problem.cost.state_target
    lost: set[str] = set()

    def samples() -> Iterator[int]:
        for sample in range(steps):
            if sample in targets:
                agent.set_target(targets[sample])
            yield sample
            ranges = agent.unknowns.items()
            for (name, (low, high)), truth in zip(ranges, plant.unknowns, strict=True):
                if not low <= truth <= high:
                    lost.add(name)

    run_agent(agent, plant, samples())
    return sorted(lost)


def reversed_target(problem: Problem) -> Array:
    """Return the file's target, mirrored in the middle of each state's limits. Shape (n,).

    If that hardly moves it, the most weighted of the limited states goes to its limit instead.
    """
    target = problem.cost.state_target
    limits = problem.limits
    limited = np.flatnonzero(np.isfinite(limits.state_min) & np.isfinite(limits.state_max))
    low, high = limits.state_min[limited], limits.state_max[limited]
    mirrored = target.copy()
    mirrored[limited] = low + high - target[limited]
    moves = np.abs(mirrored - target)[limited]
    if len(limited) and (moves < LEAST_REVERSAL * (high - low)).all():
        heaviest = problem.cost.state_weight.diagonal()[limited].argmax()
        mirrored[limited[heaviest]] = high[heaviest]
    return mirrored
