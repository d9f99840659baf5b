"""Step 4 for a plant that feedback holds: bound the tube for all time after the last stage.

From then on the step stays the same, so t steps later

    e(t) = A^t e(0) + Σ_{j < t} A^j (drift + F_p δp + G ξ_j + U diag(ρ) ξ'_j)

ρ depends on how large e gets, so the bound is a fixed point:

1. Find a T for which A^T is small.
2. For each t up to T, sum all that does not depend on ρ (`responses.py`).
3. Guess radii that hold for ever. They give ρ, and for t >= T they bound A^T e(t - T).
4. If the whole sum is within the guess, the guess holds, by induction on time. Otherwise raise the
   guess, and go back to 3.
"""

from dataclasses import dataclass

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.constants import DIVERGED, HINT_ROUND, INFLATION, ROUNDING, ROUNDS
from safe_rlmpc_ros.mpc.nonlinear.verification.reduction import Zonotope
from safe_rlmpc_ros.mpc.nonlinear.verification.responses import sum_responses
from safe_rlmpc_ros.mpc.nonlinear.verification.step import Step


@dataclass(frozen=True, eq=False)
class Bounds:
    """For each member of a batch, how far each of `Step.rows` may get from its value on the path.

    Attributes:
        reach: Upwards and downwards, shape (2, batch, rows). Where the tail is not bounded, it is
            only a hint at which rows are to blame.
        radii: A bound on both directions, from which ρ was found. Shape (batch, rows).
        is_bounded: Whether these are bounds, shape (batch,).
    """

    reach: Array
    radii: Array
    is_bounded: Array


def bound_tail(step: Step, drift: Array, start: Zonotope) -> Bounds:
    """Bound e for all time, by raising a guess until all that follows from it lies within it.

    Args:
        step: The held stage, with one leading axis for the batch.
        drift: How far the path moves in a step there, shape (batch, ne).
        start: e(0).
    """
    sums = sum_responses(step, drift, start)
    batch, rows, ne = step.rows.shape
    n = sums.gain.shape[3]
    radii = np.zeros((batch, rows))
    for attempt in range(ROUNDS):
        rho = step.remainder(radii)[:, None, :n, None]
        added = (sums.gain @ rho)[..., 0]
        added[:, -1] += (sums.beyond @ radii[:, :ne, None])[..., 0]
        reach = (sums.base + added).max(axis=2)
        needed = reach.max(axis=0)
        if attempt <= HINT_ROUND:
            hint = reach
        holds = (needed <= radii).all(axis=1) & sums.has_decayed
        may_converge = sums.has_decayed & (needed[:, :ne].max(axis=1) < DIVERGED)
        is_raised = may_converge & ~holds
        if not is_raised.any():
            break
        radii = np.where(is_raised[:, None], INFLATION * needed + ROUNDING, radii)
    return Bounds(np.where(holds[:, None], reach, hint), radii, is_bounded=holds)
