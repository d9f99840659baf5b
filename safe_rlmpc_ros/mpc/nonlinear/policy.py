"""The nonlinear MPC's control law: a new verified plan, or the last one, or else a recovery."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.base import Solution
from safe_rlmpc_ros.mpc.nonlinear.plan import Plan, resting_near, shifted, stopped
from safe_rlmpc_ros.mpc.nonlinear.planning.detour import Detours
from safe_rlmpc_ros.mpc.nonlinear.planning.objective import Objective
from safe_rlmpc_ros.mpc.nonlinear.planning.search import STALLING, PlanSearch, Verified
from safe_rlmpc_ros.mpc.nonlinear.recovery import EquationRecovery
from safe_rlmpc_ros.mpc.nonlinear.verification.verifier import Tube
from safe_rlmpc_ros.mpc.policy import Decision, Mode, Situation
from safe_rlmpc_ros.mpc.recovery.law import is_outside
from safe_rlmpc_ros.mpc.scaling import Line

if TYPE_CHECKING:
    from safe_rlmpc_ros.mpc.nonlinear.mpc import NonlinearMpc

# How many programs may look for a way to rest: with no plan to go by, and with one.
COLD_ROUNDS = 6
WARM_ROUNDS = 2


@dataclass(eq=False, slots=True, kw_only=True)
class NonlinearDecision(Decision):
    """A decision, with all that the next sample's search starts from.

    Attributes:
        state: The one that it was made in.
        course: The plan in scales, with this sample as its first stage.
        tube: What it was verified with `age` samples ago, or `None` in recovery.
        search: How this sample's search ended.
        braking: In recovery, the plan that only brakes and keeps the limits.
    """

    state: Array
    course: Plan
    tube: Tube | None
    age: int
    search: PlanSearch
    braking: Plan | None = None


class NonlinearPolicy:
    """Plans with the best guess at the unknowns, and verifies for all of their ranges."""

    def __init__(self, mpc: NonlinearMpc) -> None:
        self.mpc = mpc
        self._dynamics = mpc.verifier.dynamics
        self._detours = mpc.problem.derived(Detours)

    def decide(self, state: Array, situation: Situation, last: Decision | None) -> Decision:
        """Return the command for `state`, shape (nx,), one sample after `last`."""
        assert last is None or isinstance(last, NonlinearDecision)
        search = self._search(state, situation, last)
        objective, search.waypoints = self._detours.guided(
            Objective.of(self._dynamics, situation, self.mpc.parameters),
            search.x,
            None if last is None else last.search.waypoints,
            search.turn,
        )
        # A candidate is asked about the very sample that the active parameters have just decided.
        is_repeat = last is not None and last.state is state
        course = last.course if last is not None and is_repeat else self._course(search, last)
        start = course.followed(self._dynamics, search.x, search.p)
        if last is not None and last.braking is not None:
            braking = last.braking if is_repeat else last.braking.shifted()
            return self._recovering(state, search, start, braking, objective)
        if last is None:
            return self._regained(state, search, start, COLD_ROUNDS, objective)
        found = (is_repeat and search.verified(course)) or _improved(search, start, objective)
        if found:
            return self._decision(Mode.OPTIMAL, state, search, found.plan, found.tube)
        if is_repeat or not _still_holds(last, search):
            return self._regained(state, search, start, WARM_ROUNDS, None)
        if last.age and not search.is_late:
            # What a failed plan's tube took must not mislead one search after another.
            search.verified(start)
        return self._decision(Mode.BACKUP, state, search, course, last.tube, last.age + 1)

    def committed(self, state: Array, situation: Situation, last: Decision | None) -> Array:
        """Return the last plan's next command, or one that holds the plant if there is no plan."""
        assert last is None or isinstance(last, NonlinearDecision)
        search = self._search(state, situation, last)
        return self._course(search, last).action(search.x) * self._dynamics.scale[len(state) :]

    def perturbed(self, decision: Decision, action: Array, deadline: float | None) -> Decision:
        """Return the decision for `action` if the plan, started so, is verified too."""
        assert isinstance(decision, NonlinearDecision)
        points = decision.course.points.copy()
        points[0] = np.concatenate([decision.state, action]) / self._dynamics.scale
        found = replace(decision.search).verified(Plan(points, decision.course.gains))
        if found is None:
            return decision
        return self._decision(Mode.OPTIMAL, decision.state, decision.search, found.plan, found.tube)

    def catch_up(self) -> None:
        """Do nothing: it is `committed` that lets a command leave before the search."""

    def _course(self, search: PlanSearch, last: NonlinearDecision | None) -> Plan:
        """Return the plan that this sample begins with."""
        return self._holding(search) if last is None else last.course.shifted()

    def _regained(
        self,
        state: Array,
        search: PlanSearch,
        start: Plan,
        rounds: int,
        objective: Objective | None,
    ) -> Decision:
        """Decide with no guarantee to fall back on: find one, or else begin to recover."""
        if not is_outside(self.mpc.problem, state):
            decision = self._guaranteed(state, search, start, search.x, rounds, objective)
            if decision is not None:
                return decision
        recovery = EquationRecovery(search, start, [start, self._holding(search)])
        return self._recovery(state, search, recovery)

    def _recovering(
        self, state: Array, search: PlanSearch, start: Plan, braking: Plan, objective: Objective
    ) -> Decision:
        """Go on recovering, unless a guarantee can be found from the way that the plant brakes.

        Braking comes first, so that a search that fails cannot use up its time.
        """
        recovery = EquationRecovery(search, start, [braking])
        if recovery.braking is None:
            recovery = EquationRecovery(search, start, [start, self._holding(search)])
        if recovery.braking is not None and not recovery.is_outside:
            seed = recovery.shortened(recovery.braking)
            end = recovery.braking.points[-1]
            decision = self._guaranteed(state, search, seed, end, WARM_ROUNDS, objective)
            if decision is not None:
                return decision
        return self._recovery(state, search, recovery)

    def _guaranteed(
        self,
        state: Array,
        search: PlanSearch,
        start: Plan,
        place: Array,
        rounds: int,
        objective: Objective | None,
    ) -> Decision | None:
        """First find a verified plan that rests near `place`, then serve any `objective`."""
        mode = Mode.BACKUP
        found = search.verified(start)
        if found is None and search.idle:
            fixed = int(search.situation.is_committed)
            start = stopped(self._dynamics, start, fixed, search.x, search.p)
            found = search.verified(start)
        if found is None:
            if not (search.has_bounded_tube or search.is_late):
                search.fineness = len(STALLING)
            resting = Objective(self._dynamics, self._steady_near(place, search.p))
            found = search.settled(start, resting, rounds)
            if found is None:
                return None
            mode = Mode.OPTIMAL
            objective = None if search.is_late else objective
        if objective is not None and (better := _improved(search, found.plan, objective)):
            mode = Mode.OPTIMAL
            found = better
        return self._decision(mode, state, search, found.plan, found.tube)

    def _search(
        self, state: Array, situation: Situation, last: NonlinearDecision | None
    ) -> PlanSearch:
        mpc = self.mpc
        dynamics = self._dynamics
        # Until the learner answers a contradiction, the first ranges are all that is known.
        verifier = mpc.verifier
        low = mpc.parameters.low
        high = mpc.parameters.high
        if not situation.fits:
            verifier = mpc.open_verifier
            low = dynamics.equations.low
            high = dynamics.equations.high
        estimate = mpc.best_guess if situation.estimate is None else situation.estimate
        p = dynamics.scaled_unknowns(np.clip(estimate, low, high))
        x = state / dynamics.scale[: dynamics.nx]
        weights = mpc.design.weights
        back_offs = np.zeros((2, dynamics.stages, len(dynamics.names)))
        search = PlanSearch(verifier, weights, x, p, situation, back_offs)
        if last is not None:
            search.back_offs = last.search.back_offs
            search.damping = last.search.damping
            search.fineness = last.search.fineness
            search.turn = last.search.turn + 1
            search.cut = last.search.cut
            if last.state is not state:
                search.back_offs = shifted(search.back_offs.swapaxes(0, 1)).swapaxes(0, 1)
        return search

    def _steady_near(self, place: Array, p: Array, is_anywhere: bool = False) -> Array:
        """Return the steady state nearest to an x or a z, or else one that the design knows."""
        dynamics = self._dynamics
        known = self.mpc.design.points[self._nearest_known(place)]
        guess = np.concatenate([place[: dynamics.n], known[dynamics.n :]])
        point, is_steady = resting_near(dynamics, guess, p, is_anywhere)
        return point if is_steady else known

    def _nearest_known(self, place: Array) -> int:
        """Return which of the design's steady states is nearest to an x or a z."""
        nx = self._dynamics.nx
        return int(np.abs(self.mpc.design.points[:, :nx] - place[:nx]).sum(axis=1).argmin())

    def _holding(self, search: PlanSearch) -> Plan:
        """Return the plan that holds the plant where it is, even if that is beyond a limit.

        Feedback that pulled it back inside would heed no other limit.
        """
        dynamics = self._dynamics
        design = self.mpc.design
        is_anywhere = is_outside(dynamics.problem, search.x * dynamics.scale[: dynamics.nx])
        point = self._steady_near(search.x, search.p, is_anywhere)
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            gain = search.verifier.gains(point[None], design.weights, search.idle)[0]
            if np.isfinite(gain).all():
                return Plan.holding(point, gain, dynamics.stages)
        return Plan.holding(point, design.gains[self._nearest_known(point)], dynamics.stages)

    def _recovery(self, state: Array, search: PlanSearch, recovery: EquationRecovery) -> Decision:
        if recovery.braking is None:
            # The equations say nothing here, so the plant gets what would hold it nearby.
            holding = self._holding(search)
            course = braking = Plan(holding.points, np.zeros(holding.gains.shape))
        else:
            course = recovery.course()
            braking = recovery.braking_plan()
        decision = self._decision(Mode.RECOVERY, state, search, course, None)
        decision.braking = braking
        return decision

    def _decision(
        self,
        mode: Mode,
        state: Array,
        search: PlanSearch,
        course: Plan,
        tube: Tube | None,
        age: int = 0,
    ) -> NonlinearDecision:
        problem = self.mpc.problem
        scale = self._dynamics.scale
        nx = len(state)
        action = problem.limits.clip(course.action(search.x) * scale[nx:])
        points = course.points * scale
        costs = problem.cost.quadratic(points[:, :nx], points[:, nx:], self.mpc.parameters.aim)
        plan = Solution(True, action, float(costs.sum()), state, reference=points[-1])
        return NonlinearDecision(
            mode,
            action,
            None if tube is None else plan,
            self.mpc.noise,
            is_validated=tube is not None,
            remaining=float(mode is Mode.BACKUP),
            rests_on_margin=tube is not None and not tube.is_proved,
            state=state,
            course=course,
            tube=tube,
            age=age,
            search=search,
        )


def _improved(search: PlanSearch, plan: Plan, objective: Objective) -> Verified | None:
    """Return a verified plan that serves `objective` better, as `safety.filter` asks."""
    dynamics = objective.dynamics
    desired = search.situation.desired
    if desired is None:
        return search.improved(plan, objective)
    line = Line.of(dynamics.problem, search.x * dynamics.scale[: dynamics.nx], desired)
    if line is None:
        return search.improved(plan, objective)
    first = int(search.situation.is_committed)

    def nearest(command: Array) -> tuple[Array, Verified] | None:
        found = search.improved(plan, replace(objective, desired=command / line.unit))
        if found is None:
            return None
        return found.plan.points[first, dynamics.nx :] * line.unit, found

    return line.furthest(nearest)


def _still_holds(last: NonlinearDecision, search: PlanSearch) -> bool:
    """Say whether the last plan's tube covers all that has happened since it was verified."""
    has_same_noise = np.array_equal(last.search.verifier.noise, search.verifier.noise)
    return has_same_noise and search.situation.follows and search.situation.quiet > last.age
