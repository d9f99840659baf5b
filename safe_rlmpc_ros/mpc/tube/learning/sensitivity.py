"""Analytic gradients of the tube MPC in θ: of its value, of its input, and of its tube's width.

By the envelope theorem ∇Q is the gradient of the Lagrangian at the solution. H enters that through
the stage cost, through P, and through K in the tightening and the terminal rows. Each chain is
followed backwards, so the cost does not grow with the size of θ.

Gradients are keyed by the fields of `TubeParameters`, with one leading axis for the samples. Those
in `x_r` and `u_r` hold for moves between steady states.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from safe_rlmpc_ros.arrays import Array, symmetric
from safe_rlmpc_ros.mpc.base import Solution
from safe_rlmpc_ros.mpc.tube.design.feedback import Feedback
from safe_rlmpc_ros.mpc.tube.design.tightening import Tightening, back_off_terms
from safe_rlmpc_ros.mpc.tube.mpc import TubeMpc

Gradient = dict[str, Array]
# The share of the tube's width that its gradient may be wrong about.
NEGLIGIBLE = 1e-6


def value_gradient(mpc: TubeMpc, solutions: Sequence[Solution]) -> Gradient:
    """Return ∇V, or ∇Q where the first input was fixed, for some feasible solutions."""
    states = np.array([solution.state for solution in solutions])
    multipliers = [
        None if solution.optimum is None else mpc.tube.multipliers(solution.optimum)
        for solution in solutions
    ]
    errors = states - mpc.parameters.x_r
    return {
        "Lambda": states[:, :, None] * states[:, None, :],
        "lambda_": states,
        "l": np.ones(len(states)),
        **_lagrangian_gradient(mpc, errors, _corrections(mpc, solutions), multipliers),
    }


def feedback_value_gradient(mpc: TubeMpc, states: Array) -> Gradient:
    """Return the gradient of |s - x_r|²_P alone, for states of shape (samples, nx)."""
    corrections = np.zeros((0, len(states), mpc.problem.system.nu))
    return _lagrangian_gradient(mpc, states - mpc.parameters.x_r, corrections, multipliers=[])


def action_gradient(mpc: TubeMpc, solutions: Sequence[Solution], directions: Array) -> Gradient:
    """Return the gradient of g'π(s), for one direction g of shape (nu,) a solution.

    Adding ε g'u_0 to the cost gives dV/dε = g'π, so this is d(∇V)/dε. While the same limits stay
    active the solution is affine in ε and ∇V is quadratic in it, so a central difference is exact.
    """
    tube = mpc.tube
    errors = np.array([s.state for s in solutions]) - mpc.parameters.x_r
    corrections = _corrections(mpc, solutions)
    slopes = directions @ tube.R  # of g'u_0 in y
    # The difference is exact for any ε. This one keeps it clear of rounding.
    sizes = (
        np.sqrt(((errors @ mpc.feedback.P) * errors).sum(axis=1))
        + np.linalg.norm(tube.whiten * tube.system.scale[-tube.system.nu :]) * 1e-3
    )
    epsilons = sizes / np.maximum(np.linalg.norm(slopes, axis=1), np.finfo(float).tiny ** 0.5)
    moves = np.zeros_like(corrections)
    multipliers_ahead: list[Array | None] = [None] * len(solutions)
    multipliers_behind: list[Array | None] = [None] * len(solutions)
    for index, solution in enumerate(solutions):
        y = np.zeros(tube.G.shape[1])
        y[: tube.system.nu] = -epsilons[index] * slopes[index] / 2
        optimum = solution.optimum
        if optimum is not None:
            # The active limits take up the part of the move that would leave them.
            outward = tube.outward_normals(optimum.sides)
            change = np.linalg.lstsq(outward.T, y, rcond=None)[0]
            y -= change @ outward
            raised = replace(optimum, multipliers=optimum.multipliers + change)
            lowered = replace(optimum, multipliers=optimum.multipliers - change)
            multipliers_ahead[index] = tube.multipliers(raised)
            multipliers_behind[index] = tube.multipliers(lowered)
        moves[:, index] = tube.corrections(y)
    ahead = _lagrangian_gradient(mpc, errors, corrections + moves, multipliers_ahead)
    behind = _lagrangian_gradient(mpc, errors, corrections - moves, multipliers_behind)
    return {name: ((ahead[name] - behind[name]).T / (2 * epsilons)).T for name in ahead}


def state_gradient(mpc: TubeMpc, solution: Solution) -> Array:
    """Return dV/ds, shape (nx,)."""
    theta = mpc.parameters
    state = solution.state
    slope = 2 * mpc.feedback.P @ (state - theta.x_r) + 2 * symmetric(theta.Lambda) @ state
    if solution.optimum is not None:
        sides = mpc.tube.multipliers(solution.optimum)
        slope += np.tensordot(sides[:, 0] - sides[:, 1], mpc.feedback.responses(mpc.tube.steps), 2)
    return slope + theta.lambda_


def width_gradient(tightening: Tightening) -> Gradient:
    """Return the gradient of c_∞ in H, M and m, with one row for each side of each limit.

    Once one corner of W maximises every later term, those sum to h_W(±f A_K^J (I - A_K)^-1).
    """
    feedback = tightening.feedback
    limits = len(tightening.sides[0])
    resolvent = np.linalg.inv(np.eye(len(feedback.A_K)) - feedback.A_K)
    directions = feedback.responses(_steps_to_last_corner(tightening, resolvent) + 1).copy()
    directions[-1] = directions[-1] @ resolvent
    slopes, M, m = _support_gradient(tightening, directions, np.ones((len(directions), 2, limits)))
    slopes[-1] = slopes[-1] @ resolvent.T
    gain = _response_gradient(feedback, slopes)
    gain -= (directions[-1] @ feedback.system.tangent.B)[:, :, None] * slopes[-1][:, :, None, :]
    rows = {"H": gain_to_weight(tightening.feedback, gain), "M": M, "m": m}
    return {name: value.reshape(2 * limits, *value.shape[2:]) for name, value in rows.items()}


def gain_to_weight(feedback: Feedback, gain_gradient: Array) -> Array:
    """Turn gradients in K, shape (..., nu, nx), into gradients in H.

    With T = [I; -K]: S dK = [0 I] dH T + B' dP A_K, and dP = A_K' dP A_K + T' dH T.
    """
    system = feedback.system
    lift = feedback.lift
    Y = np.linalg.inv(feedback.S) @ gain_gradient
    through_riccati = feedback.lyapunov_sum(symmetric(system.tangent.B @ Y @ feedback.A_K.T))
    gradient = lift @ through_riccati @ lift.T
    gradient[..., system.nx :, :] += Y @ lift.T
    return symmetric(gradient)


def _corrections(mpc: TubeMpc, solutions: Sequence[Solution]) -> Array:
    """Return every plan's v, shape (horizon, samples, nu)."""
    tube = mpc.tube
    zero = np.zeros(tube.horizon * tube.system.nu)
    ys = np.array([zero if solution.y is None else solution.y for solution in solutions])
    corrections = ys.reshape(-1, tube.system.nu) @ tube.R.T
    return corrections.reshape(len(ys), tube.horizon, -1).swapaxes(0, 1)


def _lagrangian_gradient(
    mpc: TubeMpc, errors: Array, corrections: Array, multipliers: Sequence[Array | None]
) -> Gradient:
    """Return the gradient of the Lagrangian in H, x_r, u_r, M and m, for some plans.

    Args:
        mpc: The MPC that made the plans.
        errors: Each plan's s - x_r, shape (samples, nx).
        corrections: Each plan's departures v from the feedback, shape (horizon, samples, nu).
        multipliers: For each plan, the limits' multipliers, shape (steps, 2, limits), or None if
            no limit is active.
    """
    feedback = mpc.feedback
    system = mpc.problem.system
    theta = mpc.parameters
    nx = system.nx
    lift = feedback.lift
    # Past its last correction a plan follows the feedback, whose cost P already holds.
    horizon = mpc.tube.horizon if any(sides is not None for sides in multipliers) else 0
    horizon = max(horizon, 1 + np.flatnonzero(corrections.any(axis=(1, 2))).max(initial=-1))
    path = feedback.rollout(errors, corrections[:horizon])
    stages = path[:-1] @ lift.T
    last = path[-1]
    stages[:, :, nx:] += corrections[:horizon]
    H = stages.transpose(1, 2, 0) @ stages.transpose(1, 0, 2)
    H += lift @ feedback.lyapunov_sum(last[:, :, None] * last[:, None, :]) @ lift.T
    reference = -2 * stages.sum(axis=0) @ theta.H
    reference[:, :nx] -= 2 * last @ feedback.P
    M = np.zeros((len(errors), *theta.M.shape))
    m = np.zeros((len(errors), len(theta.m)))
    for index, sides in enumerate(multipliers):
        if sides is None:
            continue
        # Term j of the tightening counts in every row after j.
        steps = 2 + np.flatnonzero(sides.any(axis=(1, 2))).max(initial=0)
        later = np.cumsum(sides[:steps][:0:-1], axis=0)[::-1]
        responses = feedback.responses(len(later))
        slopes, normals, offsets = _support_gradient(mpc.tube.tightening, responses, later)
        gain = _response_gradient(feedback, slopes).sum(axis=(0, 1))
        terminal = sides[horizon:, 0] - sides[horizon:, 1]
        if terminal.any():
            reference[index] += terminal.sum(axis=0) @ system.limit_rows
            reference[index, :nx] -= np.tensordot(terminal, feedback.responses(len(terminal)), 2)
            slopes = terminal[:, None, :, None] * last[index]
            gain += _response_gradient(feedback, slopes).sum(axis=(0, 1))
        H[index] += gain_to_weight(feedback, gain)
        M[index] = normals.sum(axis=(0, 1))
        m[index] = offsets.sum(axis=(0, 1))
    return {"H": H, "x_r": reference[:, :nx], "u_r": reference[:, nx:], "M": M, "m": m}


def _steps_to_last_corner(tightening: Tightening, resolvent: Array) -> int:
    """Return a J from which the support of the terms' sum is the sum of their supports."""
    steps = np.unique(np.geomspace(1, tightening.steps, 40).round().astype(int))
    responses = tightening.feedback.responses(tightening.steps + 1)[steps]
    back_offs = tightening.at(tightening.steps + 1)[steps]
    together = back_off_terms((responses - responses[-1]) @ resolvent, tightening.noise)[1:]
    error = np.abs(back_offs[-1] - back_offs - together)
    return int(steps[(error <= NEGLIGIBLE * np.abs(back_offs[-1])).all(axis=(1, 2)).argmax()])


def _support_gradient(
    tightening: Tightening, directions: Array, weights: Array
) -> tuple[Array, Array, Array]:
    """Return the gradients of Σ_j weights[j] h_W(±directions[j]) in each direction, M and m."""
    n = tightening.noise.dimension
    support = tightening.noise.maximise(np.stack([directions, -directions], axis=1)[..., :n])
    slopes = np.zeros((*weights.shape, directions.shape[-1]))
    slopes[..., :n] = support.point * (weights * [[1.0], [-1.0]])[..., None]
    multipliers = support.multiplier * weights[..., None]
    normals = -multipliers.transpose(1, 2, 3, 0) @ support.point.transpose(1, 2, 0, 3)
    return slopes, normals, multipliers.sum(axis=0)


def _response_gradient(feedback: Feedback, slopes: Array) -> Array:
    """Return the gradient in K of Σ_j (f A_K^j) · slopes[j], where f is a row of C - DK.

    Shapes are (steps, sides, limits, nx) in, and (sides, limits, nu, nx) out.
    """
    system = feedback.system
    adjoint = feedback.sums_ahead(slopes)
    driven = feedback.responses(len(slopes))[:-1] @ system.tangent.B
    through_loop = driven.transpose(1, 2, 0) @ adjoint[1:].transpose(1, 2, 0, 3)
    return -through_loop - system.limits.D[:, :, None] * adjoint[0][:, :, None, :]
