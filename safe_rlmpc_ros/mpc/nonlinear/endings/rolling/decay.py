"""The proof that the motion dies away under u = stop + K y, for all slopes within some bounds.

y is the motion and the past commands that still matter, less their values at rest. One sample is

    y+ = L y + δ,   |δ| <= E |H y|

where L is for the middle of the bounds. So by induction on k, |H y_k| <= b_k |y_0| with

    b_k = |H L^k| + the sum over j < k of |H L^(k - 1 - j)| E b_j.

If the rows of b_N for y itself have a spectral radius below 1, the same bounds repeat every N
samples, ever smaller, and their sum is geometric. The slopes may vary in any way all the while.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import expm

from safe_rlmpc_ros.arrays import Array

# The powers of b_N are followed until all later ones add up to this, or for so many periods.
NEGLIGIBLE = 1e-3
MOST_PERIODS = 300
# In e-foldings a sample: no motion that could grow faster is tried.
FASTEST_GROWTH = 20.0


@dataclass(frozen=True, eq=False)
class Law:
    """The law after a plan's end.

    Attributes:
        gain: K, shape (m, len(y)). The past commands in y have the oldest first.
        motions: How many entries of y are the motion. With no feedback, all are.
        delay: By how many samples a command acts after it is given.
        late: For how many samples more an older command may still act.
    """

    gain: Array
    motions: int
    delay: int = 0
    late: int = 0

    @cached_property
    def commands(self) -> Array:
        """From y to each past command and then the present one, shape (commands, m, len(y))."""
        m, size = self.gain.shape
        return np.vstack([np.eye(size)[self.motions :], self.gain]).reshape(-1, m, size)

    @cached_property
    def watched(self) -> Array:
        """H. Its rows are y, the present command, the one due to act, and the late ones' steps."""
        acting = self.commands[::-1][self.delay : self.delay + self.late + 1]
        steps = np.diff(acting, axis=0)
        return np.vstack([np.eye(self.gain.shape[1]), self.gain, acting[0], *steps])

    @cached_property
    def due(self) -> Array:
        """From H y to w, if no command is late."""
        m, size = self.gain.shape
        rows = np.eye(len(self.watched))
        return np.vstack([rows[: self.motions], rows[size + m : size + 2 * m]])

    @cached_property
    def lateness(self) -> Array:
        """From |H y| to how far late commands can move w from that."""
        m, size = self.gain.shape
        matrix = np.zeros(self.due.shape)
        matrix[self.motions :, size + 2 * m :] = np.tile(np.eye(m), self.late)
        return matrix


@dataclass(frozen=True, eq=False)
class Decay:
    """What is proved. Each matrix takes |y_0| to a bound, and w is the motion and the acting input.

    Attributes:
        peak: On |y| and the present command at every sample, shape (len(y) + m, len(y)).
        between: On |w| at all times, shape (len(w), len(y)).
        total: On the integral of |w| over all time, in samples. The same shape.
        by_sample: On |w| all through each of the first N samples, shape (N, len(w), len(y)).
        period: On |y_N|, shape (len(y), len(y)).
        signs: Whether each entry of y_0 can give each of y its own sign at a later sample, and
            whether the opposite one. Shape (2, len(y), len(y)).
    """

    peak: Array
    between: Array
    total: Array
    by_sample: Array
    period: Array
    signs: Array

    def samples_until(self, weights: Array, start: Array, level: float) -> float:
        """Return from which sample on weights · |w| stays within `level`, for |y_0| = `start`."""
        samples = 0
        for periods in range(MOST_PERIODS):
            if weights @ self.between @ start <= level:
                return float(samples)
            (above,) = np.nonzero(~(self.by_sample @ start @ weights <= level))
            if len(above):
                samples = periods * len(self.by_sample) + above[-1] + 1
            start = self.period @ start
        return math.inf


def proved_decay(slopes: Array, law: Law, is_continuous: bool, samples: int) -> Decay | None:
    """Return the bounds on the motion, or `None` if it is not proved to die away.

    Args:
        slopes: The least and the greatest slopes of the motion's change in w, for each cell of the
            unknowns. Shape (2, cells, motions, len(w)).
        law: The feedback.
        is_continuous: Whether the change is a rate.
        samples: N.
    """
    size = law.gain.shape[1]
    if not np.isfinite(slopes).all():
        return None
    one_sample = _integrated if is_continuous else _stepped
    found = [one_sample(low, high) for low, high in slopes.swapaxes(0, 1)]
    middle, doubt, most, integral, within = (np.array(each) for each in zip(*found, strict=True))
    shifts = np.broadcast_to(
        law.commands[1:].reshape(-1, size), (len(found), size - law.motions, size)
    )
    L = np.concatenate([middle @ law.due @ law.watched, shifts], axis=1)
    E = doubt @ law.due + most @ law.lateness
    with np.errstate(all="ignore"):
        bounds = _responses(L, E, law.watched, samples).max(axis=0)
    period = bounds[-1, :size]
    if not (np.isfinite(bounds).all() and np.abs(np.linalg.eigvals(period)).max() < 1 - 1e-9):
        return None

    all_periods = np.linalg.inv(np.eye(size) - period).clip(min=0.0)
    any_period = _greatest_power(period, all_periods)
    at_samples = (law.due + law.lateness) @ bounds[:-1]
    by_sample = within.max(axis=0) @ at_samples
    if is_continuous and not law.gain.any():
        # A state's own slope cannot carry it through zero.
        couplings = slopes[..., :size] * (1 - np.eye(size))
    else:
        spread = np.pad(E @ np.abs(law.watched), ((0, 0), (0, size - law.motions), (0, 0)))
        couplings = np.array([L - spread, L + spread])
    return Decay(
        peak=bounds[:-1, : size + len(law.gain)].max(axis=0) @ any_period,
        between=by_sample.max(axis=0) @ any_period,
        total=integral.max(axis=0) @ at_samples.sum(axis=0) @ all_periods,
        by_sample=by_sample,
        period=period,
        signs=_signs(couplings),
    )


def _integrated(low: Array, high: Array) -> tuple[Array, ...]:
    """Bound one sample of d motion / dt = slopes · w, with the sample time as the unit of time.

    With M as the slopes' greatest sizes, but the greatest values on the diagonal, |w| stays below
    exp(M t) |w_0|. Term by term in the series for a perturbed exponential, the true step differs
    from the middle's by no more than exp(M) differs from the same bound for the middle alone.

    Returns:
        Matrices on w_0. The middle's next motion, a bound on the true one's distance from that,
        and one on its size. Then bounds on the integral of |w| and on its greatest value.
    """
    motions, size = low.shape
    diagonal = np.eye(size, dtype=bool)
    low, high = np.pad([low, high], ((0, 0), (0, size - motions), (0, 0)))
    middle = (low + high) / 2
    M = np.where(diagonal, high, np.maximum(-low, high))
    if np.linalg.eigvals(M).real.max() > FASTEST_GROWTH:
        return (*np.full((3, motions, size), np.nan), *np.full((2, size, size), np.nan))
    both = expm(np.block([[M, np.eye(size)], [np.zeros((size, 2 * size))]]))
    most, integral = np.split(both[:size].clip(min=0.0), 2, axis=1)
    doubt = (most - expm(np.where(diagonal, middle, np.abs(middle)))).clip(min=0.0)
    within = np.eye(size) + M.clip(min=0.0) @ integral
    return expm(middle)[:motions], doubt[:motions], most[:motions], integral, within


def _stepped(low: Array, high: Array) -> tuple[Array, ...]:
    """Do as `_integrated` does, for motion+ = motion + slopes · w."""
    motions, size = low.shape
    middle = np.eye(motions, size) + (low + high) / 2
    doubt = (high - low) / 2
    return middle, doubt, np.abs(middle) + doubt, np.eye(size), np.eye(size)


def _responses(L: Array, E: Array, H: Array, samples: int) -> Array:
    """Return b_0 to b_N for each cell, shape (cells, N + 1, rows of H, len(y))."""
    cells, motions, _ = E.shape
    powers = [np.broadcast_to(H, (cells, *H.shape))]
    for _ in range(samples):
        powers.append(powers[-1] @ L)
    bounds = np.abs(np.stack(powers, axis=1))
    # How H y responds to δ, with the earliest δ first.
    pulses = bounds[:, ::-1, :, :motions].transpose(0, 2, 1, 3).reshape(cells, len(H), -1).copy()
    errors = np.zeros((cells, samples * motions, H.shape[1]))
    for k in range(1, samples + 1):
        used = k * motions
        errors[:, used - motions : used] = E @ bounds[:, k - 1]
        bounds[:, k] += pulses[..., -used:] @ errors[:, :used]
    return bounds


def _greatest_power(matrix: Array, sum_of_powers: Array) -> Array:
    """Return a bound on each entry of every power of a matrix that has no negative entry."""
    power = np.eye(len(matrix))
    greatest = power
    for _ in range(MOST_PERIODS):
        power = power @ matrix
        greatest = np.maximum(greatest, power)
        later = power @ sum_of_powers
        if later.max() < NEGLIGIBLE:
            break
    return np.maximum(greatest, later)


def _signs(couplings: Array) -> Array:
    """Return `Decay.signs`, from bounds on y's slopes in y, shape (2, cells, len(y), len(y))."""
    size = couplings.shape[-1]
    same = (couplings[1] > 0).any(axis=0) | np.eye(size, dtype=bool)
    opposite = (couplings[0] < 0).any(axis=0)
    reached = np.block([[same, opposite], [opposite, same]])
    for _ in range((2 * size).bit_length()):
        reached = reached @ reached
    return np.array([reached[:size, :size], reached[:size, size:]])
