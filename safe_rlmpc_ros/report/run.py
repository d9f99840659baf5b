"""A recorded run: its columns and events, and which parameters were active when."""

import json
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import LogError, ParameterError
from safe_rlmpc_ros.loop.protocol.snapshot import Snapshot
from safe_rlmpc_ros.loop.protocol.tick import MODES
from safe_rlmpc_ros.mpc.family import family_of
from safe_rlmpc_ros.mpc.parameters import Parameters, TunedParameters
from safe_rlmpc_ros.problem.angles import wrapped
from safe_rlmpc_ros.problem.attitude.quaternions import signed_like
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.simulation.schedule import SchedulePlayer


@dataclass(frozen=True, slots=True)
class Event:
    """One line of `events.jsonl`. Parameters stay in the file, at `offset`, until they are needed.

    Attributes:
        step: How many rows of the trajectory had been written before it.
        note: A proposal's purpose, the cause of a refusal or a backtrack, or the name of what was
            unmet or broken.
    """

    kind: str
    time: float
    step: int
    version: int
    alpha: float
    td_error: float
    note: str
    offset: int


@dataclass(frozen=True, eq=False)
class SceneRecord:
    """What a run kept of its scene. Each array has one entry for each row of the run.

    Attributes:
        clearance: As the controller knew it, in metres. NaN where it knew of no obstacle.
        true_clearance: A simulated plant's least since the row before. NaN where not known.
        is_unmet: Whether the command was not guaranteed to keep some part of the scene.
        is_broken: Whether the robot ran into an obstacle, or broke a narrower limit.
        snapshots: Some of the scenes, by row.
    """

    clearance: Array
    true_clearance: Array
    is_unmet: Array
    is_broken: Array
    snapshots: dict[int, Snapshot]

    @property
    def is_true(self) -> bool:
        """Whether a simulated plant judged the clearance."""
        return not np.isnan(self.true_clearance).all()

    @property
    def judged(self) -> Array:
        """The true clearance where the run has it, and elsewhere the controller's."""
        return np.where(np.isnan(self.true_clearance), self.clearance, self.true_clearance)


@dataclass(frozen=True, eq=False)
class Run:
    """The folder's columns, one row a tick, and its events.

    Attributes:
        stamps: The times as recorded, in seconds.
        states: Shape (steps, n). With sensors, the measurement or else the estimate.
        truth: A simulated plant's own states, if it has sensors. Shape (steps, n).
        desired: Shape (steps, m); NaN where the filter had no command. None if it never had.
        residuals: Shape (steps, n); NaN where a row does not follow from the one before.
        cost: NaN where none was measured.
        mode: Indices into `MODES`.
        summary: Empty if the run ended before it wrote one.
        scene: `None` if it never had an obstacle, or a narrower limit that it was outside.
    """

    problem: Problem
    folder: Path
    stamps: Array
    states: Array
    inputs: Array
    cost: Array
    version: Array
    mode: Array
    v_hat: Array
    v_hat_bound: Array
    margin: Array
    residuals: Array
    events: list[Event]
    summary: dict[str, Any]
    truth: Array | None = None
    desired: Array | None = None
    scene: SceneRecord | None = None
    _parameters: dict[int, Parameters] = field(default_factory=dict, repr=False)

    @property
    def steps(self) -> int:
        """The number of rows."""
        return len(self.cost)

    @cached_property
    def readings(self) -> Array:
        """The costs that are known."""
        return self.cost[np.isfinite(self.cost)]

    @cached_property
    def time(self) -> Array:
        """Running time in seconds. Gaps are closed, since stamps may be huge or start again."""
        return np.arange(self.steps) * self.problem.sample_time

    @cached_property
    def follows(self) -> Array:
        """Whether each row is one sample after the one before."""
        follows = np.isfinite(self.residuals[:, 0])
        follows[:1] = False
        return follows

    @cached_property
    def breach(self) -> Array:
        """Whether the residual into each row was outside the active W."""
        breach = np.zeros(self.steps, dtype=bool)
        for event in self.events_of("breach"):
            # The count of steps drifts when a kill loses rows, and a stamp may come round again.
            row = event.step - 1
            if not (0 <= row < self.steps and self.stamps[row] == event.time):
                rows = np.flatnonzero(self.stamps == event.time)
                row = int(rows[np.abs(rows - row).argmin()]) if len(rows) else -1
            breach[row : row + 1] = True
        return breach

    @cached_property
    def judged(self) -> Array:
        """The states that the limits were checked on: the true ones wherever they are known."""
        if self.truth is None:
            return self.states
        return np.where(np.isnan(self.truth), self.states, self.truth)

    @cached_property
    def is_filtered(self) -> Array:
        """Whether each row had a desired command."""
        if self.desired is None:
            return np.zeros(self.steps, dtype=bool)
        return ~np.isnan(self.desired[:, 0])

    @cached_property
    def is_intervention(self) -> Array:
        """Whether the safety filter changed it."""
        if self.desired is None:
            return self.is_filtered
        return self.is_filtered & (self.desired != self.inputs).any(axis=1)

    @cached_property
    def targets(self) -> Array | None:
        """What the schedule asked for, shape (steps, n), if it was played. NaN if no state."""
        problem = self.problem
        start = self.summary_value("schedule_start")
        if start is None or not problem.simulation.schedule:
            return None
        samples = np.round((self.stamps - start) / problem.sample_time).astype(np.int64)
        targets = SchedulePlayer(problem).targets(samples)
        if problem.wrapping is None:
            return targets
        # The states are unwrapped, so a free angle's target is shown in the nearest turn.
        free = tuple(np.flatnonzero(problem.wrapping.is_free).tolist())
        targets = signed_like(targets, self.states, problem.quaternions)
        return self.states + wrapped(targets - self.states, free)

    @cached_property
    def is_offline(self) -> bool:
        """Whether another controller chose the inputs, so that no plan of ours was followed."""
        planned = self.follows[1:] & np.isfinite(self.v_hat[:-1])
        unpromised = planned.any() and np.isinf(self.v_hat_bound[1:][planned]).all()
        return "passes" in self.summary or bool(unpromised)

    @cached_property
    def updates(self) -> list[Event]:
        """The events that carry parameters: each start and each switch."""
        return self.events_of("start", "switch")

    @cached_property
    def active(self) -> Array:
        """For each row, the index into `updates` of its parameters, or -1 if they were lost."""
        by_version: dict[int, list[int]] = {}
        for index, event in enumerate(self.updates):
            by_version.setdefault(event.version, []).append(index)
        starts = np.flatnonzero(np.diff(self.version, prepend=-1)).tolist()
        # A restart can reuse a version number, so the nearest announcement of it counts.
        found = [
            min((abs(self.updates[i].step - row), i) for i in by_version[version])[1]
            if version in by_version
            else -1
            for row, version in zip(starts, self.version[starts].tolist(), strict=True)
        ]
        return np.repeat(np.array(found, dtype=int), np.diff([*starts, self.steps]))

    def events_of(self, *kinds: str) -> list[Event]:
        """Return the events of some kinds, in order."""
        return [event for event in self.events if event.kind in kinds]

    def in_mode(self, mode: str) -> Array:
        """Say of each row whether the controller was in that mode."""
        return self.mode == MODES.index(mode)

    def summary_value(self, name: str) -> float | None:
        """Return a number of the summary, if it has that one."""
        value = self.summary.get(name)
        return float(value) if isinstance(value, (int, float)) else None

    def parameters(self, update: int) -> Parameters:
        """Return the θ of `updates[update]`."""
        offset = self.updates[update].offset
        path = self.folder / "events.jsonl"
        if offset not in self._parameters:
            parameter_type = family_of(self.problem).parameter_type
            with path.open("rb") as file:
                file.seek(offset)
                try:
                    values = json.loads(file.readline())["parameters"]
                    theta = parameter_type.from_dict(values)
                except (ValueError, KeyError, ParameterError) as error:
                    raise LogError(f"{path}: byte {offset}: bad parameters: {error}") from None
            if isinstance(theta, TunedParameters):
                theta = theta.with_tuning(theta.tuning(self.problem))
            self._parameters[offset] = theta
        return self._parameters[offset]
