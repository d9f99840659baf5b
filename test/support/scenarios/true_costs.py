"""Costs that are not the MPC's own: a measured one at rest, and an expression over many moves."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.optimize import minimize

from safe_rlmpc_ros import Estimate, Estimator, Problem, SafeAgent
from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ParameterError
from safe_rlmpc_ros.mpc.family import family_of
from safe_rlmpc_ros.mpc.parameters import Parameters
from safe_rlmpc_ros.mpc.tuning import Tuning
from safe_rlmpc_ros.simulation.plant import Plant
from scenarios.days import nonlinear_plant

SAMPLES = 8000
WINDOW = 1000
NO_LEARNING = "learning.method=none"
SHAPES: dict[str, Callable[[float], float]] = {
    "cone": lambda distance: distance,
    "well": lambda distance: 1 - np.exp(-(distance**2)),
    "bowl": lambda distance: np.cosh(2 * distance) - 1,
}


class Silent:
    """An estimator that returns nothing."""

    def estimate(self, coordinates: Any, batch: Any) -> None:
        """Give no advice."""


class Blind:
    """An estimator that reads no transition, and heads for the target."""

    def estimate(self, coordinates: Any, batch: Any) -> Estimate:
        """Return the reference's distance from the target."""
        theta = coordinates.mpc.parameters
        system = coordinates.mpc.problem.system
        miss = np.zeros((1, system.nx))
        aim = theta.aim if theta.reference is None else theta.reference
        miss[0, : len(batch.target)] = aim[: len(batch.target)] - batch.target
        return Estimate(coordinates.project({"x_r": miss, "u_r": np.zeros((1, system.nu))})[0])


@dataclass
class Outcome:
    """A run, judged on the plant's own states and on the cost without its noise."""

    agent: SafeAgent
    states: list[Array] = field(default_factory=list)
    costs: list[float] = field(default_factory=list)
    violations: int = 0

    def add(self, state: Array, action: Array, cost: float) -> None:
        """Take in one sample."""
        self.states.append(state)
        self.costs.append(cost)
        self.violations += bool(self.agent.problem.limits.margins(state, action).min() < 0)

    def final_cost(self, window: int = WINDOW) -> float:
        """Return the mean over the last samples."""
        return float(np.mean(self.costs[-window:]))


@dataclass(frozen=True)
class HiddenOptimum:
    """A cost of the first states' distance from `best`, which the problem file does not know.

    It is 1 above a floor of 2 at the distance `unit`, by default that of the file's target.
    Each reading has noise of deviation `noise`.
    """

    plant: str
    best: Sequence[float]
    shape: str
    start: Sequence[float]
    noise: float = 0.5
    unit: float | None = None

    def problem(self, *overrides: str) -> Problem:
        """Return the problem, with the plant at its target."""
        place = list(self.start)
        settings = (f"cost.state_target={place}", f"simulation.initial_state={place}")
        return nonlinear_plant(self.plant, "cost.measured=true", *settings, *overrides)

    def cost(self, state: Array) -> float:
        """Return the cost without its noise."""
        count = len(self.best)
        shape = SHAPES[self.shape]
        unit = self.unit or np.linalg.norm(np.subtract(self.start[:count], self.best))
        return 2 + shape(np.linalg.norm(state[:count] - self.best) / unit) / shape(1.0)

    def share(self, problem: Problem, cost: float) -> float:
        """Return how much of the avoidable cost is gone at `cost`. The least may be at a limit."""
        limits = problem.limits
        count = len(self.best)
        least = self.cost(np.clip(self.best, limits.state_min[:count], limits.state_max[:count]))
        return (3 - cost) / (3 - least)

    def gained(self, outcome: Outcome) -> float:
        """Return that share at the end of a run."""
        return self.share(outcome.agent.problem, outcome.final_cost())

    def run(
        self, seed: int, *overrides: str, estimator: Estimator | None = None, samples: int = SAMPLES
    ) -> Outcome:
        """Hold the target, and pass on each noisy reading."""
        problem = self.problem(*overrides)
        generator = np.random.default_rng(seed)
        reading = None
        plant = Plant(problem, seed)
        outcome = Outcome(SafeAgent(problem, seed, estimator=estimator))
        for _ in range(samples):
            state = plant.state
            action = outcome.agent.step(plant.measurement, cost=reading)
            plant.step(action)
            outcome.add(state, action, self.cost(state))
            reading = outcome.costs[-1] + self.noise * generator.normal()
        return outcome


@dataclass(frozen=True)
class PickAndPlace:
    """The same `targets` again and again, each for `dwell` samples. They give the first states."""

    plant: str
    expression: str
    targets: Sequence[Sequence[float]]
    dwell: int
    _searched: dict[object, float] = field(default_factory=dict, init=False, repr=False)

    @property
    def cycle(self) -> int:
        """The samples of one round."""
        return self.dwell * len(self.targets)

    def problem(self, *overrides: str) -> Problem:
        """Return the problem."""
        return nonlinear_plant(self.plant, f"cost.expression={self.expression}", *overrides)

    def drive(self, agent: SafeAgent, seed: int, cycles: int) -> Outcome:
        """Run so many rounds, from rest at the last target."""
        problem = agent.problem
        outcome = Outcome(agent)
        targets = [np.pad(each, (0, len(problem.states) - len(each))) for each in self.targets]
        plant = Plant(problem, seed, state=targets[-1])
        for target in targets * cycles:
            agent.set_target(target)
            for _ in range(self.dwell):
                state = plant.state
                action = agent.step(plant.measurement)
                plant.step(action)
                outcome.add(state, action, float(problem.cost.stage(state, action, target)))
        return outcome

    def run(self, seed: int, *overrides: str, estimator: Estimator | None = None) -> Outcome:
        """Run for a day of `SAMPLES`."""
        agent = SafeAgent(self.problem(*overrides), seed, estimator=estimator)
        return self.drive(agent, seed, SAMPLES // self.cycle)

    def fixed_cost(self, problem: Problem, theta: Parameters, tuning: Tuning) -> float:
        """Return the mean cost of a round under θ with `tuning`, always with the same noise."""
        try:
            agent = SafeAgent(problem, parameters=family_of(problem).learning.tuned(theta, tuning))
        except ParameterError:
            return np.inf
        return self.drive(agent, 1000, 1).final_cost(self.cycle)

    def gained(self, outcome: Outcome, evaluations: int = 150) -> float:
        """Return the share of an offline search's gain that learning has made."""
        first, learned, best = self.against_search(outcome, evaluations)
        return (first - learned) / (first - best)

    def against_search(
        self, outcome: Outcome, evaluations: int = 200
    ) -> tuple[float, float, float]:
        """Return the cost of the first tuning, of the learned one, and of the best that is found.

        All three have the first W and the learned ranges, so what set membership gains is left out.
        The search is Nelder and Mead's, offline and on the true plant.
        """
        problem = self.problem(NO_LEARNING)
        theta = outcome.agent.controller.status().proven_parameters(outcome.agent.problem)
        first = family_of(problem).build().parameters
        tuning = theta.tuning(problem)
        theta = first if problem.equations is None else replace(theta, M=first.M, m=first.m)
        n = len(problem.states)
        places = len(self.targets[0])
        size = places + n + len(problem.inputs) - 1
        scale = problem.system.scale[:places]

        def cost(z: Array) -> float:
            offset = np.pad(0.02 * scale * z[:places], (0, n - places))
            factors = np.exp(np.clip(np.append(0.0, z[places:]), -12, 12))
            return self.fixed_cost(problem, theta, Tuning(offset, factors))

        simplex = np.vstack([np.zeros(size), 2 * np.eye(size)])
        options = {"initial_simplex": simplex, "maxfev": evaluations, "adaptive": True}
        key = (evaluations, theta.vector.tobytes())
        if key not in self._searched:
            self._searched[key] = minimize(
                cost, simplex[0], method="Nelder-Mead", options=options
            ).fun
        return cost(simplex[0]), self.fixed_cost(problem, theta, tuning), self._searched[key]


HIDDEN = {
    "slider, inside": HiddenOptimum("forward_command", [0.17], "cone", [-0.1, 0.0]),
    "double integrator, beyond": HiddenOptimum("double_integrator", [1.3], "bowl", [0.0, 0.0]),
    "loaded slider, beyond": HiddenOptimum("slider", [-1.2], "cone", [0.5, 0.0]),
    "arm, inside": HiddenOptimum("two_link_arm", [-0.3, 0.9], "well", [-1.0, 0.0, 0.0, 0.0]),
}
DAYS = {
    "slider": PickAndPlace(
        "forward_command",
        "0.004 * effort^2 + abs(position - target_position)",
        [[0.25], [-0.1], [0.1], [-0.25]],
        75,
    ),
    "loaded slider": PickAndPlace(
        "slider", "0.02 * force^2 + abs(position - target_position)", [[0.6], [-0.6]], 60
    ),
    "arm": PickAndPlace(
        "two_link_arm",
        "0.02 * (shoulder_torque^2 + elbow_torque^2)"
        " + sqrt((shoulder - target_shoulder)^2 + (elbow - target_elbow)^2)",
        [[-1.2, 0.6], [-1.6, -0.5]],
        60,
    ),
}
