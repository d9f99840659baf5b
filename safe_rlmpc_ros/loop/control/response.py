"""Whether the plant answers its commands. What one that does not shows is no evidence on W."""

import math
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.problem.holding import idle_input
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.noise import noise_rules

# Sizes are in units of the first W's radius. A smaller change than this shows nothing.
NOTICEABLE = 0.25
# An explanation counts if what it leaves over is under this share of what there is to explain.
SHARE = 0.5
# A plant is named after this many seconds, but never on fewer samples than chance could give.
PATIENCE = 0.5
FEWEST_SAMPLES = 5
MOST_SAMPLES = 25
MAX_WITHHELD = 256


@dataclass(eq=False, slots=True)
class Residual:
    """s+ less its prediction, shape (n,), and whether that is outside the W of the plan.

    `contradicts` says that it took more than the learned ranges of the unknowns to explain s+.
    """

    value: Array
    time: float
    is_breach: bool
    contradicts: bool = False


class _LastMove(NamedTuple):
    """The sample at which the plant last moved."""

    measurement: Array
    action: Array
    residual: Array


class ResponseCheck:
    """Withholds residuals for as long as the plant seems to ignore its commands.

    A load leaves the same residual, but it moves the plant first, and the command follows. So the
    signs are a residual that changed while the plant *stood still*, or a sudden breach in which it
    *coasted* as if on the idle command.

    Attributes:
        is_ignoring: Whether the signs have lasted. It stays set until the plant answers.
        has_moved: Whether the last transition took the plant noticeably from where it last moved.
    """

    def __init__(self, problem: Problem) -> None:
        self._unit = noise_rules(problem).template.unit
        self._sensed_unit = self._unit[problem.sensed_indices]
        self._sensor_noise = 2 * np.array(list(problem.sensors.values()) or [0.0])
        self._is_estimated = bool(problem.sensors)
        self._problem = problem
        # A driver that is off gives a zero input, even where the controller would hold the plant.
        self._effect = problem.model.tangent.B
        self._idle = problem.safety.idle_command
        samples = math.ceil(PATIENCE / problem.sample_time)
        self._patience = min(max(samples, FEWEST_SAMPLES), MOST_SAMPLES)
        self._withheld: deque[Residual] = deque(maxlen=MAX_WITHHELD)
        self._last = np.zeros(len(self._unit))
        self._moved: _LastMove | None = None
        self._signs = 0
        self._breaches = 0
        self._has_moved_at_all = False
        self.is_ignoring = False
        self.has_moved = False

    @property
    def is_in_doubt(self) -> bool:
        """Whether there is any sign, so that residuals may be withheld."""
        return self._signs > 0 or self._breaches > 0 or self.is_ignoring

    @property
    def is_discarding(self) -> bool:
        """Whether the signs are so strong that the last transition is not worth reporting."""
        has_not_started = self._signs > 0 and not self._has_moved_at_all
        return self.is_ignoring or self._breaches > 1 or has_not_started

    def screen(
        self, before: Array, action: Array, after: Array, residual: Residual
    ) -> list[Residual]:
        """Take in the transition that `action` drove, and return the residuals that now count.

        `before` and `after` are measurements, since an estimate moves with the commands alone.
        """
        if self._moved is None:
            self._moved = _LastMove(before, self._first_input(before), np.zeros(len(self._unit)))
        moves = (np.abs(after - self._moved.measurement) - self._sensor_noise) / self._sensed_unit
        w = residual.value
        distance = max(0.0, *moves.tolist())
        # An estimate that has followed ignored commands leaves residuals that say nothing.
        is_estimate_lost = self._is_estimated and self.is_discarding
        has_moved = distance > SHARE * max(0.0 if is_estimate_lost else self._size(w), NOTICEABLE)
        self.has_moved = has_moved
        if has_moved:
            self._moved = _LastMove(after, action, w)
        is_sign = not has_moved and self._stood_still(distance, action, residual)
        is_sign = is_sign or (
            residual.is_breach and not is_estimate_lost and self._coasted(action, w)
        )
        self._last = w
        self._has_moved_at_all |= distance > 0
        if is_sign or (self.is_ignoring and not has_moved):
            # A simulator repeats its first state until it runs.
            if self._has_moved_at_all:
                self._withheld.append(residual)
            self._signs += is_sign
            self._breaches += residual.is_breach
            self.is_ignoring = self._signs >= self._patience
            return []
        earlier = self.release() if self._signs else []
        return earlier if is_estimate_lost else [*earlier, residual]

    def release(self) -> list[Residual]:
        """End the doubt, and return the withheld residuals that count after all.

        Those within W may be dry friction, and one breach alone may be chance.
        """
        is_void = self._breaches > 1 or (self._breaches and self.is_ignoring)
        withheld = list(self._withheld)
        self._withheld.clear()
        self._signs = 0
        self._breaches = 0
        self.is_ignoring = False
        return [] if is_void else withheld

    def _first_input(self, measurement: Array) -> Array:
        """Return the input that the plant had before our first command."""
        problem = self._problem
        state = problem.system.operating_point[: len(problem.states)].copy()
        state[problem.sensed_indices] = measurement
        return idle_input(problem, state)

    def _stood_still(self, distance: float, action: Array, residual: Residual) -> bool:
        assert self._moved is not None
        change = residual.value - self._moved.residual
        size = self._size(change)
        if size <= NOTICEABLE or distance >= SHARE * size:
            return False
        unexplained = change + self._effect.dot(action - self._moved.action)
        return residual.is_breach or self._size(unexplained) < SHARE * size

    def _coasted(self, action: Array, w: Array) -> bool:
        size = self._size(w)
        is_sudden = self._signs > 0 or self._size(w - self._last) > SHARE * size
        return is_sudden and self._size(w + self._effect.dot(action - self._idle)) < SHARE * size

    def _size(self, vector: Array) -> float:
        return max(map(abs, (vector / self._unit).tolist()))
