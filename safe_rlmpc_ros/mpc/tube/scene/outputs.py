"""The tube around any linear outputs of (x, u), at each stage of a plan and for all later time."""

from __future__ import annotations

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.base import Solution
from safe_rlmpc_ros.mpc.tube.design.condensed import CondensedRows
from safe_rlmpc_ros.mpc.tube.design.feedback import Feedback
from safe_rlmpc_ros.mpc.tube.design.tail import peak_gains

# The stages go on past the horizon until the feedback has shrunk any error to this share, in
# scales, but for no more than the second figure. A bound covers the rest either way.
SETTLED = 1e-5
MOST_TAIL_STAGES = 8192


class Outputs:
    """Some outputs F (x, u) + offset of one tube's plans. They are affine in (x, y, r).

    Arrays have an entry for each of the first stages, and a last one that stands for all later
    time, in which the nominal plan is at its steady state r. Sides are indexed upper, then lower.

    Args:
        tube: The feedback, W and the horizon.
        rows: F, shape (outputs, nx + nu).
        offset: Shape (outputs,).

    Attributes:
        stages: How many entries there are, with the last.
        back_offs: How far W and the observer's error can take each output from its nominal value,
            shape (stages, 2, outputs).
        width: The greatest of those, shape (2, outputs).
    """

    def __init__(self, tube: CondensedRows, rows: Array, offset: Array | float = 0.0) -> None:
        feedback = tube.feedback
        system = tube.system
        nx = system.nx
        count = tube.horizon + _settling_stages(feedback)
        responses = feedback.responses_of(rows, count + 1)
        self.stages = count + 1
        self.back_offs = tube.tightening.of_outputs(rows, responses)
        self.width = self.back_offs.max(axis=0)
        self._offset = offset
        self._corrections = tube.horizon * system.nu
        self._nx = nx

        impulse = np.concatenate([rows[None, :, nx:], responses[:-1] @ system.tangent.B]) @ tube.R
        from_y = np.zeros((self.stages, len(rows), tube.horizon, system.nu))
        for stage in range(tube.horizon):
            from_y[stage:count, :, stage] = impulse[: count - stage]
        from_x = responses.copy()
        from_x[-1] = 0.0
        from_r = rows - np.pad(from_x, ((0, 0), (0, 0), (0, system.nu)))
        self._gains = np.concatenate([from_x, from_y.reshape(*from_x.shape[:2], -1), from_r], 2)

        # The error x - x_r that is left after those stages, in scales, bounds all later motion.
        from_error = np.linalg.matrix_power(feedback.A_K, count)
        from_plan = np.linalg.matrix_power(feedback.A_K, count - tube.horizon) @ tube.end
        left = np.hstack([from_error, from_plan, -from_error, np.zeros((nx, system.nu))])
        self._error_left = left / system.scale[:nx, None]
        self._peak_gains = peak_gains(feedback, responses[:1])[0]

    def nominal(self, plan: Solution) -> Array:
        """Return the greatest output and the greatest of its negative, (stages, 2, outputs).

        They have no noise, so they differ by more than their sign only in the last entry.
        """
        assert plan.reference is not None
        y = np.zeros(self._corrections) if plan.y is None else plan.y
        point = np.concatenate([plan.state, y, plan.reference])
        values = self._gains.reshape(-1, len(point)).dot(point).reshape(self.stages, 1, -1)
        values += self._offset
        sides = np.concatenate([values, -values], axis=1)
        left = self._error_left.dot(point)
        sides[-1] += self._peak_gains * left.dot(left) ** 0.5
        return sides

    def affine(self, state: Array, stages: Array, outputs: slice) -> tuple[Array, Array]:
        """Return some nominal outputs of plans from `state`, as functions of (y, r).

        Returns:
            The slopes, shape (stages, outputs, variables), and the values at zero.
        """
        gains = self._gains[stages, outputs]
        offset = np.broadcast_to(self._offset, self._gains.shape[1])[outputs]
        return gains[..., self._nx :], gains[..., : self._nx] @ state + offset


def _settling_stages(feedback: Feedback) -> int:
    scale = feedback.system.scale[: feedback.system.nx]
    closed_loop = feedback.A_K * scale / scale[:, None]
    stages = 8
    while stages < MOST_TAIL_STAGES:
        if np.abs(np.linalg.matrix_power(closed_loop, stages)).sum(axis=1).max() <= SETTLED:
            break
        stages += stages // 4
    return stages
