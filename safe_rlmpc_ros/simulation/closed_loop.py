"""Closed-loop runs in one process."""

from collections.abc import Iterable
from itertools import islice

from safe_rlmpc_ros.loop.agent import SafeAgent
from safe_rlmpc_ros.loop.controller import Controller
from safe_rlmpc_ros.loop.recorder import COST_WINDOW, Recorder
from safe_rlmpc_ros.mpc.parameters import Parameters
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.simulation.plant import Plant, seeded_noise


def run_agent(agent: SafeAgent, plant: Plant, steps: Iterable[object]) -> None:
    """Run one sample for each of `steps`, then have the controller state its last evidence."""
    try:
        for _ in steps:
            plant.step(agent.step(plant.measurement))
    finally:
        agent.deliver([agent.controller.status()])


def run_fixed(controller: Controller, plant: Plant, steps: int) -> Recorder:
    """Run a controller with no learner, and return the record."""
    recorder = Recorder(controller.problem)
    for step in range(steps):
        plant.step(controller.act(plant.measurement, step * controller.problem.sample_time))
        for message in controller.report():
            recorder(message)
    return recorder


def baseline_cost(
    problem: Problem, parameters: Parameters | None, steps: int, seed: int
) -> float | None:
    """Return the final mean stage cost without learning, under the noise that ends a run."""
    length = min(steps, 3 * COST_WINDOW)
    noise = islice(seeded_noise(problem, seed), steps - length, None)
    recorder = run_fixed(Controller(problem, parameters, seed), Plant(problem, noise=noise), length)
    cost: float | None = recorder.summary()["final_cost"]
    return cost
