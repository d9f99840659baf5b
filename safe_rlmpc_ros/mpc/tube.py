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
from safe_rlmpc_ros.mpc.qp import PRIMAL_TOLERANCE, Optimum
from safe_rlmpc_ros.mpc.tightening import Tightening

MAX_TERMINAL_STEPS = 20_000
MAX_MATRIX_ENTRIES = 2**27
# A set that is open on one side may need infinitely many rows. Within the terminal set alone, such
# a side, or one that is further still, is closed this many limit scales away.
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
        closed_room = np.minimum(room, FAR_SIDE * (scale + room.min(axis=0)))
        self.steps = self.horizon + self._terminal_steps(closed_room)
        self.bounds = closed_room - tightening.at(self.steps)
        self.bounds[: self.horizon] = room - tightening.at(self.horizon)
        self.whiten = np.linalg.cholesky(self.feedback.S).T
        self.R = np.linalg.inv(self.whiten)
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
        blocks = np.ascontiguousarray(windows[..., ::-1].transpose(0, 1, 3, 2))
        return blocks.reshape(len(self.E), -1)

    @cached_property
    def first_gain(self) -> Array:
        """The effect of y_0 on the excess over every upper side, then over every lower one."""
        columns = self.G[:, : self.system.nu]
        return np.asfortranarray(np.vstack([columns, -columns]))

    def corrections(self, y: Array | None) -> Array:
        """Return v, shape (horizon, nu)."""
        shape = (self.horizon, self.system.nu)
        return np.zeros(shape) if y is None else y.reshape(shape) @ self.R.T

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

    def terminal_set(self) -> tuple[Array, Array]:
        """Return (F, f) such that the last nominal state must obey F (x_N - x_r) <= f."""
        responses = self.feedback.responses(self.steps - self.horizon)
        rows = np.stack([responses, -responses], axis=1).reshape(-1, self.system.nx)
        return rows, self.bounds[self.horizon :].ravel()

    def _terminal_steps(self, room: Array) -> int:
        """Return a t at which the rows for j < t imply those for j = t, and so all later ones."""
        steps, system = 6, self.system
        while steps <= MAX_TERMINAL_STEPS:
            bounds = room - self.tightening.at(self.horizon + steps + 1)[self.horizon :]
            rows = self.feedback.responses(steps + 1) * system.scale[: system.nx]
            if _last_is_implied(rows / system.limit_scale[:, None], bounds / system.limit_scale):
                return steps
            steps += (steps + 1) // 2
        raise ParameterError(
            f"the terminal set needs more than {MAX_TERMINAL_STEPS} steps, because the closed loop "
            f"is slow (spectral radius {self.feedback.spectral_radius:.5f}). Raise the state "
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


def tube_for(tightening: Tightening, reference: Array) -> Tube:
    """Return the tube around a reference. Most updates keep it, so the last few are remembered."""
    return _remembered(tightening, reference.tobytes())


@lru_cache(maxsize=4)
def _remembered(tightening: Tightening, reference: bytes) -> Tube:
    return Tube(tightening, np.frombuffer(reference))
