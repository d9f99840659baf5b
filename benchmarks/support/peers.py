"""The same tube MPC in the tools that a user would pick instead, each as its own docs advise.

Each peer is handed the tightened limits and the terminal set ready made, and works in deviations
from the reference. It is a function from a state to the first input.
"""

from __future__ import annotations

import warnings
from typing import Any

import casadi as cs
import cvxpy as cp
import numpy as np
import osqp
from csnlp import Nlp
from csnlp.wrappers import Mpc
from scipy import sparse

from benchmarks.support.solve_times import Policy
from safe_rlmpc_ros import TubeMpc
from safe_rlmpc_ros.arrays import Array

MPCRL_BACK_ENDS: dict[str, dict[str, Any]] = {
    "daqp": {},
    "qpoases": {"printLevel": "none"},
    "qrqp": {"print_iter": False, "print_header": False, "print_info": False},
    "osqp": {"osqp": {"verbose": False, "eps_abs": 1e-6, "eps_rel": 1e-6}},
}


class Data:
    """min Σ |z_k|²_H + |e_N|²_P with lower_k <= rows z_k <= upper_k and the terminal rows."""

    def __init__(self, mpc: TubeMpc) -> None:
        tube = mpc.tube
        system = mpc.problem.system
        theta = mpc.parameters
        self.A = system.tangent.A
        self.B = system.tangent.B
        self.H = theta.H
        self.P = mpc.feedback.P
        self.n, self.m = self.B.shape
        self.N = tube.horizon
        self.x_r = theta.x_r
        self.u_r = theta.u_r
        self.rows = system.limit_rows
        self.upper = tube.bounds[: self.N, 0].T
        self.lower = -tube.bounds[: self.N, 1].T
        self.F = mpc.feedback.responses(tube.steps - self.N).reshape(-1, self.n)
        self.f_upper = tube.bounds[self.N :, 0].ravel()
        self.f_lower = -tube.bounds[self.N :, 1].ravel()

    def boxes(self) -> tuple[Array, Array]:
        """Return the stage limits as bounds on z, shape (n + m, N). These plants mix no limits."""
        lower = np.full((self.n + self.m, self.N), -np.inf)
        upper = np.full((self.n + self.m, self.N), np.inf)
        lower[self.rows.argmax(axis=1)] = self.lower
        upper[self.rows.argmax(axis=1)] = self.upper
        return lower, upper


def with_cvxpy(data: Data) -> Policy:
    """A parametrised problem, compiled once and warm started."""
    start = cp.Parameter(data.n)
    x = cp.Variable((data.n, data.N + 1))
    u = cp.Variable((data.m, data.N))
    z = cp.vstack([x[:, :-1], u])
    last = x[:, -1]
    values = data.rows @ z
    has_upper = np.isfinite(data.upper[:, 0])
    has_lower = np.isfinite(data.lower[:, 0])
    stage_costs = cp.sum_squares(np.linalg.cholesky(data.H).T @ z)
    cost = stage_costs + cp.quad_form(last, cp.psd_wrap(data.P))
    constraints = [
        x[:, 0] == start,
        x[:, 1:] == data.A @ x[:, :-1] + data.B @ u,
        values[has_upper] <= data.upper[has_upper],
        values[has_lower] >= data.lower[has_lower],
        data.F @ last <= data.f_upper,
        data.F @ last >= data.f_lower,
    ]
    program = cp.Problem(cp.Minimize(cost), constraints)

    def policy(state: Array) -> Array:
        start.value = state - data.x_r
        program.solve(solver=cp.OSQP, warm_start=True)
        return u.value[:, 0] + data.u_r

    return policy


def with_osqp(data: Data) -> Policy:
    """The sparse form, set up once and warm started, with only the bounds updated."""
    n = data.n
    m = data.m
    N = data.N
    stages = sparse.kron(sparse.eye(N), np.hstack([data.A, data.B]))
    picks = sparse.block_diag([sparse.eye(n, n + m)] * N + [sparse.eye(n)])
    dynamics = picks - sparse.bmat([[None, sparse.csr_matrix((n, n))], [stages, None]])
    rows = sparse.vstack([dynamics, sparse.block_diag([data.rows] * N + [data.F])], format="csc")
    rows.eliminate_zeros()
    lower = np.concatenate([np.zeros(n * (N + 1)), data.lower.T.ravel(), data.f_lower])
    upper = np.concatenate([np.zeros(n * (N + 1)), data.upper.T.ravel(), data.f_upper])
    cost = sparse.block_diag([data.H] * N + [data.P], format="csc")
    cost.eliminate_zeros()
    solver = osqp.OSQP()
    solver.setup(
        cost, np.zeros(cost.shape[0]), rows, lower, upper, eps_abs=1e-6, eps_rel=1e-6, verbose=False
    )

    def policy(state: Array) -> Array:
        error = state - data.x_r
        lower[:n] = error
        upper[:n] = error
        solver.update(l=lower, u=upper)
        return solver.solve(raise_error=False).x[n : n + m] + data.u_r

    return policy


def with_mpcrl(data: Data, back_end: str, shooting: str) -> Policy:
    """csnlp's `Mpc`, which mpcrl's agents solve, called directly to spare the agent's overhead."""
    mpc = Mpc(Nlp(), data.N, shooting=shooting)
    lower, upper = data.boxes()
    free = np.full((data.n, 1), np.inf)
    if shooting == "multi":
        mpc.state(
            "x",
            data.n,
            lb=np.hstack([lower[: data.n], -free]),
            ub=np.hstack([upper[: data.n], free]),
        )
    else:
        mpc.state("x", data.n)
    u, _ = mpc.action("u", data.m, lb=lower[data.n :], ub=upper[data.n :])
    mpc.set_affine_dynamics(data.A, data.B)
    x = mpc.states["x"]
    if shooting == "single":
        for sign, bounds in ((1, upper[: data.n]), (-1, -lower[: data.n])):
            bounded = np.flatnonzero(np.isfinite(bounds[:, 0])).tolist()
            mpc.constraint(f"limits{sign + 1}", sign * x[bounded, 1:-1], "<=", bounds[bounded, 1:])
    mpc.constraint("terminal_upper", data.F @ x[:, -1], "<=", data.f_upper)
    mpc.constraint("terminal_lower", data.F @ x[:, -1], ">=", data.f_lower)
    z = cs.vertcat(x[:, :-1], u)
    mpc.minimize(cs.dot(z, cs.sparsify(cs.DM(data.H)) @ z) + cs.bilin(cs.DM(data.P), x[:, -1]))
    options = {"print_time": False, "error_on_fail": False, **MPCRL_BACK_ENDS[back_end]}
    mpc.init_solver(options, back_end, type="conic")
    guess = None

    def policy(state: Array) -> Array:
        nonlocal guess
        solution = mpc.solve({"x_0": state - data.x_r}, guess)
        guess = solution.vals
        return guess["u"][:, 0].full().ravel() + data.u_r

    return policy


def with_do_mpc(data: Data) -> Policy:
    """A discrete model under IPOPT, with the tightened limits as bounds for each stage."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import do_mpc

    model = do_mpc.model.Model("discrete")
    x = model.set_variable("_x", "x", (data.n, 1))
    u = model.set_variable("_u", "u", (data.m, 1))
    model.set_rhs("x", cs.sparsify(cs.DM(data.A)) @ x + cs.sparsify(cs.DM(data.B)) @ u)
    model.setup()
    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon = data.N
    mpc.settings.t_step = 1.0
    mpc.settings.supress_ipopt_output()
    stage = cs.bilin(cs.sparsify(cs.DM(data.H)), cs.vertcat(x, u))
    mpc.set_objective(lterm=stage, mterm=cs.bilin(cs.DM(data.P), x))
    mpc.set_rterm(u=0.0)
    mpc.prepare_nlp()
    for bounds, values in zip((mpc.lb_opt_x, mpc.ub_opt_x), data.boxes(), strict=True):
        for k in range(data.N):
            bounds["_x", k, 0, -1] = values[: data.n, k]
            bounds["_u", k, 0] = values[data.n :, k]
    mpc.nlp_cons.append(data.F @ mpc.opt_x["_x", data.N, 0, -1])
    mpc.nlp_cons_lb.append(data.f_lower)
    mpc.nlp_cons_ub.append(data.f_upper)
    mpc.create_nlp()
    mpc.set_initial_guess()
    return lambda state: mpc.make_step(state - data.x_r).ravel() + data.u_r
