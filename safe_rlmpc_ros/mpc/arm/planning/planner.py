"""Chooses the reference at each knot: a new one if it is verified, or else the last or braking."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.arm.planning.goal import Goal
from safe_rlmpc_ros.mpc.arm.planning.program import Program, Request
from safe_rlmpc_ros.mpc.arm.planning.verification import Check, Pair, Verifier
from safe_rlmpc_ros.mpc.arm.reference import Grid, Reference
from safe_rlmpc_ros.mpc.arm.steps import Steps, finished
from safe_rlmpc_ros.mpc.arm.tracking.tube import Tracker, Tube
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.scene.scene import Scene

# The pace falls with each refused suggestion. It recovers after one that passes at once, but only
# slowly while something is near, so that an arm which can get no further comes to rest.
SLOWER = (0.8, 0.5)
FASTER = 1.6
FASTER_WHEN_NEAR = 1.08
SLOWEST = 0.03
# An arm that is too close to something has no guarantee, so it leaves slowly.
LEAVING_PACE = 0.2
# In metres: how far such a pair may dip below the best gap that it has had.
DIP = 5e-4
# The share of each torque's range that is kept free at rest.
SPARE_TORQUE = 0.02
# In radians or metres. An arm this near to its target is there.
ARRIVED = 1e-6
# `Program.solving` takes three steps, and `Verifier.checking` five.
STEPS_OF_A_TRY = 8
# No more tries fit between two knots. If all fail, the next knot goes on at the lower pace.
MOST_STEPS = STEPS_OF_A_TRY * len(SLOWER)


@dataclass(frozen=True, eq=False)
class Plan:
    """The reference in force.

    Attributes:
        reference: The joints' planned motion, from the present knot on.
        tube: How far the arm can be from it.
        check: Its verification, which was made `age` knots ago and holds for all later time.
        is_new: Whether it is what the planner wanted, and not the last plan or braking.
        pace: The share of the limits on speed and acceleration that the next suggestion uses.
        floors: For each pair that was too close while the arm stood, the gap that it must keep.
    """

    reference: Reference
    tube: Tube
    check: Check
    age: int = 0
    is_new: bool = True
    pace: float = 1.0
    floors: dict[Pair, float] = field(default_factory=dict)


class Planner:
    """Plans for one problem. It remembers nothing: all that lasts is in a `Plan`."""

    def __init__(self, problem: Problem, grid: Grid) -> None:
        assert problem.robot is not None
        self._robot = problem.robot
        self.verifier = Verifier(problem)
        self._program = Program(problem, grid)

    def started(self, tracker: Tracker, state: Array, scene: Scene) -> Plan:
        """Return the plan that holds or brakes an arm which is measured in `state`."""
        reference, memory = tracker.start(state)
        check = self.verifier.check(tracker, reference, memory, scene)
        return Plan(reference, check.tube, check)

    def rechecked(self, plan: Plan, tracker: Tracker, scene: Scene) -> Plan:
        """Return the same reference, checked again for other ranges between two knots."""
        check = self.verifier.check(tracker, plan.reference, plan.tube.memory, scene)
        return replace(plan, tube=check.tube, check=check, age=0, is_new=True)

    def planning(
        self, last: Plan, memory: Any, request: Request, may_retry: Callable[[], bool]
    ) -> Steps[Plan]:
        """Make the plan from a knot on, in steps.

        Args:
            last: The one in force, which started a knot before.
            memory: The tracking law's, at the knot.
            request: What to plan.
            may_retry: Says whether there is time for another try.
        """
        known = [(last.check, last.age + 1)]
        pace = min(last.pace, LEAVING_PACE) if last.floors else last.pace
        fallback = None
        for attempt, slower in enumerate(SLOWER if self._has_work(request, last) else ()):
            if attempt:
                yield
                if not may_retry():
                    break
            reference = yield from self._program.solving(request, known, pace)
            yield
            if reference is not None:
                checking = self.verifier.checking(request.tracker, reference, memory, request.scene)
                check = yield from checking
                # Nothing is excused while the last plan is clean, so its fallback can wait.
                may_be_excused = not check.is_clean and not _still_holds(last.check, request)
                if may_be_excused and fallback is None:
                    fallback = self.continued(last, memory, request)
                is_excused = fallback is not None and self._is_no_worse(check, fallback)
                if (check.is_clean or is_excused) and _can_leave(check, last.check):
                    floors = {} if fallback is None else _raised(fallback.floors, check)
                    faster = FASTER_WHEN_NEAR if check.is_obstructed else FASTER
                    pace = pace if attempt else min(faster * pace, 1.0)
                    return Plan(reference, check.tube, check, pace=pace, floors=floors)
                known.append((check, 0))
                if fallback is not None:
                    request = replace(request, floors=fallback.floors)
            pace = max(slower * pace, SLOWEST)
        fallback = fallback or self.continued(last, memory, request)
        is_resting = not request.backup.planned_velocities.any()
        return replace(fallback, pace=pace, is_new=is_resting)

    def continued(self, last: Plan, memory: Any, request: Request) -> Plan:
        """Return the last plan if it still holds in the present scene, or else braking."""
        tracker = request.tracker
        backup = request.backup
        if _still_holds(last.check, request):
            tube = tracker.advanced(last.tube, backup, memory)
            return Plan(backup, tube, last.check, last.age + 1)
        check = self.verifier.check(tracker, backup, memory, request.scene)
        if not check.is_clean and backup.planned_velocities.any():
            braking = self.braked(last, memory, request)
            if braking.check.is_guaranteed or not check.is_guaranteed:
                check = braking.check
        floors = last.floors
        if not check.reference.planned_velocities.any():
            moving = {obstacle.name for obstacle in request.scene.obstacles if obstacle.speed}
            gaps = check.touching.items()
            floors = {pair: gap for pair, gap in gaps if pair[1] not in moving}
        return Plan(check.reference, check.tube, check, floors=_raised(floors, check))

    def braked(self, last: Plan, memory: Any, request: Request) -> Plan:
        """Return the plan that stops as soon as the limits on acceleration and torque allow."""
        backup = request.backup
        reference = backup.braking(self._robot.max_acceleration)
        check = self.verifier.check(request.tracker, reference, memory, request.scene)
        n = len(self._robot.joints)
        if check.tube.torques is not None and check.broken[0, :, 2 * n :].any():
            stop = replace(request, goal=Goal(velocity=np.zeros(n)))
            gentler = finished(self._program.solving(stop, [(check, 0)], pace=1.0))
            if gentler is not None:
                check = self.verifier.check(request.tracker, gentler, memory, request.scene)
        return Plan(check.reference, check.tube, check, is_new=False, pace=last.pace)

    def _has_work(self, request: Request, last: Plan) -> bool:
        """Say whether there is anything to plan: there is not for an arm that rests at its goal."""
        goal = request.goal
        backup = request.backup
        if backup.planned_velocities.any() or goal.path is not None:
            return True
        if goal.velocity is not None:
            return bool(goal.velocity.any())
        is_outside = last.check.broken[1].any() and not last.check.broken[0].any()
        return bool(is_outside or np.abs(goal.target - backup.positions[-1]).max() > ARRIVED)

    def _is_no_worse(self, check: Check, fallback: Plan) -> bool:
        """Say whether `check` fails only where the fallback does, and gets no nearer there.

        The program itself keeps a joint from going further past a limit. The file's limits on speed
        and torque are never excused.
        """
        n = len(self._robot.joints)
        excused = fallback.check.broken.copy()
        excused[0, :, n : 2 * n] = False
        if check.tube.torques is not None:
            excused[0, :, 2 * n :] = False
        floors = fallback.floors
        return not (check.broken & ~excused).any() and all(
            pair in floors and gap >= floors[pair] - DIP for pair, gap in check.touching.items()
        )


def _still_holds(check: Check, request: Request) -> bool:
    """Say whether a check found nothing, for the ranges and the scene that are now in force."""
    return check.is_clean and check.tracker is request.tracker and check.scene is request.scene


def _can_leave(check: Check, last: Check) -> bool:
    """Say whether a plan ends with torque to spare for moving on, or with as much as the last."""
    return check.spare_torque >= min(SPARE_TORQUE, last.spare_torque - SPARE_TORQUE / 1000)


def _raised(floors: dict[Pair, float], check: Check) -> dict[Pair, float]:
    """Return the floors of the pairs that are still too close, raised to their present gaps."""
    gaps = check.touching.items()
    return {pair: max(floors[pair], gap) for pair, gap in gaps if pair in floors}
