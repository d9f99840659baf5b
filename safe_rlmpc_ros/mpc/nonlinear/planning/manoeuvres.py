"""Whole paths to try for a plant that ends standing still.

Linearised at rest, such a plant cannot see that turning first would get it anywhere. And along a
bend its linearisation is soon wrong. So these are judged on the equations themselves.
"""

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.model.dynamics import Dynamics
from safe_rlmpc_ros.mpc.nonlinear.plan import Plan
from safe_rlmpc_ros.mpc.nonlinear.planning.objective import Objective

COUNT = 96
PARTS = 3
SHARES = np.array([1.0, 0.5, 0.2, 0.05, 0.0])
# What one scale past a limit costs at one stage, beside a stage's largest weight.
PENALTY = 1e4


class Manoeuvres:
    """Compares paths from the state x, with the unknowns p, by cost and by excess over the limits.

    `back_offs` has shape (2, stages, nz + ng).
    """

    def __init__(self, objective: Objective, x: Array, p: Array, back_offs: Array) -> None:
        self._dynamics: Dynamics = objective.dynamics
        self._objective = objective
        self._x = x
        self._p = p
        self._back_offs = back_offs

    def merit(self, paths: Array) -> Array:
        """Return the cost with the penalty, for paths of shape (..., stages, nz)."""
        dynamics = self._dynamics
        with np.errstate(all="ignore"):
            g = dynamics.value(dynamics.arguments(paths, self._p))[..., dynamics.n :]
            values = np.concatenate([paths, g], axis=-1)
            upper, lower = (
                dynamics.bounds[0] - self._back_offs[0],
                dynamics.bounds[1] + self._back_offs[1],
            )
            excess = np.maximum(np.maximum(values - upper, lower - values), 0.0)
            # An input's room is for the next program to mend: it does not shape the path much.
            excess[..., dynamics.n : dynamics.nz] = 0.0
            start = np.append(self._x, np.zeros(dynamics.m))
            total = self._objective.value(paths, start) + PENALTY * excess.sum(axis=(-2, -1))
        return np.where(np.isfinite(total), total, np.inf)

    def best_share(self, plan: Plan, step: Array) -> float:
        """Return how much of the planner's `step` from `plan` is worth taking."""
        points = plan.points + SHARES[:, None, None] * step
        paths = self._dynamics.rollout(self._x, points, plan.gains, self._p, clip=True)
        merits = self.merit(paths)
        return float(SHARES[np.argmax(merits <= 1.001 * merits.min())])

    def best_drawn(self, plan: Plan, fixed: int, idle: int, seed: int) -> Plan:
        """Return the best of some random manoeuvres. The first `fixed` inputs stay `plan`'s."""
        dynamics = self._dynamics
        points = np.zeros((COUNT, dynamics.stages, dynamics.nz))
        points[..., dynamics.nx :] = self._inputs(plan, fixed, idle, np.random.default_rng(seed))
        paths = dynamics.rollout(self._x, points, 0 * plan.gains, self._p)
        return Plan(paths[self.merit(paths).argmin()], 0 * plan.gains)

    def _inputs(self, plan: Plan, fixed: int, idle: int, generator: np.random.Generator) -> Array:
        """Return inputs that are constant in `PARTS` parts, shape (COUNT, stages, m)."""
        dynamics = self._dynamics
        standstill = self._dynamics.standstill
        assert standstill is not None
        nx = dynamics.nx
        m = dynamics.m
        free = dynamics.stages - idle
        stop = standstill.input
        upper, lower = np.clip(dynamics.bounds[:, nx : dynamics.nz] - stop, -2.0, 2.0)
        levels = generator.uniform(-1, 1, (COUNT, PARTS, m))
        levels = np.clip(1.6 * levels, -0.8, 0.8) * (generator.random(levels.shape) < 0.8)
        # Small manoeuvres serve for parking.
        levels *= np.minimum(generator.uniform(0.1, 2.0, (COUNT, 1, m)), 1.0)
        levels = stop + levels * np.where(levels > 0, upper, -lower)
        ends = np.sort(generator.uniform(0, free, (COUNT, PARTS - 1, 1)), axis=1)
        inputs = np.take_along_axis(
            levels, (np.arange(dynamics.stages) > ends).sum(1)[..., None], 1
        )
        inputs[:, :fixed] = plan.points[:fixed, nx:]
        inputs[:, free:] = stop
        if dynamics.problem.system.limits_rates:
            step = 0.8 * dynamics.problem.limits.input_step / dynamics.scale[nx:]
            for k in range(fixed, free):
                last = inputs[:, k - 1] if k else self._x[-m:]
                reachable = np.clip(
                    inputs[:, k], stop - (free - k) * step, stop + (free - k) * step
                )
                inputs[:, k] = np.clip(reachable, last - step, last + step)
        return inputs
