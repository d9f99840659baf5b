"""A stretch of samples: what may be hoped of it, and what it proves."""

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.sensed.learning.samples import Samples
from safe_rlmpc_ros.mpc.nonlinear.sensed.learning.search import OUTWARDS, Search, unmeasured_entries
from safe_rlmpc_ros.mpc.nonlinear.sensed.learning.transitions import (
    Boxes,
    Transitions,
    middle_and_radius,
)

# Steps of Gauss and Newton towards the best fit.
FITS = 2
# A range is searched only if it may shrink to this share.
PROMISING = 0.7
# An end is good enough within this share of the hoped-for width from where it was hoped to be.
NEAR_ENOUGH = 0.15
# As `Search` takes them.
EFFORT = 150
FINE = 0.05
# In scales. It covers rounding, as the ends of a range pass to scales and back.
ROUNDING = 1e-12


class Stretch:
    """Some samples, with the motion and the unknowns that fit them best.

    Args:
        samples: The data.
        ranges: The least and the greatest value of each unknown so far, shape (2, unknowns).
        noise: The half-widths of a box around W in scales, motors included. Shape (n,).

    Attributes:
        spreads: The widths that least squares would leave if the equations were linear, in the
            unknowns' own units. They only say how much the samples may teach.
        is_surprising: Whether that fit lies outside the ranges, for all its spread.
    """

    def __init__(self, samples: Samples, ranges: Array, noise: Array) -> None:
        self._ranges = ranges
        self._transitions = Transitions(samples, noise)
        dynamics = self._transitions.dynamics
        self._scale = dynamics.scale[: dynamics.n]
        self._unknowns = dynamics.scaled_unknowns(ranges)
        count = dynamics.n_unknowns
        entries = unmeasured_entries(self._transitions)
        self._first = self._boxes(samples.guesses / self._scale)
        flat = np.hstack([self._unknowns, self._first.states.reshape(2, -1)])
        middle, radius = middle_and_radius(flat)
        point = np.append(middle[:count], samples.guesses / self._scale).clip(*flat)
        for _ in range(FITS):
            states = point[count:].reshape(samples.guesses.shape)
            self._hopeful = self._transitions.hopeful_system(self._first, states, point[:count])
            centre, half = self._hopeful.least_squares_bounds(entries)
            fitted = middle.copy()
            fitted[entries] += centre * radius[entries]
            point = fitted.clip(*flat)
        self._fitted = fitted[count:].reshape(samples.guesses.shape)
        self.spreads = half[:count] * (ranges[1] - ranges[0])
        self.is_surprising = bool((np.abs(centre[:count]) > 1 + half[:count]).any())

    def narrowest(self, least_widths: Array) -> Array | None:
        """Return ranges that hold every p which explains the samples, or `None` if no p does.

        No effort is spent on making a range narrower than its entry of `least_widths`.
        """
        goals = self._goals(least_widths)
        leeway = NEAR_ENOUGH * (goals[1] - goals[0])
        return self._searched(Search(self._transitions, goals, leeway, EFFORT, FINE))

    def proved_towards(self, claimed: Array) -> Array | None:
        """Return the same, with all the effort spent on reaching some claimed ranges."""
        goals = self._transitions.dynamics.scaled_unknowns(claimed)
        is_cut = claimed != self._ranges
        goals = np.where(is_cut, goals - 4 * ROUNDING * OUTWARDS, self._unknowns)
        return self._searched(Search(self._transitions, goals, 0 * goals[0], 2 * EFFORT, 0.0))

    def _searched(self, search: Search) -> Array | None:
        found = search.ranges(self._boxes(self._fitted))
        if found is None:
            return None
        dynamics = self._transitions.dynamics
        is_cut = (found != self._unknowns) & ~dynamics.equations.changes
        found = dynamics.unknowns(found + ROUNDING * OUTWARDS).clip(*self._ranges)
        return np.where(is_cut, found, self._ranges)

    def _goals(self, least_widths: Array) -> Array:
        """Return the ranges that could be proved if the equations were linear, in scales."""
        middle, radius = middle_and_radius(self._unknowns)
        widths = self._ranges[1] - self._ranges[0]
        is_free = ~self._transitions.dynamics.equations.changes & (widths > 0)
        goals = self._unknowns.copy()
        has_asked = False
        for index in np.flatnonzero(is_free).tolist():
            is_narrow = least_widths[index] > PROMISING * widths[index]
            # One program is always solved, since it may show that nothing fits.
            if is_narrow and has_asked:
                continue
            has_asked = True
            low, high = (sign * self._hopeful.greatest(index, sign) for sign in (-1, 1))
            if low > high:
                return np.where(is_free, middle, self._unknowns)
            half = max((high - low) / 2, least_widths[index] / widths[index])
            if half < PROMISING:
                shares = ((high + low) / 2 + half * OUTWARDS[:, 0]).clip(-1, 1)
                goals[:, index] = middle[index] + shares * radius[index]
        return goals

    def _boxes(self, fitted: Array) -> Boxes:
        scale = self._scale
        lags = tuple(self._ranges[:, -1])
        states = self._transitions.samples.boxes(
            fitted * scale, lags, self._transitions.noise * scale
        )
        return Boxes(states / scale, self._unknowns)
