"""Steady states that leave room for the tube, and the long-run cost of sitting at one."""

from __future__ import annotations

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ParameterError
from safe_rlmpc_ros.mpc.feedback import Feedback
from safe_rlmpc_ros.mpc.qp import LeastNormQp, SolverOptions
from safe_rlmpc_ros.mpc.tightening import Tightening
from safe_rlmpc_ros.problem.system import System
from safe_rlmpc_ros.sets.evidence import Evidence

SIGNIFICANT_STANDARD_ERRORS = 4.0


def steady_error(system: System, reference: Array) -> float:
    """Return |(A - I) x_r + B u_r + offset| as a share of the terms that make it up."""
    error = system.steady_rows.dot(reference) + system.model.offset
    size = system.scale[: system.nx] + 1e-4 * abs(system.steady_rows).dot(abs(reference))
    return float(max(map(abs, (error / size).tolist())))


def nearest_steady_state(system: System, point: Array, stiffness: Array | float = 1.0) -> Array:
    """Return the steady state (x, u) nearest to `point`. Stiffer entries move less."""
    unit, rows = system.scale / stiffness, system.scale[: system.nx]
    matrix = system.steady_rows * unit / rows[:, None]
    for _ in range(2):
        error = system.steady_rows @ point + system.model.offset
        if (np.abs(error) <= 1e-15 * rows).all():
            return point
        point = point - unit * np.linalg.lstsq(matrix, error / rows, rcond=1e-13)[0]
    if steady_error(system, point) > 1e-10:
        raise ParameterError("no input balances the model's offset, so it has no steady state")
    return point


def admissible_reference(tightening: Tightening, start: Array, goal: Array, weight: Array) -> Array:
    """Return the steady state with room for the tube that minimises |(x, u) - goal|²_weight.

    Args:
        tightening: The tube to make room for.
        start: Any steady state. Where `weight` is indifferent, the result stays near it.
        goal: Shape (nx + nu,).
        weight: Positive semidefinite, shape (nx + nu, nx + nu).

    Raises:
        ParameterError: If the tube fits around no steady state.
    """
    system = tightening.problem.system
    basis = system.steady_basis
    curvature = basis.T @ weight @ basis
    tie_break = 1e-9 * (np.trace(curvature) or 1.0) * np.eye(len(curvature))
    whitened = basis @ np.linalg.inv(np.linalg.cholesky(curvature + tie_break)).T
    rows = system.limit_rows @ whitened / system.limit_scale[:, None]
    program = LeastNormQp(rows, SolverOptions())
    free = start + whitened @ (whitened.T @ weight @ (goal - start))
    # A tube that barely fits is better than none, so the clearance gives way first.
    for share in (1.0, 0.1):
        spare = tightening.room(free) - tightening.width - share * tightening.clearance
        if optimum := program.solve(-(spare / system.limit_scale).ravel()):
            return nearest_steady_state(system, free + whitened @ optimum.y)
    raise ParameterError(_why_no_reference(tightening, start))


def nearest_admissible(tightening: Tightening, reference: Array) -> Array:
    """Return `reference` if it leaves the tube room, or else the nearest steady state that does."""
    if (tightening.room(reference) >= tightening.width + 0.5 * tightening.clearance).all():
        return reference
    distance = np.diag(tightening.problem.system.scale**-2.0)
    return admissible_reference(tightening, reference, reference, distance)


def best_reference(tightening: Tightening, start: Array, target: Array, bias: Array) -> Array:
    """Return the admissible steady state of least long-run cost, for noise with mean `bias`."""
    system = tightening.problem.system
    goal = system.target(target) - tightening.feedback.lift @ settled_error(
        tightening.feedback, bias
    )
    return admissible_reference(tightening, start, goal, system.weight)


def noise_moments(tightening: Tightening, evidence: Evidence) -> tuple[Array, Array]:
    """Return the mean and the covariance of w, shapes (nx,) and (nx, nx).

    Chasing a mean that is only sampling error would raise the cost, so such entries count as zero.
    """
    system = tightening.problem.system
    if evidence.count < 2:
        mean, covariance = np.zeros(system.measured), np.diag(tightening.noise.radius**2 / 3)
    else:
        covariance = evidence.covariance
        doubt = SIGNIFICANT_STANDARD_ERRORS * np.sqrt(np.diag(covariance) / evidence.count)
        mean = np.where(np.abs(evidence.mean) > doubt, evidence.mean, 0.0)
    pending = system.nx - system.measured
    return (
        (np.pad(mean, (0, pending)), np.pad(covariance, (0, pending)))
        if pending
        else (mean, covariance)
    )


def settled_error(feedback: Feedback, bias: Array) -> Array:
    """Return the long-run mean of x - x_r, which is (I - A_K)^-1 times the mean of w."""
    return np.linalg.solve(np.eye(len(bias)) - feedback.A_K, bias) if bias.any() else bias


def long_run_cost(
    feedback: Feedback, reference: Array, target: Array, moments: tuple[Array, Array]
) -> float:
    """Return the mean stage cost once the closed loop has settled.

    The state converges to the minimal invariant set, where no limit is active and the MPC is its
    feedback. So J = |mean of (x, u) - target|²_weight + tr(weight · covariance of (x, u)).
    """
    system, (mean, covariance) = feedback.system, moments
    miss = reference + feedback.lift @ settled_error(feedback, mean) - system.target(target)
    return float(miss.dot(system.weight).dot(miss) + np.vdot(feedback.true_cost_to_go, covariance))


def _why_no_reference(tightening: Tightening, reference: Array) -> str:
    system = tightening.problem.system
    ranges, needs = tightening.sides.sum(axis=0), tightening.width.sum(axis=0)
    row = int((needs / ranges).argmax())
    if needs[row] >= ranges[row]:
        return (
            f"the tube needs {needs[row]:.4g} of {system.limits.names[row]}'s range of "
            f"{ranges[row]:.4g}, which is {needs[row] - ranges[row]:.4g} too much, so no safe plan "
            "exists."
        )
    try:
        tightening.require_room(reference)
    except ParameterError as error:
        return f"no steady state leaves room for the tube. At the nearest try, {error}"
    return "no steady state leaves enough room for the tube."
