"""The tube's feedback u = u_r - K (x - x_r): the LQR for H, and sums along its closed loop."""

from functools import cached_property

import numpy as np

from safe_rlmpc_ros.arrays import Array, symmetric
from safe_rlmpc_ros.errors import ParameterError
from safe_rlmpc_ros.mpc.riccati import solve_riccati
from safe_rlmpc_ros.problem.system import System

MAX_SPECTRAL_RADIUS = 1 - 1e-7


class Feedback:
    """P and K from the Riccati equation for H.

    Attributes:
        S: H_uu + B'PB, the weight on a departure from the feedback.
        A_K: The closed loop, A - BK.
        lift: [I; -K], which takes x - x_r to (x - x_r, u - u_r).

    Raises:
        ParameterError: If H is not positive definite, or no feedback stabilises the plant.
    """

    def __init__(self, system: System, H: Array) -> None:
        self.system = system
        self.H = H
        nx = system.nx
        A = system.tangent.A
        B = system.tangent.B
        _require_positive_definite(H)
        self.P = solve_riccati(system, H)
        self.S = symmetric(H[nx:, nx:] + B.T @ self.P @ B)
        self.K = np.linalg.solve(self.S, H[nx:, :nx] + B.T @ self.P @ A)
        self.A_K = A - B @ self.K
        self.lift = np.vstack([np.eye(nx), -self.K])
        self.spectral_radius = float(np.abs(np.linalg.eigvals(self.A_K)).max())
        if not self.spectral_radius < MAX_SPECTRAL_RADIUS:
            raise ParameterError(
                f"the feedback leaves a mode with |eigenvalue| = {self.spectral_radius:.7f}, so "
                "noise builds up without bound. Check that the inputs reach every state, and give "
                "each state some weight."
            )
        self._responses = (system.limit_rows @ self.lift)[None]

    def responses(self, steps: int) -> Array:
        """Return (C - DK) A_K^j for j < steps, shape (steps, limits, nx)."""
        responses = self._continued(self._responses, steps)
        self._responses = responses
        return responses[:steps]

    def responses_of(self, rows: Array, steps: int) -> Array:
        """Return the same for any rows on (x, u) in place of [C D], shape (steps, rows, nx)."""
        return self._continued((rows @ self.lift)[None], steps)[:steps]

    def rollout(self, error: Array, corrections: Array) -> Array:
        """Return e_k = x_k - x_r for k <= steps, where e_{k+1} = A_K e_k + B v_k.

        Shapes are (..., nx) and (steps, ..., nu) in, and (steps + 1, ..., nx) out.
        """
        terms = np.concatenate([error[None], corrections @ self.system.tangent.B.T])
        return self.sums_ahead(terms[::-1])[::-1]

    def lyapunov_sum(self, terms: Array, growth: float = 1.0) -> Array:
        """Return the sum over j >= 0 of Â^j X Â^j', Â = growth · A_K, for X in (..., nx, nx)."""
        squares = self.squares if growth == 1 else repeated_squares(growth * self.A_K, self.system)
        return forward_sum(terms, squares)

    def cost_to_go(self, stage_weight: Array) -> Array:
        """Return the sum over j >= 0 of A_K^j' X A_K^j, with X that weight on x - x_r."""
        return backward_sum(self.lift.T @ stage_weight @ self.lift, self.squares)

    def sums_ahead(self, terms: Array) -> Array:
        """Return Z_j, the sum over k >= j of G_k (A_K')^(k - j), for G in (steps, ..., nx)."""
        return _sums_ahead(terms, self.A_K.T.copy())

    @cached_property
    def squares(self) -> list[Array]:
        """The repeated squares of A_K."""
        return repeated_squares(self.A_K, self.system)

    def _continued(self, responses: Array, steps: int) -> Array:
        """Double the length of some responses until they have at least so many steps."""
        while len(responses) < steps:
            power = np.linalg.matrix_power(self.A_K, len(responses))
            later = responses.reshape(-1, self.system.nx) @ power
            responses = np.concatenate([responses, later.reshape(responses.shape)])
        return responses


def forward_sum(terms: Array, squares: list[Array]) -> Array:
    """Return the sum over j >= 0 of A^j X A^j', given A's repeated squares."""
    for power in squares:
        terms = terms + power @ terms @ power.T
    return terms


def backward_sum(weight: Array, squares: list[Array]) -> Array:
    """Return the sum over j >= 0 of A^j' X A^j, likewise."""
    for power in squares:
        weight = weight + power.T.dot(weight).dot(power)
    return weight


def repeated_squares(matrix: Array, system: System) -> list[Array]:
    """Return matrix^(2^i) until the rest is below rounding. No solve means no conditioning."""
    scale = system.scale[: system.nx]
    ratios = scale / scale[:, None]
    squares = [matrix]
    while np.abs(squares[-1] * ratios).max() > 1e-9 and len(squares) < 64:
        squares.append(squares[-1].dot(squares[-1]))
    return squares


def _sums_ahead(terms: Array, power: Array) -> Array:
    """Sum the terms in pairs first. The work is then linear in the steps, in few products."""
    sums = terms.copy()
    if len(sums) > 1:
        even = sums[::2]
        odd = sums[1::2]
        even[: len(odd)] += odd.reshape(-1, len(power)).dot(power).reshape(odd.shape)
        even[:] = _sums_ahead(even, power.dot(power))
        later = even[1:]
        odd[: len(later)] += later.reshape(-1, len(power)).dot(power).reshape(later.shape)
    return sums


def _require_positive_definite(H: Array) -> None:
    if np.diag(H).min() > 0:
        unit = np.sqrt(np.diag(H))
        balanced = H / np.outer(unit, unit)
        if np.abs(balanced - balanced.T).max() > 1e-9:
            raise ParameterError("H is not symmetric")
        if np.linalg.eigvalsh(balanced)[0] > 1e-14:
            return
    raise ParameterError("H is not positive definite")
