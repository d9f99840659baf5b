"""Nonlinear MPC in the tools that a user would pick instead, on our own discrete model.

Each has the problem's horizon, cost and limits, in units of each signal's scale, and is warm
started. The last state costs what the LQR would charge for it. Neither has a tube or a terminal
set, so neither promises to keep a limit.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable

import casadi as cs
import numpy as np
from scipy.linalg import solve_discrete_are

from safe_rlmpc_ros import Problem
from safe_rlmpc_ros.arrays import Array

# From a state and a target to a command, and whether the solver converged.
Policy = Callable[[Array, Array], tuple[Array, bool]]
TOLERANCE = 1e-6
MAX_ITERATIONS = 100


class Model:
    """One step x+ = F(x, u, p), and the costs and bounds, all in scales."""

    def __init__(self, problem: Problem) -> None:
        equations = problem.equations
        cost = problem.cost
        limits = problem.limits
        self.n = len(problem.states)
        self.m = len(problem.inputs)
        self.N = problem.mpc.horizon
        self.x_scale, self.u_scale = np.split(problem.system.scale, [self.n])
        x = cs.SX.sym("x", self.n)
        u = cs.SX.sym("u", self.m)
        target = cs.SX.sym("r", self.n)
        p = cs.SX.sym("p", len(equations.low))
        no_disturbance = cs.DM(0 * equations.bounded_half_widths)
        s = x * cs.DM(self.x_scale)
        a = u * cs.DM(self.u_scale)
        self.step = cs.Function(
            "F", [x, u, p], [equations.bounded_step(s, a, no_disturbance, p) / self.x_scale]
        )
        A, B = problem.model.A, problem.model.B
        P = solve_discrete_are(A, B, cost.state_weight, cost.input_weight)
        end = cs.bilin(cs.DM(P), s - cs.fmin(cs.fmax(target, limits.state_min), limits.state_max))
        stage = cs.bilin(cs.DM(cost.state_weight), s - target)
        stage += cs.bilin(cs.DM(cost.input_weight), a - cost.input_target)
        self.stage = cs.Function("stage", [x, u, target], [stage])
        self.end = cs.Function("end", [x, target], [end])
        self.x_bounds = np.array([limits.state_min, limits.state_max]) / self.x_scale
        self.u_bounds = np.array([limits.input_min, limits.input_max]) / self.u_scale
        self.start = problem.simulation.initial_state / self.x_scale
        self.rest = cost.input_target / self.u_scale

    def command(self, u: Array) -> Array:
        """Return a solver's first input in its own units, whatever the solver's status."""
        return np.clip(np.nan_to_num(u), *self.u_bounds) * self.u_scale


def with_fatrop(model: Model, unknowns: Array) -> Policy:
    """Multiple shooting for one value of the unknowns, started from the last plan, shifted."""
    n = model.n
    m = model.m
    N = model.N
    xs = [cs.SX.sym("x", n) for _ in range(N + 1)]
    us = [cs.SX.sym("u", m) for _ in range(N)]
    start = cs.SX.sym("start", n)
    target = cs.SX.sym("target", n)
    gaps = [xs[k + 1] - model.step(xs[k], us[k], unknowns) for k in range(N)]
    cost = sum(model.stage(xs[k], us[k], target) for k in range(N)) + model.end(xs[N], target)
    program = {
        "x": cs.vertcat(*(cs.vertcat(x, u) for x, u in zip(xs, us, strict=False)), xs[N]),
        "p": cs.vertcat(start, target),
        "f": cost,
        "g": cs.vertcat(gaps[0], xs[0] - start, *gaps[1:]),
    }
    settings = {"print_level": 0, "tol": TOLERANCE, "max_iter": MAX_ITERATIONS, "mu_init": 1e-3}
    options = {
        "structure_detection": "auto",
        "equality": [True] * ((N + 1) * n),
        "print_time": False,
        "error_on_fail": False,
        "fatrop": settings,
    }
    solver = cs.nlpsol("fatrop", "fatrop", program, options)
    bounds = np.tile(np.hstack([model.x_bounds, model.u_bounds]), N + 1)[:, :-m]
    bounds[:, :n] = [[-np.inf], [np.inf]]
    fixed = {"lbx": cs.DM(bounds[0]), "ubx": cs.DM(bounds[1]), "lbg": 0, "ubg": 0}
    guess = np.tile(np.append(model.start, model.rest), N + 1)[:-m]

    def policy(state: Array, aim: Array) -> tuple[Array, bool]:
        plan = solver(x0=guess, p=np.append(state / model.x_scale, aim), **fixed)["x"].full()[:, 0]
        if np.isfinite(plan).all():
            guess[:] = np.append(plan[n + m :], plan[-n - m :])
        return model.command(plan[n : n + m]), solver.stats()["success"]

    return policy


def with_scenarios(model: Model, scenarios: Array) -> Policy:
    """do-mpc's multi-stage MPC, which branches once into the rows of `scenarios`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import do_mpc

    plant = do_mpc.model.Model("discrete")
    x = plant.set_variable("_x", "x", (model.n, 1))
    u = plant.set_variable("_u", "u", (model.m, 1))
    p = plant.set_variable("_p", "p", (scenarios.shape[1], 1))
    target = plant.set_variable("_tvp", "target", (model.n, 1))
    plant.set_rhs("x", model.step(x, u, p))
    plant.setup()
    mpc = do_mpc.controller.MPC(plant)
    mpc.settings.n_horizon = model.N
    mpc.settings.n_robust = 1
    mpc.settings.t_step = 1.0
    mpc.settings.use_terminal_bounds = True
    mpc.settings.supress_ipopt_output()
    mpc.settings.nlpsol_opts.update({"ipopt.tol": TOLERANCE, "ipopt.max_iter": MAX_ITERATIONS})
    mpc.set_objective(lterm=model.stage(x, u, target), mterm=model.end(x, target))
    mpc.set_rterm(u=0.0)
    for index, side in enumerate(("lower", "upper")):
        mpc.bounds[side, "_x", "x"] = model.x_bounds[index]
        mpc.bounds[side, "_u", "u"] = model.u_bounds[index]
    branches = mpc.get_p_template(len(scenarios))
    targets = mpc.get_tvp_template()
    for index, scenario in enumerate(scenarios):
        branches["_p", index] = scenario
    mpc.set_p_fun(lambda _: branches)
    mpc.set_tvp_fun(lambda _: targets)
    mpc.setup()
    mpc.x0 = model.start
    mpc.u0 = model.rest
    mpc.set_initial_guess()

    def policy(state: Array, aim: Array) -> tuple[Array, bool]:
        targets.master = cs.DM(np.tile(aim, model.N + 1))
        u = mpc.make_step(state / model.x_scale).ravel()
        return model.command(u), mpc.solver_stats["success"]

    return policy
