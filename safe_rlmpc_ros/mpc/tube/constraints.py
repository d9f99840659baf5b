"""The tube MPC's constraints for one reference: tightened limits, and then the terminal set.

From the horizon N on, the rows describe the maximal robust invariant set, shrunk by the N-step
error set.
"""

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ParameterError
from safe_rlmpc_ros.mpc.qp.program import Optimum
from safe_rlmpc_ros.mpc.tube.condensed import CondensedRows
from safe_rlmpc_ros.mpc.tube.tightening import Tightening

MAX_TERMINAL_STEPS = 20_000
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
        room, scale = tightening.room(reference), tightening.problem.system.limit_scale
        closed_room = np.minimum(room, FAR_SIDE * (scale + room.min(axis=0)))
        steps = tightening.problem.mpc.horizon + _terminal_steps(tightening, closed_room)
        super().__init__(tightening, steps)
        self.bounds = closed_room - tightening.at(self.steps)
        self.bounds[: self.horizon] = room - tightening.at(self.horizon)
        self.lower, self.upper = self.row_bounds(self.bounds)

    def outward_normals(self, sides: Array) -> Array:
        """Return the effect of y on the excess over some sides, shape (sides, horizon · nu)."""
        is_lower, rows = np.divmod(sides, len(self.G))
        return self.G[rows] * (1 - 2 * is_lower)[:, None]

    def multipliers(self, optimum: Optimum) -> Array:
        """Return dV/d(excess) for each side in its limit's unit, shape (steps, 2, limits)."""
        by_side = np.zeros((2, self.steps, len(self.system.limit_scale)))
        by_side.flat[optimum.sides] = optimum.multipliers
        # The program minimises half the cost, on rows divided by their scale.
        return by_side.transpose(1, 0, 2) * (2 / self.system.limit_scale)


def _terminal_steps(tightening: Tightening, room: Array) -> int:
    """Return a t at which the rows for j < t imply those for j = t, and so all later ones."""
    steps, feedback = 6, tightening.feedback
    system, horizon = tightening.problem.system, tightening.problem.mpc.horizon
    while steps <= MAX_TERMINAL_STEPS:
        bounds = room - tightening.at(horizon + steps + 1)[horizon:]
        rows = feedback.responses(steps + 1) * system.scale[: system.nx]
        if _last_is_implied(rows / system.limit_scale[:, None], bounds / system.limit_scale):
            return steps
        steps += (steps + 1) // 2
    raise ParameterError(
        f"the terminal set needs more than {MAX_TERMINAL_STEPS} steps, because the closed loop "
        f"is slow (spectral radius {feedback.spectral_radius:.5f}). Raise the state "
        "weights, lengthen the sample time, or move the reference away from the limits."
    )


def _last_is_implied(rows: Array, bounds: Array) -> bool:
    """Say whether ±rows[j] e <= bounds[j] for all earlier j provably implies it for the last.

    Writing a row as a mix of earlier ones bounds it by the same mix of their bounds. Any mix is a
    proof, so least squares serves and no linear program is needed. Two mixes are tried: the plain
    one, and one that leans on the row just before, which is nearly parallel once a slow mode rules.

    Args:
        rows: Shape (steps + 1, limits, nx).
        bounds: Shape (steps + 1, 2, limits).
    """
    last, before = rows[-1], rows[-2]
    lean = np.maximum((last * before).sum(axis=1), 0) / ((before**2).sum(axis=1) + 1e-300)
    wanted = np.vstack([last, last - lean[:, None] * before])
    upper, lower = bounds[:-1, 0].ravel(), bounds[:-1, 1].ravel()
    spans = np.abs(upper + lower)[:, None] + 1e-300
    earlier = rows[:-1].reshape(len(spans), -1) / spans
    mix = np.linalg.lstsq(earlier.T, wanted.T, rcond=1e-13)[0]
    plus, minus = np.maximum(mix / spans, 0), np.maximum(-mix / spans, 0)
    reach = np.stack([upper @ plus + lower @ minus, lower @ plus + upper @ minus])
    reach[:, np.abs(mix.T @ earlier - wanted).max(axis=1) > 1e-12] = np.inf
    plain, leaning = np.hsplit(reach, 2)
    return bool((np.minimum(plain, leaning + lean * bounds[-2]) <= bounds[-1]).all())
