"""Plans in a scene. Each of them has passed the verifier, whatever found it.

1. Plan as if there were no scene. Most samples end here, since that plan is verified.
2. Else plan again, with rows for the narrower limits and with planes along the last plan.
3. If that is not verified, add rows where the new plan failed, and try again.
4. Else go only a part of the way from the last plan to the new plan.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.base import Solution, no_plan
from safe_rlmpc_ros.mpc.tube.scene.verifier import SceneVerifier
from safe_rlmpc_ros.mpc.tube.tracking.cuts import Cuts, joined
from safe_rlmpc_ros.mpc.tube.tracking.governor import ReferenceGovernor

# The QPs for one plan, and then the shares of the step that are tried.
ROUNDS = 3
SHORTER_STEPS = (0.5, 0.2, 0.05)

_Solve = Callable[[Cuts | None], Solution]


class ScenePlanner:
    """The solves of `TrackingMpc`, for one tube in one sample.

    Args:
        tube: The tube to plan in.
        verifier: The scene, as that tube meets it.
        shifted: Gives the last plan moved on by a step, if this tube made it.
        deadline: For the solves that prepare the others.
        may_hurry: Whether the plant may move fast to meet a narrower limit.

    Attributes:
        verifier: As it was given.
        is_obstructed: Whether an obstacle was in the way of a plan that ignored the scene.
    """

    def __init__(
        self,
        tube: ReferenceGovernor,
        verifier: SceneVerifier,
        shifted: Callable[[], Solution],
        deadline: float | None,
        may_hurry: bool,
    ) -> None:
        self.problem = tube.tracker.problem
        self.is_obstructed = False
        self._tube = tube
        self._tracker = tube.tracker
        self.verifier = verifier
        self._state = verifier.state
        self._shifted = shifted
        self._deadline = deadline
        self._may_hurry = may_hurry
        self._planes: dict[int | None, Cuts | None] = {}

    def solve(self, state: Array, reference: Array, deadline: float | None) -> Solution:
        """Return the best plan that ends in `reference`, if the scene does not stand in its way."""
        plan = self._tracker.solve(state, reference, deadline)
        return plan if self._is_verified(plan) else no_plan(self.problem, state)

    def solve_towards(self, state: Array, goal: Array, deadline: float | None) -> Solution:
        """Return `TrackingMpc.solve_towards` in the scene."""
        return self._planned(partial(self._tracker.solve_towards, state, goal, deadline))

    def solve_along(
        self, state: Array, goal: Array, preview: Array, bias: Array, deadline: float | None
    ) -> Solution:
        """Return `TrackingMpc.solve_along` in the scene."""
        solve = partial(self._tracker.solve_along, state, goal, preview, bias, deadline)
        return self._planned(solve)

    def solve_near(
        self, state: Array, goal: Array, desired: Array, deadline: float | None
    ) -> Solution:
        """Return `TrackingMpc.solve_near` in the scene."""
        return self._planned(partial(self._tracker.solve_near, state, goal, desired, deadline))

    @cached_property
    def backup(self) -> Solution:
        """The last plan if its tube is clear of the present scene, or else one that stops."""
        if self._is_guide_clear:
            return self._guide
        stop = self._stop(None)
        is_clear = stop.feasible and self.verifier.is_clear(stop, is_backup=True)
        if is_clear and self._is_soon_enough(stop):
            return stop
        return self._planned(self._stop)

    @cached_property
    def _guide(self) -> Solution:
        """The plan along which the planes are taken: the last one, or else one that stops."""
        shifted = self._shifted()
        return shifted if shifted.feasible else self._stop(None)

    @cached_property
    def _is_guide_clear(self) -> bool:
        return self._guide.feasible and self.verifier.is_clear(self._guide, is_backup=True)

    def _stop(self, cuts: Cuts | None) -> Solution:
        nearest = self._tube.nearest(self._state)
        return self._tracker.solve_towards(self._state, nearest, self._deadline, cuts)

    def _planned(self, solve: _Solve) -> Solution:
        free = solve(None)
        if not free.feasible or self._is_verified(free):
            return free
        if self._guide.feasible:
            for resting in self._resting_stages:
                plan = self._with_cuts(solve, resting)
                if plan.feasible:
                    return plan
        return no_plan(self.problem, self._state)

    def _with_cuts(self, solve: _Solve, resting: int | None) -> Solution:
        """Return a verified plan that is at rest from a stage on, if one is found."""
        cuts = joined(self._planes_along_guide(resting), self._limit_cuts)
        rejected = None
        for _ in range(ROUNDS):
            if rejected is not None:
                cuts = joined(cuts, self._cuts_against(rejected, resting))
            plan = solve(cuts)
            if not plan.feasible:
                break
            if self._is_verified(plan):
                return plan
            rejected = plan
        if rejected is None or not self._is_guide_clear:
            return no_plan(self.problem, self._state)
        return self._shortened(rejected)

    def _cuts_against(self, rejected: Solution, resting: int | None) -> Cuts | None:
        """Return rows where the verifier has found fault with a plan."""
        verifier = self.verifier
        planes = None
        bounds = None
        if verifier.obstacles is not None and not verifier.is_clear(rejected):
            planes = verifier.obstacles.cuts(
                verifier.envelope(rejected), resting, is_verified=False
            )
        if verifier.limits is not None:
            bounds = verifier.limits.cuts(self._soonest_stages, rejected)
        return joined(planes, bounds)

    def _shortened(self, plan: Solution) -> Solution:
        """Return a verified plan between the guide and `plan`, if one is found."""
        verifier = self.verifier
        for share in SHORTER_STEPS:
            between = self._tracker.blended(self._guide, plan, share)
            if not (between.feasible and verifier.is_clear(between)):
                continue
            if (verifier.first_stages(between) <= verifier.first_stages(self._guide)).all():
                return between
        return no_plan(self.problem, self._state)

    @cached_property
    def _resting_stages(self) -> list[int | None]:
        """The stages from which to try to be at rest. There are none if no plan is worth trying."""
        obstacles = self.verifier.obstacles
        if obstacles is None:
            return [None]
        if not self._is_guide_clear and obstacles.is_touching():
            return []
        return obstacles.resting_stages(self.verifier.envelope(self._guide, is_backup=True))

    def _planes_along_guide(self, resting: int | None) -> Cuts | None:
        obstacles = self.verifier.obstacles
        if obstacles is not None and resting not in self._planes:
            guide = self.verifier.envelope(self._guide, is_backup=True)
            self._planes[resting] = obstacles.cuts(guide, resting, is_verified=self._is_guide_clear)
        return self._planes.get(resting)

    def _is_verified(self, plan: Solution) -> bool:
        """Say whether a plan is clear, and meets each narrower limit as soon as any can."""
        if not plan.feasible:
            return False
        if not self.verifier.is_clear(plan):
            self.is_obstructed = True
            return False
        return self._is_soon_enough(plan)

    def _is_soon_enough(self, plan: Solution) -> bool:
        stages = self.verifier.first_stages(plan)
        return not stages.any() or bool((stages <= self._soonest_stages).all())

    @cached_property
    def _limit_cuts(self) -> Cuts | None:
        limits = self.verifier.limits
        return None if limits is None else limits.cuts(self._soonest_stages)

    @cached_property
    def _soonest_stages(self) -> Array:
        """The first stage from which some plan keeps each narrower limit.

        The search starts from the guide's own stages, and only lowers them. So a limit that the
        last plan kept is never given up, neither for another limit nor for an obstacle.
        """
        limits = self.verifier.limits
        assert limits is not None
        if not self._guide.feasible:
            return np.zeros(len(limits.by_urgency()), dtype=int)
        stages = limits.first_stages(self._guide)
        if self._may_hurry:
            for limit in limits.by_urgency():
                stages[limit] = self._soonest_stage(stages, limit)
        return stages

    def _soonest_stage(self, stages: Array, limit: int) -> int:
        """Bisect for one limit's first stage, while the others keep theirs."""
        limits = self.verifier.limits
        assert limits is not None
        planes = None
        if stages[limit] and self._is_guide_clear:
            # The guide itself rests by the last of these stages, or else is at rest already.
            resting = self._resting_stages[-1] if self._resting_stages else 0
            planes = self._planes_along_guide(resting)
        trial = stages.copy()
        too_soon = -1
        reached = int(stages[limit])
        # Mostly the guide is as quick as can be already, which one solve shows.
        trial[limit] = reached - 1
        while reached - too_soon > 1:
            plan = self._stop(joined(limits.cuts(trial), planes))
            found = limits.first_stages(plan) if plan.feasible else None
            if found is not None and (found <= trial).all():
                reached = int(found[limit])
            else:
                too_soon = int(trial[limit])
            trial[limit] = min((too_soon + reached) // 2, 4 * (too_soon + 2))
        return reached
