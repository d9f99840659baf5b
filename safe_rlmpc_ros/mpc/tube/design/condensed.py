"""The limits along a plan, as rows that are linear in the state and in the plan's corrections.

With u_k = u_r - K (x_k - x_r) + v_k and v_k = 0 from the horizon N on, they are

    ±(C x_k + D u_k) + c_k <= side,   k = 0, ..., N - 1, N, ..., steps - 1

Only their bounds depend on the reference (x_r, u_r).
"""

from functools import cached_property

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ParameterError
from safe_rlmpc_ros.mpc.qp.program import PRIMAL_TOLERANCE
from safe_rlmpc_ros.mpc.qp.rows import Rows
from safe_rlmpc_ros.mpc.tube.design.tightening import Tightening
from safe_rlmpc_ros.problem.schema import Problem

MAX_MATRIX_ENTRIES = 2**27
MAX_DENSE_TERMINAL = 20_000


def require_size(problem: Problem, steps: int) -> None:
    """Raise `ParameterError` if the limits over so many steps make too large a QP."""
    system = problem.system
    rows = steps * len(system.limit_scale)
    variables = problem.mpc.horizon * system.nu
    # The solver's own factors are square in the variables.
    if max(rows, variables) * variables > MAX_MATRIX_ENTRIES:
        raise ParameterError(
            f"the QP would have {rows} rows and {variables} variables, over the limit of "
            f"{MAX_MATRIX_ENTRIES:,} entries. Shorten the horizon."
        )


class CondensedRows:
    """E (x - x_r) + G y, in units of each limit's scale, with v_k = R y_k.

    Rows run over `steps` and then limits. R whitens the cost: the sum of v_k' S v_k is |y|².

    Raises:
        ParameterError: If G would be too large.
    """

    def __init__(self, tightening: Tightening, steps: int) -> None:
        self.tightening = tightening
        self.feedback = tightening.feedback
        self.steps = steps
        self.system = tightening.problem.system
        self.horizon = tightening.problem.mpc.horizon
        require_size(tightening.problem, steps)
        self._variables = self.horizon * self.system.nu
        self.whiten = np.linalg.cholesky(self.feedback.S).T
        self.R = np.linalg.inv(self.whiten)
        self._responses = self.feedback.responses(steps) / self.system.limit_scale[:, None]
        self.E = self._responses.reshape(-1, self.system.nx)

    @cached_property
    def G(self) -> Rows:
        """The effect of y on every row, shape (rows, horizon · nu): block Toeplitz.

        The terminal rows see y only through e_N, so where they are many they stay factored.
        """
        system = self.system
        limits = len(self.system.limit_scale)
        variables = self._variables
        terminal = len(self.E) - self.horizon * limits
        steps = self.horizon if terminal * variables > MAX_DENSE_TERMINAL else self.steps
        direct = system.limits.D / system.limit_scale[:, None]
        later = self._responses[: steps - 1] @ system.tangent.B
        impulse = np.concatenate([direct[None], later]) @ self.R
        padded = np.concatenate([np.zeros((self.horizon - 1, *direct.shape)), impulse])
        windows = np.lib.stride_tricks.sliding_window_view(padded, self.horizon, axis=0)
        blocks = np.ascontiguousarray(windows[..., ::-1].transpose(0, 1, 3, 2))
        factors = None if steps == self.steps else (np.asfortranarray(self.E[:terminal]), self.end)
        return Rows(blocks.reshape(-1, variables), factors, limits, self.horizon)

    @cached_property
    def end(self) -> Array:
        """The effect of y on e_N = x_N - x_r, shape (nx, horizon · nu)."""
        blocks = self.system.tangent.B @ self.R
        power = self.feedback.A_K
        while blocks.shape[1] < self._variables:
            blocks = np.hstack([power @ blocks, blocks])
            power = power @ power
        return blocks[:, -self._variables :].copy()

    @cached_property
    def first_gain(self) -> Array:
        """The effect of y_0 on the excess over every upper side, then over every lower one."""
        columns = self.G.first_columns(self.system.nu)
        return np.asfortranarray(np.vstack([columns, -columns]))

    def row_bounds(self, distances: Array) -> tuple[Array, Array]:
        """Return the rows' lower and upper bounds.

        Args:
            distances: From the reference to each tightened side, shape (steps, 2, limits).
        """
        scaled = distances / self.system.limit_scale
        # Nothing can mend the present state, so it gets no more tolerance than rounding needs.
        scaled[0][:, self._on_state_alone] -= PRIMAL_TOLERANCE - 1e-14
        return -scaled[:, 1].ravel(), scaled[:, 0].ravel()

    def corrections(self, y: Array | None) -> Array:
        """Return v, shape (horizon, nu)."""
        shape = (self.horizon, self.system.nu)
        return np.zeros(shape) if y is None else y.reshape(shape) @ self.R.T

    def shifted(self, y: Array | None) -> Array:
        """Return the corrections that are left after one sample, shape (horizon · nu,)."""
        nu = self.system.nu
        left = np.zeros(self._variables)
        if y is not None:
            left[:-nu] = y[nu:]
        return left

    def trajectory(self, state: Array, reference: Array, y: Array | None) -> tuple[Array, Array]:
        """Return a plan's nominal states and inputs, shapes (horizon + 1, nx) and (horizon, nu)."""
        x_r, u_r = np.split(reference, [len(state)])
        v = self.corrections(y)
        errors = self.feedback.rollout(state - x_r, v)
        return errors + x_r, u_r - errors[:-1] @ self.feedback.K.T + v

    @cached_property
    def _on_state_alone(self) -> Array:
        return np.asarray(~self.system.limits.D.any(axis=1))
