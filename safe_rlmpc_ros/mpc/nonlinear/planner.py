"""The optimiser: one quadratic program around a plan. It only suggests, and is never trusted.

Its variables are the changes v of the feedforward, δu_k = K_k δx_k + v_k, and some slacks.
"""

from contextlib import suppress

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.objective import Objective
from safe_rlmpc_ros.mpc.nonlinear.plan import Plan, riccati_gains
from safe_rlmpc_ros.mpc.nonlinear.verifier import Verifier
from safe_rlmpc_ros.mpc.qp.backend import SolverOptions
from safe_rlmpc_ros.mpc.qp.program import LeastNormQp

# The weight on a slack, beside the largest of the stage cost.
SLACK_WEIGHT = 1e6
# In scales: how far plans keep from a limit besides the tube, and a side that is as good as open.
CLEARANCE, OPEN = 2e-4, 1e6
# The plan is verified afterwards, so the program's own check may be this many times as lenient.
LEEWAY = 1e4


def tube_gains(verifier: Verifier, points: Array, weights: Array, idle: int) -> Array:
    """Return K along some points, shape (stages, m, nx), of which the last `idle` stand still.

    It is for the middle of the ranges. One for the estimate may be too high for their other end.
    """
    dynamics = verifier.dynamics
    slope = dynamics.tangent(dynamics.arguments(points, verifier.cells.middle))[1]
    return riccati_gains(dynamics.transition(slope), weights, idle)


class Planner:
    """The problem linearised along a plan's own points, with the tube's feedback along them.

    Args:
        verifier: The one that will judge the plan.
        points: A path of the model, shape (stages, nz).
        p: The unknowns that made it.
        weights: For the Riccati recursion, shape (nz,).
        fixed: How many of the first inputs stay as they are.
        idle: For how many last stages the plant stands still. Zero if it is held instead.
        objective: What the plan is for.

    Raises:
        np.linalg.LinAlgError: If the equations are not finite there, or no feedback holds the end.
    """

    def __init__(
        self,
        verifier: Verifier,
        points: Array,
        p: Array,
        weights: Array,
        fixed: int,
        idle: int,
        objective: Objective,
    ) -> None:
        self._dynamics = dynamics = verifier.dynamics
        self._fixed, self._objective = fixed, objective
        n, m, nx, nz, stages = dynamics.n, dynamics.m, dynamics.nx, dynamics.nz, dynamics.stages
        y, slope = dynamics.tangent(dynamics.arguments(points, p))
        transitions, own = dynamics.transition(slope), dynamics.own
        self.plan = Plan(points, gains := tube_gains(verifier, points, weights, idle))
        if objective.desired is not None:
            # Feedback would change a desired command that is sent a sample from now.
            gains[fixed] = 0.0

        # One more row than stages: the steady state in which the held stage ends.
        effects = np.zeros((stages + 1, nz + dynamics.ng, stages * m))
        effects[:-1, nx:nz] = np.eye(stages * m).reshape(stages, m, -1)
        for k, gain in enumerate(gains):
            effects[k, nx:nz] += gain.dot(effects[k, :nx])
            effects[k + 1, :nx] = transitions[k].dot(effects[k, :nz])
        self._steady: Array | None = None
        effects[-1], to_rest = effects[-2], np.zeros(nz)
        if not idle:
            feedback = np.vstack([np.eye(nx), gains[-1]])
            settling = feedback @ np.linalg.inv(np.eye(nx) - transitions[-1] @ feedback)
            self._steady = settling @ transitions[-1, :, nx:] + np.eye(nz)[:, nx:]
            effects[-1] = 0.0
            effects[-1, :nz, -m:] = self._steady
            to_rest = settling @ dynamics.drift(points[-1], y[-1])
        limit_slopes = np.concatenate([slope, slope[-1:]])[:, n:, :own]
        effects[:, nz:] = limit_slopes @ effects[:, :own]
        values = np.hstack([points, y[:, n:]])
        at_rest = values[-1] + np.append(to_rest, limit_slopes[-1] @ to_rest[:own])
        free = slice(fixed * m, (stages - idle) * m)
        self._effects, self._values = effects[:, :, free].copy(), np.vstack([values, at_rest])
        if not np.isfinite(self._effects.sum() + self._values.sum()):
            raise np.linalg.LinAlgError("the equations are not finite along this path")

    def step(
        self, back_offs: Array, damping: float, deadline: float | None, is_exact: bool
    ) -> Array | None:
        """Return the change of the plan's points, shape (stages, nz), or `None` if none is found.

        Args:
            back_offs: How far (z, g) must stay from the upper and the lower limits, shape
                (2, stages, nz + ng).
            damping: A weight on the change itself, which keeps it short.
            deadline: A reading of `time.perf_counter`.
            is_exact: Whether the first free input must be the desired one.
        """
        nx, nz, objective = self._dynamics.nx, self._dynamics.nz, self._objective
        effects, z = self._effects[:, :nz], self._values[:, :nz]
        given = objective.allowed(z[self._fixed]) - z[self._fixed, nx:] if is_exact else np.zeros(0)
        with suppress(np.linalg.LinAlgError, ValueError):
            cost = objective.quadratic(z, effects, self._steady, self._fixed, damping)
            if (change := self._solved(*cost, given, back_offs, deadline)) is not None:
                return effects[:-1] @ change
        return None

    def _solved(
        self,
        hessian: Array,
        gradient: Array,
        given: Array,
        back_offs: Array,
        deadline: float | None,
    ) -> Array | None:
        """Return the v of least cost within the limits, whose first entries are `given`."""
        mpc, count = self._dynamics.problem.mpc, len(given)
        factor = cholesky(hessian[count:, count:], lower=True)
        inverse = solve_triangular(factor, np.eye(len(factor)), lower=True)
        pull = gradient[count:] + hessian[count:, :count] @ given
        free = np.append(given, -inverse.T @ (inverse @ pull))
        rows, slacks, upper, lower = self._limits(back_offs)
        reached, rows = rows @ free, rows[:, count:]
        # What the given input alone decides needs no clearance, since no later plan will move it.
        eased = np.where(np.abs(rows).max(axis=1) > 1e-12, 0.0, CLEARANCE + 1e-9)
        excess = np.concatenate([reached - upper - eased, lower - eased - reached])
        if excess.max(initial=0.0) <= 0:
            return free
        rows = np.hstack([rows @ inverse.T, slacks / np.sqrt(SLACK_WEIGHT)])
        options = SolverOptions(mpc.solver, mpc.max_iterations)
        if (optimum := LeastNormQp(rows, options, LEEWAY).solve(excess, deadline)) is None:
            return None
        free[count:] += inverse.T @ optimum.y[: len(inverse)]
        return free

    def _limits(self, back_offs: Array) -> tuple[Array, Array, Array, Array]:
        """Return lower <= rows v + slacks σ <= upper, with one slack for each block of time.

        A slack eases each row by as much as the plan breaks it now. So there is always a solution,
        and none breaks a row that the plan keeps.
        """
        bounds, values = self._dynamics.bounds, self._values
        back_offs = np.concatenate([back_offs, back_offs[:, -1:]], axis=1)
        upper = np.minimum(bounds[0] - back_offs[0] - values, OPEN)
        lower = np.maximum(bounds[1] + back_offs[1] - values, -OPEN)
        overlap = np.maximum(lower - upper, 0.0) / 2
        upper, lower = upper + overlap, lower - overlap
        is_kept = np.isfinite(bounds).any(axis=0) & (np.abs(self._effects).max(axis=2) > 1e-12)
        upper, lower, stage = upper[is_kept], lower[is_kept], np.nonzero(is_kept)[0]
        block = np.log2(np.maximum(stage, 1)).astype(int)
        slacks = np.zeros((len(stage), block.max(initial=0) + 1))
        slacks[np.arange(len(stage)), block] = np.minimum(upper, 0.0) + np.maximum(lower, 0.0)
        slacks /= np.maximum(np.abs(slacks).max(axis=0, initial=0.0), 1e-300)
        return self._effects[is_kept], slacks, upper, lower
