"""The controller: solves the active and the candidate MPC, and switches only when that is safe."""

from __future__ import annotations

import math
import secrets
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from safe_rlmpc_ros.arrays import Array, as_vector
from safe_rlmpc_ros.loop.gauge import Gauge
from safe_rlmpc_ros.loop.messages import (
    Briefing,
    Message,
    Orders,
    Status,
    Verdict,
    key_of,
    received_mpc,
)
from safe_rlmpc_ros.loop.monitor import ResidualMonitor
from safe_rlmpc_ros.loop.tick import LARGEST_STATE, Tick
from safe_rlmpc_ros.mpc.base import Mpc, Solution
from safe_rlmpc_ros.mpc.parameters import Parameters
from safe_rlmpc_ros.mpc.storage import vetted_start
from safe_rlmpc_ros.problem.schema import Problem

TICKS_PER_STATUS = 20


@dataclass
class _Candidate:
    key: int
    version: int
    mpc: Mpc
    granted: bool = False


@dataclass(slots=True)
class _Sample:
    time: float
    state: Array
    action: Array
    plan: Solution | None
    v_hat: float
    breach: bool
    switched: bool


class Controller:
    """Call `act` and send its command, then call `report` and send its messages.

    It has no clock: successive calls are successive samples, unless `interrupt` comes between.

    Args:
        problem: The plant.
        parameters: What to start from, after vetting. By default the problem's first parameters.
        seed: For exploration.

    Attributes:
        mode: How the last command was found: `optimal`, `backup`, `recovery` or `idle`.
        mpc: The active MPC.
        plan: The plan behind the last command, if there was one.
    """

    def __init__(
        self, problem: Problem, parameters: Parameters | None = None, seed: int = 0
    ) -> None:
        start = vetted_start(problem, parameters)
        self.problem, self.mpc, self.version = problem, start.mpc, start.version
        self.mpc.prepare()
        self.monitor = ResidualMonitor(problem, start.evidence)
        self.orders = Orders(0, problem.cost.state_target)
        self.mode = "idle"
        self.plan: Solution | None = None
        self._key = key_of(self.mpc.parameters, self.version)
        self._generator = np.random.default_rng([seed, 2])
        self._session, self._statuses, self._ticks, self._time = secrets.randbits(48), 0, 0, 0.0
        self._candidate: _Candidate | None = None
        self._sample: _Sample | None = None
        self._previous: _Sample | None = None
        self._gauge, self._predicted = Gauge(problem.system), np.zeros(len(problem.states))
        self._pending_inputs = problem.idle_queue
        self._unknown_inputs = problem.delay

    def act(self, state: ArrayLike, time: float) -> Array:
        """Return the command for a state of shape (n,): always finite and within the limits.

        A state that is not finite gets the idle command.
        """
        problem = self.problem
        measured = as_vector(state, len(problem.states), "state")
        if not math.hypot(*measured.tolist()) <= LARGEST_STATE:
            return self.idle()
        x = np.concatenate([measured, self._pending_inputs]) if problem.delay else measured
        breach = self._watch(measured, time)
        plan = None
        if self._candidate is not None and self._candidate.granted:
            plan = self._candidate_plan(self._candidate, x)
            if plan is not None:
                self._switch(self._candidate)
        switched, plan = plan is not None, plan or self.mpc.solve(x)
        self.mode, v_hat = "optimal", plan.lyapunov
        if not plan.feasible and self.plan is not None:
            plan = self.mpc.shifted(self.plan, x)
            self.mode, v_hat = "backup", plan.lyapunov
        elif plan.feasible and problem.learning.exploration and not self.orders.paused:
            plan = self._explored(plan)
        if plan.feasible:
            self.plan, action = plan, plan.action
        else:
            self.mode, self.plan, action, v_hat = "recovery", None, self.mpc.recover(x), math.inf
        if not math.hypot(*action.tolist()) <= LARGEST_STATE:
            return self.idle()
        action = problem.limits.clip(action)
        self._sample = _Sample(time, x, action, self.plan, v_hat, breach, switched)
        return action.copy()

    def report(self, applied: ArrayLike | None = None) -> list[Message]:
        """Return the messages about the last `act`.

        Args:
            applied: The input that the plant really got, if another controller is driving it.
        """
        sample, self._sample = self._sample, None
        if sample is None:
            return []
        if applied is not None:
            sample.action, sample.plan = as_vector(applied, len(sample.action), "action"), None
            if not np.abs(sample.action).max() <= LARGEST_STATE:
                self.interrupt()
                return []
        self._time = sample.time
        is_due = sample.switched or sample.breach or self._ticks % TICKS_PER_STATUS == 0
        messages: list[Message] = [self.status()] if is_due else []
        self._predicted, *figures = self._gauge.read(
            sample.state, sample.action, self.orders.target
        )
        messages.append(self._tick(sample, *figures))
        self._ticks += 1
        self._previous = sample
        if self.problem.delay:
            self._pending_inputs = np.append(
                self._pending_inputs[len(sample.action) :], sample.action
            )
        if self._unknown_inputs:
            self._unknown_inputs -= 1
            self._previous = None
        return messages

    def interrupt(self) -> None:
        """Note that the next state will not be one sample after the last."""
        self._previous = self._sample = None
        self._unknown_inputs = self.problem.delay

    def idle(self) -> Array:
        """Stop controlling until the next state, and return the idle command."""
        self.interrupt()
        self.mode, self.plan = "idle", None
        self._pending_inputs = self.problem.idle_queue
        return self.problem.safety.idle_command.copy()

    def status(self) -> Status:
        """Return the active parameters and the evidence."""
        self._statuses += 1
        return Status(
            self._session,
            self._statuses,
            self._time,
            self.version,
            self.mpc.parameters,
            self.monitor.evidence,
            self.orders,
        )

    def needs_building(self, verdict: Verdict) -> bool:
        """Say whether `verdict` names a candidate for the active parameters that is new here."""
        proposal = verdict.proposal
        return (
            verdict.decision in ("candidate", "granted")
            and (proposal.parent, proposal.version) == (self._key, self.version + 1)
            and (self._candidate is None or self._candidate.key != proposal.key)
        )

    def build(self, verdict: Verdict) -> Mpc:
        """Build a verdict's MPC. This is the slow part of `receive`, and any thread may do it.

        Raises:
            MessageError: If the parameters give no guarantee, whatever the verdict says.
        """
        mpc = received_mpc(self.problem, verdict.proposal.parameters, "candidate")
        mpc.prepare(self.mpc)
        return mpc

    def receive(self, message: Message, built: Mpc | None = None) -> list[Message]:
        """Take in a verdict, with its MPC if already `built`, or a briefing."""
        if isinstance(message, Briefing):
            is_news = self.monitor.merge(message.evidence)
            if message.orders.revision > self.orders.revision:
                self.orders, is_news = message.orders, True
            return [self.status()] if is_news else []
        if isinstance(message, Verdict):
            proposal = message.proposal
            if self.needs_building(message):
                self._candidate = _Candidate(
                    proposal.key, proposal.version, built or self.build(message)
                )
            if self._candidate is not None and self._candidate.key == proposal.key:
                if message.decision == "granted":
                    self._candidate.granted = True
                elif message.decision != "candidate":
                    self._candidate = None
        return []

    def _watch(self, measured: Array, time: float) -> bool:
        """Check the residual of the transition into `measured`, and say whether it is a breach."""
        if self._sample is not None:
            self.interrupt()
        if self._previous is None:
            return False
        return self.monitor.add(measured - self._predicted, self.mpc.noise, time)

    def _candidate_plan(self, candidate: _Candidate, state: Array) -> Solution | None:
        """Return the candidate's plan, if it has one and its W holds even the newest residual."""
        plan = candidate.mpc.solve(state)
        return plan if plan.feasible and self.monitor.allows(candidate.mpc.noise) else None

    def _switch(self, candidate: _Candidate) -> None:
        self.mpc, self.version, self._key = candidate.mpc, candidate.version, candidate.key
        self._candidate = None

    def _explored(self, plan: Solution) -> Solution:
        """Return a plan from a perturbed input if the MPC is feasible with it, or else `plan`."""
        size = self.problem.learning.exploration * self.problem.system.scale[-len(plan.action) :]
        perturbed = plan.action + size * self._generator.uniform(-1, 1, len(size))
        explored = self.mpc.solve(plan.state, self.problem.limits.clip(perturbed))
        return explored if explored.feasible else plan

    def _tick(self, sample: _Sample, margin: float, cost: float) -> Tick:
        problem, candidate, previous = self.problem, self._candidate, self._previous
        feasible = (
            candidate is not None and self._candidate_plan(candidate, sample.state) is not None
        )
        promise = previous.plan if previous is not None else None
        return Tick(
            fingerprint=problem.fingerprint,
            sequence=self._ticks,
            time=sample.time,
            mode=self.mode,
            version=self.version,
            active=self._key,
            candidate=0 if candidate is None else candidate.key,
            candidate_feasible=feasible,
            follows=previous is not None,
            breach=sample.breach,
            v_hat=sample.v_hat,
            v_hat_bound=math.inf if promise is None else promise.lyapunov - promise.decrease,
            margin=margin,
            cost=cost,
            state=sample.state,
            action=sample.action,
            previous_state=(previous or sample).state,
            previous_action=(previous or sample).action,
        )
