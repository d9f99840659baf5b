"""The controller: solves the active and the candidate MPC, and switches only when that is safe."""

import math
import secrets
from time import perf_counter

import numpy as np
from numpy.typing import ArrayLike

from safe_rlmpc_ros.arrays import Array, as_vector
from safe_rlmpc_ros.loop.control.exploration import explored
from safe_rlmpc_ros.loop.control.halt import Halt
from safe_rlmpc_ros.loop.control.history import History
from safe_rlmpc_ros.loop.control.idling import Idling, UnseenPlantError
from safe_rlmpc_ros.loop.control.monitor import ResidualMonitor
from safe_rlmpc_ros.loop.control.sample import SampleRecord, cost_reading, limited_command
from safe_rlmpc_ros.loop.control.sensing import Sensing
from safe_rlmpc_ros.loop.control.situation import Situations
from safe_rlmpc_ros.loop.control.status_schedule import StatusSchedule
from safe_rlmpc_ros.loop.control.surroundings import Surroundings
from safe_rlmpc_ros.loop.control.switch import Candidate, Switch
from safe_rlmpc_ros.loop.control.task import Task
from safe_rlmpc_ros.loop.health.faults import FaultMonitor
from safe_rlmpc_ros.loop.protocol.messages import Briefing, Message, Orders, Status, Verdict
from safe_rlmpc_ros.loop.protocol.snapshot import snapshot_of
from safe_rlmpc_ros.loop.protocol.tick import Tick, is_finite
from safe_rlmpc_ros.mpc.base import Mpc, Solution
from safe_rlmpc_ros.mpc.family import family_of, steering_of
from safe_rlmpc_ros.mpc.parameters import Parameters
from safe_rlmpc_ros.mpc.policy import Decision, Mode, Policy, Situation
from safe_rlmpc_ros.mpc.storage import vetted_start
from safe_rlmpc_ros.problem.schema import Problem

# In scales: two commands that differ by less than this are the same.
SAME_COMMAND = 1e-9


class Controller:
    """Call `act` and send its command, then call `report` and send its messages.

    It has no clock: successive calls are successive samples, unless `interrupt` comes between.
    The plant's state is s, shape (n,). The MPC's is x, shape (nx,): s and then any past commands.

    Args:
        problem: The plant.
        parameters: What to start from, after vetting. By default the problem's first parameters.
        seed: For exploration.
        simulated: Whether the plant is simulated, if that is known.

    Attributes:
        mode: How the last command was found.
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
        self.monitor.predictor.consult(self.sensing.observer)
        self.idling = Idling(problem)
        self.surroundings = Surroundings(problem)
        self.mode = Mode.IDLE
        self.decision: Decision | None = None
        self.planning_time: float | None = None
        self._history = History(problem)
        self._situations = Situations(problem, self.task, self.monitor, self.surroundings)
        self._schedule = StatusSchedule(self.orders.target)
        self._halt = Halt(problem)
        self._faults = FaultMonitor(
            problem, self.monitor, self.sensing, self.task, self.surroundings
        )
        self._generator = np.random.default_rng([seed, 2])
        self._measurement_size = len(problem.sensed)
        # The sample that `act` has answered, and `report` has yet to report on.
        self._sample: SampleRecord | None = None
        self._session = secrets.randbits(48)
        self._statuses = 0
        self._time = 0.0

    # One sample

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
        deadline = _deadline_in(self.problem.mpc.time_limit)
        measurement = as_vector(state, self._measurement_size, "state")
        wanted = None if desired is None else self.task.checked(desired)
        measured_cost = math.nan if cost is None else cost_reading(cost, self.problem)
        self.surroundings.advance(time)
        if not self.sensing.is_usable(measurement):
            return self._idle_command()

        # 1. Estimate the state, and check the transition into it against W.
        s = self._estimated(measurement)
        is_breach = self._check_transition(s, time)

        # 2. Take in what the plant is asked to do.
        wanted_before = self.task.desired
        self._update_task(s, time, wanted)

        # 3. Decide, with the candidate's θ if the switching condition holds.
        x = self._history.augmented(s)
        self._situations.is_committed = False
        self._situations.last_retry = _deadline_in(self.planning_time)
        situation = self._situations.for_active(self.mpc.parameters, deadline)
        committed = self._committed(x, situation)
        planned = committed or self._decide(x, situation)
        decision = planned
        if committed is not None:
            # The last plan gave this command, so it answers the last sample's request.
            wanted = wanted_before
        elif self.problem.learning.exploration and wanted is None and not self.orders.paused:
            decision = explored(self.policy, planned, self._generator, deadline)

        # 4. Send nothing that is not finite and within the limits.
        if not is_finite(decision.action):
            return self._idle_command()
        action = limited_command(self.problem.system, x, decision.action, wanted)

        if committed is None:
            self.mode = decision.mode
            self.decision = decision
        self._situations.is_committed = committed is not None
        self._sample = SampleRecord(
            time=time,
            state=x,
            action=action,
            decision=decision,
            optimum=planned.plan,
            breach=is_breach,
            spare_time=_time_until(deadline),
            measurement=measurement,
            desired=wanted,
            reading=measured_cost,
            scene=self.surroundings.scene,
        )
        return action.copy()

    def report(self, applied: ArrayLike | None = None) -> list[Message]:
        """Do the work that could wait for the command to leave, and return the sample's messages.

        Args:
            applied: The input that the plant really got, if another controller is driving it.
        """
        sample = self._sample
        self._sample = None
        if sample is None:
            return []
        history = self._history

        # 5. Put the residual on record. A transition that teaches nothing is not reported.
        self.monitor.catch_up()
        sample.is_undecided = self.monitor.is_undecided and history.previous is not None
        if self.monitor.response.is_discarding or sample.is_undecided:
            history.previous = None
        if self.monitor.changing:
            self.monitor.changing -= 1
            history.previous = None

        if self._situations.is_committed:
            self._plan_after(sample)
        if applied is not None and not sample.observe(applied, self.problem, history.is_first):
            self.interrupt()
            return []
        self._faults.note(sample)

        # 6. Tell the other roles, also whether the candidate was feasible here.
        self._time = sample.time
        messages: list[Message] = []
        if self._schedule.take(history.count):
            messages.append(self.status())
            if self.task.preview is not None:
                self._situations.update_bias()
        messages.append(self._tick(sample))

        # 7. Predict the next state now, so that the next command need not wait for that.
        self.policy.catch_up()
        history.add(sample)
        self.monitor.expect(sample.state, sample.action)
        self.monitor.predictor.follow(None if sample.is_observed else sample.decision)
        self.sensing.observer.assume(self.mpc, self.monitor.fits)
        self.sensing.observer.expect(self.problem.system.acting_input(sample.state, sample.action))
        return messages

    def _estimated(self, measurement: Array) -> Array:
        """Return s. No transition leads from an estimate that has not settled."""
        history = self._history
        if self._sample is not None:
            # The last sample was never reported, so the input that the plant got is not known.
            self.interrupt()
        s = self.sensing.state(measurement, self.orders.target.state, follows=not history.is_first)
        if not self.sensing.observer.continues:
            history.previous = None
        if self.idling.is_idle:
            history.commands = self.idling.resume(s, self.best_guess, history.commands)
        self.idling.last_seen = s
        self._situations.knowledge = self.sensing.observer.knowledge
        return s

    def _check_transition(self, s: Array, time: float) -> bool:
        """Check the residual of the transition into s, and say whether it is a breach."""
        monitor = self.monitor
        previous = self._history.previous
        was_as_decided = self._history.is_as_decided
        self._history.is_as_decided = False
        if previous is None:
            # A tube holds for any step that the model covers, however doubtful its timing was.
            needs_last_plan = was_as_decided and self.planning_time is not None
            self._situations.follows = needs_last_plan and monitor.explains(s)
            return False
        self._situations.follows = was_as_decided
        if self.planning_time is not None:
            # A transition that is hard to explain is left undecided, and delays no command.
            monitor.predictor.time_limit = self.planning_time
        fitted_before = monitor.fits
        was_discarding = monitor.response.is_discarding
        sensed = self.sensing.measured if self.problem.sensors else None
        is_breach = monitor.add(s, planned=previous.decision.noise, time=time, sensed=sensed)
        if was_discarding and not monitor.response.is_discarding:
            # The estimate has followed commands that the plant never got.
            self.sensing.observer.forget()
        if is_breach or monitor.fits != fitted_before:
            self._schedule.publish_soon()
        return is_breach

    def _update_task(self, s: Array, time: float, desired: Array | None) -> None:
        def stop_target() -> Array:
            return steering_of(self.problem).stop_target(self.mpc, self.plan, s, self.best_guess)

        if self.task.waiting_pose is not None:
            self.task.reach(self.task.waiting_pose, s, self.surroundings.scene)
        self.task.begin(s, time, desired, stop_target)
        steering = self._family.steering
        if self.problem.wrapping is not None and steering is not None:
            self.task.unwind(s, steering.aim(self.mpc.parameters))
        self._note_target()
        self._situations.holding_target = self._holding_target(s)

    def _holding_target(self, s: Array) -> Array | None:
        """Return where to keep the plant, if its estimate is unsettled or its scene is stale."""

        def nearest_rest() -> Array:
            return steering_of(self.problem).stop_target(self.mpc, None, s, self.best_guess)

        if self.surroundings.stale and self.sensing.observer.is_settled:
            return self._halt.target(nearest_rest)
        self._halt.end()
        return self.sensing.observer.holding_target

    def _decide(self, x: Array, situation: Situation) -> Decision:
        """Switch to the candidate if it is granted and safe in x, and decide with the active θ."""
        if self.switch.is_granted:
            decision = self._trial(x, situation.deadline)
            if decision is not None:
                self._adopt_candidate()
                return decision
        return self.policy.decide(x, situation, self.decision)

    def _trial(self, x: Array, deadline: float | None) -> Decision | None:
        """Return the candidate's decision in x, if it meets the switching condition there."""

        def decide(candidate: Candidate) -> Decision:
            situation = self._situations.for_candidate(candidate, deadline)
            return candidate.policy.decide(x, situation, self.decision)

        return self.switch.trial(decide, self.decision)

    def _adopt_candidate(self) -> None:
        epoch_before = self.mpc.parameters.epoch
        adopted = self.switch.adopt()
        if adopted.served is not None:
            self.task.served = adopted.served
        self._schedule.publish_soon()
        if adopted.parameters.epoch > epoch_before:
            self._faults.note_reopening()

    def _committed(self, x: Array, situation: Situation) -> Decision | None:
        """Return the command to send now, if the plan behind it is to be made after it has left."""
        if self.planning_time is None or self.problem.learning.exploration:
            return None
        action = self.policy.committed(x, situation, self.decision)
        if action is None:
            return None
        return Decision(Mode.BACKUP, action, plan=None, noise=self.mpc.noise)

    def _plan_after(self, sample: SampleRecord) -> None:
        """Make the plan that starts with the command of `sample`, which has left already."""
        deadline = _deadline_in(sample.spare_time)
        situation = self._situations.for_active(self.mpc.parameters, deadline)
        decision = self._decide(sample.state, situation)
        self.mode = decision.mode
        self.decision = decision
        sample.decision = decision
        sample.optimum = decision.plan
        sample.spare_time = _time_until(deadline)
        # A plan that starts otherwise promises nothing for the command that was sent.
        input_scale = self.problem.system.scale[len(sample.state) :]
        difference = np.abs((decision.action - sample.action) / input_scale).max()
        sample.is_as_decided = difference < SAME_COMMAND

    def _tick(self, sample: SampleRecord) -> Tick:
        is_feasible = False
        if self.switch.candidate is not None:
            is_feasible = self._trial(sample.state, _deadline_in(sample.spare_time)) is not None
        history = self._history
        return sample.tick(history.count, history.previous, self.task, self.switch, is_feasible)

    # Gaps in control

    def interrupt(self, missed: int = 0) -> None:
        """Note that the next state may not be one sample after the last.

        Args:
            missed: How many samples are known to lie between them.
        """
        if missed:
            # Near a turning point, an estimate that is samples old would still fit the sensors.
            self.sensing.observer.skip(missed)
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

    def _idle_command(self) -> Array:
        command = self.idle()
        if command is None:
            raise UnseenPlantError
        return command

    # Requests and messages

    def set_target(self, target: ArrayLike) -> None:
        """Head for a state target of shape (n,) from the next sample on. Any rate will do."""
        self.task.set_target(target)
        self._note_target()

    def set_trajectory(self, states: ArrayLike) -> None:
        """Follow states of shape (k, n), one row a sample from the next on, and hold the last."""
        self.task.set_trajectory(states)
        self._note_target()

    def set_tool_target(self, position: ArrayLike, orientation: ArrayLike | None = None) -> None:
        """Head for the joint positions that put the tool in a pose. See `SafeAgent`."""
        state = self.idling.last_seen
        self.task.set_tool_target(position, orientation, state, self.surroundings.scene)
        self._note_target()

    def expect_change(self, seconds: float) -> None:
        """Reopen the ranges of the unknowns, which may change within so many seconds."""
        self.monitor.expect_change(seconds)
        self.sensing.observer.expect_change(self.monitor.changing)
        self._schedule.publish_soon()

    def stop(self) -> None:
        """Come to rest near where the plant is."""
        self.task.stop()

    def receive(self, message: Message, built: Policy | None = None) -> list[Message]:
        """Take in a verdict, with its policy if already `built`, or a briefing."""
        if isinstance(message, Verdict):
            self.switch.receive(message, built)
        elif isinstance(message, Briefing):
            orders_before = self.orders
            has_new_evidence = self.monitor.merge(message.evidence)
            self.task.follow(message.orders)
            self._note_target()
            if has_new_evidence or self.orders is not orders_before:
                return [self.status()]
        return []

    def status(self) -> Status:
        """Return the active parameters and the evidence."""
        self._statuses += 1
        return Status(
            session=self._session,
            sequence=self._statuses,
            time=self._time,
            version=self.version,
            parameters=self.mpc.parameters,
            evidence=self.monitor.evidence,
            orders=self.orders,
            served=self.task.served,
            scene=snapshot_of(self.surroundings.scene, self.decision),
        )

    def faults(self) -> tuple[list[str], list[str]]:
        """Return what has ended the guarantee, and what else keeps the plant from its goal."""
        errors, warnings = self._faults.current(self.decision)
        return errors, warnings + self.idling.warnings

    def _note_target(self) -> None:
        if self._schedule.note_target(self.orders.target, self._history.count):
            self._situations.update_bias()

    # What stands now

    @property
    def policy(self) -> Policy:
        """The active parameters' control law."""
        return self.switch.policy

    @property
    def mpc(self) -> Mpc:
        """The active parameters' own MPC."""
        return self.switch.policy.mpc

    @property
    def version(self) -> int:
        """How many switches led to the active parameters."""
        return self.switch.version

    @property
    def orders(self) -> Orders:
        """What the operator wants."""
        return self.task.orders

    @property
    def plan(self) -> Solution | None:
        """The plan behind the last command, if it had one."""
        return None if self.decision is None else self.decision.plan

    @property
    def unknowns(self) -> dict[str, tuple[float, float]]:
        """The range of each of the model's unknowns that plans are verified for now."""
        return self.monitor.unknowns

    @property
    def best_guess(self) -> Array | None:
        """The likeliest value of each of the model's unknowns, if it has any."""
        return self.monitor.best_guess


def _deadline_in(seconds: float | None) -> float | None:
    """Return when the solvers' time is up. All those of one sample share `mpc.time_limit`."""
    return None if seconds is None else perf_counter() + seconds


def _time_until(deadline: float | None) -> float | None:
    return None if deadline is None else deadline - perf_counter()
