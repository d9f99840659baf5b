"""One sample's search for a verified plan: suggest, verify, and shorten the step if that fails."""

import math
import time
from dataclasses import dataclass, replace

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.plan import Plan, stopped
from safe_rlmpc_ros.mpc.nonlinear.planning.manoeuvres import Manoeuvres
from safe_rlmpc_ros.mpc.nonlinear.planning.objective import Objective
from safe_rlmpc_ros.mpc.nonlinear.planning.planner import CLEARANCE, Planner
from safe_rlmpc_ros.mpc.nonlinear.verification.verifier import Tube, Verifier
from safe_rlmpc_ros.mpc.policy import Situation

# The next plan's tube differs from the last one's. So the planner stays this many times that
# tube from each limit.
CAUTION = 1.1
SHORTER_STEPS = (0.4, 0.1, 0.02)
# The damping falls by this factor after a full step, and rises by it for each shortening.
DAMPING_FACTOR = 4.0
LEAST_DAMPING = 1e-3
MOST_DAMPING = 1e3
# From each of these dampings on, the next finer cells are worth their time.
STALLING = (4.0, 256.0)
# Every so many samples a plant that ends standing still tries manoeuvres. One that costs less than
# this share of its plan gets this many programs to become safe.
MANOEUVRE_PERIOD = 3
WORTHWHILE = 0.95
MANOEUVRE_ROUNDS = 3
# Its tube grows for as long as it moves. Its plans are cut short to keep that to so many scales,
# but to no fewer stages than this.
WIDEST_TUBE = 0.13
FEWEST_MOVING = 4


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
        situation: For the time that is left, and whether the first command is still free.
        back_offs: What the latest tube took of each limit, shape (2, stages, nz + ng).
        damping: How short the steps are kept.
        fineness: Which of the verifier's `refinements` serves. The next sample takes these three.
        turn: Counts the samples.
        cut: By how many stages a plan that ends standing still is cut short.
        waypoints: Of any detour that the plant is on.
        latest: The last plan that was suggested, whether it is safe or not.
        has_bounded_tube: Whether the last plan that went to the verifier had one.
    """

    verifier: Verifier
    weights: Array
    x: Array
    p: Array
    situation: Situation
    back_offs: Array
    damping: float = 0.0
    fineness: int = 0
    turn: int = 0
    cut: int = 0
    waypoints: Array | None = None
    latest: Plan | None = None
    has_bounded_tube: bool = False

    @property
    def is_late(self) -> bool:
        """Whether it is too late to try once more."""
        return _is_past(self.situation.deadline) or _is_past(self.situation.last_retry)

    @property
    def idle(self) -> int:
        """For how many last stages a new plan stands still. Zero if plans end otherwise."""
        standstill = self.verifier.dynamics.standstill
        return 0 if standstill is None else standstill.stages + self.cut

    def improved(self, plan: Plan, objective: Objective) -> Verified | None:
        """Return a verified plan that serves `objective` better than `plan` does."""
        found = None if objective.desired is None else self._exact(plan, objective)
        found = found or self._stepped(plan, objective)
        if self.idle:
            if objective.desired is None and self.turn % MANOEUVRE_PERIOD == 0 and not self.is_late:
                found = self._manoeuvre(plan if found is None else found.plan, objective) or found
            self._fit_length(found is not None)
        return found

    def _fit_length(self, has_found: bool) -> None:
        dynamics = self.verifier.dynamics
        width = self.back_offs[:, -1, : dynamics.n].mean(axis=0).max()
        moving = dynamics.stages - self.idle
        if width > WIDEST_TUBE or not has_found:
            self.cut += max(min(1 + moving // 8, moving - FEWEST_MOVING), 0)
        elif width < 0.8 * WIDEST_TUBE:
            self.cut = max(self.cut - 1, 0)

    def _exact(self, plan: Plan, objective: Objective) -> Verified | None:
        """Return a verified plan whose first free input is the desired one."""
        for _ in range(2):
            suggestion = self._suggestion(plan, objective, self.damping, True)
            if suggestion is None:
                break
            found = self.verified(plan := self._moved(*suggestion))
            if found:
                self._relax()
                return found
            if self.is_late or not self.has_bounded_tube:
                break
        return None

    def _manoeuvre(self, plan: Plan, objective: Objective) -> Verified | None:
        """Return a verified plan of another shape altogether, if one is clearly cheaper."""
        judge = Manoeuvres(objective, self.x, self.p, np.full_like(self.back_offs, CLEARANCE))
        drawn = judge.best_drawn(plan, int(self.situation.is_committed), self.idle, self.turn)
        ceiling = WORTHWHILE * judge.merit(plan.points)
        trial = replace(self)
        if not judge.merit(drawn.points) < ceiling:
            return None
        drawn = Plan(drawn.points, self.verifier.gains(drawn.points, self.weights, self.idle))
        found = trial.verified(drawn) or trial.settled(drawn, objective, MANOEUVRE_ROUNDS)
        if found is None or not judge.merit(found.plan.points) < ceiling:
            return None
        self.back_offs = trial.back_offs
        self.damping = 0.0
        return found

    def _relax(self) -> None:
        if self.damping > LEAST_DAMPING:
            self.damping /= DAMPING_FACTOR
        else:
            self.damping = 0.0
            self.fineness = 0

    def _stepped(self, plan: Plan, objective: Objective) -> Verified | None:
        """Return the planner's step from `plan`, as far as it can be verified."""
        suggestion = self._suggestion(plan, objective, self.damping)
        if suggestion is None:
            return None
        start, step = suggestion
        found = self.verified(full := self._moved(start, step))
        if found:
            self._relax()
            return found
        # The failed plan's tube and path show what the first program could not know.
        may_retry = self.has_bounded_tube and not self.is_late
        second = self._suggestion(full, objective, self.damping) if may_retry else None
        if second and (found := self.verified(self._moved(*second))):
            return found
        # Without time for shorter steps, the next sample's first one has to be short enough.
        self.damping = max(self.damping, LEAST_DAMPING) * (DAMPING_FACTOR if self.is_late else 1)
        for share in SHORTER_STEPS:
            self.damping = min(DAMPING_FACTOR * self.damping, MOST_DAMPING)
            if self.is_late:
                break
            found = self.verified(self._moved(start, share * step))
            if found:
                return found
        return None

    def settled(self, plan: Plan, objective: Objective, rounds: int) -> Verified | None:
        """Return a verified plan for `objective`, from one that may be far from safe."""
        for _ in range(rounds):
            suggestion = self._suggestion(plan, objective, LEAST_DAMPING)
            if suggestion is None:
                break
            start, step = suggestion
            plan = self._moved(start, step / max(1.0, np.abs(step[:, : len(self.x)]).max() / 2))
            found = self.verified(plan)
            if found or self.is_late:
                return found
        return None

    def verified(self, plan: Plan) -> Verified | None:
        """Return `plan` with its tube if that is safe, and note what the tube takes either way."""
        dynamics = self.verifier.dynamics
        tube = self.verifier.refinements[self.fineness].tube(self.x, plan)
        self.has_bounded_tube = tube is not None
        if tube is None:
            self.fineness = max(self.fineness, sum(self.damping >= each for each in STALLING))
            return None
        values = plan.points
        if dynamics.ng:
            g = dynamics.value(dynamics.arguments(values, self.p))[:, dynamics.n :]
            values = np.concatenate([values, g], axis=1)
        if math.isfinite(values.sum()):
            self.back_offs = np.array([tube.extent[0] - values, values - tube.extent[1]])
        return Verified(plan, tube) if tube.is_safe else None

    def _suggestion(
        self, plan: Plan, objective: Objective, damping: float, is_exact: bool = False
    ) -> tuple[Plan, Array] | None:
        if _is_past(self.situation.deadline):
            return None
        widths = self.back_offs[0] + self.back_offs[1]
        back_offs = self.back_offs + ((CAUTION - 1) / 2 * widths + CLEARANCE)
        back_offs[:, 0] = CLEARANCE
        dynamics = self.verifier.dynamics
        fixed = int(self.situation.is_committed)
        if self.cut:
            plan = stopped(dynamics, plan, dynamics.stages - self.idle, self.x, self.p)
        if objective.desired is not None:
            # No feedback changes the desired command, so it has no tube.
            back_offs[:, fixed, dynamics.nx : dynamics.nz] = CLEARANCE
        with np.errstate(all="ignore"):
            try:
                planner = Planner(
                    self.verifier, plan.points, self.p, self.weights, fixed, self.idle, objective
                )
            except np.linalg.LinAlgError:
                return None
            step = planner.step(back_offs, damping, self.situation.deadline, is_exact)
        if step is None or not math.isfinite(step.sum()):
            return None
        if dynamics.standstill is not None and objective.desired is None:
            step *= Manoeuvres(objective, self.x, self.p, back_offs).best_share(planner.plan, step)
        return planner.plan, step

    def _moved(self, plan: Plan, step: Array) -> Plan:
        moved = Plan(plan.points + step, plan.gains)
        self.latest = moved.followed(self.verifier.dynamics, self.x, self.p)
        return self.latest


def _is_past(moment: float | None) -> bool:
    return moment is not None and time.perf_counter() > moment
