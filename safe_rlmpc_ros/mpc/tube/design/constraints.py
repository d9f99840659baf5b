"""The tube MPC's constraints for one reference: tightened limits, and then the terminal set.

From the horizon N on, the rows describe the maximal robust invariant set, shrunk by the N-step
error set.
"""

from functools import cached_property

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.qp.solver import Optimum
from safe_rlmpc_ros.mpc.tube.design.condensed import CondensedRows
from safe_rlmpc_ros.mpc.tube.design.terminal import terminal_steps
from safe_rlmpc_ros.mpc.tube.design.tightening import Tightening

# A set that is open on one side may need infinitely many rows. Within the terminal set alone, such
# a side, or one that is further still, is closed this many limit scales away.
FAR_SIDE = 1e4


class Tube(CondensedRows):
    """lower <= E (s - x_r) + G y <= upper, with as many rows as the terminal set needs.

    Attributes:
        bounds: The tightened distance from the reference to each side, shape (steps, 2, limits),
            each in its limit's unit.

    Raises:
        ParameterError: If the terminal set is empty, or cannot be described.
    """

    def __init__(self, tightening: Tightening, reference: Array) -> None:
        tightening.require_room(reference)
        room = tightening.room(reference)
        scale = tightening.problem.system.limit_scale
        closed_room = np.minimum(room, FAR_SIDE * (scale + room.min(axis=0)))
        steps = tightening.problem.mpc.horizon + terminal_steps(tightening, closed_room)
        super().__init__(tightening, steps)
        self.bounds = closed_room - tightening.at(self.steps)
        self.bounds[: self.horizon] = room - tightening.at(self.horizon)
        self.lower, self.upper = self.row_bounds(self.bounds)

    @cached_property
    def excess_law(self) -> Array:
        """The matrix from (s - x_r, 1) to each side's excess at y = 0, shape (sides, nx + 1)."""
        return np.column_stack([np.vstack([self.E, -self.E]), np.append(-self.upper, self.lower)])

    def outward_normals(self, sides: Array) -> Array:
        """Return the effect of y on the excess over some sides, shape (sides, horizon · nu)."""
        is_lower, rows = np.divmod(sides, len(self.E))
        return self.G.take(rows) * (1 - 2 * is_lower)[:, None]

    def multipliers(self, optimum: Optimum) -> Array:
        """Return dV/d(excess) for each side in its limit's unit, shape (steps, 2, limits)."""
        by_side = np.zeros((2, self.steps, len(self.system.limit_scale)))
        by_side.flat[optimum.sides] = optimum.multipliers
        # The program minimises half the cost, on rows divided by their scale.
        return by_side.transpose(1, 0, 2) * (2 / self.system.limit_scale)
