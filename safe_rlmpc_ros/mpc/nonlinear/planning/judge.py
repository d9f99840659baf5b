"""Compares whole paths on the equations themselves, where a linearisation would mislead."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.model.constraints import Constraints
from safe_rlmpc_ros.mpc.nonlinear.plan import Plan
from safe_rlmpc_ros.mpc.nonlinear.planning.objective import Objective
from safe_rlmpc_ros.scene.clearance import clearances

# What one scale past a limit costs at one stage, beside a stage's largest weight.
PENALTY = 1e4
# So many of the best paths are tried against the obstacles, at every so many stages. They need this
# much room for their tubes, in metres.
TRIED = 16
STRIDE = 3
TUBE_ROOM = 0.03


@dataclass(frozen=True, eq=False)
class Judge:
    """Rates paths by their cost and by their excess over the limits.

    Attributes:
        objective: The cost.
        constraints: The limits.
        x: The state that the paths start in, shape (nx,).
        p: The best guess at the unknowns.
        back_offs: How far to stay from the upper and the lower limits, shape (2, stages, nz + ng).
    """

    objective: Objective
    constraints: Constraints
    x: Array
    p: Array
    back_offs: Array

    def merit(self, paths: Array) -> Array:
        """Return the cost with the penalty, for paths of shape (..., stages, nz)."""
        dynamics = self.objective.dynamics
        upper = self.constraints.bounds[0] - self.back_offs[0]
        lower = self.constraints.bounds[1] + self.back_offs[1]
        start = np.append(self.x, np.zeros(dynamics.m))
        with np.errstate(all="ignore"):
            g = dynamics.value(dynamics.arguments(paths, self.p))[..., dynamics.n :]
            values = np.concatenate([paths, g], axis=-1)
            excess = np.maximum(np.maximum(values - upper, lower - values), 0.0)
            # An input's room is for the next program to mend: it does not shape the path much.
            excess[..., dynamics.n : dynamics.nz] = 0.0
            total = self.objective.value(paths, start) + PENALTY * excess.sum(axis=(-2, -1))
        return np.where(np.isfinite(total), total, np.inf)

    def best_share(self, plan: Plan, step: Array, shares: Sequence[float]) -> float:
        """Return the first of some `shares` of a step from `plan` that is about as good as any."""
        points = plan.points + np.array(shares)[:, None, None] * step
        paths = self.objective.dynamics.rollout(
            self.x, points, plan.gains, self.p, self.constraints.input_bounds
        )
        merits = self.merit(paths)
        return shares[int(np.argmax(merits <= 1.001 * merits.min()))]

    def best_of(self, inputs: Array, ceiling: float = np.inf) -> Plan | None:
        """Return the best plan without feedback among some inputs, shape (count, stages, m).

        There is none unless one has a merit below `ceiling`, and seems clear of the obstacles.
        """
        dynamics = self.objective.dynamics
        points = np.zeros((len(inputs), dynamics.stages, dynamics.nz))
        points[..., dynamics.nx :] = inputs
        no_gains = np.zeros((dynamics.stages, dynamics.m, dynamics.nx))
        paths = dynamics.rollout(self.x, points, no_gains, self.p)
        merits = self.merit(paths)
        best = np.argsort(merits, kind="stable")[:TRIED]
        best = best[merits[best] < ceiling]
        if len(best):
            best = best[self._seem_clear(paths[best])]
        return Plan(paths[best[0]], no_gains) if len(best) else None

    def _seem_clear(self, paths: Array) -> Array:
        """Say which of some paths keep clear of what cannot move, at some of their stages."""
        obstacles = self.constraints.obstacles
        if obstacles is None:
            return np.ones(len(paths), dtype=bool)
        assert obstacles.scene.body is not None
        dynamics = self.objective.dynamics
        states = paths[:, :0:-STRIDE, : dynamics.n] * dynamics.scale[: dynamics.n]
        placed = obstacles.scene.body.at(states.reshape(-1, dynamics.n), is_moving=False)
        room = np.clip(obstacles.still_gap / 2, 0.0, TUBE_ROOM)
        padded = replace(placed, radius=placed.radius + room)
        gaps = clearances(obstacles.scene, padded, obstacles.excused)
        return np.asarray((gaps >= 0).reshape(len(paths), -1).all(axis=1))
