"""Closed-loop runs in one process. Each plays the problem's schedule, if it has one."""

from collections.abc import Callable, Iterable

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import NotFiniteError
from safe_rlmpc_ros.loop.agent import SafeAgent
from safe_rlmpc_ros.loop.controller import Controller
from safe_rlmpc_ros.loop.record.recorder import Recorder
from safe_rlmpc_ros.mpc.family import family_of
from safe_rlmpc_ros.mpc.parameters import Parameters
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.simulation.plant import Plant
from safe_rlmpc_ros.simulation.schedule import Cue, SchedulePlayer

# The least samples, and cycles of a schedule, for learning a true cost by trials.
TRIAL_STEPS = 8000
TRIAL_CYCLES = 30


def run_agent(agent: SafeAgent, plant: Plant, steps: Iterable[object]) -> None:
    """Run one sample for each of `steps`, then have the controller state its last evidence."""
    player = SchedulePlayer(agent.problem)
    try:
        for sample, _ in enumerate(steps):
            desired = _apply_cue(player.cue(sample), agent)
            plant.world.inform(agent.controller.surroundings, plant.state)
            plant.step(agent.step(plant.measurement, desired))
    finally:
        agent.deliver([agent.controller.status()])


def run_fixed(
    controller: Controller, plant: Plant, steps: int, is_cancelled: Callable[[], bool] = bool
) -> Recorder:
    """Run a controller with no learner, and return the record."""
    problem = controller.problem
    recorder = Recorder(problem, judge=plant.judge)
    player = SchedulePlayer(problem)
    for sample in range(steps):
        if is_cancelled():
            break
        desired = _apply_cue(player.cue(sample), controller)
        plant.world.inform(controller.surroundings, plant.state)
        command = controller.act(plant.measurement, sample * problem.sample_time, desired)
        for message in controller.report():
            recorder(message)
        plant.step(command)
    return recorder


def verifies_each_plan(problem: Problem) -> bool:
    """Say whether each plan needs a tube of its own, for want of invariant sets.

    Such a plan takes about a hundred times as long, so studies and rehearsals do fewer of them.
    """
    return family_of(problem).stability is None


def default_steps(problem: Problem, usual: int, cycles: int) -> int:
    """Return `usual`, or the samples in that many cycles of the schedule if those are more."""
    return max(usual, cycles * problem.simulation.cycle)


def learning_steps(problem: Problem, usual: int) -> int:
    """Return the length of a run that learns first, and is judged on its last cycle."""
    if problem.cost.expression is None:
        return default_steps(problem, usual, cycles=2)
    return default_steps(problem, max(usual, TRIAL_STEPS), cycles=TRIAL_CYCLES)


def baseline_cost(
    problem: Problem,
    parameters: Parameters | None,
    steps: int,
    seed: int,
    is_cancelled: Callable[[], bool] = bool,
) -> float | None:
    """Return the final mean stage cost of the same run without learning, if it gets to its end."""
    controller = Controller(problem, parameters, seed)
    plant = Plant(problem, seed)
    try:
        summary = run_fixed(controller, plant, steps, is_cancelled).summary()
    except NotFiniteError:
        return None
    return summary["final_cost"] if summary["steps"] == steps else None


def _apply_cue(cue: Cue, follower: SafeAgent | Controller) -> Array | None:
    """Pass on any new target or trajectory, and return the desired command."""
    if cue.target is not None:
        follower.set_target(cue.target)
    if cue.trajectory is not None:
        follower.set_trajectory(cue.trajectory)
    return cue.desired
