"""The nonlinear family's learning step: narrow the ranges, or reopen them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ParameterError
from safe_rlmpc_ros.learning.estimator import Batch
from safe_rlmpc_ros.mpc.nonlinear.learning.membership import Ranges, consistent_ranges, may_explain
from safe_rlmpc_ros.mpc.nonlinear.mpc import NonlinearMpc
from safe_rlmpc_ros.mpc.nonlinear.parameters import NonlinearParameters
from safe_rlmpc_ros.problem.equations.model import Equations
from safe_rlmpc_ros.problem.model import Unknown
from safe_rlmpc_ros.sets.evidence import Evidence

# No range gets narrower than this share of its first width. It doubles at each reopening, up to
# the second share, so that a model which is slightly wrong is not contradicted again and again.
NARROWEST = 0.01
NARROWEST_AT_LAST = 0.16
# A new range is padded by this share of its width, so that the supervisor can prove it too, from
# transitions that are not quite the same.
PADDING = 0.05
# A range changes only if it shrinks to this share, since each change passes the gate.
WORTHWHILE = 0.9


class NarrowingStep:
    """Set membership on one batch at a time. All that it keeps of earlier ones is θ's ranges."""

    def improve(
        self, mpc: NonlinearMpc, batch: Batch, evidence: Evidence
    ) -> tuple[NonlinearParameters, None]:
        """Return θ with ranges around every p that explains the batch."""
        theta = mpc.parameters
        equations = mpc.verifier.dynamics.equations
        if equations.changes.all():
            return theta, None
        can_narrow = WORTHWHILE * (theta.high - theta.low) > least_widths(theta, equations)
        middle = (theta.low + theta.high) / 2
        # All that is left to find is a contradiction, and one value that fits shows there is none.
        is_settled = not (can_narrow & ~equations.changes).any()
        if is_settled and may_explain(mpc.verifier.dynamics, batch, middle, mpc.verifier.noise):
            return theta, None
        return narrowed(theta, equations, _consistent(mpc, batch)), None


def least_widths(theta: NonlinearParameters, equations: Equations) -> Array:
    """Return the width below which no range is narrowed, shape (unknowns,)."""
    share = min(NARROWEST * 2.0 ** min(theta.epoch, 10), NARROWEST_AT_LAST)
    return share * (equations.high - equations.low)


def narrowed(
    theta: NonlinearParameters, equations: Equations, found: Ranges | None
) -> NonlinearParameters:
    """Return θ with ranges around those that were `found`, or reopened if there are none."""
    if found is None:
        is_open = (theta.low == equations.low).all() and (theta.high == equations.high).all()
        return theta if is_open else reopened(theta, equations, theta.epoch + 1)
    half = np.maximum((0.5 + PADDING) * (found[1] - found[0]), least_widths(theta, equations) / 2)
    middle = (found[0] + found[1]) / 2
    low = np.maximum(middle - half, theta.low)
    high = np.minimum(middle + half, theta.high)
    pays = high - low < WORTHWHILE * (theta.high - theta.low)
    return replace(theta, low=np.where(pays, low, theta.low), high=np.where(pays, high, theta.high))


def reopened(theta: NonlinearParameters, equations: Equations, epoch: int) -> NonlinearParameters:
    """Return θ with the first ranges. No data says which unknown it was that changed."""
    return replace(theta, low=equations.low, high=equations.high, reopenings=epoch)


def require_refuted(theta: NonlinearParameters, parent: NonlinearMpc, batch: Batch | None) -> None:
    """Raise `ParameterError` unless `batch` rules out all that θ cuts off its parent's ranges."""
    low, high = parent.parameters.low, parent.parameters.high
    if (theta.low <= low).all() and (theta.high >= high).all():
        return
    found = None if batch is None else _consistent(parent, batch)
    require_around(theta, parent.problem.model.unknowns, found or (low, high))


def require_around(
    theta: NonlinearParameters, unknowns: Sequence[Unknown], allowed: Ranges
) -> None:
    """Raise `ParameterError` unless θ's ranges hold those that the transitions allow."""
    low, high = allowed
    is_lost = (theta.low > low) | (theta.high < high)
    if is_lost.any():
        i = int(is_lost.argmax())
        raise ParameterError(
            f"{unknowns[i].name} would narrow to [{theta.low[i]:.6g}, {theta.high[i]:.6g}], but "
            f"the transitions allow [{low[i]:.6g}, {high[i]:.6g}]"
        )


def _consistent(mpc: NonlinearMpc, batch: Batch) -> Ranges | None:
    theta = mpc.parameters
    verifier = mpc.verifier
    return consistent_ranges(
        verifier.dynamics, batch, theta.low, theta.high, verifier.noise, mpc.design.counts
    )
