"""Which of q and -q is meant. The MPC sees a quaternion that never jumps, as it does an angle."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.problem.angles import Angles
from safe_rlmpc_ros.problem.attitude.quaternions import Quaternions, negated, normalised
from safe_rlmpc_ros.problem.limits import Limits

# A state changes its sign only if that brings it this much nearer to the quaternion's own limits,
# as after the plant was turned round by hand. One that is just past a limit is to be brought back.
FAR_PAST = 0.5
# Two signs whose limits are broken by amounts this close count as equally good.
ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class AnglesAndSigns(Angles):
    """Unwraps the angles, and chooses each quaternion's sign.

    A limit such as qw >= 0.9 tells the signs apart, and then the one that keeps it is meant.
    Otherwise it is the one that leads the short way.

    Attributes:
        quaternions: Where they are in a state.
        limits: The plant's.
        resting_input: The input with which limits on both states and inputs are judged.
        normalises: Whether measured quaternions are brought to unit length. With `sensors` they
            are not, since that would move their errors past the sensors' bounds.
    """

    quaternions: Quaternions
    limits: Limits
    resting_input: Array
    normalises: bool

    def first_state(self, measured: Array, target: Array) -> Array:
        """Return the state that a run starts in."""
        state = self._of_unit_length(super().first_state(measured, target))
        return self._within_limits(self._short_way(state, target))

    def next_state(self, measured: Array, before: Array) -> Array:
        """Return the state that follows the unwrapped state `before`."""
        state = self._of_unit_length(super().next_state(measured, before))
        state = self._short_way(state, before)
        for indices in self.quaternions:
            excess = self._own_excess(state, indices)
            if excess > FAR_PAST:
                other = negated(state, indices)
                if self._own_excess(other, indices) < excess - FAR_PAST:
                    state = other
        return state

    def target(self, target: Array, state: Array) -> Array:
        """Return the target as seen from an unwrapped state: itself, if nothing is to change."""
        turned = super().target(target, state)
        chosen = self._within_limits(self._short_way(turned, state))
        return turned if np.array_equal(chosen, turned) else chosen

    def moved(self, rows: Array, first: Array) -> Array:
        """Return successive states with the turns and signs that make `first` of their first."""
        for indices in self.quaternions:
            if _are_opposed(rows[0], first, indices):
                rows = negated(rows, indices)
        return super().moved(rows, first)

    def _of_unit_length(self, state: Array) -> Array:
        return normalised(state, self.quaternions) if self.normalises else state

    def _short_way(self, state: Array, near: Array) -> Array:
        for indices in self.quaternions:
            if _are_opposed(state, near, indices):
                state = negated(state, indices)
        return state

    def _within_limits(self, state: Array) -> Array:
        """Change each sign where the other one breaks the limits less."""
        excess = self._excess(state)
        if not excess:
            return state
        for indices in self.quaternions:
            other = negated(state, indices)
            if self._excess(other) < excess - ROUNDING:
                state = other
                excess = self._excess(state)
        return state

    def _excess(self, state: Array) -> float:
        """Return by how much a state breaks all the limits together."""
        limits = self.limits
        margins = limits.margins(state, self.resting_input).tolist()
        if limits.expressions is not None:
            margins += limits.expressions.margins(state, self.resting_input).tolist()
        return -sum(margin for margin in margins if margin < 0)

    def _own_excess(self, state: Array, indices: tuple[int, ...]) -> float:
        """Return how far a quaternion is past the furthest of its own minima and maxima."""
        lower = self.limits.state_min
        upper = self.limits.state_max
        return float(max(max(lower[i] - state[i], state[i] - upper[i]) for i in indices))


def _are_opposed(state: Array, other: Array, indices: tuple[int, ...]) -> bool:
    return bool(sum(state.item(index) * other.item(index) for index in indices) < 0)
