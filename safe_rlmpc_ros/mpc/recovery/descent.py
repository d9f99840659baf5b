"""Lowering a goal's cost: one quadratic program for a linear model, and a few for equations."""

import time
from dataclasses import dataclass

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.qp.backend import SolverOptions
from safe_rlmpc_ros.mpc.recovery.forecast import Forecast
from safe_rlmpc_ros.mpc.recovery.goal import CURVATURE_TOLERANCE, Goal

# For equations: a goal gets so many programs, or until its step is this small, in scales. If none
# of them helps, these shares of the first step are tried.
MOST_ROUNDS = 4
SMALL_STEP = 0.2
SHORTER_STEPS = (0.5, 0.15)


@dataclass(frozen=True)
class Descent:
    """Improves plans.

    Attributes:
        options: The solver's settings.
        deadline: A reading of `time.perf_counter`, after which each goal gets one program only.
            That one is never left out: a fast loop would then leave its plant outside for good.
    """

    options: SolverOptions
    deadline: float | None

    def improved(self, goal: Goal, start: Forecast) -> Forecast | None:
        """Return the best plan that the ceilings admit, of `start` and some steps from it."""
        forecaster = goal.forecaster
        plan = start
        steps = []
        admitted = [start] if goal.admits(start) else []
        for _ in range(1 if forecaster.is_linear else MOST_ROUNDS):
            step = goal.step(plan, self.options)
            if step is None:
                break
            moved = forecaster.moved(plan, step)
            if moved is None:
                break
            plan = moved
            steps.append(step)
            if goal.admits(plan, is_solved=True):
                admitted.append(plan)
                if np.abs(step).max() < SMALL_STEP:
                    break
            if self.deadline is not None and time.perf_counter() > self.deadline:
                break
        best = min(admitted, key=goal.cost, default=None)
        if best is not start or not steps or forecaster.is_linear:
            return best
        return _backtracked(goal, start, steps[0])


def _backtracked(goal: Goal, start: Forecast, step: Array) -> Forecast:
    """Return the plan after a share of a step that was too long, or else `start`."""
    if np.abs(step).max() < CURVATURE_TOLERANCE:
        return start
    for share in SHORTER_STEPS:
        moved = goal.forecaster.moved(start, share * step)
        if moved is None or not goal.admits(moved, is_solved=True):
            continue
        if goal.cost(moved) < goal.cost(start):
            return moved
    return start
