"""One sample's search for a verified plan: suggest, verify, and shorten the step if that fails."""

import time
from dataclasses import dataclass

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.plan import Plan
from safe_rlmpc_ros.mpc.nonlinear.planner import Planner
from safe_rlmpc_ros.mpc.nonlinear.verifier import Tube, Verifier

# The next plan's tube differs from the last one's. So the planner stays this many times that
# tube, and this many scales more, from each limit.
CAUTION, CLEARANCE = 1.1, 2e-4
SHORTER_STEPS = (0.4, 0.1, 0.02)
# The damping falls by this factor after a full step, and rises by it for each shortening.
DAMPING_FACTOR, LEAST_DAMPING, MOST_DAMPING = 4.0, 1e-3, 1e3
# From this damping on, finer cells are worth their time.
STALLING = 1.0


@dataclass(frozen=True, eq=False)
class Verified:
    """A plan, and the tube that shows it to be safe."""

    plan: Plan
    tube: Tube


@dataclass
class PlanSearch:
    """The search in one state x, with p as the best guess at the unknowns.

    Attributes:
        weights: For the tube's feedback.
        deadline: With `last_retry`, as in `Situation`.
        back_offs: What the latest tube took of each limit, shape (2, stages, nz + ng).
        damping: How short the steps are kept. Both go on to the next sample.
        latest: The last plan that was suggested, whether it is safe or not.
    """

    verifier: Verifier
    weights: Array
    x: Array
    p: Array
    deadline: float | None
    last_retry: float | None
    back_offs: Array
    damping: float
    latest: Plan | None = None
    _has_new_tube: bool = False

    def improved(self, plan: Plan, target: Array) -> Verified | None:
        """Return a verified plan that is nearer to the z `target` than `plan` is."""
        if (suggestion := self._suggestion(plan, target, self.damping)) is None:
            return None
        start, step = suggestion
        if found := self.verified(full := self._moved(start, step)):
            self.damping *= (self.damping > LEAST_DAMPING) / DAMPING_FACTOR
            return found
        # The failed plan's tube and path show what the first program could not know.
        may_retry = self._has_new_tube and not _is_past(self.last_retry)
        second = self._suggestion(full, target, self.damping) if may_retry else None
        if second and (found := self.verified(self._moved(*second))):
            return found
        for share in SHORTER_STEPS:
            self.damping = min(DAMPING_FACTOR * max(self.damping, LEAST_DAMPING), MOST_DAMPING)
            if _is_past(self.deadline) or _is_past(self.last_retry):
                break
            if found := self.verified(self._moved(start, share * step)):
                return found
        return None

    def settled(self, plan: Plan, point: Array, rounds: int) -> Verified | None:
        """Return a verified plan that comes to rest near `point`, from one that may be far off."""
        for _ in range(rounds):
            if (suggestion := self._suggestion(plan, point, LEAST_DAMPING)) is None:
                break
            start, step = suggestion
            plan = self._moved(start, step / max(1.0, np.abs(step[:, : len(self.x)]).max() / 2))
            if found := self.verified(plan):
                return found
        return None

    def verified(self, plan: Plan) -> Verified | None:
        """Return `plan` with its tube if that is safe, and note what the tube takes either way."""
        dynamics, tube = self.verifier.dynamics, self.verifier.tube(self.x, plan)
        is_unbounded = tube is None or not tube.is_bounded.all()
        if is_unbounded and self.damping >= STALLING and (finer := self.verifier.finer):
            tube = finer.tube(self.x, plan)
        self._has_new_tube = tube is not None
        if tube is None:
            return None
        g = dynamics.value(dynamics.arguments(plan.points, self.p))[:, dynamics.n :]
        values = np.hstack([plan.points, g])
        if np.isfinite(values).all():
            self.back_offs = np.array([tube.extent[0] - values, values - tube.extent[1]])
        return Verified(plan, tube) if tube.is_safe else None

    def _suggestion(self, plan: Plan, target: Array, damping: float) -> tuple[Plan, Array] | None:
        if _is_past(self.deadline):
            return None
        back_offs = self.back_offs + (CAUTION - 1) * self.back_offs.mean(axis=0) + CLEARANCE
        back_offs[:, 0] = CLEARANCE
        with np.errstate(all="ignore"):
            try:
                planner = Planner(self.verifier.dynamics, plan.points, self.p, self.weights)
            except np.linalg.LinAlgError:
                return None
            step = planner.step(target, back_offs, damping, self.deadline)
        return None if step is None or not np.isfinite(step).all() else (planner.plan, step)

    def _moved(self, plan: Plan, step: Array) -> Plan:
        moved = Plan(plan.points + step, plan.gains)
        self.latest = moved.followed(self.verifier.dynamics, self.x, self.p)
        return self.latest


def _is_past(moment: float | None) -> bool:
    return moment is not None and time.perf_counter() > moment
