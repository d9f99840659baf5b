"""The whole Q-learning loop beside mpcrl's LSTD Q-learning, on the double integrator."""

from __future__ import annotations

import gc
import time
from typing import Any

import casadi as cs
import gymnasium
import numpy as np
from csnlp import Nlp
from csnlp.wrappers import Mpc
from mpcrl import LearnableParameter, LearnableParametersDict, LstdQLearningAgent
from mpcrl.core.experience import ExperienceReplay
from mpcrl.core.exploration import GreedyExploration
from mpcrl.optim import Adam
from scenarios.true_costs import HiddenOptimum
from threadpoolctl import threadpool_limits

from benchmarks.support.common import plant, print_with_ratios
from benchmarks.support.peers import MPCRL_BACK_ENDS
from safe_rlmpc_ros import Problem, SafeAgent, TubeMpc
from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.loop.protocol.tick import VIOLATION
from safe_rlmpc_ros.simulation.plant import Plant

STEPS = 3000
WINDOW = 400
SEEDS = range(6)
BACK_END = "osqp"  # its fastest here


class Environment(gymnasium.Env):
    """The simulated plant, which keeps every sample to be judged afterwards.

    With a `hidden` cost, the learner gets its noisy reading in place of the problem's own.
    """

    def __init__(
        self, problem: Problem, seed: int, steps: int = STEPS, hidden: HiddenOptimum | None = None
    ) -> None:
        self.problem = problem
        self.plant = Plant(problem, seed)
        self._steps = steps
        self._hidden = hidden
        self._generator = np.random.default_rng(seed)
        self.costs: list[float] = []
        self.samples: list[tuple[Array, Array]] = []

    @property
    def violations(self) -> int:
        """How many samples broke a limit."""
        margins = (self.problem.limits.margins(*sample).min() for sample in self.samples)
        return sum(margin < VIOLATION for margin in margins)

    def reset(self, **_: Any) -> tuple[Array, dict[str, Any]]:
        """Return the first state."""
        return self.plant.state, {}

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """Apply one input."""
        state = self.plant.state
        action = np.array(action, dtype=float).ravel()
        cost = float(self.problem.cost.stage(state, action))
        reading = cost
        if self._hidden is not None:
            cost = self._hidden.cost(state)
            reading = cost + self._hidden.noise * self._generator.normal()
        self.costs.append(cost)
        self.samples.append((state, action))
        return self.plant.step(action), reading, False, len(self.costs) >= self._steps, {}


def train_ours(environment: Environment, seed: int) -> float:
    """Run the loop, and return the seconds that it took."""
    agent = SafeAgent(environment.problem, seed)
    start = time.perf_counter()
    for _ in range(STEPS):
        environment.step(agent.step(environment.plant.state))
    return time.perf_counter() - start


def train_mpcrl(
    environment: Environment, seed: int, rate: float = 0.05, exploration: float = 0.0
) -> float:
    """Learn the same θ except M, within bounds that keep the first tube valid.

    mpcrl has no tube of its own, so it gets our first tightening, and may move the reference as far
    as that allows. The weights stay within a factor of ten, since K cannot follow them.
    `exploration` is the strength of its perturbation of the objective.
    """
    problem = environment.problem
    ours = TubeMpc(problem)
    N = problem.mpc.horizon
    weights = np.diag(ours.parameters.H)[:, None]
    first_position = ours.parameters.x_r[0]
    reach = problem.limits.state_max[0] - ours.tube.tightening.width[0, 0]
    learned = [
        LearnableParameter("position", (1, 1), first_position, lb=-reach, ub=reach),
        LearnableParameter("H", (3, 1), weights, lb=0.1 * weights, ub=10 * weights),
        LearnableParameter("Lambda", (2, 2), 0.0),
        LearnableParameter("slope", (2, 1), 0.0),
        LearnableParameter("l", (1, 1), 0.0),
    ]
    mpc = Mpc(Nlp(), N)
    position, H, Lambda, slope, constant = (mpc.parameter(p.name, p.shape) for p in learned)
    bounds = (ours.tube.tightening.sides - ours.tube.tightening.at(N + 1))[:, 0].T
    x, first = mpc.state("x", 2, lb=-bounds[:2], ub=bounds[:2], bound_initial=False)
    u, _ = mpc.action("u", 1, lb=-bounds[2:, :N], ub=bounds[2:, :N])
    mpc.set_affine_dynamics(problem.model.A, problem.model.B)
    error = x - cs.vertcat(position, 0)
    stages = cs.sum2(H.T @ cs.vertcat(error[:, :-1], u) ** 2)
    initial = cs.bilin(Lambda, first) + cs.dot(slope, first) + constant
    mpc.minimize(stages + cs.bilin(cs.DM(ours.feedback.P), error[:, -1]) + initial)
    options = {"print_time": False, "error_on_fail": False, **MPCRL_BACK_ENDS[BACK_END]}
    mpc.init_solver(options, BACK_END, type="conic")
    batch = problem.learning.batch
    agent = LstdQLearningAgent(
        mpc=mpc,
        learnable_parameters=LearnableParametersDict(learned),
        discount_factor=problem.cost.discount,
        update_strategy=batch,
        experience=ExperienceReplay(maxlen=batch, sample_size=batch),
        # Its Newton and plain gradient steps were erratic here at every rate that we tried.
        optimizer=Adam(learning_rate=rate),
        exploration=GreedyExploration(exploration, seed=seed) if exploration else None,
        remove_bounds_on_initial_action=True,
    )
    start = time.perf_counter()
    agent.train(environment, episodes=1, seed=seed, raises=False)
    return time.perf_counter() - start


def main() -> None:
    """Print the table. The two take turns, a seed at a time."""
    problem = plant("double_integrator")
    trainers = {"this package": train_ours, "mpcrl": train_mpcrl}
    results: dict[str, list[tuple[float, float, int]]] = {label: [] for label in trainers}
    with threadpool_limits(1):
        for seed in SEEDS:
            for label, train in trainers.items():
                environment = Environment(problem, seed)
                gc.collect()
                seconds = train(environment, seed)
                final_cost = float(np.mean(environment.costs[-WINDOW:]))
                results[label].append((seconds / STEPS, final_cost, environment.violations))
    rows = []
    ours = np.mean(results["this package"], axis=0)[0]
    for label, runs in results.items():
        seconds, costs, violations = np.transpose(runs)
        spread = " / ".join(f"{cost:.2f}" for cost in np.quantile(costs, [0, 0.5, 1]))
        rows.append(
            (label, 1e3 * seconds.mean(), seconds.mean() / ours, spread, int(sum(violations)))
        )
    print_with_ratios(
        f"Q-learning for {STEPS} steps, on {len(SEEDS)} seeds",
        ("Learner", "ms a step", "Ratio", "Final cost: least / median / greatest", "Violations"),
        rows,
        ratios=["Ratio"],
    )


if __name__ == "__main__":
    main()
