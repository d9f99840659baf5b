"""The optimiser: one quadratic program around a plan. It only suggests, and is never trusted.

Its variables are the changes v of the feedforward, δu_k = K_k δx_k + v_k, and some slacks.
"""

from contextlib import suppress

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.plan import Plan, riccati_gains
from safe_rlmpc_ros.mpc.nonlinear.verifier import Verifier
from safe_rlmpc_ros.mpc.qp.backend import SolverOptions
from safe_rlmpc_ros.mpc.qp.program import LeastNormQp

# Weights, beside the largest of the stage cost: on any signal, on not being at rest at the end
# (for each stage of the horizon), and on a slack.
LEAST_WEIGHT, REST_WEIGHT, SLACK_WEIGHT = 1e-6, 100.0, 1e6
# In scales: the furthest aim, and a side that is as good as open.
MAX_DISTANCE, OPEN = 10.0, 1e6
# The plan is verified afterwards, so the program's own check may be this many times as lenient.
LEEWAY = 1e4


def tube_gains(verifier: Verifier, points: Array, weights: Array) -> Array:
    """Return K along some points, shape (stages, m, nx).

    It is for the middle of the ranges. One for the estimate may be too high for their other end.
    """
    dynamics = verifier.dynamics
    slope = dynamics.tangent(dynamics.arguments(points, verifier.cells.middle))[1]
    return riccati_gains(dynamics.transition(slope), weights)


class Planner:
    """The problem linearised along a plan's own points, with the tube's feedback along them.

    Args:
        verifier: The one that will judge the plan.
        points: A path of the model, shape (stages, nz).
        p: The unknowns that made it.
        weights: For the Riccati recursion, shape (nz,).
        fixed: How many of the first inputs stay as they are.

    Raises:
        np.linalg.LinAlgError: If the equations are not finite there, or no feedback holds the end.
    """

    def __init__(
        self, verifier: Verifier, points: Array, p: Array, weights: Array, fixed: int
    ) -> None:
        self._dynamics = dynamics = verifier.dynamics
        n, m, nx, nz, stages = dynamics.n, dynamics.m, dynamics.nx, dynamics.nz, dynamics.stages
        y, slope = dynamics.tangent(dynamics.arguments(points, p))
        transitions = dynamics.transition(slope)
        self.plan = Plan(points, gains := tube_gains(verifier, points, weights))

        # One more row than stages: the steady state in which the held stage ends.
        effects = np.zeros((stages + 1, nz + dynamics.ng, stages * m))
        effects[:-1, nx:nz] = np.eye(stages * m).reshape(stages, m, -1)
        for k, gain in enumerate(gains):
            effects[k, nx:nz] += gain.dot(effects[k, :nx])
            effects[k + 1, :nx] = transitions[k].dot(effects[k, :nz])
        feedback = np.vstack([np.eye(nx), gains[-1]])
        settling = feedback @ np.linalg.inv(np.eye(nx) - transitions[-1] @ feedback)
        self._steady = settling @ transitions[-1, :, nx:] + np.eye(nz)[:, nx:]
        effects[-1, :nz] = 0.0
        effects[-1, :nz, -m:] = self._steady
        to_rest = settling @ dynamics.drift(points[-1], y[-1])
        limit_slopes = np.concatenate([slope, slope[-1:]])[:, n:, : n + m]
        effects[:, nz:] = limit_slopes @ effects[:, : n + m]
        values = np.hstack([points, y[:, n:]])
        at_rest = values[-1] + np.append(to_rest, limit_slopes[-1] @ to_rest[: n + m])
        self._effects, self._values = (
            effects[:, :, fixed * m :].copy(),
            np.vstack([values, at_rest]),
        )
        if not np.isfinite(self._effects.sum() + self._values.sum()):
            raise np.linalg.LinAlgError("the equations are not finite along this path")

    def step(
        self, target: Array, back_offs: Array, damping: float, deadline: float | None
    ) -> Array | None:
        """Return the change of the plan's points, shape (stages, nz), or `None` if none is found.

        Args:
            target: The z of least stage cost, shape (nz,).
            back_offs: How far (z, g) must stay from the upper and the lower limits, shape
                (2, stages, nz + ng).
            damping: A weight on the change itself, which keeps it short.
            deadline: A reading of `time.perf_counter`.
        """
        mpc, nz = self._dynamics.problem.mpc, self._dynamics.nz
        with suppress(np.linalg.LinAlgError, ValueError):
            hessian, gradient = self._cost(target, damping)
            factor = cholesky(hessian, lower=True)
            inverse = solve_triangular(factor, np.eye(len(factor)), lower=True)
            free = -inverse.T @ (inverse @ gradient)
            rows, slacks, upper, lower = self._limits(back_offs)
            reached = rows @ free
            excess = np.concatenate([reached - upper, lower - reached])
            if excess.max() > 0:
                rows = np.hstack([rows @ inverse.T, slacks / np.sqrt(SLACK_WEIGHT)])
            options = SolverOptions(mpc.solver, mpc.max_iterations)
            if (optimum := LeastNormQp(rows, options, LEEWAY).solve(excess, deadline)) is not None:
                return self._effects[:-1, :nz] @ (free + inverse.T @ optimum.y[: len(free)])
        return None

    def _cost(self, target: Array, damping: float) -> tuple[Array, Array]:
        """Return H and f of v'Hv / 2 + f'v."""
        dynamics, stages = self._dynamics, self._dynamics.stages
        nz, scale = dynamics.nz, dynamics.scale
        weight = dynamics.problem.system.weight * np.outer(scale, scale)
        weight = weight / weight.max() + LEAST_WEIGHT * np.eye(nz)
        effects, z = self._effects[:, :nz], self._values[:, :nz]
        # Aiming at the best steady state, not at the target itself, makes rest the best motion.
        pull = self._steady.T @ weight
        onward = self._steady @ np.linalg.solve(pull @ self._steady, pull @ (target - z[-1]))
        aim = z[-1] + onward * min(1.0, MAX_DISTANCE / max(np.abs(onward).max(), 1e-300))

        counts = np.append(np.ones(stages), stages)[:, None, None]
        weighted, flat = counts * (weight @ effects), effects.reshape(-1, effects.shape[2])
        hessian = flat.T @ (weighted + damping * counts * effects).reshape(flat.shape)
        gradient = (z - aim).ravel() @ weighted.reshape(flat.shape)
        unrest, stiffness = effects[-1] - effects[-2], REST_WEIGHT * stages
        hessian += stiffness * unrest.T @ unrest
        return hessian, gradient + stiffness * (z[-1] - z[-2]) @ unrest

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
