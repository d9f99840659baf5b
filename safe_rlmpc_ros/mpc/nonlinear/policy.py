"""The nonlinear MPC's control law. Each sample's command comes from the first of these that exists:

1. A new plan that the verifier has passed (`optimal`).
2. The last verified plan, one stage on, if its tube still holds the plant (`backup`).
3. A verified plan that only comes to rest nearby.
4. Recovery, which guarantees nothing.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.base import Solution
from safe_rlmpc_ros.mpc.nonlinear.decision import EquationMpc, NonlinearDecision
from safe_rlmpc_ros.mpc.nonlinear.model.constraints import Constraints
from safe_rlmpc_ros.mpc.nonlinear.plan import Plan
from safe_rlmpc_ros.mpc.nonlinear.planning.detour import Detours
from safe_rlmpc_ros.mpc.nonlinear.planning.objective import Objective
from safe_rlmpc_ros.mpc.nonlinear.planning.search import STALLING, PlanSearch, Verified
from safe_rlmpc_ros.mpc.nonlinear.recovery import EquationRecovery
from safe_rlmpc_ros.mpc.nonlinear.verification.verifier import Tube
from safe_rlmpc_ros.mpc.policy import Decision, Mode, Situation
from safe_rlmpc_ros.mpc.recovery.law import is_outside
from safe_rlmpc_ros.mpc.scaling import Line

# How many programs may look for a way to rest: with no plan to go by, and with one.
COLD_ROUNDS = 6
WARM_ROUNDS = 2


class NonlinearPolicy:
    """Plans with the best guess at the unknowns, and verifies for all of their ranges."""

    def __init__(self, mpc: EquationMpc) -> None:
        self.mpc = mpc
        self._dynamics = mpc.verifier.dynamics
        self._detours = mpc.problem.derived(Detours)

    def decide(self, state: Array, situation: Situation, last: Decision | None) -> Decision:
        """Return the command for `state`, shape (nx,), one sample after `last`."""
        assert last is None or isinstance(last, NonlinearDecision)
        search = self._search(state, situation, last)
        objective = self._objective(search)
        if last is None:
            start = search.followed(self._holding(search))
            return self._regained(state, search, start, rounds=COLD_ROUNDS, objective=objective)

        # A candidate θ is asked about the very sample that the active one has just decided.
        is_same_sample = last.state is state
        previous = last.scaled_plan if is_same_sample else last.scaled_plan.shifted()
        start = search.followed(previous)
        if last.braking is not None:
            braking = last.braking if is_same_sample else last.braking.shifted()
            return self._recovering(state, search, start, braking=braking, objective=objective)

        found = search.verified(previous) if is_same_sample else None
        found = found or _improved(search, start, objective)
        if found:
            return self._decision(Mode.OPTIMAL, state, search, plan=found.plan, tube=found.tube)

        if is_same_sample or not _still_holds(last, search):
            return self._regained(state, search, start, rounds=WARM_ROUNDS, objective=None)
        if last.age and not search.is_late:
            # What a failed plan's tube took must not mislead one search after another.
            search.verified(start)
        age = last.age + 1
        return self._decision(Mode.BACKUP, state, search, plan=previous, tube=last.tube, age=age)

    def committed(self, state: Array, situation: Situation, last: Decision | None) -> Array | None:
        """Return the last plan's next command, or one that holds the plant if there is no plan."""
        assert last is None or isinstance(last, NonlinearDecision)
        search = self._search(state, situation, last)
        plan = self._holding(search) if last is None else last.scaled_plan.shifted()
        return plan.action(search.x) * self._dynamics.scale[len(state) :]

    def perturbed(self, decision: Decision, action: Array, deadline: float | None) -> Decision:
        """Return the decision for `action` if the plan, started so, is verified too."""
        assert isinstance(decision, NonlinearDecision)
        points = decision.scaled_plan.points.copy()
        points[0] = np.concatenate([decision.state, action]) / self._dynamics.scale
        # A copy, so that the next sample starts from what the unperturbed plan showed.
        trial = replace(decision.search)
        found = trial.verified(Plan(points, decision.scaled_plan.gains))
        if found is None:
            return decision
        return self._decision(
            Mode.OPTIMAL, decision.state, decision.search, plan=found.plan, tube=found.tube
        )

    def catch_up(self) -> None:
        """Do nothing: it is `committed` that lets a command leave before the search."""

    def _search(
        self, state: Array, situation: Situation, last: NonlinearDecision | None
    ) -> PlanSearch:
        """Return this sample's search, with the verifier and the constraints that are in force."""
        mpc = self.mpc
        dynamics = self._dynamics
        verifier = mpc.verifier
        low, high = mpc.parameters.low, mpc.parameters.high
        if not situation.fits:
            # Until the learner answers a contradiction, the first ranges are all that is known.
            verifier = mpc.open_verifier
            low, high = dynamics.equations.low, dynamics.equations.high
        estimate = mpc.best_guess if situation.estimate is None else situation.estimate
        search = PlanSearch(
            verifier=verifier,
            constraints=Constraints.of(dynamics, mpc.problem.scene),
            weights=mpc.design.weights,
            x=state / dynamics.scale[: dynamics.nx],
            p=dynamics.scaled_unknowns(np.clip(estimate, low, high)),
            situation=situation,
            back_offs=np.zeros((2, dynamics.stages, len(dynamics.names))),
        )
        if last is not None:
            search.resume(last.search, is_same_sample=last.state is state)
        return search

    def _objective(self, search: PlanSearch) -> Objective:
        """Return what this sample's plan is for, with its aim round anything in the way."""
        direct = Objective.of(self._dynamics, search.situation, self.mpc.parameters)
        objective, search.waypoints = self._detours.guided(
            direct, search.x, known=search.waypoints, seed=search.sample
        )
        return objective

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
            decision = self._guaranteed(
                state, search, start, place=search.x, rounds=rounds, objective=objective
            )
            if decision is not None:
                return decision
        recovery = EquationRecovery(search, start, guesses=[start, self._holding(search)])
        return self._recovery(state, search, recovery)

    def _recovering(
        self, state: Array, search: PlanSearch, start: Plan, braking: Plan, objective: Objective
    ) -> Decision:
        """Go on recovering, unless a guarantee can be found from the way that the plant brakes.

        Braking comes first, so that a search that fails cannot use up its time.
        """
        recovery = EquationRecovery(search, start, guesses=[braking])
        if recovery.braking is None:
            recovery = EquationRecovery(search, start, guesses=[start, self._holding(search)])
        if recovery.braking is not None and not recovery.is_outside:
            decision = self._guaranteed(
                state,
                search,
                start=recovery.shortened(recovery.braking),
                place=recovery.braking.points[-1],
                rounds=WARM_ROUNDS,
                objective=objective,
            )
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
        stop = None if found else search.stopped(start, search.fixed)
        if stop is not None:
            start = stop
            found = search.verified(start)
        if found is None:
            if not (search.has_bounded_tube or search.is_late):
                search.refinement = len(STALLING)
            resting = Objective(self._dynamics, self._steady_near(place, search))
            found = search.settled(start, resting, rounds)
            if found is None:
                return None
            mode = Mode.OPTIMAL
            objective = None if search.is_late else objective
        better = None if objective is None else _improved(search, found.plan, objective)
        if better:
            mode = Mode.OPTIMAL
            found = better
        return self._decision(mode, state, search, plan=found.plan, tube=found.tube)

    def _steady_near(self, place: Array, search: PlanSearch, is_anywhere: bool = False) -> Array:
        """Return the steady state nearest to an x or a z, or else one that the design knows."""
        dynamics = self._dynamics
        known = self.mpc.design.points[self._nearest_known(place)]
        guess = np.concatenate([place[: dynamics.n], known[dynamics.n :]])
        resting = search.ending.resting_anywhere if is_anywhere else search.ending.resting_near
        point, is_steady = resting(guess, search.p, search.constraints.bounds[:, : dynamics.nz])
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
        is_anywhere = is_outside(dynamics.problem, search.x * dynamics.scale[: dynamics.nx])
        point = self._steady_near(search.x, search, is_anywhere)
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            gain = search.gains(point[None])[0]
            if np.isfinite(gain).all():
                return Plan.holding(point, gain, dynamics.stages)
        gain = self.mpc.design.gains[self._nearest_known(point)]
        return Plan.holding(point, gain, dynamics.stages)

    def _recovery(self, state: Array, search: PlanSearch, recovery: EquationRecovery) -> Decision:
        if recovery.braking is None:
            # The equations say nothing here, so the plant gets what would hold it nearby.
            holding = self._holding(search)
            plan = Plan(holding.points, np.zeros(holding.gains.shape))
            braking = plan
        else:
            plan = recovery.plan()
            braking = recovery.braking_plan()
        decision = self._decision(Mode.RECOVERY, state, search, plan=plan, tube=None)
        decision.braking = braking
        return decision

    def _decision(
        self,
        mode: Mode,
        state: Array,
        search: PlanSearch,
        plan: Plan,
        tube: Tube | None,
        age: int = 0,
    ) -> NonlinearDecision:
        problem = self.mpc.problem
        scale = self._dynamics.scale
        nx = len(state)
        action = problem.limits.clip(plan.action(search.x) * scale[nx:])
        points = plan.points * scale
        costs = problem.cost.quadratic(points[:, :nx], points[:, nx:], self.mpc.parameters.aim)
        solution = Solution(
            feasible=True,
            action=action,
            value=float(costs.sum()),
            state=state,
            reference=points[-1],
        )
        return NonlinearDecision(
            mode=mode,
            action=action,
            plan=solution if mode.has_plan else None,
            noise=self.mpc.noise,
            is_validated=mode.has_plan,
            remaining=float(mode is Mode.BACKUP),
            rests_on_margin=tube is not None and not tube.is_proved,
            state=state,
            scaled_plan=plan,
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

    def nearest(command: Array) -> tuple[Array, Verified] | None:
        found = search.improved(plan, replace(objective, desired=command / line.unit))
        if found is None:
            return None
        return found.plan.points[search.fixed, dynamics.nx :] * line.unit, found

    return line.furthest(nearest)


def _still_holds(last: NonlinearDecision, search: PlanSearch) -> bool:
    """Say whether the last plan's tube covers all that has happened since it was verified."""
    has_same_noise = np.array_equal(last.search.verifier.noise, search.verifier.noise)
    return has_same_noise and search.situation.follows and search.situation.quiet > last.age
