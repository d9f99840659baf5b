"""Fitting the MPC's value to the true cost-to-go, through Λ, λ and l."""

from dataclasses import dataclass, replace

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.learning.estimator import Batch
from safe_rlmpc_ros.mpc.base import Solution
from safe_rlmpc_ros.mpc.tube.mpc import TubeMpc
from safe_rlmpc_ros.mpc.tube.parameters import TubeParameters

# No constraint involves Λ, λ and l, so they take far longer steps than the policy does.
VALUE_RATE = 0.5
RIDGE = 0.05


@dataclass(frozen=True, eq=False)
class Differences:
    """δ = ℓ(s, a) + γ V(s+) - Q(s, a), for the transitions in which both are feasible.

    Attributes:
        kept: The indices of those transitions among the given ones.
        states: Their states s, shape (samples, nx).
        errors: Their δ, shape (samples,).
        now: The solutions that give Q(s, a).
        after: The solutions that give V(s+).
    """

    kept: Array
    states: Array
    errors: Array
    now: list[Solution]
    after: list[Solution]


def is_within_reach(mpc: TubeMpc, batch: Batch) -> bool:
    """Say whether the MPC has a plan where the batch ends or starts.

    While the controller is still on its way to θ's reference it has none, and to find that out
    is the slowest kind of solve.
    """
    return mpc.solve(batch.next_states[-1]).feasible or mpc.solve(batch.states[0]).feasible


def temporal_differences(
    mpc: TubeMpc, states: Array, actions: Array, next_states: Array, target: Array
) -> Differences | None:
    """Return the TD errors, or `None` if the MPC is feasible in no transition."""
    now = mpc.solve_each(states, actions)
    after = mpc.solve_each(next_states)
    kept = [index for index, q in enumerate(now) if q.feasible and after[index].feasible]
    if not kept:
        return None
    if len(kept) < len(now):
        now = [now[index] for index in kept]
        after = [after[index] for index in kept]
        states = states[kept]
        actions = actions[kept]
    cost = mpc.problem.cost
    errors = cost.stage(states, actions, target)
    errors += [cost.discount * v.value - q.value for q, v in zip(now, after, strict=True)]
    return Differences(kept=np.array(kept), states=states, errors=errors, now=now, after=after)


def fit_initial_cost(
    mpc: TubeMpc, states: Array, errors: Array
) -> tuple[tuple[Array, Array, float], Array]:
    """Regress TD errors on s'Λs + λ's + l.

    Slopes are measured against the batch's own spread, and curvature against the plant's scale: a
    curvature fitted to a patch of noise would be wildly wrong a little way off.

    Returns:
        A damped step in (Λ, λ, l), and the errors that the fit leaves unexplained.
    """
    count = len(states)
    scale = mpc.problem.system.scale[: states.shape[1]]
    average = np.full(count, 1 / count)
    n = len(scale)
    centre = average.dot(states)
    mean = float(average.dot(errors))
    offsets = states - centre
    centred = errors - mean
    spread = np.maximum(np.sqrt(average.dot(offsets * offsets)), 1e-6 * scale)
    curvature_unit = np.maximum(spread, 0.3 * scale)
    normalised = offsets / curvature_unit
    squares = (normalised[:, :, None] * normalised[:, None, :]).reshape(count, -1)
    mean_squares = average.dot(squares)
    features = np.concatenate([offsets / spread, squares - mean_squares], axis=1)
    weights = _ridge(features, centred, RIDGE * count)
    # Back from centred, scaled features to the coefficients of s.
    slope = weights[:n] / spread
    curvature = weights[n:].reshape(n, n) / curvature_unit / curvature_unit[:, None]
    curved_centre = curvature.dot(centre)
    constant = mean - float(mean_squares.dot(weights[n:]) + centre.dot(slope - curved_centre))
    step = (VALUE_RATE * curvature, VALUE_RATE * (slope - 2 * curved_centre), VALUE_RATE * constant)
    return step, centred - features.dot(weights)


def refitted_value(mpc: TubeMpc, batch: Batch) -> tuple[TubeParameters, float | None]:
    """Return θ after a TD step in Λ, λ and l alone, and the batch's mean absolute TD error."""
    if not is_within_reach(mpc, batch):
        return mpc.parameters, None
    differences = temporal_differences(
        mpc, batch.states, batch.actions, batch.next_states, batch.target
    )
    if differences is None:
        return mpc.parameters, None
    step, _ = fit_initial_cost(mpc, differences.states, differences.errors)
    theta = with_value_of(mpc, source=mpc, step=step)
    return theta, float(np.abs(differences.errors).mean())


def with_value_of(
    mpc: TubeMpc, source: TubeMpc, step: tuple[Array, Array, float] | None
) -> TubeParameters:
    """Return the θ of `mpc`, with Λ, λ and l that give it the value of `source` plus `step`.

    |s - x_r|²_P is part of the value, so moving x_r or H would otherwise undo what was fitted.
    """
    old = source.parameters
    new = mpc.parameters
    P_old = source.feedback.P
    P_new = mpc.feedback.P
    Px_old = P_old.dot(old.x_r)
    Px_new = P_new.dot(new.x_r)
    curvature, slope, constant = step or (0.0, 0.0, 0.0)
    return replace(
        new,
        Lambda=old.Lambda + curvature + (P_old - P_new),
        lambda_=old.lambda_ + slope - 2 * (Px_old - Px_new),
        l=old.l + constant + (old.x_r.dot(Px_old) - new.x_r.dot(Px_new)),
    )


def _ridge(features: Array, values: Array, penalty: float) -> Array:
    """Solve whichever of the primal and the dual system is smaller."""
    count, size = features.shape
    if size <= count:
        return np.linalg.solve(features.T @ features + penalty * np.eye(size), features.T @ values)
    return features.T @ np.linalg.solve(features @ features.T + penalty * np.eye(count), values)
