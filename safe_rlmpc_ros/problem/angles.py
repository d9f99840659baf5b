"""States that wrap at ±π. The MPC sees them unwrapped, so that no step jumps by a turn."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.problem.limits import Limits
from safe_rlmpc_ros.problem.model import Model

TURN = 2 * math.pi


def wrapped(states: Array, angles: tuple[int, ...]) -> Array:
    """Return states of shape (..., n) with the entries `angles` within ±π, as a sensor has them."""
    if not angles:
        return states
    states = np.array(states, dtype=float)
    states[..., angles] -= TURN * np.round(states[..., angles] / TURN)
    return states


def unwrapped(rows: Array, angles: tuple[int, ...]) -> Array:
    """Return successive states, shape (k, n), with no step over π in the entries `angles`."""
    if not angles:
        return rows
    rows = np.array(rows, dtype=float)
    rows[1:, angles] -= TURN * np.round(np.diff(rows[:, angles], axis=0) / TURN).cumsum(axis=0)
    return rows


@dataclass(frozen=True, eq=False)
class Angles:
    """Decides which of an angle's values, a whole number of turns apart, is meant.

    Every attribute has shape (n,). Each angle is marked in exactly one of the three masks.

    Attributes:
        is_free: No limit and no equation tells one turn from the next, so the short way is best.
        is_pinned: The angle works within one turn, which lies around its entry of `centre`.
        is_counted: Its limits are more than a turn apart, so its turns are counted from the start.
        centre: The middle of the angle's limits, or without both, the allowed value nearest to the
            target.
    """

    is_free: Array
    is_pinned: Array
    is_counted: Array
    centre: Array

    @classmethod
    def of(cls, indices: tuple[int, ...], model: Model, limits: Limits, target: Array) -> Angles:
        """Classify the angles at `indices`. One with no limit is centred on the state `target`."""
        is_free = np.zeros(len(target), dtype=bool)
        is_pinned = np.zeros(len(target), dtype=bool)
        is_counted = np.zeros(len(target), dtype=bool)
        centre = np.array(target)
        for i in indices:
            low, high = limits.state_min[i], limits.state_max[i]
            has_both_limits = math.isfinite(high - low)
            centre[i] = (low + high) / 2 if has_both_limits else np.clip(target[i], low, high)
            if math.isfinite(low) or math.isfinite(high):
                is_counted[i] = high - low > TURN
            else:
                is_free[i] = _is_periodic(i, model, limits, target)
            is_pinned[i] = not (is_counted[i] or is_free[i])
        return cls(is_free=is_free, is_pinned=is_pinned, is_counted=is_counted, centre=centre)

    def first_state(self, measured: Array, target: Array) -> Array:
        """Return the state that a run starts in."""
        anchor = np.where(self.is_free, target, self.centre)
        return self._nearest(measured, anchor, self.is_free | self.is_pinned | self.is_counted)

    def next_state(self, measured: Array, before: Array) -> Array:
        """Return the state that follows the unwrapped state `before`."""
        anchor = np.where(self.is_pinned, self.centre, before)
        return self._nearest(measured, anchor, self.is_free | self.is_pinned | self.is_counted)

    def target(self, target: Array, state: Array) -> Array:
        """Return the target as seen from an unwrapped state: itself, if no turn is to be added."""
        anchor = np.where(self.is_pinned, self.centre, state)
        return self._nearest(target, anchor, self.is_free | self.is_pinned)

    def moved(self, rows: Array, first: Array) -> Array:
        """Return rows of states with the turns that make `first` of their first row."""
        is_angle = self.is_free | self.is_pinned | self.is_counted
        return rows + (first - rows[0]) * is_angle

    def _nearest(self, values: Array, anchor: Array, chosen: Array) -> Array:
        """Add whole turns to the `chosen` values, to bring each as near to `anchor` as can be."""
        turns = np.round((anchor - values) / TURN) * chosen
        return values + TURN * turns if turns.any() else values


def _is_periodic(index: int, model: Model, limits: Limits, target: Array) -> bool:
    """Say whether a whole turn of one state changes neither the motion nor any limit's margin."""
    turn = TURN * np.eye(len(target))[index]
    generator = np.random.default_rng(0)
    near = target + generator.uniform(-1, 1, (8, len(target)))
    states = np.clip(near, limits.state_min, limits.state_max)
    actions = limits.clip(generator.uniform(-1, 1, (8, len(limits.input_min))))
    with np.errstate(all="ignore"):
        changes = [model.predict(states + turn, actions) - model.predict(states, actions) - turn]
    if limits.expressions is not None:
        margins = limits.expressions.margins
        changes.append(margins(states + turn, actions) - margins(states, actions))
    has_effect = any((np.abs(change) > 1e-7).any() for change in changes)
    return not has_effect and not limits.C[:, index].any()
