"""Standing still as a plan's ending, for a plant that no feedback can hold.

A wheeled base at rest cannot be steered sideways, so no tube around a held point is bounded. But
one input stops it dead, whatever its state, disturbances and unknowns are. From then on its tube
stays as it is, provided that W too is an error of the motion.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import casadi
import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ProblemError
from safe_rlmpc_ros.problem.equations.symbolic import symbols
from safe_rlmpc_ros.problem.schema import Problem


@dataclass(frozen=True, eq=False)
class Standstill:
    """The `input` that stops the plant, in scales, and for how many `stages` a plan must give it.

    By the last of those, every command that may still act is that one.
    """

    input: Array
    stages: int

    @classmethod
    def of(cls, problem: Problem) -> Standstill | None:
        """Return the problem's, if it has one and needs it."""
        for command in (
            problem.limits.clip(0 * problem.cost.input_target),
            problem.safety.idle_command,
        ):
            if _stops(problem, command) and not _is_steerable(problem, command):
                late = math.ceil(problem.safety.lateness / problem.sample_time)
                stages = problem.memory + late + 1
                if stages + 1 > problem.mpc.horizon:
                    raise ProblemError(
                        f"{problem.source}: mpc.horizon: a plan must move and then stand still, "
                        f"which takes at least {stages + 1} samples"
                    )
                return cls(command / problem.system.scale[-len(command) :], stages)
        return None

    def stands_from(self, inputs: Array, gains: Array) -> int:
        """Return the stage from which a plan's plant stands, which may be past its last.

        ū and K have shapes (stages, m) and (stages, m, nx).
        """
        is_moving = (inputs != self.input).any(axis=1) | gains.any(axis=(1, 2))
        return int(np.flatnonzero(is_moving).max(initial=-1)) + self.stages


def _stops(problem: Problem, command: Array) -> bool:
    """Say whether the equations with this input reduce, symbol for symbol, to no motion."""
    equations = problem.equations
    assert equations is not None
    s, _, d, p = symbols(*map(equations.right_side.nnz_in, range(4)))
    right = equations.right_side(s, casadi.SX(command), d, p)
    return bool((right if equations.duration else right - s).is_zero())


def _is_steerable(problem: Problem, command: Array) -> bool:
    """Say whether small inputs move the standing plant in every direction."""
    equations = problem.equations
    system = problem.system
    assert equations is not None
    n = system.measured
    (a,) = symbols(len(command))
    right = equations.right_side(
        system.operating_point[:n], a, 0 * equations.half_widths, equations.values
    )
    slope = np.array(casadi.Function("slope", [a], [casadi.jacobian(right, a)])(command))
    scaled = np.nan_to_num(slope) * system.scale[-len(command) :] / system.scale[:n, None]
    return bool(np.linalg.matrix_rank(scaled, 1e-9 * np.abs(scaled).max()) == n)
