"""Whether a plan keeps the limits for ever, past the last row that its QP has.

A terminal set holds for one reference. This check takes the reference as data.
"""

import math

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.tube.design.condensed import CondensedRows
from safe_rlmpc_ros.mpc.tube.design.feedback import Feedback
from safe_rlmpc_ros.mpc.tube.design.tightening import MAX_RESPONSE_ENTRIES

FIRST_LENGTH = 32


class Tail:
    """The rows s_j = f A_K^j e after a QP's last, where e is the error that the plan has left.

    The first L are computed, and the rest are bounded. L is the least of 0, 32, 64, ... for which
    that bound fits the room. With norms over j >= L,

        s_j² = Σ_{i >= j} (s_i - s_{i+1}) (s_i + s_{i+1}) <= |s_i - s_{i+1}| |s_i + s_{i+1}|

    which is exact for one mode, however slow. And |g A_K^i e| <= sqrt(g Z g') |e / scale|, with
    Z = Σ A_K^i scale² A_K^i'.
    """

    def __init__(self, rows: CondensedRows) -> None:
        self._rows = rows
        feedback = rows.feedback
        system = rows.system
        self._scale = system.scale[: system.nx]
        terminal = np.linalg.matrix_power(feedback.A_K, rows.steps - rows.horizon)
        self._from_state = np.linalg.matrix_power(feedback.A_K, rows.steps)
        self._from_plan = terminal @ rows.end
        first = feedback.responses(1)[0]
        power = np.linalg.matrix_power(feedback.A_K, FIRST_LENGTH)
        self._lengths = [0]
        starts = [first]
        length = FIRST_LENGTH
        while length * first.size <= MAX_RESPONSE_ENTRIES:
            self._lengths.append(length)
            starts.append(first @ power)
            length = 2 * length
            power = power @ power
        self._bounds = peak_gains(feedback, np.array(starts))[:, None]
        self._ceilings = np.array([rows.tightening.most(rows.steps + L) for L in self._lengths])
        self._computed: dict[int, tuple[Array, Array]] = {}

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
        lacking = size * self._bounds + self._ceilings - room
        if lacking.item(lacking[0].argmax()) < 0:
            return True
        fits = lacking.max(axis=(1, 2)) < 0
        place = fits.argmax()
        if not fits[place]:
            return False
        responses, back_offs = self._first_rows(self._lengths[place])
        # Most limits are far off, and their bound fits from the start.
        for limit in np.flatnonzero(~(lacking[0] < 0).all(axis=0)).tolist():
            values = left.dot(responses[limit])
            above = back_offs[0, limit] + values
            below = back_offs[1, limit] - values
            if not (above.max() <= room[0, limit] and below.max() <= room[1, limit]):
                return False
        return True

    def first_bound(self) -> tuple[Array, Array, Array]:
        """Return F, b and c: for y = 0, no row is broken if |F error| b + c < room."""
        slopes = np.broadcast_to(self._bounds[0], self._ceilings[0].shape)
        return self._from_state / self._scale[:, None], slopes, self._ceilings[0]

    def _first_rows(self, length: int) -> tuple[Array, Array]:
        """Return f A_K^j and c_j, with j last: a slow loop has thousands, and numpy likes that."""
        if length not in self._computed:
            rows = self._rows
            tightening = self._rows.tightening
            responses = rows.feedback.responses(length).transpose(1, 2, 0).copy()
            # Past the terms that the tightening has summed, its width bounds c_j closely.
            back_offs = np.repeat(tightening.width[..., None], length, axis=2)
            summed = tightening.at(tightening.steps + 1)[rows.steps :][:length]
            back_offs[..., : len(summed)] = summed.transpose(1, 2, 0)
            self._computed[length] = responses, back_offs
        return self._computed[length]


def peak_gains(feedback: Feedback, starts: Array) -> Array:
    """Return a bound on |g A_K^j e| over all j, for |e / scale| = 1. `Tail` derives it.

    The rows g have shape (..., nx), and the result (...).
    """
    spread = feedback.lyapunov_sum(np.diag(feedback.system.scale[: feedback.system.nx] ** 2))
    following = starts @ feedback.A_K

    def norm(rows: Array) -> Array:
        return np.abs(((rows @ spread) * rows).sum(axis=-1)) ** 0.5

    return np.sqrt(norm(starts - following) * norm(starts + following))
