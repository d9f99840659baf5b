"""The controller: solves the active and the candidate MPC, and switches only when that is safe."""

import math
import secrets
from time import perf_counter

import numpy as np
from numpy.typing import ArrayLike

from safe_rlmpc_ros.arrays import Array, as_vector
from safe_rlmpc_ros.loop.control.exploration import explored
from safe_rlmpc_ros.loop.control.history import History
from safe_rlmpc_ros.loop.control.idling import Idling, UnseenPlantError
from safe_rlmpc_ros.loop.control.monitor import ResidualMonitor
from safe_rlmpc_ros.loop.control.sample import SampleRecord, cost_reading, limited_command
from safe_rlmpc_ros.loop.control.sensing import Sensing
from safe_rlmpc_ros.loop.control.status_schedule import StatusSchedule
from safe_rlmpc_ros.loop.control.surroundings import Surroundings
from safe_rlmpc_ros.loop.control.switch import Candidate, Switch
from safe_rlmpc_ros.loop.control.task import Task
from safe_rlmpc_ros.loop.health.faults import FaultMonitor
from safe_rlmpc_ros.loop.protocol.messages import Briefing, Message, Orders, Status, Verdict
from safe_rlmpc_ros.loop.protocol.tick import Tick, is_finite
from safe_rlmpc_ros.mpc.base import Mpc, Solution
from safe_rlmpc_ros.mpc.family import family_of, steering_of
from safe_rlmpc_ros.mpc.parameters import Parameters
from safe_rlmpc_ros.mpc.policy import Decision, Mode, Policy, Situation
from safe_rlmpc_ros.mpc.storage import vetted_start
from safe_rlmpc_ros.problem.schema import Problem


class Controller:
    """Call `act` and send its command, then call `report` and send its messages.

    It has no clock: successive calls are successive samples, unless `interrupt` comes between.

    Args:
        problem: The plant.
        parameters: What to start from, after vetting. By default the problem's first parameters.
        seed: For exploration.
        simulated: Whether the plant is simulated, if that is known.

    Attributes:
        mode: How the last command was found: `optimal`, `backup`, `recovery` or `idle`.
        decision: What stands behind the last command, unless that was the idle one.
        planning_time: On a node, for how many seconds of a sample a policy may search for a
            plan. A slow one then commands by its last plan, and `report` makes the next.
    """

    def __init__(
        self,
        problem: Problem,
        parameters: Parameters | None = None,
        seed: int = 0,
        simulated: bool | None = None,
    ) -> None:
        start = vetted_start(problem, parameters, simulated)
        self.problem = problem
        self._family = family_of(problem)
        self.monitor = ResidualMonitor(problem, start.evidence, start.mpc)
        policy = self._family.policy(start.mpc, start.evidence)
        self.switch = Switch(policy, start.version, self.monitor)
        self.task = Task(problem)
        self.sensing = Sensing(problem)
        self.idling = Idling(problem)
        self.surroundings = Surroundings(problem)
        self.mode = Mode.IDLE
        self.planning_time: float | None = None
        self.decision: Decision | None = None
        self._history, self._schedule = History(problem), StatusSchedule(self.orders.target)
        self._faults = FaultMonitor(problem, self.monitor, self.sensing, self.task)
        self._sample: SampleRecord | None = None
        self._measured = len(problem.sensed)
        self._bias = np.zeros(problem.system.nx)
        self._generator = np.random.default_rng([seed, 2])
        self._session = secrets.randbits(48)
        self._statuses = 0
        self._time = 0.0
        # Of the present sample, as in `Situation`.
        self._is_committed = self._follows = False
        self._last_retry: float | None = None

    @property
    def policy(self) -> Policy:
        """The active parameters' control law."""
        return self.switch.policy

    @property
    def version(self) -> int:
        """How many switches led to the active parameters."""
        return self.switch.version

    @property
    def orders(self) -> Orders:
        """What the operator wants."""
        return self.task.orders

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
        if self.monitor.is_contradicted:
            return {each.name: (each.low, each.high) for each in self.problem.model.unknowns}
        return self._family.learning.unknowns(self.mpc.parameters)

    @property
    def best_guess(self) -> Array | None:
        """The likeliest value of each of the model's unknowns, if it has any."""
        unknowns = self.problem.model.unknowns
        if not unknowns:
            return None
        estimate = self.monitor.predictor.estimate
        if estimate is None:
            estimate = np.array([unknown.value for unknown in unknowns])
        low, high = np.array(list(self.unknowns.values())).T
        return np.clip(estimate, low, high)

    def act(
        self,
        state: ArrayLike,
        time: float,
        desired: ArrayLike | None = None,
        cost: float | None = None,
    ) -> Array:
        """Return the command for a sample: always finite and within the limits.

        Args:
            state: One entry for each of `problem.sensed`. One that is not finite gets idle.
            time: In seconds.
            desired: A command for the safety filter, shape (m,).
            cost: The measured cost of the sample that has just ended.

        Raises:
            UnseenPlantError: If the state is not finite, and there is no earlier one to hold.
        """
        problem = self.problem
        task = self.task
        deadline = _deadline(problem.mpc.time_limit)
        measurement = as_vector(state, self._measured, "state")
        wanted = None if desired is None else task.checked(desired)
        reading = math.nan if cost is None else cost_reading(cost, problem)
        self.surroundings.advance(time)
        if not is_finite(measurement):
            return self._idle_answer()
        s = self._sensed(measurement)
        if self.idling.is_idle:
            self._history.commands = self.idling.resume(s, self.best_guess, self._history.commands)
        self.idling.last_seen = s
        breach = self._check_residual(s, time)
        asked_before = task.desired
        self._begin(s, time, wanted)
        x = self._history.augmented(s)
        self._last_retry = _deadline(self.planning_time)
        self._is_committed = False
        situation = self._situation(deadline)
        committed = self._committed(x, situation)
        if committed is not None:
            decision = planned = committed
            wanted = asked_before
        else:
            decision = planned = self._decide(x, situation)
            if problem.learning.exploration and wanted is None and not self.orders.paused:
                decision = explored(self.policy, planned, self._generator, deadline)
        if not is_finite(decision.action):
            return self._idle_answer()
        self._is_committed = committed is not None
        if not self._is_committed:
            self.mode = decision.mode
            self.decision = decision
        action = limited_command(problem.system, x, decision.action, wanted)
        spare_time = None if deadline is None else deadline - perf_counter()
        self._sample = SampleRecord(
            *(time, x, action, decision, planned.plan, decision.plan, breach, spare_time),
            *(measurement, wanted, reading),
        )
        return action.copy()

    def set_target(self, target: ArrayLike) -> None:
        """Head for a state target of shape (n,) from the next sample on. Any rate will do."""
        self.task.set_target(target)
        self._note_target()

    def set_trajectory(self, states: ArrayLike) -> None:
        """Follow states of shape (k, n), one row a sample from the next on, and hold the last."""
        self.task.set_trajectory(states)
        self._note_target()

    def stop(self) -> None:
        """Come to rest near where the plant is."""
        self.task.stop()

    def faults(self) -> tuple[list[str], list[str]]:
        """Return what has ended the guarantee, and what else keeps the plant from its goal."""
        errors, warnings = self._faults.current(self.decision)
        return errors, warnings + self.idling.warnings

    def report(self, applied: ArrayLike | None = None) -> list[Message]:
        """Return the messages about the last `act`.

        Args:
            applied: The input that the plant really got, if another controller is driving it.
        """
        sample = self._sample
        self._sample = None
        if sample is None:
            return []
        history = self._history
        monitor = self.monitor
        monitor.catch_up()
        sample.is_undecided = monitor.is_undecided and history.previous is not None
        if monitor.response.is_discarding or sample.is_undecided:
            history.previous = None
        if self._is_committed:
            self._plan_after(sample)
        if applied is not None and not sample.observe(applied, self.problem, history.is_first):
            self.interrupt()
            return []
        self._faults.note(sample)
        self._time = sample.time
        messages = list[Message]()
        if self._schedule.take(history.count):
            messages.append(self.status())
            if self.task.preview is not None:
                self._take_bias()
        messages.append(self._tick(sample))
        self.policy.catch_up()
        history.add(sample)
        monitor.expect(sample.state, sample.action)
        self.sensing.observer.expect(self.problem.system.acting_input(sample.state, sample.action))
        return messages

    def interrupt(self) -> None:
        """Note that the next state will not be one sample after the last."""
        self._sample = None
        self._history.interrupt()

    def idle(self) -> Array | None:
        """Stop controlling until the next state, and return the idle command.

        There is none if it is to hold a plant that has not been seen.
        """
        self.mode = Mode.IDLE
        self.decision = None
        self.interrupt()
        self.monitor.settle()
        self.sensing.observer.forget()
        return self.idling.command(self.best_guess)

    def let_go(self) -> None:
        """Stop controlling, and note that the plant may be anywhere when its next state comes."""
        self.idling.let_go()
        self.sensing.observer.let_go()
        self.idle()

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
            self.task.served,
        )

    def receive(self, message: Message, built: Policy | None = None) -> list[Message]:
        """Take in a verdict, with its policy if already `built`, or a briefing."""
        if isinstance(message, Briefing):
            is_news = self.monitor.merge(message.evidence)
            orders = self.orders
            self.task.follow(message.orders)
            self._note_target()
            return [self.status()] if is_news or self.orders is not orders else []
        if isinstance(message, Verdict):
            self.switch.receive(message, built)
        return []

    def _idle_answer(self) -> Array:
        command = self.idle()
        if command is None:
            raise UnseenPlantError
        return command

    def _sensed(self, measurement: Array) -> Array:
        """Return s. No transition leads from an estimate that has not settled."""
        if self._sample is not None:
            self.interrupt()
        history = self._history
        s = self.sensing.state(measurement, self.task.orders.target.state, not history.is_first)
        if not self.sensing.observer.continues:
            history.previous = None
        return s

    def _check_residual(self, measured: Array, time: float) -> bool:
        """Check the residual of the transition into `measured`, and say whether it is a breach."""
        history = self._history
        monitor = self.monitor
        self._follows = history.is_promised
        history.is_promised = False
        previous = history.previous
        if previous is None:
            # A tube holds for any step that the model covers, however doubtful its timing was.
            is_asked = self._follows and self.planning_time is not None
            self._follows = is_asked and monitor.explains(measured)
            return False
        if self.planning_time is not None:
            # A transition that is hard to explain is left undecided, and delays no command.
            monitor.predictor.time_limit = self.planning_time
        fitted = monitor.fits
        was_discarding = monitor.response.is_discarding
        sensed = self.sensing.measured if self.problem.sensors else None
        breach = monitor.add(measured, previous.decision.noise, time, sensed)
        if was_discarding and not monitor.response.is_discarding:
            # The estimate has followed commands that the plant never got.
            self.sensing.observer.forget()
        if breach or monitor.fits != fitted:
            self._schedule.has_news = True
        return breach

    def _begin(self, s: Array, time: float, desired: Array | None) -> None:
        def stop() -> Array:
            return steering_of(self.problem).stop_target(self.mpc, self.plan, s, self.best_guess)

        self.task.begin(s, time, desired, stop)
        steering = self._family.steering
        if self.problem.angles and steering is not None:
            self.task.unwind(s, steering.aim(self.mpc.parameters))
        self._note_target()

    def _note_target(self) -> None:
        if self._schedule.note_target(self.task.orders.target, self._history.count):
            self._take_bias()

    def _take_bias(self) -> None:
        self._bias = np.append(self.monitor.evidence.bias, np.zeros_like(self._history.commands))

    def _situation(self, deadline: float | None, candidate: Candidate | None = None) -> Situation:
        """Return what the active policy is to know, or else a candidate's."""
        task = self.task
        monitor = self.monitor
        target = self.task.orders.target
        theta = (candidate or self.switch).policy.mpc.parameters
        served = (candidate and candidate.proposal.served) or task.served
        situation = Situation(
            None if target.revision == served.revision else task.aim(theta),
            target.revision,
            self._bias,
            (candidate or monitor).fits,
            monitor.quiet,
            deadline,
            self._follows,
            monitor.predictor.estimate,
            self._last_retry,
            self._is_committed,
            is_stopped=not task.is_set,
            scene=self.surroundings.scene,
        )
        if self.sensing.observer.holding_target is None:
            situation.preview = task.aimed_preview(theta)
            situation.desired = task.desired
        else:
            situation.target = self.sensing.observer.holding_target
        return situation

    def _committed(self, state: Array, situation: Situation) -> Decision | None:
        """Return the command to send now, if the plan behind it is to be made after it has left."""
        if self.planning_time is None or self.problem.learning.exploration:
            return None
        action = self.switch.policy.committed(state, situation, self.decision)
        return None if action is None else Decision(Mode.BACKUP, action, None, self.mpc.noise)

    def _plan_after(self, sample: SampleRecord) -> None:
        """Make the plan that starts with the command of `sample`."""
        deadline = _deadline(sample.spare_time)
        situation = self._situation(deadline)
        decision = self.decision = sample.decision = self._decide(sample.state, situation)
        sample.spare_time = None if deadline is None else deadline - perf_counter()
        error = (decision.action - sample.action) / self.problem.system.scale[-len(sample.action) :]
        # A plan that starts otherwise promises nothing for the command that was sent.
        sample.promise = decision.plan if np.abs(error).max() < 1e-9 else None
        self.mode = decision.mode
        sample.optimum = decision.plan

    def _decide(self, state: Array, situation: Situation) -> Decision:
        """Switch to the candidate if it is granted and safe here, and decide with the active θ."""
        switch = self.switch
        is_granted = switch.candidate is not None and switch.candidate.granted
        if not is_granted or (decision := self._trial(state, situation.deadline)) is None:
            return switch.policy.decide(state, situation, self.decision)
        epoch = self.mpc.parameters.epoch
        self.task.served = switch.adopt().served or self.task.served
        self._schedule.has_news = True
        if self.mpc.parameters.epoch > epoch:
            self._faults.note_reopening()
        return decision

    def _trial(self, state: Array, deadline: float | None) -> Decision | None:
        def ask(candidate: Candidate) -> Decision:
            situation = self._situation(deadline, candidate)
            return candidate.policy.decide(state, situation, self.decision)

        return self.switch.trial(ask, self.decision)

    def _tick(self, sample: SampleRecord) -> Tick:
        switch = self.switch
        deadline = _deadline(sample.spare_time)
        feasible = switch.candidate is not None and self._trial(sample.state, deadline) is not None
        return sample.tick(self._history.count, self._history.previous, self.task, switch, feasible)


def _deadline(seconds: float | None) -> float | None:
    """Return when the solvers' time is up. All those of one sample share `mpc.time_limit`."""
    return None if seconds is None else perf_counter() + seconds
