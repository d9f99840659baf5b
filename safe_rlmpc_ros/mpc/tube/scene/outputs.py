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
        nu = system.nu
        horizon = tube.horizon
        tail_stages = _settling_stages(feedback)
        self.stages = horizon + tail_stages + 1
        responses = feedback.responses_of(rows, self.stages)
        self.back_offs = tube.tightening.of_outputs(rows, responses)
        self.width = self.back_offs.max(axis=0)
        self._rows = rows
        self._offset = np.broadcast_to(offset, len(rows))
        self._horizon = horizon
        self._corrections = horizon * nu
        self._nx = nx

        # Within the horizon, the effect of (x, y, r) on each departure from the steady value.
        later = responses[: horizon - 1] @ system.tangent.B
        impulse = np.concatenate([rows[None, :, nx:], later]) @ tube.R
        from_y = np.zeros((horizon, len(rows), horizon, nu))
        for stage in range(horizon):
            from_y[stage:, :, stage] = impulse[: horizon - stage]
        self._head = _on_plan(responses[:horizon], from_y.reshape(horizon, len(rows), -1), nu)

        # Past it they act only through e_N = x_N - x_r, and in the last entry not at all.
        self._to_end = _on_plan(np.linalg.matrix_power(feedback.A_K, horizon), tube.end, nu)
        self._tail = responses[: tail_stages + 1].copy()
        self._tail[-1] = 0.0

        # The error that is left by then, in scales, bounds all later motion.
        settling = np.linalg.matrix_power(feedback.A_K, tail_stages)
        self._error_left = settling / system.scale[:nx, None]
        self._peak_gains = peak_gains(feedback, responses[0])

    def nominal(self, plan: Solution) -> Array:
        """Return the greatest output and the greatest of its negative, (stages, 2, outputs).

        They have no noise, so they differ by more than their sign only in the last entry.
        """
        assert plan.reference is not None
        y = np.zeros(self._corrections) if plan.y is None else plan.y
        point = np.concatenate([plan.state, y, plan.reference])
        end = self._to_end.dot(point)
        head = self._head.reshape(-1, len(point)).dot(point)
        tail = self._tail.reshape(-1, self._nx).dot(end)
        values = np.concatenate([head, tail]).reshape(self.stages, 1, -1)
        values += self._rows.dot(plan.reference) + self._offset
        sides = np.concatenate([values, -values], axis=1)
        left = self._error_left.dot(end)
        sides[-1] += self._peak_gains * left.dot(left) ** 0.5
        return sides

    def affine(self, state: Array, stages: Array, outputs: slice) -> tuple[Array, Array]:
        """Return some nominal outputs of plans from `state`, as functions of (y, r).

        Returns:
            The slopes, shape (*stages.shape, outputs, variables), and the values at zero.
        """
        rows = self._rows[outputs]
        is_tail = stages >= self._horizon
        gains = self._head[np.where(is_tail, 0, stages), outputs]
        gains[is_tail] = self._tail[stages[is_tail] - self._horizon, outputs] @ self._to_end
        gains[..., -rows.shape[1] :] += rows
        return gains[..., self._nx :], gains[..., : self._nx] @ state + self._offset[outputs]

    def thinned(self, first: int, growth: float) -> Array:
        """Return the stages from `first` on that get rows in a QP, and always the last.

        Past both the horizon and `first`, the gaps between them are `growth` times the time since.
        """
        start = max(first, self._horizon)
        stages = list(range(first, start))
        stage = start
        while stage < self.stages - 1:
            stages.append(stage)
            stage += 1 + int(growth * (stage - start))
        return np.array([*stages, self.stages - 1])


def _on_plan(on_error: Array, on_y: Array, nu: int) -> Array:
    """Return gains on (x, y, x_r, u_r) from those on x - x_r and on y."""
    return np.concatenate([on_error, on_y, -on_error, np.zeros((*on_error.shape[:-1], nu))], -1)


def _settling_stages(feedback: Feedback) -> int:
    scale = feedback.system.scale[: feedback.system.nx]
    closed_loop = feedback.A_K * scale / scale[:, None]
    stages = 8
    while stages < MOST_TAIL_STAGES:
        if np.abs(np.linalg.matrix_power(closed_loop, stages)).sum(axis=1).max() <= SETTLED:
            break
        stages += stages // 4
    return stages
