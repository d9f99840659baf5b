"""The nonlinear family's learning step: narrow the ranges, or reopen them."""

from dataclasses import replace

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ParameterError
from safe_rlmpc_ros.learning.estimator import Batch
from safe_rlmpc_ros.mpc.nonlinear.learning.membership import consistent_ranges
from safe_rlmpc_ros.mpc.nonlinear.mpc import NonlinearMpc
from safe_rlmpc_ros.mpc.nonlinear.parameters import NonlinearParameters
from safe_rlmpc_ros.problem.equations.model import Equations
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
        found = _consistent(mpc, batch)
        if found is None:
            is_open = (theta.low == equations.low).all() and (theta.high == equations.high).all()
            return theta if is_open else reopened(theta, equations, theta.epoch + 1), None
        share = min(NARROWEST * 2.0 ** min(theta.epoch, 10), NARROWEST_AT_LAST)
        half = (0.5 + PADDING) * (found[1] - found[0])
        half = np.maximum(half, share * (equations.high - equations.low) / 2)
        middle = sum(found) / 2
        low, high = np.maximum(middle - half, theta.low), np.minimum(middle + half, theta.high)
        pays = high - low < WORTHWHILE * (theta.high - theta.low)
        low, high = np.where(pays, low, theta.low), np.where(pays, high, theta.high)
        return replace(theta, low=low, high=high), None


def reopened(theta: NonlinearParameters, equations: Equations, epoch: int) -> NonlinearParameters:
    """Return θ with the first ranges. No data says which unknown it was that changed."""
    return replace(theta, low=equations.low, high=equations.high, reopenings=epoch)


def require_refuted(theta: NonlinearParameters, parent: NonlinearMpc, batch: Batch | None) -> None:
    """Raise `ParameterError` unless `batch` rules out all that θ cuts off its parent's ranges."""
    low, high = parent.parameters.low, parent.parameters.high
    if (theta.low <= low).all() and (theta.high >= high).all():
        return
    found = None if batch is None else _consistent(parent, batch)
    if found is not None:
        low, high = found
    unknowns = parent.verifier.dynamics.equations.unknowns
    is_lost = (theta.low > low) | (theta.high < high)
    if is_lost.any():
        i = int(is_lost.argmax())
        raise ParameterError(
            f"{unknowns[i].name} would narrow to [{theta.low[i]:.6g}, {theta.high[i]:.6g}], but "
            f"the transitions allow [{low[i]:.6g}, {high[i]:.6g}]"
        )


def _consistent(mpc: NonlinearMpc, batch: Batch) -> tuple[Array, Array] | None:
    theta = mpc.parameters
    verifier = mpc.verifier
    return consistent_ranges(
        verifier.dynamics, batch, theta.low, theta.high, verifier.noise, mpc.design.counts
    )
