"""Learning from recordings, with the same controller, learner and supervisor as on the robot."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import LogError, ParameterError
from safe_rlmpc_ros.logs.recording import Recording, seconds_text
from safe_rlmpc_ros.logs.transitions import Transitions
from safe_rlmpc_ros.loop.agent import SafeAgent
from safe_rlmpc_ros.loop.protocol.messages import Message
from safe_rlmpc_ros.loop.protocol.tick import Tick
from safe_rlmpc_ros.loop.record.folder import CHECKPOINT, STREAMS
from safe_rlmpc_ros.loop.record.recorder import Recorder
from safe_rlmpc_ros.mpc.admissible import enlarged
from safe_rlmpc_ros.mpc.base import Mpc
from safe_rlmpc_ros.mpc.family import family_of
from safe_rlmpc_ros.mpc.parameters import Parameters
from safe_rlmpc_ros.mpc.policy import Mode
from safe_rlmpc_ros.mpc.provenance import FROM_SIMULATION, is_simulated
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.evidence import MAX_LOGS, Evidence

DEFAULT_METHOD = "policy_search"  # the lowest cost of the three: see docs/results.md
MAX_PASSES = 50
# Learning has settled when this many batches add less than this share to the gain so far.
SETTLING_BATCHES = 40
SETTLED = 1e-3


def default_passes(problem: Problem, recordings: Sequence[Recording]) -> int:
    """Return enough passes for learning to settle, even on a short log."""
    batches = family_of(problem).learning.batches_to_settle
    if not batches or not problem.cost.is_quadratic:
        return 1  # a transition or a reading says all that it has to say the first time
    transitions = sum(recording.transitions for recording in recordings)
    return min(math.ceil(batches * problem.learning.batch / transitions), MAX_PASSES)


def _is_in_evidence(recording: Recording, evidence: Evidence, parameters: Path) -> bool:
    """Say whether the evidence has a log: from `learn`, or from the very run that wrote it."""
    own = parameters.with_name(STREAMS[0])
    is_own = parameters.name == CHECKPOINT and own.resolve() == Path(recording.source).resolve()
    return is_own or recording.digest in evidence.logs


class OfflineRun:
    """Feeds recordings to an agent that commands nothing.

    Args:
        problem: The plant.
        recordings: The logs.
        recorder: Hears every message, and counts samples in the first pass only.
        parameters: What to start from.
        seed: For the estimator.

    Attributes:
        warnings: About what the starting evidence and the logs make of each other.
    """

    def __init__(
        self,
        problem: Problem,
        recordings: Sequence[Recording],
        recorder: Recorder,
        parameters: Parameters | None = None,
        seed: int = 0,
    ) -> None:
        self._problem = problem
        self._recordings = recordings
        self._recorder = recorder
        self._family = family_of(problem)
        self._is_before_hidden_break = False
        self._passes = 0
        self._unresponsive = 0
        simulated = any(recording.is_simulated for recording in recordings)
        self.agent = SafeAgent(
            problem, seed, parameters=parameters, listener=self._record, simulated=simulated
        )
        self._start = self.agent.controller.mpc
        self.warnings: list[str] = []
        self._already_counted: list[Recording] = []
        origin = None if parameters is None else parameters.origin
        if origin is None:
            return
        if is_simulated(parameters) and not simulated:
            self.warnings.append(f"{origin.source}: {FROM_SIMULATION}")
        evidence = self.agent.controller.monitor.evidence
        for recording in recordings:
            if evidence.count and _is_in_evidence(recording, evidence, Path(origin.source)):
                self._already_counted.append(recording)
                self.warnings.append(
                    f"{recording.source}: the starting evidence holds this log, so it is not "
                    "counted again."
                )

    def run(self, passes: int, until_settled: bool, progress: Callable[[], object]) -> None:
        """Go through the logs `passes` times, and call `progress` after each sample.

        With `until_settled`, stop as soon as further passes no longer lower the expected cost.

        Raises:
            LogError: Names the sample whose residual leaves no tube.
        """
        transitions = sum(recording.transitions for recording in self._recordings)
        window = math.ceil(SETTLING_BATCHES * self._problem.learning.batch / transitions)
        gains = [0.0]
        for _ in range(passes):
            self._run_pass(progress)
            gains.append(self._cost(self._start) - self._cost(self.agent.controller.mpc))
            is_flat = len(gains) > window and gains[-1] - gains[-1 - window] <= SETTLED * gains[-1]
            if until_settled and is_flat:
                break

    def finish(self) -> dict[str, Any]:
        """Leave the recorder with the best parameters that hold every residual.

        Returns:
            Entries to add to the summary.
        """
        status = self.agent.controller.status()
        mpc = self._best()
        digests = [recording.digest for recording in self._recordings if recording.digest]
        logs = tuple(dict.fromkeys([*status.evidence.logs, *digests]))[-MAX_LOGS:]
        status = replace(status, evidence=replace(status.evidence, logs=logs))
        # No plant is running, so this switch needs no sample at which it is feasible.
        if mpc is not self.agent.controller.mpc:
            status = replace(status, parameters=mpc.parameters, version=status.version + 1)
        self._recorder(status)
        dropped = Counter[str]()
        for recording in self._recordings:
            dropped.update(recording.dropped)
        expected = {}
        if self._problem.cost.is_quadratic:
            expected["expected_cost_before"] = self._cost(self._start)
            expected["expected_cost_after"] = self._cost(mpc)
        return {
            "method": self._problem.learning.method,
            "passes": self._passes,
            **expected,
            "unresponsive_samples": self._unresponsive,
            "dropped": dict(dropped),
            "logs": [recording.account() for recording in self._recordings],
        }

    def _run_pass(self, progress: Callable[[], object]) -> None:
        agent = self.agent
        monitor = agent.controller.monitor
        is_first = self._passes == 0
        self._passes += 1
        self._recorder.counting = is_first
        hidden_breaks = iter(self._hidden_breaks())
        for recording in self._recordings:
            monitor.settle()
            monitor.counting = is_first and recording not in self._already_counted
            # A reading that came round again would pass for more evidence.
            costs = recording.costs if is_first else None
            for index, time in enumerate(recording.times):
                if not recording.follows[index]:
                    agent.reset()
                self._is_before_hidden_break = next(hidden_breaks)
                cost = None if costs is None else costs[index]
                agent.observe(recording.states[index], recording.actions[index], float(time), cost)
                if is_first:
                    self._unresponsive += agent.controller.monitor.response.is_ignoring
                if agent.learner.error and agent.supervisor.is_outgrown:
                    self._repaired()  # raises if no tube is left
                progress()
        agent.reset()
        agent.deliver([agent.controller.status()])

    def _hidden_breaks(self) -> Array:
        """Say of each sample whether its run ends there, although the time goes on as usual."""
        times = np.concatenate([recording.times for recording in self._recordings])
        follows = np.concatenate([recording.follows for recording in self._recordings])
        intervals = np.diff(times, append=np.inf)
        seems_to_continue = (intervals > 0) & (intervals < 1.5 * self._problem.sample_time)
        return seems_to_continue & ~np.roll(follows, -1)

    def _best(self) -> Mpc:
        """Return the MPC to keep, which holds every residual."""
        controller = self.agent.controller
        last = self._repaired() if self.agent.supervisor.is_outgrown else controller.mpc
        return self._family.learning.preferred(self._start, last, controller.monitor.evidence)

    def _cost(self, mpc: Mpc) -> float:
        evidence = self.agent.controller.monitor.evidence
        return float(mpc.expected_cost(evidence, self._problem.cost.state_target))

    def _record(self, message: Message) -> None:
        # Where time does not show a break, trajectory.csv would read back as a false transition.
        if self._is_before_hidden_break and isinstance(message, Tick):
            message = replace(message, mode=Mode.IDLE)
        self._recorder(message)

    def _repaired(self) -> Mpc:
        """Return an MPC whose W holds all the evidence, or name the sample that prevents one."""
        evidence = self.agent.controller.monitor.evidence
        try:
            return enlarged(self._problem, self.agent.parameters, evidence)
        except ParameterError as error:
            raise LogError(self._why_no_tube(error)) from None

    def _why_no_tube(self, error: ParameterError) -> str:
        """Return the message of an error, which names the sample at fault if a log has it."""
        problem = self._problem
        controller = self.agent.controller
        breach = controller.monitor.evidence.worst_breach(controller.mpc.noise)
        place = None if breach is None else self._place_of(breach.time, breach.residual)
        if breach is not None and place is not None:
            sizes = zip(problem.states, breach.residual, strict=True)
            residual = ", ".join(f"{name} {size:.4g}" for name, size in sizes)
            return (
                f"{place} leaves no tube. Its residual is {residual}: {error}\n"
                f"If it is a fault of the log, pass --exclude={seconds_text(breach.time)}. "
                "Otherwise the model or the limits must change."
            )
        when = f" at t = {seconds_text(breach.time)} s" if breach else ""
        return (
            f"{problem.source}: a residual{when} in the starting evidence leaves no tube: {error}"
        )

    def _place_of(self, time: float, residual: Sequence[float]) -> str | None:
        """Return the words that name the sample with this time and residual, if a log has it."""
        problem = self._problem
        data = Transitions.of(self._recordings, problem.delay)
        places = zip(data.logs, data.samples, strict=True)
        times = np.array([self._recordings[log].times[sample] for log, sample in places])
        # Several logs may have a sample at that time, so take the one with the nearest residual.
        distances = np.zeros(len(data))
        if not problem.sensors:
            distances = np.abs(data.residuals(problem.model) - residual).max(axis=1)
        row = int(np.where(times == time, distances, np.inf).argmin())
        if times[row] != time:
            return None
        return self._recordings[data.logs[row]].place(data.samples[row])
