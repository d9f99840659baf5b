"""Whether a plan keeps the limits for ever, past the last row that its QP has.

A terminal set holds for one reference. This check takes the reference as data.
"""

import math

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.tube.condensed import CondensedRows
from safe_rlmpc_ros.mpc.tube.tightening import MAX_RESPONSE_ENTRIES


class Tail:
    """The rows f A_K^j e after a QP's last, where e is the error that the plan has left by then.

    The first L are computed. For the rest, |f A_K^j e| <= sqrt(g Z g') |e / scale|, with
    g = f A_K^L and Z = Σ A_K^i scale² A_K^i'. L grows until that bound fits the room.
    """

    def __init__(self, rows: CondensedRows) -> None:
        self._rows, feedback, system = rows, rows.feedback, rows.system
        self._scale = system.scale[: system.nx]
        self._spread = feedback.lyapunov_sum(np.diag(self._scale**2))
        self._from_state = np.linalg.matrix_power(feedback.A_K, rows.steps)
        blocks = [np.linalg.matrix_power(feedback.A_K, rows.steps - rows.horizon) @ system.model.B]
        for _ in range(rows.horizon - 1):
            blocks.append(feedback.A_K @ blocks[-1])
        self._from_plan = np.hstack([block @ rows.R for block in blocks[::-1]])
        self._compute(0)

    def holds(self, error: Array, y: Array | None, room: Array) -> bool:
        """Say whether it is proven that no later row is broken.

        Args:
            error: x - x_r now, shape (nx,).
            y: The plan's corrections.
            room: From the reference to each side, shape (2, limits).
        """
        left = self._from_state.dot(error)
        if y is not None:
            left += self._from_plan.dot(y)
        size = math.hypot(*(left / self._scale).tolist())
        spare = (room - self._rows.tightening.width).min(axis=0)
        if not spare.min() > 0:
            return False
        if (size * self._whole_bound <= spare).all():
            return True
        while not (size * self._bound <= spare).all():
            if 2 * self._responses.size > MAX_RESPONSE_ENTRIES:
                return False
            self._compute(max(2 * self._back_offs.shape[2], 32))
        values = left.dot(self._responses).reshape(len(spare), -1)
        above, below = self._back_offs[0] + values, self._back_offs[1] - values
        return bool((above.max(axis=1) <= room[0]).all() and (below.max(axis=1) <= room[1]).all())

    def _compute(self, length: int) -> None:
        rows = self._rows
        responses = rows.feedback.responses(length + 1)
        # A slow loop has thousands of steps, and numpy is quickest along the last axis.
        self._responses = responses[:-1].T.reshape(rows.system.nx, -1)
        back_offs = rows.tightening.at(rows.steps + length)[rows.steps :]
        self._back_offs = np.ascontiguousarray(back_offs.transpose(1, 2, 0))
        ends = responses[[0, -1]]
        self._whole_bound, self._bound = np.sqrt(np.abs(((ends @ self._spread) * ends).sum(axis=2)))
