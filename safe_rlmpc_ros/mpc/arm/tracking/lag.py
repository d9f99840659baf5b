"""How far a servo can be from its delayed command.

A servo's output is an average of its past commands, q(t) = E r(t - τ), over a random delay τ. That
is so for any chain of dead times and first-order lags, and the mean of τ is the sum of their times.
Taylor's formula about a delay c gives

    q(t) = r(t - c) - (E τ - c) r'(t - c) + ∫ K(s) r''(t - s) ds,

where K(s) is E (s - τ)⁺ before c, and E (τ - s)⁺ after it. So K is never negative. Among such
chains with a given mean, a single first-order lag has the largest K, since the exponential
distribution is the greatest of them in convex order.
"""

from dataclasses import dataclass

import numpy as np

from safe_rlmpc_ros.arrays import Array

# In seconds. It stands in for a lag of zero in a division.
TINY = 1e-12


@dataclass(frozen=True, eq=False)
class Lag:
    """A servo's delay, in seconds. Arrays broadcast against each other, and against the times.

    Attributes:
        least: The lower end of the range of the servo's own mean delay.
        most: Its upper end.
        dead_time: A further, known delay.
        hold: A command that is held for a sample is late by anything up to this much more.
    """

    least: Array
    most: Array
    dead_time: float
    hold: float

    @property
    def centre(self) -> Array:
        """The middle of the whole delay's range, which is c above."""
        return self.dead_time + (self.least + self.most + self.hold) / 2

    @property
    def spread(self) -> Array:
        """How far the whole delay's mean can be from `centre`."""
        return (self.most - self.least + self.hold) / 2

    def kernel(self, age: Array) -> Array:
        """Return the bound on K at an age s."""
        early = np.maximum(age - self.dead_time, 0.0)
        before = early + self.least * np.expm1(-early / (self.least + TINY))
        return np.where(age <= self.centre, before, self.overdue(age))

    def overdue(self, age: Array) -> Array:
        """Return a bound on E (τ - s)⁺."""
        late = age - self.dead_time - self.hold
        return self.most * self._decay(late) - np.minimum(late, 0.0)

    def share_older(self, age: Array) -> Array:
        """Return a bound on the weight of the commands that are older than s."""
        return np.minimum(np.e * self._decay(age - self.dead_time - self.hold), 1.0)

    def area(self, age: Array) -> Array:
        """Return the integral of `kernel` up to an age s."""
        early = np.maximum(np.minimum(age, self.centre) - self.dead_time, 0.0)
        lagging = self.least**2 * np.expm1(-early / (self.least + TINY))
        before = early**2 / 2 - self.least * early - lagging
        return before + self.area_after(self.centre) - self.area_after(np.maximum(age, self.centre))

    def area_after(self, age: Array) -> Array:
        """Return the integral of `kernel` from an age on, which is `centre` or later."""
        late = age - self.dead_time - self.hold
        early = np.minimum(late, 0.0)
        return self.most**2 * self._decay(late) - self.most * early + early**2 / 2

    def _decay(self, late: Array) -> Array:
        return np.exp(-np.maximum(late, 0.0) / (self.most + TINY))
