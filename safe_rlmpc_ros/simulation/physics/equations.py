"""A model's equations as a simulated plant's physics."""

from dataclasses import replace

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import NotFiniteError
from safe_rlmpc_ros.problem.equations.lagged import LaggedEquations
from safe_rlmpc_ros.problem.equations.model import Equations
from safe_rlmpc_ros.problem.equations.symbolic import Batched
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.simulation.physics.interface import DIVERGED, PARTS, Physics, Step, ending_at

# Euler steps in a sample, in the search for the equation that is not finite.
SEARCH_STEPS = 200
# Runge-Kutta steps in each part of a sample's path.
STEPS_IN_A_PART = 8


class EquationPhysics(Physics):
    """s+ = F(s, a, d, p), integrated more finely than the controller does."""

    def __init__(self, problem: Problem, seed: int) -> None:
        super().__init__(problem, seed)
        assert problem.equations is not None
        self._equations = problem.equations
        self._advance = problem.derived(_with_motors).advance

    @staticmethod
    def disturbance_bounds(problem: Problem) -> Array:
        """Return those of `model.disturbances`."""
        assert problem.equations is not None
        return problem.equations.half_widths

    def advance(self, step: Step) -> Array:
        """Return the next state.

        Raises:
            NotFiniteError: If the equations give none.
        """
        end = self._advance(*_arguments(step))[0][: len(step.state)]
        # A command that is not finite is the caller's fault, and not that of the equations.
        if not np.isfinite(end).all() and np.isfinite(step.action).all():
            raise self._not_finite(step)
        return end

    def path(self, step: Step, end: Array) -> Array:
        """Return the motion by differential equations. Other ones move in a straight line."""
        if self._equations.duration is None:
            return super().path(step, end)
        advance_part = self.problem.derived(_part_of_a_sample)
        state, *held = _arguments(step)
        states = [state]
        for _ in range(PARTS):
            states.append(advance_part(states[-1], *held)[0])
        return ending_at(np.array(states)[:, : len(end)], end)

    def _not_finite(self, step: Step) -> NotFiniteError:
        problem = self.problem
        is_finite = np.isfinite(self._right_side(step))
        if is_finite.all():
            when = "within a sample of"
            equation = self._first_to_fail(step)
        else:
            when = "at"
            equation = int(is_finite.argmin())
        values = np.append(step.state, step.action)
        signals = zip(problem.states + problem.inputs, values, strict=True)
        place = ", ".join(f"{name} = {value:.6g}" for name, value in signals)
        return NotFiniteError(
            f"{problem.source}: model.equations.{problem.states[equation]}: it is not finite "
            f"{when} {place}, so the simulation cannot go on. Look for a division by zero, an "
            "overflow, or a root or a logarithm of a negative number. Correct the equation, or "
            "keep the limits and simulation.initial_state from there."
        )

    def _first_to_fail(self, step: Step) -> int:
        """Return the equation that fails first within a sample, since its NaN spreads to others."""
        seconds = self.problem.sample_time / SEARCH_STEPS
        for _ in range(2 * SEARCH_STEPS):
            slope = self._right_side(step)
            if not (np.abs(slope) < DIVERGED).all():
                break
            step = step._replace(state=step.state + seconds * slope)
        return int(np.nan_to_num(np.abs(slope), nan=np.inf).argmax())

    def _right_side(self, step: Step) -> Array:
        return self._equations.right_side(*step[:4]).full().ravel()


def _arguments(step: Step) -> list[Array]:
    """Return (s, a, d, p), with any motors' outputs at the end of s."""
    state = step.state if step.motors is None else np.append(step.state, step.motors)
    return [np.asarray(each) for each in (state, step.action, step.disturbances, step.unknowns)]


def _with_motors(problem: Problem) -> Equations:
    equations = problem.equations
    assert equations is not None
    return LaggedEquations.of(equations) if equations.has_lag else equations


def _part_of_a_sample(problem: Problem) -> Batched:
    part = replace(problem.derived(_with_motors), duration=problem.sample_time / PARTS)
    return part.integrator(STEPS_IN_A_PART)
