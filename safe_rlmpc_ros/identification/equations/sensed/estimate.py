"""The unknowns and their ranges: a search on a few samples, and then a descent on more."""

from dataclasses import dataclass, replace

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.identification.equations.ranges import SIGMAS, Ranges
from safe_rlmpc_ros.identification.equations.sensed.descent import Descent, Fit
from safe_rlmpc_ros.identification.equations.sensed.kalman import Filter
from safe_rlmpc_ros.identification.equations.sensed.motion import Motion
from safe_rlmpc_ros.identification.equations.sensed.ranges import ranges_around
from safe_rlmpc_ros.identification.equations.sensed.runs import Runs
from safe_rlmpc_ros.identification.equations.sensed.timing import refined_lateness, whole_lateness
from safe_rlmpc_ros.problem.schema import Problem

SEARCH_SAMPLES = 1200  # on which the search for a start runs
# The integration's rms error in the search and in the fit, as a share of a state's change.
SEARCH_TOLERANCE = 1e-2
FIT_TOLERANCE = 3e-4
RIVALS = 2  # other minima of the search that are followed up
AS_GOOD = 0.01  # the log-likelihood a sample by which descents to equal minima may end apart
NOISE_ROUNDS = 6


@dataclass(frozen=True, eq=False)
class Estimate:
    """What the runs say about the unknowns.

    Attributes:
        descent: The filter and the runs, with the problem's own delay.
        fit: The best unknowns, and the noise that they leave with that delay.
        ranges: Where the true z can be.
        ambiguous: The entries of z that have separate, equally good values.
        lateness: By how many samples the inputs seem to act later than that delay.
    """

    descent: Descent
    fit: Fit
    ranges: Ranges
    ambiguous: list[int]
    lateness: float


def estimate(motion: Motion, runs: Runs, problem: Problem) -> Estimate | None:
    """Fit the unknowns, or return None if no values were found that keep the filter finite."""
    least_error = _least_errors(runs, problem)
    search = _search(motion, problem, runs.at_most(SEARCH_SAMPLES, stretches=3), least_error)
    minima = search.local_fits()
    if not minima:
        return None
    whole = whole_lateness(search, minima[0], problem.delay)
    if whole:
        minima = search.on(search.runs.delayed(whole, problem.delay)).local_fits() or minima
    states = minima[0].track.estimates[:, : motion.region.states]
    steps = motion.enough_steps(states, search.runs.actions, minima[0].z, FIT_TOLERANCE)
    descent = Descent(Filter(motion, problem.sensed_indices, steps), runs, least_error)
    shifted = descent.on(runs.delayed(whole, problem.delay))
    polished = (_polished(shifted, minimum) for minimum in minima)
    fit = next((each for each in polished if np.isfinite(each.track.cost)), None)
    if fit is None:
        return None
    lateness, fit = refined_lateness(descent, fit, whole, problem.delay)
    shifted = descent.on(runs.delayed(lateness, problem.delay))
    fit, ranges, ambiguous = _with_rivals(shifted, fit, minima)
    if lateness:
        fit = descent.at(fit.z, fit.noise, fit.starts)
        for _ in range(NOISE_ROUNDS):
            fit = descent.with_better_noise(fit)
    return (
        Estimate(descent, fit, ranges, ambiguous, lateness) if np.isfinite(fit.track.cost) else None
    )


def _least_errors(runs: Runs, problem: Problem) -> Array | None:
    """Return the smallest standard deviation that each sensor's error is taken to have.

    An encoder at rest repeats its count, and would otherwise be taken for exact. Without
    `sensors` there are no errors, and so None.
    """
    if not problem.sensors:
        return None
    errors = problem.sensor_bounds / 5
    steps = np.diff(runs.measurements, axis=0)[~runs.is_first[1:]]
    for i, bound in enumerate(problem.sensor_bounds):
        # The steps of a quantised signal are whole counts apart, but for rounding.
        gaps = np.diff(np.unique(steps[:, i]))
        gaps = gaps[gaps > 1e-10 * np.abs(runs.measurements[:, i]).max()]
        if len(gaps):
            count = min(gaps.min(), 2 * bound or np.inf)
            errors[i] = max(errors[i], count / np.sqrt(12))
    return errors


def _search(motion: Motion, problem: Problem, runs: Runs, least_error: Array | None) -> Descent:
    """Return a descent whose integration is just fine enough for most values of the unknowns."""
    rough = Descent(Filter(motion, problem.sensed_indices, steps=1), runs, least_error)
    region = motion.region
    states, actions = np.split(region.points, [region.states], axis=1)
    needs = [motion.enough_steps(states, actions, z, SEARCH_TOLERANCE) for z in rough.draws(5)]
    # A steep tanh is stiff only near its zero, which those points miss.
    steps = max(sorted(needs)[-2], 4 if motion.equations.switches else 1)
    return Descent(Filter(motion, problem.sensed_indices, steps), runs, least_error)


def _polished(descent: Descent, minimum: Fit) -> Fit:
    """Descend on all the runs from a minimum of the search."""
    kalman = descent.kalman
    deviations = minimum.noise.deviations.copy()
    if len(kalman.motion.varying):
        # Where w and a declared disturbance explain the same thing, the disturbance goes first.
        deviations[kalman.w_terms] /= 10
        deviations[kalman.white_terms.start :] *= 3
    noise = replace(minimum.noise.elsewhere(), deviations=deviations)
    fit = descent.with_better_noise(descent.at(minimum.z, noise))
    return descent.descend(fit) if np.isfinite(fit.track.cost) else fit


def _with_rivals(descent: Descent, fit: Fit, minima: list[Fit]) -> tuple[Fit, Ranges, list[int]]:
    """Return the best fit, ranges that span all as good as it, and the unknowns that differ."""
    ranges = ranges_around(descent.kalman, descent.runs, fit)

    def outside(z: Array) -> list[int]:
        return np.flatnonzero((z < ranges.low) | (z > ranges.high)).tolist()

    def is_as_good(rival: Fit, best: Fit, slack: float) -> bool:
        allowed = SIGMAS**2 / 2 + slack * len(best.track.innovations)
        return rival.track.cost < best.track.cost + allowed

    ambiguous: set[int] = set()
    tried = 0
    for minimum in minima[1:]:
        if tried == RIVALS or not outside(minimum.z):
            continue
        if not is_as_good(minimum, minima[0], 10 * AS_GOOD):
            continue
        tried += 1
        rival = _polished(descent, minimum)
        if not (outside(rival.z) and is_as_good(rival, fit, AS_GOOD)):
            continue
        other = ranges_around(descent.kalman, descent.runs, rival)
        if is_as_good(fit, rival, AS_GOOD):
            ambiguous |= set(outside(rival.z))
            low = np.minimum(ranges.low, other.low)
            high = np.maximum(ranges.high, other.high)
            ranges = replace(ranges, low=low, high=high)
        else:
            ambiguous = set()
            ranges = other
        if rival.track.cost < fit.track.cost:
            fit = rival
    return fit, ranges, sorted(ambiguous)
