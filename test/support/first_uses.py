"""Prints what an agent imports or builds after its first command, over an eventful day.

Run it as a script with a problem and overrides, since a test's process has imported everything.
"""

import sys

import numpy as np

from safe_rlmpc_ros import SafeAgent, load_problem
from safe_rlmpc_ros.mpc.family import family_of
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.simulation.plant import Plant

# A module, a class in it and a method of that, which builds something that a problem needs once.
BUILDERS = [
    ("casadi", "Function", "__init__"),
    ("cvxpy.reductions.solvers.solving_chain", "SolvingChain", "apply"),
    ("subprocess", "Popen", "__init__"),
]


def watch(owner, method, uses):
    original = getattr(owner, method)

    def noted(*arguments, **options):
        uses.append(owner.__name__)
        return original(*arguments, **options)

    setattr(owner, method, noted)


def watch_derived(uses):
    original = Problem.derived

    def noted(problem, make):
        if make not in vars(problem).get("_derived", {}):
            uses.append(make.__name__)
        return original(problem, make)

    Problem.derived = noted


def day(agent, plant):
    """Yield for each sample: tasks, a lost state, learning, and a shove out of the limits."""
    problem = agent.problem
    target = problem.cost.state_target
    scale = problem.system.scale
    n = len(target)
    has_tasks = family_of(problem).steering is not None
    for sample in range(3 * problem.learning.batch + 30):
        if has_tasks and sample == 2:
            agent.set_trajectory(np.linspace(plant.state, target, 4))
        if has_tasks and sample == 9:
            agent.set_target(target - 0.2 * scale[:n])
        is_filtered = has_tasks and sample in (6, 7)
        desired = 2 * scale[-len(problem.inputs) :] if is_filtered else None
        plant.step(agent.step(plant.measurement * (np.nan if sample == 12 else 1), desired))
        yield agent.faults
    assert agent.controller.version > 0, "nothing was learned"
    plant.state = plant.state + 2 * scale[:n]
    for _ in range(3):
        plant.step(agent.step(plant.measurement))
        yield agent.faults


def main(path, *overrides):
    # The plant has a problem of its own, so that it prepares nothing for the agent.
    truth = load_problem(path, overrides)
    Plant(truth).step(truth.safety.idle_command)
    plant = Plant(truth)
    agent = SafeAgent(load_problem(path, overrides))
    uses = []
    modules = set(sys.modules)
    for module, owner, method in BUILDERS:
        if module in modules:
            watch(getattr(sys.modules[module], owner), method, uses)
    watch_derived(uses)
    list(day(agent, plant))
    print(*sorted({*uses, *(set(sys.modules) - modules)}))


if __name__ == "__main__":
    main(*sys.argv[1:])
