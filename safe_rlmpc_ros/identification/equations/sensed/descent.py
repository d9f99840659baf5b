"""The prediction-error method: the unknowns and the sizes of the noise that explain the runs.

The filter follows the measurements, so an unstable plant is no harder than a stable one. While the
unknowns are far off, the fitted noise is large and the filter looks only a few samples ahead, which
smooths the cost. It looks further as they improve.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import lsq_linear

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.identification.equations.sensed.kalman import Filter, Track
from safe_rlmpc_ros.identification.equations.sensed.runs import Runs

DRAWS = 24  # random values of the unknowns that the search evaluates
STARTS = 4  # how many of those it descends from
ROUNDS = 25  # at most, in one descent
SETTLED = 5e-4  # a descent ends when two rounds each gain less log-likelihood than this a sample
NEGLIGIBLE = 1e-5  # the smallest noise, as a share of a state's typical change in a sample
STEP_LENGTHS = (1.0, 0.4, 0.1, 0.02)


@dataclass(frozen=True, eq=False)
class Noise:
    """The sizes of the filter's random terms.

    No sign or tanh describes friction near rest. So w has a further part there, which keeps those
    samples from biasing the unknowns.

    Attributes:
        deviations: The standard deviation of each term.
        near_switch: That of the further part of w, shape (n,).
        nearness: The share of its variance that applies at each sample, shape (N,) or (1,).
    """

    deviations: Array
    near_switch: Array
    nearness: Array

    def by_sample(self, kalman: Filter) -> Array:
        """Return the standard deviations at each sample, shape (N, terms) or (1, terms)."""
        variances = np.tile(self.deviations**2, (len(self.nearness), 1))
        variances[:, kalman.w_terms] += np.outer(self.nearness, self.near_switch**2)
        return np.sqrt(variances)

    def elsewhere(self) -> "Noise":
        """Return the noise for other runs, any sample of which may be near a switch."""
        return replace(self, nearness=self.nearness.max(keepdims=True))


@dataclass(frozen=True, eq=False)
class Fit:
    """A point of the descent.

    Attributes:
        z: No disturbance, and the unknowns.
        noise: What the filter assumes.
        starts: The guess of each run's first x, shape (runs, size).
        track: The filter's pass with all of these.
    """

    z: Array
    noise: Noise
    starts: Array
    track: Track


class Descent:
    """Fits to one set of runs.

    Args:
        kalman: The filter.
        runs: The measurements.
        least_error: The smallest standard deviation that each sensor's error can have, or None if
            the controller will take the measurements as exact.

    Attributes:
        change: Each state's typical change in a sample, which is a guess if it is hidden.
    """

    def __init__(self, kalman: Filter, runs: Runs, least_error: Array | None) -> None:
        self.kalman = kalman
        self.runs = runs
        self._least_error = least_error
        motion = kalman.motion
        steps = np.diff(runs.measurements, axis=0)[~runs.is_first[1:]]
        half_range = motion.region.half_range[: kalman.n]
        self.change = 0.02 * half_range
        measured = np.sqrt((steps**2).mean(axis=0))
        self.change[kalman.sensed] = np.maximum(measured, 1e-6 * half_range[kalman.sensed])
        white = motion.width[motion.varying] / 2
        slow = white * np.sqrt(1 - kalman.memory**2)
        rounding = 10 * NEGLIGIBLE * self.change[kalman.sensed]
        is_exact = least_error is None
        least_error = rounding if least_error is None else np.maximum(least_error, rounding)
        self._least = np.concatenate(
            [least_error, NEGLIGIBLE * self.change, NEGLIGIBLE * white, NEGLIGIBLE * slow]
        )
        most_error = np.where(is_exact, rounding, np.inf)
        self._most = np.concatenate([most_error, 1e3 * self.change, white, slow])
        # A problem file has no W for a motor, so none may explain anything here.
        self._most[kalman.motor_terms] = self._least[kalman.motor_terms]
        # Masses and rates act through products, so the descent goes by their logarithms.
        self._low = motion.low[motion.fitted]
        self._high = motion.high[motion.fitted]
        self._is_logarithmic = self._low >= 0
        self._shift = np.where(self._low < 1e-3 * self._high, 0.01 * self._high, 0.0)

    def on(self, runs: Runs) -> "Descent":
        """Return the same descent on other runs."""
        return Descent(self.kalman, runs, self._least_error)

    def at(self, z: Array, noise: Noise, starts: Array | None = None) -> Fit:
        """Run the filter. Without `starts`, hidden states start in the middle of their limits."""
        kalman = self.kalman
        if starts is None:
            region = kalman.motion.region
            starts = np.zeros((int(self.runs.is_first.sum()), kalman.size))
            starts[:, : kalman.n] = (region.box[0] + region.half_range)[: kalman.n]
            starts[:, kalman.sensed] = self.runs.measurements[self.runs.is_first]
        noise = replace(noise, deviations=np.clip(noise.deviations, self._least, self._most))
        return Fit(z, noise, starts, kalman.track(self.runs, starts, z, noise.by_sample(kalman)))

    def draws(self, count: int) -> Array:
        """Return values of z that are spread over the first ranges, shape (count, size)."""
        generator = np.random.default_rng(0)
        strata = np.tile(np.arange(count) + 0.5, (len(self._low), 1))
        shares = generator.permuted(strata, axis=1).T / count
        return np.array([self._point(share) for share in shares])

    def local_fits(self) -> list[Fit]:
        """Return the minima below the given values and below the best of some draws, best first."""
        kalman = self.kalman
        deviations = self._most / 2
        deviations[kalman.sensor_terms] = 0.1 * self.change[kalman.sensed]
        deviations[kalman.w_terms] = self.change
        deviations[kalman.w_terms][kalman.sensed] *= 0.03
        noise = Noise(deviations, near_switch=deviations[kalman.w_terms], nearness=np.zeros(1))
        given = self.with_better_noise(self.at(kalman.motion.given, noise))
        starts = [given]
        if len(self._low):
            draws = [self.at(z, noise) for z in self.draws(DRAWS)]
            draws.sort(key=lambda fit: fit.track.cost)
            # The best draws tend to share a valley, so the starts are spread over the better half.
            starts += draws[:: DRAWS // (2 * STARTS)][:STARTS]
        fits = [self.descend(start) for start in starts if np.isfinite(start.track.cost)]
        return sorted(fits, key=lambda fit: fit.track.cost)

    def descend(self, fit: Fit) -> Fit:
        """Improve the unknowns and the noise in turn, until the likelihood settles."""
        costs = [fit.track.cost]
        for _ in range(ROUNDS):
            moved = self.with_better_noise(self._with_better_unknowns(fit))
            if not np.isfinite(moved.track.cost):
                break
            fit = moved
            costs.append(fit.track.cost)
            if len(costs) > 2 and costs[-3] - costs[-1] < 2 * SETTLED * len(self.runs):
                break
        return fit

    def with_better_noise(self, fit: Fit) -> Fit:
        """Take a fixed-point step towards the likeliest deviations, and smooth the first states."""
        if not np.isfinite(fit.track.cost):
            return fit
        kalman = self.kalman
        adjoint = kalman.adjoint(self.runs, fit.track, fit.track.innovations)
        found = adjoint.slopes**2
        deviations = fit.noise.deviations * _growth(found, adjoint.information)
        weights = fit.noise.nearness[:, None]
        w = kalman.w_terms
        growth = _growth(weights * found[:, w], weights * adjoint.information[:, w])
        noise = Noise(
            deviations=deviations,
            near_switch=np.clip(growth * fit.noise.near_switch, self._least[w], self._most[w]),
            nearness=kalman.motion.nearness(fit.track.estimates[:, : kalman.n], self.runs.actions),
        )
        shifts = adjoint.start[self.runs.is_first] * kalman.first_deviations**2
        reach = 2 * kalman.first_deviations[kalman.hidden]
        starts = fit.starts.copy()
        starts[:, kalman.hidden] += np.clip(shifts[:, kalman.hidden], -reach, reach)
        return self.at(fit.z, noise, starts)

    def _with_better_unknowns(self, fit: Fit) -> Fit:
        """Take a Gauss-Newton step on the innovations, with the filter's gains held."""
        if not len(self._low):
            return fit
        motion = self.kalman.motion
        shares = self._shares(fit.z)
        given = self._shares(motion.given)

        def errors(point: Array) -> Array:
            innovations = self.kalman.replay(self.runs, fit.starts, self._point(point), fit.track)
            # A weak pull to the given values decides whatever the logs leave open.
            return np.append(innovations, point - given)

        present = np.append(fit.track.innovations, shares - given)
        nudges = np.diag(np.where(shares < 0.5, 1e-5, -1e-5))
        with np.errstate(all="ignore"):
            J = np.array([(errors(shares + nudge) - present) / nudge.sum() for nudge in nudges]).T
            if not np.isfinite(J.T @ J).all():
                return fit
            Q, R = np.linalg.qr(J)
            step = lsq_linear(R, -Q.T @ present, bounds=(-shares, 1 - shares), method="bvls").x
            for length in STEP_LENGTHS:
                point = np.clip(shares + length * step, 0, 1)
                if (errors(point) ** 2).sum() < present @ present:
                    return self.at(self._point(point), fit.noise, fit.starts)
        return fit

    def _warped(self, values: Array) -> Array:
        positive = np.where(self._is_logarithmic, values + self._shift, 1.0)
        return np.where(self._is_logarithmic, np.log(positive), values)

    def _shares(self, z: Array) -> Array:
        """Return how far along its range each fitted unknown is, from 0 to 1."""
        low = self._warped(self._low)
        return (self._warped(z[self.kalman.motion.fitted]) - low) / (self._warped(self._high) - low)

    def _point(self, shares: Array) -> Array:
        """Return the z that has these `_shares`."""
        motion = self.kalman.motion
        values = (1 - shares) * self._warped(self._low) + shares * self._warped(self._high)
        values[self._is_logarithmic] = np.exp(values[self._is_logarithmic])
        values -= self._shift * self._is_logarithmic
        z = motion.given.copy()
        z[motion.fitted] = np.clip(values, self._low, self._high)
        return z


def _growth(found: Array, expected: Array) -> Array:
    """Return a factor for each deviation. The likelihood is stationary where the sums are equal."""
    total = expected.sum(axis=0)
    ratio = np.divide(found.sum(axis=0), total, out=np.ones(len(total)), where=total > 0)
    return np.sqrt(np.clip(ratio, 1e-3, 1e3))
