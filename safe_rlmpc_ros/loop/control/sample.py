"""What the controller keeps of a sample between sending its command and reporting on it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from safe_rlmpc_ros.arrays import Array, as_vector
from safe_rlmpc_ros.errors import StateError
from safe_rlmpc_ros.loop.control.scene_check import NOTHING_TO_CHECK, SceneCheck, check_scene
from safe_rlmpc_ros.loop.control.switch import Switch
from safe_rlmpc_ros.loop.control.task import Task
from safe_rlmpc_ros.loop.protocol.tick import Tick, is_finite
from safe_rlmpc_ros.mpc.base import Solution
from safe_rlmpc_ros.mpc.policy import Decision
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.problem.system import System
from safe_rlmpc_ros.scene.scene import Scene


@dataclass(slots=True)
class SampleRecord:
    """One sample. A field that `Tick` has too is described there.

    Attributes:
        decision: What stands behind the command.
        optimum: The plan before any exploration, whose value is V-hat.
        is_as_decided: Whether the plant got the command of `decision`, with a plan or without.
        spare_time: The seconds that are left of `mpc.time_limit`, if there is one.
        reading: The measured cost of the sample before, or NaN.
        is_observed: Whether another controller gave the plant `action`.
        scene: The one in force.
        check: How the sample stands in that scene, once `tick` has been called.
    """

    time: float
    state: Array
    action: Array
    decision: Decision
    optimum: Solution | None
    breach: bool
    spare_time: float | None
    measurement: Array
    desired: Array | None
    reading: float
    is_as_decided: bool = True
    is_observed: bool = False
    is_undecided: bool = False
    scene: Scene | None = None
    check: SceneCheck = NOTHING_TO_CHECK

    @property
    def promise(self) -> Solution | None:
        """The plan that starts with the command which the plant got, if one does."""
        return self.decision.plan if self.is_as_decided else None

    def observe(self, applied: ArrayLike, problem: Problem, is_first: bool) -> bool:
        """Take another controller's input in place of ours, and say whether it is finite."""
        self.action = as_vector(applied, len(self.action), "action")
        self.is_as_decided = False
        self.is_observed = True
        if is_first and problem.system.limits_rates:
            # The command before this one is not known, so it has no rate to answer for.
            self.state = np.append(self.state[: -len(self.action)], self.action)
        return is_finite(self.action)

    def tick(
        self,
        sequence: int,
        previous: SampleRecord | None,
        task: Task,
        switch: Switch,
        feasible: bool,
    ) -> Tick:
        """Return the report on this sample, given whether the candidate is `feasible` in it."""
        problem = switch.policy.mpc.problem
        candidate = switch.candidate
        promise = previous.promise if previous is not None and self.decision.continues else None
        cost = self.reading
        target = task.target_now
        if not problem.cost.measured:
            cost = float(problem.cost.stage(self.state, self.action, target))
        if self.scene is not None and not self.scene.is_empty:
            self.check = check_scene(
                problem,
                self.scene,
                self.decision,
                signals=np.append(self.state[: len(problem.states)], self.action),
                state_before=(previous or self).state,
                met_before=(previous or self).check.met,
            )
        return Tick(
            fingerprint=problem.fingerprint,
            sequence=sequence,
            time=self.time,
            mode=self.decision.mode,
            version=switch.version,
            active=switch.key,
            candidate=0 if candidate is None else candidate.proposal.key,
            candidate_feasible=feasible,
            follows=previous is not None,
            breach=self.breach,
            v_hat=math.inf if self.optimum is None else self.optimum.lyapunov,
            v_hat_bound=math.inf if promise is None else promise.lyapunov - promise.decrease,
            margin=problem.system.least_margin(self.state, self.action),
            cost=cost if abs(cost) < math.inf else math.nan,
            state=self.state,
            action=self.action,
            previous_state=(previous or self).state,
            previous_action=(previous or self).action,
            measurement=self.measurement if problem.sensors else None,
            desired=self.desired,
            target=None if problem.cost.is_quadratic else target,
            driver=self._driver(task),
            rests_on_margin=self.decision.rests_on_margin,
            is_undecided=self.is_undecided,
            clearance=self.check.clearance,
            unmet=self.decision.unmet,
            broken=self.check.broken,
        )

    def _driver(self, task: Task) -> str:
        if self.is_observed:
            return "other"
        return "task" if task.is_set else "none"


def limited_command(system: System, state: Array, action: Array, desired: Array | None) -> Array:
    """Return `action` within its limits. A desired command is not changed by mere rounding."""
    if desired is not None and (abs(action - desired) < 1e-10 * system.scale[len(state) :]).all():
        action = desired
    return system.clip(state, action)


def cost_reading(cost: float, problem: Problem) -> float:
    """Return a measured cost as a number, which is NaN if it is not usable."""
    if not problem.cost.measured:
        raise StateError(f"a cost was given, but {problem.source} does not say cost.measured: true")
    reading = as_vector(cost, 1, "cost")
    return float(reading[0]) if is_finite(reading) else math.nan
