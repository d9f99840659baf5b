"""Learn with an estimator of your own, which moves the reference towards the target.

Run it with: python examples/own_estimator.py

An estimator returns the gradient of what it wants lowered, or `None` for no step. These members
keep working in later releases:

    coordinates.mpc, .size    The active `TubeMpc`, and the number of coordinates, which can grow.
    coordinates.project(g)    Converts gradients in x_r and u_r, in H, or in M and m. Each has a
                              leading axis.
    coordinates.move(step)    The parameters after a step.
    batch.states, .actions, .next_states, .costs, .target
                              The latest transitions, a row each, their measured costs or NaN, and
                              the target.
    Estimate(gradient, jacobian=None, initial_cost=None, td_error=None)
                              A Jacobian J gives the curvature J'J. `initial_cost` is added to the
                              paper's (Λ, λ, l).

With a true cost, the estimator replaces the built-in search, for equations too. `project` then
reads x_r and H.
"""

from pathlib import Path

import numpy as np

from safe_rlmpc_ros import Batch, Coordinates, Estimate, SafeAgent, load_problem

PROBLEM = Path(__file__).resolve().parents[1] / "config" / "double_integrator.yaml"


class TowardsTarget:
    """Lowers the squared distance between the mean state and the target."""

    def estimate(self, coordinates: Coordinates, batch: Batch) -> Estimate:
        """Return that distance's gradient, taking the mean state to follow the reference."""
        miss = batch.states.mean(axis=0) - batch.target
        gradient = {"x_r": miss[None], "u_r": np.zeros((1, batch.actions.shape[1]))}
        return Estimate(coordinates.project(gradient)[0])


def main() -> None:
    """Run the loop, with the estimator as the only thing that moves the reference."""
    problem = load_problem(PROBLEM, ["learning.progress=0"])
    agent = SafeAgent(problem, estimator=TowardsTarget())
    state = problem.simulation.initial_state
    for _ in range(200):
        state = problem.model.predict(state, agent.step(state))
    print(f"The reference's position is now {agent.parameters.x_r[0]:.3f}")


if __name__ == "__main__":
    main()
