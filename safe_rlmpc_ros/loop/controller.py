"""The controller: solves the active and the candidate MPC, and switches only when that is safe."""

import math
import secrets
from dataclasses import dataclass
from time import perf_counter

import numpy as np
from numpy.typing import ArrayLike

from safe_rlmpc_ros.arrays import Array, as_vector
from safe_rlmpc_ros.loop import faults
from safe_rlmpc_ros.loop.faults import Progress
from safe_rlmpc_ros.loop.messages import (
    Briefing,
    Message,
    Orders,
    Proposal,
    Status,
    Target,
    Verdict,
    key_of,
    received_mpc,
)
from safe_rlmpc_ros.loop.monitor import ResidualMonitor
from safe_rlmpc_ros.loop.tick import Tick, is_finite
from safe_rlmpc_ros.mpc.base import Mpc, Solution
from safe_rlmpc_ros.mpc.family import family_of
from safe_rlmpc_ros.mpc.parameters import Parameters
from safe_rlmpc_ros.mpc.policy import Decision, Policy, Situation
from safe_rlmpc_ros.mpc.storage import vetted_start
from safe_rlmpc_ros.problem.schema import Problem

TICKS_PER_STATUS = 20


@dataclass
class _Candidate:
    proposal: Proposal
    policy: Policy
    granted: bool = False


@dataclass(slots=True)
class _Sample:
    time: float
    state: Array
    action: Array
    decision: Decision
    v_hat: float
    promise: Solution | None
    breach: bool
    spare_time: float | None


class Controller:
    """Call `act` and send its command, then call `report` and send its messages.

    It has no clock: successive calls are successive samples, unless `interrupt` comes between.

    Args:
        problem: The plant.
        parameters: What to start from, after vetting. By default the problem's first parameters.
        seed: For exploration.

    Attributes:
        mode: How the last command was found: `optimal`, `backup`, `recovery` or `idle`.
        policy: The active parameters' control law.
        decision: What stands behind the last command, unless that was the idle one.
        planning_time: On a node, for how many seconds of a sample a policy may search for a
            plan. A slow one then commands by its last plan, and `report` makes the next.
    """

    def __init__(
        self, problem: Problem, parameters: Parameters | None = None, seed: int = 0
    ) -> None:
        start = vetted_start(problem, parameters)
        self.problem, self.version = problem, start.version
        self._family = family_of(problem)
        self.policy = self._family.policy(start.mpc, start.evidence)
        self.monitor = ResidualMonitor(problem, start.evidence, start.mpc)
        self.orders = Orders(0, Target(problem.cost.state_target))
        self.mode = "idle"
        self.planning_time: float | None = None
        self.decision: Decision | None = None
        self._served, self._bias = self.orders.target, np.zeros(problem.system.nx)
        self._key = key_of(self.mpc.parameters, self.version)
        self._generator = np.random.default_rng([seed, 2])
        self._session, self._statuses, self._ticks, self._time = secrets.randbits(48), 0, 0, 0.0
        self._has_news, self._aimed_at_tick, self._reopened_until = False, -math.inf, 0
        self._is_committed = self._is_promised = self._follows = False
        self._last_retry: float | None = None
        self._candidate: _Candidate | None = None
        self._sample: _Sample | None = None
        self._previous: _Sample | None = None
        self._progress = Progress(problem.sample_time)
        self._pending_inputs = problem.idle_queue
        self._unknown_inputs = problem.delay

    @property
    def mpc(self) -> Mpc:
        """The active parameters' own MPC."""
        return self.policy.mpc

    @property
    def plan(self) -> Solution | None:
        """The plan behind the last command, if it had one."""
        return None if self.decision is None else self.decision.plan

    @property
    def unknowns(self) -> dict[str, tuple[float, float]]:
        """The range of each of the model's unknowns that plans are verified for now."""
        theta = self.mpc.parameters
        is_contradicted = self.monitor.is_contradicted
        return self._family.unknowns(self._family.unlearned(theta) if is_contradicted else theta)

    def act(self, state: ArrayLike, time: float) -> Array:
        """Return the command for a state of shape (n,): always finite and within the limits.

        A state that is not finite gets the idle command.
        """
        problem = self.problem
        deadline = _deadline(problem.mpc.time_limit)
        measured = as_vector(state, len(problem.states), "state")
        if not is_finite(measured):
            return self.idle()
        breach = self._check_residual(measured, time)
        x = np.concatenate([measured, self._pending_inputs]) if problem.delay else measured
        self._last_retry, self._is_committed = _deadline(self.planning_time), False
        if (committed := self._committed(x)) is not None:
            decision = planned = committed
        else:
            planned = self._decide(x, deadline)
            decision = self._explored(planned, deadline)
        if not is_finite(decision.action):
            return self.idle()
        action, self._is_committed = problem.limits.clip(decision.action), committed is not None
        if not self._is_committed:
            self.mode, self.decision = decision.mode, decision
        v_hat = math.inf if planned.plan is None else planned.plan.lyapunov
        spare_time = None if deadline is None else deadline - perf_counter()
        self._sample = _Sample(time, x, action, decision, v_hat, decision.plan, breach, spare_time)
        return action.copy()

    def set_target(self, target: ArrayLike) -> None:
        """Head for a state target of shape (n,) from the next sample on. Any rate will do."""
        self._follow(self.orders.aimed_at(target, self.problem))

    def faults(self) -> tuple[list[str], list[str]]:
        """Return what has ended the guarantee, and what else keeps the plant from its goal."""
        errors, warnings, decision = [], [], self.decision
        if self.monitor.is_breached:
            errors.append(faults.BREACHED)
        if self.monitor.is_contradicted or self._ticks < self._reopened_until:
            warnings.append(faults.REOPENED)
        if self.monitor.response.is_ignoring:
            errors.append(faults.IGNORED)
        if self.mode == "recovery":
            errors.append(faults.RECOVERY)
        elif decision is not None and not decision.is_vouched:
            warnings.append(faults.UNVOUCHED)
        if decision is not None and self._progress.is_stalled:
            warnings.append(faults.STALLED)
        return errors, warnings

    def report(self, applied: ArrayLike | None = None) -> list[Message]:
        """Return the messages about the last `act`.

        Args:
            applied: The input that the plant really got, if another controller is driving it.
        """
        sample, self._sample = self._sample, None
        if sample is None:
            return []
        if self._is_committed:
            self._plan_after(sample)
        if applied is not None:
            sample.action, sample.promise = as_vector(applied, len(sample.action), "action"), None
            if not is_finite(sample.action):
                self.interrupt()
                return []
        self._time = sample.time
        self._progress.note(sample.decision)
        is_due, self._has_news = self._has_news or self._ticks % TICKS_PER_STATUS == 0, False
        messages: list[Message] = [self.status()] if is_due else []
        messages.append(self._tick(sample))
        self._ticks += 1
        self._previous, self._is_promised = sample, sample.promise is not None
        self.monitor.expect(sample.state, sample.action)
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
        self.monitor.settle()
        self.mode, self.decision = "idle", None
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
            self._served,
        )

    def needs_building(self, verdict: Verdict) -> bool:
        """Say whether `verdict` names a candidate for the active parameters that is new here."""
        is_new = self._candidate is None or self._candidate.proposal.key != verdict.proposal.key
        return is_new and verdict.is_open and verdict.proposal.follows(self._key, self.version)

    def build(self, verdict: Verdict) -> Policy:
        """Build a verdict's policy. This is the slow part of `receive`, and any thread may do it.

        Raises:
            MessageError: If the parameters give no guarantee, whatever the verdict says.
        """
        mpc = received_mpc(self.problem, verdict.proposal.parameters, "candidate")
        return self._family.policy(mpc, self.monitor.folded, self.policy)

    def receive(self, message: Message, built: Policy | None = None) -> list[Message]:
        """Take in a verdict, with its policy if already `built`, or a briefing."""
        if isinstance(message, Briefing):
            is_news, orders = self.monitor.merge(message.evidence), self.orders
            self._follow(orders.updated(message.orders))
            return [self.status()] if is_news or self.orders is not orders else []
        if isinstance(message, Verdict):
            proposal = message.proposal
            if self.needs_building(message):
                self._candidate = _Candidate(proposal, built or self.build(message))
            if self._candidate is not None and self._candidate.proposal.key == proposal.key:
                self._candidate.proposal = proposal
                if message.decision == "granted":
                    self._candidate.granted = True
                elif not message.is_open:
                    self._candidate = None
        return []

    def _follow(self, orders: Orders) -> None:
        """Take `orders` as the latest. A new target is news unless it is one of a stream."""
        known, self.orders = self.orders.target, orders
        if orders.target is known:
            return
        if self._ticks - self._aimed_at_tick >= TICKS_PER_STATUS:
            self._has_news = True
            self._bias = np.append(self.monitor.evidence.bias, np.zeros_like(self._pending_inputs))
        self._aimed_at_tick = self._ticks

    def _situation(self, served: Target, fits: bool, deadline: float | None) -> Situation:
        target = self.orders.target
        unserved = None if target.revision == served.revision else target.state
        return Situation(
            unserved,
            target.revision,
            self._bias,
            fits,
            self.monitor.quiet,
            deadline,
            self._follows,
            self.monitor.predictor.estimate,
            self._last_retry,
            self._is_committed,
        )

    def _check_residual(self, measured: Array, time: float) -> bool:
        """Check the residual of the transition into `measured`, and say whether it is a breach."""
        if self._sample is not None:
            self.interrupt()
        self._follows, self._is_promised = self._is_promised, False
        if (previous := self._previous) is None:
            # A tube holds for any step that the model covers, however doubtful its timing was.
            is_asked = self._follows and self.planning_time is not None
            self._follows = is_asked and self.monitor.explains(measured)
            return False
        monitor, fitted = self.monitor, self.monitor.fits
        breach = monitor.add(measured, previous.decision.noise, time)
        self._has_news |= breach or monitor.fits != fitted
        if monitor.response.is_discarding:
            self._previous = None
        return breach

    def _committed(self, state: Array) -> Decision | None:
        """Return the command to send now, if the plan behind it is to be made after it has left."""
        if self.planning_time is None or self.problem.learning.exploration:
            return None
        situation = self._situation(self._served, self.monitor.fits, None)
        action = self.policy.committed(state, situation, self.decision)
        return None if action is None else Decision("backup", action, None, self.mpc.noise)

    def _plan_after(self, sample: _Sample) -> None:
        """Make the plan that starts with the command of `sample`."""
        deadline = _deadline(sample.spare_time)
        decision = self.decision = sample.decision = self._decide(sample.state, deadline)
        sample.spare_time = None if deadline is None else deadline - perf_counter()
        error = (decision.action - sample.action) / self.problem.system.scale[-len(sample.action) :]
        # A plan that starts otherwise promises nothing for the command that was sent.
        sample.promise = decision.plan if np.abs(error).max() < 1e-9 else None
        self.mode = decision.mode
        sample.v_hat = math.inf if decision.plan is None else decision.plan.lyapunov

    def _decide(self, state: Array, deadline: float | None) -> Decision:
        """Switch to the candidate if it is granted and safe here, and decide with the active θ."""
        candidate = self._candidate
        if candidate is not None and candidate.granted:
            decision = self._candidate_decision(candidate, state, deadline)
            if decision is not None:
                self._switch(candidate.proposal, candidate.policy)
                return decision
        situation = self._situation(self._served, self.monitor.fits, deadline)
        return self.policy.decide(state, situation, self.decision)

    def _switch(self, proposal: Proposal, policy: Policy) -> None:
        if policy.mpc.parameters.epoch > self.mpc.parameters.epoch:
            self._reopened_until = self._ticks + faults.reopening_samples(self.problem.sample_time)
        self.policy, self.version, self._key = policy, proposal.version, proposal.key
        self._served = proposal.served or self._served
        self.monitor.watch(policy.mpc)
        self._candidate, self._has_news = None, True

    def _candidate_decision(
        self, candidate: _Candidate, state: Array, deadline: float | None
    ) -> Decision | None:
        """Return the candidate's decision, if a switch to it would give up no guarantee.

        So it must have a plan that is as well founded as the last, and its W must hold even the
        newest residual. What is lost already is asked only of a step on the cost.
        """
        is_repair = candidate.proposal.purpose != "learning"
        fits = self.monitor.holds(candidate.policy.mpc)
        need_not_fit = is_repair and not self.monitor.fits
        if not (fits or need_not_fit):
            return None
        situation = self._situation(candidate.proposal.served or self._served, fits, deadline)
        decision = candidate.policy.decide(state, situation, self.decision)
        # A better model may be just what it takes to find a plan again.
        is_waived = is_repair or self._family.learns_model
        if is_waived and (self.mode == "recovery" or (is_repair and self.monitor.is_breached)):
            return decision
        was_vouched = self.decision is None or self.decision.is_vouched
        if was_vouched and not decision.is_vouched:
            return None
        return decision if decision.mode == "optimal" else None

    def _explored(self, decision: Decision, deadline: float | None) -> Decision:
        share = self.problem.learning.exploration
        if not share or decision.mode != "optimal" or self.orders.paused:
            return decision
        size = share * self.problem.system.scale[-len(decision.action) :]
        perturbed = decision.action + size * self._generator.uniform(-1, 1, len(size))
        return self.policy.perturbed(decision, self.problem.limits.clip(perturbed), deadline)

    def _tick(self, sample: _Sample) -> Tick:
        problem, candidate, previous = self.problem, self._candidate, self._previous
        deadline = _deadline(sample.spare_time)
        feasible = (
            candidate is not None
            and self._candidate_decision(candidate, sample.state, deadline) is not None
        )
        promise = previous.promise if previous is not None and sample.decision.continues else None
        return Tick(
            fingerprint=problem.fingerprint,
            sequence=self._ticks,
            time=sample.time,
            mode=self.mode,
            version=self.version,
            active=self._key,
            candidate=0 if candidate is None else candidate.proposal.key,
            candidate_feasible=feasible,
            follows=previous is not None,
            breach=sample.breach,
            v_hat=sample.v_hat,
            v_hat_bound=math.inf if promise is None else promise.lyapunov - promise.decrease,
            margin=problem.system.least_margin(sample.state, sample.action),
            cost=float(problem.cost.stage(sample.state, sample.action, self.orders.target.state)),
            state=sample.state,
            action=sample.action,
            previous_state=(previous or sample).state,
            previous_action=(previous or sample).action,
        )


def _deadline(seconds: float | None) -> float | None:
    """Return when the solvers' time is up. All those of one sample share `mpc.time_limit`."""
    return None if seconds is None else perf_counter() + seconds
