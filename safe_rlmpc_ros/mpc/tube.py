"""The tube MPC's constraints, condensed: tightened limits along the horizon, then the terminal set.

With u_k = u_r - K (x_k - x_r) + v_k and v_k = 0 from the horizon N on, both are the same rows:

    ±(C x_k + D u_k) + c_k <= side,   k = 0, ..., N - 1, N, ..., steps - 1

From N on they describe the maximal robust invariant set, shrunk by the N-step error set.
"""

from __future__ import annotations

from functools import cached_property, lru_cache

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ParameterError
from safe_rlmpc_ros.mpc.qp import PRIMAL_TOLERANCE
from safe_rlmpc_ros.mpc.tightening import Tightening

MAX_TERMINAL_STEPS = 5000
MAX_MATRIX_ENTRIES = 2**27
# A set that is open on one side may need infinitely many rows. Within the terminal set alone, such
# a side is closed this many limit scales away.
FAR_SIDE = 1e4


class Tube:
    """lower <= E (s - x_r) + G y <= upper, in units of each limit's scale, with v_k = R y_k.

    Rows run over steps and then limits. R whitens the cost: the sum of v_k' S v_k is |y|².

    Attributes:
        bounds: The tightened distance from the reference to each side, shape (steps, 2, limits),
            each in its limit's unit.

    Raises:
        ParameterError: If the terminal set is empty, or cannot be described.
    """

    def __init__(self, tightening: Tightening, reference: Array) -> None:
        tightening.require_room(reference)
        self.tightening, self.feedback = tightening, tightening.feedback
        self.system, self.horizon = tightening.problem.system, tightening.problem.mpc.horizon
        room, scale = tightening.room(reference), self.system.limit_scale
        closed_room = np.where(np.isfinite(room), room, FAR_SIDE * (scale + room.min(axis=0)))
        self.steps = self.horizon + self._terminal_steps(closed_room)
        self.bounds = closed_room - tightening.at(self.steps)
        self.bounds[: self.horizon, ~np.isfinite(room)] = np.inf
        self.whiten = np.linalg.cholesky(self.feedback.S).T
        self.R = np.linalg.inv(self.whiten)
        # The program minimises half the cost, on rows divided by their scale.
        self.multiplier_unit = 2 / scale
        self._responses = self.feedback.responses(self.steps) / scale[:, None]
        self.E = self._responses.reshape(-1, self.system.nx)
        if len(self.E) * self.horizon * self.system.nu > MAX_MATRIX_ENTRIES:
            raise ParameterError(
                f"the QP would have {len(self.E)} rows and {self.horizon * self.system.nu} "
                f"variables, over the limit of {MAX_MATRIX_ENTRIES:,} entries. Shorten the horizon."
            )
        scaled = self.bounds / scale
        # Nothing can mend the present state, so it gets no more tolerance than rounding needs.
        scaled[0][:, ~self.system.limits.D.any(axis=1)] -= PRIMAL_TOLERANCE - 1e-14
        self.upper, self.lower = scaled[:, 0].ravel(), -scaled[:, 1].ravel()

    @cached_property
    def G(self) -> Array:
        """The effect of y on every row, shape (rows, horizon · nu): block Toeplitz."""
        system = self.system
        direct = system.limits.D / system.limit_scale[:, None]
        impulse = np.concatenate([direct[None], self._responses[:-1] @ system.model.B]) @ self.R
        padded = np.concatenate([np.zeros((self.horizon - 1, *direct.shape)), impulse])
        windows = np.lib.stride_tricks.sliding_window_view(padded, self.horizon, axis=0)
        return windows[..., ::-1].transpose(0, 1, 3, 2).reshape(len(self.E), -1)

    def terminal_set(self) -> tuple[Array, Array]:
        """Return (F, f) such that the last nominal state must obey F (x_N - x_r) <= f."""
        responses = self.feedback.responses(self.steps - self.horizon)
        rows = np.stack([responses, -responses], axis=1).reshape(-1, self.system.nx)
        return rows, self.bounds[self.horizon :].ravel()

    def _terminal_steps(self, room: Array) -> int:
        """Return a t at which the rows for j < t imply those for j = t, and so all later ones.

        Writing each next row as a mix of the earlier ones bounds it by the same mix of their
        bounds. Any mix is a proof, so least squares serves and no linear program is needed.
        """
        nx, steps = self.system.nx, 4
        while steps <= MAX_TERMINAL_STEPS:
            bounds = room - self.tightening.at(self.horizon + steps + 1)[self.horizon :]
            responses = self.feedback.responses(steps + 1) * self.system.scale[:nx]
            upper, lower = bounds[:-1, 0].ravel(), bounds[:-1, 1].ravel()
            spans = np.abs(upper + lower)[:, None] + np.finfo(float).tiny
            rows = responses[:-1].reshape(-1, nx) / spans
            mix = np.linalg.lstsq(rows.T, responses[-1].T, rcond=1e-13)[0]
            miss = np.abs(mix.T @ rows - responses[-1]).max(axis=1) / self.system.limit_scale
            plus, minus = np.maximum(mix / spans, 0), np.maximum(-mix / spans, 0)
            reach = np.stack([upper @ plus + lower @ minus, lower @ plus + upper @ minus])
            if (reach <= bounds[-1]).all() and miss.max() < 1e-12:
                return steps
            steps += (steps + 1) // 2
        raise ParameterError(
            f"the terminal set needs more than {MAX_TERMINAL_STEPS} steps, because the closed loop "
            f"is slow (spectral radius {self.feedback.spectral_radius:.5f}). Raise the state "
            "weights, lengthen the sample time, or move the reference away from the limits."
        )


def tube_for(tightening: Tightening, reference: Array) -> Tube:
    """Return the tube around a reference. Most updates keep it, so the last few are remembered."""
    return _remembered(tightening, reference.tobytes())


@lru_cache(maxsize=4)
def _remembered(tightening: Tightening, reference: bytes) -> Tube:
    return Tube(tightening, np.frombuffer(reference))
