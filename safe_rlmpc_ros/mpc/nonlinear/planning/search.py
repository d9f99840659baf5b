"""One sample's search for a verified plan: suggest, verify, and shorten the step if that fails."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.plan import Plan
from safe_rlmpc_ros.mpc.nonlinear.planning.linearisation import Stages, linearised
from safe_rlmpc_ros.mpc.nonlinear.planning.objective import Objective
from safe_rlmpc_ros.mpc.nonlinear.planning.pace import (
    is_slight,
    longer_pause,
    program_work,
    tube_work,
)
from safe_rlmpc_ros.mpc.nonlinear.planning.planner import CLEARANCE, Planner
from safe_rlmpc_ros.mpc.nonlinear.planning.trials import CAUTION, Trials, Verified

SHORTER_STEPS = (0.4, 0.1, 0.02)
# Where work is short, the first should be likelier to pass.
SAFER_STEPS = (0.3, 0.1, 0.02)
# The damping falls by this factor after a full step, and rises by it for each shortening.
DAMPING_FACTOR = 4.0
LEAST_DAMPING = 1e-3
MOST_DAMPING = 1e3
# The most damping outweighs the cost of an end that is not steady, and the tube of such an end
# fails every later step too. So if even that step fails, the damping starts again from here.
FRESH_DAMPING = 0.25
# A load that is estimated from sensors moves a plan's late stages from one sample to the next. So
# they keep up to this share of the tube's width more from each limit.
LATE_CAUTION = 0.1
# Manoeuvres are tried every so many samples. One that costs less than this share of the plan gets
# this many programs to become safe.
MANOEUVRE_PERIOD = 3
WORTHWHILE = 0.95
MANOEUVRE_ROUNDS = 3
# A tube may grow for as long as the plant moves. Where the ending allows, plans are cut short to
# keep it to so many scales.
WIDEST_TUBE = 0.13
# A plan lasts for this share of the time that a moving obstacle needs to reach the robot. The rest
# is the robot's own, for coming nearer.
TIME_SHARE = 0.6
# A plan that breaks a plane by this much, in the plane's unit, has to be mended. So has one that
# breaks a narrower limit. That step is taken whole, and this damping keeps it to what is needed.
INTRUSION = 0.25
MENDING_DAMPING = 4.0


class PlanSearch(Trials):
    """Looks for better plans. Each that it returns with a tube has passed `verified`."""

    @property
    def is_paced(self) -> bool:
        """Whether `pace.py` applies.

        A plan that has to end in a stop, or that faces obstacles, gains from every further stage.
        And a desired command has to be answered in its own sample.
        """
        is_open = self.constraints.obstacles is None and self.situation.desired is None
        return is_open and self.ending.needs_feedback_at_rest

    def continues(self, last: PlanSearch) -> bool:
        """Say whether this sample asks what the last one did, so that its plan may still serve."""
        if self.objective is None or last.objective is None or not last.is_paced:
            return False
        bounds = self.constraints.bounds
        bounds_before = last.constraints.bounds
        has_same_limits = bounds is bounds_before or np.array_equal(bounds, bounds_before)
        return has_same_limits and self.objective.continues(last.objective)

    def improved(self, plan: Plan, objective: Objective) -> Verified | None:
        """Return a verified plan that serves `objective` better than `plan` does."""
        is_filter = objective.desired is not None
        obstacles = self.constraints.obstacles
        self.planes = None
        pause = self.pause
        self.pause = 0
        # While a narrower limit on a state is not met, a desired command must not put that off.
        may_pass = is_filter and self.constraints.are_required_of_states(self.dynamics)
        if objective.desired is not None and may_pass and not self.constraints.scene.is_empty:
            found = self._passed_then_braked(plan, objective.desired)
            if found:
                return found
        if obstacles is not None:
            if not self._fit_time(obstacles.time_to_contact, is_filter):
                return None
            # Where plans can stop early, the exact command has just had its best chance.
            may_pass = may_pass and not (self.ending.longest_cut and self.ending.stops_dead)
        objective = replace(objective, calming=self.ending.calming(self.stop_stages))
        found = self._exact(plan, objective) if may_pass else None
        found = found or self._stepped(plan, objective, pause)
        if not is_filter and self.sample % MANOEUVRE_PERIOD == 0 and not self.is_late:
            found = self._manoeuvre(plan if found is None else found.plan, objective) or found
        self._fit_length(has_found=found is not None)
        return found

    def settled(self, plan: Plan, objective: Objective, rounds: int) -> Verified | None:
        """Return a verified plan for `objective`, from one that may be far from safe."""
        objective = replace(objective, calming=self.ending.calming(self.stop_stages))
        for _ in range(rounds):
            suggested = self.suggested(plan, objective, LEAST_DAMPING)
            if suggested is None:
                break
            plan = suggested
            found = self.verified(plan)
            if found or self.is_late:
                return found
        return None

    def suggested(self, plan: Plan, objective: Objective, damping: float) -> Plan | None:
        """Return where one step of the planner leads from `plan`. That is not verified."""
        suggestion = self._suggestion(plan, objective, damping)
        if suggestion is None:
            return None
        start, step = suggestion
        longest = np.abs(step[:, : len(self.x)]).max()
        # The damping alone would not shorten a step that the limits ask for.
        return self._moved(start, step / max(1.0, longest / 2, damping))

    def _fit_time(self, time_to_contact: float, is_filter: bool) -> bool:
        """Let plans come to rest before a moving obstacle can arrive, and say whether any can."""
        ending = self.ending
        samples = min(time_to_contact / self.dynamics.problem.sample_time, 1e9)
        if not ending.longest_cut:
            return samples >= ending.braking_stages
        fewest = self.fixed + ending.braking_stages
        # The filter plans for one command only, so it loses nothing by stopping straight after.
        spare = 0 if is_filter else int(TIME_SHARE * samples) - ending.stop_stages
        self.most_moving = max(fewest, spare)
        return samples >= self.fixed + ending.stop_stages

    def _passed_then_braked(self, plan: Plan, desired: Array) -> Verified | None:
        """Return the plan that gives the desired command and then stops, if that is verified."""
        dynamics = self.dynamics
        first = self.fixed
        points = plan.points.copy()
        gains = plan.gains.copy()
        points[first, dynamics.nx :] = self.constraints.allowed(dynamics, points[first], desired)
        gains[: first + 1] = 0.0
        passing = self.braked(Plan(points, gains), first + 1)
        if passing is None:
            return None
        # A copy, since the tube of a command that is refused says little about a safe one.
        trial = replace(self)
        found = trial.verified(passing)
        if found:
            self.back_offs = trial.back_offs
            self.padding = trial.padding
            self._relax()
        return found

    def _fit_length(self, has_found: bool) -> None:
        """Cut the next plans shorter if the tube is too wide, and else let them grow again."""
        if not self.ending.longest_cut:
            return
        moving = self.dynamics.stages - self.stop_stages
        # A shorter plan does not lessen the drift of a vehicle that rolls on after it.
        last = -1 if self.ending.stops_dead else moving - 1
        width = self.back_offs[:, last, : self.dynamics.n].mean(axis=0).max()
        if width > WIDEST_TUBE or not has_found:
            self.cut = min(self.cut + 1 + moving // 8, self.ending.longest_cut)
        elif width < 0.8 * WIDEST_TUBE:
            self.cut = max(self.cut - 1, 0)

    def _exact(self, plan: Plan, objective: Objective) -> Verified | None:
        """Return a verified plan whose first free input is the desired one."""
        for _ in range(2):
            suggestion = self._suggestion(plan, objective, self.damping, is_exact=True)
            if suggestion is None:
                break
            plan = self._moved(*suggestion)
            found = self.verified(plan)
            if found:
                self._relax()
                return found
            if self.is_late or not self.has_bounded_tube:
                break
        return None

    def _stepped(self, plan: Plan, objective: Objective, pause: int) -> Verified | None:
        """Return the planner's step from `plan`, as far as it can be verified, after a `pause`."""
        damping = self.damping
        suggestion = self._suggestion(plan, objective, damping)
        if suggestion is None:
            return None
        start, step = suggestion
        full = self._moved(start, step)
        # A shorter step is likelier to pass than a mended one, so the work for it is held back.
        may_mend = self.work_left >= program_work(self.dynamics) + 3 * tube_work(self.refined)
        found = self.verified(full)
        if found:
            self._relax()
        elif may_mend:
            found = self._mended(full, objective) or self._shortened(start, step, SHORTER_STEPS)
        else:
            found = self._shortened(start, step, SAFER_STEPS)
        if self.is_paced and min(damping, self.damping) >= MOST_DAMPING:
            self.damping = FRESH_DAMPING
        if found and self.is_paced and is_slight(start, full, objective, self.fixed, damping):
            self.pause = longer_pause(pause, self.dynamics.stages)
        return found

    def _mended(self, failed: Plan, objective: Objective) -> Verified | None:
        """Step on from a failed plan, whose tube and path show what no program knew before."""
        if self.is_late or not self.has_bounded_tube:
            return None
        suggestion = self._suggestion(failed, objective, self.damping)
        return None if suggestion is None else self.verified(self._moved(*suggestion))

    def _shortened(self, start: Plan, step: Array, shares: Sequence[float]) -> Verified | None:
        """Return the longest part of a step that passes, and damp the steps to come."""
        # Without time for shorter steps, the next sample's first one has to be short enough.
        factor = DAMPING_FACTOR if self.is_late else 1.0
        self.damping = min(factor * max(self.damping, LEAST_DAMPING), MOST_DAMPING)
        for share in shares:
            if self.is_spent:
                break
            self.damping = min(DAMPING_FACTOR * self.damping, MOST_DAMPING)
            if self.is_late:
                break
            found = self.verified(self._moved(start, share * step))
            if found:
                return found
        return None

    def _manoeuvre(self, plan: Plan, objective: Objective) -> Verified | None:
        """Return a verified plan of another shape altogether, if one is clearly cheaper."""
        inputs = self.manoeuvres(plan, range(self.fixed, self.dynamics.stages - self.stop_stages))
        if inputs is None:
            return None
        judge = self.judge(objective, back_offs=np.full_like(self.back_offs, CLEARANCE))
        ceiling = WORTHWHILE * judge.merit(plan.points)
        drawn = judge.best_of(inputs, ceiling=float(ceiling))
        if drawn is None:
            return None
        drawn = Plan(drawn.points, self.gains(drawn.points))
        # A copy, so that a manoeuvre that fails leaves no trace.
        trial = replace(self)
        found = trial.verified(drawn) or trial.settled(drawn, objective, MANOEUVRE_ROUNDS)
        if found is None or not judge.merit(found.plan.points) < ceiling:
            return None
        self.back_offs = trial.back_offs
        self.padding = trial.padding
        self.damping = 0.0
        return found

    def _relax(self) -> None:
        if self.damping > LEAST_DAMPING:
            self.damping /= DAMPING_FACTOR
        else:
            self.damping = 0.0
            self.refinement = 0

    def _suggestion(
        self, plan: Plan, objective: Objective, damping: float, is_exact: bool = False
    ) -> tuple[Plan, Array] | None:
        """Return `plan` with the tube's feedback, and the planner's step from it."""
        if self.is_out_of_time:
            return None
        self.work_left -= program_work(self.dynamics)
        dynamics = self.dynamics
        is_filter = objective.desired is not None
        widths = self.back_offs[0] + self.back_offs[1]
        back_offs = self.back_offs + ((CAUTION - 1) / 2 * widths + CLEARANCE)
        if self.load is not None and not self.verifier.is_state_exact:
            back_offs += LATE_CAUTION * np.linspace(0, 1, dynamics.stages)[:, None] ** 2 * widths
        back_offs[:, 0] = CLEARANCE
        if is_filter:
            # No feedback changes the desired command, so it has no tube.
            back_offs[:, self.fixed, dynamics.nx : dynamics.nz] = CLEARANCE
        if self.stop_stages > self.ending.stop_stages:
            plan = self.stopped(plan, dynamics.stages - self.stop_stages) or plan
        planes = self.planes_for(plan)
        is_intruding = planes is not None and planes.values[1:].max() > INTRUSION
        is_mending = is_intruding or self.constraints.is_relaxed
        if is_mending:
            damping = max(damping, MENDING_DAMPING)
        with np.errstate(all="ignore"):
            try:
                linear = linearised(
                    dynamics,
                    plan.points,
                    p=self.p,
                    middle=self.verifier.cells.middle,
                    weights=self.weights,
                    special=Stages(self.fixed, self.stop_stages, is_open_loop=is_filter),
                    load=self.load,
                )
            except np.linalg.LinAlgError:
                return None
            planner = Planner(objective, self.constraints, plan.points, linear, self.fixed, planes)
            step = planner.step(back_offs, damping, self.situation.deadline, is_exact)
        if step is None or not math.isfinite(step.sum()):
            return None
        shares = self.ending.step_shares
        if len(shares) > 1 and not (is_filter or is_mending):
            step *= self.judge(objective, back_offs).best_share(planner.plan, step, shares)
        return planner.plan, step

    def _moved(self, plan: Plan, step: Array) -> Plan:
        points = plan.points + step
        if self.constraints.is_relaxed:
            # The program trades a narrower limit against its cost, but the first input must not.
            first = points[self.fixed]
            first[self.dynamics.nx :] = self.constraints.allowed(
                self.dynamics, first, first[self.dynamics.nx :]
            )
        return self.followed(Plan(points, plan.gains))
