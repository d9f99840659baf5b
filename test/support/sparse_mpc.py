"""The paper's tube MPC written out in cvxpy, sharing no numerics with the package."""

import cvxpy as cp
import numpy as np
from scipy.linalg import solve_discrete_are
from scipy.optimize import linprog


class SparseMpc:
    """States and inputs are variables, limits are one-sided, and the terminal rows run long."""

    def __init__(self, problem, theta, terminal_steps=300):
        A = problem.model.A
        B = problem.model.B
        offset = problem.model.offset
        n, m = B.shape
        N = problem.mpc.horizon
        H = theta.H
        limits = problem.limits
        P = solve_discrete_are(A, B, H[:n, :n], H[n:, n:], s=H[:n, n:])
        K = np.linalg.solve(H[n:, n:] + B.T @ P @ B, H[n:, :n] + B.T @ P @ A)
        bound = np.concatenate([limits.upper, -limits.lower])
        finite = np.isfinite(bound)
        C, D = (np.vstack([rows, -rows])[finite] for rows in (limits.C, limits.D))
        bound = bound[finite]
        responses = [C - D @ K]
        while len(responses) < N + terminal_steps:
            responses.append(responses[-1] @ (A - B @ K))
        terms = support(np.array(responses), theta.M, theta.m)
        c = np.cumsum(terms, axis=0) - terms

        self.state = cp.Parameter(n)
        x, self.u = cp.Variable((n, N + 1)), cp.Variable((m, N))
        last = x[:, N] - theta.x_r
        room = bound - C @ theta.x_r - D @ theta.u_r
        constraints = [
            x[:, 0] == self.state,
            x[:, 1:] == A @ x[:, :-1] + B @ self.u + offset[:, None],
            C @ x[:, :-1] + D @ self.u <= (bound - c[:N]).T,
            np.vstack(responses[:terminal_steps]) @ last <= (room - c[N:]).ravel(),
        ]
        deviations = cp.vstack([x[:, :-1] - theta.x_r[:, None], self.u - theta.u_r[:, None]])
        cost = cp.sum_squares(np.linalg.cholesky(H).T @ deviations)
        cost += cp.sum_squares(np.linalg.cholesky(P).T @ last)
        self.theta = theta
        self.program = cp.Problem(cp.Minimize(cost), constraints)

    def solve(self, state, **options):
        """Return the first input and the value, or None if infeasible."""
        self.state.value = np.array(state)
        theta = self.theta
        precise = {"solver": "CLARABEL", "tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11}
        self.program.solve(**(options or precise))
        if not self.program.status.startswith("optimal"):
            return None
        initial = state @ theta.Lambda @ state + theta.lambda_ @ state + theta.l
        return self.u.value[:, 0], self.program.value + initial


def support(directions, M, m):
    n = M.shape[1]
    if np.array_equal(M, np.vstack([np.eye(n), -np.eye(n)])):
        return np.maximum(directions * m[:n], -directions * m[n:]).sum(axis=-1)
    angles = np.linspace(0, 2 * np.pi, 24, endpoint=False)
    assert n == 2, "corners are only searched for in the plane"
    corners = [linprog([np.cos(a), np.sin(a)], M, m, bounds=(None, None)).x for a in angles]
    return (directions @ np.transpose(corners)).max(axis=-1)
