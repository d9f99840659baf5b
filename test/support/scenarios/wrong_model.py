"""Linear plants that are not their model, held at a target inside the limits."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov

from safe_rlmpc_ros import Estimator, Problem, SafeAgent, TubeMpc
from safe_rlmpc_ros.arrays import Array
from scenarios.days import nonlinear_plant
from scenarios.true_costs import SAMPLES, Outcome


@dataclass(frozen=True)
class WrongModel:
    """s+ = (A + error) s + gain B a + w, with w uniform on ±`noise`. The target is zero."""

    plant: str
    noise: Sequence[float]
    gain: float | Sequence[float] = 1.0
    error: Sequence[Sequence[float]] | float = 0.0

    def problem(self, *overrides: str) -> Problem:
        """Return the problem, which knows nothing of the gain and the error."""
        target = f"cost.state_target={[0.0] * len(self.noise)}"
        return nonlinear_plant(self.plant, target, *overrides)

    def run(
        self, seed: int, *overrides: str, estimator: Estimator | None = None, samples: int = SAMPLES
    ) -> Outcome:
        """Start at the target."""
        problem = self.problem(*overrides)
        generator = np.random.default_rng(seed)
        outcome = Outcome(SafeAgent(problem, seed, estimator=estimator))
        A, B = self._truth(problem)
        state = np.zeros(len(A))
        for w in generator.uniform(-1, 1, (samples, len(A))) * self.noise:
            action = outcome.agent.step(state)
            outcome.add(state, action, float(problem.cost.stage(state, action)))
            state = A @ state + B @ action + w
        return outcome

    def costs(self, outcome: Outcome) -> list[float]:
        """Return the exact long-run cost of the first feedback, the learned one and the best."""
        problem = outcome.agent.problem
        theta = outcome.agent.parameters
        A, B = self._truth(problem)
        Q = problem.cost.state_weight
        R = problem.cost.input_weight
        P = solve_discrete_are(A, B, Q, R)
        noise = np.diag(np.square(self.noise) / 3)

        def long_run(K: Array, x_r: Array, u_r: Array) -> float:
            push = u_r + K @ x_r
            mean = np.linalg.solve(np.eye(len(A)) - A + B @ K, B @ push)
            spread = np.vdot(Q + K.T @ R @ K, solve_discrete_lyapunov(A - B @ K, noise))
            return float(problem.cost.stage(mean, push - K @ mean) + spread)

        mpcs = [TubeMpc(problem), TubeMpc(problem, theta)]
        learned = [long_run(m.feedback.K, m.parameters.x_r, m.parameters.u_r) for m in mpcs]
        return [*learned, float(np.vdot(P, noise))]

    def gained(self, outcome: Outcome) -> float:
        """Return the share of the true LQR's gain that learning has made."""
        first, learned, best = self.costs(outcome)
        return (first - learned) / (first - best)

    def _truth(self, problem: Problem) -> tuple[Array, Array]:
        return problem.model.A + self.error, problem.model.B * self.gain


WRONG = {
    f"{name}, B × {gain}": WrongModel(plant, noise, gain)
    for name, plant, noise in (
        ("double integrator", "double_integrator", (0.015, 0.015)),
        ("slider", "forward_command", (0.0002, 0.008)),
    )
    for gain in (0.5, 1.5)
}
