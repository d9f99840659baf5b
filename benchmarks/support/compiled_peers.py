"""The same tube MPC in solvers that are written for optimal control, in C or C++."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import casadi as cs
import numpy as np

from benchmarks.support.peers import Data
from benchmarks.support.solve_times import Policy
from safe_rlmpc_ros.arrays import Array

HPIPM_MODES = ("speed_abs", "speed", "balance")
TINYMPC_RHOS = (1e-3, 1e-2, 0.1, 1.0, 10.0)


def with_hpipm(data: Data, mode: str) -> Policy:
    """HPIPM's Riccati interior-point method on the stages, with the limits as bounds.

    CasADi sets HPIPM's workspace up anew in each call, which acados does not. Through a buffer its
    answers are wrong, so it is called with matrices.
    """
    stages = _Stages(data)
    sizes = {
        "N": data.N,
        "nx": [data.n] * (data.N + 1),
        "nu": [data.m] * data.N + [0],
        "ng": [0] * data.N + [len(data.F)],
    }
    H = cs.evalf(cs.hessian(stages.cost, stages.z)[0])
    A = cs.evalf(cs.jacobian(stages.g, stages.z))
    options = {**sizes, "error_on_fail": False, "hpipm": {"mode": mode, "iter_max": 100}}
    solver = cs.conic("hpipm", "hpipm", {"h": H.sparsity(), "a": A.sparsity()}, options)
    given = {"h": H, "a": A, "lba": cs.DM(stages.lbg), "uba": cs.DM(stages.ubg)}
    lower, upper = cs.DM(stages.lbx), cs.DM(stages.ubx)

    def policy(state: Array) -> Array:
        error = state - data.x_r
        lower[: data.n] = error
        upper[: data.n] = error
        plan = solver(lbx=lower, ubx=upper, **given)["x"]
        return plan[data.n : data.n + data.m].full()[:, 0] + data.u_r

    return policy


def with_fatrop(data: Data) -> Policy:
    """fatrop on the stages that it detects, started from the last solution, shifted."""
    stages = _Stages(data)
    start = cs.SX.sym("start", data.n)
    n = data.n
    # A stage's own constraints follow its dynamics.
    g = cs.vertcat(stages.g[:n], stages.z[:n] - start, stages.g[n:])
    lbg, ubg = (np.append(np.zeros(n), each) for each in (stages.lbg, stages.ubg))
    stages.lbx[:n] = -np.inf
    stages.ubx[:n] = np.inf
    options = {
        "structure_detection": "auto",
        "equality": (lbg == ubg).tolist(),
        "print_time": False,
        "calc_lam_p": False,
        "fatrop": {"print_level": 0, "mu_init": 1e-3, "tol": 1e-6},
    }
    program = {"x": stages.z, "f": stages.cost, "g": g, "p": start}
    solver = cs.nlpsol("fatrop", "fatrop", program, options)
    given = {"lbg": lbg, "ubg": ubg, "lbx": stages.lbx, "ubx": stages.ubx}
    arguments, results, solve = _buffered(solver, given)

    def policy(state: Array) -> Array:
        arguments["p"][:] = state - data.x_r
        solve()
        arguments["x0"][: -n - data.m] = results["x"][n + data.m :]
        return results["x"][n : n + data.m] + data.u_r

    return policy


def with_tinympc(data: Data, rho: float) -> Policy:
    """TinyMPC's ADMM at its default tolerances. It keeps its iterates between calls.

    It cannot express this problem. It has no rows for the last stage alone, so the terminal set is
    left out. And its terminal cost is that of the weights with ρ added. It adds ρ to the stage
    weights once more than ADMM calls for, so that is taken off first.

    Raises:
        ImportError: If it is not installed.
    """
    import tinympc

    n = data.n
    solver = tinympc.TinyMPC()
    lower, upper = np.clip(data.boxes(), -1e17, 1e17)
    H = data.H - rho * np.eye(len(data.H))
    solver.setup(data.A, data.B, H[:n, :n], H[n:, n:], data.N + 1, rho)
    x_min, x_max = (np.column_stack([each[:n], each[:n, -1]]) for each in (lower, upper))
    solver.set_bound_constraints(x_min, x_max, lower[n:], upper[n:])

    def policy(state: Array) -> Array:
        solver.set_x0(state - data.x_r)
        return solver.solve()["controls"] + data.u_r

    return policy


class _Stages:
    """The variables z = (x_0, u_0, x_1, ..., x_N). g is the dynamics, then the terminal rows."""

    def __init__(self, data: Data) -> None:
        size = data.n + data.m
        self.z = cs.SX.sym("z", data.N * size + data.n)
        stages = cs.reshape(self.z[: -data.n], size, data.N)
        last = self.z[-data.n :]
        following = cs.horzcat(stages[: data.n, 1:], last)
        gaps = cs.vec(following - cs.sparsify(cs.DM(np.hstack([data.A, data.B]))) @ stages)
        self.g = cs.vertcat(gaps, cs.DM(data.F) @ last)
        self.lbg = np.append(np.zeros(gaps.numel()), data.f_lower)
        self.ubg = np.append(np.zeros(gaps.numel()), data.f_upper)
        self.cost = cs.dot(stages, cs.sparsify(cs.DM(data.H)) @ stages)
        self.cost += cs.bilin(cs.DM(data.P), last)
        lower, upper = data.boxes()
        free = np.full(data.n, np.inf)
        self.lbx = np.append(lower.T, -free)
        self.ubx = np.append(upper.T, free)


def _buffered(solver: cs.Function, given: dict[str, Any]) -> tuple[dict, dict, Callable[[], None]]:
    """Return arrays for every argument and every result, and a call that works on them in place."""
    buffer, evaluate = solver.buffer()
    arguments = {name: np.zeros(solver.nnz_in(name)) for name in solver.name_in()}
    results = {name: np.zeros(solver.nnz_out(name)) for name in solver.name_out()}
    for index, (name, array) in enumerate(arguments.items()):
        array[:] = given.get(name, 0.0)
        buffer.set_arg(index, memoryview(array))
    for index, array in enumerate(results.values()):
        buffer.set_res(index, memoryview(array))
    # `evaluate` holds only pointers.
    return arguments, results, lambda kept=(solver, buffer, arguments, results): evaluate()
