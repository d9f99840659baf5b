"""The nonlinear MPC's control law: a new verified plan, or the last one, or else a recovery."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.base import Solution
from safe_rlmpc_ros.mpc.nonlinear.detour import Detours
from safe_rlmpc_ros.mpc.nonlinear.objective import Objective
from safe_rlmpc_ros.mpc.nonlinear.plan import Plan, resting_near, shifted, stopped
from safe_rlmpc_ros.mpc.nonlinear.search import STALLING, PlanSearch
from safe_rlmpc_ros.mpc.nonlinear.verifier import Tube
from safe_rlmpc_ros.mpc.policy import Decision, Situation

if TYPE_CHECKING:
    from safe_rlmpc_ros.mpc.nonlinear.mpc import NonlinearMpc

# How many programs may look for a way to rest: with no plan to go by, and with one.
COLD_ROUNDS, WARM_ROUNDS = 6, 2


@dataclass(eq=False, slots=True, kw_only=True)
class NonlinearDecision(Decision):
    """A decision, with all that the next sample's search starts from.

    Attributes:
        state: The one that it was made in.
        course: The plan in scales, with this sample as its first stage.
        tube: What it was verified with `age` samples ago, or `None` in recovery.
        search: How this sample's search ended.
        refuge: In recovery, the steady state that it heads for.
    """

    state: Array
    course: Plan
    tube: Tube | None
    age: int
    search: PlanSearch
    refuge: Array | None = None


class NonlinearPolicy:
    """Plans with the best guess at the unknowns, and verifies for all of their ranges."""

    def __init__(self, mpc: NonlinearMpc) -> None:
        self.mpc, self._dynamics = mpc, mpc.verifier.dynamics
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
        if last is None or last.tube is None:
            return self._regained(state, search, start, last, objective)
        if found := (is_repeat and search.verified(course)) or search.improved(start, objective):
            return self._decision("optimal", state, search, found.plan, found.tube)
        if is_repeat or not _still_holds(last, search):
            return self._regained(state, search, start, last, None)
        if last.age and not search.is_late:
            # What a failed plan's tube took must not mislead one search after another.
            search.verified(start)
        return self._decision("backup", state, search, course, last.tube, last.age + 1)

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
        return self._decision("optimal", decision.state, decision.search, found.plan, found.tube)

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
        last: NonlinearDecision | None,
        objective: Objective | None,
    ) -> Decision:
        """Decide with no guarantee to fall back on: first find one, then serve any `objective`."""
        mode, found = "backup", search.verified(start)
        if found is None and search.idle:
            fixed = int(search.situation.is_committed)
            start = stopped(self._dynamics, start, fixed, search.x, search.p)
            found = search.verified(start)
        if found is None:
            if not (search.has_bounded_tube or search.is_late):
                search.fineness = len(STALLING)
            refuge = self._refuge(search) if last is None or last.refuge is None else last.refuge
            rounds = COLD_ROUNDS if last is None else WARM_ROUNDS
            if (found := search.settled(start, Objective(self._dynamics, refuge), rounds)) is None:
                return self._recovery(state, search, start, refuge)
            mode, objective = "optimal", None if search.is_late else objective
        if objective is not None and (better := search.improved(found.plan, objective)):
            mode, found = "optimal", better
        return self._decision(mode, state, search, found.plan, found.tube)

    def _search(
        self, state: Array, situation: Situation, last: NonlinearDecision | None
    ) -> PlanSearch:
        mpc, dynamics = self.mpc, self._dynamics
        # Until the learner answers a contradiction, the first ranges are all that is known.
        verifier, low, high = mpc.verifier, mpc.parameters.low, mpc.parameters.high
        if not situation.fits:
            verifier, low, high = mpc.open_verifier, dynamics.equations.low, dynamics.equations.high
        estimate = mpc.best_guess if situation.estimate is None else situation.estimate
        p = dynamics.scaled_unknowns(np.clip(estimate, low, high))
        x, weights = state / dynamics.scale[: dynamics.nx], mpc.design.weights
        back_offs = np.zeros((2, dynamics.stages, len(dynamics.names)))
        search = PlanSearch(verifier, weights, x, p, situation, back_offs)
        if last is not None:
            search.back_offs, search.damping = last.search.back_offs, last.search.damping
            search.fineness, search.turn = last.search.fineness, last.search.turn + 1
            search.cut = last.search.cut
            if last.state is not state:
                search.back_offs = shifted(search.back_offs.swapaxes(0, 1)).swapaxes(0, 1)
        return search

    def _refuge(self, search: PlanSearch) -> Array:
        """Return the steady state nearest to the plant, or else one that the design knows."""
        dynamics, points = self._dynamics, self.mpc.design.points
        known = points[np.abs(points[:, : dynamics.nx] - search.x).sum(axis=1).argmin()]
        guess = np.concatenate([search.x[: dynamics.n], known[dynamics.n :]])
        point, is_steady = resting_near(dynamics, guess, search.p)
        return point if is_steady else known

    def _holding(self, search: PlanSearch) -> Plan:
        dynamics, design, point = self._dynamics, self.mpc.design, self._refuge(search)
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            gain = search.verifier.gains(point[None], design.weights, search.idle)[0]
            if np.isfinite(gain).all():
                return Plan.holding(point, gain, dynamics.stages)
        return Plan.holding(design.points[0], design.gains[0], dynamics.stages)

    def _recovery(self, state: Array, search: PlanSearch, start: Plan, refuge: Array) -> Decision:
        course = search.latest or start
        if not np.abs(course.points - refuge).max() < 1e3:
            course = self._holding(search)
        decision = self._decision("recovery", state, search, course, None)
        decision.refuge = refuge
        return decision

    def _decision(
        self,
        mode: str,
        state: Array,
        search: PlanSearch,
        course: Plan,
        tube: Tube | None,
        age: int = 0,
    ) -> NonlinearDecision:
        problem, scale, nx = self.mpc.problem, self._dynamics.scale, len(state)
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
            remaining=float(mode == "backup"),
            rests_on_margin=tube is not None and not tube.is_proved,
            state=state,
            course=course,
            tube=tube,
            age=age,
            search=search,
        )


def _still_holds(last: NonlinearDecision, search: PlanSearch) -> bool:
    """Say whether the last plan's tube covers all that has happened since it was verified."""
    has_same_noise = np.array_equal(last.search.verifier.noise, search.verifier.noise)
    return has_same_noise and search.situation.follows and search.situation.quiet > last.age
