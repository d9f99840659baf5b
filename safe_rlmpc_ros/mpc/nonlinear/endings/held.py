"""The ending of a plant that feedback can hold: the last stage's law goes on for ever."""

import math

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.constants import DIVERGED
from safe_rlmpc_ros.mpc.nonlinear.endings.ending import Ending
from safe_rlmpc_ros.mpc.nonlinear.model.cells import Cells
from safe_rlmpc_ros.mpc.nonlinear.model.dynamics import Dynamics
from safe_rlmpc_ros.mpc.nonlinear.plan import Plan
from safe_rlmpc_ros.mpc.nonlinear.verification.extent import Extent, Propagation, extent_of

NEWTON_STEPS = 12
# In the search for a steady state, an input moves this many times as readily as a state.
INPUT_EASE = 30.0
# In scales: a point that drifts by less in a sample is steady.
STEADY = 1e-9
# A plan must come to rest where a trajectory need not, so its last stage counts only this much.
LAST_SHARE = 0.02
# In m/s. Disturbances never let such a plant be quite still. It counts as at rest once the law is
# that of the last stage, and no part of the body at the middle of the tube moves faster than this.
RESTING_SPEED = 0.05


class HeldByFeedback(Ending):
    """The tube after the horizon is bounded by the fixed point of `verification/tail.py`."""

    needs_feedback_at_rest = True

    def __init__(self, dynamics: Dynamics) -> None:
        super().__init__(dynamics)
        self.braking_stages = dynamics.stages - 1
        second_half = np.maximum(np.linspace(-1, 1, dynamics.stages + 1), 0.0)
        self.trajectory_counts = LAST_SHARE**second_half

    def propagation(self, plan: Plan) -> Propagation:
        """Return the tail's fixed point, which any plan may be tried with."""
        return Propagation()

    def moving_samples(self, plan: Plan, extent: Array) -> float:
        """Return when the plan only holds its last point, and the tube has settled there."""
        dynamics = self.dynamics
        body = dynamics.problem.body
        assert body is not None
        # The last box is all later time, so it is no step of the path.
        middle = extent[:, :-1, : dynamics.n].mean(axis=0) * dynamics.scale[: dynamics.n]
        steps = np.linalg.norm(np.diff(body.corners(middle), axis=0), axis=2).max(axis=1)
        is_fast = steps > RESTING_SPEED * dynamics.problem.sample_time
        if not len(is_fast) or is_fast[-1]:
            return math.inf
        has_other_point = (plan.points != plan.points[-1]).any(axis=1)
        is_moving = has_other_point | (plan.gains != plan.gains[-1]).any(axis=(1, 2))
        is_moving[: len(is_fast)] |= is_fast
        return float(np.flatnonzero(is_moving).max(initial=-1) + 1)

    def extent_at_rest(
        self, cells: Cells, noise: Array, points: Array, gains: Array, how: Propagation
    ) -> Extent | None:
        """Let each cell settle under each point's feedback, and bound the tail from there."""
        dynamics = self.dynamics
        paths = dynamics.rollout(
            points[:, : dynamics.nx],
            points=np.repeat(points[:, None], dynamics.stages, axis=1),
            gains=np.repeat(gains[:, None], dynamics.stages, axis=1),
            p=cells.centres[:, None],
        )
        settled = paths[:, :, -1]
        # A cell that runs away still leaves the other points their say.
        is_near = np.abs(settled - points).max(axis=2, keepdims=True) < DIVERGED
        settled = np.where(is_near, settled, points)
        return extent_of(dynamics, cells, noise, paths=settled, gains=gains, how=how)

    def resting_near(self, z: Array, p: Array, bounds: Array) -> tuple[Array, bool]:
        """Find it by Newton's method. The equations must have a slope there, for the feedback."""
        return self._by_newton(z, p, bounds, needs_slope=True)

    def resting_anywhere(self, z: Array, p: Array, bounds: Array) -> tuple[Array, bool]:
        """Find it by Newton's method. Past a limit, the equations may have no slope."""
        return self._by_newton(z, p, self._without_state_limits(bounds), needs_slope=False)

    def _by_newton(
        self, z: Array, p: Array, bounds: Array, needs_slope: bool
    ) -> tuple[Array, bool]:
        dynamics = self.dynamics
        upper, lower = bounds
        ease = np.where(np.arange(dynamics.nz) < dynamics.n, 1.0, INPUT_EASE)
        z = np.clip(z, lower, upper)
        for _ in range(NEWTON_STEPS):
            y, slope = dynamics.tangent(dynamics.arguments(z, p))
            drift = dynamics.drift(z, y)
            is_smooth = np.isfinite(slope).all() and np.isfinite(drift).all()
            if np.abs(drift).max() < STEADY and (is_smooth or not needs_slope):
                return z, True
            if not is_smooth:
                break
            rows = dynamics.transition(slope) - np.eye(dynamics.nx, dynamics.nz)
            move = -ease * np.linalg.lstsq(rows * ease, drift, rcond=1e-9)[0]
            # What is on a bound and would cross it stays, and the rest makes up for that.
            is_blocked = ((z >= upper) & (move > 0)) | ((z <= lower) & (move < 0))
            free = ease * ~is_blocked
            move = -free * np.linalg.lstsq(rows * free, drift, rcond=1e-9)[0]
            z = np.clip(z + move / max(1.0, np.abs(move / ease).max()), lower, upper)
        return z, False
