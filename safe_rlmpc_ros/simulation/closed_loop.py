"""Closed-loop runs in one process."""

from __future__ import annotations

from collections.abc import Iterable

from safe_rlmpc_ros.loop.agent import SafeAgent
from safe_rlmpc_ros.loop.controller import Controller
from safe_rlmpc_ros.loop.recorder import COST_WINDOW, Recorder
from safe_rlmpc_ros.mpc.parameters import Parameters
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.simulation.plant import Plant


def run_agent(agent: SafeAgent, plant: Plant, steps: Iterable[object]) -> None:
    """Run one sample for each of `steps`, then have the controller state its last evidence."""
    try:
        for _ in steps:
            plant.step(agent.step(plant.state))
    finally:
        agent.deliver([agent.controller.status()])


def run_fixed(controller: Controller, plant: Plant, steps: int) -> Recorder:
    """Run a controller with no learner, and return the record."""
    recorder = Recorder(controller.problem)
    for step in range(steps):
        plant.step(controller.act(plant.state, step * controller.problem.sample_time))
        for message in controller.report():
            recorder(message)
    return recorder


def baseline_cost(
    problem: Problem, parameters: Parameters | None, steps: int, seed: int
) -> float | None:
    """Return the final mean stage cost of the same simulation without learning."""
    controller, plant = Controller(problem, parameters, seed), Plant(problem, seed)
    cost: float | None = run_fixed(controller, plant, min(steps, 3 * COST_WINDOW)).summary()[
        "final_cost"
    ]
    return cost
