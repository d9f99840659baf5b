"""The nonlinear MPC's control law. Each sample's command comes from the first of these that exists:

1. A plan for the present task that the verifier has passed (`optimal`). That is a new one, or else
   one of the last few samples, whose tube still holds (`keeping.py`). Such a plan goes on while a
   new one would gain next to nothing, or takes more than a sample to find (`planning/pace.py`).
2. The last verified plan, one stage on, if its tube still holds the plant and is clear of the
   present scene (`backup`).
3. A verified plan that only comes to rest nearby.
4. Recovery, which guarantees nothing.

A plan that keeps the file's limits and the obstacles, but not yet a narrower limit, counts as
`backup`. Any command counts as `recovery` while the body overlaps an obstacle that cannot move.
"""

from dataclasses import replace

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.base import Solution
from safe_rlmpc_ros.mpc.nonlinear.decision import EquationMpc, NonlinearDecision
from safe_rlmpc_ros.mpc.nonlinear.keeping import backup_tube, keeps_the_scene, kept_tube
from safe_rlmpc_ros.mpc.nonlinear.model.constraints import Constraints
from safe_rlmpc_ros.mpc.nonlinear.plan import Plan
from safe_rlmpc_ros.mpc.nonlinear.planning.detours.aim import aimed_round_obstacles
from safe_rlmpc_ros.mpc.nonlinear.planning.detours.roadmap import Roadmap
from safe_rlmpc_ros.mpc.nonlinear.planning.load import makes_up_for_load
from safe_rlmpc_ros.mpc.nonlinear.planning.objective import Objective
from safe_rlmpc_ros.mpc.nonlinear.planning.pace import OLDEST_PLAN, allowance, has_strayed
from safe_rlmpc_ros.mpc.nonlinear.planning.search import PlanSearch
from safe_rlmpc_ros.mpc.nonlinear.planning.trials import STALLING, Verified
from safe_rlmpc_ros.mpc.nonlinear.recovery import EquationRecovery
from safe_rlmpc_ros.mpc.nonlinear.resting import holding_plan, steady_near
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
        self._has_load = makes_up_for_load(mpc.problem)
        # The roadmap and the bounds on the motion are built now, so that they delay no command.
        mpc.problem.derived(Roadmap.of)
        self._place_noise = 0.0
        if mpc.problem.body is not None:
            noise = mpc.verifier.sweeper.noise[list(mpc.problem.body.position)]
            self._place_noise = float(np.linalg.norm(noise))

    def decide(self, state: Array, situation: Situation, last: Decision | None) -> Decision:
        """Return the command for `state`, shape (nx,), one sample after `last`."""
        assert last is None or isinstance(last, NonlinearDecision)
        search = self._search(state, situation, last)
        search.objective = Objective.of(self._dynamics, situation, self.mpc.parameters)
        return self._decided(state, search, last)

    def committed(self, state: Array, situation: Situation, last: Decision | None) -> Array | None:
        """Return the last plan's next command, or one that holds the plant if there is no plan.

        If the scene has overtaken that plan, there is none: the command must wait for `decide`.
        """
        assert last is None or isinstance(last, NonlinearDecision)
        search = self._search(state, situation, last)
        if not (search.constraints.scene.is_empty or keeps_the_scene(last, search)):
            return None
        plan = holding_plan(search, self.mpc.design) if last is None else last.scaled_plan.shifted()
        return plan.action(search.x) * self._dynamics.scale[len(state) :]

    def perturbed(self, decision: Decision, action: Array, deadline: float | None) -> Decision:
        """Return the decision for `action` if the plan, started so, is verified too."""
        assert isinstance(decision, NonlinearDecision)
        points = decision.scaled_plan.points.copy()
        points[0] = np.concatenate([decision.state, action]) / self._dynamics.scale
        # A copy, so that the next sample starts from what the unperturbed plan showed.
        trial = replace(decision.search)
        if trial.constraints.is_relaxed:
            return decision
        trial.constraints = self._with_standoff(trial.constraints)
        found = trial.verified(Plan(points, decision.scaled_plan.gains))
        if found is None:
            return decision
        return self._decision(
            Mode.OPTIMAL, decision.state, decision.search, plan=found.plan, tube=found.tube
        )

    def catch_up(self) -> None:
        """Do nothing: it is `committed` that lets a command leave before the search."""

    def _decided(
        self, state: Array, search: PlanSearch, last: NonlinearDecision | None
    ) -> Decision:
        assert search.objective is not None
        if last is None:
            objective = aimed_round_obstacles(search.objective, search)
            start = search.followed(holding_plan(search, self.mpc.design))
            return self._regained(state, search, start, rounds=COLD_ROUNDS, objective=objective)

        # A candidate θ is asked about the very sample that the active one has just decided.
        is_same_sample = last.state is state
        previous = last.scaled_plan if is_same_sample else last.scaled_plan.shifted()
        age = last.age if is_same_sample else last.age + 1
        may_keep = is_same_sample or search.is_paced
        kept = kept_tube(last, search, is_same_sample) if may_keep else None
        still_serves = kept is not None and search.continues(last.search)
        if kept is not None:
            is_pausing = still_serves and age <= search.pause
            if is_same_sample or (is_pausing and not has_strayed(search.x, previous)):
                # The next tube will start from a point again, as the last one did.
                search.back_offs = last.search.back_offs
                return self._decision(Mode.OPTIMAL, state, search, previous, tube=kept, age=age)
            if age <= OLDEST_PLAN:
                search.work_left = allowance(search.verifier)

        objective = aimed_round_obstacles(search.objective, search)
        start = search.followed(previous)
        if last.braking is not None:
            braking = last.braking if is_same_sample else last.braking.shifted()
            return self._recovering(state, search, start, braking=braking, objective=objective)

        found = search.verified(previous) if is_same_sample else None
        found = found or self._improved(search, start, objective)
        if found:
            return self._decision(Mode.OPTIMAL, state, search, plan=found.plan, tube=found.tube)

        if still_serves and search.is_spent:
            return self._decision(Mode.OPTIMAL, state, search, plan=previous, tube=kept, age=age)

        tube = None if is_same_sample else kept or backup_tube(last, search)
        if tube is None:
            return self._regained(state, search, start, rounds=WARM_ROUNDS, objective=None)
        if last.age and not search.is_late:
            # What a failed plan's tube took must not mislead one search after another.
            search.verified(start)
        return self._decision(Mode.BACKUP, state, search, plan=previous, tube=tube, age=age)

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
        constraints = Constraints.of(dynamics, situation.scene or mpc.problem.scene, state)
        if constraints.scene.narrowed:
            # A narrower limit is required from the first sample whose plan has kept it.
            known = None if last is None else last.tube
            if last is not None and known is not None and last.state is not state:
                known = known.shifted()
            constraints = constraints.relaxed(dynamics, None if known is None else known.extent)
        search = PlanSearch(
            verifier=verifier,
            constraints=constraints,
            weights=mpc.design.weights,
            x=state / dynamics.scale[: dynamics.nx],
            p=dynamics.scaled_unknowns(np.clip(estimate, low, high)),
            situation=situation,
            back_offs=np.zeros((2, dynamics.stages, len(dynamics.names))),
        )
        if self._has_load:
            search.load = situation.bias[: dynamics.n] / dynamics.scale[: dynamics.n]
        if last is not None:
            search.resume(last.search, is_same_sample=last.state is state)
        return search

    def _improved(self, search: PlanSearch, plan: Plan, objective: Objective) -> Verified | None:
        """Return a verified plan that serves `objective` better, and stands off any points."""
        constraints = search.constraints
        if constraints.scene.is_empty:
            return _filtered(search, plan, objective)
        search.constraints = self._with_standoff(constraints)
        found = _filtered(search, plan, objective)
        if found and constraints.is_relaxed and not search.is_late:
            # That plan's tube shows the planner how much room the narrower limits need.
            search.constraints = search.constraints.relaxed(self._dynamics, found.tube.extent)
            found = _filtered(search, found.plan, objective) or found
        search.constraints = constraints
        return found

    def _with_standoff(self, constraints: Constraints) -> Constraints:
        if constraints.obstacles is None:
            return constraints
        return replace(
            constraints, obstacles=constraints.obstacles.with_standoff(self._place_noise)
        )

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
        recovery = EquationRecovery(
            search, start, guesses=[start, holding_plan(search, self.mpc.design)]
        )
        return self._recovery(state, search, recovery)

    def _recovering(
        self, state: Array, search: PlanSearch, start: Plan, braking: Plan, objective: Objective
    ) -> Decision:
        """Go on recovering, unless a guarantee can be found from the way that the plant brakes.

        Braking comes first, so that a search that fails cannot use up its time.
        """
        recovery = EquationRecovery(search, start, guesses=[braking])
        if recovery.braking is None:
            recovery = EquationRecovery(
                search, start, guesses=[start, holding_plan(search, self.mpc.design)]
            )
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
        is_empty = search.constraints.scene.is_empty
        stopping = search.stopped if is_empty else search.braked
        stop = None if found else stopping(start, search.fixed)
        if stop is not None:
            start = stop
            found = search.verified(start)
        elif not (found or is_empty or search.fixed):
            # Within a moving obstacle's reach, only a plan that is at rest already will do.
            found = replace(search).verified(holding_plan(search, self.mpc.design))
        if found is None:
            if not (search.has_bounded_tube or search.is_late):
                search.refinement = len(STALLING)
            resting = Objective(self._dynamics, steady_near(search, self.mpc.design, place))
            found = search.settled(start, resting, rounds)
            if found is None:
                return None
            mode = Mode.OPTIMAL
            objective = None if search.is_late else objective
        better = None if objective is None else self._improved(search, found.plan, objective)
        if better:
            mode = Mode.OPTIMAL
            found = better
        return self._decision(mode, state, search, plan=found.plan, tube=found.tube)

    def _recovery(self, state: Array, search: PlanSearch, recovery: EquationRecovery) -> Decision:
        if recovery.braking is None:
            # The equations say nothing here, so the plant gets what would hold it nearby.
            holding = holding_plan(search, self.mpc.design)
            plan = Plan(holding.points, np.zeros(holding.gains.shape))
            braking = plan
            unmet = tuple(search.constraints.scene.names)
        else:
            plan, unmet = recovery.plan(goal=self._goal(search))
            braking = recovery.braking_plan()
        decision = self._decision(Mode.RECOVERY, state, search, plan=plan, tube=None)
        decision.braking = braking
        decision.unmet = unmet
        return decision

    def _goal(self, search: PlanSearch) -> Array | None:
        """Return the steady z that the target or the trajectory asks for, if obstacles matter."""
        if search.constraints.obstacles is None:
            return None
        target = Objective.of(self._dynamics, search.situation, self.mpc.parameters).target
        return steady_near(search, self.mpc.design, place=np.atleast_2d(target)[-1])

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
        unmet = () if tube is None else search.constraints.unmet(self._dynamics, tube.extent)
        obstacles = search.constraints.obstacles
        if unmet:
            is_touching = obstacles is not None and obstacles.touched
            mode = Mode.RECOVERY if is_touching else Mode.BACKUP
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
            unmet=unmet,
            clearance=np.inf if obstacles is None else obstacles.clearance,
            sweep=None if tube is None else tube.sweep,
            state=state,
            scaled_plan=plan,
            tube=tube,
            age=age,
            search=search,
        )


def _filtered(search: PlanSearch, plan: Plan, objective: Objective) -> Verified | None:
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
